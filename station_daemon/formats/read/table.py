"""The one reader of users' tables, however they were saved. `sheets.open_tables` opens them."""

import csv
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from station_daemon.basics.errors import InputError
from station_daemon.basics.text import code_page_of, readings
from station_daemon.basics.utc import NS_PER_S, format_time
from station_daemon.formats.read import cells, titles
from station_daemon.formats.read.dates import DAY_AND_MONTH, DateReader
from station_daemon.formats.read.header import MOST_TITLE_LINES, find_header, split_cells
from station_daemon.formats.read.sources import Rendered, Sheet, Source, lines_of, open_sheets
from station_daemon.formats.read.times import DATED_FROM_NS, TimeReader, shrinkage, step_ns
from station_daemon.formats.read.unread import Clues, review_unread
from station_daemon.formats.read.vocabulary import TimePart, may_name_angle_part, may_name_hemisphere
from station_daemon.records.fields import TIME, Field

_log = logging.getLogger(__name__)

_Value = TypeVar("_Value")

_SAMPLE_ROWS = 100
_LONGEST_FLIGHT_NS = NS_PER_S // 10  # times below this are plainly those of one event, counted from its own zero
_DECIMAL_COMMA = re.compile(r"(?<![\d,])(\d+,(\d{1,2}|\d{4,})|0,\d+|\d{4,},\d+)(?![\d,])")
_UNIT = re.compile(r"[(\[]?(|-|(°|deg(rees)?) ?[NSEW]?|[mnuµ]?s|sec(onds)?|k?m|kA|UTC|text)[)\]]?", re.IGNORECASE)
_RULE = re.compile(r"|:?[-=]{2,}:?")  # under a header in Markdown
_END = "\x03"  # follows a block's last line, to show whether a quote swallowed it


@dataclass
class Reading:
    """How the files of one run are read, and what has been said of them."""

    date_order: str = ""  # dmy or mdy, where a file does not show it
    finest_needed_ns: int = 1000  # times that are whole in this step seem to lack a part
    said: set[str] = field(default_factory=set)

    def say(self, *words: str) -> None:
        """A place and a remark. Each remark is made once, wherever else it applies."""
        if words[-1] not in self.said:
            self.said.add(words[-1])
            _log.warning("%s", ": ".join(words))


class Block(NamedTuple):
    """Whole lines below the header."""

    first_line: int
    text: str


