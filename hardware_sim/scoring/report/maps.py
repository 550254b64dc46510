"""Truth and result on the ground: the whole network, and its busiest spot from close by."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from numpy.typing import NDArray

from hardware_sim.geodesy import WGS84
from hardware_sim.scoring.outcome import RunResult
from hardware_sim.scoring.report.style import FAINT, FALSE, FOUND, INK, MISSED, say_empty
from station_daemon import basemap

_SEA, _LAND, _BORDER = "#e3eef7", "#fafaf6", "#c9c5bb"
_MOST_VECTOR_POINTS = 2000
_MOST_NAMED_STATIONS = 30
_CLOSE_UP_STROKES = 30
_NEARBY_KM = 1000.0
_FRAME_SHAPE = 1.3  # width over height


class Placed(Protocol):
    @property
    def lat(self) -> float: ...
    @property
    def lon(self) -> float: ...


def centre_of(places: Sequence[Placed]) -> tuple[float, float]:
    lats, lons = np.radians([(place.lat, place.lon) for place in places]).T
    x, y, z = (np.cos(lats) * np.cos(lons)).mean(), (np.cos(lats) * np.sin(lons)).mean(), np.sin(lats).mean()
    return math.degrees(math.atan2(z, math.hypot(x, y))), math.degrees(math.atan2(y, x))


def east_north_km(centre: tuple[float, float], places: Sequence[Placed]) -> NDArray[np.float64]:
    lats, lons = np.array([(place.lat, place.lon) for place in places]).reshape(-1, 2).T
    bearings, _, metres = WGS84.inv(np.full_like(lons, centre[1]), np.full_like(lats, centre[0]), lons, lats)
    turned = np.radians(bearings)
    return np.column_stack([np.sin(turned) * metres / 1000, np.cos(turned) * metres / 1000])


def _lon_lat(places: Sequence[Placed], middle_lon: float) -> NDArray[np.float64]:
    """Longitudes run on across the date line."""
    rows = [((place.lon - middle_lon + 180) % 360 - 180 + middle_lon, place.lat) for place in places]
    return np.array(rows).reshape(-1, 2)


def _degrees(angle: float, sides: str) -> str:
    return f"{abs(angle):g}°{sides[int(angle < 0)] if angle % 180 else ''}"


def _frame(axes: Axes, points: NDArray[np.float64]) -> tuple[float, float, float, float]:
    low, high = points.min(axis=0), points.max(axis=0)
    (lon, lat), (width, height) = (low + high) / 2, (high - low) * 1.25 + 0.2
    squeeze = max(math.cos(math.radians(lat)), 0.1)
    height = max(height, width * squeeze / _FRAME_SHAPE)
    width = min(height * _FRAME_SHAPE / squeeze, 360)
    west, south, east, north = lon - width / 2, max(lat - height / 2, -90), lon + width / 2, min(lat + height / 2, 90)
    axes.set(xlim=(west, east), ylim=(south, north), aspect=1 / squeeze, facecolor=_SEA)
    axes.xaxis.set_major_formatter(lambda lon, _: _degrees((lon + 180) % 360 - 180, "EW"))
    axes.yaxis.set_major_formatter(lambda lat, _: _degrees(lat, "NS"))
    axes.grid(False)
    return west, south, east, north


def _draw_ground(axes: Axes, box: tuple[float, float, float, float]) -> None:
    world = basemap.load()
    for rings, colour in ((world.land, _LAND), (world.lakes, _SEA)):
        if seen := basemap.within(rings, *box):
            outline = Path.make_compound_path(*map(Path, seen))
            axes.add_artist(PathPatch(outline, facecolor=colour, edgecolor="#b7c9d8", lw=0.5, rasterized=True))
    borders = LineCollection(basemap.within(world.borders, *box), colors=_BORDER, linewidths=0.7, rasterized=True)
    axes.add_collection(borders, autolim=False)


def _dots(axes: Axes, points: NDArray[np.float64], label: str, **style: Any) -> None:
    if len(points):
        many = len(points) > _MOST_VECTOR_POINTS
        axes.scatter(points[:, 0], points[:, 1], label=f"{label} ({len(points):,})", rasterized=many, **style)


def _worth_framing(outcome: RunResult) -> list[Placed]:
    """Far storms that were never located would shrink the network to a dot."""
    truths, found = outcome.truth.strokes, {match.truth for match in outcome.matches}
    ranges_km = np.hypot(*east_north_km(centre_of(outcome.scenario.stations), truths).T)
    return [stroke for stroke, km in zip(truths, ranges_km, strict=True) if km < _NEARBY_KM or stroke in found]


def draw_network(figure: Figure, outcome: RunResult) -> None:
    axes, stations = figure.subplots(), outcome.scenario.stations
    middle_lon = centre_of(stations)[1]
    found = {match.truth for match in outcome.matches}
    unfound = [stroke for stroke in outcome.truth.strokes if stroke not in found]
    sites = _lon_lat(stations, middle_lon)
    _draw_ground(axes, _frame(axes, np.vstack([sites, _lon_lat(_worth_framing(outcome), middle_lon)])))
    layers: list[tuple[str, Sequence[Placed], dict[str, Any]]] = [
        ("too faint", [s for s in unfound if not outcome.audible(s)], {"c": FAINT, "s": 30, "lw": 0}),
        ("located", [match.solution for match in outcome.matches], {"c": FOUND, "s": 7, "lw": 0}),
        ("missed", [s for s in unfound if outcome.audible(s)], {"ec": MISSED, "fc": "none", "s": 40}),
        ("false", outcome.false, {"c": FALSE, "marker": "x", "s": 28}),
    ]
    for label, places, style in layers:
        _dots(axes, _lon_lat(places, middle_lon), label, zorder=3, **style)
    _dots(axes, sites, "stations", c=INK, marker="^", s=55, ec="white", zorder=4)
    if len(stations) <= _MOST_NAMED_STATIONS:
        for station, site in zip(stations, sites.tolist(), strict=True):
            axes.annotate(station.id, site, (0, -13), textcoords="offset points", ha="center", size=8.5, zorder=5)
    figure.legend(loc="outside lower center", ncols=5, handletextpad=0.1, columnspacing=0.9)


def draw_close_up(figure: Figure, outcome: RunResult) -> None:
    if not outcome.matches:
        return say_empty(figure, "No stroke was located")
    truths = [match.truth for match in outcome.matches]

    def crowding_km(place: Placed) -> float:
        ranges_km = np.sort(np.hypot(*east_north_km((place.lat, place.lon), truths).T))
        return float(ranges_km[:_CLOSE_UP_STROKES].sum())

    busiest = min(truths[:: len(truths) // 40 + 1], key=crowding_km)
    centre = busiest.lat, busiest.lon
    true_km = east_north_km(centre, truths)
    nearest = np.argsort(np.hypot(*true_km.T))[:_CLOSE_UP_STROKES]
    solutions = [outcome.matches[index].solution for index in nearest]
    true_km, located_km = true_km[nearest], east_north_km(centre, solutions)
    widths, heights = np.array([(s.semi_major_m, s.semi_minor_m) for s in solutions]).T * 2 / 1000
    axes = figure.subplots()
    ellipses = EllipseCollection(
        widths, heights, [90 - solution.azimuth_deg for solution in solutions], units="xy", offsets=located_km,
        offset_transform=axes.transData, facecolors=f"{FOUND}14", edgecolors=f"{FOUND}70", linewidths=0.7,
    )  # fmt: skip
    axes.add_collection(ellipses, autolim=False)
    axes.add_collection(LineCollection(list(np.stack([true_km, located_km], axis=1)), colors=FAINT, linewidths=0.7))
    axes.scatter(located_km[:, 0], located_km[:, 1], c=FOUND, s=10, lw=0, zorder=3, label="located, with its ellipse")
    axes.scatter(true_km[:, 0], true_km[:, 1], c=INK, marker="+", s=45, lw=1, zorder=4, label="true")
    axes.set(xlabel=f"km east of {centre[0]:.2f}, {centre[1]:.2f}", ylabel="km north")
    axes.margins(0.12)
    axes.set_aspect("equal", adjustable="datalim")
    figure.legend(loc="outside lower center", ncols=2, handletextpad=0.1)
    return None
