"""Finds stations whose clocks are off by whole seconds.

Such a station's triggers coincide with its neighbours' at that lag and not at none. That needs no
located stroke, so it works with three stations too.
"""

import numpy as np

from station_daemon.basics.arrays import Integers
from station_daemon.basics.geodesy import distance_bearing
from station_daemon.basics.utc import NS_PER_S
from station_daemon.locate.learn.lags import count_lags
from station_daemon.locate.search.geometry import Geometry
from station_daemon.records import LIGHT_M_PER_NS, Triggers

_FURTHEST_LAG_S = 30  # covers a missing leap count, which is 18 s
_REFERENCES = 4
_CHECK_EVERY_S = 10
_SPANS_S = (24, 72, 900)  # a short span sees a change soon; a long one sees through sparse lightning
_MOST_KEPT = 400_000
_MOST_A_SECOND = 400  # of one station: the work grows with the square
_NO_VERDICT = np.iinfo(np.int64).max


def _clear_lags(counts: Integers) -> Integers:
    """For each pair, the lag that stands out beyond doubt. Flashes bunch triggers, so chance is wider than Poisson."""
    ranked = np.sort(counts, axis=1)
    usual, runner_up, best = ranked[:, -_FURTHEST_LAG_S // 2], ranked[:, -2], ranked[:, -1]
    clear = (best - usual > 6 + 6 * np.sqrt(usual)) & (best - usual > 2.5 * (runner_up - usual))
    return np.where(clear, counts.argmax(axis=1) - _FURTHEST_LAG_S, _NO_VERDICT)


def _lags(geometry: Geometry, stations: Integers, time_ns: Integers, asked: Integers) -> Integers:
    """For each station asked about, its lag against each of its references."""
    second, phase_ns = np.divmod(time_ns, NS_PER_S)
    order = np.argsort(stations * NS_PER_S + phase_ns)
    heard = np.bincount(stations, minlength=len(geometry))
    nearest = geometry.neighbours[asked, 1 : 3 * _REFERENCES]
    references = np.take_along_axis(nearest, np.argsort(heard[nearest] == 0, axis=1, kind="stable")[:, :_REFERENCES], 1)
    one, other = np.repeat(asked, references.shape[1]), references.ravel()
    baseline_m = distance_bearing(geometry.lat[one], geometry.lon[one], geometry.lat[other], geometry.lon[other])[0]
    flight_ns = (baseline_m / LIGHT_M_PER_NS).astype(np.int64) + 20_000
    counts = np.zeros((len(one), 2 * _FURTHEST_LAG_S + 1), np.int64)
    starts = np.concatenate([[0], np.cumsum(heard)])
    count_lags(phase_ns[order], second[order], starts, np.column_stack([one, other]), flight_ns, counts)
    return _clear_lags(counts).reshape(references.shape)


class SecondsCheck:
    def __init__(self) -> None:
        self.seconds_off: dict[int, int] = {}
        self._windows: dict[int, tuple[Integers, Integers]] = {}
        self._checked: int | None = None
        self._checks = 0

    def note(self, window: int, triggers: Triggers) -> None:
        """The triggers within a window's own bounds; they replace those noted for it before."""
        stations = triggers["station"].astype(np.int64)
        modest = np.bincount(stations)[stations] <= _MOST_A_SECOND
        self._windows[window] = stations[modest], triggers["time_ns"][modest]
        if len(self._windows) > 2 * _SPANS_S[-1]:  # a backlog brings old windows and no check
            self._trim(max(self._windows))

    def _trim(self, newest: int) -> None:
        kept = 0
        for window in sorted(self._windows, reverse=True):
            kept += len(self._windows[window][0])
            if newest - window > (_SPANS_S[-1] if kept < _MOST_KEPT else _SPANS_S[1]):
                del self._windows[window]

    def check(self, geometry: Geometry, newest: int, now: bool = False) -> None:
        if self._checked is None or self._checked > newest:
            self._checked = newest
        if len(geometry) < 3 or (newest - self._checked < max(_CHECK_EVERY_S, len(geometry) // 16) and not now):
            return
        self._checked = newest
        asked, looked_at = np.arange(len(geometry)), 0
        self._checks += 1
        if self._checks % 3 == 0:
            self._trim(newest)
        for span_s in _SPANS_S[: 1 + (now or self._checks % 3 == 0) + (now or self._checks % 45 == 0)]:
            recent = [columns for window, columns in self._windows.items() if 0 <= newest - window < span_s]
            if len(recent) == looked_at or not len(asked):
                continue
            stations, time_ns = (np.concatenate(column) for column in zip(*recent, strict=True))
            lags, looked_at = _lags(geometry, stations, time_ns, asked).tolist(), len(recent)
            asked = np.array(
                [s for s, row in zip(asked.tolist(), lags, strict=True) if not self._judge(s, row)], np.int64
            )

    def _judge(self, station: int, lags: list[int]) -> bool:
        """Of two that disagree, the wrong one is the one that a second reference disagrees with too."""
        clear = [lag for lag in lags if lag != _NO_VERDICT]
        if not clear:
            return False
        lag = max(sorted(set(clear), key=abs), key=clear.count)
        if lag == 0:
            self.seconds_off.pop(station, None)
        elif clear.count(lag) >= 2:
            self.seconds_off[station] = lag
        return lag == 0 or clear.count(lag) >= 2
