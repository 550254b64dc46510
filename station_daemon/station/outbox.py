"""From dated triggers to the spool, and from there to the payloads that are due."""

import logging
from dataclasses import replace
from pathlib import Path

from station_daemon.clock.survey import Position
from station_daemon.link import wire
from station_daemon.link.centrals import Centrals
from station_daemon.link.delivery import Sender, Window
from station_daemon.records import Trigger
from station_daemon.runtime.storage import replace_file
from station_daemon.station.batcher import Batcher, Span
from station_daemon.station.spool import Spool

log = logging.getLogger(__name__)


def _load_centrals(path: Path | None) -> Centrals:
    try:
        return Centrals(path.read_text() if path and path.exists() else "")
    except (OSError, ValueError) as error:
        log.error("cannot use %s (%s): the station learns again which central is its own", path, error)
        return Centrals()


class Outbox(Sender):
    def __init__(
        self,
        spool: Spool,
        full_scale_v_m: float | None = None,
        sign: int | None = None,
        centrals_file: Path | None = None,
    ) -> None:
        super().__init__(spool, _load_centrals(centrals_file), Window())
        self._spool, self._batcher, self._centrals_file = spool, Batcher(full_scale_v_m, sign), centrals_file

    @property
    def dropped(self) -> dict[str, int]:
        return +self._spool.dropped | ({"no_position": n} if (n := self._batcher.dropped_without_position) else {})

    def add(self, triggers: list[Trigger], listening: Span | None, position: Position | None) -> None:
        """Spool what the clock has released."""
        for batch in self._batcher.add(triggers, listening, position):
            if batch.seq is None:
                self.heartbeat = wire.encode_batch(replace(batch, stream=self._spool.stream))
            else:
                self.heartbeat = None
                self.live.append(self._spool.append(batch))

    def acknowledge(self, payload: bytes, now_s: float) -> None:
        saved, absent = self.centrals.saved, self.centrals.absent
        super().acknowledge(payload, now_s)
        if absent != self.centrals.absent:
            log.warning("%s", self.centrals.finding() or "batches are no longer kept for the central that stopped")
        if self._centrals_file and saved != self.centrals.saved:
            try:
                replace_file(self._centrals_file, self.centrals.saved.encode())
            except OSError as error:
                log.warning("cannot save %s: %s", self._centrals_file, error.strerror)
