"""WGS84 for arrays, without the compiler."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

EQUATOR_RADIUS_M = 6_378_137.0
FLATTENING = 1 / 298.257223563

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Records = NDArray[np.void]


class Earth(NamedTuple):
    radius_m: float
    flattening: float


WGS84 = Earth(EQUATOR_RADIUS_M, FLATTENING)


def reduced_vector(lat: ArrayLike, lon: ArrayLike, flattening: float = FLATTENING) -> tuple[Floats, Floats, Floats]:
    """The unit vector that becomes the point when the unit sphere is stretched to the ellipsoid."""
    lat_rad, lon_rad = np.radians(lat), np.radians(lon)
    reduced_rad = np.arctan2((1 - flattening) * np.sin(lat_rad), np.cos(lat_rad))
    return np.cos(reduced_rad) * np.cos(lon_rad), np.cos(reduced_rad) * np.sin(lon_rad), np.sin(reduced_rad)


def distance_bearing(lat1: ArrayLike, lon1: ArrayLike, lat2: ArrayLike, lon2: ArrayLike) -> tuple[Floats, Floats]:
    """Metres, and degrees clockwise from north at the first point. Lambert's formula: good to 2 m in 1,000 km."""
    x1, y1, z1 = reduced_vector(lat1, lon1)
    x2, y2, z2 = reduced_vector(lat2, lon2)
    dx, dy, dz = x2 - x1, y2 - y1, z2 - z1
    chord2 = np.clip(dx * dx + dy * dy + dz * dz, 1e-30, 4.0)
    arc = 2 * np.arcsin(np.sqrt(chord2) / 2)
    sine = np.sin(arc)
    squeeze = (arc - sine) * (z1 + z2) ** 2 / np.maximum(4 - chord2, 1e-12) + (arc + sine) * dz * dz / chord2
    lat_rad, lon_rad = np.radians(lat1), np.radians(lon1)
    east = dy * np.cos(lon_rad) - dx * np.sin(lon_rad)
    north = (1 - FLATTENING) * dz * np.cos(lat_rad) - np.sin(lat_rad) * (dx * np.cos(lon_rad) + dy * np.sin(lon_rad))
    return EQUATOR_RADIUS_M * (arc - FLATTENING / 2 * squeeze), np.degrees(np.arctan2(east, north)) % 360
