"""Strokes, flashes, triggers and stations in each format that users ask for, streamed."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any, TextIO

import numpy as np

from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import format_time
from station_daemon.formats.write.lines import as_csv, as_geojson, as_json_lines, csv_header
from station_daemon.formats.write.rows import ROW_FORMATS, Cell, in_batches, started, table_lines
from station_daemon.formats.write.ualf import as_ualf
from station_daemon.records import Flash, Site, Stroke, Trigger, Triggers, pack_triggers
from station_daemon.records.columns import (
    ALT_COLUMNS,
    FLASH_COLUMNS,
    PICK_COLUMNS,
    SITE_COLUMNS,
    STROKE_COLUMNS,
    TRIGGER_COLUMNS,
    WAVE_COLUMNS,
    Columns,
    Labels,
    Layout,
    stroke_columns,
    to_columns,
    values_of,
)
from station_daemon.records.fields import TIME, Field, fields_of

_log = logging.getLogger(__name__)

FORMATS = (*ROW_FORMATS, "geojson", "ualf")

_STROKE_CSV_COLUMNS = {name: row for name, row in STROKE_COLUMNS.items() if name != "revision"}
_STROKE_TABLE = (
    *("time", "lat", "lon", "stations", "ellipse_m", "azimuth_deg", "chi2"),
    *("current_ka", "type", "probability", "flash", "or_else_at"),
)


def _plain_form(row: Field) -> Callable[[Any], Any]:
    """How a known value goes into JSON or a table: as the lines of a file would give it."""
    if row.dtype == TIME:
        return format_time
    if row.array_dtype.kind == "f":
        scale = 10**row.decimals
        return lambda value: round(float(value) * scale) / scale if math.isfinite(value) else None
    return (lambda text: text or None) if row.choices else {"O": str, "?": bool}.get(row.dtype, int)


def _json_form(layout: Layout) -> Callable[[Iterable[Any]], dict[str, Any]]:
    forms = [(row.json_name, _plain_form(row)) for row in layout.values()]
    return lambda values: {
        name: None if value is None else form(value) for (name, form), value in zip(forms, values, strict=True)
    }


_stroke_json, _pick_json, _flash_json = map(_json_form, (STROKE_COLUMNS, PICK_COLUMNS, FLASH_COLUMNS))


def stroke_fields(stroke: Stroke, *, picks: bool = True) -> dict[str, Any]:
    """A stroke as a JSON object: what a line of JSON Lines holds."""
    values = (
        getattr(stroke.alt, name[4:], None) if name in ALT_COLUMNS else getattr(stroke, name) for name in STROKE_COLUMNS
    )
    return {**_stroke_json(values), "picks": list(map(_pick_json, stroke.picks if picks else ()))}


def flash_fields(flash: Flash) -> dict[str, Any]:
    return _flash_json(getattr(flash, name) for name in FLASH_COLUMNS)


def strokes_text(chunks: Iterable[Columns], format: str) -> Iterator[str]:
    """The file in pieces, each made when it is asked for."""
    if format == "ualf":
        return as_ualf(chunks)
    if format == "table":
        return _as_table(_STROKE_TABLE, _stroke_table_rows(chunks))
    return _text("strokes", _STROKE_CSV_COLUMNS if format == "csv" else STROKE_COLUMNS, chunks, format)


def flashes_text(flashes: Iterable[Flash], format: str) -> Iterator[str]:
    return _text("flashes", FLASH_COLUMNS, map(partial(to_columns, FLASH_COLUMNS), in_batches(flashes)), format)


def write_strokes(strokes: Iterable[Stroke], format: str, file: TextIO) -> None:
    file.writelines(strokes_text(map(partial(stroke_columns, picks=format == "jsonl"), in_batches(strokes)), format))


def write_sites(sites: Iterable[Site], format: str, file: TextIO, wave: Sequence[float] = ()) -> None:
    """As CSV, a stations file. `wave` is the speed and the path error that go with its delays."""
    columns, more = to_columns(SITE_COLUMNS, listed := list(sites)), WAVE_COLUMNS if wave else {}
    columns |= {name: np.full(len(listed), value, float) for name, value in zip(more, wave, strict=True)}
    file.writelines(_text("stations", {**SITE_COLUMNS, **more}, [columns], format))


def write_triggers(batches: Iterable[Triggers], sites: Sequence[Site], format: str, file: TextIO) -> None:
    """As CSV, a triggers file. Each batch's `station` indexes `sites`."""
    file.writelines(_triggers_text(TRIGGER_COLUMNS, batches, tuple(site.station for site in sites), format))


