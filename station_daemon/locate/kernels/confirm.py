"""How likely each find is to be real and rightly placed, now that the whole window is known.

Lightning clusters, so a weak find beside others is likelier than one alone. Triggers that finds
explain are no longer background.
"""

import math

import numpy as np
from numpy.typing import NDArray

from station_daemon.locate.kernels.choose import choose
from station_daemon.locate.kernels.compiler import Row, Rows, entry, inlined, kernel
from station_daemon.locate.kernels.ellipsoid import WGS84, place_at, quick_path
from station_daemon.locate.kernels.fit import Spread, determinant, quadratic
from station_daemon.locate.kernels.pool import Pool, member
from station_daemon.locate.kernels.scene import Scene, background_per_m

_FLASH_SIGMA_M, _FLASH_SHARE = 1.5e3, 0.3
_CELL_SIGMA_M, _CELL_SHARE = 20e3, 0.3
_LONE_SHARE = 0.4
_BEYOND_DOUBT_LOG_ODDS = 20.0
_FURTHEST_COMPANY = (300e3 / WGS84.radius_m) ** 2


@inlined
def _bell(one: Row, other: Row, sigma_m: float, east_m: float, north_m: float) -> float:
    spread = Spread(one.ee + other.ee + sigma_m**2, one.en + other.en, one.nn + other.nn + sigma_m**2)
    area_m4 = determinant(spread)
    return math.exp(-quadratic(spread, north_m, -east_m) / (2 * area_m4)) / (2 * math.pi * math.sqrt(area_m4))


@kernel
def _company(finds: Rows, number: int) -> tuple[float, float]:
    """Other finds a square metre here, on the scale of a flash and of a storm cell."""
    find, flash, cell = finds[number], 0.0, 0.0
    place = place_at(WGS84, find.x, find.y, find.z)
    for k in range(len(finds)):
        other = finds[k]
        apart = (other.x - find.x) ** 2 + (other.y - find.y) ** 2 + (other.z - find.z) ** 2
        if apart < _FURTHEST_COMPANY and k != number and other.real > 0.05:
            path = quick_path(WGS84, place, other)
            east_m, north_m = path.range_m * path.east, path.range_m * path.north
            flash += other.real * _bell(find, other, _FLASH_SIGMA_M, east_m, north_m)
            cell += other.real * _bell(find, other, _CELL_SIGMA_M, east_m, north_m)
    return flash, cell


@kernel
def _count_unexplained(scene: Scene, pool: Pool, finds: Rows) -> None:
    for station in scene.stations:
        station.unexplained = station.hits
    for find in finds:
        for slot in range(find.picks):
            hit = member(pool, pool.candidates[find.candidate], slot)
            scene.stations[scene.hits[hit].station].unexplained -= find.real


@kernel
def _quieter_log_odds(scene: Scene, pool: Pool, find: Row) -> float:
    """What the find gains because its stations' background is less than all their triggers."""
    log_odds = 0.0
    for slot in range(find.picks):
        hit = scene.hits[member(pool, pool.candidates[find.candidate], slot)]
        station = scene.stations[hit.station]
        usual_per_m = background_per_m(station, station.unexplained - (1 - find.real), scene.weather.span_m)
        log_odds += math.log(hit.chance_per_m / (hit.chance_per_m - station.chance_per_m + usual_per_m))
    return log_odds


@inlined
def _chance(log_odds: float) -> float:
    return 1 / (1 + math.exp(-log_odds))


@kernel
def _reconsider(scene: Scene, pool: Pool, finds: Rows, number: int, activity: float) -> None:
    find, span_m = finds[number], scene.weather.span_m
    flash, cell = _company(finds, number)
    broad = _LONE_SHARE * activity + _CELL_SHARE * cell / (span_m * find.density)
    sharp = broad + _FLASH_SHARE * flash / (span_m * find.density)
    find.real = _chance(
        find.log_odds + math.log(sharp + find.rival_odds * broad) + _quieter_log_odds(scene, pool, find)
    )
    misplaced_odds = find.other_rivals_odds / (1 + find.rival_odds)
    if find.picks == 3 and find.checked:  # nothing in three picks shows that one caught the sky wave
        misplaced_odds += (1 - scene.weather.late_share) ** -3 - 1
    find.right = find.real / (1 + misplaced_odds * broad / sharp)


@entry
def choose_and_confirm(scene: Scene, pool: Pool, queue: NDArray[np.int64], room: Rows) -> int:
    finds = room[: choose(scene, pool, queue, room)]
    for find in finds:
        find.real = find.right = _chance(find.log_odds)
    for _ in range(3):
        _count_unexplained(scene, pool, finds)
        real = 0.0
        for find in finds:
            real += find.real * find.real
        for number in range(len(finds)):
            find = finds[number]
            if find.log_odds < _BEYOND_DOUBT_LOG_ODDS or find.picks == 3 or find.other_rivals_odds > 0:
                others = real - find.real * find.real
                activity = max(1.0, others / (2 * scene.weather.span_m * scene.weather.strokes_per_m))
                _reconsider(scene, pool, finds, number, activity)
    _count_unexplained(scene, pool, finds)
    return len(finds)
