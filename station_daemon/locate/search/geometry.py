"""The stations' geometry, as the kernels need it."""

from collections.abc import Iterable

import numpy as np

from station_daemon.basics.arrays import Floats, Integers, Records
from station_daemon.basics.geodesy import WGS84, vectors_of
from station_daemon.locate.jit.rows import new_rows
from station_daemon.locate.model.workspace import StationRow
from station_daemon.records import Site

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
        self.neighbours: Integers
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
        cosines = np.clip(self.vectors @ self.vectors.T, -1, 1)
        np.fill_diagonal(cosines, 2)  # each comes first in its own list, even beside a twin
        self.neighbours = np.argsort(-cosines, axis=1)
        self.longest_baseline_m = WGS84.radius_m * float(np.arccos(cosines.min(initial=1)))
        nearest = np.minimum(np.take_along_axis(cosines, self.neighbours[:, :4], axis=1), 1)
        apart_m = WGS84.radius_m * np.arccos(nearest)
        self.spacing_m = np.minimum(apart_m.max(axis=1, initial=0), 1.5 * apart_m[:, :3].max(axis=1, initial=0))

    def station_rows(self) -> Records:
        """Kernel rows with the geometry filled in."""
        rows = new_rows(StationRow, len(self))
        rows["x"], rows["y"], rows["z"] = self.vectors.T
        return rows
