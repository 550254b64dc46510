"""A file of located strokes: a table with a time, lat and lon, UALF, JSON, or anything that Sferic gives out."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, groupby, islice

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.utc import NS_PER_S
from station_daemon.formats.read import cells, documents
from station_daemon.formats.read.bulk import read_columns
from station_daemon.formats.read.sheets import tables_of
from station_daemon.formats.read.sources import FilePath, as_csv, lines_of, open_sheets
from station_daemon.formats.read.table import Block, Reading, Table
from station_daemon.formats.read.ualf import is_ualf, read_ualf
from station_daemon.formats.read.vocabulary import angle_parts, spelling_of
from station_daemon.records.columns import STROKE_COLUMNS

# Numbers that a file may lack, with their greatest sizes. They are NaN where they are not known.
_NUMBERS = {"peak_current_ka": 10_000.0, "probability": 1e30, "alt_lat": 90.0, "alt_lon": 360.0, "alt_weight": 1.0}
# `type` indexes TYPES.
CATALOGUE_DTYPE = np.dtype([(n, STROKE_COLUMNS[n].array_dtype) for n in ("time_ns", "lat", "lon", "type", *_NUMBERS)])
TYPES = STROKE_COLUMNS["type"].choices

_AS_READ = np.dtype([*CATALOGUE_DTYPE.descr, ("id", "i8"), ("revision", "i8")])  # an id's hash; -1 for no revision
_FIELDS = [replace(STROKE_COLUMNS[name], low=-most, high=most) for name, most in _NUMBERS.items()]
_COLUMNS = ["lat", "lon", "time"], ["type", "cloud", "id", "revision", "peakcurrent", *_NUMBERS]
_TYPE_SPELLINGS = {"ground": "ground", "cg": "ground", "cloud": "cloud", "ic": "cloud", "cc": "cloud"}
_LEAST_AMPERES = 1000  # lightning has from 1 to a few hundred kA, so a current's size shows its unit
_RECORDS_AT_ONCE = 2000
# The `table` format leaves unknown cells blank. By its header, a pattern for a row, whose groups are named as columns.
_OWN_TABLES = {
    r"time +lat +lon +stations +ellipse_m .*": (
        r"(?P<time>\S+) +(?P<lat>\S+) +(?P<lon>\S+)(?: +\d+ +\S+ x \S+ +(?:\d+ +)?\d+\.\d"
        r"(?P<current_ka> {12}|[ \d.-]{11}\d) *(?P<type>ground|cloud|) *(?P<probability>[01]\.\d+|))?"
        r".*?(?: (?P<alt_lat>\S+), (?P<alt_lon>\S+))? *"
    ),
    r"id +time +time_ns +lat +lon +strokes +duration_ns .*": (
        r"\S+ +(?P<time>\S+) +\S+ +(?P<lat>\S+) +(?P<lon>\S+) +\d+ +\d+ +\w+ +(?P<type>ground|cloud|) *"
        r"(?P<current_ka>[\d.-]*) +\w+(?: +(?P<alt_lat>\S+) +(?P<alt_lon>\S+) *(?P<alt_weight>\S*))?.*"
    ),
}
_GIS_HEADER = re.compile(r"(?:X([,;\t])Y|WKT)(?=([,;\t]))")  # GDAL and QGIS put the geometry first
_WKT_POINT = re.compile(r'(?mi)^"(?:MULTI)?POINT ?Z? ?\(+([^ "]+) ([^ ")]+)[^"]*"(?=([,;\t]))')


def read_strokes(path: FilePath, date_order: str = "") -> NDArray[np.void]:
    """As an array of CATALOGUE_DTYPE, in time order. Times may be whole seconds, as many catalogues give them."""
    reading, retracted = Reading(date_order, finest_needed_ns=60 * NS_PER_S), set[int]()
    with open_sheets(path) as sheets:
        name, pieces = sheets[0]
        head = next(pieces, "")
        text, parts, tables = chain([head], pieces), [], iter(list[Table]())
        if is_ualf(head):
            strokes, rest = read_ualf(name, lines_of(text)), (*[math.nan] * (len(_NUMBERS) - 1), 0, -1)
            parts = [np.array([(*at, TYPES.index(kind), ka, *rest) for *at, kind, ka in strokes], _AS_READ)]
        elif documents.is_document(head):
            tables = _json_tables(name, documents.records(name, head, pieces, reading), retracted, reading)
        elif head.strip() or not re.search(r"\.(\w*json[ls]|ualf)\b", name):  # or else an export of no strokes
            sheets[0] = name, _as_plain_table(name, head, text, reading)
            tables = iter(tables_of(sheets, *_COLUMNS, reading, path))
        parts += [part for table in tables for part in _parts(table, reading)]
    found = _latest(np.concatenate([np.empty(0, _AS_READ), *parts]), retracted)
    if ((found["probability"] < 0) | (found["probability"] > 1)).any():
        reading.say(name, "probability is not from 0 to 1, so it is taken as unknown")
        found["probability"] = math.nan
    return found.take(np.argsort(found["time_ns"], kind="stable"))


def _latest(strokes: NDArray[np.void], retracted: set[int]) -> NDArray[np.void]:
    """Of each id, the highest revision, once. Two networks can give one id, so a repeat has the same place too."""
    is_kept = strokes["revision"] < 0  # without revisions an id may be anything, such as that of a flash
    revised = np.flatnonzero(~is_kept & ~np.isin(strokes["id"], list(retracted)))
    ids, which = np.unique(strokes["id"][revised], return_inverse=True)
    np.maximum.at(highest := np.zeros(len(ids), np.int64), which, strokes["revision"][revised])
    revised = revised[strokes["revision"][revised] == highest[which]]
    revised = revised[np.lexsort([strokes[name][revised] for name in ("lon", "lat", "id")])]
    latest = strokes[["id", "lat", "lon"]][revised]
    is_kept[revised[:1]], is_kept[revised[1:]] = True, latest[1:] != latest[:-1]
    return strokes[is_kept][list(CATALOGUE_DTYPE.names or ())].astype(CATALOGUE_DTYPE)


def _json_tables(
    name: str, records: Iterator[dict[str, str]], retracted: set[int], reading: Reading
) -> Iterator[Table]:
    """The keys make a header, to be understood as any table's is. Null ones may be left out, so more can follow."""

    def batches() -> Iterator[tuple[list[str], int, str]]:
        keys: dict[str, str] = {}
        first_line = 1
        while batch := list(islice(records, _RECORDS_AT_ONCE)):
            for record in batch:
                if "id" in record and record.keys() <= {"id", "revision"}:
                    retracted.add(hash(record["id"]))
                    record.clear()
                elif "radius_km" in record:
                    reading.say(name, "records with a radius_km are places, and are skipped")
                    record.clear()
                keys |= record
            yield [*keys], first_line, as_csv([record.get(key, "") for key in keys] for record in batch)
            first_line += len(batch)

    for keys, alike in groupby(batches(), lambda batch: batch[0]):
        _, first_line, text = next(alike)
        if keys:
            pieces = chain([as_csv([keys]) + text], (text for *_, text in alike))
            yield Table((name, pieces), *_COLUMNS, reading, first_line=first_line)


