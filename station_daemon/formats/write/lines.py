"""Columns of records as lines of CSV, JSON Lines or GeoJSON."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from itertools import chain
from typing import Any

import numpy as np

from station_daemon.formats.read.cells import guard_text
from station_daemon.formats.write import spelling
from station_daemon.formats.write.spelling import Pieces, Words
from station_daemon.records.columns import PICK_COLUMNS, Columns, Labels, Layout
from station_daemon.records.fields import TEXT, TIME, UNKNOWN_NS, Field
from station_daemon.records.ids import SERIAL_BITS

_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_FLAGS = spelling.texts(["false", "true"])
_GEOMETRIES = spelling.texts(['{"type":"Point","coordinates":', '{"type":"MultiPoint","coordinates":['])
_POSITION_DECIMALS = 7


def csv_text(text: str) -> str:
    text = guard_text(text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _json_text(text: str) -> str:
    return json.encoder.encode_basestring_ascii(text)


@lru_cache(maxsize=8)
def _label_words(names: tuple[str, ...], is_json: bool) -> Words:
    return spelling.texts((_json_text(name) if name else "null") if is_json else csv_text(name) for name in names)


def _ids(keys: Any) -> Pieces:
    return [*spelling.integers(keys >> SERIAL_BITS), b"-", *spelling.integers(keys & ((1 << SERIAL_BITS) - 1))]


def _quoted(spell: Callable[[Any], Pieces], values: Any) -> Pieces:
    return [b'"', *spell(values), b'"']


def _spell(row: Field, values: Any, is_json: bool) -> Pieces:
    blank = b"null" if is_json else b""
    if row.choices:
        values = Labels(row.choices, values)
    if isinstance(values, Labels):
        return [_label_words(values.names, is_json).take(values.codes, axis=0)]
    if row.dtype == TEXT and values.dtype == object:
        return [spelling.texts(map(_json_text if is_json else csv_text, values))]
    values = np.ascontiguousarray(values)
    if row.dtype == TEXT:
        return _quoted(_ids, values) if is_json else _ids(values)
    if row.dtype == TIME:
        spell = partial(_quoted, spelling.times) if is_json else spelling.integers
        return spelling.where(values != UNKNOWN_NS, spell, values, blank)
    if row.dtype == "?":
        return [_FLAGS.take(values, axis=0, mode="clip") if values.any() else b"false"]
    if values.dtype.kind != "f":
        return spelling.integers(values)
    is_known = spelling.can_be_spelled(values, row.decimals)
    return spelling.where(is_known, partial(spelling.decimals, digits=row.decimals), values, blank)


def csv_lines(cells: Iterable[Pieces], count: int) -> bytes:
    return spelling.assemble([*[piece for cell in cells for piece in (b",", *cell)][1:], b"\n"], count)


def _members(layout: Layout, columns: Columns) -> Pieces:
    """A JSON object without its closing brace."""
    pieces: Pieces = []
    for name, row in layout.items():
        pieces += [f'{"," if pieces else "{"}"{row.json_name}":'.encode(), *_spell(row, columns[name], is_json=True)]
    return pieces


def _with_picks(members: Pieces, counts: Any, picks: Columns) -> bytes:
    """Strokes and picks are spelled apart, with a line break wherever the text changes from one to the other."""
    heads = spelling.assemble([*members, b',"picks":[\n'], len(counts)).split(b"\n")
    lists = [b""] * len(counts)
    if total := int(counts.sum()):
        ends = np.full(total, ord(","), np.uint32)
        ends[counts.cumsum()[counts > 0] - 1] = ord("\n")
        texts = iter(spelling.assemble([*_members(PICK_COLUMNS, picks), b"}", ends], total).split(b"\n"))
        lists = [next(texts) if count else b"" for count in counts.tolist()]
    return b"".join(chain.from_iterable(zip(heads, lists, [b"]}\n"] * len(counts), strict=False)))


def _count(columns: Columns) -> int:
    return len(columns["time_ns" if "time_ns" in columns else "lat"])


def csv_header(layout: Layout) -> list[str]:
    """The time comes twice: as text for the eye, and as a number."""
    return [name for column in layout for name in (("time", column) if column == "time_ns" else (column,))]


def as_csv(layout: Layout, chunks: Iterable[Columns]) -> Iterator[bytes]:
    header = csv_header(layout)
    yield csv_lines(([name.encode()] for name in header), 1)
    for columns in filter(_count, chunks):
        cells = (
            spelling.times(columns["time_ns"]) if name == "time" else _spell(layout[name], columns[name], is_json=False)
            for name in header
        )
        yield csv_lines(cells, _count(columns))


def as_json_lines(layout: Layout, chunks: Iterable[Columns]) -> Iterator[bytes]:
    for columns in filter(_count, chunks):
        members = _members(layout, columns)
        if "picks" in columns:
            yield _with_picks(members, columns["pick_count"].astype(np.int64), columns["picks"])
        else:
            yield spelling.assemble([*members, b"}\n"], _count(columns))


def _position(lon_lat: Any) -> Pieces:
    lon, lat = (spelling.decimals(np.ascontiguousarray(degrees), _POSITION_DECIMALS) for degrees in lon_lat.T)
    return [b"[", *lon, b",", *lat, b"]"]


def _geometry(columns: Columns) -> Pieces:
    """A point, or with a second solution both, so that no map shows one as the place."""
    first = np.column_stack([columns["lon"], columns["lat"]])
    second = np.column_stack([columns.get(name, first[:, 0] * np.nan) for name in ("alt_lon", "alt_lat")])
    has_two = np.isfinite(second).all(axis=1)
    rest = spelling.where(has_two, lambda some: [b",", *_position(some), b"]"], second, b"")
    return [_GEOMETRIES.take(has_two, axis=0, mode="clip"), *_position(first), *rest, b"}"]


def as_geojson(layout: Layout, chunks: Iterable[Columns]) -> Iterator[bytes]:
    def features(columns: Columns) -> bytes:
        head = [b',\n{"type":"Feature","geometry":', *_geometry(columns), b',"properties":']
        return spelling.assemble([*head, *_members(layout, columns), b"}}"], _count(columns))

    return feature_collection(map(features, filter(_count, chunks)))


def feature_collection(features: Iterable[bytes]) -> Iterator[bytes]:
    """Each feature starts with a comma and a line break."""
    yield b'{"type":"FeatureCollection","features":['
    for index, text in enumerate(features):
        yield text if index else text[1:]
    yield b"\n]}\n"
