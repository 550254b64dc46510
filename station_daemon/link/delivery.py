"""Decides which of a station's batches are sent and when. It knows no broker and no clock, so a simulation can run it.

Live batches go at once. The backlog follows in a window that widens while acknowledgements come back promptly, and
narrows when they lag or fail, so that it neither delays live batches on a slow link nor overflows the broker.
What is lost goes again with the next pass over the queue. While central is silent, probes replace the backlog.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from station_daemon.link import wire
from station_daemon.link.centrals import Centrals

WINDOW_BATCHES = 128  # unacknowledged; Mosquitto drops messages past 1,000 queued for a client
WINDOW_BYTES = 256 * 1024  # fills a link of 20 Mbit/s with a round trip of 0.1 s

_LEAST_WINDOW_BYTES = 4096  # half a second of a 64 kbit/s link
_QUEUEING_S = 0.5  # the delay that the backlog may add to the link's own
_TIMEOUT_S = (3.0, 30.0)  # least and most wait for an acknowledgement
_PROBE_EVERY_S = 2.0  # so that central's return is noticed promptly
_SILENCE_S = 8.0  # four probes unanswered
_BACKLOG_PER_S = 800  # batches, each 2 kB counting as one more; well under central's limit
_LIVE_BATCHES = 16  # more than this, unsent, is backlog
_REST_S = 0.02  # after a pass, for each batch that it read in vain


class Queued(Protocol):
    @property
    def stream(self) -> str: ...
    @property
    def seq(self) -> int: ...
    @property
    def payload(self) -> bytes: ...


class Queue(Protocol):
    """One station's batches, kept until they are released."""

    stream: str  # names its probes

    def pending(self) -> Iterator[Queued]: ...
    def release(self, ack: wire.Ack) -> None: ...


class _InFlight(NamedTuple):
    sent_s: float
    size_bytes: int


