"""Lightning clusters, so a place beside other finds is likelier than one alone."""

import math

from station_daemon.locate.kernels.compiler import Row, Rows, inlined, kernel
from station_daemon.locate.kernels.ellipsoid import WGS84, chord2, place_at, quick_path
from station_daemon.locate.kernels.fit import Spread, determinant, quadratic

LONE_SHARE = 0.4
_FLASH_SIGMA_M, _FLASH_SHARE = 1.5e3, 0.3
_CELL_SIGMA_M, _CELL_SHARE = 20e3, 0.3
_WITNESS_RIVAL_ODDS = 0.005
_FURTHEST_COMPANY = (300e3 / WGS84.radius_m) ** 2


@inlined
def _bell(one: Row, other: Row, sigma_m: float, east_m: float, north_m: float) -> float:
    spread = Spread(one.ee + other.ee + sigma_m**2, one.en + other.en, one.nn + other.nn + sigma_m**2)
    area_m4 = determinant(spread)
    return math.exp(-quadratic(spread, north_m, -east_m) / (2 * area_m4)) / (2 * math.pi * math.sqrt(area_m4))


@kernel
def company(finds: Rows, number: int, at: Row, witnesses_only: bool) -> tuple[float, float]:
    """Other finds a square metre at a point, on the scale of a storm cell and of a flash.

    A witness is sure of its own place. Strokes that share a mirror cannot vouch for each other.
    """
    cell = flash = 0.0
    place = place_at(WGS84, at.x, at.y, at.z)
    for k in range(len(finds)):
        other = finds[k]
        apart = chord2(other, at)
        if apart > _FURTHEST_COMPANY or k == number or other.real < 0.05:
            continue
        if witnesses_only and (other.picks == 3 or other.lone_rival_odds > _WITNESS_RIVAL_ODDS):
            continue
        path = quick_path(WGS84, place, other)
        east_m, north_m = path.range_m * path.east, path.range_m * path.north
        cell += _CELL_SHARE * other.real * _bell(at, other, _CELL_SIGMA_M, east_m, north_m)
        flash += _FLASH_SHARE * other.real * _bell(at, other, _FLASH_SIGMA_M, east_m, north_m)
    return cell, flash
