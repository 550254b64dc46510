"""The central daemon: the core, joined to the broker, the web server and systemd."""

import gc
import logging
import signal
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import orjson

from station_daemon.basics.config import load
from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.database import CorruptError, StorageError
from station_daemon.central.archive.writer import Archive
from station_daemon.central.config.central import CentralConfig
from station_daemon.central.failover import Failover
from station_daemon.central.forward.process import Forwarder
from station_daemon.central.health import STALE_NS, Health
from station_daemon.central.ingest.access import SUBSCRIPTIONS, AccessCheck
from station_daemon.central.ingest.identity import central_id
from station_daemon.central.ingest.inbox import Inbox
from station_daemon.central.places.alerts.discovery import BIRTH_TOPIC, WILL, expiry_s, state_message
from station_daemon.central.places.alerts.reports import unseen
from station_daemon.central.places.notify.notifier import Notifier, recipients_of
from station_daemon.central.timekeeping import Now
from station_daemon.central.web.process import WebServer
from station_daemon.link.mqtt import Link, Message
from station_daemon.locate.locator import warm_up
from station_daemon.runtime.service import Service, claim_state_dir

log = logging.getLogger(__name__)

_IDLE_S = 0.03
_GLANCE_S = 0.004
_GLANCES = 15
_NOTIFY_EVERY_S = 0.5
_OBJECTS_A_COLLECTION = 20_000  # batches and strokes hold no cycles
_SWITCH_S = 0.0005  # the link waits this long for the interpreter at each packet while another thread computes


def _now() -> Now:
    return Now(time.time_ns(), time.monotonic())


