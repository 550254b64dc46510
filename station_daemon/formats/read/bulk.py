"""A block of a table as columns.

A plain block is read with pyarrow. This is only a short cut: whatever is not plainly right is read row by row, which
gives the same values or names the fault. pyarrow is slow to import, so each part of it waits until it is needed.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from station_daemon.formats.read.cells import LARGEST_TIME_NS, parse_flag
from station_daemon.formats.read.table import Block, Row, Table
from station_daemon.formats.read.times import STEPS_NS, TimeTerm
from station_daemon.records.fields import TIME, Field

_Parsers = Mapping[str, Callable[[str], Any]]

_CLOCK = r"^(?P<second>[^:]*:\d\d:\d\d)(?:[.,](?P<fraction>\d{1,9}))?(?P<zone>[ A-Z+-].*|)$"


def read_columns(table: Table, block: Block, fields: Sequence[Field], parsers: _Parsers) -> dict[str, Any]:
    """time_ns, and those of these columns that the table has. `parsers` are for columns with few distinct cells."""
    parsers = {**{field.name: parse_flag for field in fields if field.dtype == "?"}, **parsers}
    parsers = {name: parse for name, parse in parsers.items() if name in table.header.index_of}
    fields = [field for field in fields if field.name in table.header.index_of and field.name not in parsers]
    try:
        return _plain_columns(table, block.text, fields, parsers)
    except (ImportError, ValueError):  # `nowcast` needs no extra, so pyarrow may be missing
        rows = [_row_values(row, fields, parsers) for row in table.rows_of(block)]
    names = [*parsers, "time_ns", *(field.name for field in fields)]
    return {name: [values[place] for values in rows] for place, name in enumerate(names)}


def _row_values(row: Row, fields: Sequence[Field], parsers: _Parsers) -> list[Any]:
    return [*starmap(row.value, parsers.items()), row.time_ns(), *map(row.field, fields)]


def _require(condition: object) -> None:
    if not condition:
        raise ValueError("the block is not plain")


def _plain_columns(table: Table, text: str, fields: Sequence[Field], parsers: _Parsers) -> dict[str, Any]:
    index_of, scale_of = table.header.index_of, table.header.scale_of
    _require(all(list(parts) == [""] for parts in table.header.angles.values()))
    types = {term.column: "int64" if term.part.unit_ns == 1 else "string" for term in table.times.terms}
    types |= {index_of[field.name]: "int64" if field.dtype == TIME else "float64" for field in fields}
    cells = _split(table, text, types, [index_of[name] for name in parsers])
    columns = {field.name: _numbers(cells[index_of[field.name]], field, scale_of[field.name]) for field in fields}
    columns |= {name: _each(cells[index_of[name]], parse) for name, parse in parsers.items()}
    return columns | {"time_ns": _times_ns(table, cells)}


def _split(table: Table, text: str, types: Mapping[int, str], labels: Sequence[int]) -> dict[int, Any]:
    """Of lines that all have the header's cells, with no comments."""
    import pyarrow
    import pyarrow.csv

    header, data = table.header, text.encode()
    _require(header.separator.strip(" ") and header.cells[-1] and ('"' not in text or text.count('"') % 2 == 0))
    _require("#" not in text or "\n#" not in f"\n{text}")
    _require(not any(letter in text and f"0{letter}" in text for letter in "xX"))  # pyarrow reads hexadecimal
    kinds = {**types, **dict.fromkeys(labels, pyarrow.dictionary(pyarrow.int32(), pyarrow.string()))}
    named = {str(index): kind for index, kind in kinds.items()}
    names, mark = list(map(str, range(len(header.cells)))), "," if table.decimal_comma else "."
    read = pyarrow.csv.read_csv(
        pyarrow.py_buffer(data),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        pyarrow.csv.ParseOptions(delimiter=header.separator),
        pyarrow.csv.ConvertOptions(column_types=named, include_columns=[*named], null_values=[""], decimal_point=mark),
    )
    _require(read.num_rows and read.column(0).num_chunks == 1)
    return {index: read.column(str(index)).chunk(0) for index in kinds}


