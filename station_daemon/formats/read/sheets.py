"""Which sheets of a workbook are read: all that have the needed columns. Any other file is one sheet."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain

from station_daemon.basics.errors import InputError
from station_daemon.formats.read.header import MOST_TITLE_LINES, NoHeader, split_cells
from station_daemon.formats.read.sources import Sheet, Source, open_sheets
from station_daemon.formats.read.table import Reading, Table


@contextmanager
def open_tables(
    source: Source, required: Sequence[str], optional: Sequence[str] = (), reading: Reading | None = None
) -> Iterator[list[Table]]:
    """The tables with these columns. "time" stands for any way of giving one."""
    with open_sheets(source) as sheets:
        yield tables_of(sheets, required, optional, reading or Reading(), source)


def tables_of(
    sheets: Sequence[Sheet], required: Sequence[str], optional: Sequence[str], reading: Reading, source: Source
) -> list[Table]:
    tables, others = [], []
    for name, pieces in sheets:
        head = next(pieces, "")
        try:
            tables.append(Table((name, chain([head], pieces)), required, optional, reading, source))
        except NoHeader as error:
            others.append((name, head, error))
    if not tables:
        raise next((error for *_, error in others if "no column for" in str(error)), others[0][2])
    for name, head, _ in others:
        if head.strip(",\n"):
            _review_other(name, head, tables)
            reading.say(name, f"a sheet without the columns {', '.join(required)} is not read")
    return tables


def _review_other(name: str, head: str, tables: Sequence[Table]) -> None:
    """It may hold notes on the tables, or more of their rows under a header that is missing or misspelt."""
    lines = list(split_cells(head.split("\n", MOST_TITLE_LINES)[:MOST_TITLE_LINES], ","))
    shapes = {_shape(row.cells) for table in tables for row in table.sample}
    alike = [number for number, cells in lines if _shape(cells) in shapes]
    if 2 * len(alike) > sum(any(cells) for _, cells in lines):
        cause = f"this looks like a row of {tables[0].name}; give this sheet the same header, or remove it"
        raise InputError(f"{name}, line {alike[0]}: {cause}")
    for number, cells in lines:
        for table in tables if sum(map(bool, cells)) <= 2 else ():
            table.heed(" ".join(cells), f"{name}, line {number}")


def _shape(cells: Sequence[str]) -> tuple[int, ...]:
    """Where a row has times, decimals, other numbers and words."""
    kinds = r".*(\d{7}|\d:\d)", r"-?\d+[.,]\d", r"-?\d", ""
    return tuple(next(n for n, kind in enumerate(kinds) if re.match(kind, cell)) for cell in cells if cell)
