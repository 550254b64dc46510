"""A row's time, from the one or several columns that give it.

The names say what each column is, and the first rows say how they combine: one may give the whole time, add a finer
part to it, or say again what the others do.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from textwrap import wrap
from typing import NamedTuple, Protocol, TypeVar

from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import NS_PER_S
from station_daemon.formats.read import cells
from station_daemon.formats.read.dates import DateReader, day_of_year_ns, midnight_ns, parse_month, parse_zone_ns
from station_daemon.formats.read.vocabulary import DAY_NS, TimePart

_Value = TypeVar("_Value")

DATED_FROM_NS = 10**17  # 1973; a smaller time is part of one, or has an origin of its own
_UNIX = "(?i)unix|epoch|posix|stamp"
STEPS_NS = (DAY_NS, 3600 * NS_PER_S, 60 * NS_PER_S, *(10**power for power in range(9, -1, -1)))


class Cells(Protocol):
    def parsed(self, index: int, parse: Callable[[str], _Value]) -> _Value: ...
    def cell(self, index: int) -> str: ...
    def error(self, cause: str) -> InputError: ...


class TimeTerm(NamedTuple):
    column: int
    part: TimePart
    period_ns: int = 0  # if it repeats the time so far within this period, more finely; otherwise it is added


def step_ns(times_ns: Sequence[int]) -> int:
    """The coarsest of STEPS_NS in which all these are whole."""
    return next(step for step in STEPS_NS if not any(time_ns % step for time_ns in times_ns))


def shrinkage(times_ns: Sequence[int]) -> int:
    """What would make Unix times of these, if they also crowd within a microsecond as no arrivals do. Otherwise 0."""
    gaps_ns = sorted(later - earlier for earlier, later in pairwise(sorted(set(times_ns))))
    if len(gaps_ns) < 2 or gaps_ns[len(gaps_ns) // 4] >= 1000:
        return 0
    return next((10**power for power in (3, 6, 9) if min(times_ns) * 10**power // 10**18 == 1), 0)  # 2001 to 2033


def _fits_within(time_ns: int, part_ns: int) -> bool:
    room_ns = step_ns([time_ns])
    return 0 <= part_ns < room_ns + NS_PER_S * (room_ns > NS_PER_S)  # seconds may run to 60


def _nearest(time_ns: int, part_ns: int, period_ns: int) -> int:
    return time_ns + (part_ns - time_ns + period_ns // 2) % period_ns - period_ns // 2


class TimeReader:
    """`used` is the columns that it reads or has checked, and `terms` those that it adds up."""

    def __init__(
        self,
        names: Sequence[str],
        parts: Mapping[int, TimePart],
        sample: Sequence[Cells],
        dates: Callable[[int], DateReader],
        decimal_comma: bool,
    ) -> None:
        self._names, self._sample, self._decimal_comma = names, sample, decimal_comma
        self._dates = {index: dates(index) for index in parts}
        self._calendar = {part.kind: index for index, part in parts.items() if part.kind not in ("number", "text")}
        self.zone_index = self._calendar.pop("zone", None)
        self.used = set() if self.zone_index is None else {self.zone_index}
        self.terms: list[TimeTerm] = []
        self.remarks: list[str] = []
        filled = {index: part for index, part in parts.items() if any(row.cell(index) for row in sample)}
        terms = [TimeTerm(index, self._as_written(index, part)) for index, part in (filled or parts).items()]
        self._combine([term for term in terms if term.part.kind in ("number", "text")])

    def _as_written(self, index: int, part: TimePart) -> TimePart:
        """ "Arrival times" may yet hold text, and "timestamp" a number whose length shows its unit."""
        first = self._sample[0].cell(index) if self._sample else ""
        if part.kind == "number" and ":" in first:
            return part._replace(kind="text")
        digits = re.fullmatch(r"(1\d{9}(\d{3}){0,3})([.,]\d*)?", first)  # 2001 to 2033
        if part.kind == "text" and digits and (len(digits[1]) == 19 or re.search(_UNIX, self._names[index])):
            unit = ("s", "ms", "us", "ns")[len(digits[1]) // 3 - 3]
            self.remarks.append(f"{self._names[index]!r} names no unit, and is read as Unix time in {unit}")
            return part._replace(kind="number", unit_ns=10 ** (19 - len(digits[1])))
        return part

    def parse(self, term: TimeTerm, text: str) -> tuple[int, int | None]:
        """Nanoseconds, and the offset of the zone that the text names."""
        if term.part.is_hhmmss:  # a spreadsheet drops the leading zeros
            text = re.sub(r"^\d{1,6}(?=[.,]|$)", lambda digits: ":".join(wrap(digits[0].zfill(6), 2)), text)
        if term.part.kind == "text":
            return self._dates[term.column].parse(text)
        return cells.parse_duration_ns(text, term.part.unit_ns, self._decimal_comma), None

    def _date_ns(self, row: Cells) -> int:
        def whole(kind: str) -> int:
            return row.parsed(self._calendar[kind], parse_month if kind == "month" else cells.parse_whole_number)

        year, has_month = whole("year"), "month" in self._calendar
        month, day = (whole("month"), whole("day")) if has_month else (0, whole("day_of_year"))
        try:
            return midnight_ns(year, month, day) if has_month else day_of_year_ns(year, day)
        except ValueError as error:
            raise row.error(f"the date {error}") from None

    def _local_ns(self, row: Cells, terms: Sequence[TimeTerm]) -> tuple[int, int | None]:
        """The time as it is written, and the offset that its row gives."""
        time_ns, zone_ns = 0, None
        for number, term in enumerate(terms):
            if term.part.kind == "year":
                time_ns = self._date_ns(row)
                continue
            part_ns, its_zone_ns = row.parsed(term.column, partial(self.parse, term))
            zone_ns = zone_ns if its_zone_ns is None else its_zone_ns
            if term.period_ns:
                time_ns = _nearest(time_ns, part_ns, term.period_ns)
            elif number and not _fits_within(time_ns, part_ns):
                raise self._disagreement(row, terms[number - 1], term)
            else:
                time_ns += part_ns
        if zone_ns is None and self.zone_index is not None and terms[0].part.kind != "number":  # Unix time has no zone
            zone_ns = row.parsed(self.zone_index, parse_zone_ns)
        return time_ns, zone_ns

    def zone_ns(self, row: Cells) -> int | None:
        return self._local_ns(row, self.terms)[1]

    @staticmethod
    def stated_zone_ns(terms: Sequence[TimeTerm]) -> int:
        return next((term.part.offset_ns for term in terms if term.part.offset_ns), 0)

    def time_ns(self, row: Cells, terms: Sequence[TimeTerm] = ()) -> int:
        time_ns, zone_ns = self._local_ns(row, terms or self.terms)
        return time_ns - (self.stated_zone_ns(terms or self.terms) if zone_ns is None else zone_ns)

    def _disagreement(self, row: Cells, first: TimeTerm, second: TimeTerm) -> InputError:
        both = f"{self._names[first.column]} and {self._names[second.column]}"
        return row.error(f"{both} give different times, and neither is a part of the other; remove or rename one")

    def _combine(self, terms: list[TimeTerm]) -> None:
        values: dict[TimeTerm, list[int]] = {}
        unreadable: list[InputError] = []
        for term in terms:
            try:
                values[term] = [self.time_ns(row, [term]) for row in self._sample]
            except InputError as error:
                if term.part.kind == "number" and not term.part.is_bare:
                    raise
                unreadable.append(error)
        dated = [term for term in values if values[term] and min(map(abs, values[term])) >= DATED_FROM_NS]
        dated.sort(key=lambda term: (step_ns(values[term]), term.part.unit_ns or DAY_NS))
        is_whole = bool(dated) and step_ns(values[dated[0]]) < 60 * NS_PER_S
        if unreadable and not (is_whole or any(term.part.kind == "number" for term in dated)):
            raise unreadable[0]  # beside a whole time, it would be a column for the eye in some local form
        if dated:
            self._start_from(dated, values)
        elif self._calendar and self._sample:
            self._start_from_calendar()
        rest = [term for term in values if term not in dated]
        for term in sorted(rest, key=lambda term: -(term.part.unit_ns or 2 * NS_PER_S)):
            self._add(term)

    def _start_from(self, dated: list[TimeTerm], values: Mapping[TimeTerm, list[int]]) -> None:
        best, *others = dated
        for other in others:
            for row, its_ns, best_ns in zip(self._sample, values[other], values[best], strict=True):
                tolerance_ns = max(NS_PER_S, step_ns([its_ns]))
                if abs(its_ns - best_ns) > tolerance_ns * (1 + (tolerance_ns == DAY_NS)):
                    raise self._disagreement(row, best, other)
        self.terms.append(best)
        self.used |= {term.column for term in dated}

    def _start_from_calendar(self) -> None:
        kinds = ("year", "month", "day") if "month" in self._calendar else ("year", "day_of_year")
        if not all(kind in self._calendar for kind in kinds):
            found = " and ".join(self._names[index] for index in self._calendar.values())
            raise self._sample[0].error(f"{found} cannot give a date; it takes year, month and day, or year and doy")
        self.terms.append(TimeTerm(self._calendar["year"], TimePart("year")))
        self.used |= {self._calendar[kind] for kind in kinds}

    def _add(self, term: TimeTerm) -> None:
        self.used.add(term.column)
        if not self.terms or not self._sample:
            self.terms = [term]
            return
        so_far, own = ([self._local_ns(row, terms)[0] for row in self._sample] for terms in (self.terms, [term]))
        if all(map(_fits_within, so_far, own)):
            self.terms.append(term)
            return
        is_finer = step_ns(own) <= step_ns(so_far)
        tolerance_ns = max(min(step_ns(so_far), NS_PER_S), min(step_ns(own), max(term.part.unit_ns, NS_PER_S)))
        periods_ns = [2**64, *STEPS_NS[:4], 10**6, 10**3]
        for period_ns in (period for period in periods_ns if period > max(tolerance_ns, *own)):
            if all(abs(_nearest(*pair, period_ns) - pair[0]) < tolerance_ns for pair in zip(so_far, own, strict=True)):
                if is_finer:
                    self.terms = [term] if period_ns > DAY_NS else [*self.terms, term._replace(period_ns=period_ns)]
                return
        if not (term.part.is_bare and step_ns(so_far) < 1000):
            raise self._disagreement(self._sample[0], self.terms[-1], term)
        self.used.remove(term.column)
