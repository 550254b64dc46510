"""A plan's maps, and the same as a readable summary and as GeoJSON."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, TextIO

import numpy as np
from contourpy import contour_generator

from station_daemon.basics.arrays import Flags, Floats
from station_daemon.formats.write.rows import feature, point_feature, write_features, write_rows
from station_daemon.locate.expected import ENOUGH
from station_daemon.planning.accuracy import Layout, expected_accuracy
from station_daemon.planning.area import Area, area_shares
from station_daemon.records import Site

_MAP_PLACES = 60_000
_LEVELS_M = [digit * 10**power for power in range(8) for digit in (1, 2, 5)]
_MOST_BANDS = 9


class Coverage:
    """What a layout gives on a grid, whose rows are from the south and columns from the west."""

    def __init__(self, layout: Layout, lats: Floats, lons: Floats) -> None:
        self.error_m, self.ambiguous, _ = expected_accuracy(layout, lats, lons)
        self.detection = layout.detection(lats, lons)


class Plan:
    """Across the date line, `lons` run past 180."""

    def __init__(self, layout: Layout, area: Area, suggested: Site | None) -> None:
        self._layout, self.sites, self.suggested = layout, layout.sites, suggested
        self.lats, self.lons = area.grid(_MAP_PLACES)
        self.shares = area_shares(self.lats)
        layouts = [layout, replace(layout, sites=[*layout.sites, suggested])] if suggested else [layout]
        self.coverages = [Coverage(each, self.lats, self.lons) for each in layouts]  # as planned, then with one more

    @property
    def assumptions(self) -> str:
        low, high = min(site.sigma_ns for site in self.sites), max(site.sigma_ns for site in self.sites)
        sigma = f"{low:g}" if low == high else f"{low:g} to {high:g}"
        return (
            f"{len(self.sites)} stations that hear to {self._layout.range_km:g} km, "
            f"with timing errors of {sigma} ns and {self._layout.path_error_ns_per_km:g} ns a km"
        )

    def levels_m(self) -> list[int]:
        """Round limits between bands of error, from just above the least error to past most of them."""
        errors_m = np.concatenate([each.error_m[np.isfinite(each.error_m)] for each in self.coverages])
        low_m, high_m = np.quantile(errors_m, [0.002, 0.98]) if len(errors_m) else (100, 1000)
        levels_m = [level for level in _LEVELS_M if level > low_m][: _MOST_BANDS - 1]
        return levels_m[: max(3, sum(level <= high_m for level in levels_m) + 1)]

    def median_error_m(self, coverage: Coverage) -> float | None:
        """Over the part of the area that is heard."""
        is_heard = np.isfinite(coverage.error_m)
        if not is_heard.any():
            return None
        order = np.argsort(coverage.error_m[is_heard])
        running = self.shares[is_heard][order].cumsum()
        return float(coverage.error_m[is_heard][order][np.searchsorted(running, running[-1] / 2)])


def length_text(metres: float | None) -> str:
    if metres is None:
        return "none"
    rounded = float(f"{metres:.2g}")
    return f"{rounded:g} m" if rounded < 1000 else f"{rounded / 1000:g} km"


def latitude_text(lat: float) -> str:
    return f"{round(abs(lat), 2):g}°{'S' if lat < 0 else 'N'}"


def longitude_text(lon: float) -> str:
    lon = lon - 360 if lon > 180 else lon
    return f"{round(abs(lon), 2):g}°{'W' if lon < 0 else 'E'}"


def place_text(site: Site) -> str:
    return f"{latitude_text(site.lat)} {longitude_text(site.lon)}"


def write_summary(plan: Plan, file: TextIO) -> None:
    coverages = plan.coverages

    def row(label: str, masks: list[Flags]) -> list[str]:
        return [label, *(f"{plan.shares[mask].sum():.1%}".rjust(6) for mask in masks)]

    rows = [row("heard by three or more", [np.isfinite(each.error_m) for each in coverages])]
    for share in (ENOUGH, 0.8):
        rows.append(row(f"{share:.0%} of strokes located", [each.detection >= share for each in coverages]))
    rows.append(row("with a second solution", [each.ambiguous for each in coverages]))
    for level in plan.levels_m():
        masks = [(each.error_m < level) & ~each.ambiguous for each in coverages]
        rows.append(row(f"one solution, error under {length_text(level)}", masks))
    file.write(
        f"{plan.assumptions}.\nArea: {latitude_text(plan.lats.min())} to {latitude_text(plan.lats.max())}, "
        f"{longitude_text(plan.lons.min())} to {longitude_text(plan.lons.max())}.\n\n"
    )
    medians = ["median error where heard", *(length_text(plan.median_error_m(c)).rjust(6) for c in coverages)]
    write_rows(["share of the area", "as planned", "with one more"][: len(medians)], [*rows, medians], "table", file)
    if plan.suggested:
        file.write(f"\nOne more station would help most near {place_text(plan.suggested)}.\n")
    else:
        file.write("\nOne more station would not help here; check the area and the range.\n")


def write_geojson(plan: Plan, file: TextIO) -> None:
    write_features(_features(plan), file)


def _features(plan: Plan) -> Iterator[dict[str, Any]]:
    # Contours of the logarithm follow the error's steep rise better.
    now, log_error = plan.coverages[0], np.log(plan.coverages[0].error_m)
    for low_m, high_m in pairwise([0, *plan.levels_m(), None]):
        limits = np.log([low_m or 1e-9, high_m or 1e9])
        if polygons := _polygons(plan, log_error, *limits):
            yield feature("MultiPolygon", polygons, {"kind": "error", "error_from_m": low_m, "error_to_m": high_m})
    if polygons := _polygons(plan, now.ambiguous.astype(float), 0.5, 2):
        yield feature("MultiPolygon", polygons, {"kind": "ambiguous"})
    if polygons := _polygons(plan, now.detection, ENOUGH, 2):
        yield feature("MultiPolygon", polygons, {"kind": "seen", "detection_from": ENOUGH})
    for site in plan.sites:
        yield point_feature({"kind": "station", "station": site.station, "lat": site.lat, "lon": site.lon})
    if plan.suggested:
        yield point_feature({"kind": "suggestion", "lat": plan.suggested.lat, "lon": plan.suggested.lon})


def _polygons(plan: Plan, values: Floats, low: float, high: float) -> list[Any]:
    """Where low < value <= high, cut at the date line as RFC 7946 asks."""
    polygons = []
    for lons, part in _sides_of_date_line(plan.lons[0], values):
        contours = contour_generator(lons, plan.lats[:, 0], np.ma.masked_invalid(part), fill_type="OuterOffset")
        outlines: Any = contours.filled(low, high)
        for points, offsets in zip(*outlines, strict=True):
            polygons.append([points[start:end].round(7).tolist() for start, end in pairwise(offsets)])
    return polygons


def _sides_of_date_line(lons: Floats, values: Floats) -> list[tuple[Floats, Floats]]:
    if lons[-1] <= 180:
        return [(lons, values)]
    seam = np.array([np.interp(180, lons, row) for row in values])
    before, after = lons < 180, lons > 180
    return [
        (np.append(lons[before], 180), np.column_stack([values[:, before], seam])),
        (np.append(-180, lons[after] - 360), np.column_stack([seam, values[:, after]])),
    ]
