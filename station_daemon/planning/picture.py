"""A plan as a picture: the layout beside the same with the suggested station, over the base map."""

import math
import warnings
from pathlib import Path as FilePath
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, Colormap, LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from station_daemon import basemap
from station_daemon.basics.arrays import Flags, Floats
from station_daemon.locate.expected import ENOUGH
from station_daemon.planning.summary import Coverage, Plan, latitude_text, length_text, longitude_text, place_text
from station_daemon.records import Site

PICTURE_SUFFIXES = (".png", ".svg", ".pdf")

_INK, _MUTED, _SEA, _LAND, _SHORE, _ACCENT = "#17222e", "#52606d", "#d3d7db", "#f1f0ee", "#3d5468", "#d81b60"
_GOOD_TO_BAD = ["#3f66b0", "#5a9ccb", "#86cbd8", "#bce3b8", "#f8ec94", "#fcc46c", "#f58d54", "#d8433b"]
_STYLE: Any = {"font.size": 9, "text.color": _INK, "text.parse_math": False, "hatch.linewidth": 0.6}
_HALO = [withStroke(linewidth=2.2, foreground="white", alpha=0.85)]
_HATCH = "/////"
_TRIANGLE: dict[str, Any] = {"marker": "^", "ms": 9, "color": _INK, "mec": "white", "mew": 0.9, "ls": ""}
_STAR: dict[str, Any] = _TRIANGLE | {"marker": "*", "ms": 17, "color": _ACCENT}
_MOST_NAMED_STATIONS, _MOST_TOWNS = 30, 12


def is_land(lats: Floats, lons: Floats) -> Flags:
    places = np.column_stack([(lons + 180) % 360 - 180, lats])
    inside = np.zeros(len(places), bool)
    for ring in (*basemap.load().land, *basemap.load().lakes):  # a hole or a lake undoes the land around it
        near = np.flatnonzero(((places >= ring.min(axis=0)) & (places <= ring.max(axis=0))).all(axis=1))
        if len(near):
            inside[near] ^= Path(ring).contains_points(places[near])
    return inside


def draw_plan(plan: Plan, path: FilePath) -> None:
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # such a name shows as boxes
        _figure(plan).savefig(path, dpi=150, bbox_inches="tight", pad_inches=0.25)


def _figure(plan: Plan) -> Figure:
    panels = len(plan.coverages)
    shape = np.ptp(plan.lats) / np.ptp(plan.lons) * _stretch(plan)  # height over width
    is_stacked = shape < 0.55
    size = (11, panels * 10.4 * shape + 2.6) if is_stacked else (panels * 6.5, min(6 * shape, 9) + 2)
    figure = Figure(figsize=size, layout="compressed")
    all_axes = list(figure.subplots(*((panels, 1) if is_stacked else (1, panels)), squeeze=False).flat)
    levels_m = plan.levels_m()
    colours = LinearSegmentedColormap.from_list("error", _GOOD_TO_BAD, len(levels_m) + 1)

    _draw_panel(all_axes[0], plan, plan.coverages[0], colours, "As planned")
    if site := plan.suggested:
        _draw_panel(all_axes[1], plan, plan.coverages[1], colours, f"With one more near {place_text(site)}")
        all_axes[1].plot(_lon_on(plan, site.lon), site.lat, **_STAR, zorder=8, clip_on=False)

    scale = ScalarMappable(BoundaryNorm(np.arange(colours.N + 1), colours.N), colours)
    bar = figure.colorbar(scale, ax=all_axes, location="bottom", shrink=0.55, aspect=45, pad=0.02, alpha=0.8)
    bar.set_ticks(range(1, colours.N), labels=[length_text(level) for level in levels_m])
    bar.set_label(f"Median error for {plan.assumptions}", color=_MUTED)
    figure.suptitle("Expected accuracy of lightning locations", fontsize=15, fontweight="bold")
    figure.legend(handles=_legend(plan), loc="outside lower center", ncols=5, frameon=False)
    all_axes[-1].annotate(
        basemap.CREDIT, (1.008, 0), xycoords="axes fraction", rotation=90, va="bottom", size=6, color=_MUTED
    )
    return figure


def _legend(plan: Plan) -> list[Line2D | Patch]:
    return [
        Line2D([], [], **_TRIANGLE, label="station"),
        *([Line2D([], [], **_STAR, label="suggested station")] if plan.suggested else []),
        Patch(facecolor="none", edgecolor=_INK, linewidth=0.6, hatch=_HATCH, label="two solutions"),
        Line2D([], [], color=_ACCENT, ls="dashed", label=f"{ENOUGH:.0%} of strokes located"),
        Patch(facecolor=_LAND, edgecolor=_MUTED, linewidth=0.6, label="no colour: heard by fewer than three"),
    ]


def _stretch(plan: Plan) -> float:
    return 1 / max(math.cos(math.radians(plan.lats.mean())), 0.1)


