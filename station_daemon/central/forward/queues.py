"""Central's side of forwarding: the batches that wait in the archive for each other central.

A batch joins in the transaction that stores it, as the bytes that its station sent. It thus keeps its stream and
number, by which a central knows it again however it came, so that nothing is doubled and nothing circles.
"""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.writer import Archive
from station_daemon.central.config.forward import ForwardConfig
from station_daemon.central.health import ForwardState
from station_daemon.link.wire import Batch

log = logging.getLogger(__name__)

_LOSS_SHOWN_NS = 86_400 * NS_PER_S


class Progress(NamedTuple):
    """What the forwarding process reports."""

    acknowledged: list[int]  # rows of `outgoing`
    centrals: list[tuple[int, str]]  # by route, who answers there, if that has changed
    links: dict[str, tuple[bool, str]]  # by peer: whether it is connected, and what is wrong


class Queues:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._forwards: Sequence[ForwardConfig] | None = None
        self._routes: dict[str, list[int]] = {}  # by station
        self._links: dict[str, tuple[bool, str]] = {}
        self._progress: list[Progress] = []
        self._problems: dict[str, str] = {}  # as last logged

    def configure(self, forwards: Sequence[ForwardConfig]) -> None:
        if forwards is self._forwards:
            return
        wanted = {(forward.name, station) for forward in forwards for station in forward.stations}
        if wanted:
            with self._archive.transaction():
                self._archive.add_routes(sorted(wanted))
        self._forwards, self._routes = forwards, {}
        for route in self._archive.routes():
            if (route.peer, route.station) in wanted:
                self._routes.setdefault(route.station, []).append(route.route)
            elif route.batches:
                words = "station %s is no longer passed on to %s: the %d batches that waited are discarded"
                log.warning(words, route.station, route.peer, route.batches)

    def add(self, batches: Iterable[tuple[str, Batch, bytes, bool]]) -> None:
        """Each with its station, its payload, and whether it is live. Call inside the transaction that stores them."""
        if self._routes:
            self._archive.add_outgoing(
                (route, batch.stream, batch.seq, is_live, payload)
                for station, batch, payload, is_live in batches
                for route in self._routes.get(station, ())
            )

    def hear(self, progress: Iterable[Progress]) -> None:
        self._progress += progress

    def upkeep(self, utc_ns: int) -> dict[str, ForwardState]:
        """Delete what is acknowledged, unwanted or over a limit. Call inside a transaction."""
        archive, peers = self._archive, defaultdict(list)
        for acknowledged, centrals, self._links in self._progress:  # noqa: B020
            archive.remove_outgoing(acknowledged)
            archive.put_route_centrals(centrals)
        self._progress.clear()
        is_clearing = False
        for route in archive.routes():
            if route.route in self._routes.get(route.station, ()):
                peers[route.peer].append(route)
            elif not is_clearing:  # a little at a time, so that locating does not wait
                is_clearing = archive.remove_route(route.route)
        states = {}
        for forward in self._forwards or ():
            routes, limit_bytes = peers[forward.name], round(forward.queue_limit_mb * 1e6)
            size_bytes, dropped = sum(route.bytes for route in routes), sum(route.dropped for route in routes)
            excess_bytes = size_bytes - limit_bytes
            # The longest queues pay, so that a station which the other central refuses costs the rest nothing.
            for route in sorted(routes, key=lambda route: -route.bytes)[:4] if excess_bytes > 0 else ():
                excess_bytes -= archive.drop_outgoing(route.route, excess_bytes, utc_ns)
            connected, problem = self._links.get(forward.name, (False, ""))
            cure = "mend or widen the link, or raise forward.queue_limit_mb"
            if any(route.dropped and utc_ns - route.dropped_ns < _LOSS_SHOWN_NS for route in routes):
                problem = f"its queue has overflowed, and the oldest batches will never reach it: {problem or cure}"
            elif size_bytes > limit_bytes / 2:
                problem = f"its queue is over half full: {problem or cure}"
            if problem != self._problems.get(forward.name, ""):
                self._problems[forward.name] = problem
                log.log(
                    logging.WARNING if problem else logging.INFO, "forward %s: %s", forward.name, problem or "mended"
                )
            states[forward.name] = ForwardState(
                connected=connected,
                problem=problem,
                waiting_batches=sum(route.batches for route in routes),
                waiting_bytes=size_bytes,
                dropped_batches=dropped,
            )
        return states
