"""The web application: the page, the API, and the checks that monitors poll."""

import time
from functools import partial
from pathlib import Path

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Mount, Route

from station_daemon.basics.errors import InputError, JobError
from station_daemon.central import public
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.config.web import WebConfig
from station_daemon.central.web import metrics
from station_daemon.central.web.api import Api
from station_daemon.central.web.page import Page
from station_daemon.central.web.queries import ArchiveQueries
from station_daemon.central.web.responses import NO_STORE, json_response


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
            return PlainTextResponse("ok\n", 200, NO_STORE)
        return PlainTextResponse(f"{public.PROBLEM if config.public else problem}\n", 503, NO_STORE)

    def measure(reader: ArchiveReader) -> bytes:
        return metrics.render(reader, time.time_ns(), public=config.public)

    async def prometheus(_: Request) -> Response:
        return Response(await queries.glance(measure), 200, NO_STORE, metrics.CONTENT_TYPE)

    return Starlette(
        routes=[
            Route("/healthz", healthz),
            Route("/metrics", prometheus),
            Mount("/api/v1", routes=Api(config, queries).routes()),
            *Page(config, queries).routes(),
        ],
        exception_handlers=dict.fromkeys((HTTPException, InputError, JobError), refuse),
    )
