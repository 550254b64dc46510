"""The byte layouts of stored triggers, strokes and picks, in every version.

A version's layout is that of version 1, followed by the fields that the records' tables have gained since. So a row of
an older version is read by filling its end with unknowns, and no upgrade has to rewrite it.
"""

import struct
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import fields
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.database import VERSION
from station_daemon.records import Pick, Solution, Stroke, Trigger, Triggers, new_triggers
from station_daemon.records.columns import (
    ALT_COLUMNS,
    PICK_COLUMNS,
    STROKE_COLUMNS,
    Columns,
    stroke_columns,
    to_columns,
    values_of,
)
from station_daemon.records.fields import TIME, UNKNOWN_NS, fields_of
from station_daemon.records.ids import key_of

Rows = NDArray[np.void]
Content = tuple[int, Any]  # a blob's version, and its rows' bytes

# From version 2, a blob starts with this mark, its version and the CRC-32 of the rest. No blob of version 1 can start
# so: it begins with zlib's header, or with a serial number below a million.
_MARK, _HEADER = b"\xff\xff\xff", struct.Struct("<3sBI")
_UNKNOWN_OFFSET_NS = -(2**31)
_FARTHEST_FROM_WINDOW_S = 3600  # far beyond any flight, delay or wrong second


class Layouts:
    """One kind of row. Offsets count from the whole second that names the blob, and a later time from `time_ns`."""

    def __init__(self, record: type, first: list[Any], *, compressed: bool) -> None:
        self._compressed = compressed
        self.later = sorted((row for row in fields_of(record).values() if row.since > 1), key=lambda row: row.since)
        added = [(row.name, "<i4" if row.dtype == TIME else row.array_dtype) for row in self.later]
        self.dtype = np.dtype([*first, *added])
        self._sizes = {
            version: np.dtype([*first, *added[: sum(row.since <= version for row in self.later)]]).itemsize
            for version in range(1, VERSION + 1)
        }
        self._unknown = np.zeros(1, self.dtype)
        for row in self.later:
            self._unknown[row.name] = _UNKNOWN_OFFSET_NS if row.dtype == TIME else row.unknown

    def new(self, count: int) -> Rows:
        return self._unknown.repeat(count)

    def pack(self, rows: Rows) -> bytes:
        """For zlib, like bytes of all rows go side by side, so that it finds the ones that seldom change."""
        planes = rows.view(np.uint8).reshape(-1, rows.itemsize).T
        body = zlib.compress(planes.tobytes(), 1) if self._compressed else rows.tobytes()
        return _HEADER.pack(_MARK, VERSION, zlib.crc32(body)) + body

    def open(self, blob: object) -> Content | None:
        """None if it cannot be what was written."""
        if not isinstance(blob, bytes):
            return None
        version, body = 1, memoryview(blob)
        try:
            if blob.startswith(_MARK):
                (_, version, checksum), body = _HEADER.unpack_from(blob), body[_HEADER.size :]
                if checksum != zlib.crc32(body):
                    return None
            data = zlib.decompress(body) if self._compressed else body
            return None if len(data) % self._sizes[version] else (version, data)
        except (zlib.error, struct.error, KeyError):
            return None

    def count(self, content: Content) -> int:
        return len(content[1]) // self._sizes[content[0]]

    def join(self, contents: Sequence[Content]) -> Rows:
        """The rows of these blobs, in the newest layout."""
        parts = []
        for version, group in groupby(contents, itemgetter(0)):
            size, datas = self._sizes[version], [data for _, data in group]
            if self._compressed:
                table = np.concatenate([np.frombuffer(data, np.uint8).reshape(size, -1) for data in datas], axis=1).T
            else:
                table = np.frombuffer(bytearray().join(datas), np.uint8).reshape(-1, size)
            if size < self.dtype.itemsize:
                narrow, table = table, self.new(len(table)).view(np.uint8).reshape(-1, self.dtype.itemsize)
                table[:, :size] = narrow
            parts.append(np.ascontiguousarray(table).reshape(-1).view(self.dtype))
        return join_rows(parts, self.dtype)


_SOLUTION = [("time_ns", "<i8"), ("lat", "<f8"), ("lon", "<f8")]
_SOLUTION += [("semi_major_m", "<f4"), ("semi_minor_m", "<f4"), ("azimuth_deg", "<f4")]
# `key` and `flash` are ids as integers. `alt_lat` is NaN where there is no second solution. `stations` says how many of
# the window's picks are the stroke's own.
_STROKE = [("key", "<i8"), *_SOLUTION, ("stations", "<u2"), ("chi2", "<f4"), ("flash", "<i8"), ("revision", "<u4")]
_PICK = [("site", "<u2"), ("offset_ns", "<i4"), ("residual_ns", "<f4"), ("sigma_ns", "<f4")]
# In version 1, `sigma_ns` is of the clock and the pick together, which an unknown `pick_sigma_ns` leaves true.
_TRIGGER = [("offset_ns", "<u4"), ("site", "<u2"), ("sigma_ns", "<f4"), ("amplitude", "<f4")]

