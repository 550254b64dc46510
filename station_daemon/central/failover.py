"""Keeps a core running whatever becomes of the archive: in memory while that cannot be used, so that warnings go on."""

import logging
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

from station_daemon.basics.background import AT_ONCE
from station_daemon.central.archive.database import FILE_NAME, CorruptError, ReplacedError, StorageError, set_aside
from station_daemon.central.archive.memory import MemoryArchive
from station_daemon.central.archive.retention import DAY_NS, Retention
from station_daemon.central.archive.writer import Archive
from station_daemon.central.config.central import CentralSettings
from station_daemon.central.config.forward import ForwardConfig
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.core import Core
from station_daemon.central.forward.queues import Queues
from station_daemon.central.timekeeping import Now
from station_daemon.link.mqtt import Message

log = logging.getLogger(__name__)

_RETRY_S = 3.0
_HEADROOM_BYTES = 8 * 2**20  # beyond the reserve, or storing would stop again at once


class Failover:
    """Each core takes over the last one's live notes, and with them its warnings and its sense of time."""

    def __init__(
        self,
        settings: CentralSettings,
        now: Now,
        places: Sequence[PlaceConfig] = (),
        *,
        durable: bool = True,
        keep_alive: Callable[[], None] = lambda: None,
        background: Executor = AT_ONCE,
    ) -> None:
        self._settings, self._places, self._durable, self._keep_alive = settings, places, durable, keep_alive
        self._new_core = partial(Core, background=background)
        self.live_notes: dict[str, bytes] = {}
        self.config_fault = self.bridge_fault = ""
        self.forwards: Sequence[ForwardConfig] = ()  # as for `Core`
        self._retry_s = now.host_s
        try:
            self.core = self._new_core(settings, now, places, archive=self._open())
        except (StorageError, CorruptError) as error:
            self.core = self._in_memory(error, now)

    def configure(self, settings: CentralSettings, places: Sequence[PlaceConfig], now: Now) -> None:
        self._settings, self._places = settings, places
        self.core.configure(settings, places, now)

    def step(self, received: Sequence[Message], now: Now, **link: Any) -> list[Message]:
        """As `Core.step`, after `Core.receive`."""
        if self.core.storage_fault and now.host_s >= self._retry_s:
            self._try_disk(now)
        try:
            return self._step(received, now, link)
        except (StorageError, CorruptError) as error:
            self.core.abandon()
            self.core = self._in_memory(error, now)
            return self._step(received, now, link)

    def _step(self, received: Sequence[Message], now: Now, link: dict[str, Any]) -> list[Message]:
        self.core.config_fault, self.core.bridge_fault = self.config_fault, self.bridge_fault
        self.core.forwards = self.forwards
        for message in received:
            self.core.receive(message, now)
        return self.core.step(now, **link)

    def _open(self) -> Archive:
        folder = self._settings.state_dir
        return Archive(folder, durable=self._durable, keep_alive=self._keep_alive, live_notes=self.live_notes)

    def _in_memory(self, error: StorageError | CorruptError, now: Now) -> Core:
        fault, archive = self._deal_with(error, now), MemoryArchive(self._settings.state_dir, self.live_notes)
        return self._new_core(self._settings, now, self._places, archive=archive, storage_fault=fault)

    def _deal_with(self, error: StorageError | CorruptError, now: Now) -> str:
        """Returns the fault in words."""
        self._retry_s, fault = now.host_s + _RETRY_S, str(error)
        if isinstance(error, CorruptError):
            try:
                kept = set_aside(self._settings.state_dir / FILE_NAME, time.strftime("%Y%m%dT%H%M%SZ", time.gmtime()))
                fault += f"; it is kept as {kept.name}, and a new one is begun"
            except OSError as refusal:
                fault += f", and it cannot be renamed: {refusal.strerror}"
        elif not isinstance(error, ReplacedError):
            fault += "; stations keep their triggers until that is mended"
        log.error("%s", fault)
        return fault

    def _try_disk(self, now: Now) -> None:
        """Retention and the queues' limits go on meanwhile, since they may be what makes room."""
        try:
            with self._open() as archive:
                queues = Queues(archive)
                queues.configure(self.forwards)
                with archive.transaction():
                    queues.upkeep(now.utc_ns)
                    keep_ns = round(self._settings.keep_triggers_days * DAY_NS)
                    Retention(archive, keep_ns, now.utc_ns).prune(now.utc_ns)
                    archive.restore_notes(self.live_notes)
                archive.check_room(_HEADROOM_BYTES)
            core = self._new_core(self._settings, now, self._places, archive=self._open())
        except (StorageError, CorruptError) as error:
            self.core.storage_fault = self._deal_with(error, now)
        else:
            self.core.abandon()
            self.core = core
            log.info("the archive is in use again")
