"""Central without its network, threads or clock: messages in, the archive, messages out.

Dropping a Core at any point is as safe as closing it. After a StorageError or a CorruptError, make a new one, as
`Failover` does.
"""

import math
from collections.abc import Sequence
from concurrent.futures import Executor

from station_daemon.basics.background import AT_ONCE
from station_daemon.basics.utc import NS_PER_S, format_time
from station_daemon.central.archive.memory import TRIGGERS_KEPT_S
from station_daemon.central.archive.retention import DAY_NS, Retention
from station_daemon.central.archive.writer import Archive
from station_daemon.central.config.central import CentralSettings
from station_daemon.central.config.forward import ForwardConfig
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.forward.queues import Queues
from station_daemon.central.health import ForwardState, Health
from station_daemon.central.ingest.identity import central_id
from station_daemon.central.ingest.intake import Intake
from station_daemon.central.places.alerts.discovery import BIRTH_TOPIC, cells_message
from station_daemon.central.places.forecast import Forecast
from station_daemon.central.places.monitor import PlaceMonitor
from station_daemon.central.stations.diagnosis import diagnose
from station_daemon.central.stations.roster import UP_S, Roster
from station_daemon.central.stations.sites import Sites
from station_daemon.central.strokes.live_locator import Found, LiveLocator
from station_daemon.central.strokes.outbox import StrokeOutbox
from station_daemon.central.strokes.revision import Revisions
from station_daemon.central.strokes.schedule import Schedule
from station_daemon.central.timekeeping import NetworkClock, Now, SavedClock
from station_daemon.link.mqtt import Message
from station_daemon.records import FEWEST_STATIONS

_BACKLOG_WHILE_UNPUBLISHED = 1000
_HEALTH_EVERY_S, _SLACK_S = 1.0, 0.5
_CALIBRATION_EVERY_S = 60.0
_STATIONS_REVIEWED_A_SECOND = 100
_REVIEW_AT_LEAST_EVERY_S = 10.0
_FAILURE_BLINDS_S = 60.0  # a locator that fails only on seconds with strokes must not leave an all-clear between them