STROKES = Layouts(Stroke, [*_STROKE, *((f"alt_{name}", kind) for name, kind in _SOLUTION)], compressed=False)
PICKS = Layouts(Pick, _PICK, compressed=True)
TRIGGERS = Layouts(Trigger, _TRIGGER, compressed=True)
STROKE_DTYPE = STROKES.dtype


def join_rows(parts: Sequence[Rows], dtype: np.dtype[np.void] = STROKE_DTYPE) -> Rows:
    return parts[0] if len(parts) == 1 else np.frombuffer(bytearray().join([part.tobytes() for part in parts]), dtype)


def _pack_arrivals(layouts: Layouts, second: int, columns: Any, sites: Any) -> bytes:
    rows = layouts.new(len(sites))
    rows["offset_ns"], rows["site"] = columns["time_ns"] - second * NS_PER_S, sites
    for name in (layouts.dtype.names or ())[2:]:
        values = columns[name]
        if rows[name].dtype == "<i4" and values.dtype == "<i8":
            values = np.where(values == UNKNOWN_NS, _UNKNOWN_OFFSET_NS, values - columns["time_ns"])
        rows[name] = values
    return layouts.pack(rows)


def arrival_columns(layouts: Layouts, rows: Rows, seconds: NDArray[np.int64]) -> Columns:
    """Stored triggers or picks under the records' names. `station` is the site's number."""
    columns = {name: rows[name] for name in (layouts.dtype.names or ())[2:]}
    columns |= {"station": rows["site"], "time_ns": seconds * NS_PER_S + rows["offset_ns"]}
    for name in (row.name for row in layouts.later if row.dtype == TIME):
        columns[name] = np.where(rows[name] == _UNKNOWN_OFFSET_NS, UNKNOWN_NS, columns["time_ns"] + rows[name])
    return columns


def pack_triggers(second: int, triggers: Triggers) -> bytes:
    return _pack_arrivals(TRIGGERS, second, triggers, triggers["station"])


def unpack_triggers(seconds: Sequence[int], contents: Sequence[Content]) -> Triggers:
    """As one array, ordered by time and site whatever the order of arrival."""
    rows, each = TRIGGERS.join(contents), np.repeat(np.array(seconds, np.int64), list(map(TRIGGERS.count, contents)))
    triggers = new_triggers(len(rows), **arrival_columns(TRIGGERS, rows, each))
    return triggers.take(np.lexsort((triggers["station"], triggers["time_ns"])))


def pack_picks(window: int, strokes: Sequence[Stroke], site_numbers: Mapping[str, int]) -> bytes:
    columns = to_columns(PICK_COLUMNS, [pick for stroke in strokes for pick in stroke.picks])
    return _pack_arrivals(PICKS, window, columns, [site_numbers[name] for name in columns["station"]])


def pack_strokes(strokes: Sequence[Stroke]) -> bytes:
    columns, rows = stroke_columns(strokes), STROKES.new(len(strokes))
    columns |= {"key": list(map(key_of, columns["id"])), "flash": list(map(key_of, columns["flash"]))}
    columns["stations"] = [len(stroke.picks) or stroke.stations for stroke in strokes]
    for name in STROKE_DTYPE.names or ():
        rows[name] = columns[name]
    return STROKES.pack(rows)


def are_plausible(rows: Rows, windows: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Strokes of version 1 have no checksum, so only their values can show damage."""

    def fits(time_ns: str, lat: str, lon: str) -> Any:
        is_timely = np.abs(rows[time_ns] // NS_PER_S - windows) < _FARTHEST_FROM_WINDOW_S
        return is_timely & (np.abs(rows[lat]) <= 90) & (np.abs(rows[lon]) <= 180)

    second_fits = np.isnan(rows["alt_lat"]) | fits("alt_time_ns", "alt_lat", "alt_lon")
    return np.asarray(fits("time_ns", "lat", "lon") & second_fits & (rows["key"] >= 0) & (rows["flash"] >= 0))


def columns_of(rows: Rows) -> Columns:
    """Stored strokes under the names of STROKE_COLUMNS."""
    ambiguous = ~np.isnan(rows["alt_lat"])
    columns = {name: rows[name] for name in STROKE_DTYPE.names or ()}
    columns |= {name: np.where(ambiguous, rows[name], row.unknown) for name, row in ALT_COLUMNS.items()}
    return columns | {"id": rows["key"], "ambiguous": ambiguous}


def strokes_from(columns: Columns) -> list[Stroke]:
    values = {name: values_of(row, columns[name]) for name, row in STROKE_COLUMNS.items()}
    alts = zip(values["ambiguous"], *(values[name] for name in ALT_COLUMNS), strict=True)
    values["alt"] = [Solution(*alt) if ambiguous else None for ambiguous, *alt in alts]
    values["picks"] = [()] * len(values["id"])
    if "picks" in columns:
        picks = map(Pick, *(values_of(row, columns["picks"][name]) for name, row in PICK_COLUMNS.items()))
        values["picks"] = [tuple(islice(picks, count)) for count in columns["pick_count"].tolist()]
    return list(map(Stroke, *(values[field.name] for field in fields(Stroke))))


def unpack_strokes(rows: Rows) -> list[Stroke]:
    return strokes_from(columns_of(rows))