class Window:
    """How much a link takes. Senders that share a link share its window."""

    def __init__(self) -> None:
        self.used_bytes = 0
        self.paced_until_s = -math.inf
        self.reset()

    def reset(self) -> None:
        self.size_bytes = 4 * _LEAST_WINDOW_BYTES
        self.round_trip_s, self._least_round_trip_s = 0.0, math.inf

    def note_round_trip(self, round_trip_s: float, size_bytes: int) -> None:
        self._least_round_trip_s = min(self._least_round_trip_s + 0.001, round_trip_s)  # creeps up if the link slows
        self.round_trip_s += (round_trip_s - self.round_trip_s) / 4
        prompt = round_trip_s < self._least_round_trip_s + _QUEUEING_S
        self.resize(self.size_bytes + (size_bytes // 4 if prompt else -size_bytes // 2))

    def resize(self, size_bytes: int) -> None:
        self.size_bytes = min(max(_LEAST_WINDOW_BYTES, size_bytes), WINDOW_BYTES)


class Sender:
    def __init__(self, queue: Queue, centrals: Centrals, window: Window) -> None:
        self.centrals = centrals
        self.live: deque[Queued] = deque(maxlen=_LIVE_BATCHES)  # which are in the queue too
        self.heartbeat: bytes | None = None
        self.last_ack_s: float | None = None
        self._queue, self._window = queue, window
        self._backlog_paused = False  # central has stopped answering
        self._in_flight: dict[tuple[str, int], _InFlight] = {}  # in the order sent
        self._used_bytes = 0  # of the window
        self._probe: tuple[str, float] = ("", -math.inf)  # its stream, and when it was sent
        self._answered_s = -math.inf  # when the newest message that central answered was sent
        self.reconnected()

    def central_is_silent(self, now_s: float) -> bool:
        """Whether it has owed an answer for longer than a restart or a slow link explains."""
        return self._unanswered_since_s is not None and now_s - self._unanswered_since_s > _SILENCE_S

    def reconnected(self) -> None:
        self._in_flight.clear()
        self._unanswered_since_s: float | None = None
        self._timeout_s = _TIMEOUT_S[0]
        self._window.reset()
        self._end_pass(-math.inf)

    def acknowledge(self, payload: bytes, now_s: float) -> None:
        """Raises PayloadError for anything but an acknowledgement."""
        absent = self.centrals.absent
        by_all, ack = self.centrals.hear(wire.decode_ack(payload), now_s)
        self._queue.release(by_all)
        if absent != self.centrals.absent:
            self._end_pass(now_s)
        self.last_ack_s, self._unanswered_since_s, self._backlog_paused = now_s, None, False
        if ack.stream == self._probe[0]:
            self._answered_s = max(self._answered_s, self._probe[1])
        for stream, seq in list(self._in_flight):
            if stream == ack.stream and any(first <= seq <= last for first, last in ack.ranges):
                flight = self._in_flight.pop((stream, seq))
                self._answered_s = max(self._answered_s, flight.sent_s)
                self._window.note_round_trip(now_s - flight.sent_s, flight.size_bytes)
                self._timeout_s = min(max(_TIMEOUT_S[0], 4 * self._window.round_trip_s), _TIMEOUT_S[1])
        self._use_window()

    def due(self, now_s: float) -> list[bytes]:
        """Payloads to publish on the triggers topic now. Call it only while connected."""
        self._detect_losses(now_s)
        payloads = [self._send(entry, now_s) for entry in self.live]
        self.live.clear()
        if self.heartbeat:
            payloads.append(self.heartbeat)
            self.heartbeat = None
        self._use_window()
        if not self._backlog_paused:
            payloads += self._fill_window(now_s)
        if (self._backlog_paused or self.last_ack_s is None) and now_s >= self._probe[1] + _PROBE_EVERY_S:
            self._probe = f"{self._queue.stream}-{int(now_s)}", now_s
            payloads.append(wire.encode_probe(self._probe[0]))
        if self._unanswered_since_s is None and (self._in_flight or self._probe[1] == now_s):
            self._unanswered_since_s = now_s
        return payloads

    def _send(self, entry: Queued, now_s: float) -> bytes:
        self._in_flight[entry.stream, entry.seq] = _InFlight(now_s, len(entry.payload))
        return entry.payload

    def _use_window(self) -> None:
        """A station that central does not answer takes no room from the others."""
        used_bytes = 0 if self._backlog_paused else sum(flight.size_bytes for flight in self._in_flight.values())
        self._window.used_bytes += used_bytes - self._used_bytes
        self._used_bytes = used_bytes

    def _detect_losses(self, now_s: float) -> None:
        """A batch is lost if a later one was answered, or if nothing was for too long."""
        overtaken_s = min(self._answered_s, now_s - self._window.round_trip_s - 1)
        expired_s = now_s - self._timeout_s
        lost = [key for key, flight in self._in_flight.items() if flight.sent_s < max(overtaken_s, expired_s)]
        if not lost:
            return
        if not self._backlog_paused:
            self._window.resize(self._window.size_bytes // 2)
        if self._in_flight[lost[0]].sent_s >= overtaken_s:
            self._timeout_s = min(2 * self._timeout_s, _TIMEOUT_S[1])
            self._backlog_paused = True
        for key in lost:
            del self._in_flight[key]

    def _end_pass(self, next_s: float) -> None:
        self._backlog: Iterator[Queued] | None = None
        self._next_pass_s, self._skipped = next_s, 0

    def _fill_window(self, now_s: float) -> list[bytes]:
        payloads: list[bytes] = []
        window = self._window
        if self._backlog is None and now_s >= self._next_pass_s:
            self._backlog = self._queue.pending()
        window.paced_until_s = max(window.paced_until_s, now_s - 1)
        while (
            self._backlog
            and window.used_bytes < window.size_bytes
            and len(self._in_flight) < WINDOW_BATCHES
            and window.paced_until_s < now_s
        ):
            entry = next(self._backlog, None)
            if entry is None:
                self._end_pass(now_s + 1 + self._skipped * _REST_S)
            elif self.centrals.is_kept_for_absent(entry.stream, entry.seq):
                self._skipped += 1
                window.paced_until_s += 1 / _BACKLOG_PER_S
            elif (entry.stream, entry.seq) not in self._in_flight:
                payloads.append(self._send(entry, now_s))
                self._used_bytes += len(entry.payload)
                window.used_bytes += len(entry.payload)
                window.paced_until_s += (1 + len(entry.payload) // 2000) / _BACKLOG_PER_S
        return payloads
