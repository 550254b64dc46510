"""Draws docs/front-end-layout.png from layout.toml. Run: python front_end/layout.py

A test traces the strips and links, and compares them with the netlist.
"""

import tomllib
from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from matplotlib.transforms import Bbox

SOURCE = Path(__file__).with_name("layout.toml")
PICTURE = Path(__file__).parents[1] / "docs" / "front-end-layout.png"

# A body's width and its least length, in pitches of 2.54 mm. Other parts are no wider than a pitch.
_BULKY = {"R2": (2.0, 5.0), "L1": (3.6, 3.6), "L2": (3.6, 3.6), "RV1": (1.9, 3.8), "C18": (2.5, 2.5), "U4": (1.6, 2.4)}
_COLOURS = {"R": "#f2dfb4", "C": "#bfdcf5", "D": "#f7c1a5", "L": "#c4e3bd", "U": "#d5d5d5"}
_FIRST_LEADS = {"C18": "+", "RV1": "3", "U4": "1", "U1": "1", "U2": "1", "U3": "1"}


class Hole(NamedTuple):
    column: int
    strip: int


class Terminal(NamedTuple):
    net: str
    goes_to: str


def _holes(names: str) -> list[Hole]:
    return [Hole(int(name[1:]), ord(name[0]) - ord("A") + 1) for name in names.split()]


class Layout:
    def __init__(self) -> None:
        table = tomllib.loads(SOURCE.read_text())
        self.strips, self.columns = range(1, table["strips"] + 1), range(1, table["columns"] + 1)
        self.cuts = _holes(table["cuts"])
        self.links = [_holes(link) for link in table["links"]]
        self.terminals = {_holes(name)[0]: Terminal(*wire) for name, wire in table["terminals"].items()}
        self.leads = {name: _holes(names) for name, names in table["parts"].items()}
        for name, (first, pins) in table["chips"].items():
            column, top = _holes(first)[0]
            side = range(top, top + pins // 2)
            self.leads[name] = [Hole(column, y) for y in side] + [Hole(column + 3, y) for y in reversed(side)]

    def body(self, name: str) -> Bbox:
        columns, strips = zip(*self.leads[name], strict=True)
        span = Bbox.from_extents(min(columns), min(strips), max(columns), max(strips))
        if span.width and span.height:
            return span.padded(0.45)
        width, least = _BULKY.get(name, (0.86, 0.0))
        length = max(least, min(span.width + span.height - 0.4, 2.6), 0.7)
        across, down = (length, width) if span.width else (width, length)
        return Bbox.from_bounds((span.x0 + span.x1 - across) / 2, (span.y0 + span.y1 - down) / 2, across, down)


def _board(axes: Axes, layout: Layout, title: str, copper: str) -> None:
    for strip in layout.strips:
        axes.add_patch(Rectangle((0.5, strip - 0.4), len(layout.columns), 0.8, color=copper, lw=0))
        axes.plot(layout.columns, [strip] * len(layout.columns), "o", color="white", ms=4)
    axes.plot(*zip(*layout.cuts, strict=True), "X", color="red", ms=12, mec="white")
    axes.set_xticks(layout.columns, map(str, layout.columns), size=9)
    axes.set_yticks(layout.strips, [chr(ord("A") + strip - 1) for strip in layout.strips])
    axes.set(xlim=(0.3, len(layout.columns) + 0.7), ylim=(len(layout.strips) + 0.7, 0.3), aspect="equal")
    axes.tick_params(length=0, labeltop=True, labelright=True)
    axes.set_title(title, loc="left", size=14, pad=22)


def _part(axes: Axes, name: str, leads: list[Hole], body: Bbox) -> None:
    is_chip = len(leads) > 3
    axes.plot(*zip(*leads, strict=True), color="black", lw=0 if is_chip else 1.5, zorder=3)
    axes.plot(*zip(*leads, strict=True), "o", color="black", ms=5, zorder=5)
    colour = _COLOURS[name[0]], 0.45 if is_chip else 1  # links and cuts show through a chip
    axes.add_patch(Rectangle((body.x0, body.y0), body.width, body.height, fc=colour, ec="black", zorder=4))
    x, y = (body.x0 + body.x1) / 2, (body.y0 + body.y1) / 2
    if len(leads) > 2:
        y = body.y0 - 0.4
    turn = 90 if body.width < 1 < body.height else 0
    axes.text(x, y, name, ha="center", va="center", rotation=turn, size=10 if body.height > 0.8 else 8, zorder=6)
    if name in _FIRST_LEADS:
        axes.text(leads[0].column + 0.2, leads[0].strip, _FIRST_LEADS[name], va="center", weight="bold", zorder=6)
    if name[0] == "D":
        band_y = body.y0 if leads[1].strip < y else body.y1 - 0.25
        axes.add_patch(Rectangle((body.x0, band_y), body.width, 0.25, color="black", zorder=5))


def draw(layout: Layout) -> Figure:
    figure = Figure(figsize=(21, 15), layout="constrained")
    top, bottom = figure.subplots(2)
    title = (
        "The parts' side. Blue lines are insulated links, and red crosses are cuts. This board has never been built."
    )
    _board(top, layout, title, "#f3e7dc")
    for link in layout.links:
        top.plot(*zip(*link, strict=True), "o-", color="#1456c8", lw=2.5, ms=6, zorder=3)
    for name, leads in layout.leads.items():
        _part(top, name, leads, layout.body(name))
    for number, hole in enumerate(layout.terminals, 1):
        top.add_patch(Circle(hole, 0.45, color="darkgreen", zorder=6))
        top.text(*hole, str(number), color="white", weight="bold", ha="center", va="center", zorder=7)
    wires = (f"{number}: {terminal.goes_to}" for number, terminal in enumerate(layout.terminals.values(), 1))
    top.set_xlabel("Wires      " + "      ".join(wires), color="darkgreen", size=14, labelpad=10)
    _board(bottom, layout, "The copper side, turned over from left to right. Cut the strip at each cross.", "#dfa878")
    bottom.invert_xaxis()
    return figure


if __name__ == "__main__":
    draw(Layout()).savefig(PICTURE, dpi=100, bbox_inches="tight", metadata={"Layout": SOURCE.read_text()})
