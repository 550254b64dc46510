"""The look that the report's pictures share."""

import io
from collections.abc import Callable

import matplotlib.style
from matplotlib.figure import Figure

from hardware_sim.scoring.outcome import RunResult

# Told apart with any common kind of colour blindness.
INK, FAINT, FOUND, MISSED, FALSE, TRUE = "#1d2733", "#9aa5b1", "#1668c1", "#e69500", "#c2255c", "#cdd4dc"

_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "sferic",
    "font.family": "sans-serif",
    "font.size": 9.5,
    "text.color": INK,
    "text.parse_math": False,
    "axes.edgecolor": FAINT,
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e9edf1",
    "xtick.color": "#5b6773",
    "ytick.color": "#5b6773",
    "legend.frameon": False,
}


def svg(draw: Callable[[Figure, RunResult], None], outcome: RunResult, width_in: float, height_in: float) -> str:
    """A picture as an element to put in the page."""
    with matplotlib.style.context(_STYLE):
        figure = Figure((width_in, height_in), layout="constrained")
        draw(figure, outcome)
        text = io.StringIO()
        figure.savefig(text, format="svg", dpi=160, metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return "<svg" + text.getvalue().partition("<svg")[2]


def say_empty(figure: Figure, words: str) -> None:
    figure.text(0.5, 0.5, words, ha="center", va="center", color=FAINT, size=12)
