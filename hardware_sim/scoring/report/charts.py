"""Errors, detection, ellipses and the course of a run."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from hardware_sim.scenario import Scenario
from hardware_sim.scoring.outcome import RunResult
from hardware_sim.scoring.report.maps import centre_of, east_north_km
from hardware_sim.scoring.report.style import FAINT, FALSE, FOUND, INK, MISSED, TRUE, say_empty

_TIME_BINS = 90
_MOST_LANES = 24


def _metres(value: float, _: object = None) -> str:
    return f"{value / 1000:.3g} km" if value >= 999.5 else f"{value:.3g} m"


def draw_errors(figure: Figure, outcome: RunResult) -> None:
    if not outcome.matches:
        return say_empty(figure, "No stroke was located")
    axes = figure.subplots()
    errors_m, shares = [max(match.error_m, 0.1) for match in outcome.matches], np.linspace(0, 1, 401)
    curve_m = np.quantile(errors_m, shares, method="inverted_cdf")
    axes.plot(curve_m, 100 * shares, color=FOUND, lw=2)
    for percent in (50, 95):
        point = curve_m[4 * percent], percent
        axes.plot(*point, "o", color=INK, ms=4.5)
        axes.annotate(_metres(point[0]), point, (6, -11), textcoords="offset points")
    decades = 10.0 ** math.floor(math.log10(curve_m[4])), max(1.2 * curve_m[-1], 3.5 * curve_m[380])
    axes.set(xscale="log", xlim=decades, ylim=(0, 103), xlabel="distance from the truth", ylabel="% of located strokes")
    axes.xaxis.set_major_formatter(_metres)
    axes.xaxis.set_minor_formatter(NullFormatter())
    return None


def draw_detection(figure: Figure, outcome: RunResult) -> None:
    truths = outcome.truth.strokes
    if not truths:
        return say_empty(figure, "There was no lightning")
    ranges_km = np.hypot(*east_north_km(centre_of(outcome.scenario.stations), truths).T)
    edges_km = np.array(MaxNLocator(12).tick_values(0, ranges_km.max() + 1e-3))
    found = {match.truth for match in outcome.matches}
    total = np.histogram(ranges_km, edges_km)[0]
    located, audible = (
        100 * np.histogram(ranges_km[chosen], edges_km)[0][total > 0] / total[total > 0]
        for chosen in ([stroke in found for stroke in truths], [outcome.audible(stroke) for stroke in truths])
    )
    middles_km, width_km = ((edges_km[1:] + edges_km[:-1]) / 2)[total > 0], 0.84 * edges_km[1]
    axes = figure.subplots()
    axes.bar(middles_km, 100, width_km, color="#eef1f5")
    axes.bar(middles_km, located, width_km, color=FOUND, label="located")
    heard = f"heard by {outcome.enough_stations} or more"
    axes.hlines(audible, middles_km - width_km / 2, middles_km + width_km / 2, color=MISSED, lw=2.2, label=heard)
    for middle_km, count in zip(middles_km, total[total > 0], strict=True):
        axes.text(middle_km, 102, f"{count}", ha="center", size=7.5, color="#5b6773")
    axes.set(xlim=(0, edges_km[-1]), ylim=(0, 108), xlabel="km from the network's centre", ylabel="% of true strokes")
    figure.legend(loc="outside lower center", ncols=2)
    return None


def draw_honesty(figure: Figure, outcome: RunResult) -> None:
    if not outcome.matches:
        return say_empty(figure, "No stroke was located")
    # A normal error lies within k times its 50% ellipse with probability 1 - 2^(-k^2).
    needed = np.sort([1 - 0.5 ** min(match.ellipses, 10) ** 2 for match in outcome.matches])
    claimed = np.linspace(0, 0.99, 100)
    chance = 2 * np.sqrt(claimed * (1 - claimed) / len(needed))
    axes = figure.subplots()
    axes.fill_between(
        100 * claimed, 100 * (claimed - chance), 100 * (claimed + chance), color=TRUE, lw=0, label="honest"
    )
    axes.plot(100 * claimed, 100 * np.searchsorted(needed, claimed) / len(needed), color=FOUND, lw=2, label="this run")
    axes.text(3, 94, "too wide", color=FAINT)
    axes.text(97, 3, "too narrow", color=FAINT, ha="right")
    axes.set(xlim=(0, 100), ylim=(0, 101), xlabel="% that the ellipse should hold", ylabel="% that it held")
    figure.legend(loc="outside lower center", ncols=2)
    return None


def lanes(scenario: Scenario) -> list[str]:
    """The stations that the timeline has room for, those with faults first to get a place."""
    names, struck = [station.id for station in scenario.stations], {fault.station for fault in scenario.faults}
    shown = sorted(names, key=lambda name: name not in struck)[:_MOST_LANES]
    return [name for name in names if name in shown]


def _draw_counts(axes: Axes, outcome: RunResult, edges_s: list[float]) -> None:
    truths = outcome.truth.strokes
    layers = [
        ("true", truths, TRUE),
        ("missed", {*filter(outcome.audible, truths), *(match.truth for match in outcome.matches)}, MISSED),
        ("located", [match.truth for match in outcome.matches], FOUND),
    ]
    for label, strokes, colour in layers:
        counts = np.histogram([outcome.run_s(stroke.time_ns) for stroke in strokes], edges_s)[0]
        axes.stairs(counts / np.diff(edges_s), edges_s, fill=True, color=colour, label=label, lw=0)
    false_s = [outcome.run_s(stroke.time_ns) for stroke in outcome.false]
    top = np.full(len(false_s), 1.04 * axes.get_ylim()[1])
    axes.plot(false_s, top, "x", color=FALSE, label="false", clip_on=False, in_layout=False, zorder=5)
    axes.set(ylabel="strokes a second")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4)


def _draw_lanes(axes: Axes, outcome: RunResult, edges_s: list[float]) -> None:
    scenario, names = outcome.scenario, lanes(outcome.scenario)
    for row, name in enumerate(names):
        counts = np.histogram((outcome.stations[name].stored_ns - outcome.truth.origin_ns) / 1e9, edges_s)[0]
        heights = row + 0.4 - 0.8 * counts / max(counts.max(), 1)
        axes.stairs(heights, edges_s, baseline=row + 0.4, fill=True, color="#a9c6e8", lw=0)
    rows = names + [part for part in ("broker", "central") if any(f.kind.startswith(part) for f in scenario.faults)]
    for fault in scenario.faults:
        if (name := fault.station or fault.kind.partition("_")[0]) in rows:
            start_s, end_s = np.clip(fault.span_s(scenario.seconds), 0, scenario.seconds)
            axes.barh(rows.index(name), end_s - start_s, 0.86, start_s, fc=f"{FALSE}2c", ec=FALSE, lw=0.9, zorder=3)
            label_s, side = (end_s, "right") if start_s > 0.88 * scenario.seconds else (start_s, "left")
            label = f"\u00a0{fault.kind.replace('_', ' ')}\u00a0"
            axes.text(label_s, rows.index(name), label, ha=side, va="center", size=8.5, zorder=4)
    axes.set_yticks(range(len(rows)), rows)
    axes.set(ylim=(len(rows) - 0.45, -0.55), xlim=(0, scenario.seconds), xlabel="seconds into the run")
    axes.grid(False, axis="y")


def draw_timeline(figure: Figure, outcome: RunResult) -> None:
    seconds = outcome.scenario.seconds
    edges_s = [*map(float, range(0, seconds, math.ceil(seconds / _TIME_BINS))), seconds]
    counts, latency, stations = figure.subplots(3, sharex=True, height_ratios=[4, 3, len(lanes(outcome.scenario)) + 1])
    _draw_counts(counts, outcome, edges_s)
    times_s = [outcome.run_s(match.truth.time_ns) for match in outcome.matches]
    latency.plot(times_s, outcome.latencies_s, ".", color=FOUND, ms=2.5, rasterized=True)
    latency.set(ylabel="latency, s", ylim=(0, None))
    _draw_lanes(stations, outcome, edges_s)
    figure.align_ylabels()
