"""Strokes into flashes: within 10 km and 1 s of the first, and at most 500 ms apart.

Either solution of a stroke counts, since the strokes of one flash may rank the same two differently.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from itertools import islice
from operator import attrgetter

import numpy as np

from station_daemon.basics.geodesy import WGS84, vectors_of
from station_daemon.basics.utc import NS_PER_S
from station_daemon.records import Flash, Stroke

_RADIUS_M = 10_000.0
_SPAN_NS = NS_PER_S
_GAP_NS = NS_PER_S // 2
_AT_ONCE = 256

_FIELD_NAMES = [field.name for field in fields(Stroke)]
_FLASH_FIELD, _field_values = _FIELD_NAMES.index("flash"), attrgetter(*_FIELD_NAMES)

_Point = list[float]


@dataclass(slots=True)
class _OpenFlash:
    id: str
    first_ns: int
    last_ns: int


def _with_places(strokes: Iterable[Stroke]) -> Iterator[tuple[Stroke, list[tuple[_Point, int]]]]:
    """Each solution as a point in metres, and its band along the Earth's axis, which is a flash's radius wide."""
    stream = iter(strokes)
    while batch := list(islice(stream, _AT_ONCE)):
        degrees = np.array([(each.lat, each.lon) for stroke in batch for each in (stroke, stroke.alt) if each])
        points_m = vectors_of(*degrees.T) * WGS84.radius_m * [1, 1, 1 - WGS84.flattening]
        places = zip(points_m.tolist(), (points_m[:, 2] // _RADIUS_M).astype(int).tolist(), strict=True)
        for stroke in batch:
            yield stroke, list(islice(places, 2 if stroke.alt else 1))


def _in_flash(stroke: Stroke, flash: str) -> Stroke:
    """Twice as fast as `dataclasses.replace`."""
    values = list(_field_values(stroke))
    values[_FLASH_FIELD] = flash
    return Stroke(*values)


def assign_flashes(strokes: Iterable[Stroke]) -> Iterator[Stroke]:
    """Name each stroke's flash; of several that it could join, the nearest. Strokes come in time order."""
    by_age: deque[tuple[int, int]] = deque()  # a flash's first time, and one of its bands
    by_band: defaultdict[int, deque[tuple[_OpenFlash, _Point]]] = defaultdict(deque)
    for stroke, places in _with_places(strokes):
        time_ns = stroke.time_ns
        while by_age and time_ns - by_age[0][0] > _SPAN_NS:
            by_band[by_age.popleft()[1]].popleft()
        joined, nearest_m = None, _RADIUS_M
        for point_m, band in places:
            for flash, first_m in (*by_band[band - 1], *by_band[band], *by_band[band + 1]):
                if time_ns - flash.last_ns <= _GAP_NS and (apart_m := math.dist(point_m, first_m)) <= nearest_m:
                    joined, nearest_m = flash, apart_m
        if joined is None:
            joined = _OpenFlash(stroke.id, time_ns, time_ns)
            for point_m, band in places:
                by_age.append((time_ns, band))
                by_band[band].append((joined, point_m))
        joined.last_ns = time_ns
        yield stroke if stroke.flash == joined.id else _in_flash(stroke, joined.id)


def _summarise(name: str, strokes: list[Stroke]) -> Flash:
    """A flash to ground has cloud pulses too, so one ground stroke decides its type."""
    first, types = strokes[0], {stroke.type for stroke in strokes}
    kind = next((kind for kind in ("ground", "cloud") if kind in types), "")
    of_its_type = [stroke for stroke in strokes if stroke.type == kind]
    strongest = max(of_its_type, key=lambda stroke: abs(stroke.peak_current_ka or 0))
    placing = of_its_type[0] if kind == "ground" else first
    return Flash(
        id=name,
        time_ns=first.time_ns,
        lat=placing.lat,
        lon=placing.lon,
        strokes=len(strokes),
        duration_ns=strokes[-1].time_ns - first.time_ns,
        ambiguous=placing.ambiguous,
        type=kind,
        peak_current_ka=strongest.peak_current_ka,
        current_assumed=strongest.current_assumed,
        alt_lat=placing.alt.lat if placing.alt else None,
        alt_lon=placing.alt.lon if placing.alt else None,
        alt_weight=placing.alt_weight,
    )


def summarise_flashes(strokes: Iterable[Stroke]) -> Iterator[Flash]:
    """One record for each flash that the strokes name. Strokes come in time order."""
    members: dict[str, list[Stroke]] = {}

    def close_oldest() -> Flash:
        name = next(iter(members))
        return _summarise(name, members.pop(name))

    for stroke in strokes:
        while members and stroke.time_ns - next(iter(members.values()))[0].time_ns > _SPAN_NS:
            yield close_oldest()
        members.setdefault(stroke.flash or stroke.id, []).append(stroke)
    while members:
        yield close_oldest()
