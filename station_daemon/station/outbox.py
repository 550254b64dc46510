"""Decides what a station sends and when. It knows no broker and no clock, so a simulation can run it too.

Live batches go at once. The backlog follows in a window that widens while acknowledgements come back promptly, and
narrows when they lag or fail, so that it neither delays live batches on a slow link nor overflows the broker.
What is lost goes again with the next pass over the spool. While central is silent, probes replace the backlog.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from station_daemon.clock.survey import Position
from station_daemon.link import wire
from station_daemon.records import Trigger
from station_daemon.station.batcher import Batcher, Span
from station_daemon.station.segment import Entry
from station_daemon.station.spool import Spool

WINDOW_BATCHES = 128  # unacknowledged; Mosquitto drops messages past 1,000 queued for a client
WINDOW_BYTES = 256 * 1024  # fills a link of 20 Mbit/s with a round trip of 0.1 s

_LEAST_WINDOW_BYTES = 4096  # half a second of a 64 kbit/s link
_QUEUEING_S = 0.5  # the delay that the backlog may add to the link's own
_TIMEOUT_S = (3.0, 30.0)  # least and most wait for an acknowledgement
_PROBE_EVERY_S = 2.0  # so that central's return is noticed promptly
_SILENCE_S = 8.0  # four probes unanswered
_BACKLOG_PER_S = 800  # batches, each 2 kB counting as one more; well under central's limit
_LIVE_BATCHES = 16  # more than this, unsent, is backlog


class _InFlight(NamedTuple):
    sent_s: float
    size_bytes: int


class Outbox:
    def __init__(self, spool: Spool, full_scale_v_m: float | None = None, sign: int | None = None) -> None:
        self.last_ack_s: float | None = None
        self._backlog_paused = False  # central has stopped answering
        self._spool, self._batcher = spool, Batcher(full_scale_v_m, sign)
        self._live: deque[Entry] = deque(maxlen=_LIVE_BATCHES)
        self._heartbeat: wire.Batch | None = None
        self._in_flight: dict[tuple[str, int], _InFlight] = {}  # in the order sent
        self._probe: tuple[str, float] = ("", float("-inf"))  # its stream, and when it was sent
        self._answered_s = float("-inf")  # when the newest message that central answered was sent
        self._next_pass_s = self._paced_until_s = float("-inf")
        self.reconnected()

    @property
    def dropped(self) -> dict[str, int]:
        return +self._spool.dropped | ({"no_position": n} if (n := self._batcher.dropped_without_position) else {})

    def central_is_silent(self, now_s: float) -> bool:
        """Whether it has owed an answer for longer than a restart or a slow link explains."""
        return self._unanswered_since_s is not None and now_s - self._unanswered_since_s > _SILENCE_S

    def add(self, triggers: list[Trigger], listening: Span | None, position: Position | None) -> None:
        """Spool what the clock has released."""
        for batch in self._batcher.add(triggers, listening, position):
            self._heartbeat = batch if batch.seq is None else None
            if batch.seq is not None:
                self._live.append(self._spool.append(batch))

    def reconnected(self) -> None:
        self._in_flight.clear()
        self._unanswered_since_s: float | None = None
        self._backlog: Iterator[Entry] | None = None
        self._window_bytes = 4 * _LEAST_WINDOW_BYTES
        self._timeout_s = _TIMEOUT_S[0]
        self._round_trip_s, self._least_round_trip_s = 0.0, float("inf")

    def acknowledge(self, payload: bytes, now_s: float) -> None:
        """Raises PayloadError for anything but an acknowledgement."""
        ack = wire.decode_ack(payload)
        self._spool.release(ack)
        self.last_ack_s, self._unanswered_since_s, self._backlog_paused = now_s, None, False
        if ack.stream == self._probe[0]:
            self._answered_s = max(self._answered_s, self._probe[1])
        for stream, seq in list(self._in_flight):
            if stream == ack.stream and any(first <= seq <= last for first, last in ack.ranges):
                self._note_round_trip(self._in_flight.pop((stream, seq)), now_s)

    def due(self, now_s: float) -> list[bytes]:
        """Payloads to publish on the triggers topic now. Call it only while connected."""
        self._detect_losses(now_s)
        payloads = [self._send(entry, now_s) for entry in self._live]
        self._live.clear()
        if self._heartbeat:
            payloads.append(wire.encode_batch(replace(self._heartbeat, stream=self._spool.stream)))
            self._heartbeat = None
        if not self._backlog_paused:
            payloads += self._fill_window(now_s)
        if (self._backlog_paused or self.last_ack_s is None) and now_s >= self._probe[1] + _PROBE_EVERY_S:
            self._probe = f"{self._spool.stream}-{int(now_s)}", now_s
            payloads.append(wire.encode_probe(self._probe[0]))
        if self._unanswered_since_s is None and (self._in_flight or self._probe[1] == now_s):
            self._unanswered_since_s = now_s
        return payloads

    def _send(self, entry: Entry, now_s: float) -> bytes:
        self._in_flight[entry.stream, entry.seq] = _InFlight(now_s, len(entry.payload))
        return entry.payload

    def _note_round_trip(self, flight: _InFlight, now_s: float) -> None:
        round_trip_s = now_s - flight.sent_s
        self._answered_s = max(self._answered_s, flight.sent_s)
        self._least_round_trip_s = min(self._least_round_trip_s + 0.001, round_trip_s)  # creeps up if the link slows
        self._round_trip_s += (round_trip_s - self._round_trip_s) / 4
        self._timeout_s = min(max(_TIMEOUT_S[0], 4 * self._round_trip_s), _TIMEOUT_S[1])
        prompt = round_trip_s < self._least_round_trip_s + _QUEUEING_S
        self._resize_window(self._window_bytes + (flight.size_bytes // 4 if prompt else -flight.size_bytes // 2))

    def _resize_window(self, size_bytes: int) -> None:
        self._window_bytes = min(max(_LEAST_WINDOW_BYTES, size_bytes), WINDOW_BYTES)

    def _detect_losses(self, now_s: float) -> None:
        """A batch is lost if a later one was answered, or if nothing was for too long."""
        overtaken_s = min(self._answered_s, now_s - self._round_trip_s - 1)
        expired_s = now_s - self._timeout_s
        lost = [key for key, flight in self._in_flight.items() if flight.sent_s < max(overtaken_s, expired_s)]
        if not lost:
            return
        if self._in_flight[lost[0]].sent_s >= overtaken_s:
            self._timeout_s = min(2 * self._timeout_s, _TIMEOUT_S[1])
            self._backlog_paused = True
        for key in lost:
            del self._in_flight[key]
        self._resize_window(self._window_bytes // 2)

    def _fill_window(self, now_s: float) -> list[bytes]:
        payloads: list[bytes] = []
        if self._backlog is None and now_s >= self._next_pass_s:
            self._backlog = self._spool.pending()
        room_bytes = self._window_bytes - sum(flight.size_bytes for flight in self._in_flight.values())
        self._paced_until_s = max(self._paced_until_s, now_s - 1)
        while (
            self._backlog and room_bytes > 0 and len(self._in_flight) < WINDOW_BATCHES and self._paced_until_s < now_s
        ):
            entry = next(self._backlog, None)
            if entry is None:
                self._backlog, self._next_pass_s = None, now_s + 1
            elif (entry.stream, entry.seq) not in self._in_flight:
                payloads.append(self._send(entry, now_s))
                room_bytes -= len(entry.payload)
                self._paced_until_s += (1 + len(entry.payload) // 2000) / _BACKLOG_PER_S
        return payloads
