"""The chance of a stroke within a circle in the next half hour, from recent lightning carried along its drift.

activity = the mean over the leads, of the sum over sources, of weight * (1 + (gap / spread_km)^2)^-falloff
chance   = 1 - exp(-scale * (radius / 16 km)^0.7 * activity^power * exp(overhead * cover))

The gap runs from the circle's edge to where the source will be at that lead, and is 0 inside. The cover runs from 0
to 1 as lightning comes inside the circle. For the time of arrival, the chance by each lead is that of the activity up
to it.
"""

import math
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from station_daemon.basics.arrays import Floats
from station_daemon.basics.geodesy import east_north
from station_daemon.basics.utc import NS_PER_S, format_time
from station_daemon.nowcast.sphere import gathered, group_means

MINUTE_NS = 60 * NS_PER_S
AHEAD_MIN = 30
_TIMED_FROM = 0.15
_STEP_MIN = 5
LEADS_MIN = np.arange(_STEP_MIN / 2, AHEAD_MIN, _STEP_MIN)
_REACH_KM = 160.0  # half an hour at 120 km/h, and the 100 km within which the model was fitted
_TAPER_KM = 40.0  # over the last of the reach, a source's weight falls to 0
_COVER_GAIN = 3.0  # a flash counts in full from a third of the radius inside, and a fresh one is then nearly full cover
# A larger circle has more edge for new cells to form at. The power makes the mean chance true at 8 and 32 km.
FITTED_RADIUS_KM, _RADIUS_POWER = 16.0, 0.7
_MERGED_KM = 3.0
_CIRCLES_AT_ONCE = 32  # bounds the memory


@dataclass(frozen=True, slots=True)
class ChanceModel:
    """The defaults suit the days that docs/figures.md names. `Calibration` moves the last three."""

    fading_min: float = 4.4  # a source's weight falls by e in this time
    spread_km: float = 4.0
    falloff: float = 1.5
    scale: float = 0.9
    power: float = 0.46
    overhead: float = 0.7

    def constants(self) -> dict[str, float]:
        """With those that are not fitted. The map's copy of `outlook` has none of its own."""
        fixed = {"reach_km": _REACH_KM, "taper_km": _TAPER_KM, "ahead_min": AHEAD_MIN, "timed_from": _TIMED_FROM}
        radius = {"fitted_radius_km": FITTED_RADIUS_KM, "radius_power": _RADIUS_POWER, "cover_gain": _COVER_GAIN}
        return asdict(self) | fixed | radius


class Sources(NamedTuple):
    """Recent lightning, where it has drifted to by now."""

    points: Floats
    weights: Floats
    velocities_km_h: Floats  # east and north; 0 where the drift is not known

    def merged(self, most_apart: int) -> "Sources":
        """Those within a few kilometres become one, if they are more than so many."""
        rows, groups = (
            np.column_stack([self.points, self.velocities_km_h]),
            gathered(self.points, _MERGED_KM, most_apart),
        )
        means, totals = group_means(groups, rows, self.weights)
        return Sources(means[:, :3], totals, means[:, 3:])


class Outlook(NamedTuple):
    chance: Floats  # for each circle
    arrival_min: Floats  # if a stroke comes, it is as likely to come before this as after
    activity: Floats
    cover: Floats

    def arrival(self, index: int, now_ns: int) -> str | None:
        """As a whole minute, where a stroke is likely enough for its time to matter."""
        if self.chance[index] < _TIMED_FROM:
            return None
        return format_time(math.ceil(now_ns / MINUTE_NS + self.arrival_min[index]) * MINUTE_NS)


def outlook(sources: Sources, centres: Floats, radii_km: Floats, model: ChanceModel) -> Outlook:
    activity, inside = np.zeros((len(centres), len(LEADS_MIN))), np.zeros(len(centres))
    halves = np.einsum("ni,ni->n", sources.points, sources.points) / 2
    least_products = (np.einsum("ni,ni->n", centres, centres) - (radii_km + _REACH_KM) ** 2) / 2
    steps_km_min = np.einsum("ni,nij->nj", sources.velocities_km_h / 60, east_north(sources.points))
    for first in range(0, len(centres), _CIRCLES_AT_ONCE):
        some = slice(first, first + _CIRCLES_AT_ONCE)
        circle, source = np.nonzero(centres[some] @ sources.points.T - halves > least_products[some, None])
        offsets_km, steps_km = sources.points[source] - centres[some][circle], steps_km_min[source]
        pairs = (offsets_km, offsets_km), (offsets_km, steps_km), (steps_km, steps_km)
        squares, products, step_squares = (np.einsum("ni,ni->n", *pair) for pair in pairs)
        away_km, radius_km, count = np.sqrt(squares), radii_km[some][circle], len(centres[some])
        weights = sources.weights[source] * np.clip((radius_km + _REACH_KM - away_km) / _TAPER_KM, 0, 1)
        inside[some] = np.bincount(circle, weights * np.clip(_COVER_GAIN * (1 - away_km / radius_km), 0, 1), count)
        for step, lead_min in enumerate(LEADS_MIN):
            ahead_km = np.sqrt(np.abs(squares + 2 * lead_min * products + lead_min**2 * step_squares))
            gaps = np.maximum(ahead_km - radius_km, 0) / model.spread_km
            activity[some, step] = np.bincount(circle, weights * (1 + gaps**2) ** -model.falloff, count)
    cover = -np.expm1(-_COVER_GAIN * inside)
    scales = model.scale * (radii_km / FITTED_RADIUS_KM) ** _RADIUS_POWER * np.exp(model.overhead * cover)
    chances = -np.expm1(-scales[:, None] * (activity.cumsum(axis=1) / len(LEADS_MIN)) ** model.power)
    minutes = np.arange(0, AHEAD_MIN + 1, _STEP_MIN)
    arrivals_min = np.full(len(centres), np.nan)
    for index in np.flatnonzero(chances[:, -1]):
        arrivals_min[index] = np.interp(chances[index, -1] / 2, [0, *chances[index]], minutes)
    return Outlook(chances[:, -1], arrivals_min, activity.mean(axis=1), cover)
