"""Soil and hills, which differ from region to region and stay where they are."""

import numpy as np
from numpy.typing import ArrayLike

from hardware_sim.geodesy import WGS84, Floats

_REGION_KM = 200.0  # the size of a patch of one kind of ground
_SOIL_SPREAD, _HILL_SPREAD = 1.0, 0.8  # of their logarithms
_RIPPLES, _STEPS = 16, 12  # that make up a field; and along a path


def _unit_vectors(lat: ArrayLike, lon: ArrayLike) -> Floats:
    lat_rad, lon_rad = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(lat_rad) * np.cos(lon_rad), np.cos(lat_rad) * np.sin(lon_rad), np.sin(lat_rad)], axis=-1)


class Land:
    """Two smooth random fields over the globe, each a sum of plane ripples."""

    def __init__(self, lats: Floats, lons: Floats, rng: np.random.Generator) -> None:
        self._stations = _unit_vectors(lats, lons)
        self._wavenumbers = rng.normal(0, WGS84.a / 1000 / _REGION_KM, (2, 3, _RIPPLES))
        self._phases = rng.uniform(0, 2 * np.pi, (2, _RIPPLES))

    def along(self, lat: float, lon: float) -> tuple[Floats, Floats]:
        """On the way from a place to each station: the mean resistivity over the median, and hills over the mean."""
        start, shares = _unit_vectors(lat, lon), (np.arange(_STEPS)[:, None, None] + 0.5) / _STEPS
        points = start + shares * (self._stations - start)
        points /= np.linalg.norm(points, axis=2, keepdims=True)
        soil, hills = (
            np.sin(points @ wavenumbers + phases).sum(axis=2) * np.sqrt(2 / _RIPPLES)
            for wavenumbers, phases in zip(self._wavenumbers, self._phases, strict=True)
        )
        return np.exp(_SOIL_SPREAD * soil).mean(axis=0), np.exp(_HILL_SPREAD * hills - _HILL_SPREAD**2 / 2).mean(axis=0)