def write_decoded(triggers: Iterable[Trigger], format: str, file: TextIO, station: str = "") -> None:
    """One station's triggers. With its name, and as CSV, a triggers file."""
    layout = {**fields_of(Trigger), **({"station": TRIGGER_COLUMNS["station"]} if station else {})}
    file.writelines(_triggers_text(layout, map(pack_triggers, in_batches(triggers)), (station,), format))


def _triggers_text(layout: Layout, batches: Iterable[Triggers], names: tuple[str, ...], format: str) -> Iterator[str]:
    chunks = ({name: each[name] for name in layout} | {"station": Labels(names, each["station"])} for each in batches)
    return _text("triggers", layout, chunks, format)


def _text(what: str, layout: Layout, chunks: Iterable[Columns], format: str) -> Iterator[str]:
    if format not in ROW_FORMATS and "lat" not in layout:
        raise InputError(f"{what} have no place, so no {format} form; choose from {', '.join(ROW_FORMATS)}")
    if format == "ualf":
        raise InputError(f"UALF is written for strokes, not {what}; choose another format")
    if format == "table":
        return _as_table(csv_header(layout), chain.from_iterable(_table_rows(layout, each) for each in chunks))
    return {"csv": as_csv, "jsonl": as_json_lines, "geojson": as_geojson}[format](layout, started(chunks))


def _as_table(names: Sequence[str], rows: Iterator[Sequence[Cell]]) -> Iterator[str]:
    return map("".join, in_batches(table_lines(names, rows)))


def _table_rows(layout: Layout, columns: Columns) -> Iterator[Sequence[Cell]]:
    cells: list[Iterable[Cell]] = []
    for name, row in layout.items():
        values, form = values_of(row, columns[name]), _plain_form(row)
        plain = [None if value is None else form(value) for value in values]
        cells += [plain, values] if name == "time_ns" else [values if row.dtype == TIME else plain]
    return zip(*cells, strict=True)


def _stroke_table_rows(chunks: Iterable[Columns]) -> Iterator[Sequence[Cell]]:
    assumed = 0  # the table has no column for it
    for columns in chunks:
        assumed += int(columns["current_assumed"].sum())
        for values in zip(*(values_of(row, columns[name]) for name, row in STROKE_COLUMNS.items()), strict=True):
            stroke = dict(zip(STROKE_COLUMNS, values, strict=True))
            yield (
                format_time(stroke["time_ns"]),
                round(stroke["lat"], 5),
                round(stroke["lon"], 5),
                stroke["stations"],
                f"{stroke['semi_major_m']:.0f} x {stroke['semi_minor_m']:.0f}",
                round(stroke["azimuth_deg"]) if math.isfinite(stroke["azimuth_deg"]) else None,
                round(stroke["chi2"], 1),
                stroke["peak_current_ka"] and round(stroke["peak_current_ka"], 1),
                stroke["type"],
                stroke["probability"] and round(stroke["probability"], 2),
                stroke["flash"],
                f"{stroke['alt_lat']:.5f}, {stroke['alt_lon']:.5f}" if stroke["ambiguous"] else "",
            )
    if assumed:
        _log.warning("strokes whose current has an assumed scale, since no station gave full_scale_v_m: %d", assumed)
