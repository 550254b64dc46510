"""Which strokes or flashes a request asks for, by place, type and peak current."""

from collections.abc import Iterable, Iterator
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from station_daemon.central.archive.reader import ArchiveReader, Where
from station_daemon.central.web.parameters import Parameters
from station_daemon.records import Flash, Stroke
from station_daemon.records.columns import FLASH_COLUMNS, to_columns
from station_daemon.records.fields import fields_of

PARAMETERS = ("bbox", "type", "polarity", "min_current_ka")
TYPES = fields_of(Stroke)["type"].choices
_SIGNS = {"negative": -1, "positive": 1}
_MAX_CURRENT_KA = 1000  # the strongest strokes reported are about 600 kA


class Selection(NamedTuple):
    """Two tests, since a flash may have its place from one stroke and its current from another."""

    by_place: Where
    by_source: Where

    def holds(self, columns: Any) -> Any:
        return self.by_place(columns) & self.by_source(columns)

    def flash_steps(self, reader: ArchiveReader, start_ns: int, end_ns: int) -> Iterator[tuple[Iterable[Flash], int]]:
        for candidates, reached_ns in reader.flash_steps(start_ns, end_ns, self.by_place, self.by_source):
            flashes = list(candidates)
            yield compress(flashes, self.holds(to_columns(FLASH_COLUMNS, flashes))), reached_ns


def _all(columns: Any) -> Any:
    return np.ones(len(columns["lat"]), bool)


def read_selection(given: Parameters) -> Selection:
    """An unknown type or current passes no test of it."""
    kind, polarity = given.choice("type", filter(None, TYPES)), given.choice("polarity", _SIGNS)
    box, min_current_ka = given.box(), given.number("min_current_ka", 0, _MAX_CURRENT_KA)

    def by_source(columns: Any) -> Any:
        wanted = _all(columns)
        if kind:
            wanted &= columns["type"] == TYPES.index(kind)
        if polarity:
            wanted &= columns["peak_current_ka"] * _SIGNS[polarity] > 0
        if min_current_ka:
            wanted &= np.abs(columns["peak_current_ka"]) >= min_current_ka
        return wanted

    return Selection(box.holds if box else _all, by_source)
