"""Rows of Python values as a readable table, CSV, JSON Lines or GeoJSON, written as they come."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any, TextIO, TypeVar

from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import format_time
from station_daemon.formats.guard import csv_text
from station_daemon.formats.write.lines import feature_collection

Cell = str | int | float | bool | None
_Item = TypeVar("_Item")

ROW_FORMATS = ("table", "csv", "jsonl")

_ROWS_AT_ONCE = 2000
_ROWS_THAT_SET_WIDTHS = 200
_to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


def write_rows(columns: Sequence[str], rows: Iterable[Sequence[Cell]], format: str, file: TextIO) -> None:
    """Write rows in one of ROW_FORMATS. None, NaN and infinity are left empty.

    JSON cannot hold today's date in nanoseconds, so there time_ns becomes RFC 3339 text under the name time.
    """
    rows = started(rows)
    if format == "csv":
        file.writelines(",".join(map(_csv_cell, row)) + "\n" for row in chain([columns], rows))
    elif format == "jsonl":
        file.writelines(_to_json(json_fields(columns, row)) + "\n" for row in rows)
    elif format == "table":
        file.writelines(table_lines(columns, rows))
    else:
        raise InputError(f"these rows cannot be written as {format}; choose from {', '.join(ROW_FORMATS)}")


def started(items: Iterable[_Item]) -> Iterator[_Item]:
    """Fetch the first item now, so that input refused at its start leaves no header on the output."""
    rest = iter(items)
    return chain(list(islice(rest, 1)), rest)


def in_batches(items: Iterable[_Item]) -> Iterator[list[_Item]]:
    """What came before a failure is still given."""
    batch: list[_Item] = []
    try:
        for item in items:
            batch.append(item)
            if len(batch) == _ROWS_AT_ONCE:
                yield batch
                batch = []
    except (Exception, KeyboardInterrupt):
        if batch:
            yield batch
        raise
    if batch:
        yield batch


def json_fields(columns: Sequence[str], row: Sequence[Cell]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for column, cell in zip(columns, row, strict=True):
        if column == "time_ns":
            fields["time"] = None if cell is None else format_time(int(cell))
        else:
            fields[column] = None if isinstance(cell, float) and not math.isfinite(cell) else cell
    return fields


def point_feature(fields: Mapping[str, Any]) -> dict[str, Any]:
    """A GeoJSON feature at the fields' lat and lon."""
    return feature("Point", [fields["lon"], fields["lat"]], fields)


def feature(geometry: str, coordinates: Sequence[Any], properties: Mapping[str, Any]) -> dict[str, Any]:
    return {"type": "Feature", "geometry": {"type": geometry, "coordinates": coordinates}, "properties": properties}


def write_features(features: Iterable[Mapping[str, Any]], file: TextIO) -> None:
    """A GeoJSON FeatureCollection, one feature a line."""
    file.writelines(feature_collection(f",\n{_to_json(each)}" for each in started(features)))


def _plain_text(cell: Cell) -> str:
    if isinstance(cell, float):
        text = str(cell) if math.isfinite(cell) else ""
        return f"{cell:.12f}".rstrip("0").rstrip(".") if "e" in text else text
    return "" if cell is None else str(cell).lower()


def _csv_cell(cell: Cell) -> str:
    return csv_text(cell) if isinstance(cell, str) else _plain_text(cell)


def table_lines(columns: Sequence[str], rows: Iterator[Sequence[Cell]]) -> Iterator[str]:
    """The first rows set the widths and the decimals, so that memory stays flat."""
    head = list(islice(rows, _ROWS_THAT_SET_WIDTHS))
    layouts = [_TableColumn(name, [row[index] for row in head]) for index, name in enumerate(columns)]
    for row in chain([columns], head, rows):
        yield "  ".join(layout.text(cell) for layout, cell in zip(layouts, row, strict=True)).rstrip() + "\n"


class _TableColumn:
    """Text to the left; numbers to the right, with their points in line."""

    def __init__(self, name: str, sample: Sequence[Cell]) -> None:
        floats = [_plain_text(cell) for cell in sample if isinstance(cell, float)]
        self._decimals = max((len(text.partition(".")[2]) for text in floats), default=0)
        self._is_text = any(isinstance(cell, str | bool) for cell in sample)
        self._width = 0
        self._width = max(len(self.text(cell)) for cell in [name, *sample])

    def text(self, cell: Cell) -> str:
        if isinstance(cell, str):  # a station's name must not steer the terminal
            text = cell if cell.isprintable() else repr(cell)[1:-1]
        else:
            text = _plain_text(cell)
            if isinstance(cell, float) and "." in text:
                text += "0" * (self._decimals - len(text.partition(".")[2]))
        return text.ljust(self._width) if self._is_text else text.rjust(self._width)
