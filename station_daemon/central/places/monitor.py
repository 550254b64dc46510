"""Joins the located windows to the warnings: what can be seen, what was seen, and what the map is told of both."""

import logging
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from itertools import filterfalse
from typing import Any

from station_daemon.basics.errors import JobError
from station_daemon.central.archive.packing import Rows, unpack_strokes
from station_daemon.central.archive.writer import Archive
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.places.alerts.place import PlaceVisibility
from station_daemon.central.places.alerts.watch import Watch
from station_daemon.central.places.visibility.monitor import VisibilityMonitor
from station_daemon.central.places.visibility.outages import OutageReview
from station_daemon.central.stations.history import SPAN_S
from station_daemon.central.stations.roster import Roster
from station_daemon.central.strokes.doubtful import DoubtfulStrokes
from station_daemon.central.strokes.live_locator import Found, LiveLocator
from station_daemon.central.strokes.revision import Revisions
from station_daemon.central.timekeeping import MAX_LAG_NS
from station_daemon.link.mqtt import Message
from station_daemon.locate.windows import bounds_ns, window_of

log = logging.getLogger(__name__)

_REVIEW_EVERY_S, _STATIONS_REVIEWED_A_SECOND = 2.0, 150
_LIVE_WINDOWS = 3
_AREA_EVERY_S, _STATIONS_DRAWN_A_SECOND = 10.0, 5


class PlaceMonitor:
    """`now_ns` is the network's time throughout."""

    def __init__(
        self,
        archive: Archive,
        roster: Roster,
        locator: LiveLocator,
        places: Sequence[PlaceConfig],
        now_ns: int,
        background: Executor,
    ) -> None:
        self._archive, self._roster = archive, roster
        self.watch = archive.restored("alerts", lambda state: Watch(places, state)) or Watch(places)
        self._doubtful = archive.restored("doubtful", DoubtfulStrokes) or DoubtfulStrokes()
        self._visibility = VisibilityMonitor(archive, roster, locator, self.watch)
        self.stations = self._visibility.stations
        self._outages = OutageReview(archive, self._visibility.gates)
        self._earlier_strokes: Iterator[Rows] | None = None
        self._area_due_s = -math.inf
        self._failure = self._problem = ""
        self._background = background
        self._area: Future[dict[str, Any]] | None = None
        self.configure(places, now_ns)
        with self._failure_noted():  # so that the checks of stations and places need not begin afresh
            for window in filterfalse(archive.is_pending, range(window_of(now_ns) - SPAN_S, window_of(now_ns))):
                data = locator.read(*bounds_ns(window))._replace(strokes=archive.window(window))
                self._visibility.remember({window: data}, now_ns)

    def configure(self, places: Sequence[PlaceConfig], now_ns: int) -> None:
        self.places, self._review_due_s = places, -math.inf
        self.watch.configure(places)
        self.read_back(now_ns)

    @property
    def is_busy(self) -> bool:
        return self._earlier_strokes is not None or self._outages.is_busy

    def read_back(self, now_ns: int) -> None:
        """Begin to add the archive's recent strokes. They come a chunk to a step, so that nothing waits for them."""
        if self.places:
            self._earlier_strokes = self._archive.chunks(now_ns - self.watch.lookback_ns, now_ns + MAX_LAG_NS)
            self.watch.set_reading_back(True)

    def note(self, found: Found, revisions: Revisions, now_ns: int) -> None:
        for window in self._visibility.remember(found, now_ns):
            self._doubtful.replace(window, found[window].doubtful)
        for window, data in found.items():
            self.watch.add_doubtful(window, data.doubtful, now_ns)
            if window < window_of(now_ns - self.watch.lag_ns) - _LIVE_WINDOWS:
                self._outages.note_backlog()
        self.watch.add(revisions.new + revisions.revised, now_ns)
        self.watch.retract(stroke.id for stroke in revisions.retracted)

    def step(self, now_ns: int, host_s: float, problem: str, *, connected: bool, slack_s: float) -> list[Message]:
        """What to publish.

        `problem` is any reason of central's own why nothing can be seen. A review is put off by `slack_s`.
        """
        if self._earlier_strokes is not None:
            self._read_some(self._earlier_strokes, now_ns)
        is_due = host_s >= self._review_due_s + slack_s
        if is_due:
            self._review_due_s = host_s + max(_REVIEW_EVERY_S, len(self._roster.stations) / _STATIONS_REVIEWED_A_SECOND)
            self._failure = ""
            with self._failure_noted():
                self._visibility.review(now_ns, host_s)
        if is_due or problem != self._problem:
            self._problem, reason = problem, problem or self._failure
            blind = {place.id: PlaceVisibility(0.0, reason) for place in self.places}
            self.watch.see(blind if reason else self._visibility.places, now_ns)
            if is_due and self.stations.has_new_fault:
                self.watch.distrust_past()
            # The stations' word on the past is taken only once the checks have had enough to find a deaf one.
            self._outages.begin(self.watch.places if self._visibility.is_settled else (), host_s)
        with self._failure_noted():  # a place stays unknown for as long as this fails
            self._outages.step(now_ns, self.stations.sound_from_ns)
        messages = self.watch.step(now_ns, connected)
        if messages:
            with self._archive.transaction():
                self._archive.put_note("alerts", self.watch.state())
                self._archive.put_note("sound_from", list(self.stations.sound_from_ns.items()))
        return messages

    def save(self, now_ns: int, host_s: float) -> None:
        """Call inside a transaction."""
        if (doubtful := self._doubtful.changed_note(now_ns)) is not None:
            self._archive.put_note("doubtful", doubtful)
        is_due = host_s >= self._area_due_s and not (self._failure or self._area)
        if is_due and (draw := self._visibility.changed_area()):
            self._area_due_s = host_s + max(_AREA_EVERY_S, len(self._roster.stations) / _STATIONS_DRAWN_A_SECOND)
            self._area = self._background.submit(draw)
        if (area := self._area) and area.done():
            self._area = None
            with self._failure_noted():
                self._archive.put_note("visibility", area.result())

    def _read_some(self, chunks: Iterator[Rows], now_ns: int) -> None:
        for _ in range(2):  # a quiet archive has one chunk, and is then done in one step
            if (rows := next(chunks, None)) is None:
                self._earlier_strokes = None
                self.watch.set_reading_back(False)
                return
            self.watch.add(unpack_strokes(rows), now_ns)

    @contextmanager
    def _failure_noted(self) -> Iterator[None]:
        try:
            yield
        except JobError:
            raise
        except Exception:  # storing, locating and warning matter more, and must go on
            self._failure = "central has failed to judge what the network can see: its log says why"
            log.exception("could not judge what the network can see")
            self._outages.begin((), -math.inf)
