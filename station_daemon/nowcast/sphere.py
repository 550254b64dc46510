"""Points as kilometres from the centre of a spherical Earth, and the boxes that gather them."""

import numpy as np
from numpy.typing import ArrayLike

from station_daemon.basics.arrays import Floats, Integers
from station_daemon.basics.geodesy import SPHERE, lat_lon_of, moved, vectors_of

EARTH_RADIUS_KM = SPHERE.radius_m / 1000
_OTHERS_AT_ONCE = 2000  # so that their products stay in the cache
_AXIS_BITS = 20
_KEY_STEPS = np.array([1 << 2 * _AXIS_BITS, 1 << _AXIS_BITS, 1])
_CUBE = np.stack(np.meshgrid(*[(-1, 0, 1)] * 3), axis=-1).reshape(-1, 3) @ _KEY_STEPS
NEIGHBOUR_STEPS: Integers = _CUBE[_CUBE > 0]  # added to a box's key, they give each pair of touching boxes once


def to_points(lat: ArrayLike, lon: ArrayLike) -> Floats:
    return EARTH_RADIUS_KM * vectors_of(lat, lon, SPHERE)


def to_lat_lon(points: Floats) -> Floats:
    return np.stack(lat_lon_of(points, SPHERE), axis=-1)


def box_keys(points: Floats, side_km: float) -> Integers:
    """A number for the cube of this size that holds each point."""
    keys: Integers = (np.floor(points / side_km).astype(np.int64) + (1 << _AXIS_BITS - 1)) @ _KEY_STEPS
    return keys


def group_means(groups: Integers, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each group's weighted mean row, and its total weight. Groups are numbered from 0, and none is empty."""
    totals = np.bincount(groups, weights).astype(float)
    sums = np.stack([np.bincount(groups, weights * column) for column in values.T], axis=-1)
    return sums / totals[:, None], totals


def gathered(points: Floats, side_km: float, most_apart: int) -> Integers:
    """Numbers the points from 0. If they are too many to work with one by one, those in one cube share a number.

    Cubes only save work. Use them for sums and means of what varies little across one, and never count them: a count
    would jump as lightning crosses their faces.
    """
    if len(points) <= most_apart:
        return np.arange(len(points))
    return np.unique(box_keys(points, side_km), return_inverse=True)[1]


def squared_km(points: Floats, others: Floats) -> Floats:
    """The squared distance from each point to each of the others."""
    squares = np.einsum("ni,ni->n", points, points)[:, None] + np.einsum("ni,ni->n", others, others)
    return np.asarray(np.maximum(squares - 2 * points @ others.T, 0))


def nearest_km(points: Floats, others: Floats) -> Floats:
    """From each point to the nearest of the others, all on the surface. It is infinite if there are none."""
    products = np.full(len(points), -np.inf)
    for first in range(0, len(others), _OTHERS_AT_ONCE):
        products = np.maximum(products, (points @ others[first : first + _OTHERS_AT_ONCE].T).max(axis=1))
    return np.asarray(np.sqrt(2 * np.maximum(EARTH_RADIUS_KM**2 - products, 0)))


def carried(points: Floats, velocities_km_h: Floats, minutes: ArrayLike) -> Floats:
    """Where points are after moving east and north for so long."""
    return moved(points, velocities_km_h * np.multiply(minutes, 1000 / 60))
