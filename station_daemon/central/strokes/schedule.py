"""When to locate which window: live ones as soon as the stations have reported, a backlog in the time between.

Every window that needs locating is in the archive's `pending` table, written with the batch that made it so. What is
kept here only orders the work, and can be lost.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.writer import Archive
from station_daemon.central.stations.roster import ReportedTimes, Roster
from station_daemon.central.timekeeping import WRONG_DATE_NS, Now
from station_daemon.locate.windows import MARGIN_NS, bounds_ns, window_of

GRACE_S = 0.3  # the wait for stragglers, once half the stations have reported
_LIVE_WINDOWS = 5  # older ones are backlog
_AHEAD_WINDOWS = 65
_LIVE_FOR_S = 70.0
_SETTLE_NS = NS_PER_S  # lets every station begin its backlog
_DRAINING_S = 2.0
_HELD_AT_MOST_NS = 60 * NS_PER_S
_BACKLOG_AT_ONCE = 64


def needed_ns(window: int) -> int:
    """How far a station must have reported to have nothing more for a window."""
    return bounds_ns(window)[1] + MARGIN_NS


@dataclass(slots=True)
class _LiveWindow:
    added_s: float
    passed_s: float | None = None  # when half the stations were first seen to be past it


class Schedule:
    def __init__(self, archive: Archive, roster: Roster) -> None:
        self._archive, self._roster = archive, roster
        self._live: dict[int, _LiveWindow] = {}
        self._times_located: Counter[int] = Counter()
        self._draining: dict[str, tuple[int, float]] = {}  # by station: how far its backlog has come, and when
        self._located = self._previewed = 0  # the newest live windows
        self._may_have_backlog = True
        self.network_ns: int | None = None  # how far half the stations had reported, when last any did

    def add(self, windows: list[int], now: Now) -> None:
        """New data has come for these. Call inside the transaction that stores it."""
        self._archive.add_pending(windows, now.utc_ns)
        self._reported(now.host_s)
        for window in windows:
            if self._is_live(window):
                self._live.setdefault(window, _LiveWindow(now.host_s))
            else:
                self._may_have_backlog = True

    def note_batch(self, station: str, end_ns: int, host_s: float) -> None:
        if self.network_ns is not None and _LIVE_WINDOWS * NS_PER_S < self.network_ns - end_ns < WRONG_DATE_NS:
            self._draining[station] = end_ns, host_s

    def done(self, windows: Iterable[int]) -> None:
        for window in windows:
            if self._live.pop(window, None):
                self._times_located[window] += 1
                self._located = window if window + 1 in self._live else self._located
        self._times_located = Counter({w: times for w, times in self._times_located.items() if self._is_live(w)})

    def drained_ns(self, host_s: float) -> int:
        """How far the slowest backlog has come."""
        self._draining = {name: at for name, at in self._draining.items() if host_s - at[1] < _DRAINING_S}
        return min((end_ns for end_ns, _ in self._draining.values()), default=2**63)

    def _reported(self, host_s: float) -> ReportedTimes | None:
        reported = self._roster.reported(host_s)
        if reported:
            self.network_ns = reported.most_ns
        return reported

    def _is_live(self, window: int) -> bool:
        return self.network_ns is not None and -_LIVE_WINDOWS <= window - window_of(self.network_ns) <= _AHEAD_WINDOWS

    def live(self, host_s: float) -> list[int]:
        """The live windows that are due, oldest first."""
        reported, due = self._reported(host_s), []
        for window, wait in sorted(self._live.items()):
            if not self._is_live(window) or host_s - wait.added_s > _LIVE_FOR_S:
                del self._live[window]
                self._may_have_backlog = True
            elif self._is_due(window, wait, reported, host_s):
                due.append(window)
        return due

    def _is_due(self, window: int, wait: _LiveWindow, reported: ReportedTimes | None, host_s: float) -> bool:
        if reported is None:  # all are silent: make do with what came
            return window <= window_of(self.network_ns or 0) + 1
        if reported.most_ns < needed_ns(window):
            return False
        times = self._times_located[window]
        # A station that is past an older window may yet have a backlog for it.
        if times < 2 and reported.most_ns - NS_PER_S < needed_ns(window) <= reported.all_ns:
            return True
        if wait.passed_s is None:
            wait.passed_s = host_s
        return host_s - wait.passed_s >= GRACE_S * (1 << min(times, 3))

    def preview(self) -> tuple[int, int] | None:
        """Once, the window after the last live one, with how far it has been reported.

        A second's reports hold the first quarter of that window, whose strokes would otherwise wait a second more.
        """
        window, until_ns = self._located + 1, self.network_ns or 0
        if window == self._previewed or window not in self._live:
            return None
        self._previewed = window
        return (window, until_ns) if bounds_ns(window)[0] + MARGIN_NS < until_ns < bounds_ns(window)[1] else None

    def backlog(self, now: Now) -> list[int]:
        """Some older windows that are due. One waits for stations whose backlog has yet to reach it."""
        if not self._may_have_backlog:
            return []
        waiting = [row for row in self._archive.pending(_BACKLOG_AT_ONCE + len(self._live)) if row[0] not in self._live]
        self._may_have_backlog = bool(waiting)
        drained_ns = self.drained_ns(now.host_s)
        return [
            window
            for window, since_ns in waiting
            if abs(now.utc_ns - since_ns) >= (_SETTLE_NS if needed_ns(window) <= drained_ns else _HELD_AT_MOST_NS)
        ]