def _array(cells: Any, dtype: str) -> NDArray[Any]:
    """`to_numpy` would import pandas."""
    return np.frombuffer(cells.buffers()[1], dtype, len(cells))


def _each(cells: Any, parse: Callable[[str], Any]) -> NDArray[Any]:
    texts = cells.dictionary.to_pylist()
    _require(all(text == text.strip().strip("\0\x1a") for text in texts))
    return np.take(list(map(parse, texts)), _array(cells.indices, "i4"))


def _numbers(cells: Any, field: Field, scale: float) -> NDArray[Any]:
    values, is_given = _array(cells, "i8" if field.dtype == TIME else "f8"), np.ones(len(cells), bool)
    if cells.null_count:
        is_given = np.unpackbits(np.frombuffer(cells.buffers()[0], "u1"), count=len(cells), bitorder="little") > 0
    _require((field.dtype != TIME or scale == 1) and (field.name not in ("lat", "lon") or is_given.all()))
    low, high = (0, LARGEST_TIME_NS - 1) if field.dtype == TIME else (field.low, field.high)
    values = values if scale == 1 else values * scale
    _require(((values >= low) & (values <= high))[is_given].all())
    return np.where(is_given, values, field.unknown)


def _times_ns(table: Table, cells: Mapping[int, Any]) -> NDArray[np.int64]:
    """Of one column, or of several that are added up, such as a date and a time of day."""
    times = table.times
    _require(times.zone_index is None and not any(term.period_ns for term in times.terms))
    times_ns, zone_ns = np.zeros(1, np.int64), None
    for number, term in enumerate(times.terms):
        read = _text_ns if term.part.kind == "text" else _number_ns
        parts_ns, its_zone_ns = read(table, term, cells[term.column])
        room_ns = next((step for step in reversed(STEPS_NS) if step > parts_ns.max()), 0)
        _require(not number or (room_ns and parts_ns.min() >= 0 and not (times_ns % room_ns).any()))
        times_ns, zone_ns = times_ns + parts_ns, zone_ns if its_zone_ns is None else its_zone_ns
    return times_ns - (times.stated_zone_ns(times.terms) if zone_ns is None else zone_ns)


def _number_ns(table: Table, term: TimeTerm, cells: Any) -> tuple[NDArray[np.int64], None]:
    places = len(str(term.part.unit_ns)) - 1
    _require(term.part.unit_ns == 10**places and not cells.null_count)
    if places:
        import pyarrow.compute

        mark = "," if table.decimal_comma else "."
        _require(not cells.buffers()[2].to_pybytes().translate(None, f"0123456789{mark}".encode()))  # no exponent
        cells = pyarrow.compute.replace_substring(cells, mark, ".") if table.decimal_comma else cells
        cells = cells.cast(pyarrow.decimal128(19, places)).view(pyarrow.decimal128(19, 0)).cast("int64")
    parts_ns = _array(cells, "i8")
    _require(parts_ns.min() >= 0 and parts_ns.max() < LARGEST_TIME_NS)
    return parts_ns, None


def _text_ns(table: Table, term: TimeTerm, cells: Any) -> tuple[NDArray[np.int64], int | None]:
    """Fractions of a second in bulk; the rest of the text is parsed once for each second."""
    from pyarrow.compute import ascii_rpad, extract_regex

    fractions_ns, zone, zones_ns = np.zeros(1, np.int64), "", set()
    if not (parts := extract_regex(cells, _CLOCK)).null_count:
        cells, fractions, zones = parts.flatten()
        fractions_ns = _array(ascii_rpad(fractions, 9, "0").cast("int64"), "i8")
        zone, *others = zones.unique().to_pylist()
        _require(not others)

    def second_ns(text: str) -> int:
        time_ns, zone_ns = table.times.parse(term, text + zone)
        zones_ns.add(zone_ns)
        return time_ns

    seconds_ns = _each(cells.dictionary_encode(), second_ns)
    _require(len(zones_ns) == 1)
    return seconds_ns + fractions_ns, zones_ns.pop()
