"""The HTTP API, as docs/api.md describes it."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from functools import partial
from typing import Any

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route

from station_daemon.basics.errors import JobError
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.config.web import WebConfig
from station_daemon.central.web import network, storms
from station_daemon.central.web.parameters import Parameters, whole_number
from station_daemon.central.web.queries import SHARED_S, ArchiveQueries
from station_daemon.central.web.responses import NO_STORE, encode, json_response
from station_daemon.central.web.search import search
from station_daemon.formats.write.outputs import stroke_fields

MAX_INTEGER = 2**63 - 1
_MAX_STREAMS = 500
_STATUS_EVERY_S = 5


def _event(name: str, data: Any, number: int | None = None) -> bytes:
    head = f"event: {name}\n" if number is None else f"id: {number}\nevent: {name}\n"
    return f"{head}data: ".encode() + encode(data) + b"\n\n"


def _events_after(reader: ArchiveReader, after: int) -> tuple[bytes, int]:
    feed = reader.changes(after, limit=500)
    if not feed.complete:
        last = reader.last_change()
        return _event("gap", {}, last), last
    events = (
        _event("stroke", stroke_fields(change.stroke), change.number)
        if change.stroke
        else _event("retraction", {"id": change.id, "revision": change.revision}, change.number)
        for change in feed.changes
    )
    return b"".join(events), feed.last


async def stroke_response(request: Request, queries: ArchiveQueries, stroke_id: str) -> Response:
    stroke = await queries.look_up(ArchiveReader.stroke, stroke_id)
    if stroke is None:
        raise HTTPException(404, "there is no such stroke, or later data disproved it")
    return json_response(request, stroke_fields(stroke))


def glance_route(
    queries: ArchiveQueries, config: WebConfig, path: str, query: Callable[[ArchiveReader, WebConfig], Any]
) -> Route:
    """A route that takes no parameters, so that all who ask at one moment share the answer."""

    async def answer(request: Request) -> Response:
        return json_response(request, await queries.glance(query, config))

    return Route(path, answer)


class Api:
    def __init__(self, config: WebConfig, queries: ArchiveQueries) -> None:
        self._config, self._queries = config, queries
        self._streams = 0

    def routes(self) -> list[Route]:
        glance = partial(glance_route, self._queries, self._config)
        return [
            Route("/strokes", partial(search, self._queries, "strokes")),
            Route("/strokes/{id}", self._stroke),
            Route("/flashes", partial(search, self._queries, "flashes")),
            glance("/cells", storms.cells),
            glance("/forecast/record", storms.forecast_record),
            glance("/stations", lambda reader, config: {"stations": network.stations(reader, config)}),
            glance("/places", lambda reader, config: {"places": network.places(reader, config)}),
            glance("/status", network.status),
            Route("/stream", self._stream),
        ]

    async def _stroke(self, request: Request) -> Response:
        return await stroke_response(request, self._queries, request.path_params["id"])

    async def _stream(self, request: Request) -> Response:
        Parameters(request)
        if self._streams >= _MAX_STREAMS:
            raise HTTPException(503, f"{_MAX_STREAMS} streams are open already: subscribe by MQTT instead")
        if resumed := request.headers.get("last-event-id"):
            after = whole_number("Last-Event-ID", resumed, 0, MAX_INTEGER)
        else:
            after = await self._queries.look_up(ArchiveReader.last_change)
        headers = NO_STORE | {"X-Accel-Buffering": "no"}
        events = self._events(after) if request.method == "GET" else iter(())
        return StreamingResponse(events, headers=headers, media_type="text/event-stream")

    async def _events(self, after: int) -> AsyncIterator[bytes]:
        """Each client has only its place in the archive's feed, so nothing piles up for a slow one."""
        self._streams += 1
        status_due_s = 0.0
        try:
            while True:
                if time.monotonic() >= status_due_s:
                    status_due_s = time.monotonic() + _STATUS_EVERY_S
                    yield _event("status", await self._queries.glance(network.status, self._config), after)
                events, reached = await self._queries.follow(_events_after, after)
                if events:
                    yield events
                if reached == after:
                    await asyncio.sleep(SHARED_S)
                after = reached
        except JobError:
            return  # the client's next attempt is answered with the cause
        finally:
            self._streams -= 1
