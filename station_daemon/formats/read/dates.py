"""The usual spellings of a date, a time of day, or both. A bad one raises ValueError with the cause."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache

from station_daemon.basics.utc import NS_PER_S, parse_time
from station_daemon.formats.read.cells import plain
from station_daemon.formats.read.vocabulary import DAY_NS

DATE_ORDERS = ("dmy", "mdy")
DAY_AND_MONTH = re.compile(r"(?<![\d./-])(\d\d?)([./-])(\d\d?)\2(?:\d{4}|\d\d)(?![\d./-])")

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_ZONE = r"(?:Z|UTC?|GMT|(?:UTC?|GMT)? ?(?P<sign>[+-])(?P<zone_h>[01]?\d|2[0-3])(?::?(?P<zone_min>[0-5]\d))?)"
_CLOCK = re.compile(
    r"(?:^|,? +|T|_|(?<=\d{8})-)"
    r"(?:(?P<h>\d\d?):(?P<min>\d\d)(?::(?P<s>\d\d))?|(?<=\d{8}.)(?P<hh>\d\d)(?P<mm>\d\d)(?P<ss>\d\d))"
    rf"(?:(?:(?<=:\d\d:\d\d)|(?<=\d{{6}}))[.,](?P<fraction>\d+))? ?(?P<half>[AP]M)? ?(?P<zone>{_ZONE})?$",
    re.ASCII | re.IGNORECASE,
)
_YEAR_FIRST = re.compile(r"(\d{4})([./-])(\d\d?)\2(\d\d?)(?: ?Z| UTC)?|((?:19|2[01])\d\d)()(\d\d)(\d\d)", re.ASCII)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +", re.IGNORECASE)
_NAMED = (
    re.compile(r"(?P<day>\d\d?)[ ./-]*(?P<month>[a-z]{3,9})[ .,/-]*(?P<year>\d{4})", re.IGNORECASE),
    re.compile(r"(?P<month>[a-z]{3,9})[ ./-]*(?P<day>\d\d?)[ ,/-]+(?P<year>\d{4})", re.IGNORECASE),
    re.compile(r"(?P<year>\d{4})[ /-](?P<month>[a-z]{3,9})[ /-](?P<day>\d\d?)", re.IGNORECASE),
)
_FRACTION = r"(?:[.,]\d+)?"
# Other spellings, each rewritten into one that the patterns above read.
_RESPELLINGS = [
    (re.compile(pattern, re.IGNORECASE), replacement)
    for pattern, replacement in {
        r"([ap])\.m\.$": r"\1m",
        r"(?<=[+-]\d{4}) UTC$": "",  # as Go prints
        r"(?<=\d)(st|nd|rd|th)\b": "",
        r"^(\d{4})年(\d\d?)月(\d\d?)日 ?(.*)": r"\1-\2-\3 \4",
        rf"^((?:19|20)\d{{6}})(\d{{6}}{_FRACTION}Z?)$": r"\1T\2",  # 20260722102507
        rf"(?<=\d)[ T_](\d\d)([-.])(\d\d)\2(\d\d{_FRACTION}Z?)$": r" \1:\3:\4",  # as in file names
        r"^(\d\d[a-z]{3}\d{4}|\d{4}:\d{3}):": r"\1 ",  # as SAS and IRIG write
        r"(?<= \d\d:\d\d:\d\d):(?=(\d{3}){1,3}$)": ".",
        r"^(.* \d\d?) (\d\d:\S+(?: UTC| GMT)?) (\d{4})$": r"\1 \3 \2",  # as C's ctime writes
        rf"^(\d\d?:\d\d:\d\d{_FRACTION}),? (\d+[./-]\w+[./-]\d+)$": r"\2 \1",
    }.items()
]
_ORDINAL = re.compile(r"(\d{4})[-:/](\d{3})", re.ASCII)
_UNKNOWN = "is not a time such as 2026-07-02T10:00:00.000123456Z; a zone must be UTC or an offset such as +02:00"


@lru_cache(maxsize=256)
def midnight_ns(year: int, month: int, day: int) -> int:
    try:
        return parse_time(f"{year:04}-{month:02}-{day:02}")
    except ValueError:
        raise ValueError(f"is not a real date from 1685 to 2254: year {year}, month {month}, day {day}") from None


def day_of_year_ns(year: int, day: int) -> int:
    time_ns = midnight_ns(year, 1, 1) + (day - 1) * DAY_NS
    if not midnight_ns(year, 1, 1) <= time_ns <= midnight_ns(year, 12, 31):
        raise ValueError(f"is not a real date: {year} has no day {day}")
    return time_ns


def parse_month(text: str) -> int:
    named = (number for number, name in enumerate(_MONTHS, 1) if len(text) > 2 and name.startswith(text.lower()))
    if not (month := int(text) if text.isdecimal() else next(named, 0)):
        raise ValueError("has no month that is known")
    return month


def parse_zone_ns(text: str) -> int:
    """An offset is in hours, as in +05:30, +0530 or 5.5. Three digits could as well be minutes."""
    text = f"+{text}" if text[:1].isdigit() else plain(text)
    if re.fullmatch(r"[+-]1?\d[.,](0+|50*|75)", text):
        return round(float(text.replace(",", ".")) * 3600) * NS_PER_S
    if re.fullmatch(r"[+-]\d{3}", text) or not (found := re.fullmatch(_ZONE, text, re.IGNORECASE)):
        raise ValueError("is not UTC or an offset from it, such as +02:00")
    return _zone_ns(found)


def _zone_ns(found: re.Match[str]) -> int:
    minutes = int(found["zone_h"] or 0) * 60 + int(found["zone_min"] or 0)
    return minutes * (-60 if found["sign"] == "-" else 60) * NS_PER_S


def _order_shown(found: re.Match[str]) -> str:
    return "dmy" if int(found[1]) > 12 else "mdy" if int(found[3]) > 12 else ""


class DateReader:
    """Reads one column. Which of day and month comes first is stated, or shown by a day over 12 anywhere in it."""

    def __init__(self, order: str, all_cells: Callable[[], Iterable[str]]) -> None:
        self._order, self._is_stated, self._all_cells = order, bool(order), all_cells

    def parse(self, text: str) -> tuple[int, int | None]:
        """Nanoseconds as if it were UTC, and the offset of its zone if it has one. Without a date it is in 1970."""
        text = plain(text)[:80]
        try:
            return self._parse(text)
        except ValueError:
            for pattern, replacement in _RESPELLINGS:
                text = pattern.sub(replacement, text)
            return self._parse(text.rstrip())

    def _parse(self, text: str) -> tuple[int, int | None]:
        clock = _CLOCK.search(text)
        if not clock:
            return self._date_ns(text), None
        hour, minute, second = (int(clock[a] or clock[b] or 0) for a, b in (("h", "hh"), ("min", "mm"), ("s", "ss")))
        if hour > (12 if clock["half"] else 23) or minute > 59 or second > 60:
            raise ValueError("is not a real time of day")
        if clock["half"]:
            hour = hour % 12 + 12 * (clock["half"].upper() == "PM")
        time_ns = (hour * 3600 + minute * 60 + second) * NS_PER_S  # second 60 opens the next minute, as in POSIX
        time_ns += (int((clock["fraction"] or "")[:10].ljust(10, "0")) + 5) // 10
        date = text[: clock.start()]
        return time_ns + (self._date_ns(date) if date else 0), _zone_ns(clock) if clock["zone"] else None

    def _date_ns(self, text: str) -> int:
        if found := _YEAR_FIRST.fullmatch(text):
            year, month, day = (int(part) for part in found.groups() if part and part.isdigit())
            return midnight_ns(year, month, day)
        if found := _ORDINAL.fullmatch(text):
            return day_of_year_ns(int(found[1]), int(found[2]))
        text = _WEEKDAY.sub("", text)
        if found := re.fullmatch(r"(?i)(\d\d?)-([a-z]{3})-(\d\d)", text):  # as Excel shows a date
            text = f"{found[1]}-{parse_month(found[2])}-{found[3]}" if self._order != "mdy" else text
        if found := DAY_AND_MONTH.fullmatch(text):
            year, first, second = int(text[found.end(3) + 1 :]), int(found[1]), int(found[3])
            if year < 100 and not self._is_stated:
                raise ValueError("has a year of two digits; if that comes last, give --date-order dmy or mdy")
            day, month = (first, second) if first == second or self._settle(found) == "dmy" else (second, first)
            return midnight_ns(year if year > 99 else year + (1900 if year > 68 else 2000), month, day)  # as POSIX
        if found := next(filter(None, (pattern.fullmatch(text) for pattern in _NAMED)), None):
            return midnight_ns(int(found["year"]), parse_month(found["month"]), int(found["day"]))
        is_number = re.fullmatch(r"[\d.,eE+-]+", text) and len(re.findall("[.,-]", text[1:])) < 2
        raise ValueError("is a number with no unit; name the column time_s or time_ns" if is_number else _UNKNOWN)

    def _settle(self, found: re.Match[str]) -> str:
        shown = _order_shown(found)
        if not (self._order or shown):
            dates = filter(None, map(DAY_AND_MONTH.search, self._all_cells()))
            self._order = next(filter(None, map(_order_shown, dates)), "")
        self._order = self._order or shown
        if not self._order:
            raise ValueError("may have the day or the month first; give --date-order dmy or --date-order mdy")
        if shown not in ("", self._order):
            raise ValueError(f"is in the order {shown}, but the file's dates are taken to be {self._order}")
        return self._order
