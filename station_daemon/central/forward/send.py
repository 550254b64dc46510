"""The forwarding process: towards each other central's broker, it does what the stations themselves would."""

import json
import logging
import os
import pickle
import secrets
import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from station_daemon.basics.errors import InputError, JobError
from station_daemon.central.archive.store import Route, Store
from station_daemon.central.config.forward import ForwardConfig
from station_daemon.link import wire
from station_daemon.link.centrals import Centrals
from station_daemon.link.delivery import WINDOW_BATCHES, Sender, Window
from station_daemon.link.mqtt import Link, Message
from station_daemon.runtime.logs import start_logging

log = logging.getLogger("station_daemon.central.forward")

_TURN_S, _REPORT_EVERY_S = 0.1, 0.5
_DELETED_WITHIN_S = 60.0  # by central, once it is told; a row that outlasts this is only sent again
_MOST_OFFERED = 4 * WINDOW_BATCHES
_MOST_ACKS, _MOST_ACK_BYTES = 10_000, 16 * 1024
_NAMES_SHOWN = 5


class Row(NamedTuple):
    id: int
    route: int
    stream: str
    seq: int  # None for a heartbeat
    is_live: bool
    payload: bytes


class Outgoing(Store):
    """The queues, less the rows that are acknowledged and that central is about to delete."""

    _ROWS = "SELECT id, route, stream, seq, is_live, CAST(payload AS BLOB) FROM outgoing"

    def __init__(self, state_dir: Path) -> None:
        super().__init__(state_dir)
        self.acknowledged: dict[int, float] = {}  # rows, and when
        self.unreported: list[int] = []
        self._followed = self._number("SELECT max(id) FROM outgoing")

    def live(self) -> list[Row]:
        """Those that have come since the last call."""
        after, self._followed = self._followed, max(self._followed, self._number("SELECT max(id) FROM outgoing"))
        sql = f"{self._ROWS} WHERE id > ? AND id <= ? AND is_live ORDER BY id"
        return [Row(*row) for row in self._query(sql, after, self._followed)]

    def backlog(self, route: int) -> Iterator[Row]:
        sql, last = f"{self._ROWS} WHERE route = ? AND id > ? AND id <= ? AND seq IS NOT NULL ORDER BY id LIMIT 16", 0
        while rows := self._query(sql, route, last, self._followed):
            yield from (Row(*row) for row in rows if row[0] not in self.acknowledged)
            last = rows[-1][0]

    def release(self, row: int) -> None:
        self.acknowledged[row] = time.monotonic()
        self.unreported.append(row)

    def take_acknowledged(self) -> list[int]:
        since_s = time.monotonic() - _DELETED_WITHIN_S
        self.acknowledged = {row: at_s for row, at_s in self.acknowledged.items() if at_s > since_s}
        rows, self.unreported = self.unreported, []
        return rows


class StationQueue:
    """What waits for one peer, of one station."""

    def __init__(self, outgoing: Outgoing, route: int) -> None:
        self.stream = f"forward-{secrets.token_hex(4)}"
        self._outgoing, self._route = outgoing, route
        self._offered: dict[tuple[str, int], int] = {}  # the row that an acknowledgement would stand for

    def offer(self, row: Row) -> bool:
        """False while an earlier batch has the same number, as those of a station restored from a copy can."""
        if len(self._offered) >= _MOST_OFFERED:
            del self._offered[next(iter(self._offered))]
        return self._offered.setdefault((row.stream, row.seq), row.id) == row.id

    def pending(self) -> Iterator[Row]:
        return filter(self.offer, self._outgoing.backlog(self._route))

    def release(self, ack: wire.Ack) -> None:
        for stream, seq in list(self._offered):
            if stream == ack.stream and any(first <= seq <= last for first, last in ack.ranges):
                self._outgoing.release(self._offered.pop((stream, seq)))


class _Station:
    def __init__(self, route: Route, outgoing: Outgoing, window: Window) -> None:
        self.name, self.route, self.queue = route.station, route.route, StationQueue(outgoing, route.route)
        centrals = Centrals()
        with suppress(ValueError):  # it is learnt again
            centrals = Centrals(route.centrals)
        self.sender, self.saved = Sender(self.queue, centrals, window), centrals.saved


