"""A station's checks: its daemon's own if that runs, else a short trial of the same parts."""

import secrets
import time
from contextlib import closing, suppress
from math import inf

from station_daemon.basics.errors import InputError
from station_daemon.drivers import make_driver
from station_daemon.link import wire
from station_daemon.link.mqtt import Link, Message
from station_daemon.runtime.checkup import Check, Verdict, check, check_disk
from station_daemon.station.checks import STARTING, is_settled, sensing_checks, with_gps_date
from station_daemon.station.config import StationConfig
from station_daemon.station.local_socket import ask_daemon
from station_daemon.station.sensing import trial
from station_daemon.station.sensor import explain_held, other_readers
from station_daemon.station.uplink import NO_ACKNOWLEDGEMENT

_LEAST_FREE_BYTES = 50_000_000  # a tenth of the spool's default limit
_NO_ANSWER_YET = "no answer yet: check DNS and the network, or on a slow link wait longer, with --seconds 90"


def _awaited(step: Check) -> Check:
    return step._replace(words=_NO_ANSWER_YET) if step.verdict is Verdict.UNKNOWN else step


class _Probe:
    """Asks central for an acknowledgement, without sending it anything to store."""

    def __init__(self, config: StationConfig) -> None:
        self._config, self._stream = config, secrets.token_hex(8)
        self._answered, self._next_s, self._overdue_s = False, 0.0, inf
        self._link: Link | None = None
        self._problem = ""
        topics = [wire.station_topic(config.station.id, "ack")]
        try:
            self._link = Link(config.mqtt, f"sferic-doctor-{self._stream}", topics, on_message=self._received)
            self._link.start()
        except InputError as error:
            self._problem = str(error)

    def checks(self) -> list[Check]:
        link = self._link
        connected = link is not None and link.connected
        if link and connected and not self._answered and time.monotonic() > self._next_s:
            self._next_s = time.monotonic() + 1
            self._overdue_s = min(self._overdue_s, time.monotonic() + 1.5 * link.round_trip_s)
            link.publish(wire.station_topic(self._config.station.id, "triggers"), wire.encode_probe(self._stream))
        broker = check("broker", link.problem if link else self._problem, connected and self._config.mqtt.url)
        silent = connected and not self._answered and time.monotonic() > self._overdue_s
        central = check("central", silent and NO_ACKNOWLEDGEMENT, connected and self._answered and "acknowledges")
        return [_awaited(broker), _awaited(central) if connected else central]

    def close(self) -> None:
        if self._link:
            self._link.stop()

    def _received(self, message: Message) -> None:
        with suppress(wire.PayloadError):
            self._answered |= wire.decode_ack(message.payload).stream == self._stream


def _from_trial(config: StationConfig, seconds: float) -> list[Check]:
    deadline_s = time.monotonic() + seconds
    with closing(_Probe(config)) as probe, closing(trial(config)) as turns:
        for sensing in turns:
            checks = [*sensing_checks(sensing), *with_gps_date(probe.checks(), sensing)]
            if is_settled(checks) or time.monotonic() > deadline_s:
                return checks
    raise KeyboardInterrupt


def _daemon_checks(config: StationConfig) -> list[Check] | None:
    steps = ask_daemon(config.station.state_dir, "checks")
    return [Check(step, Verdict(verdict), words) for step, verdict, words in steps] if steps else None


def _from_daemon(config: StationConfig, seconds: float) -> list[Check]:
    deadline_s = time.monotonic() + seconds
    while (checks := _daemon_checks(config)) and STARTING in checks and time.monotonic() < deadline_s:
        time.sleep(0.1)
    if checks is None:
        return [check("daemon", "it runs but does not answer: see `journalctl -u sferic-station`, and restart it", "")]
    if len(readers := other_readers(config.sensor.port)) > 1:  # the daemon's sandbox hides other processes from it
        shared = check("port", explain_held(config.sensor.port, readers), "")
        return [shared if step.step == "port" else step for step in checks]
    return checks


def longest_wait_s(config: StationConfig, seconds: float) -> float:
    """The longest that `examine` takes: `seconds` count from when the device has had time to start."""
    return seconds + make_driver(config.sensor.driver).startup_s


def examine(config: StationConfig, running: bool, seconds: float) -> list[Check]:
    checks = (_from_daemon if running else _from_trial)(config, longest_wait_s(config, seconds))
    return [*checks, check_disk(config.station.state_dir, _LEAST_FREE_BYTES)]
