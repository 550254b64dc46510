"""A pandas DataFrame as the text of a table, so that its columns are read as a file's are. pandas is not imported."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from station_daemon.formats.guard import csv_text
from station_daemon.formats.read.sources import Rendered

_ROWS_AT_ONCE = 10_000


def rendered(frame: Any, name: str) -> Rendered:
    """A named index counts as a column."""
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    return Rendered(name, partial(_pieces, frame.reset_index(levels) if levels else frame))


def _pieces(frame: Any) -> Iterator[str]:
    header = ",".join(csv_text(" ".join(str(name).split())) for name in frame.columns) + "\n"
    for start in range(0, max(len(frame), 1), _ROWS_AT_ONCE):
        columns = [_cells(column) for _, column in frame.iloc[start : start + _ROWS_AT_ONCE].items()]
        yield header * (not start) + "\n".join([*map(",".join, zip(*columns, strict=True)), ""])


def _cells(column: Any) -> list[str]:
    if column.dtype.kind == "M":
        is_zoned = column.dt.tz is not None  # pandas then gives UTC
        times = column.to_numpy(f"M8[{column.dt.unit}]")
        cells: list[str] = np.datetime_as_string(times, timezone="UTC" if is_zoned else "naive").tolist()
    else:
        cells = list(map(str, column.tolist()))
        if column.dtype.kind not in "iufb":
            cells = list(map({cell: csv_text(" ".join(cell.splitlines())) for cell in set(cells)}.__getitem__, cells))
    for row in np.flatnonzero(column.isna()).tolist():
        cells[row] = ""
    return cells
