"""The stations' geometry, as the kernels need it."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from station_daemon.locate.geodesy import EQUATOR_RADIUS_M, Floats, reduced_vector
from station_daemon.locate.kernels.scene import STATION
from station_daemon.records import Site

_SMALLEST_NEAR_M = 200e3
_EARTH_AREA_M2 = 4 * np.pi * EQUATOR_RADIUS_M**2
_RESORT_AFTER_M = 1000.0  # a survey's daily creep leaves the order of neighbours as it is


def padded(values: Floats, size: int, fill: float = 0.0) -> Floats:
    """Per-station values, extended for stations that have joined since."""
    return np.concatenate([values, np.full(size - len(values), fill)])


class Network:
    """A fixed list of sites as arrays. Given the network before, it reuses what has not changed."""

    def __init__(self, sites: Iterable[Site], before: "Network | None" = None) -> None:
        columns = np.array([(s.lat, s.lon, s.sigma_ns, s.delay_ns, s.position_sigma_m) for s in sites], float)
        self.lat, self.lon, self.sigma_ns, self.delay_ns, self.position_sigma_m = columns.reshape(-1, 5).T
        self.vectors = np.column_stack(reduced_vector(self.lat, self.lon))
        self._sorted_at: Floats = self.vectors
        self.neighbours: NDArray[np.int64]
        self.spacing_m: Floats
        self.longest_baseline_m: float
        if before is not None and before._is_sorted_for(self.vectors):
            self._sorted_at, self.neighbours = before._sorted_at, before.neighbours
            self.spacing_m, self.longest_baseline_m = before.spacing_m, before.longest_baseline_m
        else:
            self._sort_neighbours()

    def __len__(self) -> int:
        return len(self.vectors)

    def _is_sorted_for(self, vectors: Floats) -> bool:
        if len(vectors) != len(self):
            return False
        return bool(np.all(np.abs(vectors - self._sorted_at) * EQUATOR_RADIUS_M < _RESORT_AFTER_M))

    def _sort_neighbours(self) -> None:
        cosines = np.clip(self.vectors @ self.vectors.T, -1, 1)
        np.fill_diagonal(cosines, 2)  # each comes first in its own list, even beside a twin
        self.neighbours = np.argsort(-cosines, axis=1)
        self.longest_baseline_m = EQUATOR_RADIUS_M * float(np.arccos(cosines.min(initial=1)))
        third = self.neighbours[:, min(3, len(self) - 1)] if len(self) else np.empty(0, int)
        self.spacing_m = EQUATOR_RADIUS_M * np.arccos(np.minimum(cosines[np.arange(len(self)), third], 1))

    def station_rows(self) -> NDArray[np.void]:
        """Kernel rows with the geometry filled in. Each station is expected to be first for as many strokes."""
        rows = np.zeros(len(self), STATION)
        rows["x"], rows["y"], rows["z"] = self.vectors.T
        near_m = np.maximum(1.5 * self.spacing_m, _SMALLEST_NEAR_M)
        rows["near_m"] = near_m
        rows["area_m2"] = np.minimum(len(self) * self.spacing_m**2 / 2 + 2 * np.pi * near_m**2, _EARTH_AREA_M2)
        return rows
