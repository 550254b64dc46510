"""The forecast checks itself: it gives chances at probes of its own near the lightning, and sees what follows.

Probes are drawn from the lightning alone, so what is learnt tells nothing of the users' places.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.arrays import Floats
from station_daemon.basics.utc import format_time
from station_daemon.nowcast.calibration import Calibration
from station_daemon.nowcast.chance import AHEAD_MIN, FITTED_RADIUS_KM, MINUTE_NS, Sources, outlook
from station_daemon.nowcast.flashes import Lightning, RecentLightning
from station_daemon.nowcast.record import RING_MIN, Record
from station_daemon.nowcast.sphere import carried, nearest_km

Sees = Callable[[Floats], NDArray[np.bool_]]  # whether a stroke at each point would be located just now

STATE_VERSION = 1
LATE_MIN = 2  # strokes are waited for this long
_LONGEST_PAUSE_MIN = 1.5  # nothing is known of what could be seen in a longer one
_MOST_PROBES = 24  # a minute
_SCATTER_KM = 40.0  # east and north of a flash
_NEAR_KM = 100.0


class _Probes(NamedTuple):
    points: Floats
    chance: Floats
    activity: Floats
    cover: Floats
    ring_km: Floats
    is_recorded: NDArray[np.bool_]  # lightning is near but has not come yet, which is when a forecast matters


def everywhere(points: Floats) -> NDArray[np.bool_]:
    return np.ones(len(points), bool)


def nowhere(points: Floats) -> NDArray[np.bool_]:
    return np.zeros(len(points), bool)


class Checks:
    def __init__(self, state: dict[str, Any] | None = None) -> None:
        """`state` is that of an earlier one. It has no open probes, since the time between was not watched."""
        if state is not None and state["version"] != STATE_VERSION:
            raise ValueError("the forecast's checks are of an unknown version")
        self.calibration = Calibration(state and state["calibration"])
        self.record = Record.of(state["record"]) if state else Record()
        self._open: dict[int, _Probes] = {}  # by the time of their forecast
        self._stepped_ns = 0

    def state(self) -> dict[str, Any]:
        return {"version": STATE_VERSION, "calibration": self.calibration.state(), "record": self.record.state()}

    def watch(self, sees: Sees) -> None:
        """Drop the probes that are out of sight, or an outage would be learnt as a quiet sky."""
        if self._open and not (seen := sees(np.concatenate([each.points for each in self._open.values()]))).all():
            parts = np.split(seen, np.cumsum([len(each.points) for each in self._open.values()]))
            for (time_ns, probes), kept in zip(list(self._open.items()), parts, strict=False):
                self._open[time_ns] = _Probes._make(column[kept] for column in probes)

    def step(self, now_ns: int, lightning: RecentLightning, sources: Sources, sees: Sees) -> bool:
        """True if it has learnt something."""
        before_ns, self._stepped_ns = self._stepped_ns, now_ns
        self.calibration.advance(now_ns / MINUTE_NS)
        if abs(now_ns - before_ns) > _LONGEST_PAUSE_MIN * MINUTE_NS:
            self._open = {}
            return False
        self.watch(sees)
        due = [time_ns for time_ns in self._open if now_ns - time_ns >= (AHEAD_MIN + LATE_MIN) * MINUTE_NS]
        judged = sum(self._judge(time_ns, self._open.pop(time_ns), lightning) for time_ns in due)
        if len(sources.points) and now_ns // MINUTE_NS > max([before_ns, *self._open]) // MINUTE_NS:
            self._issue(now_ns, _half_hour(lightning, now_ns / MINUTE_NS - AHEAD_MIN), sources, sees)
        return judged > 0

    def _issue(self, now_ns: int, recent: Lightning, sources: Sources, sees: Sees) -> None:
        if not (flashes := recent.flashes.sum()):
            return
        # A stray flash gets few probes, so that it does not weigh as much as a storm.
        rng, count = np.random.default_rng(abs(now_ns) // MINUTE_NS), min(math.ceil(flashes**0.5), _MOST_PROBES)
        beside = rng.choice(recent.points, count, p=recent.flashes / flashes)
        points = carried(beside, rng.normal(0, _SCATTER_KM, (count, 2)), 60)
        points = points[sees(points)]
        forecast = outlook(sources, points, np.full(len(points), FITTED_RADIUS_KM), self.calibration.model)
        lately_km = nearest_km(points, recent.points)
        ring_km = nearest_km(points, recent.between(now_ns / MINUTE_NS - RING_MIN, math.inf).points)
        is_recorded = (lately_km > FITTED_RADIUS_KM) & (lately_km < _NEAR_KM)
        self._open[now_ns] = _Probes(points, forecast.chance, forecast.activity, forecast.cover, ring_km, is_recorded)

    def _judge(self, time_ns: int, probes: _Probes, lightning: RecentLightning) -> int:
        if len(probes.points):
            struck = nearest_km(probes.points, _half_hour(lightning, time_ns / MINUTE_NS).points) <= FITTED_RADIUS_KM
            self.calibration.learn(probes.activity, probes.cover, struck)
            day, kept = format_time(time_ns)[:10], probes.is_recorded
            self.record = self.record.adding(day, probes.chance[kept], probes.ring_km[kept], struck[kept])
        return len(probes.points)


def _half_hour(lightning: RecentLightning, start_min: float) -> Lightning:
    first = math.floor(start_min)
    return lightning.of(first, first + AHEAD_MIN).between(start_min, start_min + AHEAD_MIN).likelier()