class Table:
    """A table that is read once, from top to bottom. Its first rows show what its columns mean."""

    def __init__(
        self,
        sheet: Sheet,
        required: Sequence[str],
        optional: Sequence[str],
        reading: Reading,
        path: Source = "-",
        *,
        first_line: int = 0,
    ) -> None:
        """`first_line` is the number of the first row, if the header is not a line of the user's."""
        self.name, pieces = sheet
        self._reading, self._path = reading, path
        head = next(pieces, "")
        self.code_page = code_page_of(head)  # if it is a guess; it may come to light only further down
        self.header = header = find_header(head.split("\n", MOST_TITLE_LINES + 100), self.name, required, optional)
        self._below = below = "".join(head.split("\n", header.line)[header.line :])
        title = head.split("\n", header.line)[: header.line - 1]
        header.line = first_line - 1 if first_line else header.line - isinstance(path, Rendered)
        self._doubts: list[titles.Doubt] = []
        self.decimal_comma = header.separator != "," and "," in below and bool(_DECIMAL_COMMA.search(below))
        self._pieces = chain([below], pieces)
        start = "\n".join(below.split("\n", 3 * _SAMPLE_ROWS)[: 3 * _SAMPLE_ROWS]) + "\n"
        first_rows = self.rows_of(Block(header.line + 1, start[: _end_of_whole_records(start) or len(start)]))
        self.sample = list(islice(first_rows, _SAMPLE_ROWS))
        self._find_minutes()
        self._find_hemispheres()
        self._find_zone()
        self.times = TimeReader(header.cells, header.times, self.sample, self._dates, self.decimal_comma)
        self._review([column for column in optional if column not in header.index_of])
        self._doubts = titles.remaining(self._left_open(), title)
        for number, line in enumerate(title, 1):
            self.heed(line, f"{self.name}, line {number}")

    def _left_open(self) -> Iterator[titles.Doubt]:
        """What the columns do not settle, so that a title or a comment could say otherwise."""
        header, terms = self.header, self.times.terms
        if terms and self.sample and abs(self.sample[0].time_ns()) >= DATED_FROM_NS:
            zones_ns = {self.times.zone_ns(row) for row in self.sample}
            if not any(re.search("utc|gmt|unix|posix", header.spellings[term.column]) for term in terms):
                yield from [titles.ZONE] if None in zones_ns else [titles.FALSE_UTC] if zones_ns == {0} else []
            yield titles.SCALE
        for axis, parts in header.angles.items():
            is_lettered = self._all(header.index_of[axis], r"[^\W\d].*|.*[^\W\d]\.?")
            if not (is_lettered or "hemisphere" in parts or parts.get("negative") == header.index_of[axis]):
                yield titles.SIDES[axis]
        if header.angles:
            yield titles.DATUM

    def heed(self, remark: str, place: str) -> None:
        """Refuses a title or a comment that gives the rows another meaning than their columns do."""
        for text in readings(remark, self.code_page):
            if cause := titles.objection(text, self._doubts):
                raise InputError(f"{place}: {cause}")

    def _all(self, index: int, pattern: str) -> bool:
        return bool(self.sample) and all(re.fullmatch(pattern, row.cell(index)) for row in self.sample)

    def _find_minutes(self) -> None:
        """Minutes and seconds may follow whole degrees under a bare "min" and "sec", or under one merged heading."""
        header = self.header
        for axis, parts in header.angles.items():
            index = header.index_of[axis]
            if "dms" in header.spellings[index] and self._all(index, r"\D?\d{1,3}[.,]\d+\D?"):
                cause = "could be decimal degrees or dd.mmss; write 43 15 24, or take dms out of the column's name"
                raise self.sample[0].error(f"{header.cells[index]} {self.sample[0].cell(index)!r} {cause}")
            for part in ("minutes", "seconds"):
                is_named = index + 1 < len(header.cells) and may_name_angle_part(header.spellings[index + 1], part)
                if not (is_named and self._all(index, r"\D?\d+") and self._all(index + 1, r"[0-5]?\d([.,]\d*)?")):
                    break
                index = parts.setdefault(part, index + 1)
                header.times.pop(index, None)

    def _find_zone(self) -> None:
        """Under a name such as "zone" or "UTC", only the cells can show that a column is the times' offset."""
        header = self.header
        for index, name in enumerate(header.spellings if header.times else ()):
            offset = r"[+-]\d\d?(:?\d\d)?" if name in ("utc", "gmt") else r"[+-]\d\d:\d\d"
            if name in ("zone", "offset", "utc", "gmt") and self._all(index, rf"(UTC|GMT)[+-][\d:]+|{offset}"):
                header.times[index] = TimePart("zone")

    def _find_hemispheres(self) -> None:
        """A column called NS holds hemispheres or nanoseconds, and only its cells can tell which."""
        header = self.header
        for index in (index for index, name in enumerate(header.spellings) if may_name_hemisphere(name)):
            sides = {cells.hemisphere_of(row.cell(index)) for row in self.sample}
            for axis, its_sides in (("lat", {"N", "S"}), ("lon", {"E", "W"})):
                if sides and sides <= its_sides:
                    header.times.pop(index, None)
                    header.angles.get(axis, {}).setdefault("hemisphere", index)

    def _dates(self, index: int) -> DateReader:
        return DateReader(self.header.times[index].date_order or self._reading.date_order, partial(self._dated, index))

    def _dated(self, index: int) -> Iterator[str]:
        """This column's cell in the lines that have a day and a month. A pipe can only show its first ones."""
        can_reopen = isinstance(self._path, Rendered) or Path(self._path).is_file()
        with open_sheets(self._path) if can_reopen else nullcontext([(self.name, iter([self._below]))]) as sheets:
            seen: set[str] = set()
            for line in lines_of(dict(sheets)[self.name]):
                dates = "".join(found[0] for found in DAY_AND_MONTH.finditer(line))
                if dates and dates not in seen and not line.startswith("#"):
                    seen.add(dates)
                    yield from next(split_cells([line[:10_000]], self.header.separator))[1][index : index + 1]

    def _review(self, absent: Sequence[str]) -> None:
        header, place = self.header, f"{self.name}, line {self.header.line or 1}"
        read = {index for column, index in header.index_of.items() if column != "time"} | self.times.used
        read |= {index for parts in header.angles.values() for part, index in parts.items() if part != "negative"}
        unread = {i: [row.cell(i) for row in self.sample] for i in range(len(header.cells)) if i not in read}
        times_ns = [row.time_ns() for row in self.sample] if header.times else []
        is_dated = all(abs(time_ns) >= DATED_FROM_NS for time_ns in times_ns)
        is_coarse = step_ns(times_ns) >= self._reading.finest_needed_ns
        whole_degrees = [header.index_of[axis] for axis, parts in header.angles.items() if "minutes" not in parts]
        whole_degrees = [index for index in whole_degrees if self._all(index, r"-?\d+")]
        clues = Clues(is_coarse, is_dated, [term.column for term in self.times.terms], whole_degrees)
        try:
            ignored = review_unread(header, unread, absent, clues, self.code_page)
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None
        if ignored := [name for name in ignored if name not in self._reading.said]:
            self._reading.say(place, f"ignored column{'s' * (len(ignored) > 1)}: {', '.join(ignored)}")
            self._reading.said.update(ignored)
        for remark in self.times.remarks:
            self._reading.say(place, remark)
        if not is_dated and max(times_ns) >= _LONGEST_FLIGHT_NS:
            when = format_time(times_ns[0])[:7].replace("1970-01", "January 1970")
            if factor := shrinkage(times_ns):
                cause = f"are too close together; they look like Unix times in a unit {factor:,} times as long"
                raise InputError(f"{place}: the times land in {when} and {cause}, so correct the column's name")
            doubt = "unless they count from an origin of their own, their unit is wrong or their date is missing"
            self._reading.say(place, f"the times land in {when}; {doubt}")

    def rows(self) -> Iterator["Row"]:
        for block in self.blocks():
            yield from self.rows_of(block)

    def blocks(self) -> Iterator[Block]:
        line = self.header.line + 1
        unfinished = ""
        for piece in self._pieces:
            text, self.code_page = unfinished + piece, self.code_page or code_page_of(piece)
            end = _end_of_whole_records(text)
            unfinished = text[end:]
            yield Block(line, text[:end])
            line += text.count("\n", 0, end)
        if unfinished:
            yield Block(line, unfinished)

    def rows_of(self, block: Block) -> Iterator["Row"]:
        lines = [self._without_comment(line, block.first_line + n) for n, line in enumerate(block.text.split("\n"))]
        line = block.first_line
        values: list[str] = []
        try:
            for lines_read, values in split_cells([*lines, _END + "\n"], self.header.separator):
                if lines_read > len(lines):
                    break
                if values != self.header.cells and not all(map(_RULE.fullmatch, values)):  # joined files repeat it
                    yield self._row(line, values)
                line = block.first_line + lines_read
        except csv.Error:
            values = []
        if values != [_END]:
            raise InputError(f'{self.name}, line {line}: a quotation mark (") is opened and never closed')

    def _without_comment(self, line: str, number: int) -> str:
        if line.startswith(("#", "```")):
            is_row = line[1:2] != " " and line.count(self.header.separator) == len(self.header.cells) - 1
            if not is_row:
                self.heed(line, f"{self.name}, line {number}")
            else:
                self._reading.say(f"{self.name}, line {number}: skipped as a comment, since it starts with #")
            return "\n"
        return f"{line.strip() if self.header.separator == ' ' else line}\n"

    def _row(self, line: int, values: list[str]) -> "Row":
        row = Row(self, line, values)
        width = len(self.header.cells)
        while not self.header.cells[width - 1]:
            width -= 1
        # A bar is also half of some Chinese and Japanese letters, so a wrong code page would shift the cells.
        is_shifted = self.code_page and self.header.separator == "|" and len(values) != len(self.header.cells)
        if is_shifted or any(values[width:]) or (not self.header.separator.strip(" ") and len(values) != width):
            hint = "; put numbers with a decimal comma, and names with a comma, in quotes"
            raise row.error(f"{len(values)} cells under {width} column names{hint * (self.header.separator == ',')}")
        if line == self.header.line + 1 and all(map(_UNIT.fullmatch, values)):
            raise row.error("this looks like a row of units; remove it, since the column names give the units")
        return row


