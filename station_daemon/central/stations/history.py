"""The last minute of located windows: who listened, what each station sent, and which triggers strokes explain."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.arrays import Flags, Floats, Integers
from station_daemon.locate.windows import bounds_ns, window_of
from station_daemon.records import Stroke, Triggers, timing_sigma_ns

SPAN_S = 60
MOST_PER_S = 500  # a busier station is not kept: chance would give it a trigger for most strokes
IMPRECISE_NS = 30_000  # 9 km of travel
_RECENT_S = 10
_WHOLE_WINDOW = 0.99
_SKY_WAVES_NS = 1_000_000  # a trigger this soon after a pick is the same stroke again


class TriggerTrain(NamedTuple):
    """One station's triggers, in time order."""

    time_ns: Integers
    stroke: Integers  # its row in `RecentTriggers.strokes`, or -1 if no stroke explains it

    def unexplained(self) -> Integers:
        return self.time_ns[self.stroke < 0]


class _LocatedWindow(NamedTuple):
    by_site: Floats  # rows: the share of the window listened, triggers, unexplained, imprecise, the others' variance
    site: NDArray[np.int16]
    time_ns: Integers
    stroke: Integers
    strokes: Floats  # rows of lat, lon and picks


def _explaining_strokes(site: Integers, time_ns: Integers, picks: Integers, start_ns: int) -> Integers:
    """For each trigger, the stroke of the pick that it is or follows closely. A pick is a row: site, time, stroke."""
    if not len(picks):
        return np.full(len(site), -1)
    # One number orders by site and then time, as a window and its margins last under 2**33 ns.
    keys, pick_keys = (site << 33) + time_ns - start_ns, (picks[:, 0] << 33) + picks[:, 1] - start_ns
    order = np.argsort(pick_keys)
    before = order[np.searchsorted(pick_keys[order], keys, "right") - 1]
    after_ns = keys - pick_keys[before]
    return np.where((after_ns >= 0) & (after_ns < _SKY_WAVES_NS), picks[before, 2], -1)


class WindowHistory:
    def __init__(self) -> None:
        self._windows: dict[int, _LocatedWindow] = {}

    def add(
        self, window: int, triggers: Triggers, listening: Floats, strokes: Sequence[Stroke], sites: Mapping[str, int]
    ) -> None:
        """`triggers` are in time order. `sites` numbers the names in picks."""
        triggers = triggers[slice(*np.searchsorted(triggers["time_ns"], bounds_ns(window)))]
        site, time_ns, size = triggers["station"].astype(np.int64), triggers["time_ns"], len(listening)
        picks = [(sites[pick.station], pick.time_ns, row) for row, s in enumerate(strokes) for pick in s.picks]
        stroke = _explaining_strokes(site, time_ns, np.array(picks, np.int64), bounds_ns(window)[0])
        sigma_ns = np.asarray(timing_sigma_ns(triggers), float)
        imprecise = sigma_ns > IMPRECISE_NS
        weights = (None, stroke < 0, imprecise, np.where(imprecise, 0, sigma_ns**2))
        by_site = np.array([listening, *(np.bincount(site, weight, size) for weight in weights)])
        kept = by_site[1, site] <= MOST_PER_S
        by_site[0] *= by_site[1] <= MOST_PER_S
        places = np.array([(s.lat, s.lon, len(s.picks)) for s in strokes]).reshape(-1, 3)
        self._windows[window] = _LocatedWindow(
            by_site, site[kept].astype(np.int16), time_ns[kept], stroke[kept], places
        )

    def recent(self, now_ns: int, sites: int) -> "RecentTriggers":
        newest = window_of(now_ns)
        self._windows = {w: kept for w, kept in self._windows.items() if abs(w - newest) <= SPAN_S}
        return RecentTriggers(dict(sorted(self._windows.items())), sites)


class RecentTriggers:
    """A snapshot of the history. Its arrays are by site."""

    def __init__(self, windows: Mapping[int, _LocatedWindow], sites: int) -> None:
        self._first = min(windows, default=0)
        table = np.zeros((5, max(windows, default=0) - self._first + 1, sites))
        for window, located in windows.items():
            table[:, window - self._first, : located.by_site.shape[1]] = located.by_site
        self._listening, triggers, unexplained, imprecise, variance_ns2 = table
        rows, listened = np.arange(table.shape[1])[:, None], self._listening > 0
        first, last = np.where(listened, rows, len(rows)).min(axis=0), np.where(listened, rows, -1).max(axis=0)
        recent = (rows <= last) & (rows > last - _RECENT_S)

        # The end of the last window that was located with the site listening, or 0.
        self.located_ns: Integers = np.where(last < 0, 0, bounds_ns(self._first)[1] + last * 10**9)
        last_triggered = np.where(triggers > 0, rows, -1).max(axis=0)
        self.quiet_s: Integers = last - last_triggered  # since its last trigger, or the history's start
        self.listened_s: Floats = self._listening.sum(axis=0)
        self.missed_s: Floats = np.maximum(last - first + 1, 0) - self.listened_s
        self.triggers: Floats = triggers.sum(axis=0)
        self.picks: Floats = self.triggers - unexplained.sum(axis=0)
        self.imprecise_share: Floats = imprecise.sum(axis=0) / np.maximum(self.triggers, 1)
        self.clock_sigma_ns: Floats = np.sqrt(variance_ns2.sum(0) / np.maximum(self.triggers - imprecise.sum(0), 1))
        # The share of its latest seconds in which it could have given a pick.
        self.availability: Floats = (self._listening * recent).sum(axis=0) / _RECENT_S * (1 - self.imprecise_share)
        self.triggers_per_s: Floats = self.triggers / np.maximum((listened | (triggers > 0)).sum(axis=0), 1)
        self._index(list(windows.values()), sites)

    def _index(self, windows: list[_LocatedWindow], sites: int) -> None:
        none = np.zeros(0, np.int64)
        # The last row has no picks, and is that of the triggers that no stroke explains.
        self.strokes: Floats = np.concatenate([*(window.strokes for window in windows), np.zeros((1, 3))])
        first_rows = np.cumsum([0, *(len(window.strokes) for window in windows)])[:-1]
        site = np.concatenate([none.astype(np.int16), *(window.site for window in windows)])
        self._order = np.argsort(site, kind="stable")
        self._edges = np.cumsum([0, *np.bincount(site, minlength=sites)])
        self._time_ns = np.concatenate([none, *(window.time_ns for window in windows)])
        stroke = np.concatenate([none, *(window.stroke for window in windows)])
        self._stroke = np.where(stroke < 0, -1, stroke + np.repeat(first_rows, [len(w.site) for w in windows]))

    def train(self, site: int, delay_ns: float) -> TriggerTrain:
        rows = self._order[self._edges[site] : self._edges[site + 1]]
        return TriggerTrain(self._time_ns[rows] - round(delay_ns), self._stroke[rows])

    def unbroken_from_ns(self, until_ns: int) -> Integers:
        """By site, since when every window up to this time has been searched with it listening."""
        count = int(np.clip(window_of(until_ns) - self._first, 0, len(self._listening)))
        missed = np.where(self._listening[:count] > _WHOLE_WINDOW, -1, np.arange(count)[:, None])
        return np.asarray(bounds_ns(self._first)[0] + (missed.max(axis=0, initial=-1) + 1) * 10**9)

    def was_listening(self, site: int, time_ns: Integers) -> Flags:
        rows = np.clip((time_ns - bounds_ns(self._first)[0]) // 10**9, 0, len(self._listening) - 1)
        return np.asarray(self._listening[rows, site] > _WHOLE_WINDOW)
