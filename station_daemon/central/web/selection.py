"""Which strokes or flashes a request asks for, by place, type and peak current."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from station_daemon.central.archive.reader import Box
from station_daemon.central.web.parameters import Parameters
from station_daemon.formats.write.rows import in_batches
from station_daemon.records import Flash, Stroke
from station_daemon.records.columns import FLASH_COLUMNS, to_columns
from station_daemon.records.fields import fields_of

PARAMETERS = ("bbox", "type", "polarity", "min_current_ka")
TYPES = fields_of(Stroke)["type"].choices
_SIGNS = {"negative": -1, "positive": 1}
_MAX_CURRENT_KA = 1000  # the strongest strokes reported are about 600 kA


@dataclass(frozen=True, slots=True)
class Selection:
    """An unknown type or current passes no test of it."""

    box: Box | None
    type: str
    polarity: str
    min_current_ka: float

    @classmethod
    def read(cls, given: Parameters) -> "Selection":
        kind, polarity = given.choice("type", filter(None, TYPES)), given.choice("polarity", _SIGNS)
        return cls(given.box(), kind, polarity, given.number("min_current_ka", 0, _MAX_CURRENT_KA))

    def flashes(self, flashes: Iterable[Flash]) -> Iterator[Flash]:
        for some in in_batches(flashes):
            yield from compress(some, self.holds(to_columns(FLASH_COLUMNS, some)))

    def holds(self, columns: Any) -> Any:
        """Which of the archive's rows are wanted."""
        wanted = self.box.holds(columns) if self.box else np.ones(len(columns["lat"]), bool)
        if self.type:
            wanted &= columns["type"] == TYPES.index(self.type)
        if self.polarity:
            wanted &= columns["peak_current_ka"] * _SIGNS[self.polarity] > 0
        if self.min_current_ka:
            wanted &= np.abs(columns["peak_current_ka"]) >= self.min_current_ka
        return wanted
