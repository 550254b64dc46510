"""Record arrays whose fields are declared once, as an annotated class, for both numpy and the type checker."""

from collections.abc import Iterator
from functools import cache
from typing import Any, Protocol, TypeVar, get_type_hints, overload

import numpy as np

from station_daemon.basics.arrays import Records

_Row = TypeVar("_Row", covariant=True)


class Rows(Protocol[_Row]):
    """A record array as a kernel sees it."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[_Row]: ...
    @overload
    def __getitem__(self, index: int, /) -> _Row: ...
    @overload
    def __getitem__(self, index: slice, /) -> "Rows[_Row]": ...


@cache
def dtype_of(row: type) -> np.dtype[Any]:
    """With `np.record`, the fields are attributes in plain Python too, so kernels run without the compiler."""
    fields = [(name, "f8" if kind is float else "i8") for name, kind in get_type_hints(row).items()]
    return np.dtype((np.record, np.dtype(fields, align=True)))


def new_rows(row: type, count: int | tuple[int, ...]) -> Records:
    return np.zeros(count, dtype_of(row))


def copy_rows(rows: Records) -> Records:
    """Bytes copy far faster than records."""
    return rows.view(np.uint8).copy().view(rows.dtype)


def join_rows(parts: list[Records]) -> Records:
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)
