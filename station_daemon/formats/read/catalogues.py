"""A file of located strokes: a table with a time, lat and lon, UALF, or any of Sferic's own exports."""

import io
import json
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import NS_PER_S
from station_daemon.formats.read import cells
from station_daemon.formats.read.bulk import read_columns
from station_daemon.formats.read.sheets import tables_of
from station_daemon.formats.read.sources import FilePath, as_csv, lines_of, open_sheets
from station_daemon.formats.read.table import Block, Reading, Table
from station_daemon.formats.read.ualf import is_ualf, read_ualf
from station_daemon.records.columns import STROKE_COLUMNS

# Numbers that a file may lack, with their greatest sizes. They are NaN where they are not known.
_NUMBERS = {"peak_current_ka": 10_000.0, "probability": 1e30, "alt_lat": 90.0, "alt_lon": 360.0, "alt_weight": 1.0}
# `type` indexes TYPES.
CATALOGUE_DTYPE = np.dtype([(n, STROKE_COLUMNS[n].array_dtype) for n in ("time_ns", "lat", "lon", "type", *_NUMBERS)])
TYPES = STROKE_COLUMNS["type"].choices

_FIELDS = [replace(STROKE_COLUMNS[name], low=-most, high=most) for name, most in _NUMBERS.items()]
_COLUMNS = ["lat", "lon", "time"], ["type", "cloud", *_NUMBERS]
_TYPE_SPELLINGS = {"ground": "ground", "cg": "ground", "cloud": "cloud", "ic": "cloud", "cc": "cloud"}
_MOST_DOCUMENT_CHARACTERS = 1 << 28  # of JSON that is not a record a line, and so must be held whole
_RECORDS_AT_ONCE = 2000
_OWN_TABLE = re.compile(r"time +lat +lon +stations +ellipse_m ")
_OWN_GEOJSON = '{"type":"FeatureCollection","features":[\n'


def read_strokes(path: FilePath, date_order: str = "") -> NDArray[np.void]:
    """As an array of CATALOGUE_DTYPE, in time order. Times may be whole seconds, as many catalogues give them."""
    reading = Reading(date_order, finest_needed_ns=60 * NS_PER_S)
    with open_sheets(path) as sheets:
        name, pieces = sheets[0]
        head = next(pieces, "")
        sheets[0] = name, chain([head], pieces)
        if is_ualf(head):
            strokes, rest = read_ualf(name, lines_of(sheets[0][1])), (math.nan,) * (len(_NUMBERS) - 1)
            parts = [np.array([(*at, TYPES.index(kind), ka, *rest) for *at, kind, ka in strokes], CATALOGUE_DTYPE)]
        elif not head.strip() and re.search(r"\.(jsonl|ualf)\b", name):
            parts = []  # an export of no strokes
        elif re.match(r"\s*(\{|\[\s*[{\]])", head):
            table = Table((name, _json_as_csv(name, head, pieces, reading)), *_COLUMNS, reading, header_is_added=True)
            parts = _parts(table, reading)
        else:
            if _OWN_TABLE.match(head):
                sheets = [(name, map(_own_table_as_csv, sheets[0][1]))]
            parts = [part for table in tables_of(sheets, *_COLUMNS, reading, path) for part in _parts(table, reading)]
    found = np.concatenate([np.empty(0, CATALOGUE_DTYPE), *parts])
    if ((found["probability"] < 0) | (found["probability"] > 1)).any():
        reading.say(name, "probability is not from 0 to 1, so it is taken as unknown")
        found["probability"] = math.nan
    return found.take(np.argsort(found["time_ns"], kind="stable"))


def _own_table_as_csv(text: str) -> str:
    text = re.sub(r"(?m)^(\S+) +(\S+) +(\S+).*?(?: (\S+), (\S+))?[ \r]*$", r"\1,\2,\3,\4,\5", text)
    return text.replace("time,lat,lon,,", "time,lat,lon,alt_lat,alt_lon")


def _parts(table: Table, reading: Reading) -> list[NDArray[np.void]]:
    types = (row.text("type") for row in table.sample)
    if strange := next((text for text in types if cells.is_given(text) and not _type(text)), ""):
        reading.say(table.name, f"a type such as {strange[:60]!r} is taken as unknown; write ground, cloud, CG or IC")
    return [_strokes(table, block) for block in table.blocks()]