class Central:
    def __init__(self, config: CentralConfig, path: Path) -> None:
        """`path` is the config's file, which SIGHUP has read again."""
        self._config, self._path, self._state_dir = config, path, config.central.state_dir
        self._recipients, self._notifier = recipients_of(config.notify), Notifier(self._state_dir)
        self._reports: Sequence[Mapping[str, Any]] = []  # of the places, after the last turn
        self._turned = _now()._replace(utc_ns=0)  # when that was, by the stations' time
        self._is_withdrawn = False
        self._notified_s = 0.0
        self._reload_asked = False
        self._inbox, self._access = Inbox(), AccessCheck(config.mqtt)
        self._web = WebServer(config.web, self._state_dir)
        self._id = central_id(self._state_dir)
        self._forwarder = Forwarder(self._state_dir, self._id)
        self._link_alive: Callable[[], None] = lambda: None
        self._link = Link(
            config.mqtt,
            "sferic-central",
            (*SUBSCRIPTIONS, BIRTH_TOPIC, self._access.ack.topic),
            on_message=self._received,
            will=WILL,
            heartbeat=self._link_beat,
            try_mqtt5=True,
        )
        self._whole_connection = 0  # the connection that has taken every message of the last step

    def _received(self, message: Message) -> None:
        if not self._access.is_own(message):
            self._inbox.put(message)

    def _link_beat(self) -> None:
        """On the link's thread. If the main one is stuck, as on a dying disk, MQTT follows HTTP in saying so."""
        self._link_alive()
        if time.monotonic() - self._turned.host_s > STALE_NS / NS_PER_S:
            reports = self._withdraw("central is stuck", publish=not self._is_withdrawn)
            self._is_withdrawn = True
            # To the notifier, a warning that nothing renews is blindness too.
            self._notify([report | {"state": "unknown"} for report in reports])

    def _ask_reload(self, *_: object) -> None:
        self._reload_asked = True

    def run(self) -> None:
        signal.signal(signal.SIGHUP, self._ask_reload)
        with ExitStack() as stack:
            stack.enter_context(claim_state_dir(self._state_dir))
            stack.callback(self._web.stop)
            stack.callback(self._forwarder.stop)
            self._start_web()
            warm_up(lambda notice: log.info("%s", notice))  # before Service, so that SIGTERM ends it at once
            gc.freeze()  # or each full collection walks all of numba
            gc.set_threshold(_OBJECTS_A_COLLECTION)
            sys.setswitchinterval(_SWITCH_S)
            service = Service()
            self._link_alive = service.heartbeat("MQTT")
            self._link.start()
            stack.callback(self._link.stop, 1.0)
            self._notifier.configure(self._recipients)
            stack.callback(self._notifier.close)
            log.info("stations know this central as %s", self._id)
            service.ready()
            self._serve(service)
            service.notify("STOPPING=1")
            self._withdraw("central has stopped")

    def _start_web(self) -> None:
        """The last run's health goes first, so that /healthz never answers for it."""
        health = Health(time.time_ns(), running=False, broker_connected=False)
        # A fault here is met again, and dealt with, once the locator is ready.
        with suppress(StorageError, CorruptError), Archive(self._state_dir) as archive, archive.transaction():
            archive.put_note("health", health)
        self._web.start()
        self._web.tell({"health": orjson.dumps(health)})
        log.info("the map is at http://%s/", self._config.web.listen)

    def _withdraw(self, reason: str, *, publish: bool = True) -> list[dict[str, Any]]:
        """Take back every all-clear, for subscribers that do not follow the availability."""
        now_ns = self._turned.utc_ns + round((time.monotonic() - self._turned.host_s) * NS_PER_S)
        reports = [unseen(report, reason, now_ns) for report in self._reports]
        for message in (state_message(report) for report in reports if publish and report["state"] == "unknown"):
            self._link.publish(message.topic, message.payload, qos=1, retain=True, expiry_s=expiry_s(message))
        return reports

    def _serve(self, service: Service) -> None:
        config, background = self._config, ThreadPoolExecutor(1, "background")
        cores = Failover(config.central, _now(), config.places, keep_alive=service.feed, background=background)
        try:
            while not service.stopping:
                if self._reload_asked:
                    self._reload(cores)
                self._turn(cores)
                self._notify(self._reports)
                self._web.check()
                service.status(self._link.problem or _summary(cores.core.health))
                service.feed()
                self._pause(_GLANCE_S if cores.core.busy or self._inbox else _IDLE_S)
            self._turn(cores)
            self._pause(_IDLE_S)
            delivered = self._link.delivered and self._link.connections == self._whole_connection
            with suppress(StorageError, CorruptError):  # which costs no more than a crash
                cores.core.close(_now(), delivered=delivered)
        finally:
            cores.core.abandon()
            background.shutdown(wait=False, cancel_futures=True)

    def _reload(self, cores: Failover) -> None:
        self._reload_asked, old = False, self._config
        try:
            new = load(self._path, CentralConfig)
            self._recipients = recipients_of(new.notify)
        except InputError as error:
            cores.config_fault = f"the config was not reloaded, and the old one stays in use: {error}"
            log.error("%s", cores.config_fault)
            return
        stations = new.central.allowed_stations, new.central.retired_stations
        settings = replace(old.central, allowed_stations=stations[0], retired_stations=stations[1])
        self._config = replace(old, central=settings, places=new.places, notify=new.notify, forward=new.forward)
        cores.config_fault = ""
        if new.forward != old.forward:
            self._forwarder.stop()
        cores.configure(settings, new.places, _now())
        self._notifier.configure(self._recipients)
        log.info("reloaded %s, with %d places", self._path, len(new.places))
        if self._config != new:
            applied = "places, notifications, forwarding, and allowed and retired stations"
            log.warning("a reload applies %s: restart for the rest", applied)

    def _notify(self, reports: Sequence[Mapping[str, Any]]) -> None:
        if time.monotonic() - self._notified_s >= _NOTIFY_EVERY_S:
            self._notified_s = time.monotonic()
            self._notifier.follow(reports, self._notified_s)

    def _turn(self, cores: Failover) -> None:
        link, now = self._link, _now()
        if self._is_withdrawn:
            self._is_withdrawn = False
            cores.core.watch.announce()
        received = self._inbox.take(cores.core.time_ns(now))
        if refused := self._inbox.take_refused():
            cores.core.refused["overload"] += refused
            log.warning("messages come faster than central can store them; stations will send them again")
        delivered, connection = link.delivered, link.connections
        connected = link.connected and connection == self._whole_connection
        self._whole_connection = connection
        if link_fault := self._access.problem(link):
            log.error("%s", link_fault)
        if (bridge_fault := self._access.bridge_fault) and not cores.bridge_fault:
            log.error("%s", bridge_fault)
        core, cores.bridge_fault, cores.forwards = cores.core, bridge_fault, self._config.forward
        for message in cores.step(received, now, connected=connected, delivered=delivered, link_fault=link_fault):
            topic, payload, retain = message
            qos = 0 if topic.endswith("/ack") else 1  # a lost acknowledgement costs nothing: the batch comes again
            if not link.publish(topic, payload, qos=qos, retain=retain, expiry_s=expiry_s(message)):
                self._whole_connection = 0
        if cores.core is not core:
            self._forwarder.stop()
        if not cores.core.storage_fault:
            cores.core.queues.hear(self._forwarder.take(self._config.forward))
        self._web.tell(cores.live_notes)
        self._reports, now = list(cores.core.watch.reports.values()), _now()
        self._turned = now._replace(utc_ns=cores.core.time_ns(now))

    def _pause(self, least_s: float) -> None:
        """Leave the interpreter to the link's thread while a burst comes in or goes out. One commit then stores it."""
        time.sleep(least_s - _GLANCE_S)
        for _ in range(_GLANCES):
            before = len(self._inbox), self._link.unsent
            time.sleep(_GLANCE_S)
            if (len(self._inbox), self._link.unsent) == before:
                return


def _summary(health: Health) -> str:
    stations = f"{health.stations_up} of {health.stations_known} stations up"
    return health.fault or health.config_fault or health.bridge_fault or health.clock_fault or stations
