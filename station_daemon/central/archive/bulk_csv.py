"""Stored strokes as the very CSV that `write_strokes` gives, spelled a column at a time, for speed.

Text is built in cells of four bytes, looked up from tables and padded with NULs that are dropped at the end.
"""

from collections.abc import Iterable
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from station_daemon.central.archive.packing import SERIAL_BITS, Rows
from station_daemon.formats.outputs import STROKE_COLUMNS
from station_daemon.utc import NS_PER_S, format_time

Integers = NDArray[np.int64]
Cells = list[Any]  # each a uint32, or an array of them with one for each row

_ROWS_AT_ONCE = 4096  # keeps the work in the processor's cache
_LARGEST = 9e18


def _cells(text: bytes) -> NDArray[np.uint32]:
    return np.frombuffer(text + bytes(-len(text) % 4), np.uint32)


def _digit_tables() -> tuple[NDArray[np.uint32], ...]:
    """The cells of 0 to 9999, with and without leading zeros."""
    digits = np.arange(10_000)[:, None] // (1000, 100, 10, 1) % 10
    masks = (True, digits.cumsum(axis=1) > 0)
    return tuple(_cells(((digits + ord("0")) * mask).astype(np.uint8).tobytes()) for mask in masks)


def _decimals_table(digits: int) -> NDArray[np.uint32]:
    """The cells of a point and up to three digits."""
    texts = (f".{number:03d}"[: 1 + digits].ljust(4, "\0") for number in range(0, 1000, 10 ** (3 - digits)))
    return _cells("".join(texts).encode())


_WHOLE, _NO_LEADING = _digit_tables()
_DECIMALS = [_decimals_table(digits) for digits in range(4)]
_COMMA, _MINUS, _ZERO, _END = (_cells(text)[0] for text in (b",", b"-", b"0", b"\n"))
_FALSE, _TRUE = _cells(b"false"), _cells(b"true\0")


def _split(values: Integers, at: int) -> tuple[Integers, Integers]:
    high = values // at
    return high, values - high * at  # several times as fast as divmod


def _integer(values: Integers) -> Cells:
    if values.max() < 10_000:
        return [np.where(values > 0, _NO_LEADING.take(values), _ZERO)]
    first = int(values.min())
    if values.max() - first < len(values) // 4:  # seconds: few, and each many times
        return [cells.take(values - first) for cells in _integer(np.arange(first, values.max() + 1))]
    high, low = _split(values, 10_000)
    is_long = high > 0
    return [*(cells * is_long for cells in _integer(high)), np.where(is_long, _WHOLE.take(low), _integer(low)[0])]


def _decimal(values: NDArray[Any], digits: int) -> Cells:
    """With up to seven decimals. One that is not finite, or is absurdly large, is left empty."""
    scaled = np.abs(values, dtype=np.float64) * 10**digits
    is_finite = scaled < _LARGEST
    whole, fraction = _split(np.rint(np.where(is_finite, scaled, 0)).astype(np.int64), 10**digits)
    if digits < 4:
        decimals = [_DECIMALS[digits].take(fraction)]
    else:
        high, low = _split(fraction, 10_000)
        decimals = [_DECIMALS[digits - 4].take(high), _WHOLE.take(low)]
    sign = [_MINUS * np.signbit(values)] if np.signbit(values).any() else []
    cells = [*sign, *_integer(whole), *decimals]
    return cells if is_finite.all() else [cell * is_finite for cell in cells]


def _id(keys: Integers) -> Cells:
    return [*_integer(keys >> SERIAL_BITS), _MINUS, *_integer(keys & ((1 << SERIAL_BITS) - 1))]


def _nine_digits(nanoseconds: Integers) -> Cells:
    high, low = _split(nanoseconds, 10_000)
    first, middle = _split(high, 10_000)
    return [(first + ord("0")).astype(np.uint32), _WHOLE.take(middle), _WHOLE.take(low)]


def _time_ns(times_ns: Integers) -> Cells:
    seconds, nanoseconds = _split(times_ns, NS_PER_S)
    return [*_integer(seconds), *_nine_digits(nanoseconds)]


def _time(times_ns: Integers) -> Cells:
    seconds, nanoseconds = _split(times_ns, NS_PER_S)
    each, which = np.unique(seconds, return_inverse=True)
    dates = _cells("".join([format_time(second * NS_PER_S)[:20] for second in each.tolist()]).encode())
    return [*dates.reshape(-1, 5).T.take(which, axis=1), *_nine_digits(nanoseconds), _cells(b"Z")[0]]


def _place(rows: Rows) -> list[Cells]:
    return [_decimal(rows["lat"], 7), _decimal(rows["lon"], 7)]


def _ellipse(rows: Rows) -> list[Cells]:
    return [_decimal(rows["semi_major_m"], 2), _decimal(rows["semi_minor_m"], 2), _decimal(rows["azimuth_deg"], 4)]


def _columns(rows: Rows) -> list[Cells]:
    alt, times_ns = rows["alt"], rows["time_ns"].copy()
    ambiguous = ~np.isnan(alt["lat"])
    second: list[Cells] = [[]] * 6
    if ambiguous.any():
        alt_time = _time_ns(np.where(ambiguous, alt["time_ns"], times_ns))
        second = [*_place(alt), [cell * ambiguous for cell in alt_time], *_ellipse(alt)]
    return [
        *(_id(rows["key"]), _time(times_ns), _time_ns(times_ns), *_place(rows)),
        *(_integer(rows["stations"].astype(np.int64)), *_ellipse(rows), _decimal(rows["chi2"], 3)),
        [np.where(ambiguous, true, false) for true, false in zip(_TRUE, _FALSE, strict=True)],
        *(*second[:3], _id(rows["flash"]), *second[3:]),
    ]


def _lines(rows: Rows) -> bytes:
    cells = [cell for column in _columns(rows) for cell in (*column, _COMMA)]
    table = np.empty((len(cells), len(rows)), np.uint32)
    for place, cell in zip(table, [*cells[:-1], _END], strict=True):
        place[:] = cell
    return table.T.tobytes().translate(None, b"\0")


def write_strokes_csv(chunks: Iterable[Rows], file: BinaryIO) -> None:
    file.write(",".join(STROKE_COLUMNS).encode() + b"\n")
    for rows in chunks:
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            file.write(_lines(rows[start : start + _ROWS_AT_ONCE]))