def _strokes(table: Table, block: Block) -> NDArray[np.void]:
    fields = [STROKE_COLUMNS["lat"], STROKE_COLUMNS["lon"], *_FIELDS]
    columns = read_columns(table, block, fields, {"type": _type, "cloud": _cloud})
    strokes, kinds = np.zeros(len(columns["time_ns"]), CATALOGUE_DTYPE), columns.get("type", 0)
    strokes["type"] = np.where(kinds, kinds, columns.get("cloud", 0))
    for name in ("time_ns", "lat", "lon", *_NUMBERS):
        strokes[name] = columns.get(name, math.nan)
    return strokes


def _type(text: str) -> int:
    """Networks number their types in opposite ways, so only a word is understood."""
    return TYPES.index(_TYPE_SPELLINGS.get(text.lower().strip("+-"), ""))


def _cloud(text: str) -> int:
    return TYPES.index("cloud" if cells.parse_flag(text) else "ground") if cells.is_given(text) else 0


def _json_records(name: str, head: str, pieces: Iterator[str]) -> Iterator[Any]:
    """One for each line of JSON Lines or of our own GeoJSON, with None for a line that holds none."""
    decode, number = json.JSONDecoder(parse_float=str).decode, 1  # as text, a time keeps every digit
    try:
        is_own = head.startswith(_OWN_GEOJSON)
        if is_own or re.match(r'\s*\{(?!.*"features").*\}\s*(\n|$)', head):
            line = ""
            for number, line in enumerate(lines_of(chain([head], pieces)), 1):  # noqa: B007
                is_frame = is_own and line in (_OWN_GEOJSON.strip(), "]}")
                yield None if is_frame or not line.strip() else decode(line.removesuffix(","))
            if is_own and line != "]}":
                raise InputError(f"{name}, line {number}: the file is cut short")
            return
        text = io.StringIO()
        for piece in chain([head], pieces):
            if text.write(piece) and text.tell() > _MOST_DOCUMENT_CHARACTERS:
                raise InputError(f"{name}: this JSON is too large to read whole; give it as CSV or JSON Lines")
        document = decode(text.getvalue())
        records = document.get("features", document.get("strokes")) if isinstance(document, dict) else document
        yield from records if isinstance(records, list) else [document]
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {number + error.lineno - 1}: this is not JSON: {error.msg}") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{name}, line {number}: this JSON is nested too deep, or has too long a number") from None


def _flat(record: Any) -> dict[str, Any]:
    """A feature's point stands in for lat and lon among its properties. One without a geometry is no stroke."""
    if record.get("type") == "Feature":
        if record["geometry"] is None:
            return {}
        points = record["geometry"]["coordinates"]
        is_both = record["geometry"]["type"] == "MultiPoint" and (record["properties"] or {}).get("ambiguous")
        lon, lat = (points[0] if is_both else points)[:2]
        record = {**(record["properties"] or {}), "lat": lat, "lon": lon}
    plain = {key: "" if value is None else value for key, value in record.items() if not isinstance(value, list | dict)}
    return {key: " ".join(str(value).split()) for key, value in plain.items()}


def _json_rows(name: str, head: str, pieces: Iterator[str], reading: Reading) -> Iterator[dict[str, str]]:
    for number, record in enumerate(_json_records(name, head, pieces), 1):
        try:
            row = {} if record is None else _flat(record)
        except (AttributeError, LookupError, TypeError, ValueError):
            raise InputError(f"{name}, line {number}: this is neither a JSON object nor a GeoJSON point") from None
        if record and not row:
            reading.say(name, "features without a geometry are skipped")
        yield row


def _json_as_csv(name: str, head: str, pieces: Iterator[str], reading: Reading) -> Iterator[str]:
    """The first records' keys make a header, so that they are understood as any table's columns are."""
    keys: list[str] = []
    rows = _json_rows(name, head, pieces, reading)
    while (batch := list(islice(rows, _RECORDS_AT_ONCE))) or not keys:
        if is_first := not keys:
            keys = list(dict.fromkeys(key for row in batch for key in row)) or ["time", "lat", "lon"]
        yield as_csv([keys] * is_first + [[row.get(key, "") for key in keys] for row in batch])
