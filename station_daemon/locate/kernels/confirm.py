"""How likely each find is to be real and rightly placed, now that the whole window is known.

Other finds nearby raise its odds, and triggers that finds explain are no longer background.
"""

import math

import numpy as np
from numpy.typing import NDArray

from station_daemon.locate.kernels.choose import choose
from station_daemon.locate.kernels.company import LONE_SHARE, company
from station_daemon.locate.kernels.compiler import Row, Rows, entry, inlined, kernel
from station_daemon.locate.kernels.pool import Pool, member
from station_daemon.locate.kernels.scene import Scene, background_per_m
from station_daemon.locate.kernels.untangle import untangle

_BEYOND_DOUBT_LOG_ODDS = 20.0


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
def _weigh_reality(scene: Scene, pool: Pool, finds: Rows, number: int, activity: float) -> None:
    find = finds[number]
    cell, flash = company(finds, number, find, False)
    lone = LONE_SHARE * activity
    boost = lone * (1 + find.lone_rival_odds) + (cell + flash) / (scene.weather.span_m * find.density)
    find.real = _chance(find.log_odds + math.log(boost) + _quieter_log_odds(scene, pool, find))


@kernel
def _prefer_rival(scene: Scene, pool: Pool, find: Row) -> None:
    """Make the rival the stroke and the find its second solution, unless another stroke has the rival's triggers."""
    rival = pool.candidates[find.rival]
    for slot in range(rival.picks):
        if scene.hits[member(pool, rival, slot)].claimed not in (0, 1 + find.candidate):
            return
    for slot in range(rival.picks):
        scene.hits[member(pool, rival, slot)].claimed = 1 + find.candidate
    find.candidate, find.rival, find.rival_odds = find.rival, find.candidate, 1 / find.rival_odds


@kernel
def _weigh_place(scene: Scene, pool: Pool, finds: Rows, number: int, activity: float) -> None:
    find = finds[number]
    lone = LONE_SHARE * activity * scene.weather.span_m * find.density
    cell, flash = company(finds, number, find, True)
    other_odds = find.other_rivals_odds * (lone + cell) / (lone + cell + flash)
    if find.rival >= 0:
        rival_cell, rival_flash = company(finds, number, pool.candidates[find.rival], True)
        find.rival_odds *= (lone + rival_cell + rival_flash) / (lone + cell + flash)
        other_odds /= 1 + find.rival_odds
        if find.rival_odds > 1:
            _prefer_rival(scene, pool, find)
    if pool.candidates[find.candidate].picks == 3 and find.checked:  # nothing in three picks shows a sky wave
        cell, flash = company(finds, number, pool.candidates[find.candidate], False)
        other_odds += ((1 - scene.weather.late_share) ** -3 - 1) * (lone + cell) / (lone + cell + flash)
    find.misplaced_odds = other_odds


@entry
def choose_and_confirm(scene: Scene, pool: Pool, queue: NDArray[np.int64], room: Rows) -> int:
    finds = room[: choose(scene, pool, queue, room)]
    for find in finds:
        find.real = _chance(find.log_odds)
    activity = 1.0  # how much busier this window is than the past
    for _ in range(3):
        _count_unexplained(scene, pool, finds)
        sure = -1.0
        for find in finds:
            sure += find.real * find.real
        activity = max(1.0, sure / (2 * scene.weather.span_m * scene.weather.strokes_per_m))
        for number in range(len(finds)):
            if finds[number].log_odds < _BEYOND_DOUBT_LOG_ODDS:
                _weigh_reality(scene, pool, finds, number, activity)
    _count_unexplained(scene, pool, finds)
    untangle(scene, pool, finds, activity)
    for number in range(len(finds)):
        find = finds[number]
        if find.real > 0.5 and (find.picks == 3 or find.rival >= 0):
            _weigh_place(scene, pool, finds, number, activity)
    return len(finds)
