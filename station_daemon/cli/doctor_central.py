"""Central's checks for `sferic doctor`. They read the archive and never write to it."""

import http.client
import secrets
import socket
import time
from contextlib import closing
from typing import Any

from station_daemon.basics.errors import InputError, JobError
from station_daemon.central.archive.database import FILE_NAME
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.config.central import CentralConfig
from station_daemon.central.config.forward import ForwardConfig
from station_daemon.central.health import Health, StationState
from station_daemon.central.ingest.access import SUBSCRIPTIONS, AccessCheck
from station_daemon.link.mqtt import Link
from station_daemon.records import FEWEST_STATIONS
from station_daemon.runtime.checkup import Check, check, check_disk, warning

_LEAST_FREE_BYTES = 200_000_000  # a warning well before central stops acknowledging


def _try_broker(config: CentralConfig, seconds: float) -> Check:
    access = AccessCheck(config.mqtt, "doctor")
    topics = (*SUBSCRIPTIONS, access.ack.topic)
    try:
        link = Link(config.mqtt, f"sferic-doctor-{secrets.token_hex(8)}", topics, on_message=access.is_own)
    except InputError as error:
        return check("broker", str(error), "")
    link.start()
    deadline_s, problem = time.monotonic() + seconds, ""
    while not (problem or access.is_settled) and time.monotonic() < deadline_s:
        time.sleep(0.05)
        problem = link.problem or access.problem(link)
    if not link.connected:
        problem = problem or "no answer: check mqtt.url"
    link.stop()
    return check("broker", problem, access.is_settled and config.mqtt.url)


def _web(config: CentralConfig, key: str, running: bool) -> Check:
    host, port = config.web.addresses[key]
    step, address = "map" if key == "listen" else "public map", getattr(config.web, key)
    try:
        if not running:
            socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
            return check(step, "", f"{address} is free")
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        with closing(http.client.HTTPConnection(host, port, timeout=5)) as connection:
            connection.request("GET", "/healthz")
            connection.getresponse()
    except (OSError, http.client.HTTPException) as error:
        cure = "see `journalctl -u sferic-central`" if running else f"choose another web.{key}"
        return check(step, f"{address}: {getattr(error, 'strerror', None) or 'no answer'}: {cure}", "")
    return check(step, "", f"http://{address}/")


def _station(state: StationState) -> Check:
    problems = [*state.faults.values(), *(state.status or {}).get("problems", ())]
    if not (problems or state.up):
        problems = ["it dates no triggers: run `sferic doctor` there"]
    return check(f"station {state.station}", "; ".join(problems), f"{state.triggers_per_s:.1f} triggers a second")


def _network(health: Health, stations: list[StationState]) -> list[Check]:
    if not health.stations_known:
        return [warning("stations", "there are none yet: add one with `sudo sferic invite ID`")]
    count = f"{health.stations_up} of {health.stations_known} are dating triggers"
    too_few = health.stations_up < FEWEST_STATIONS and f"{count}, and locating needs {FEWEST_STATIONS}"
    clock = check("clock", health.clock_fault, "it agrees with the stations' time")
    return [check("stations", too_few, count), *([] if too_few else [clock]), *map(_station, stations)]


def _forward(config: ForwardConfig, health: Health, stations: list[StationState]) -> Check:
    step, state = f"forward {config.name}", health.forwards.get(config.name)
    if state is None:
        return warning(step, "central has not read this table: run `sudo systemctl reload sferic-central`")
    waiting = f"{state['waiting_batches']} batches wait"
    unknown = sorted(set(config.stations) - {station.station for station in stations})
    if unknown and not state["problem"]:
        return warning(step, f"this central has no station {', '.join(unknown)}: check forward.stations")
    return check(step, state["problem"] and f"{state['problem']} ({waiting})", state["connected"] and waiting)


def _places(alerts: Any) -> list[Check]:
    """A place that cannot be seen is only a warning: a new one is so until it has been watched for long enough."""
    return [warning(f"place {place['name']}", place["reason"]) for place in alerts["places"] if place.get("reason")]


def _archive(config: CentralConfig) -> tuple[Check, Health | None, list[StationState], list[Check]]:
    if not (config.central.state_dir / FILE_NAME).exists():
        return check("archive", "", "none yet: central makes it"), None, [], []
    try:
        with ArchiveReader(config.central.state_dir) as archive:
            places = archive.restored("alerts", _places) or []
            return check("archive", "", str(archive.path)), archive.health(), archive.stations(), places
    except (InputError, JobError) as error:
        return check("archive", str(error), ""), None, [], []


def examine(config: CentralConfig, running: bool, seconds: float) -> list[Check]:
    archive, health, stations, places = _archive(config)
    problem = health.problem(time.time_ns()) if health else "central is starting"
    # A second login under its name could throw a connected central off the broker.
    connected = running and health is not None and health.broker_connected
    broker = check("broker", "", config.mqtt.url) if connected else _try_broker(config, seconds)
    checks = [broker, archive, check_disk(config.central.state_dir, _LEAST_FREE_BYTES)]
    checks += [_web(config, key, running) for key in config.web.addresses]
    if running:
        checks.append(check("locating", problem, "subscribed and ready"))
    if running and health and health.config_fault:
        checks.append(warning("reload", health.config_fault))
    if running and health and not problem:
        checks += [check("other central", health.bridge_fault, "")] if health.bridge_fault else []
        checks += [_forward(forward, health, stations) for forward in config.forward]
    return checks + (_network(health, stations) + places if running and health and not problem else [])
