"""A record's table: each of its attributes is annotated with a Field, from which every other form follows.

A value that is not known is None in a record ("" for text), `Field.unknown` in an array, empty in CSV and null in JSON.
"""

import inspect
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, get_args, get_type_hints

import numpy as np
from numpy.typing import NDArray

TEXT, TIME = "O", "M8[ns]"  # as a Field's dtype; in an array a time is a plain integer
UNKNOWN_NS = -(2**63)  # numpy's "not a time"


@dataclass(frozen=True, slots=True)
class Field:
    """One row of a record's table."""

    dtype: str  # numpy's
    description: str
    decimals: int = 0  # to which a float is written; seven at most
    low: float = -math.inf  # the limits hold for files and payloads
    high: float = math.inf
    choices: tuple[str, ...] = ()  # all that a text can be; an array holds its index
    since: int = 1  # the first version of the archive to store it; older rows read as unknown
    wire_step_ns: int = 0  # a payload counts it in these steps, to save bytes
    # The rest is taken from the record.
    name: str = ""
    default: Any = None
    optional: bool = False  # whether it can be None

    @property
    def json_name(self) -> str:
        """A JSON number cannot hold today's date in nanoseconds, so there a time is text, and its name has no unit."""
        return self.name.removesuffix("_ns") if self.dtype == TIME else self.name

    @property
    def array_dtype(self) -> np.dtype[Any]:
        return np.dtype("<i8" if self.dtype == TIME else self.dtype).newbyteorder("<")

    @property
    def unknown(self) -> Any:
        """What an array holds where nobody gave a value."""
        if self.dtype == TIME:
            return UNKNOWN_NS
        if self.choices:
            return self.choices.index(self.default)
        return math.nan if self.optional else self.default or 0

    def to_array(self, values: Iterable[Any]) -> NDArray[Any]:
        if self.choices:
            values = map(self.choices.index, values)
        elif self.dtype == TIME:
            values = (UNKNOWN_NS if value is None else value for value in values)
        return np.array(list(values), float if self.array_dtype.kind == "f" else self.array_dtype)  # None becomes NaN

    def to_list(self, values: NDArray[Any]) -> list[Any]:
        if self.choices:
            values = np.array(self.choices, object)[values]
        elif self.optional:
            values = np.where(values == UNKNOWN_NS if self.dtype == TIME else np.isnan(values), np.array(None), values)
        return list(values.tolist())


@cache
def fields_of(record: type) -> Mapping[str, Field]:
    """A record's table, by name and in order. An attribute that holds other records has no row."""
    parameters, fields = inspect.signature(record).parameters, {}
    for name, hint in get_type_hints(record, include_extras=True).items():
        kind, *notes = get_args(hint) or [hint]
        if notes and isinstance(notes[0], Field):
            default = None if parameters[name].default is inspect.Parameter.empty else parameters[name].default
            fields[name] = replace(notes[0], name=name, default=default, optional=type(None) in get_args(kind))
    return fields
