"""The station's main loop: from sensing to the spool and the uplink, with its health."""

import logging
import time
from collections import deque
from contextlib import ExitStack, closing
from pathlib import Path

from station_daemon.link import wire
from station_daemon.records import Trigger
from station_daemon.runtime.checkup import Check, Verdict, check
from station_daemon.runtime.service import Service, claim_state_dir
from station_daemon.station.checks import STARTING, is_settled, sensing_checks, tuning_problem, with_gps_date
from station_daemon.station.config import StationConfig
from station_daemon.station.local_socket import LocalServer
from station_daemon.station.outbox import Outbox
from station_daemon.station.place import load_survey, save_survey
from station_daemon.station.recorder import Recorder
from station_daemon.station.sensing import Sensing
from station_daemon.station.spool import Spool
from station_daemon.station.uplink import Uplink

log = logging.getLogger(__name__)

_TURN_S = 0.1  # the longest wait for input; an acknowledgement or a line ends it sooner
_LASTING_S = 15  # a problem is reported once it has lasted this long; a start has many brief ones
_SURVEY_SAVES_S = (60, 3600)  # the first, and between the later ones
_LAST_ACK_WAIT_S = 1.0  # a few round trips, and well within systemd's time for a stop
_LOSS_SHOWN_S = 3600  # long enough for a monitor or a person to see it
_LOSSES = {
    "spool_full": "the spool is full and its oldest triggers go: mend the link, or raise station.spool_limit_mb",
    "spool_damaged": "triggers were lost in a damaged spool file: if it recurs, replace the card",
}
_SELF_LOGGING = ("port", "gpsd", "broker", "spool")


def run_station(config: StationConfig, record: Path | None, exact_position: bool = False) -> None:
    service = Service()
    with claim_state_dir(config.station.state_dir), ExitStack() as stack:
        station = _StationDaemon(config, record, exact_position, service, stack)
        service.ready()
        while not service.stopping:
            station.turn()
            service.feed()
        service.notify("STOPPING=1")
        station.finish()


def _version() -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("sferic")
    except PackageNotFoundError:
        return ""


