"""Which strokes may have struck within a place's radius."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.arrays import Floats
from station_daemon.basics.geodesy import WGS84, distance_bearing, vectors_of
from station_daemon.central.config.places import PlaceConfig
from station_daemon.records import Solution, Stroke

# From the ellipse that holds the truth half the time to the one that holds it nine times in ten.
ELLIPSE_SCALE = math.sqrt(math.log(0.1) / math.log(0.5))
_BISECTIONS = 80
_FLATTEST_M = 1.0
_SPHERE_SLACK = 1.01  # the Earth's flattening is a third of this

# Strokes as seen from a place. Distance and bearing are to the solution itself, not to its ellipse.
HIT_DTYPE = np.dtype(
    [("key", "i8"), ("time_ns", "i8"), ("distance_m", "f4"), ("bearing_deg", "f4"), ("is_ground", "?")]
)
Hits = NDArray[np.void]
NO_HITS: Hits = np.empty(0, HIT_DTYPE)


def distance_to_ellipse(along: float, across: float, semi_major: float, semi_minor: float) -> float:
    """From a point, given on the ellipse's own axes, to the nearest part of it; 0 inside."""

    def foot(multiplier: float) -> tuple[float, float]:  # Lagrange's: the nearest point lies on this curve
        return along / (1 + multiplier / semi_major**2), across / (1 + multiplier / semi_minor**2)

    low, high = 0.0, math.hypot(semi_major * along, semi_minor * across)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        x, y = foot(middle)
        low, high = (middle, high) if math.hypot(x / semi_major, y / semi_minor) > 1 else (low, middle)
    return math.dist((along, across), foot(low))


def _ellipse_reaches(place: PlaceConfig, solution: Stroke | Solution) -> bool:
    """An ellipse is cut to the place's largest error: a far stroke's may span a continent, and says nothing of it."""
    distance_m, bearing_deg = map(float, distance_bearing(solution.lat, solution.lon, place.lat, place.lon))
    angle = math.radians(bearing_deg - solution.azimuth_deg)
    axes_m = ELLIPSE_SCALE * np.clip([solution.semi_major_m, solution.semi_minor_m], _FLATTEST_M, place.max_error_m)
    gap_m = distance_to_ellipse(distance_m * math.cos(angle), distance_m * math.sin(angle), *axes_m.tolist())
    return gap_m <= place.radius_km * 1000


def keys_of(stroke_ids: Iterable[str]) -> NDArray[np.int64]:
    return np.fromiter(map(hash, stroke_ids), np.int64)


class StrokeSolutions:
    """Both solutions of some strokes as arrays, made once for all places."""

    def __init__(self, strokes: Sequence[Stroke]) -> None:
        self.keys = keys_of(stroke.id for stroke in strokes)
        seconds = [row for row, stroke in enumerate(strokes) if stroke.alt]
        self._solutions: list[Stroke | Solution] = [*strokes, *(stroke.alt for stroke in strokes if stroke.alt)]
        self._stroke = np.array([*range(len(strokes)), *seconds], np.int64)
        self._time_ns = np.array([stroke.time_ns for stroke in strokes], np.int64)
        self._type = np.array([stroke.type for stroke in strokes])
        columns = np.array([(s.lat, s.lon, s.semi_major_m) for s in self._solutions], float).reshape(-1, 3)
        self._lat, self._lon, self._major_m = columns.T
        self._vectors = vectors_of(self._lat, self._lon)

    def hits(self, place: PlaceConfig) -> Hits:
        """The strokes of which either solution's 90% ellipse touches the place's circle."""
        radius_m = place.radius_km * 1000
        furthest = _SPHERE_SLACK * (radius_m + ELLIPSE_SCALE * place.max_error_m) / WGS84.radius_m
        rows = np.flatnonzero(self._vectors @ _vector_of(place) >= math.cos(furthest))
        if not place.cloud_pulses:
            rows = rows[self._type[self._stroke[rows]] != "cloud"]
        if not len(rows):
            return NO_HITS
        distance_m, bearing_deg = distance_bearing(place.lat, place.lon, self._lat[rows], self._lon[rows])
        touches = distance_m <= radius_m
        for index in np.flatnonzero(~touches & (distance_m <= radius_m + ELLIPSE_SCALE * self._major_m[rows])):
            touches[index] = _ellipse_reaches(place, self._solutions[rows[index]])
        nearest_first = np.flatnonzero(touches)[np.argsort(distance_m[touches])]
        strokes, firsts = np.unique(self._stroke[rows[nearest_first]], return_index=True)
        found, nearest = np.empty(len(strokes), HIT_DTYPE), nearest_first[firsts]
        found["key"], found["time_ns"] = self.keys[strokes], self._time_ns[strokes]
        found["distance_m"], found["bearing_deg"] = distance_m[nearest], bearing_deg[nearest]
        found["is_ground"] = self._type[strokes] == "ground"
        return found


@lru_cache(maxsize=4096)
def _vector_of(place: PlaceConfig) -> Floats:
    return vectors_of(place.lat, place.lon)
