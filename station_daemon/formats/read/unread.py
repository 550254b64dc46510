"""What to make of the columns that a table has and Sferic does not read."""

import difflib
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from station_daemon.basics.text import readings
from station_daemon.formats.read.cells import hemisphere_of
from station_daemon.formats.read.header import Header
from station_daemon.formats.read.vocabulary import is_foreign_word, lacks_unit, spelling_of, words_of

_FOREIGN_SHIFTS = "задержка|поправка"
_SHIFTS = r"\w*(delay|offset|correction|latency)s?|corr|lag|bias|shift|leap|skew|adjust\w*|cable|fib(er|re)"
_SHIFTS_IF_TIMED = "cal|calib|calibration|drift|dt|delta"
_TIME_UNITS = "[pnum]s|(p|n|u|m|nano|micro|milli)(secs?|seconds?)"
_FINER = rf"ticks?|frac(tion\w*)?|subsec\w*|fine|tdc|counts?|counter|samples?|cycles?|time|clock|\d*({_TIME_UNITS})"
_COARSER = "date|days?|week|year|month|mjd|jd|julian|epoch|hours?"
_DURATIONS = "rise|fall|decay|dead|duration|width|peak|zero|sigma|error|residual|alt|edge|qerr"
_NOT_A_SHIFT = "dc|adc|gain|amplitude|voltage|v|mv|db|sigma"
_WGS84 = r"wgs\W?(19)?84|(epsg\W?)?4326|etrs\W?89|itrf.*|nad\W?83|gda.*"  # to 2 m
_DATE = r"\d{4}([./-])\d\d?\1\d\d?([ T].*)?|\d\d?([./-])\d\d?\3\d{4}( .*)?"
_NUMBER = r"[+\u2212-]?[.,]?\d.*"


class Clues(NamedTuple):
    """What the columns that are read show about those that are not."""

    is_coarse: bool  # the times seem to lack a finer part
    is_dated: bool
    time_columns: Sequence[int]  # that are added up to give the time
    whole_degree_columns: Sequence[int]


class _Column(NamedTuple):
    position: int
    words: list[str]
    values: set[str]  # of its first cells that are not empty

    def is_named(self, pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in self.words)

    def all_are(self, pattern: str) -> bool:
        return all(re.fullmatch(pattern, value, re.IGNORECASE) for value in self.values)


def _time_objection(column: _Column, clues: Clues) -> str:
    is_number = column.all_are(_NUMBER)
    if clues.is_coarse and is_number and column.is_named(_FINER) and not column.is_named(_DURATIONS):
        return "looks like a finer part of the time; give it a unit, as in nsec or usec"
    is_one_date = column.all_are(_DATE) and len({value[:10] for value in column.values}) <= 2
    if not clues.is_dated and (column.is_named(_COARSER) or is_one_date):
        return "looks like a part of the time; give the date in a column called date"
    is_among_the_parts = min(clues.time_columns, default=0) < column.position < max(clues.time_columns, default=0)
    if is_number and is_among_the_parts and column.all_are(r"[0-5]?\d"):
        return "stands among the parts of the time; call it hour or minute"
    if column.all_are(r"[ap]\.?m\.?"):
        return "looks like a part of the time; write hours from 00 to 23, or put AM and PM in the time's own cell"
    if column.is_named("dst") and not column.all_are("false|no|n"):
        return "looks like summer time; give the times in UTC, or their offset in a column called utc_offset"
    if column.all_are("tai|gpst|local") or (column.is_named(r"\w*scale|system|standard") and column.all_are("gps|tt")):
        return "names a time scale other than UTC; convert the times"
    return ""


def _place_objection(column: _Column, clues: Clues) -> str:
    if column.is_named("datum|crs|srs|epsg") and not column.all_are(_WGS84):
        return "names a datum other than WGS84; convert the positions"
    is_after_degrees = len(clues.whole_degree_columns) == 2 and column.position - 1 in clues.whole_degree_columns
    if is_after_degrees and column.is_named(r"lat\w*|lon\w*") and column.all_are(_NUMBER):
        return "follows whole degrees, and looks like a part of them; call it lat_min or lon_min"
    sides = set(map(hemisphere_of, column.values))
    if sides & {"S", "W"} and (sides <= {"N", "S"} or sides <= {"E", "W"}):
        return "looks like a hemisphere; call it NS or EW"
    is_side = "".join(column.words).removeprefix("is") in ("ew", "eo", "south", "west", "quadrant")
    is_side |= "".join(column.words) == "ns" and not column.all_are(_NUMBER)
    if is_side or (column.is_named("hemisphere|sign") and not column.is_named("current|amplitude")):
        return "looks like a hemisphere; give N or S in a column NS, and E or W in a column EW"
    return ""


def _objection(column: _Column, header: Header, clues: Clues) -> str:
    """Why ignoring this column could give a wrong time or place, if it could."""
    if column.all_are("[0.,]*"):
        return ""
    is_shift = column.is_named(f"{_SHIFTS}|{_FOREIGN_SHIFTS}")
    is_shift |= column.is_named(_SHIFTS_IF_TIMED) and column.is_named(_TIME_UNITS)
    is_latency = "station" not in header.index_of and column.words in (["delay"], ["latency"])  # of a feed of strokes
    is_shift = is_shift and not (is_latency or column.is_named(_NOT_A_SHIFT))
    if is_shift and any(re.match(_NUMBER, value) for value in column.values):
        return "looks like a correction, whose sign and unit are not known; a station's delay goes in delay_ns"
    if column.is_named("units?") and column.all_are(rf"rad\w*|s|sec|{_TIME_UNITS}"):
        return "gives a unit; give angles in degrees, and a time's unit in its column's name"
    cause = _time_objection(column, clues) if header.times else ""
    return cause or (_place_objection(column, clues) if header.angles else "")


def review_unread(
    header: Header, unread: Mapping[int, Sequence[str]], absent: Sequence[str], clues: Clues, code_page: str
) -> list[str]:
    """The names to report as ignored, given each column's first cells. Raises ValueError for one that must not be."""
    read = {spelling for index, spelling in enumerate(header.spellings) if index not in unread}
    names = []
    for index, values in unread.items():
        name, spelling = header.cells[index][:60], header.spellings[index]
        if spelling and spelling in read:
            raise ValueError(f"two columns are called {name!r}; remove or rename one")
        for column in absent:
            if lacks_unit(spelling, column):
                raise ValueError(f"column {name!r} has no unit, or one that is not known; give it as {column}")
        if cause := _objection(_Column(index, words_of(name), set(filter(None, values))), header, clues):
            raise ValueError(f"column {name or index + 1!r} {cause}, or remove or rename it if it changes nothing")
        for other in readings(name, code_page)[1:]:
            if is_foreign_word(spelling_of(other)) or any(
                re.fullmatch(_FOREIGN_SHIFTS, word) for word in words_of(other)
            ):
                raise ValueError(f"column {name!r} would be {other!r} in another code page; save the file as UTF-8")
        words = words_of(name)
        alike = [column for column in absent if column.count("_") == len(words) - 1]
        if any(values) and (likely := difflib.get_close_matches("_".join(words), alike, n=1, cutoff=0.85)):
            raise ValueError(f"column {name!r} looks like a misspelt {likely[0]}; call it that, or remove or rename it")
        if name or any(values):
            names.append(repr(name) if name else f"number {index + 1}")
    return names
