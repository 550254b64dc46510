"""Which strokes or flashes a request asks for, by place, type and peak current."""

from collections.abc import Iterable, Iterator
from itertools import compress
from typing import Any

import numpy as np

from station_daemon.central.archive.reader import Where
from station_daemon.central.web.parameters import Parameters
from station_daemon.formats.write.rows import in_batches
from station_daemon.records import Flash, Stroke
from station_daemon.records.columns import FLASH_COLUMNS, to_columns
from station_daemon.records.fields import fields_of

PARAMETERS = ("bbox", "type", "polarity", "min_current_ka")
TYPES = fields_of(Stroke)["type"].choices
_SIGNS = {"negative": -1, "positive": 1}
_MAX_CURRENT_KA = 1000  # the strongest strokes reported are about 600 kA


def read_selection(given: Parameters) -> Where:
    """An unknown type or current passes no test of it."""
    kind, polarity = given.choice("type", filter(None, TYPES)), given.choice("polarity", _SIGNS)
    box, min_current_ka = given.box(), given.number("min_current_ka", 0, _MAX_CURRENT_KA)

    def holds(columns: Any) -> Any:
        wanted = box.holds(columns) if box else np.ones(len(columns["lat"]), bool)
        if kind:
            wanted &= columns["type"] == TYPES.index(kind)
        if polarity:
            wanted &= columns["peak_current_ka"] * _SIGNS[polarity] > 0
        if min_current_ka:
            wanted &= np.abs(columns["peak_current_ka"]) >= min_current_ka
        return wanted

    return holds


def selected_flashes(flashes: Iterable[Flash], where: Where) -> Iterator[Flash]:
    for some in in_batches(flashes):
        yield from compress(some, where(to_columns(FLASH_COLUMNS, some)))
