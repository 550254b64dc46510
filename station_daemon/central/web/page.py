"""What the map's page loads. These routes are its own, and may change with it."""

import math
from functools import partial
from typing import Any

import numpy as np
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from station_daemon import basemap
from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import format_time
from station_daemon.central.archive.packing import columns_of
from station_daemon.central.archive.reader import LATEST_NS, NS_PER_MINUTE, ArchiveReader
from station_daemon.central.config.web import WebConfig
from station_daemon.central.web import network, storms
from station_daemon.central.web.api import MAX_INTEGER, glance_route, stroke_response
from station_daemon.central.web.assets import FILES, file_response
from station_daemon.central.web.parameters import Parameters
from station_daemon.central.web.queries import ArchiveQueries
from station_daemon.central.web.responses import json_response
from station_daemon.central.web.selection import TYPES
from station_daemon.records.columns import stroke_columns
from station_daemon.records.ids import id_of, key_of

MAX_STROKES = 50_000
_MAX_BARS = 360
_DEFAULT_MINUTES, _MAX_MINUTES = 60, 7 * 24 * 60
_MOST_COUNTED_AT_ONCE_NS = 31 * 24 * 60 * NS_PER_MINUTE
_NS_PER_MS = 10**6
_DECIMALS = 5  # about a metre


def _dots(columns: Any) -> dict[str, Any]:
    """Strokes as columns of only what is drawn."""
    time_ms = np.asarray(columns["time_ns"], np.int64) // _NS_PER_MS
    origin_ms = int(time_ms[0]) if len(time_ms) else 0
    return {
        "origin": format_time(origin_ms * _NS_PER_MS),
        "key": np.array(columns["key"], np.int64),
        "offset_ms": time_ms - origin_ms,
        "lat": np.round(columns["lat"], _DECIMALS),
        "lon": np.round(columns["lon"], _DECIMALS),
        "current_ka": np.array(columns["peak_current_ka"], np.float32).round(2),  # NaN is written as null
        "types": TYPES,
        **{name: np.array(columns[name], np.uint8) for name in ("ambiguous", "type", "current_assumed")},
    }


def _view(reader: ArchiveReader, start_ns: int, end_ns: int) -> dict[str, Any]:
    last_change = reader.last_change()
    found = reader.newest(start_ns, end_ns, limit=MAX_STROKES + 1)
    rows = found[-MAX_STROKES:]
    newest_ns = None if len(rows) else storms.newest_stroke_ns(reader)  # so that an empty view leads to the last storm
    return {
        "dots": _dots(columns_of(rows)),
        "partial": len(found) > MAX_STROKES,
        "limit": MAX_STROKES,
        "last_change": last_change,
        "newest": None if newest_ns is None else format_time(newest_ns),
    }


def _changes(reader: ArchiveReader, after: int) -> dict[str, Any]:
    feed = reader.changes(after)
    strokes = [change.stroke for change in feed.changes if change.stroke]
    return {
        "dots": _dots({**stroke_columns(strokes), "key": [key_of(stroke.id) for stroke in strokes]}),
        "retracted": [key_of(change.id) for change in feed.changes if not change.stroke],
        "last_change": feed.last,
        "reload": not feed.complete or reader.last_change() - feed.last > MAX_STROKES // 5,
    }