class _StationDaemon:
    def __init__(
        self, config: StationConfig, record: Path | None, exact_position: bool, service: Service, stack: ExitStack
    ) -> None:
        settings, now_s = config.station, time.monotonic()
        self._config, self._service, self._version = config, service, _version()
        self._survey_file = settings.state_dir / "survey.json"
        self._sensing = Sensing(config, load_survey(self._survey_file))
        self._timing = self._sensing.timing
        self._spool = stack.enter_context(
            closing(Spool(settings.state_dir / "spool", int(settings.spool_limit_mb * 1e6)))
        )
        centrals_file = settings.state_dir / "centrals.json"
        self._outbox = Outbox(self._spool, config.sensor.full_scale_v_m, config.sensor.sign, centrals_file)
        broker_beat = service.heartbeat("broker", 300)  # each of a name's addresses may take 25 s to fail
        self._uplink = Uplink(settings.id, config.mqtt, self._outbox, self._sensing.wake, broker_beat)
        header = {"station": settings.id, **self._timing.settings}
        self._recorder = stack.enter_context(closing(Recorder(record, header, exact_position))) if record else None
        self._sensing.recording = self._recorder.writer if self._recorder else None
        self._doctor = stack.enter_context(closing(LocalServer(settings.state_dir, "checks")))
        self._tuner = stack.enter_context(closing(LocalServer(settings.state_dir, "activity")))
        self._triggers = 0
        self._counts: deque[tuple[float, int]] = deque([(now_s, 0)], maxlen=60)  # (when, triggers so far)
        self._losses: dict[str, tuple[int, float]] = {}  # by cause: triggers, and when that last grew
        self._failing_since_s: dict[str, float] = {}
        self._reported: tuple[str, tuple[str, ...]] = ("", ())
        self._moves = 0
        self._started_s = now_s + self._timing.startup_s + _LASTING_S  # by when its clock should have locked
        self._next_review_s, self._next_survey_s = now_s + 1, now_s + _SURVEY_SAVES_S[0]
        log.info("station %s starts with %d triggers in its spool", settings.id, self._spool.triggers)
        self._sensing.start(service)
        self._uplink.link.start()

    def turn(self) -> None:
        for triggers in self._sensing.triggers(_TURN_S):
            self._keep(triggers)
        now_s = time.monotonic()
        self._uplink.exchange(now_s)
        self._spool.upkeep(now_s)
        if self._recorder:
            self._recorder.flush()
        if now_s >= self._next_review_s:
            self._next_review_s = now_s + 1
            self._review(now_s)

    def finish(self) -> None:
        """Spool whatever can still be dated, and give central a moment to acknowledge it."""
        self._sensing.stop()
        self.turn()
        self._keep(self._timing.flush())
        self._outbox.add([], None, self._sensing.position)
        save_survey(self._survey_file, self._timing.survey_state())
        deadline_s = time.monotonic() + _LAST_ACK_WAIT_S
        while self._uplink.link.connected and not self._spool.is_empty and time.monotonic() < deadline_s:
            self._uplink.exchange(time.monotonic())
            time.sleep(0.02)
        self._uplink.link.stop(timeout_s=1.0)
        log.info("stopped with %d triggers in the spool", self._spool.triggers)

    def _keep(self, triggers: list[Trigger]) -> None:
        self._triggers += len(triggers)
        self._outbox.add(triggers, self._timing.listening, self._sensing.position)

    def _checks(self, now_s: float) -> list[Check]:
        for cause in _LOSSES:
            if self._spool.dropped[cause] > self._losses.get(cause, (0, 0.0))[0]:
                self._losses[cause] = self._spool.dropped[cause], now_s
        losses = [_LOSSES[cause] for cause, (_, grew_s) in self._losses.items() if now_s - grew_s < _LOSS_SHOWN_S]
        spool = check("spool", self._spool.disk_problem or "; ".join(losses), f"{self._spool.triggers} triggers wait")
        return [*sensing_checks(self._sensing), *with_gps_date(self._uplink.checks(now_s), self._sensing), spool]

    def _lasting_problems(self, checks: list[Check], now_s: float) -> tuple[str, ...]:
        failed = [step for step in checks if step.verdict is Verdict.FAILED]
        self._failing_since_s = {step.step: self._failing_since_s.get(step.step, now_s) for step in failed}
        lasting = [s for s in failed if s.step == "spool" or now_s - self._failing_since_s[s.step] >= _LASTING_S]
        for step in lasting:
            if step.words not in self._reported[1] and step.step not in _SELF_LOGGING:
                log.warning("%s", step.words)
        return tuple(step.words for step in lasting)

    def _review(self, now_s: float) -> None:
        checks = self._checks(now_s)
        is_starting = now_s < self._started_s and not is_settled(checks)
        self._doctor.answer(lambda: [*checks, STARTING] if is_starting else checks)
        self._tuner.answer(lambda: (self._timing.activity(), tuning_problem(self._sensing)))
        self._counts.append((now_s, self._triggers))
        status = self._status(self._lasting_problems(checks, now_s))
        if status.clock != self._reported[0]:
            log.info("clock: %s", status.clock.replace("_", " "))
        self._uplink.report(status, now_s, changed=(status.clock, status.problems) != self._reported)
        self._reported = status.clock, status.problems
        self._service.status("; ".join(status.problems) or f"clock: {status.clock.replace('_', ' ')}")
        moves = self._timing.status().counts.get("moves", 0)
        if moves > self._moves:
            log.warning("the station has been moved: its survey starts again")
        if now_s >= self._next_survey_s or moves > self._moves:
            self._next_survey_s, self._moves = now_s + _SURVEY_SAVES_S[1], moves
            save_survey(self._survey_file, self._timing.survey_state())

    def _status(self, problems: tuple[str, ...]) -> wire.Status:
        timing, position = self._timing.status(), self._sensing.position
        (then_s, before), (now_s, so_far) = self._counts[0], self._counts[-1]
        return wire.Status(
            online=True,
            version=self._version,
            driver=self._config.sensor.driver,
            lat=position and round(position.lat, 7),
            lon=position and round(position.lon, 7),
            position_sigma_m=position and round(position.sigma_m, 2),
            clock=timing.state,
            sigma_ns=timing.sigma_ns and round(min(wire.MAX_ERROR, timing.sigma_ns), 2),
            satellites=timing.satellites,
            triggers_per_s=round((so_far - before) / (now_s - then_s), 2),
            backlog_triggers=self._spool.triggers,
            spool_bytes=self._spool.size_bytes,
            dropped=timing.dropped | self._outbox.dropped,
            problems=problems,
        )
