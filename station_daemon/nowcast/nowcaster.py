"""The one forecaster, for live central and for `sferic nowcast`."""

import math
from collections.abc import Iterator
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from station_daemon.basics.arrays import Floats
from station_daemon.nowcast.cells import Patches
from station_daemon.nowcast.chance import AHEAD_MIN, MINUTE_NS, ChanceModel, Sources
from station_daemon.nowcast.checks import LATE_MIN, Checks, Sees, everywhere
from station_daemon.nowcast.flashes import RecentLightning
from station_daemon.nowcast.motion import LONGEST_LAG_MIN, SHORTEST_LAG_MIN, Drift
from station_daemon.nowcast.record import Record
from station_daemon.nowcast.sphere import carried, to_points

RECENT_MIN = 25  # by then, lightning has lost all its weight
HISTORY_MIN = 45  # what a restart needs in order to know the drift again
_VOTERS_AT_ONCE = 5000  # a long history is worked off over several forecasts
_BUSY = 1000  # with more recent strokes than this, work is saved at a small cost in smoothness
_KNOWN_FROM_TRUST = 0.9


class Nowcast(NamedTuple):
    patches: Patches  # for the cells
    sources: Sources  # for the chances, with `model`
    model: ChanceModel
    record: Record
    has_learnt: bool


def both_solutions(strokes: Any) -> tuple[NDArray[np.int64], Floats, Floats, Floats]:
    """Each solution's time, place and weight. A stroke that has two and no `alt_weight` is as likely at either."""
    has_two = ~np.isnan(strokes["alt_lat"] + strokes["alt_lon"])
    alt_weights = np.nan_to_num(strokes["alt_weight"], nan=0.5).clip(0, 1) * has_two
    firsts = strokes["time_ns"], strokes["lat"], strokes["lon"], 1 - alt_weights
    seconds = strokes["time_ns"], strokes["alt_lat"], strokes["alt_lon"], alt_weights
    times_ns, lat, lon, weights = (np.append(one, other[has_two]) for one, other in zip(firsts, seconds, strict=True))
    return times_ns, lat, lon, weights


class Nowcaster:
    """Minutes are counted from the origin of the strokes' times."""

    def __init__(self, checks: Checks | None = None) -> None:
        self.checks, self._lightning, self._drift = checks or Checks(), RecentLightning(), Drift()
        self._voted: set[int] = set()

    def put(self, minute: int, times_ns: NDArray[np.int64], lat: Floats, lon: Floats, weights: Floats) -> None:
        """All the solutions of one minute so far. They replace those given for it before."""
        self._lightning.put(minute, minute + (times_ns - minute * MINUTE_NS) / MINUTE_NS, to_points(lat, lon), weights)

    def step(self, now_ns: int, sees: Sees = everywhere) -> Nowcast:
        """Minutes that begin at or after `now_ns` play no part. It learns only if it is called every minute."""
        now_min, minute = now_ns / MINUTE_NS, now_ns // MINUTE_NS
        self._learn_drift(now_min, minute)
        recent = self._lightning.of(minute - RECENT_MIN, (now_ns - 1) // MINUTE_NS, as_patches=True)
        drift = self._drift
        if now_ns % MINUTE_NS and len(recent.points) <= _BUSY:  # or the drift would jump as each minute ends
            self._vote(drift := copy(drift), minute)
        (velocities_km_h, trust), ages_min = drift.at(recent.points), np.maximum(now_min - recent.times_min, 0)
        believed_km_h = velocities_km_h * trust[:, None]
        points = carried(recent.points, believed_km_h, ages_min[:, None])
        velocities_km_h[trust < _KNOWN_FROM_TRUST] = np.nan
        flashes = recent.flashes / recent.weights
        patches = Patches(recent.points, points, velocities_km_h, ages_min, recent.strokes, flashes, recent.weights)
        fading_min = self.checks.calibration.model.fading_min
        weights = recent.flashes * (np.exp(-ages_min / fading_min) - math.exp(-RECENT_MIN / fading_min))
        kept = np.flatnonzero(weights > 1e-12)
        sources = Sources(points[kept], weights[kept], believed_km_h[kept]).merged(_BUSY)
        has_learnt = self.checks.step(now_ns, self._lightning, sources, sees)
        return Nowcast(patches, sources, self.checks.calibration.model, self.checks.record, has_learnt)

    def _learn_drift(self, now_min: float, open_minute: int) -> None:
        self._lightning.keep(range(open_minute - HISTORY_MIN, open_minute + HISTORY_MIN + 1))
        self._voted &= self._lightning.strokes.keys()
        self._drift.advance(now_min)
        voters = 0
        for minute in sorted(self._lightning.strokes.keys() - self._voted, reverse=True):
            if minute < open_minute and voters < _VOTERS_AT_ONCE:
                voters += self._vote(self._drift, minute)
                self._voted.add(minute)

    def _vote(self, drift: Drift, minute: int) -> int:
        """How many voted. Mirror images do not, since they drift another way than their storms."""
        new = self._lightning.of(minute, minute).likelier()
        if len(new.points):
            drift.vote(new, self._lightning.of(minute - LONGEST_LAG_MIN, minute - SHORTEST_LAG_MIN).likelier())
        return len(new.points)


def by_minute(
    times_ns: NDArray[np.int64], lat: Floats, lon: Floats, weights: ArrayLike = 1.0
) -> Iterator[tuple[int, Nowcast]]:
    """Replay a catalogue: each whole minute's time and its forecast. Long quiet spells are skipped."""
    order = np.argsort(times_ns, kind="stable")
    minutes, starts = np.unique(times_ns[order] // MINUTE_NS, return_index=True)
    nowcaster, following = Nowcaster(), [*minutes[1:].tolist(), 2**62]
    for minute, next_minute, rows in zip(minutes.tolist(), following, np.split(order, starts[1:]), strict=False):
        nowcaster.put(minute, times_ns[rows], lat[rows], lon[rows], np.broadcast_to(weights, lat.shape)[rows])
        for now_min in range(minute + 1, min(next_minute, minute + RECENT_MIN + AHEAD_MIN + LATE_MIN) + 1):
            yield now_min * MINUTE_NS, nowcaster.step(now_min * MINUTE_NS)
