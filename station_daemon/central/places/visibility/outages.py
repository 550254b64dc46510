"""Works through the places' unseen time, newest first and a little at each step, so that locating never waits."""

import math
from collections.abc import Callable, Iterable, Mapping

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.writer import Archive
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.places.alerts.place import PlaceWatch
from station_daemon.central.places.visibility.archive_check import ArchiveCheck
from station_daemon.central.places.visibility.lag_gates import LagGates

_READ_NS = 60 * NS_PER_S  # at once
_READS_A_STEP = 3
_AGAIN_AFTER_S = 20.0  # or sooner, once a backlog has come


class OutageReview:
    def __init__(self, archive: Archive, gates_of: Callable[[PlaceConfig], LagGates]) -> None:
        self._archive, self._gates_of = archive, gates_of
        self._waiting: list[PlaceWatch] = []
        self._again_s = -math.inf

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting)

    def note_backlog(self) -> None:
        self._again_s = -math.inf

    def begin(self, places: Iterable[PlaceWatch], host_s: float) -> None:
        """Call whenever the places' visibility has been renewed."""
        self._waiting = [watch for watch in places if watch.is_in_view]
        if host_s >= self._again_s:
            self._again_s = host_s + _AGAIN_AFTER_S
            for watch in self._waiting:
                watch.unseen.examine_again()

    def step(self, now_ns: int, sound_from_ns: Mapping[int, int]) -> None:
        """`sound_from_ns` is, by site, the time before which its triggers are no evidence."""
        for _ in range(_READS_A_STEP):
            self._waiting = [
                watch for watch in self._waiting if watch.unseen_clear_ns > now_ns and not watch.unseen.latest.reason
            ]
            if not self._waiting:
                return
            end_ns = max(watch.unseen.latest.end_ns for watch in self._waiting)
            due = [watch for watch in self._waiting if watch.unseen.latest.end_ns > end_ns - _READ_NS]
            start_ns = max(end_ns - _READ_NS, min(watch.unseen.latest.start_ns for watch in due))
            check = ArchiveCheck(self._archive, start_ns, end_ns, sound_from_ns)
            for watch in due:
                span = watch.unseen.latest
                from_ns = max(start_ns, span.start_ns)
                doubt = check.last_doubt(self._gates_of(watch.place), from_ns, span.end_ns)
                watch.unseen.shorten(*doubt or (from_ns, ""))