class Core:
    def __init__(
        self,
        settings: CentralSettings,
        now: Now,
        places: Sequence[PlaceConfig] = (),
        *,
        durable: bool = True,
        archive: Archive | None = None,
        storage_fault: str = "",
        background: Executor = AT_ONCE,
    ) -> None:
        """Without an `archive`, it opens that of the settings; `durable` is as for that. Calibration and the
        map of visibility are worked out on `background`.

        With a `storage_fault`, the archive is one in memory. Then places are warned, but no batch is acknowledged, and
        no stroke is published: its id would not be sure to last.
        """
        self.storage_fault = storage_fault
        self._archive = archive = archive or Archive(settings.state_dir, durable=durable)
        try:
            self._clock = NetworkClock(now, archive.restored("clock", SavedClock.of))
            sites = Sites(archive)
            self._roster = Roster(sites, archive.stations(), settings)
            self._schedule = Schedule(archive, self._roster)
            self.queues = Queues(archive)
            self._intake = Intake(archive, self._roster, self._schedule, self.queues, central_id(settings.state_dir))
            self._intake.is_storing = not storage_fault
            self._locator = LiveLocator(archive, sites, settings, background)
            self._outbox = StrokeOutbox(archive, details=settings.publish_details)
            self._forecast = Forecast(archive)
            self._places = PlaceMonitor(archive, self._roster, self._locator, places, self.time_ns(now), background)
            keep_ns = TRIGGERS_KEPT_S * NS_PER_S if storage_fault else round(settings.keep_triggers_days * DAY_NS)
            self._retention = Retention(archive, keep_ns, now.utc_ns)
        except BaseException:
            archive.close()
            raise
        self.watch, self.refused = self._places.watch, self._intake.refused
        self._connected = False
        self._health_due_s = self._review_due_s = -math.inf
        self._calibration_due_s = now.host_s + _CALIBRATION_EVERY_S
        self._failures, self._failed_s = 0, -math.inf
        self._room_due_s = self._located_s = -math.inf
        self._was_locating = False
        self._link_fault = ""
        self.config_fault = self.bridge_fault = ""  # for the health
        self.forwards: Sequence[ForwardConfig] = ()  # set it before a step, which discards the queues of any others
        self.health = Health(now.utc_ns, running=False, broker_connected=False)
        self.busy = False  # the last step worked on a backlog, so the next need not wait

    def time_ns(self, now: Now) -> int:
        """The stations' time, as well as it is known."""
        return self._clock.time_ns(now)

    def configure(self, settings: CentralSettings, places: Sequence[PlaceConfig], now: Now) -> None:
        """Apply a new config's places, and its allowed and retired stations."""
        self._roster.configure(settings)
        self._places.configure(places, self._clock.time_ns(now))
        self._health_due_s = self._review_due_s = -math.inf

    def receive(self, message: Message, now: Now) -> None:
        if message.topic != BIRTH_TOPIC:
            self._intake.receive(message, now)
        elif message.payload == b"online":
            self.watch.announce()

    def step(self, now: Now, *, connected: bool = True, delivered: bool = True, link_fault: str = "") -> list[Message]:
        """Store what was received, locate what is due, and return what to publish.

        `delivered` says that the broker has all that earlier steps returned. After a break in the connection, however
        short, one step must have `connected` false. `link_fault` says why a connection is of no use.
        """
        if (connected, link_fault) != (self._connected, self._link_fault):
            self._connected, self._link_fault, self._health_due_s = connected, link_fault, -math.inf
        self._outbox.follow(connected=connected, delivered=delivered)
        self._clock.hold_steady(now)
        if now.host_s >= self._room_due_s and not self.storage_fault:
            self._room_due_s = now.host_s + _HEALTH_EVERY_S
            self._archive.check_room()
        self.queues.configure(() if self.storage_fault else self.forwards)
        acknowledgements = self._intake.store(now, self._retention.expired_ns)
        is_locating = self._locate(now)
        if not is_locating:
            self._locator.learn()
        if self._locator.failures > self._failures:
            self._failures, self._failed_s = self._locator.failures, now.host_s
        strokes = self._outbox.take() if connected else []
        messages, slack_s = [] if self.storage_fault else strokes, self._slack_s(is_locating, now.host_s)
        if is_second := now.host_s >= self._health_due_s + slack_s:
            self._health_due_s = now.host_s + _HEALTH_EVERY_S
            messages += self._follow_stations(now)
        messages += self._warn(now, slack_s)
        if is_second:  # last, so that health never vouches for the places' states of an earlier run
            self._keep_house(now)
        self.busy = is_locating or self._places.is_busy
        return messages + acknowledgements

    def _slack_s(self, is_locating: bool, host_s: float) -> float:
        """By how much chores are put off. They come early just after a second's strokes, when the next are furthest."""
        is_lull, self._was_locating = self._was_locating and not is_locating, is_locating
        self._located_s = host_s if is_locating else self._located_s
        return -_SLACK_S if is_lull else _SLACK_S * (host_s - self._located_s < _HEALTH_EVERY_S)

    def close(self, now: Now, *, delivered: bool = False) -> None:
        """Keep what was learnt, and tell readers that central has stopped."""
        try:
            self._outbox.follow(connected=True, delivered=delivered)
            with self._archive.transaction():
                self._locator.save()
                self._outbox.save()
                self._review_stations(now)
                self._archive.put_note("health", Health(now.utc_ns, running=False, broker_connected=False))
        finally:
            self.abandon()

    def abandon(self) -> None:
        """Let go of the archive and write nothing, as a crash would."""
        self._archive.close()

    def _follow_stations(self, now: Now) -> list[Message]:
        reported = self._roster.reported(now.host_s, UP_S)
        stations_ns = reported.most_ns if reported and self._connected else None
        self._clock.follow(stations_ns, len(self._roster.up(now.host_s)) >= FEWEST_STATIONS, now)
        is_sound = now.host_s - self._failed_s >= _FAILURE_BLINDS_S and not (self._clock.fault or self._link_fault)
        is_renewed = self._forecast.step(now.host_s, stations_ns, self._places.places, is_sound)
        self.watch.outlooks = self._forecast.outlooks
        return [cells_message(format_time(stations_ns), self._forecast.cells)] if is_renewed and stations_ns else []

    def _locate(self, now: Now) -> bool:
        """False if nothing was due."""
        live = self._schedule.live(now.host_s)
        if not live and (preview := self._schedule.preview()) and (revisions := self._locator.preview(*preview)):
            self._note({}, revisions, now)
            return True
        due = live or (self._schedule.backlog(now) if self._outbox.waiting < _BACKLOG_WHILE_UNPUBLISHED else [])
        if due:
            found, revisions = self._locator.locate(due, self._retention.expired_ns, live=bool(live))
            self._schedule.done(found or due)
            self._note(found, revisions, now)
        return bool(due)

    def _note(self, found: Found, revisions: Revisions, now: Now) -> None:
        new, revised, retracted = revisions
        self._forecast.changed([*new, *revised, *retracted])
        self._places.note(found, revisions, self._clock.time_ns(now))
        self._intake.counters.update(
            windows=len(found), strokes=len(new), revisions=len(revised), retractions=len(retracted)
        )

    def _warn(self, now: Now, slack_s: float) -> list[Message]:
        now_ns = self._clock.time_ns(now)
        if self._clock.has_stepped(now):
            self._places.read_back(now_ns)
        problem = self._link_fault if self._connected else "central is not connected to the broker"
        problem = problem or (self.storage_fault and "central cannot use its archive") or self._clock.fault
        if not problem and now.host_s - self._failed_s < _FAILURE_BLINDS_S:
            problem = "central has failed to locate some recent triggers: its log says why"
        return self._places.step(now_ns, now.host_s, problem, connected=self._connected, slack_s=slack_s)

    def _review_stations(self, now: Now) -> None:
        states = diagnose(self._roster, self._locator.reports(), self._places.stations.findings, now)
        self._archive.put_note("stations", states)

    def _keep_house(self, now: Now) -> None:
        with self._archive.transaction():
            self._retention.prune(now.utc_ns, self._schedule.network_ns, self._schedule.drained_ns(now.host_s))
            if saved_clock := self._clock.saved(now):
                self._archive.put_note("clock", saved_clock)
            self._outbox.save()
            self._places.save(self._clock.time_ns(now), now.host_s)
            if now.host_s >= self._review_due_s:
                pause_s = min(len(self._roster.stations) / _STATIONS_REVIEWED_A_SECOND, _REVIEW_AT_LEAST_EVERY_S)
                self._review_due_s = now.host_s + pause_s
                self._review_stations(now)
            if now.host_s >= self._calibration_due_s or self._locator.has_unsaved_sites:
                self._calibration_due_s = now.host_s + _CALIBRATION_EVERY_S
                self._locator.save()
            self.health = self._take_health(now, self.queues.upkeep(now.utc_ns))
            self._archive.put_note("health", self.health)

    def _take_health(self, now: Now, forwards: dict[str, ForwardState]) -> Health:
        counters = {**self._intake.counters, **self._locator.counters, "damaged_rows": len(self._archive.damaged)}
        return Health(
            now.utc_ns,
            running=True,
            broker_connected=self._connected,
            stations_up=len(self._roster.up(now.host_s)),
            stations_known=len(self._roster.stations),
            pending_windows=self._archive.count_pending(),
            unpublished=self._outbox.waiting,
            archive_bytes=self._archive.size_bytes(),
            fault=self.storage_fault or self._link_fault,
            config_fault=self.config_fault,
            bridge_fault=self.bridge_fault,
            forwards=forwards,
            clock_fault=self._clock.fault,
            counters=counters,
            refused=dict(self.refused),
            speed=self._locator.propagation.speed,
            path_error_ns_per_km=self._locator.propagation.path_error_ns_per_km,
        )
