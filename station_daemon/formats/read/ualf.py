"""Strokes from UALF, the weather services' lightning format: a line of 25 or more fields for each."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import NS_PER_S, parse_time
from station_daemon.formats.read import titles
from station_daemon.formats.read.cells import parse_latitude, parse_longitude, parse_number

_Stroke = tuple[int, float, float, str, float]  # time_ns, lat, lon, type and peak_current_ka


class _Layout(NamedTuple):
    """Where the fields are, from 0. The time and the place follow the year, and three more flags follow `cloud`."""

    year: int
    current: int
    cloud: int


# Version 2 has the network before the year, the altitude before the current, and more after it.
_FIRST, _SECOND = _Layout(1, 10, 21), _Layout(2, 13, 26)
_ADVICE = "UALF is in UTC, with north and east positive, so convert the file"
_DOUBTS = [doubt._replace(advice=_ADVICE) for doubt in (titles.ZONE, titles.SCALE, *titles.SIDES.values())]


def is_ualf(start: str) -> bool:
    return re.match(r"(\s|#.*\n)*\d([ \t]+\d{1,3})?[ \t]+\d{4}([ \t]+\d\d?){5}[ \t]", start[:2000]) is not None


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
    layout = _SECOND if len(fields) > 2 and len(fields[1]) < len(fields[2]) == 4 else _FIRST
    if len(fields) < (needed := layout.cloud + 4):
        raise ValueError(f"UALF has {needed} fields apart by spaces, and this line has {len(fields)}")
    if len(fields) > needed and not set(fields[layout.cloud : needed]) <= {"0", "1"}:
        cause = f"fields {layout.cloud + 1} to {needed} of these {len(fields)} are not its four flags"
        raise ValueError(f"this version of UALF is not known: {cause}; give the strokes as CSV with a header")
    parsers: dict[int, Callable[[str], float]] = {layout.year + 7: parse_latitude, layout.year + 8: parse_longitude}
    values = []
    for index, field in enumerate(fields[:needed]):
        try:
            values.append(parsers.get(index, parse_number)(field))
            if math.isinf(values[-1]):
                raise ValueError("is too large")
        except ValueError as error:
            raise ValueError(f"field {index + 1}, {field[:60]!r}, {error}") from None
    *when, lat, lon = values[layout.year : layout.year + 9]
    year, month, day, hour, minute, second, nanosecond = map(int, when)
    if not 0 <= nanosecond < NS_PER_S:
        raise ValueError(f"field {layout.year + 7}, {nanosecond:.12g}, is not a nanosecond within a second")
    time_ns = parse_time(f"{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second - (second == 60):02}")
    time_ns += nanosecond + NS_PER_S * (second == 60)
    return time_ns, lat, lon, "cloud" if values[layout.cloud] else "ground", values[layout.current] or math.nan
