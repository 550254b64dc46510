"""Requests for the strokes or flashes of a span: answered as a page of JSON, or whole as a file."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import islice
from typing import Any, ClassVar, Generic, TypeVar

from orjson import Fragment
from starlette.requests import Request
from starlette.responses import Response

from station_daemon.basics.errors import InputError
from station_daemon.central.archive.reader import EARLIEST_NS, LATEST_NS, ArchiveReader
from station_daemon.central.web.download import MEDIA_TYPES, Download
from station_daemon.central.web.parameters import Parameters
from station_daemon.central.web.queries import ArchiveQueries
from station_daemon.central.web.responses import encode, json_response
from station_daemon.central.web.selection import PARAMETERS, Selection
from station_daemon.formats.write.outputs import encode_flashes, encode_strokes, flash_fields, stroke_fields
from station_daemon.records import Flash, Stroke
from station_daemon.records.ids import is_id, key_of

_Record = TypeVar("_Record", Stroke, Flash)
_PAGE_SIZE, _MAX_PAGE_SIZE = 1000, 10_000


def _parse_cursor(cursor: str) -> tuple[int, int]:
    """The time and key of the last record that the client has."""
    if not cursor:
        return EARLIEST_NS, -1
    time_ns, _, its_id = cursor.partition("_")
    if not (re.fullmatch("[0-9]{1,19}", time_ns) and is_id(its_id)):
        raise InputError(f"{cursor[:60]!r} is not a cursor that an earlier page gave")
    return min(int(time_ns), LATEST_NS), key_of(its_id)


class _SpanSearch(ABC, Generic[_Record]):
    name: ClassVar[str]

    def __init__(self, request: Request) -> None:
        given = Parameters(request, "from", "to", *PARAMETERS, "format", "limit", "cursor")
        self._request = request
        self._start_ns, self._end_ns = given.span_ns(EARLIEST_NS, LATEST_NS)
        self._selection = Selection.read(given)
        self._format = given.choice("format", ("json", *MEDIA_TYPES))
        self._limit = given.whole_number("limit", _PAGE_SIZE, 1, _MAX_PAGE_SIZE)
        self._after = _parse_cursor(given.text("cursor"))
        if self._format in MEDIA_TYPES and (given.text("limit") or given.text("cursor")):
            raise InputError(f"a {self._format} file holds the whole span, so it takes no limit or cursor")

    async def answer(self, queries: ArchiveQueries) -> Response:
        if self._format in MEDIA_TYPES:
            return Download(self.name, self._format, queries.stream(self._file))
        return await queries.search(self._page)

    def _page(self, reader: ArchiveReader) -> Response:
        records = self._records(reader, max(self._start_ns, self._after[0]))
        unseen = (record for record in records if (record.time_ns, key_of(record.id)) > self._after)
        found, cursor = [], None
        for record in islice(unseen, self._limit):
            found.append(Fragment(encode(self._fields(record))))  # text takes a tenth of the objects' memory
            cursor = f"{record.time_ns}_{record.id}"
        return json_response(self._request, {self.name: found, "cursor": cursor if next(unseen, None) else None})

    @abstractmethod
    def _records(self, reader: ArchiveReader, start_ns: int) -> Iterator[_Record]: ...

    @abstractmethod
    def _fields(self, record: _Record) -> dict[str, Any]: ...

    @abstractmethod
    def _file(self, reader: ArchiveReader) -> Iterator[bytes]: ...


class StrokeSearch(_SpanSearch[Stroke]):
    name = "strokes"

    def _records(self, reader: ArchiveReader, start_ns: int) -> Iterator[Stroke]:
        return reader.strokes(start_ns, self._end_ns, self._selection.holds, picks=True)

    def _fields(self, record: Stroke) -> dict[str, Any]:
        return stroke_fields(record)

    def _file(self, reader: ArchiveReader) -> Iterator[bytes]:
        return encode_strokes(reader.columns(self._start_ns, self._end_ns, self._selection.holds), self._format)


class FlashSearch(_SpanSearch[Flash]):
    name = "flashes"

    def _records(self, reader: ArchiveReader, start_ns: int) -> Iterator[Flash]:
        return self._selection.flashes(reader.flashes(start_ns, self._end_ns))

    def _fields(self, record: Flash) -> dict[str, Any]:
        return flash_fields(record)

    def _file(self, reader: ArchiveReader) -> Iterator[bytes]:
        return encode_flashes(self._records(reader, self._start_ns), self._format)
