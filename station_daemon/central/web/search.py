"""Requests for the strokes or flashes of a span: answered as a page of JSON, or whole as a file."""

import re
import time
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, Literal

from orjson import Fragment
from starlette.requests import Request
from starlette.responses import Response

from station_daemon.basics.errors import InputError
from station_daemon.central.archive.reader import EARLIEST_NS, LATEST_NS, ArchiveReader
from station_daemon.central.web.download import MEDIA_TYPES, Download
from station_daemon.central.web.parameters import Parameters
from station_daemon.central.web.queries import ArchiveQueries
from station_daemon.central.web.responses import encode, json_response
from station_daemon.central.web.selection import PARAMETERS, read_selection
from station_daemon.formats.write.outputs import flash_fields, flashes_text, stroke_fields, strokes_text
from station_daemon.records.ids import is_id, key_of

_PAGE_SIZE, _MAX_PAGE_SIZE = 1000, 10_000
PAGE_S = 10.0  # after which a page ends, however short it is


def _parse_cursor(cursor: str) -> tuple[int, int]:
    """The time and key of the last record that the client has, or a time alone if it has all before that."""
    if not cursor:
        return EARLIEST_NS, -1
    time_ns, _, its_id = cursor.partition("_")
    if not (re.fullmatch("[0-9]{1,19}", time_ns) and (is_id(its_id) or not its_id)):
        raise InputError(f"{cursor[:60]!r} is not a cursor that an earlier page gave")
    return min(int(time_ns), LATEST_NS), key_of(its_id) if its_id else -1


async def search(queries: ArchiveQueries, name: Literal["strokes", "flashes"], request: Request) -> Response:
    given = Parameters(request, "from", "to", *PARAMETERS, "format", "limit", "cursor")
    start_ns, end_ns = given.span_ns()
    selection = read_selection(given)
    format = given.choice("format", ("json", *MEDIA_TYPES))
    limit = given.whole_number("limit", _PAGE_SIZE, 1, _MAX_PAGE_SIZE)
    after = _parse_cursor(given.text("cursor"))

    def steps(reader: ArchiveReader) -> Iterator[tuple[Iterable[Any], int]]:
        span_ns = max(start_ns, after[0]), end_ns
        if name == "strokes":
            return reader.stroke_steps(*span_ns, selection.holds, picks=True)
        return selection.flash_steps(reader, *span_ns)

    def file(reader: ArchiveReader) -> Iterator[str]:
        if name == "strokes":
            return strokes_text(reader.columns(start_ns, end_ns, selection.holds), format)
        return flashes_text((flash for some, _ in steps(reader) for flash in some), format)

    def page(reader: ArchiveReader) -> Response:
        found: list[Fragment] = []
        cursor, deadline_s = None, time.monotonic() + PAGE_S
        for records, reached_ns in steps(reader):
            for record in (record for record in records if (record.time_ns, key_of(record.id)) > after):
                if len(found) == limit:
                    return json_response(request, {name: found, "cursor": cursor})
                fields = stroke_fields(record) if name == "strokes" else flash_fields(record)
                found.append(Fragment(encode(fields)))  # text takes a tenth of the objects' memory
                cursor = f"{record.time_ns}_{record.id}"
            if time.monotonic() >= deadline_s and max(start_ns, after[0]) < reached_ns < end_ns:
                return json_response(request, {name: found, "cursor": f"{reached_ns}_"})
        return json_response(request, {name: found, "cursor": None})

    if format not in MEDIA_TYPES:
        return await queries.search(page)
    if given.text("limit") or given.text("cursor"):
        raise InputError(f"a {format} file holds the whole span, so it takes no limit or cursor")
    return Download(name, format, partial(queries.stream, file))
