"""Joins the located windows to the warnings: what can be seen, what was seen, and what the map is told of both."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any

import numpy as np

from station_daemon.basics.errors import JobError
from station_daemon.central.archive.packing import Rows, unpack_strokes
from station_daemon.central.archive.reader import LATEST_NS
from station_daemon.central.archive.writer import Archive
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.places.alerts.place import PlaceVisibility
from station_daemon.central.places.alerts.watch import Watch
from station_daemon.central.places.visibility.monitor import VisibilityMonitor
from station_daemon.central.places.visibility.outages import OutageReview
from station_daemon.central.stations.history import SPAN_S
from station_daemon.central.stations.roster import Roster
from station_daemon.central.stations.sites import Sites
from station_daemon.central.stations.usable import UsableStations
from station_daemon.central.strokes.doubtful import DoubtfulStrokes
from station_daemon.central.strokes.live_locator import LiveLocator
from station_daemon.central.timekeeping import MAX_LAG_NS
from station_daemon.link.mqtt import Message
from station_daemon.locate.windows import bounds_ns, window_of
from station_daemon.records import FEWEST_STATIONS, Stroke

log = logging.getLogger(__name__)

_REVIEW_EVERY_S, _STATIONS_REVIEWED_A_SECOND = 2.0, 150
_LIVE_WINDOWS = 3
_AREA_EVERY_S, _STATIONS_DRAWN_A_SECOND = 10.0, 5


def _not_hearing(saved_stations: Any) -> list[str]:
    return [str(state["station"]) for state in saved_stations if {"deaf", "mistimed"} & {*state["faults"]}]


def _by_site(saved_times: Any) -> dict[int, int]:
    return {int(site): min(int(time_ns), LATEST_NS) for site, time_ns in saved_times}


class PlaceMonitor:
    """`now_ns` is the network's time throughout."""

    def __init__(
        self,
        archive: Archive,
        roster: Roster,
        sites: Sites,
        locator: LiveLocator,
        places: Sequence[PlaceConfig],
        now_ns: int,
        background: Executor,
    ) -> None:
        self._archive, self._roster, self._sites, self._locator = archive, roster, sites, locator
        self.watch = archive.restored("alerts", lambda state: Watch(places, state)) or Watch(places)
        self._doubtful = archive.restored("doubtful", DoubtfulStrokes) or DoubtfulStrokes()
        deaf, sound_from_ns = archive.restored("stations", _not_hearing), archive.restored("sound_from", _by_site)
        self._stations = UsableStations(roster, sites, deaf or (), sound_from_ns or {})
        self._monitor = VisibilityMonitor(self._stations, sites, locator)
        self._outages = OutageReview(archive, self._monitor.gates)
        self._earlier_strokes: Iterator[Rows] | None = None
        self._area_due_s = -math.inf
        self._failure = self._problem = ""
        self._background = background
        self._area: Future[dict[str, Any]] | None = None
        self.configure(places, now_ns)
        located = (
            window for window in range(window_of(now_ns) - SPAN_S, window_of(now_ns)) if not archive.is_pending(window)
        )
        with self._failure_noted():  # so that the checks of stations and places need not begin afresh
            self._remember({window: archive.window(window) for window in located}, now_ns)

    def configure(self, places: Sequence[PlaceConfig], now_ns: int) -> None:
        self.places, self._review_due_s = places, -math.inf
        self.watch.configure(places)
        self._monitor.configure(places)
        self.read_back(now_ns)

    @property
    def findings(self) -> Mapping[str, Mapping[str, str]]:
        """The stations' faults that show in their triggers."""
        return self._stations.findings

    @property
    def is_busy(self) -> bool:
        return self._earlier_strokes is not None or self._outages.is_busy

    def read_back(self, now_ns: int) -> None:
        """Begin to add the archive's recent strokes. They come a chunk to a step, so that nothing waits for them."""
        if self.places:
            self._earlier_strokes = self._archive.chunks(now_ns - self.watch.lookback_ns, now_ns + MAX_LAG_NS)
            self.watch.set_reading_back(True)

    def note_located(self, windows: Mapping[int, Sequence[Stroke] | None], now_ns: int) -> None:
        """None stands for a window that was not searched. That is no evidence, unless too few stations listened."""
        for window in self._remember(windows, now_ns):
            self._doubtful.replace(window, self._locator.doubtful.get(window, ()))
        if min(windows) < window_of(now_ns - self.watch.lag_ns) - _LIVE_WINDOWS:
            self._outages.note_backlog()
        for window, doubtful in self._locator.doubtful.items():
            self.watch.add_doubtful(window, doubtful, now_ns)

    def _remember(self, windows: Mapping[int, Sequence[Stroke] | None], now_ns: int) -> list[int]:
        """Returns those that were added to the history."""
        recent, added = [window for window in windows if abs(window - window_of(now_ns)) <= SPAN_S], []
        sites = {row.name: row.site for row in self._sites.rows} if recent else {}
        for window in recent:
            bounds, strokes = bounds_ns(window), windows[window]
            listening = self._archive.listening(*bounds)
            if listening.any() and (strokes is not None or np.count_nonzero(listening) < FEWEST_STATIONS):
                triggers = self._archive.triggers_between(*bounds)
                self._monitor.history.add(window, triggers, listening, strokes or (), sites)
                added.append(window)
        return added

    def note_strokes(self, stored: Sequence[Stroke], retracted: Sequence[Stroke], now_ns: int) -> None:
        self.watch.add(stored, now_ns)
        self.watch.retract(stroke.id for stroke in retracted)

    def step(self, now_ns: int, host_s: float, problem: str, *, connected: bool, slack_s: float) -> list[Message]:
        """What to publish.

        `problem` is any reason of central's own why nothing can be seen. A review is put off by `slack_s`.
        """
        if self._earlier_strokes is not None:
            self._read_some(self._earlier_strokes, now_ns)
        is_due = host_s >= self._review_due_s + slack_s
        if is_due:
            self._review_due_s = host_s + max(_REVIEW_EVERY_S, len(self._roster.stations) / _STATIONS_REVIEWED_A_SECOND)
            self._review(now_ns, host_s)
        if is_due or problem != self._problem:
            self._problem, reason = problem, problem or self._failure
            blind = {place.id: PlaceVisibility(0.0, reason) for place in self.places}
            self.watch.see(blind if reason else self._monitor.places, now_ns)
            if is_due and self._stations.has_new_fault:
                self.watch.distrust_past()
            # The stations' word on the past is taken only once the checks have had enough to find a deaf one.
            self._outages.begin(self.watch.places if self._monitor.is_settled else (), host_s)
        with self._failure_noted():  # a place stays unknown for as long as this fails
            self._outages.step(now_ns, self._stations.sound_from_ns)
        messages = self.watch.step(now_ns, connected)
        if messages:
            with self._archive.transaction():
                self._archive.put_note("alerts", self.watch.state())
                self._archive.put_note("sound_from", list(self._stations.sound_from_ns.items()))
        return messages

    def save(self, now_ns: int, host_s: float) -> None:
        """Call inside a transaction."""
        if (doubtful := self._doubtful.changed_note(now_ns)) is not None:
            self._archive.put_note("doubtful", doubtful)
        if host_s >= self._area_due_s and not (self._failure or self._area) and (draw := self._monitor.changed_area()):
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

    def _review(self, now_ns: int, host_s: float) -> None:
        self._failure = ""
        with self._failure_noted():
            for place_id, until_ns in self._monitor.review(now_ns, host_s).items():
                self.watch.doubt(place_id, until_ns)
        self.watch.lag_ns = self._monitor.lag_ns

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
