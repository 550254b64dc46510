"""Which strokes may have struck within a place's radius."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from station_daemon.central.alerts.config import PlaceConfig
from station_daemon.locate.geodesy import distance_bearing
from station_daemon.records import Solution, Stroke

# From the ellipse that holds the truth half the time to the one that holds it nine times in ten.
ELLIPSE_SCALE = math.sqrt(math.log(0.1) / math.log(0.5))
_BISECTIONS = 80
_AXIS_RANGE_M = 1.0, 2e7  # an ellipse may be flat, or longer than any distance on Earth


class Hit(NamedTuple):
    """A stroke as seen from a place. Distance and bearing are to the solution itself, not to its ellipse."""

    distance_m: float
    bearing_deg: float
    time_ns: int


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
    distance_m, bearing_deg = map(float, distance_bearing(solution.lat, solution.lon, place.lat, place.lon))
    angle = math.radians(bearing_deg - solution.azimuth_deg)
    axes_m = np.clip([ELLIPSE_SCALE * solution.semi_major_m, ELLIPSE_SCALE * solution.semi_minor_m], *_AXIS_RANGE_M)
    gap_m = distance_to_ellipse(distance_m * math.cos(angle), distance_m * math.sin(angle), *axes_m.tolist())
    return gap_m <= place.radius_km * 1000


def hits(place: PlaceConfig, strokes: Sequence[Stroke]) -> dict[str, Hit]:
    """By id, the strokes of which either solution's 90% ellipse touches the place's circle."""
    solutions = [(stroke, solution) for stroke in strokes for solution in (stroke, stroke.alt) if solution]
    lat, lon, major_m = np.array([(s.lat, s.lon, s.semi_major_m) for _, s in solutions]).reshape(-1, 3).T
    distance_m, bearing_deg = distance_bearing(place.lat, place.lon, lat, lon)
    radius_m = place.radius_km * 1000
    found: dict[str, Hit] = {}
    for index in np.flatnonzero(distance_m <= radius_m + ELLIPSE_SCALE * major_m):
        stroke, solution = solutions[index]
        if distance_m[index] <= radius_m or _ellipse_reaches(place, solution):
            hit = Hit(float(distance_m[index]), float(bearing_deg[index]), stroke.time_ns)
            found[stroke.id] = min(hit, found.get(stroke.id, hit))
    return found
