"""Whole columns of numbers, times and names as text, with numpy.

Text is built in words of four bytes, looked up from tables and padded with NULs that are dropped at the end.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.utc import NS_PER_S, format_time

Integers = NDArray[np.int64]
Words = NDArray[np.uint32]
Pieces = list[bytes | Words]  # of a line: bytes that all lines share, or one word or a row of words for each line

_LARGEST = 9e18
_LINES_AT_ONCE = 1024  # so that their words stay in the processor's cache


def _words(text: bytes) -> Words:
    return np.frombuffer(text + bytes(-len(text) % 4), np.uint32)


def texts(values: Iterable[str]) -> Words:
    """A row of words for each."""
    encoded = np.array([value.encode() for value in values], bytes)
    width = -(-encoded.itemsize // 4)
    return encoded.astype(f"S{4 * width}").view(np.uint32).reshape(-1, width)


_DIGITS = np.arange(10_000)[:, None] // (1000, 100, 10, 1) % 10
_IS_SIGNIFICANT = (_DIGITS.cumsum(axis=1) > 0) | (np.arange(4) == 3)
_PADDED = _words((_DIGITS + ord("0")).astype(np.uint8).tobytes())  # 0000 to 9999
_UNPADDED = _words(((_DIGITS + ord("0")) * _IS_SIGNIFICANT).astype(np.uint8).tobytes())
_AFTER_POINT = [
    texts(f".{n:03d}"[: 1 + digits] for n in range(0, 1000, 10 ** (3 - digits)))[:, 0] for digits in range(4)
]


def _at(table: Words, indices: Integers) -> Words:
    """On a 32-bit Raspberry Pi, `take` refuses 64-bit indices."""
    return table.take(indices.astype(np.intp, copy=False), axis=0)


def _split(values: Integers, at: int) -> tuple[Integers, Integers]:
    high = values // at
    return high, values - high * at  # several times as fast as divmod


def _natural(values: Integers) -> list[Words]:
    most = int(values.max())
    if most < 10_000:
        return [_at(_UNPADDED, values)]
    least = int(values.min())
    if most - least < len(values) // 4:  # seconds: few, and each many times
        which = values - least
        return [_at(words, which) for words in _natural(np.arange(least, most + 1))]
    high, low = _split(values, 10_000)
    is_long = high > 0
    return [*(words * is_long for words in _natural(high)), np.where(is_long, _at(_PADDED, low), _at(_UNPADDED, low))]


def _sign(is_negative: NDArray[np.bool_]) -> Pieces:
    return [_words(b"-")[0] * is_negative] if is_negative.any() else []


def _nine_digits(nanoseconds: Integers) -> Pieces:
    high, low = _split(nanoseconds, 10_000)
    first, middle = _split(high, 10_000)
    return [(first + ord("0")).astype(np.uint32), _at(_PADDED, middle), _at(_PADDED, low)]


def integers(values: NDArray[Any]) -> Pieces:
    values = values.astype(np.int64)
    if values.min() >= NS_PER_S:
        seconds, nanoseconds = _split(values, NS_PER_S)
        return [*_natural(seconds), *_nine_digits(nanoseconds)]
    return [*_sign(values < 0), *_natural(np.abs(values))]


def can_be_spelled(values: NDArray[Any], digits: int) -> NDArray[np.bool_]:
    return np.asarray(np.abs(values) < _LARGEST / 10**digits)


def decimals(values: NDArray[Any], digits: int) -> Pieces:
    """With up to seven digits after the point."""
    whole, fraction = _split(np.rint(np.abs(values, dtype=np.float64) * 10**digits).astype(np.int64), 10**digits)
    pieces = [*_sign(np.signbit(values)), *_natural(whole)]
    if digits < 4:
        return [*pieces, _at(_AFTER_POINT[digits], fraction)] if digits else pieces
    high, low = _split(fraction, 10_000)
    return [*pieces, _at(_AFTER_POINT[digits - 4], high), _at(_PADDED, low)]


def times(times_ns: Integers) -> Pieces:
    """As `format_time`."""
    seconds, nanoseconds = _split(times_ns, NS_PER_S)
    is_new = np.diff(seconds, prepend=seconds[0] - 1) != 0
    dates = texts(format_time(second * NS_PER_S)[:20] for second in seconds[is_new].tolist())
    return [_at(dates, is_new.cumsum() - 1), *_nine_digits(nanoseconds), b"Z"]


def where(is_known: NDArray[np.bool_], spell: Callable[[Any], Pieces], values: NDArray[Any], blank: bytes) -> Pieces:
    """Spell the known values, and put a blank of at most four bytes for each of the others."""
    count = int(np.count_nonzero(is_known))
    if not count:
        return [blank]
    if count == len(values):
        return spell(values)
    known = np.concatenate(list(_blocks(spell(values[is_known]), count)))
    words = np.zeros((len(values), known.shape[1]), np.uint32)
    words[:, 0] = _words(blank or b"\0")[0]
    words[is_known] = known
    return [words]


def _blocks(pieces: Pieces, count: int) -> Iterable[Words]:
    """The words of the lines, some rows at a time."""
    template, placed = b"", []
    for piece in pieces:
        if isinstance(piece, bytes):
            template += piece
        else:
            template, words = _words(template).tobytes(), piece.reshape(count, -1)
            placed.append((len(template) // 4, words))
            template += bytes(4 * words.shape[1])
    for first in range(0, count, _LINES_AT_ONCE):
        block = np.tile(_words(template), (min(_LINES_AT_ONCE, count - first), 1))
        for start, words in placed:
            block[:, start : start + words.shape[1]] = words[first : first + _LINES_AT_ONCE]
        yield block


def assemble(pieces: Pieces, count: int) -> bytes:
    """The text of `count` lines, each made of these pieces."""
    return b"".join([block.tobytes().translate(None, b"\0") for block in _blocks(pieces, count)])
