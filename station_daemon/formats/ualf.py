"""UALF, the weather services' lightning format: a line of 25 fields for each stroke."""

import logging
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import NS_PER_S, format_time, parse_time
from station_daemon.formats.read.cells import parse_latitude, parse_longitude, parse_number
from station_daemon.records import Stroke
from station_daemon.records.columns import STROKE_COLUMNS, Columns, values_of

_log = logging.getLogger(__name__)

_FIELDS = 25
_WRITTEN = (
    *("time_ns", "lat", "lon", "peak_current_ka", "stations"),
    *("azimuth_deg", "semi_major_m", "semi_minor_m", "chi2", "type"),
)
_START_OF_LINE = re.compile(r"\A(\s|#.*\n)*\d[ \t]+\d{4}([ \t]+\d\d?){5}[ \t]")
_SPACES = str.maketrans("-T:", "   ")
_LONGEST_AXIS_M, _MOST_CHI2 = 50_000.0, 999.99  # the format's ranges


def as_ualf(chunks: Iterable[Columns]) -> Iterator[bytes]:
    """UALF has no empty field and room for one place. A notice counts the strokes that it cannot show truly."""
    lacks: Counter[str] = Counter()
    for chunk in chunks:
        is_sharp = chunk["semi_major_m"] <= _LONGEST_AXIS_M
        lacks["left out, since UALF cannot show an axis over 50 km"] += (~is_sharp & ~chunk["ambiguous"]).sum()
        lacks["left out, since UALF cannot show a second solution and the other formats do"] += chunk["ambiguous"].sum()
        columns = {name: chunk[name][is_sharp & ~chunk["ambiguous"]] for name in (*_WRITTEN, "current_assumed")}
        strokes = zip(*(values_of(STROKE_COLUMNS[name], columns[name]) for name in _WRITTEN), strict=True)
        yield "".join([_line(*stroke) for stroke in strokes]).encode()
        lacks["of unknown current, which UALF shows as 0"] += np.isnan(columns["peak_current_ka"]).sum()
        lacks["whose current has an assumed scale, which UALF cannot show"] += columns["current_assumed"].sum()
        lacks["of unknown type, which UALF shows as strokes to ground"] += (columns["type"] == 0).sum()
    for what, count in (+lacks).items():
        _log.warning("strokes %s: %d", what, count)


def _line(time_ns: int, lat: float, lon: float, current_ka: float | None, stations: int, *fit: Any) -> str:
    azimuth_deg, major_m, minor_m, chi2, kind = fit
    major_km, minor_km, chi2 = major_m / 1000, minor_m / 1000, min(chi2, _MOST_CHI2)
    whole_ka = round(math.copysign(max(abs(current_ka), 1), current_ka)) if current_ka else 0
    return (
        f"0 {format_time(time_ns)[:19].translate(_SPACES)} {time_ns % NS_PER_S} {lat:.6f} {lon:.6f} {whole_ka} 0 "
        f"{stations} {stations - 3} {azimuth_deg:.2f} {major_km:.3f} {minor_km:.3f} {chi2:.2f} "
        f"0.0 0.0 0.0 {kind == 'cloud':d} 0 0 1\n"  # no rise, fall or slope; located by timing, not by angle or signal
    )


def is_ualf(start: str) -> bool:
    return _START_OF_LINE.search(start[:2000]) is not None


def read_ualf_lines(name: str, lines: Iterable[str]) -> Iterator[Stroke]:
    """A catalogue's strokes in the file's order; each has its line number as its id."""
    for number, line in enumerate(lines, 1):
        if line.strip() and not line.startswith("#"):
            try:
                yield _parse(str(number), line.split())
            except ValueError as error:
                raise InputError(f"{name}, line {number}: {error}") from None


def _parse(stroke_id: str, fields: list[str]) -> Stroke:
    if len(fields) != _FIELDS:
        raise ValueError(f"UALF has {_FIELDS} fields apart by spaces, and this line has {len(fields)}")
    parsers = {8: parse_latitude, 9: parse_longitude}
    values = []
    for index, field in enumerate(fields):
        try:
            values.append(parsers[index](field) if index in parsers else parse_number(field))
            if math.isinf(values[-1]):
                raise ValueError("is too large")
        except ValueError as error:
            raise ValueError(f"field {index + 1}, {field[:60]!r}, {error}") from None
    year, month, day, hour, minute, second, nanosecond = map(int, values[1:8])
    if not 0 <= nanosecond < NS_PER_S:
        raise ValueError(f"field 8, {fields[7][:60]!r}, is not a nanosecond within a second")
    time_ns = parse_time(f"{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}") + nanosecond
    lat, lon, current_ka, _, sensors, _, azimuth_deg, major_km, minor_km, chi2 = values[8:18]
    fit = lat, lon, int(sensors), major_km * 1000, minor_km * 1000, azimuth_deg, chi2
    return Stroke(
        stroke_id, time_ns, *fit, peak_current_ka=current_ka or None, type="cloud" if values[21] else "ground"
    )
