"""Strokes from UALF, the weather services' lightning format: a line of 25 fields for each."""

import math
import re
from collections.abc import Iterable, Iterator

from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import NS_PER_S, parse_time
from station_daemon.formats.read import titles
from station_daemon.formats.read.cells import parse_latitude, parse_longitude, parse_number

_Stroke = tuple[int, float, float, str, float]  # time_ns, lat, lon, type and peak_current_ka

_PARSERS = (*[parse_number] * 8, parse_latitude, parse_longitude, *[parse_number] * 15)
_ADVICE = "UALF is in UTC, with north and east positive, so convert the file"
_DOUBTS = [doubt._replace(advice=_ADVICE) for doubt in (titles.ZONE, titles.SCALE, *titles.SIDES.values())]


def is_ualf(start: str) -> bool:
    return re.match(r"(\s|#.*\n)*\d[ \t]+\d{4}([ \t]+\d\d?){5}[ \t]", start[:2000]) is not None


def read_ualf(name: str, lines: Iterable[str]) -> Iterator[_Stroke]:
    for number, line in enumerate(lines, 1):
        try:
            if line.startswith("#") and (cause := titles.objection(line, _DOUBTS)):
                raise ValueError(cause)
            if line.strip() and not line.startswith("#"):
                yield _stroke(line.split())
        except ValueError as error:
            raise InputError(f"{name}, line {number}: {error}") from None


def _stroke(fields: list[str]) -> _Stroke:
    if len(fields) != len(_PARSERS):
        raise ValueError(f"UALF has {len(_PARSERS)} fields apart by spaces, and this line has {len(fields)}")
    values = []
    for number, (parse, field) in enumerate(zip(_PARSERS, fields, strict=True), 1):
        try:
            values.append(parse(field))
            if math.isinf(values[-1]):
                raise ValueError("is too large")
        except ValueError as error:
            raise ValueError(f"field {number}, {field[:60]!r}, {error}") from None
    year, month, day, hour, minute, second, nanosecond = map(int, values[1:8])
    if not 0 <= nanosecond < NS_PER_S:
        raise ValueError(f"field 8, {fields[7][:60]!r}, is not a nanosecond within a second")
    time_ns = parse_time(f"{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}") + nanosecond
    return time_ns, values[8], values[9], "cloud" if values[21] else "ground", values[10] or math.nan
