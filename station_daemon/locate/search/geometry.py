"""The stations' geometry, as the kernels need it."""

import math
from collections.abc import Iterable

import numpy as np

from station_daemon.basics.arrays import Floats, Records
from station_daemon.basics.geodesy import WGS84, vectors_of
from station_daemon.locate.jit.rows import new_rows
from station_daemon.locate.model.workspace import Neighbours, StationRow
from station_daemon.records import Site

_SORTED_AT_ONCE = 128  # stations, which bounds the memory
_RESORT_AFTER_M = 1000.0  # a survey's daily creep leaves the order of neighbours as it is


def padded(values: Floats, size: int, fill: float = 0.0) -> Floats:
    """Per-station values, extended for stations that have joined since."""
    return np.concatenate([values, np.full(size - len(values), fill)])


class Geometry:
    """A fixed list of sites as arrays. Given the geometry before, it reuses what has not changed."""

    def __init__(self, sites: Iterable[Site], before: "Geometry | None" = None) -> None:
        columns = np.array([(s.lat, s.lon, s.sigma_ns, s.delay_ns, s.position_sigma_m) for s in sites], float)
        self.lat, self.lon, self.sigma_ns, self.delay_ns, self.position_sigma_m = columns.reshape(-1, 5).T
        self.vectors = vectors_of(self.lat, self.lon)
        self._sorted_at: Floats = self.vectors
        self.neighbours: Neighbours
        self.spacing_m: Floats
        self.longest_baseline_m: float
        if before is not None and before._is_sorted_for(self.vectors):
            self._sorted_at, self.neighbours = before._sorted_at, before.neighbours
            self.spacing_m, self.longest_baseline_m = before.spacing_m, before.longest_baseline_m
        else:
            self._sort_neighbours()

    def __len__(self) -> int:
        return len(self.vectors)

    @property
    def usual_spacing_m(self) -> float:
        """The lower quartile, which scattered far-off sites do not move."""
        return float(np.sort(self.spacing_m)[len(self) // 4]) if len(self) else 0.0

    def _is_sorted_for(self, vectors: Floats) -> bool:
        if len(vectors) != len(self):
            return False
        return bool(np.all(np.abs(vectors - self._sorted_at) * WGS84.radius_m < _RESORT_AFTER_M))

    def _sort_neighbours(self) -> None:
        """A station's spacing is the distance to its third neighbour, unless that is far off beside the second."""
        self.neighbours, apart_m = np.empty((len(self), len(self)), np.int32), np.empty((len(self), min(len(self), 4)))
        self.longest_baseline_m = 0.0
        for first in range(0, len(self), _SORTED_AT_ONCE):
            rows = slice(first, first + _SORTED_AT_ONCE)
            cosines = np.clip(self.vectors[rows] @ self.vectors.T, -1, 1)
            np.fill_diagonal(cosines[:, first:], 2)  # each comes first in its own list, even beside a twin
            self.neighbours[rows] = np.argsort(-cosines, axis=1)
            nearest = np.minimum(np.take_along_axis(cosines, self.neighbours[rows, :4], axis=1), 1)
            apart_m[rows] = WGS84.radius_m * np.arccos(nearest)
            self.longest_baseline_m = max(self.longest_baseline_m, WGS84.radius_m * math.acos(min(cosines.min(), 1)))
        self.spacing_m = np.minimum(apart_m.max(axis=1, initial=0), 1.5 * apart_m[:, :3].max(axis=1, initial=0))

    def station_rows(self) -> Records:
        """Kernel rows with the geometry filled in."""
        rows = new_rows(StationRow, len(self))
        rows["x"], rows["y"], rows["z"] = self.vectors.T
        return rows