def _lon_on(plan: Plan, lon: float) -> float:
    return float((lon - plan.lons[0, 0]) % 360 + plan.lons[0, 0])


def _draw_panel(axes: Axes, plan: Plan, coverage: Coverage, colours: Colormap, title: str) -> None:
    _draw_base_map(axes, plan.lons[0, 0], plan.lats[0, 0], plan.lons[0, -1], plan.lats[-1, 0])
    axes.set_aspect(_stretch(plan))
    if np.isfinite(coverage.error_m).any():
        log_error, log_levels = np.log(coverage.error_m), np.log([1e-9, *plan.levels_m(), 1e9])
        axes.contourf(plan.lons, plan.lats, log_error, log_levels, colors=colours(range(colours.N)), alpha=0.8)
        axes.contour(plan.lons, plan.lats, log_error, log_levels, colors="white", linewidths=0.4, linestyles="solid")
    if coverage.ambiguous.any():
        axes.contourf(plan.lons, plan.lats, coverage.ambiguous, [0.5, 2], colors="none", hatches=[_HATCH], zorder=3)
    if coverage.detection.min() < ENOUGH < coverage.detection.max():
        axes.contour(
            plan.lons, plan.lats, coverage.detection, [ENOUGH], colors=_ACCENT, linewidths=1.2, linestyles="dashed"
        )
    _draw_places(axes, plan)
    axes.set_title(title, loc="left", fontsize=11, fontweight="bold")
    if median_m := plan.median_error_m(coverage):
        axes.set_title(f"median {length_text(median_m)}", loc="right", fontsize=10, color=_MUTED)


def _draw_base_map(axes: Axes, west: float, south: float, east: float, north: float) -> None:
    world = basemap.load()
    land, lakes, borders = (
        basemap.within(paths, west, south, east, north) for paths in (world.land, world.lakes, world.borders)
    )
    for rings, colour in ((land, _LAND), (lakes, _SEA)):
        if rings:
            outline = Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
            axes.add_artist(PathPatch(outline, facecolor=colour, linewidth=0, zorder=0))
    axes.add_collection(LineCollection(_shores([*land, *lakes]), colors=_SHORE, linewidths=0.6, zorder=4))
    axes.add_collection(LineCollection(borders, colors=_INK, linewidths=0.5, alpha=0.55, linestyles="--", zorder=4))
    axes.set(xlim=(west, east), ylim=(south, north), facecolor=_SEA)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 3, 5, 10]))
    axes.xaxis.set_major_formatter(lambda lon, _: longitude_text(lon))
    axes.yaxis.set_major_formatter(lambda lat, _: latitude_text(lat))
    axes.tick_params(colors=_MUTED, labelsize=8, length=2)
    axes.spines[:].set_color(_MUTED)


def _shores(rings: list[Floats]) -> list[Floats]:
    """Without the straight edges where the base map's land is cut at the date line."""
    shores = []
    for ring in rings:
        is_on_cut = ring[:, 0] % 360 == 180
        shores += np.split(ring, np.flatnonzero(is_on_cut[1:] & is_on_cut[:-1]) + 1)
    return shores


def _draw_places(axes: Axes, plan: Plan) -> None:
    """Stations, then the chief towns that have room beside them."""
    labelled: list[tuple[float, float]] = []

    def label(place: Site | basemap.Town, name: str, room: float, **style: Any) -> bool:
        x = (_lon_on(plan, place.lon) - plan.lons[0, 0]) / np.ptp(plan.lons)
        y = (place.lat - plan.lats[0, 0]) / np.ptp(plan.lats)
        is_crowded = any(abs(x - other_x) < 3 * room and abs(y - other_y) < room for other_x, other_y in labelled)
        if is_crowded or not (room < x < 1 - room and room < y < 1 - room):
            return False
        labelled.append((x, y))
        placing: Any = {"xycoords": "axes fraction", "textcoords": "offset points", "ha": "center", "zorder": 7}
        axes.annotate(name, (x, y), path_effects=_HALO, **placing, **style)
        return True

    is_few = len(plan.sites) <= _MOST_NAMED_STATIONS
    lons, lats = [_lon_on(plan, site.lon) for site in plan.sites], [site.lat for site in plan.sites]
    axes.plot(lons, lats, **(_TRIANGLE if is_few else _TRIANGLE | {"ms": 4, "mew": 0.4}), zorder=6)
    for site in plan.sites if is_few else ():
        label(site, site.station, 0.02, xytext=(0, 7), size=8.5, weight="bold")
    towns = 0
    for town in basemap.load().towns if is_few else ():
        if towns < _MOST_TOWNS and label(town, town.name, 0.06, xytext=(0, 4), size=7, color=_MUTED):
            axes.plot(_lon_on(plan, town.lon), town.lat, "o", ms=2.5, color=_MUTED, zorder=5)
            towns += 1
