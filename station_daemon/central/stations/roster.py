"""Who the stations are, and how far each has reported."""

import logging
import math
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.config.central import CentralSettings
from station_daemon.central.health import StationState
from station_daemon.central.stations.sites import Sites
from station_daemon.central.stations.streams import Streams
from station_daemon.records import FEWEST_STATIONS

log = logging.getLogger(__name__)

MAX_STATIONS = 2000
UNITS_PER_S = 3000  # of a station's allowance; a live station uses one or two
_BURST_UNITS = 10_000

UP_S = 5.0  # a station reports at least once a second
IN_STEP_NS = 30 * NS_PER_S  # more than a poor link holds a batch back
_AWAITED_S = 2.5  # after this much silence nobody waits for a station
_OFFER_FRESH_S = 10.0  # a station sends an unacknowledged batch again within this
_FAULT_SHOWN_S = 120.0
_STRANGER_KEPT_S = 600.0
_RATE_PERIOD_S = 10.0
_NEVER_S = -math.inf


class ReportedTimes(NamedTuple):
    """How far the stations have reported, in their own time: a replayed storm is live too."""

    most_ns: int  # reached by half of them, so that no single station can push or hold it
    all_ns: int  # reached by all that are in step


class StationFault(NamedTuple):
    words: str  # which say what to check
    since_s: float
    until_s: float


@dataclass(slots=True)
class RosterEntry:
    name: str
    heard_ns: int | None = None
    status: dict[str, Any] | None = None
    triggers: int = 0
    refused: int = 0
    renumbered_stream: str = ""  # in which it has used a number again, for other triggers
    streams: Streams = field(default_factory=Streams)
    skipped_stream: str = ""  # in which it has passed over a number
    backlog_s: float = _NEVER_S  # when it last did that, or sent an older batch
    move: tuple[str, float] | None = None  # the words for one that is not yet reported, and when it was seen
    reached_ns: int = 0  # the end of its newest stored batch
    reached_s: float = _NEVER_S  # when that came
    span_ns: int = 0  # and how long it was
    offered_ns: int = 0  # the end of its newest batch, stored or not
    offered_s: float = _NEVER_S
    in_step_s: float | None = None
    triggers_per_s: float = 0.0
    live_triggers: int = 0  # since the rate was last worked out
    shed_triggers: int = 0
    allowance: float = _BURST_UNITS
    allowance_s: float = _NEVER_S
    faults: dict[str, StationFault] = field(default_factory=dict)  # by kind

    def may_send(self, host_s: float) -> bool:
        self.allowance = min(_BURST_UNITS, self.allowance + (host_s - self.allowance_s) * UNITS_PER_S)
        self.allowance_s = host_s
        return self.allowance > 0

    def note_offer(self, end_ns: int, host_s: float) -> None:
        if end_ns >= self.offered_ns or host_s - self.offered_s >= _OFFER_FRESH_S:
            self.offered_ns, self.offered_s = end_ns, host_s

    def is_newest(self, end_ns: int, host_s: float) -> bool:
        """Whether a batch is live and not backlog. A clock that was put back is followed after a pause."""
        return end_ns >= self.reached_ns or host_s - self.reached_s >= _AWAITED_S

    def report_fault(self, kind: str, words: str, host_s: float, shown_s: float = _FAULT_SHOWN_S) -> None:
        known = self.faults.get(kind)
        if not known:
            log.warning("station %s: %s", self.name, words)
        self.faults[kind] = StationFault(words, known.since_s if known else host_s, host_s + shown_s)


def _resumed(state: StationState) -> RosterEntry:
    """What is damaged in a saved state is learnt again."""
    return RosterEntry(
        state.station,
        heard_ns=state.last_heard_ns if isinstance(state.last_heard_ns, int) else None,
        status=state.status if isinstance(state.status, dict) else None,
    )


class Roster:
    def __init__(self, sites: Sites, saved: list[StationState], settings: CentralSettings) -> None:
        self.sites = sites
        self.stations = {state.station: _resumed(state) for state in saved if isinstance(state.station, str)}
        self._rated_s: float | None = None
        self.configure(settings)

    def configure(self, settings: CentralSettings) -> None:
        """Apply `allowed_stations` and `retired_stations`."""
        self._allowed = None if settings.allowed_stations is None else frozenset(settings.allowed_stations)
        self.retired = frozenset(settings.retired_stations)
        known = {name: RosterEntry(name) for name in self.sites.stations()} | self.stations
        self.stations = {name: station for name, station in known.items() if self.allows(name)}

    def allows(self, name: str) -> bool:
        return name not in self.retired and (self._allowed is None or name in self._allowed)

    def admit(self, name: str) -> RosterEntry | None:
        """None if there is no room for another."""
        if name not in self.stations and len(self.stations) < MAX_STATIONS:
            self.stations[name] = RosterEntry(name)
        return self.stations.get(name)

    def forget_strangers(self, host_s: float) -> None:
        """A name that never gave a position, and has fallen silent, gives up its room."""
        for name, station in list(self.stations.items()):
            if host_s - station.allowance_s > _STRANGER_KEPT_S and not self.sites.current(name):
                del self.stations[name]

    def update_rates(self, host_s: float) -> None:
        if self._rated_s is None:
            self._rated_s = host_s
        elif host_s - self._rated_s >= _RATE_PERIOD_S:
            for station in self.stations.values():
                station.triggers_per_s = round(station.live_triggers / (host_s - self._rated_s), 2)
                station.live_triggers = 0
            self._rated_s = host_s

    def reported(self, host_s: float, silence_s: float = _AWAITED_S) -> ReportedTimes | None:
        """None while no station is reporting."""
        reached = sorted(s.reached_ns for s in self.stations.values() if host_s - s.reached_s < silence_s)
        if not reached:
            return None
        most_ns = reached[len(reached) // 2]
        return ReportedTimes(most_ns, next(end_ns for end_ns in reached if end_ns > most_ns - IN_STEP_NS))

    def up(self, host_s: float) -> set[str]:
        """Those that are dating triggers now, in step with the others."""
        if not (reported := self.reported(host_s, UP_S)):
            return set()
        sending = (station for station in self.stations.values() if host_s - station.reached_s < UP_S)
        return {station.name for station in sending if abs(station.reached_ns - reported.most_ns) < IN_STEP_NS}

    def agree_on(self, earliest_ns: int, latest_ns: float, host_s: float) -> bool:
        """Whether enough stations to locate with are offering batches that end between these times."""
        agreeing = (
            station
            for station in self.stations.values()
            if host_s - station.offered_s < 2 * _OFFER_FRESH_S and earliest_ns <= station.offered_ns <= latest_ns
        )
        return len(list(islice(agreeing, FEWEST_STATIONS))) == FEWEST_STATIONS
