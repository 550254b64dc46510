"""Which located stroke is which true one, and how far off it is."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

from hardware_sim.geodesy import WGS84
from hardware_sim.physics.weather import Discharge
from station_daemon.records import LIGHT_M_PER_NS, Solution, Stroke

_NEAR_M = 20_000.0
_NEAR_ELLIPSES = 5.0
_FARTHEST_M = 1_000_000.0
_SLACK_NS = 50_000
_SEARCH_NS = round(_FARTHEST_M / LIGHT_M_PER_NS) + _SLACK_NS


class Match(NamedTuple):
    truth: Discharge
    stroke: Stroke
    solution: Solution  # the one nearer to the truth, where there are two
    error_m: float
    ellipses: float  # the error over the ellipse's radius in its direction: under 1 is inside

    @property
    def is_second(self) -> bool:
        return self.solution is self.stroke.alt


def _solutions(stroke: Stroke) -> list[Solution]:
    ellipse = stroke.semi_major_m, stroke.semi_minor_m, stroke.azimuth_deg
    first = Solution(stroke.time_ns, stroke.lat, stroke.lon, *ellipse)
    return [first, stroke.alt] if stroke.alt else [first]


def _compare(truth: Discharge, stroke: Stroke, solution: Solution) -> Match | None:
    bearing_deg, _, error_m = WGS84.inv(solution.lon, solution.lat, truth.lon, truth.lat)
    near_m = min(max(_NEAR_M, _NEAR_ELLIPSES * solution.semi_major_m), _FARTHEST_M)
    if error_m > near_m or abs(solution.time_ns - truth.time_ns) > error_m / LIGHT_M_PER_NS + _SLACK_NS:
        return None
    turn = math.radians(bearing_deg - solution.azimuth_deg)
    along, across = math.cos(turn) / max(solution.semi_major_m, 1e-3), math.sin(turn) / max(solution.semi_minor_m, 1e-3)
    return Match(truth, stroke, solution, error_m, error_m * math.hypot(along, across))


def candidates(stroke: Stroke, truths: Sequence[Discharge]) -> list[Match]:
    """The true strokes that this one could be, nearest first. `truths` are in time order."""
    found = []
    for solution in _solutions(stroke):
        first, last = (
            bisect_left(truths, solution.time_ns + side * _SEARCH_NS, key=attrgetter("time_ns")) for side in (-1, 1)
        )
        found += [match for truth in truths[first:last] if (match := _compare(truth, stroke, solution))]
    return sorted(found, key=attrgetter("error_m"))


def pair_up(strokes: Sequence[Stroke], truths: Sequence[Discharge]) -> tuple[list[Match], list[Stroke]]:
    """The matches, one to one, and the false strokes. A second report of one true stroke is false."""
    offers = sorted((match for stroke in strokes for match in candidates(stroke, truths)), key=attrgetter("error_m"))
    by_truth: dict[Discharge, Match] = {}
    taken: set[str] = set()
    for match in offers:
        if match.truth not in by_truth and match.stroke.id not in taken:
            by_truth[match.truth] = match
            taken.add(match.stroke.id)
    return [by_truth[truth] for truth in sorted(by_truth)], [stroke for stroke in strokes if stroke.id not in taken]