def _counts(reader: ArchiveReader, start_ns: int, end_ns: int) -> dict[str, Any]:
    """Strokes in each minute or, over a long range, in each few minutes."""
    bar_minutes = math.ceil((end_ns - start_ns) / NS_PER_MINUTE / _MAX_BARS)
    bar_ns = bar_minutes * NS_PER_MINUTE
    first_ns = start_ns - start_ns % bar_ns  # so that bars keep their shape as the live view slides
    bars = [0] * ((end_ns - 1 - first_ns) // bar_ns + 1)
    for minute_ns, strokes in reader.counts_per_minute(first_ns, first_ns + len(bars) * bar_ns, bar_minutes):
        bars[(minute_ns - first_ns) // bar_ns] += strokes
    return {"start": format_time(first_ns), "bar_minutes": bar_minutes, "strokes": bars}


def _network(reader: ArchiveReader, config: WebConfig) -> dict[str, Any]:
    return {
        **network.status(reader, config),
        "source": config.source,
        "public": config.public,
        "stations": network.stations(reader, config),
        "places": network.places(reader, config),
        "seconds_to_locate": reader.health().pending_windows,
    }


def _overlays(reader: ArchiveReader, config: WebConfig) -> dict[str, Any]:
    return {
        "cells": storms.cells(reader, config)["cells"],
        "record": storms.forecast_record(reader, config),
        "doubtful": storms.doubtful(reader, config),
        "visible": storms.visible_rings(reader, config),
    }


def _preloads(request: Request) -> str:
    """What the page will ask for, so that the archive is read while its modules load, and they load all at once."""
    links = [f"<map/{name}>; rel=modulepreload" for name in FILES if name.endswith(".js") and "/" not in name]
    minutes = request.query_params.get("minutes", str(_DEFAULT_MINUTES))
    if minutes.isascii() and minutes.isdigit() and "from" not in request.query_params:
        links.insert(0, f"<map/recent?minutes={minutes}>; rel=preload; as=fetch; crossorigin; fetchpriority=high")
    return ", ".join(links)


class Page:
    def __init__(self, config: WebConfig, queries: ArchiveQueries) -> None:
        self._config, self._queries = config, queries

    def routes(self) -> list[Route]:
        glance = partial(glance_route, self._queries, self._config)
        return [
            Route("/", self._index),
            Route("/map/settings", self._settings),
            glance("/map/network", _network),
            glance("/map/overlays", _overlays),
            glance("/map/forecast", storms.forecast_sources),
            Route("/map/view", self._view),
            Route("/map/recent", self._recent),
            Route("/map/stroke", self._stroke),
            Route("/map/changes", self._changes),
            Route("/map/counts", self._counts),
            Route("/map/{name:path}", self._file),
        ]

    async def _index(self, request: Request) -> Response:
        images = "* data:" if self._config.tile_url else "'self' data:"
        policy = f"default-src 'self'; img-src {images}; base-uri 'none'; form-action 'none'"
        response = file_response(request, "index.html")
        response.headers.update({"Content-Security-Policy": policy, "Link": _preloads(request)})
        return response

    async def _settings(self, request: Request) -> Response:
        tiles = {"tile_url": self._config.tile_url, "tile_attribution": self._config.tile_attribution}
        return json_response(request, {**tiles, "credit": basemap.CREDIT})

    async def _file(self, request: Request) -> Response:
        return file_response(request, request.path_params["name"])

    async def _view(self, request: Request) -> Response:
        span_ns = Parameters(request, "from", "to").span_ns()
        return await self._queries.view(lambda reader: json_response(request, _view(reader, *span_ns)))

    async def _recent(self, request: Request) -> Response:
        minutes = Parameters(request, "minutes").whole_number("minutes", _DEFAULT_MINUTES, 1, _MAX_MINUTES)

        def recent(reader: ArchiveReader) -> Response:
            start_ns = storms.present_ns(reader, self._config) - minutes * NS_PER_MINUTE
            return json_response(request, _view(reader, start_ns, LATEST_NS))

        return await self._queries.view(recent)

    async def _stroke(self, request: Request) -> Response:
        key = Parameters(request, "key").whole_number("key", 0, 0, MAX_INTEGER)
        return await stroke_response(request, self._queries, id_of(key))

    async def _changes(self, request: Request) -> Response:
        after = Parameters(request, "after").whole_number("after", 0, 0, MAX_INTEGER)
        return json_response(request, await self._queries.glance(_changes, after))

    async def _counts(self, request: Request) -> Response:
        start_ns, end_ns = Parameters(request, "from", "to").span_ns()
        if start_ns == end_ns:
            raise InputError("to must be after from")
        read = self._queries.view if end_ns - start_ns <= _MOST_COUNTED_AT_ONCE_NS else self._queries.search
        return json_response(request, await read(lambda reader: _counts(reader, start_ns, end_ns)))
