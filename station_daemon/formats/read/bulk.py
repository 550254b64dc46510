"""Whole columns of a plain block of a table at once, with numpy.

This is only a short cut. Whatever is not plainly right raises NotPlain, and the block is read row by row, which
gives the same values or names the fault.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from station_daemon.formats.read.cells import LARGEST_TIME_NS, guard_text, parse_flag
from station_daemon.formats.read.table import Table
from station_daemon.formats.read.times import STEPS_NS, TimeTerm
from station_daemon.records.fields import TIME, UNKNOWN_NS, Field

_WIDEST_CELL = 96
_ZERO = ord("0")
_LONG_EXPONENT = re.compile(rb"e[+-]?\d{4}")
_FRACTION = re.compile(rb":\d\d\.(\d{1,9})")

_Characters = NDArray[np.uint8]  # a row of bytes for each cell


class NotPlain(Exception):
    """The block needs the careful reader."""


def _require(condition: object) -> None:
    if not condition:
        raise NotPlain


class StationIndex:
    """Station names, sorted for lookup in bulk."""

    def __init__(self, index_of: Mapping[str, int]) -> None:
        self.learn(index_of)

    def learn(self, index_of: Mapping[str, int]) -> None:
        names = np.array([guard_text(station).encode() for station in index_of], dtype=bytes)
        order = np.argsort(names)
        self._sorted, self._order = names[order], np.array(list(index_of.values()), np.intp)[order]

    def find(self, names: NDArray[np.bytes_]) -> NDArray[np.intp]:
        _require(len(self._sorted))
        places = np.searchsorted(self._sorted, names).clip(max=len(self._sorted) - 1)
        _require((self._sorted[places] == names).all())
        return np.take(self._order, places)


class PlainBlock:
    """Lines that all have the header's cells, with no blanks or comments, and quotes only around whole cells."""

    def __init__(self, table: Table, text: str) -> None:
        _require(text and "\0" not in text and table.header.cells[-1])
        _require(table.header.separator.strip(" "))
        self._table, self._index_of = table, table.header.index_of
        margin = bytes(_WIDEST_CELL)
        self._bytes = np.frombuffer(b"".join([margin, text.rstrip("\n").encode(), b"\n", margin]), np.uint8)
        is_line_end = self._bytes == ord("\n")
        ends = np.flatnonzero(is_line_end | (self._bytes == ord(table.header.separator)))
        self.rows, width = int(np.count_nonzero(is_line_end)), len(table.header.cells)
        _require(len(ends) == self.rows * width and is_line_end[ends[width - 1 :: width]].all())
        self._ends = ends.reshape(self.rows, width)
        self._starts = np.concatenate([[_WIDEST_CELL], ends[:-1] + 1]).reshape(self.rows, width)
        _require((self._bytes[self._starts[:, 0]] != ord("#")).all())
        if '"' in text:
            is_quoted = (self._bytes[self._starts] == ord('"')) & (self._bytes[self._ends - 1] == ord('"'))
            is_quoted &= self._ends - self._starts >= 2
            _require(2 * np.count_nonzero(is_quoted) == text.count('"'))
            self._starts, self._ends = self._starts + is_quoted, self._ends - is_quoted

    def _characters(self, index: int, *, as_digits: bool = False) -> _Characters:
        """Cells padded to one width: with NULs on the right, or as digits with zeros on the left."""
        starts, ends = self._starts[:, index], self._ends[:, index]
        lengths = ends - starts
        shortest, width = int(lengths.min()), max(int(lengths.max()), 1)
        _require(width <= _WIDEST_CELL)
        characters: _Characters = sliding_window_view(self._bytes, width)[ends - width if as_digits else starts]
        if shortest < width:
            is_padding = np.arange(width) >= lengths[:, None]
            characters[is_padding[:, ::-1] if as_digits else is_padding] = _ZERO if as_digits else 0
        return characters

    def names(self, column: str) -> NDArray[np.bytes_]:
        return _as_strings(self._characters(self._index_of[column]))

    def each(self, column: str, parse: Callable[[str], Any]) -> Any:
        """For a column with few distinct cells."""
        return _parse_each(self.names(column), parse) if column in self._index_of else parse("")

    def optional(self, field: Field) -> Any:
        if field.dtype == "?":
            return self.each(field.name, lambda text: bool(text) and parse_flag(text))
        if field.dtype != TIME:
            return self.numbers(field.name, field.unknown, field.low, field.high)
        index = self._index_of[field.name]
        _require(self._table.header.scale_of[field.name] == 1)
        return np.where(self._is_empty(index), UNKNOWN_NS, _integers(self._characters(index, as_digits=True)))

    def _is_empty(self, index: int) -> NDArray[np.bool_]:
        return np.asarray(self._starts[:, index] == self._ends[:, index])

    def angles(self, axis: str) -> Any:
        limit = 90 if axis == "lat" else 180
        _require(list(self._table.header.angles[axis]) == [""] and not self._is_empty(self._index_of[axis]).any())
        return self.numbers(axis, 0, -limit, limit)

    def numbers(self, column: str, default: float, low: float, high: float) -> NDArray[np.float64] | float:
        if column not in self._index_of:
            return default
        characters = self._characters(self._index_of[column])
        mark = b"," if self._table.decimal_comma else b"."
        _require(not characters.tobytes().translate(None, b"\0+-0123456789e" + mark))
        _require(not (characters == ord("e")).any() or not _LONG_EXPONENT.search(characters.tobytes()))
        characters[characters == ord(mark)] = ord(".")
        is_given = characters[:, 0] != 0
        values = np.full(self.rows, default, np.float64)
        try:
            given = _as_strings(characters)[is_given].astype(np.float64) * self._table.header.scale_of[column]
        except ValueError:
            raise NotPlain from None
        _require(((given >= low) & (given <= high)).all())
        values[is_given] = given
        return values

    def times_ns(self) -> NDArray[np.int64]:
        """Of one column, or of several that are added up, such as a date and a time of day."""
        times = self._table.times
        first, *parts = times.terms
        _require(times.zone_index is None and not any(part.period_ns for part in parts))
        times_ns, zone_ns = self._term_ns(first)
        for part in parts:
            parts_ns, its_zone_ns = self._term_ns(part)
            room_ns = next((step for step in reversed(STEPS_NS) if step > parts_ns.max()), 0)
            _require(room_ns and not (times_ns % room_ns).any())
            times_ns, zone_ns = times_ns + parts_ns, zone_ns if its_zone_ns is None else its_zone_ns
        return times_ns - (times.stated_zone_ns(times.terms) if zone_ns is None else zone_ns)

    def _term_ns(self, term: TimeTerm) -> tuple[NDArray[np.int64], int | None]:
        _require(not self._is_empty(term.column).any())
        if term.part.kind == "text":
            return self._text_ns(term)
        places = len(str(term.part.unit_ns)) - 1
        _require(term.part.unit_ns == 10**places)
        characters = self._characters(term.column, as_digits=True)
        mark = ord("," if self._table.decimal_comma else ".")
        if (point := characters[0].tobytes().find(mark)) >= 0:
            places -= characters.shape[1] - 1 - point
            _require(places >= 0 and point + 1 < characters.shape[1] and (characters[:, point] == mark).all())
            characters = np.delete(characters, point, axis=1)
        zeros = np.full((self.rows, places), _ZERO, np.uint8)
        return _integers(np.hstack([characters, zeros]) if places else characters), None

    def _text_ns(self, term: TimeTerm) -> tuple[NDArray[np.int64], int | None]:
        """Fractions of a second in bulk; the rest of the text is parsed once for each run of equal seconds."""
        characters, fractions_ns = self._characters(term.column), np.zeros(self.rows, np.int64)
        if found := _FRACTION.search(characters[0].tobytes()):
            start, end = found.span(1)
            _require((characters[:, [start - 4, start - 1]] == (ord(":"), ord("."))).all())
            _require((characters[:, end : end + 1] - np.uint8(_ZERO) > 9).all())
            fractions_ns = _integers(characters[:, start:end]) * 10 ** (9 - (end - start))
            characters[:, start:end] = _ZERO
        seconds = _as_strings(characters)
        is_new = np.concatenate([[True], seconds[1:] != seconds[:-1]])
        try:
            parsed = [self._table.times.parse(term, text.decode()) for text in seconds[is_new].tolist()]
        except ValueError:
            raise NotPlain from None
        _require(len({zone_ns for _, zone_ns in parsed}) == 1)
        return np.array([time_ns for time_ns, _ in parsed])[np.cumsum(is_new) - 1] + fractions_ns, parsed[0][1]


def _parse_each(cells: NDArray[np.bytes_], parse: Callable[[str], Any]) -> NDArray[Any]:
    distinct, which = np.unique(cells, return_inverse=True)
    texts = [text.decode() for text in distinct.tolist()]
    _require(all(text == text.strip() for text in texts))
    try:
        return np.array([parse(text) for text in texts])[which]
    except ValueError:
        raise NotPlain from None


def _as_strings(characters: _Characters) -> NDArray[np.bytes_]:
    return characters.view(f"S{characters.shape[1]}")[:, 0]


def _integers(characters: _Characters) -> NDArray[np.int64]:
    digits = characters - np.uint8(_ZERO)  # anything below "0" wraps past 9
    width = digits.shape[1]
    _require(width <= 19 and digits.max() <= 9)
    values: NDArray[np.uint64] = digits @ 10 ** np.arange(width - 1, -1, -1, dtype=np.uint64)
    _require(int(values.max()) < LARGEST_TIME_NS)
    return values.astype(np.int64)
