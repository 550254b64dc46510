"""Finding a table's header under its title rows, with its separator and the columns that it names."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from station_daemon.basics.errors import InputError
from station_daemon.formats.read.vocabulary import TimePart, angle_parts, find_column, is_count, spelling_of, time_parts

MOST_TITLE_LINES = 200
ALIGNED = "  "  # as a separator: two or more spaces, between cells that may hold one

_SEPARATORS = (*",;\t|", ALIGNED, " ")
_MOST_HEADER_LINES = 10  # a quoted name may hold line breaks
_MOST_COLUMNS = 500
_WHOLE_TIMES = ("number", "text")


class NoHeader(InputError):
    """No line names the columns that are needed."""


@dataclass(slots=True)
class Header:
    line: int
    separator: str
    cells: list[str]
    spellings: list[str]
    index_of: dict[str, int] = field(default_factory=dict)  # by our name for the column
    scale_of: dict[str, float] = field(default_factory=dict)  # from its unit to ours
    angles: dict[str, dict[str, int]] = field(default_factory=dict)  # the columns of lat and of lon, by part
    times: dict[int, TimePart] = field(default_factory=dict)


def split_cells(lines: Sequence[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each record's trimmed cells, with the number of lines read so far."""
    if separator == ALIGNED:
        lines, separator = [re.sub("  +", "\t", line.strip()) + "\n" for line in lines], "\t"
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [cell.strip().strip("\0\x1a").strip() for cell in cells]


def _header(line: int, separator: str, cells: list[str], wanted: Sequence[str]) -> Header:
    header = Header(line, separator, cells, [spelling_of(cell) for cell in cells[:_MOST_COLUMNS]])
    for column in wanted:
        if column == "time":
            header.times = time_parts(
                ["" if is_count(cell) else its for cell, its in zip(cells, header.spellings, strict=False)]
            )
            found = next(((index, 1.0) for index, part in header.times.items() if part.kind in _WHOLE_TIMES), None)
        elif column in ("lat", "lon"):
            header.angles[column] = angles = angle_parts(header.spellings, column, of_station="station" in wanted)
            found = next(((angles[part], 1.0) for part in ("", "negative") if part in angles), None)
        else:
            found = find_column(header.spellings, column)
        if found:
            header.index_of[column], header.scale_of[column] = found
    return header


def find_header(lines: Sequence[str], name: str, required: Sequence[str], optional: Sequence[str]) -> Header:
    """The first line that names every required column. "time" stands for any way of giving one."""
    best: Header | None = None
    for first in range(min(len(lines), MOST_TITLE_LINES)):
        record = [line.lstrip("# ")[:10_000] + "\n" for line in lines[first : first + _MOST_HEADER_LINES]]
        for separator in (separator for separator in _SEPARATORS if separator in record[0] or separator == ","):
            lines_read, cells = next(split_cells(record, separator))
            header = _header(first + lines_read, separator, cells, required)
            if len(header.index_of) == len(required) and not _is_remark(header, lines):
                if len(cells) > _MOST_COLUMNS:
                    raise InputError(f"{name}, line {header.line}: there are over {_MOST_COLUMNS} columns")
                return _header(header.line, separator, cells, [*required, *optional])
            if separator.strip(" ") and len(header.index_of) > (len(best.index_of) if best else 0):
                best = header
    raise _no_header_error(best, lines, name, required)


def _is_remark(header: Header, lines: Sequence[str]) -> bool:
    """A title may mention the columns in passing, but it does not divide them as the rows below do."""
    below = next((line.strip() for line in lines[header.line :] if line.strip() and not line.startswith("#")), "")
    if header.separator.strip(" ") or not below:
        return False
    return len(re.split(r"  +" if header.separator == ALIGNED else r"\s+", below)) != sum(map(bool, header.cells))


def _no_header_error(best: Header | None, lines: Sequence[str], name: str, required: Sequence[str]) -> InputError:
    def listed(columns: Sequence[str]) -> str:
        return ", ".join("time_ns (or time_s or time)" if column == "time" else column for column in columns)

    if not any(line.strip() for line in lines):
        return NoHeader(f"{name}: the file is empty; it needs the columns {listed(required)}")
    if best is None or lines[0].startswith(("{", "[")):
        return NoHeader(f"{name}: found no header row; this must be a CSV table with the columns {listed(required)}")
    found = ", ".join(repr(cell[:30]) for cell in best.cells[:20] if cell)
    missing = [column for column in required if column not in best.index_of]
    is_other_scale = "time" in missing and any("time" in spelling for spelling in best.spellings)
    hint = '; times must be in UTC, or state their offset as in "time (UTC+2)"' * is_other_scale
    return NoHeader(f"{name}, line {best.line}: no column for {listed(missing)} among {found}{hint}")