class Peer:
    """Another central, and the link to its broker."""

    def __init__(self, config: ForwardConfig, outgoing: Outgoing, own_id: str) -> None:
        window, routes = Window(), outgoing.routes()
        ours = (route for route in routes if route.peer == config.name and route.station in config.stations)
        self._turns = deque(_Station(route, outgoing, window) for route in ours)
        self._by_route = {station.route: station for station in self._turns}
        self._by_topic = {wire.station_topic(station.name, "ack"): station for station in self._turns}
        self._acks: deque[tuple[Message, float]] = deque(maxlen=_MOST_ACKS)
        self._own_id, self._connection, self._config_fault = own_id.encode(), 0, ""
        self.link: Link | None = None
        try:
            client_id = f"sferic-forward-{secrets.token_hex(4)}"
            self.link = Link(config.mqtt, client_id, list(self._by_topic), on_message=self._received)
            self.link.start()
        except InputError as error:
            self._config_fault = f"{error}; mend that and restart central"

    def _received(self, message: Message) -> None:
        """A bridge between the two brokers brings this central's own acknowledgements, which prove nothing."""
        if len(message.payload) <= _MOST_ACK_BYTES and self._own_id not in message.payload:
            self._acks.append((message, time.monotonic()))

    def exchange(self, live: list[Row], now_s: float) -> None:
        for row in live:
            if station := self._by_route.get(row.route):
                station.sender.heartbeat = row.payload if row.seq is None else None
                if row.seq is not None and station.queue.offer(row):
                    station.sender.live.append(row)
        for _ in range(len(self._acks)):
            message, at_s = self._acks.popleft()
            with suppress(wire.PayloadError):
                self._by_topic[message.topic].sender.acknowledge(message.payload, at_s)
        link = self.link
        if not (link and link.connected) or link.unsent > 2 * (WINDOW_BATCHES + len(self._turns)):
            return
        if self._connection != link.connections:
            self._connection = link.connections
            for station in self._turns:
                station.sender.reconnected()
        self._turns.rotate(-1)  # the first has the window's room
        for station in self._turns:
            for payload in station.sender.due(now_s):
                link.publish(wire.station_topic(station.name, "triggers"), payload)

    def state(self, now_s: float) -> tuple[bool, str]:
        if not (self.link and self.link.connected):
            return False, self.link.problem if self.link else self._config_fault
        stations = self._by_route.values()
        if silent := [station.name for station in stations if station.sender.central_is_silent(now_s)]:
            names = ", ".join(silent[:_NAMES_SHOWN]) + (" and others" if silent[_NAMES_SHOWN:] else "")
            advice = "ask its operator whether it runs, and whether the login was issued for these stations"
            return True, f"the other central does not acknowledge {names}: {advice}"
        findings = (f"{s.name}: {words}" for s in stations if (words := s.sender.centrals.finding()))
        return True, next(findings, "")

    def take_centrals(self) -> Iterator[tuple[int, str]]:
        for station in self._turns:
            if station.saved != station.sender.centrals.saved:
                station.saved = station.sender.centrals.saved
                yield station.route, station.saved


def _forward(state_dir: Path, own_id: str, forwards: tuple[ForwardConfig, ...]) -> None:
    outgoing, report_s = Outgoing(state_dir), 0.0
    peers = {forward.name: Peer(forward, outgoing, own_id) for forward in forwards}
    while True:
        live = outgoing.live()
        for peer in peers.values():
            peer.exchange(live, time.monotonic())
        if (now_s := time.monotonic()) >= report_s:
            report_s = now_s + _REPORT_EVERY_S
            centrals = [pair for peer in peers.values() for pair in peer.take_centrals()]
            links = {name: peer.state(now_s) for name, peer in peers.items()}
            print(json.dumps([outgoing.take_acknowledged(), centrals, links]), flush=True)
        time.sleep(_TURN_S)


if __name__ == "__main__":
    os.nice(5)  # locating comes first
    start_logging()
    logging.getLogger("station_daemon.link").setLevel(logging.ERROR)  # central tells of each link, by its name
    try:
        _forward(*pickle.load(sys.stdin.buffer))
    except (BrokenPipeError, EOFError):  # central has ended, however it did
        os._exit(0)
    except JobError as error:
        log.error("forwarding stops: %s", error)
