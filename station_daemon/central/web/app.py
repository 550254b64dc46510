"""The web application: the page, the API, and the checks that monitors poll."""

import re
import time
from functools import partial
from pathlib import Path

from starlette.applications import Starlette
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from station_daemon.basics.errors import InputError, JobError
from station_daemon.central import public
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.config.web import WebConfig
from station_daemon.central.web import metrics
from station_daemon.central.web.api import Api
from station_daemon.central.web.page import Page
from station_daemon.central.web.queries import ArchiveQueries
from station_daemon.central.web.responses import json_response

_PUBLIC_METRIC = re.compile(rb"(# (HELP|TYPE) )?sferic_(healthy|stations_up|strokes_total) ")


def _with_headers(app: ASGIApp) -> ASGIApp:
    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers["X-Content-Type-Options"] = "nosniff"
                headers.setdefault("Cache-Control", "no-cache")  # or an upgrade would mix old scripts with new
            await send(message)

        await app(scope, receive, send_with_headers)

    return serve


def _metrics(reader: ArchiveReader) -> bytes:
    return metrics.render(reader, time.time_ns())


def _public_metrics(reader: ArchiveReader) -> bytes:
    return b"".join(line for line in _metrics(reader).splitlines(keepends=True) if _PUBLIC_METRIC.match(line))


def create_app(config: WebConfig, state_dir: Path) -> Starlette:
    queries = ArchiveQueries(partial(public.PublicReader if config.public else ArchiveReader, state_dir))

    async def refuse(request: Request, error: Exception) -> Response:
        if isinstance(error, HTTPException):
            response = json_response(request, {"error": error.detail}, error.status_code)
            response.headers.update(error.headers or {})
            return response
        names_a_file = isinstance(error, JobError) or str(state_dir) in str(error)
        words = public.PROBLEM if config.public and names_a_file else str(error)
        return json_response(request, {"error": words}, 400 if isinstance(error, InputError) else 503)

    async def healthz(_: Request) -> Response:
        problem = (await queries.health()).problem(time.time_ns())
        if not problem:
            return PlainTextResponse("ok\n")
        return PlainTextResponse(f"{public.PROBLEM if config.public else problem}\n", 503)

    async def prometheus(_: Request) -> Response:
        return Response(
            await queries.glance(_public_metrics if config.public else _metrics), media_type=metrics.CONTENT_TYPE
        )

    return Starlette(
        routes=[
            Route("/healthz", healthz),
            Route("/metrics", prometheus),
            Mount("/api/v1", routes=Api(config, queries).routes()),
            *Page(config, queries).routes(),
        ],
        middleware=[Middleware(_with_headers)],
        exception_handlers=dict.fromkeys((HTTPException, InputError, JobError), refuse),
    )
