"""Columns of records as lines of CSV, JSON Lines or GeoJSON.

A column is spelt at a time, since `csv` and `json` take five times as long over a large export, row by row.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.utc import NS_PER_S, format_time
from station_daemon.formats.guard import csv_text
from station_daemon.records.columns import PICK_COLUMNS, STROKE_COLUMNS, Columns, Labels, Layout
from station_daemon.records.fields import TEXT, TIME, UNKNOWN_NS, Field
from station_daemon.records.ids import SERIAL_BITS

_Pieces = list[str | list[str]]  # of a line: a text that all lines share, or one for each

_LINES_AT_ONCE = 256  # so that their text stays in the processor's cache


def _numbers(values: NDArray[Any], decimals: int = 0) -> list[str]:
    """As `%d` or `%f` spells them. orjson is three times as fast, but a station's install lacks it."""
    form = f"%.{decimals}f" if values.dtype.kind == "f" else "%d"
    try:
        from orjson import OPT_SERIALIZE_NUMPY, dumps
    except ImportError:
        return [form % value for value in values.tolist()]
    if form == "%d":
        return dumps(values.astype(np.int64), option=OPT_SERIALIZE_NUMPY).decode()[1:-1].split(",")
    # orjson drops trailing zeros, so each number gets a last digit 1, which the split takes off again.
    sizes = (np.rint(np.abs(values, dtype=np.float64) * 10**decimals) * 10 + 1) / 10 ** (decimals + 1)
    is_plain = (sizes > 1e-4) & (sizes < 10 ** (14 - decimals))  # no exponent, and at most a float's 15 digits
    listed = dumps(np.where(is_plain, np.copysign(sizes, values), 0.1), option=OPT_SERIALIZE_NUMPY).decode()
    texts = f"{listed[1:-1]},".split("1," if decimals else ".1,")[:-1]
    for index in np.flatnonzero(~is_plain).tolist():
        texts[index] = form % values[index]
    return texts


def _times(times_ns: NDArray[np.int64], quote: str = "") -> _Pieces:
    """As `format_time`, which is asked only once for each second."""
    seconds, fractions_ns = np.divmod(times_ns, NS_PER_S)
    distinct, which = np.unique(seconds, return_inverse=True)
    dates = [format_time(second * NS_PER_S)[:18] for second in distinct.tolist()]
    return [quote, *_chosen(dates, which), _numbers(seconds % 10 + fractions_ns / NS_PER_S, 9), "Z" + quote]


def _chosen(texts: Sequence[str], codes: NDArray[Any]) -> _Pieces:
    return [np.array(texts, object)[codes.astype(np.intp)].tolist() if codes.any() else texts[0]]


def _where(is_known: NDArray[np.bool_], spell: Callable[[Any], _Pieces], values: Any, blank: str) -> _Pieces:
    if not is_known.any():
        return [blank]
    if is_known.all():
        return spell(values)
    texts = np.full(len(values), blank, object)
    texts[is_known] = list(_lines(spell(values[is_known])))
    return [texts.tolist()]


def _lines(pieces: _Pieces) -> Iterator[str]:
    merged: _Pieces = []
    for piece in pieces:
        if isinstance(piece, str) and merged and isinstance(merged[-1], str):
            merged[-1] += piece
        else:
            merged.append(piece)
    return map("".join, zip(*(repeat(piece) if isinstance(piece, str) else piece for piece in merged), strict=False))


def _text(pieces: _Pieces) -> Iterator[str]:
    lines = _lines(pieces)
    return iter(lambda: "".join(islice(lines, _LINES_AT_ONCE)), "")


def _cell(row: Field, values: Any, is_json: bool) -> _Pieces:
    blank, quote, escaped = ("null", '"', json.encoder.encode_basestring_ascii) if is_json else ("", "", csv_text)
    values = Labels(row.choices, values) if row.choices else values
    if isinstance(values, Labels):
        return _chosen([escaped(name) if name else blank for name in values.names], values.codes)
    if row.dtype == TEXT and values.dtype == object:
        return [list(map(escaped, values))]
    if row.dtype == TEXT:  # as `id_of`
        windows, serials = map(_numbers, np.divmod(values, 1 << SERIAL_BITS))
        return [quote, windows, "-", serials, quote]
    if row.dtype == "?":
        return _chosen(("false", "true"), values)
    is_known = values != UNKNOWN_NS if row.dtype == TIME else np.isfinite(values)
    if row.dtype == TIME and is_json:
        return _where(is_known, partial(_times, quote=quote), values, blank)
    return _where(is_known, lambda known: [_numbers(known, row.decimals)], values, blank)


def _object(layout: Layout, columns: Columns) -> _Pieces:
    pieces: _Pieces = []
    for name, row in layout.items():
        pieces += [f'{"," if pieces else "{"}"{row.json_name}":', *_cell(row, columns[name], is_json=True)]
    if "picks" in columns:
        picks = _lines(_object(PICK_COLUMNS, columns["picks"]))
        pieces += [',"picks":[', [",".join(islice(picks, count)) for count in columns["pick_count"].tolist()], "]"]
    return [*pieces, "}"]


def _position(lon_lat: NDArray[np.float64]) -> _Pieces:
    lon, lat = (_numbers(degrees, STROKE_COLUMNS["lat"].decimals) for degrees in lon_lat.T)
    return ["[", lon, ",", lat, "]"]


def _geometry(columns: Columns) -> _Pieces:
    """A point, or with a second solution both, so that no map shows one as the place."""
    first = np.column_stack([columns["lon"], columns["lat"]])
    second = np.column_stack([columns.get(name, first[:, 0] * np.nan) for name in ("alt_lon", "alt_lat")])
    has_two = np.isfinite(second).all(axis=1)
    kinds = _chosen(('{"type":"Point","coordinates":', '{"type":"MultiPoint","coordinates":['), has_two)
    return [*kinds, *_position(first), *_where(has_two, lambda some: [",", *_position(some), "]"], second, ""), "}"]


def _count(columns: Columns) -> int:
    return len(columns["time_ns" if "time_ns" in columns else "lat"])


def csv_header(layout: Layout) -> list[str]:
    """The time comes twice: as text for the eye, and as a number."""
    return [name for column in layout for name in (("time", column) if column == "time_ns" else (column,))]


def as_csv(layout: Layout, chunks: Iterable[Columns]) -> Iterator[str]:
    header = csv_header(layout)
    yield ",".join(header) + "\n"
    for columns in filter(_count, chunks):
        cells = (
            _times(columns["time_ns"]) if name == "time" else _cell(layout[name], columns[name], is_json=False)
            for name in header
        )
        yield from _text([*[piece for cell in cells for piece in (",", *cell)][1:], "\n"])


def as_json_lines(layout: Layout, chunks: Iterable[Columns]) -> Iterator[str]:
    for columns in filter(_count, chunks):
        yield from _text([*_object(layout, columns), "\n"])


def as_geojson(layout: Layout, chunks: Iterable[Columns]) -> Iterator[str]:
    def features(columns: Columns) -> Iterator[str]:
        head: _Pieces = [',\n{"type":"Feature","geometry":', *_geometry(columns), ',"properties":']
        return _text([*head, *_object(layout, columns), "}"])

    return feature_collection(chain.from_iterable(map(features, filter(_count, chunks))))


def feature_collection(features: Iterable[str]) -> Iterator[str]:
    """Each feature starts with a comma and a line break."""
    yield '{"type":"FeatureCollection","features":['
    for index, text in enumerate(features):
        yield text if index else text[1:]
    yield "\n]}\n"
