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
_ZONE = r"(?:(?:UTC?|GMT)? ?(?P<sign>[+-])(?P<zone_h>[01]?\d|2[0-3])(?::?(?P<zone_min>[0-5]\d))?(?: UTC)?|Z|UTC?|GMT)"
_CLOCK = re.compile(
    r"(?:(?<![\d.+-])|(?<=\d{8}-))(?P<h>\d\d?):(?P<min>\d\d)"
    r"(?::(?P<s>\d\d)(?:(?:[.,]|:(?=(?:\d{3}){1,3}\b))(?P<fraction>\d+))?)?"
    rf"(?: ?(?P<half>[AP])(?:M|\.M\.))?(?: ?(?P<zone>{_ZONE}))?(?=$|,? )",
    re.ASCII | re.IGNORECASE,
)
# Only its place after the date shows that this is a time of day, as in 20260722102507 or 2026-07-22_10-25-07.
_CLOCK_WITHOUT_COLONS = re.compile(
    r"^((?:19|2[01])\d{6}[ T_-]?|[^:]*[\d日][ T_](?=\d\d[-.]))(\d\d)([-.]?)(\d\d)\3(\d\d)(?!\d)", re.IGNORECASE
)
_YEAR_FIRST = re.compile(r"(\d{4})[./年-](\d\d?)[./月-](\d\d?)日?(?: ?Z| UTC)?|((?:19|2[01])\d\d)(\d\d)(\d\d)")
_WEEKDAY_OR_SUFFIX = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +|(?<=\d)(st|nd|rd|th)\b", re.IGNORECASE)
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
        text = _CLOCK_WITHOUT_COLONS.sub(r"\1 \2:\4:\5", plain(text)[:80])
        if not (clock := _CLOCK.search(text)):
            return self._date_ns(text), None
        hour, minute, second = int(clock["h"]), int(clock["min"]), int(clock["s"] or 0)
        if hour > (12 if clock["half"] else 23) or minute > 59 or second > 60:
            raise ValueError("is not a real time of day")
        if clock["half"]:
            hour = hour % 12 + 12 * (clock["half"].upper() == "P")
        time_ns = (hour * 3600 + minute * 60 + second) * NS_PER_S  # second 60 opens the next minute, as in POSIX
        time_ns += (int((clock["fraction"] or "")[:10].ljust(10, "0")) + 5) // 10
        before, after = re.sub(r"(?i)(?<![a-z])T ?$|[ ,:_-]+$", "", text[: clock.start()]), text[clock.end() :]
        if before and not re.fullmatch(r"| \d{4}", after):  # C's ctime puts the year last
            raise ValueError(_UNKNOWN)
        date = (before + after).strip(" ,")
        return time_ns + (self._date_ns(date) if date else 0), _zone_ns(clock) if clock["zone"] else None

    def _date_ns(self, text: str) -> int:
        if found := _YEAR_FIRST.fullmatch(text):
            year, month, day = (int(part) for part in found.groups() if part)
            return midnight_ns(year, month, day)
        if found := _ORDINAL.fullmatch(text):
            return day_of_year_ns(int(found[1]), int(found[2]))
        text = _WEEKDAY_OR_SUFFIX.sub("", text)
        if found := re.fullmatch(r"(?i)(\d\d?)-([a-z]{3})-(\d\d)", text):  # as Excel shows a date
            text = f"{found[1]}-{parse_month(found[2])}-{found[3]}" if self._order != "mdy" else text
        if found := DAY_AND_MONTH.fullmatch(text):
            year, first, second = int(text[found.end(3) + 1 :]), int(found[1]), int(found[3])
            if year < 100 and not self._is_stated:
                raise ValueError("has a year of two digits; if that comes last, give --date-order dmy or mdy")
            day, month = (first, second) if first == second or self._settle(found) == "dmy" else (second, first)
            return midnight_ns(year if year > 99 else year + (1900 if year > 68 else 2000), month, day)  # as POSIX
        words, numbers = re.findall(r"[^\d .,/-]+", text), sorted(re.findall(r"\d+", text), key=len)
        is_named = len(words) == 1 and len(words[0]) > 2 and list(map(len, numbers)) in ([1, 4], [2, 4])
        if is_named and not re.search(r"\d{4}\W+\d", text):  # in any order, but a number after the year is no day
            return midnight_ns(int(numbers[1]), parse_month(words[0]), int(numbers[0]))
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
