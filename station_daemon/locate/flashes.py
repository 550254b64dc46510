"""Strokes into flashes: within 10 km and 1 s of the first, and at most 500 ms apart."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from station_daemon.records import Flash, Stroke
from station_daemon.utc import NS_PER_S

_RADIUS_M = 10_000.0
_SPAN_NS = NS_PER_S
_GAP_NS = NS_PER_S // 2
_EARTH_RADIUS_M = 6_371_000.0
_RADIUS_DEG = math.degrees(_RADIUS_M / _EARTH_RADIUS_M)


@dataclass(slots=True)
class _OpenFlash:
    first: Stroke
    last_ns: int


def _separation_m(a: Stroke, b: Stroke) -> float:
    lat_a, lat_b = math.radians(a.lat), math.radians(b.lat)
    across = math.cos(lat_a) * math.cos(lat_b) * math.sin(math.radians(a.lon - b.lon) / 2) ** 2
    return 2 * _EARTH_RADIUS_M * math.asin(min(1.0, math.sqrt(math.sin((lat_a - lat_b) / 2) ** 2 + across)))


def assign_flashes(strokes: Iterable[Stroke]) -> Iterator[Stroke]:
    """Name each stroke's flash; of several that it could join, the nearest. Strokes come in time order."""
    flashes: deque[_OpenFlash] = deque()
    for stroke in strokes:
        while flashes and stroke.time_ns - flashes[0].first.time_ns > _SPAN_NS:
            flashes.popleft()
        joined, nearest_m = None, _RADIUS_M
        south, north = stroke.lat - _RADIUS_DEG, stroke.lat + _RADIUS_DEG
        for flash in flashes:
            if south <= flash.first.lat <= north and stroke.time_ns - flash.last_ns <= _GAP_NS:
                separation_m = _separation_m(stroke, flash.first)
                if separation_m <= nearest_m:
                    joined, nearest_m = flash, separation_m
        if joined is None:
            joined = _OpenFlash(stroke, stroke.time_ns)
            flashes.append(joined)
        joined.last_ns = stroke.time_ns
        yield stroke if stroke.flash == joined.first.id else replace(stroke, flash=joined.first.id)


def summarise_flashes(strokes: Iterable[Stroke]) -> Iterator[Flash]:
    """One record for each flash that the strokes name. Strokes come in time order."""
    members: dict[str, list[Stroke]] = {}

    def close_oldest() -> Flash:
        name = next(iter(members))
        group = members.pop(name)
        first = group[0]
        duration_ns = group[-1].time_ns - first.time_ns
        return Flash(name, first.time_ns, first.lat, first.lon, len(group), duration_ns, first.ambiguous)

    for stroke in strokes:
        while members and stroke.time_ns - next(iter(members.values()))[0].time_ns > _SPAN_NS:
            yield close_oldest()
        members.setdefault(stroke.flash or stroke.id, []).append(stroke)
    while members:
        yield close_oldest()
