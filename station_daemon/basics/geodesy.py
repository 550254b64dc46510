"""The one geodesy: places, distances and bearings, for arrays.

A point is a unit vector, so poles and the date line are ordinary. `locate/model/ellipsoid.py` has the same formulas for
one point at a time, compiled, and a test holds both to pyproj.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from station_daemon.basics.arrays import Floats

_Degrees = TypeVar("_Degrees", float, Floats)


class Earth(NamedTuple):
    radius_m: float
    flattening: float


WGS84 = Earth(6_378_137.0, 1 / 298.257223563)
SPHERE = Earth(6_371_008.8, 0.0)  # the IUGG's mean radius, for where 0.5% does not matter
M_PER_DEGREE = math.radians(SPHERE.radius_m)


def reduced_vector(lat: ArrayLike, lon: ArrayLike, earth: Earth = WGS84) -> tuple[Floats, Floats, Floats]:
    """The unit vector that becomes the point when the unit sphere is stretched to the ellipsoid."""
    lat_rad, lon_rad = np.radians(lat), np.radians(lon)
    reduced_rad = np.arctan2((1 - earth.flattening) * np.sin(lat_rad), np.cos(lat_rad))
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
    east, outward = dy * np.cos(lon_rad) - dx * np.sin(lon_rad), dx * np.cos(lon_rad) + dy * np.sin(lon_rad)
    north = (1 - WGS84.flattening) * dz * np.cos(lat_rad) - np.sin(lat_rad) * outward
    return WGS84.radius_m * (arc - WGS84.flattening / 2 * squeeze), np.degrees(np.arctan2(east, north)) % 360


def vectors_of(lat: ArrayLike, lon: ArrayLike, earth: Earth = WGS84) -> Floats:
    """As `reduced_vector`, with x, y and z along the last axis."""
    return np.stack(reduced_vector(lat, lon, earth), axis=-1)


def lat_lon_of(vectors: Floats, earth: Earth = WGS84) -> tuple[Floats, Floats]:
    """The vectors may have any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(z, (1 - earth.flattening) * np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def east_north(vectors: Floats) -> Floats:
    """The two horizontal unit vectors at each point, with the shape (..., 2, 3)."""
    x, y, z = np.moveaxis(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True), -1, 0)
    across = np.maximum(np.hypot(x, y), 1e-30)
    axes = -y / across, x / across, np.zeros_like(x), -z * x / across, -z * y / across, across
    return np.stack(axes, axis=-1).reshape(*vectors.shape[:-1], 2, 3)


def moved(vectors: Floats, steps_m: Floats) -> Floats:
    """Points after great-circle steps on the sphere. A step is its metres east and north, along the last axis."""
    steps = np.einsum("...i,...ij->...j", steps_m / SPHERE.radius_m, east_north(vectors))
    arc, length = (np.linalg.norm(each, axis=-1, keepdims=True) for each in (steps, vectors))
    return np.asarray(vectors * np.cos(arc) + length * steps * np.sinc(arc / np.pi))


def around(lat: float, lon: float, offsets_m: ArrayLike) -> tuple[Floats, Floats]:
    """The places at these offsets, each a complex number of metres: east + 1j * north."""
    steps_m = np.stack([np.real(offsets_m), np.imag(offsets_m)], axis=-1)
    return lat_lon_of(moved(vectors_of(lat, lon, SPHERE), steps_m), SPHERE)


def short_distance_m(lat: float, lon: float, other_lat: float, other_lon: float) -> float:
    """On the sphere, for one pair of places within a few kilometres: fifty times as quick as `distance_bearing`."""
    east_deg = math.remainder(other_lon - lon, 360) * math.cos(math.radians((lat + other_lat) / 2))
    return M_PER_DEGREE * math.hypot(other_lat - lat, east_deg)


def wrapped(lon: _Degrees) -> _Degrees:
    return (lon + 180) % 360 - 180


def longitude_span(lon: ArrayLike) -> tuple[float, float]:
    """The west end and the width of the shortest span that holds all these longitudes."""
    rising = np.sort(lon)
    gaps = np.diff(rising, append=rising[0] + 360)
    return float(rising[(gaps.argmax() + 1) % len(rising)]), 360 - float(gaps.max())
