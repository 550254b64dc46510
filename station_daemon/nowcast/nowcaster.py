"""The one forecaster, for live central and for `sferic nowcast`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from station_daemon.basics.arrays import Floats
from station_daemon.nowcast.cells import Patches
from station_daemon.nowcast.chance import MINUTE_NS, ChanceModel, Sources
from station_daemon.nowcast.motion import LAGS_MIN, Drift
from station_daemon.nowcast.sphere import boxes_of, carried, group_means, to_points

RECENT_MIN = 25  # older lightning has faded to under 1% of its weight
HISTORY_MIN = 45  # what a restart needs in order to know the drift again
_PATCH_KM = 3.0  # about the spread of one flash's strokes
_VOTERS_AT_ONCE = 5000  # a long history is worked off over several forecasts


class _Minute(NamedTuple):
    points: Floats
    strokes: Floats
    weights: Floats

    @property
    def likelier(self) -> Floats:
        """A mirror image drifts another way than its storm."""
        return np.asarray(self.points[self.weights >= 0.5])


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

    def __init__(self) -> None:
        self._minutes: dict[int, _Minute] = {}
        self._voted: set[int] = set()
        self._drift = Drift()

    def put(self, minute: int, lat: Floats, lon: Floats, weights: Floats) -> None:
        """All the solutions of one minute so far. They replace those given for it before."""
        self._minutes.pop(minute, None)
        if len(lat):
            points = to_points(lat, lon)
            boxes = boxes_of(points, _PATCH_KM)
            means, strokes = group_means(boxes, np.column_stack([points, weights]), np.ones(len(points)))
            self._minutes[minute] = _Minute(means[:, :3], strokes, means[:, 3])

    def patches(self, now_ns: int) -> Patches:
        """The recent lightning. Minutes that begin at or after `now_ns` play no part."""
        self._learn_drift(now_ns // MINUTE_NS)
        ages_min = {minute: (now_ns - minute * MINUTE_NS) / MINUTE_NS for minute in sorted(self._minutes)}
        recent = {minute: max(age - 0.5, age / 2) for minute, age in ages_min.items() if 0 < age <= RECENT_MIN}
        none = _Minute(np.empty((0, 3)), np.empty(0), np.empty(0))
        struck, strokes, weights = map(np.concatenate, zip(none, *map(self._minutes.__getitem__, recent), strict=True))
        ages = np.repeat(list(recent.values()), [len(self._minutes[minute].points) for minute in recent])
        velocities_km_h = self._drift.at(struck)
        points = carried(struck, np.nan_to_num(velocities_km_h), ages[:, None])
        return Patches(struck, points, velocities_km_h, ages, strokes, weights)

    def _learn_drift(self, now_min: int) -> None:
        self._minutes = {minute: held for minute, held in self._minutes.items() if abs(now_min - minute) <= HISTORY_MIN}
        self._voted &= self._minutes.keys()
        self._drift.advance(now_min)
        voters = 0
        for minute in sorted(self._minutes.keys() - self._voted, reverse=True):
            if minute < now_min and voters < _VOTERS_AT_ONCE:
                earlier = {
                    lag: self._minutes[minute - lag].likelier for lag in LAGS_MIN if minute - lag in self._minutes
                }
                self._drift.vote(self._minutes[minute].likelier, earlier)
                self._voted.add(minute)
                voters += len(self._minutes[minute].points)


def sources_of(patches: Patches, model: ChanceModel) -> Sources:
    """Patches that have drifted to the same place become one source.

    A patch counts as its strokes' weights together, up to 1: one solution may gather what the other spreads out.
    """
    rows = np.column_stack([patches.points, np.nan_to_num(patches.velocities_km_h)])
    weights = np.clip(patches.weights * patches.strokes, 1e-9, 1) * np.exp(-patches.ages_min / model.fading_min)
    means, totals = group_means(boxes_of(patches.points, _PATCH_KM), rows, weights)
    return Sources(means[:, :3], totals, means[:, 3:])


def by_minute(
    times_ns: NDArray[np.int64], lat: Floats, lon: Floats, weights: ArrayLike = 1.0
) -> Iterator[tuple[int, Patches]]:
    """Replay a catalogue: each whole minute's time with the lightning before it, skipping minutes that have none."""
    order = np.argsort(times_ns, kind="stable")
    minutes, starts = np.unique(times_ns[order] // MINUTE_NS, return_index=True)
    nowcaster, following = Nowcaster(), [*minutes[1:].tolist(), 2**62]
    for minute, next_minute, rows in zip(minutes.tolist(), following, np.split(order, starts[1:]), strict=False):
        nowcaster.put(minute, lat[rows], lon[rows], np.broadcast_to(weights, lat.shape)[rows])
        for now_min in range(minute + 1, min(next_minute, minute + RECENT_MIN) + 1):
            yield now_min * MINUTE_NS, nowcaster.patches(now_min * MINUTE_NS)
