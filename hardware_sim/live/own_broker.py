"""A user's own broker: a login for each program, and care that no real network is disturbed."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from hardware_sim.scenario import Scenario
from station_daemon.basics.config import SettingError, load
from station_daemon.basics.errors import InputError, JobError
from station_daemon.central.ingest.access import SUBSCRIPTIONS
from station_daemon.central.places.alerts.discovery import CELLS_TOPIC, ONLINE
from station_daemon.link import wire
from station_daemon.link.broker import MqttConfig
from station_daemon.link.mqtt import Link, Message

_LISTEN_S = 2.0


@dataclass(frozen=True, kw_only=True)
class _BrokerFile:
    mqtt: MqttConfig


def read_broker(url_or_file: str) -> MqttConfig:
    if "://" not in url_or_file:
        return load(url_or_file, _BrokerFile).mqtt
    try:
        return MqttConfig(url=url_or_file)
    except SettingError as error:
        raise InputError(f"--broker {error.problem}; a login goes in a TOML file with an [mqtt] table") from None


def login_of(broker: MqttConfig, user: str) -> MqttConfig:
    """The settings with {id} filled in: a station's id, `central` or `reader`."""
    settings: dict[str, Any] = {
        key: (Path if isinstance(value, Path) else str)(str(value).replace("{id}", user))
        for key, value in asdict(broker).items()
        if value is not None
    }
    return MqttConfig(**settings)


@contextmanager
def connected(broker: MqttConfig, user: str, topics: Sequence[str], heard: list[Message]) -> Iterator[Link]:
    link = Link(login_of(broker, user), f"sferic-sim-{user}", topics, on_message=heard.append)
    link.start()
    try:
        while not link.connected:
            if link.problem:
                raise JobError(f"as {user}: {link.problem}")
            time.sleep(0.02)
        yield link
    finally:
        link.stop()


def _is_alive(message: Message) -> bool:
    if message.topic.endswith("/status"):
        with suppress(wire.PayloadError):
            return wire.decode_status(message.payload).online
    return message.topic.endswith("/triggers") or message[:2] == ONLINE[:2]


def _refuse_if_in_use(broker: MqttConfig) -> None:
    """A real central would archive simulated strokes, and a simulated one would free real stations' spools."""
    for user, topics, listen_s in (("reader", [ONLINE.topic], _LISTEN_S / 4), ("central", SUBSCRIPTIONS, _LISTEN_S)):
        heard: list[Message] = []
        with connected(broker, user, topics, heard):
            time.sleep(listen_s)
        if alive := next(filter(_is_alive, heard), None):
            raise JobError(
                f"a Sferic network is using this broker ({alive.topic}), and simulated lightning must not mix with "
                "it: stop it, or use another broker"
            )


def _clear_retained(broker: MqttConfig, scenario: Scenario) -> None:
    topics = [(station.id, wire.station_topic(station.id, "status")) for station in scenario.stations]
    with suppress(JobError):
        for user, topic in [*topics, ("central", ONLINE.topic), ("central", CELLS_TOPIC)]:
            with connected(broker, user, [], []) as link:
                link.publish(topic, b"", qos=1, retain=True)


@contextmanager
def borrowed(broker: MqttConfig, scenario: Scenario) -> Iterator[None]:
    if broker.tls and any(fault.kind in ("link_down", "broker_restart") for fault in scenario.faults):
        raise InputError(
            "link_down and broker_restart cut a relay on this machine, which a TLS broker's certificate does not "
            "name: leave those faults out, or use mqtt://"
        )
    _refuse_if_in_use(broker)
    for station in scenario.stations:
        with connected(broker, station.id, [], []):
            pass  # a wrong login is told now, and not as a station that never comes up
    try:
        yield
    finally:
        _clear_retained(broker, scenario)