def _as_plain_table(name: str, head: str, text: Iterator[str], reading: Reading) -> Iterator[str]:
    """Our own `table` format as CSV, and a GIS's geometry as lon and lat where the table has no others."""
    first = head.partition("\n")[0][:10_000]
    for header, row in _OWN_TABLES.items():
        if re.fullmatch(header, first):
            return map(partial(_own_table_as_csv, header, re.compile(row)), text)
    gis = _GIS_HEADER.match(first)
    if not gis or angle_parts(list(map(spelling_of, first.split(gis[2]))), "lat", of_station=False):
        return text
    reading.say(name, f"{gis[0]} is read as longitude and latitude on WGS84")
    text = chain([f"lon{gis[2]}lat" + next(text)[gis.end() :]], text)
    return text if gis[1] else map(partial(_WKT_POINT.sub, r"\1\3\2"), text)


def _own_table_as_csv(header: str, row: re.Pattern[str], text: str) -> str:
    def its_cells(line: str) -> Iterable[str]:
        if re.fullmatch(header, line):
            return row.groupindex
        return map(str.strip, found.groups("")) if (found := row.fullmatch(line[:1000])) else line.split()[:1]

    return as_csv(map(its_cells, lines_of([text])))


def _parts(table: Table, reading: Reading) -> list[NDArray[np.void]]:
    types = (row.text("type") for row in table.sample)
    if strange := next((text for text in types if cells.is_given(text) and not _type(text)), ""):
        reading.say(table.name, f"a type such as {strange[:60]!r} is taken as unknown; write ground, cloud, CG or IC")
    header = table.header
    if "peakcurrent" in header.index_of and "peak_current_ka" not in header.index_of:
        index = header.index_of["peak_current_ka"] = header.index_of["peakcurrent"]
        sizes = [size for row in table.sample if (size := abs(row.number("peakcurrent", 0)))]
        unit, header.scale_of["peak_current_ka"] = (
            ("A", 0.001) if np.median(sizes or 0) >= _LEAST_AMPERES else ("kA", 1)
        )
        reading.say(table.name, f"{header.cells[index]!r} names no unit, and by its size is read as {unit}")
    return [_strokes(table, block) for block in table.blocks()]


def _strokes(table: Table, block: Block) -> NDArray[np.void]:
    fields = [STROKE_COLUMNS["lat"], STROKE_COLUMNS["lon"], *_FIELDS]
    revisions = {"id": _id, "revision": _revision} if {"id", "revision"} <= table.header.index_of.keys() else {}
    columns = read_columns(table, block, fields, {"type": _type, "cloud": _cloud, **revisions})
    strokes, kinds = np.zeros(len(columns["time_ns"]), _AS_READ), columns.get("type", 0)
    strokes["id"] = columns.get("id", 0)
    strokes["revision"] = np.where(strokes["id"], columns.get("revision", -1), -1)
    strokes["type"] = np.where(kinds, kinds, columns.get("cloud", 0))
    for name in ("time_ns", "lat", "lon", *_NUMBERS):
        strokes[name] = columns.get(name, math.nan)
    return strokes


def _type(text: str) -> int:
    """Networks number their types in opposite ways, so only a word is understood."""
    return TYPES.index(_TYPE_SPELLINGS.get(text.lower().strip("+-"), ""))


def _cloud(text: str) -> int:
    return TYPES.index("cloud" if cells.parse_flag(text) else "ground") if cells.is_given(text) else 0


def _id(text: str) -> int:
    return hash(text) if cells.is_given(text) else 0


def _revision(text: str) -> int:
    return int(found[1]) if (found := re.fullmatch(r"(\d{1,9})(\.0)?", text)) else -1
