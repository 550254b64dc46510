"""A bounded queue from the link's thread to the main one, in which live batches overtake a backlog."""

import re
from collections import deque

from station_daemon.basics.utc import NS_PER_S, format_time
from station_daemon.link import wire
from station_daemon.link.mqtt import Message

_END = re.compile(rb'"end": ?"([^"]*)"')
_END_WITHIN_BYTES = 400
_LIVE_NS = 5 * NS_PER_S
_LANE_BYTES = 32 * 2**20
_TAKEN_BYTES_AT_ONCE = 2 * 2**20


class _Lane:
    """Each count is written by one thread only, so none needs a lock."""

    def __init__(self, room: int, at_once: int) -> None:
        self.messages: deque[Message] = deque()
        self._waiting: set[Message] = set()
        self._room, self._at_once = room, at_once
        self._bytes_in = self._bytes_out = 0

    def put(self, message: Message) -> bool:
        if message in self._waiting and message.topic.endswith("/triggers"):
            return True  # sent again before its turn came; queueing it would lengthen the wait that caused it
        if len(self.messages) >= self._room or self._bytes_in - self._bytes_out >= _LANE_BYTES:
            return False
        self._bytes_in += len(message.payload) + len(message.topic)
        self._waiting.add(message)
        self.messages.append(message)
        return True

    def take(self) -> list[Message]:
        taken: list[Message] = []
        most_bytes = self._bytes_out + _TAKEN_BYTES_AT_ONCE
        while self.messages and len(taken) < self._at_once and self._bytes_out < most_bytes:
            taken.append(self.messages.popleft())
            self._waiting.discard(taken[-1])
            self._bytes_out += len(taken[-1].payload) + len(taken[-1].topic)
        return taken


class Inbox:
    def __init__(self) -> None:
        self._live, self._backlog = _Lane(room=10_000, at_once=2000), _Lane(room=10_000, at_once=400)
        self._live_from = b""
        self._refused = self._refused_told = 0

    def __len__(self) -> int:
        return len(self._live.messages) + len(self._backlog.messages)

    def put(self, message: Message) -> None:
        """A glance at the batch's end picks the lane. That decides only the order, so it need not be true."""
        if len(message.payload) > wire.MAX_PAYLOAD_BYTES:
            message = message._replace(payload=message.payload[: wire.MAX_PAYLOAD_BYTES + 1])  # still too long
        end = _END.search(message.payload, 0, _END_WITHIN_BYTES)
        lane = self._backlog if end and end[1] < self._live_from else self._live
        self._refused += not lane.put(message)

    def take(self, now_ns: int) -> list[Message]:
        self._live_from = format_time(now_ns - _LIVE_NS).encode()
        return self._live.take() + self._backlog.take()

    def take_refused(self) -> int:
        told, self._refused_told = self._refused_told, self._refused
        return self._refused_told - told
