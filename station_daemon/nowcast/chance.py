"""The chance of a stroke within a circle in the next half hour, from recent lightning carried along its drift.

activity = the mean over the leads, of the sum over sources, of weight * (1 + (gap / spread_km)^2)^-falloff
chance   = 1 - exp(-scale * (radius / 16 km)^0.7 * activity^power)

The gap runs from the circle's edge to where the source will be at that lead, and is 0 inside. For the time of
arrival, the exponent is spread over the leads in proportion to their activity.
"""

import math
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from station_daemon.basics.arrays import Floats
from station_daemon.basics.geodesy import east_north
from station_daemon.basics.utc import NS_PER_S, format_time
from station_daemon.nowcast.sphere import EARTH_RADIUS_KM

MINUTE_NS = 60 * NS_PER_S
AHEAD_MIN = 30
_TIMED_FROM = 0.15
_STEP_MIN = 5
LEADS_MIN = np.arange(_STEP_MIN / 2, AHEAD_MIN, _STEP_MIN)
_REACH_KM = 160.0  # half an hour at 120 km/h, and the 100 km within which the model was fitted
# A larger circle has more edge for new cells to form at. The power makes that day's mean chance true at 8 and 32 km.
_FITTED_RADIUS_KM, _RADIUS_POWER = 16.0, 0.7
_CIRCLES_AT_ONCE = 32  # bounds the memory


@dataclass(frozen=True, slots=True)
class ChanceModel:
    """Fitted to the Brier score on SMHI's discharges of 2021-08-11; see `benchmarks/nowcast.py --fit`."""

    fading_min: float = 4.4  # a source's weight falls by e in this time
    spread_km: float = 5.3
    falloff: float = 1.5
    scale: float = 0.78
    power: float = 0.52

    def constants(self) -> dict[str, float]:
        """With those that are not fitted. The map's copy of `outlook` has none of its own."""
        fixed = {"reach_km": _REACH_KM, "ahead_min": AHEAD_MIN, "timed_from": _TIMED_FROM}
        return asdict(self) | fixed | {"fitted_radius_km": _FITTED_RADIUS_KM, "radius_power": _RADIUS_POWER}


class Sources(NamedTuple):
    """Recent lightning, where it has drifted to by now."""

    points: Floats
    weights: Floats
    velocities_km_h: Floats  # east and north; 0 where the drift is not known


class Outlook(NamedTuple):
    chance: Floats  # for each circle
    arrival_min: Floats  # if a stroke comes, it is as likely to come before this as after

    def arrival(self, index: int, now_ns: int) -> str | None:
        """As a whole minute, where a stroke is likely enough for its time to matter."""
        if self.chance[index] < _TIMED_FROM:
            return None
        return format_time(math.ceil(now_ns / MINUTE_NS + self.arrival_min[index]) * MINUTE_NS)


def outlook(sources: Sources, centres: Floats, radii_km: Floats, model: ChanceModel) -> Outlook:
    activity = np.zeros((len(centres), len(LEADS_MIN)))
    least_products = EARTH_RADIUS_KM**2 - (radii_km + _REACH_KM) ** 2 / 2
    steps_km_min = np.einsum("ni,nij->nj", sources.velocities_km_h / 60, east_north(sources.points))
    for first in range(0, len(centres), _CIRCLES_AT_ONCE):
        some = slice(first, first + _CIRCLES_AT_ONCE)
        circle, source = np.nonzero(centres[some] @ sources.points.T > least_products[some, None])
        offsets_km, steps_km = sources.points[source] - centres[some][circle], steps_km_min[source]
        for step, lead_min in enumerate(LEADS_MIN):
            ahead_km = offsets_km + lead_min * steps_km
            gaps_km = np.maximum(np.sqrt(np.einsum("ni,ni->n", ahead_km, ahead_km)) - radii_km[some][circle], 0)
            shares = sources.weights[source] * (1 + (gaps_km / model.spread_km) ** 2) ** -model.falloff
            activity[some, step] = np.bincount(circle, shares, len(centres[some]))
    scales = model.scale * (radii_km[:, None] / _FITTED_RADIUS_KM) ** _RADIUS_POWER
    hazards = scales * activity.mean(axis=1, keepdims=True) ** model.power
    chances = -np.expm1(-hazards * activity.cumsum(axis=1) / np.maximum(activity.sum(axis=1, keepdims=True), 1e-300))
    minutes = np.arange(0, AHEAD_MIN + 1, _STEP_MIN)
    arrivals_min = np.full(len(centres), np.nan)
    for index in np.flatnonzero(chances[:, -1]):
        arrivals_min[index] = np.interp(chances[index, -1] / 2, [0, *chances[index]], minutes)
    return Outlook(chances[:, -1], arrivals_min)