class Row:
    """One line of a table. Each reading method raises InputError with the file, line and cause."""

    __slots__ = ("cells", "line", "table")

    def __init__(self, table: Table, line: int, values: list[str]) -> None:
        self.table, self.line, self.cells = table, line, values

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.table.name}, line {self.line}: {cause}")

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    def text(self, column: str) -> str:
        """The cell as written; empty where the row or the table lacks it."""
        return self.cell(self.table.header.index_of.get(column, len(self.cells)))

    def parsed(self, index: int, parse: Callable[[str], _Value], text: str = "") -> _Value:
        """Of a cell, or of `text` that was put together from it and others. `parse` says whether it may be empty."""
        name, text = self.table.header.cells[index][:60], text or self.cell(index)
        try:
            return parse(text if self.cell(index) else "")
        except ValueError as error:
            if self.cell(index):
                raise self.error(f"{name} {text[:60]!r} {error}") from None
        hint = f"; the row has no {self.table.header.separator!r} between cells" if len(self.cells) == 1 else ""
        raise self.error(f"{name} is empty{hint}")

    def value(self, column: str, parse: Callable[[str], _Value]) -> _Value:
        return self.parsed(self.table.header.index_of[column], parse)

    def angle(self, axis: str) -> float:
        negative, parse = ("S", cells.parse_latitude) if axis == "lat" else ("W", cells.parse_longitude)
        index, parts = self.table.header.index_of[axis], self.table.header.angles[axis]
        finer = [self.parsed(parts[part], cells.parse_name) for part in ("minutes", "seconds") if part in parts]
        text = " ".join([self.cell(index), *finer])
        if "hemisphere" in parts:
            side = self.parsed(parts["hemisphere"], lambda cell: cells.hemisphere_of(cell) or cells.parse_name(cell))
            text += "" if side == negative and text.startswith("-") else f" {side}"
        elif index == parts.get("negative") and not any(map(str.isalpha, text[:1] + text.rstrip(".")[-1:])):
            is_signed = text.startswith("-") and "positive" in self.table.header.spellings[index]
            text = text[1:] if is_signed else f"{text} {negative}"
        return self.parsed(index, parse, text)

    def field(self, row: Field) -> Any:
        """As an array holds it."""
        if row.name in self.table.header.angles:
            return self.angle(row.name)
        if row.dtype == TIME and cells.is_given(self.text(row.name)):
            return self.value(row.name, cells.parse_duration_ns)
        return self.number(row.name, row.unknown, row.low, row.high)

    def number(self, column: str, default: float, low: float = -1e30, high: float = 1e30) -> float:
        """In the unit of our name for it. The default stands in for an empty cell."""
        text = self.text(column)
        if not cells.is_given(text):
            return default
        scale = self.table.header.scale_of[column]
        unit = column.rpartition("_")[2] if "_" in column and scale == 1 else ""
        value = scale * self.value(column, lambda cell: cells.parse_number(cell, unit, self.table.decimal_comma))
        if not low <= value <= high:
            bound = f"below {low / scale:g}" if value < low else f"above {high / scale:g}"
            raise self.error(f"{self.table.header.cells[self.table.header.index_of[column]]} {text[:60]!r} is {bound}")
        return value

    def time_ns(self) -> int:
        return self.table.times.time_ns(self)


def _end_of_whole_records(text: str) -> int:
    """Where to cut, so that a quoted cell with line breaks is not cut in two."""
    end = len(text)
    is_open = '"' in text and text.count('"') % 2 == 1
    while is_open and end and len(text) - end < csv.field_size_limit():
        start = text.rfind("\n", 0, end - 1) + 1
        is_open = text.count('"', start, end) % 2 == 0
        end = start
    return len(text) if is_open else end
