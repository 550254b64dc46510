"""Candidates become finds, best first, and each trigger serves one."""

import math

import numpy as np
from numpy.typing import NDArray

from station_daemon.locate.kernels.compiler import Row, Rows, inlined, kernel
from station_daemon.locate.kernels.ellipsoid import WGS84, chord2, quick_path
from station_daemon.locate.kernels.evidence import (
    PATIENCE,
    SKY_WAVE_SPAN_M,
    SKY_WAVE_UNTIL_M,
    hearing_chance,
    stroke_density,
)
from station_daemon.locate.kernels.fit import SEARCH, Fit, record, refine, sigmas_apart, vagueness
from station_daemon.locate.kernels.grow import grow
from station_daemon.locate.kernels.offer import DISTINCT_SIGMAS
from station_daemon.locate.kernels.pool import (
    HOPELESS_LOG_ODDS,
    Pool,
    appraise,
    has_room,
    member,
    store,
    take_in_hand,
)
from station_daemon.locate.kernels.scene import ABSENT, Scene, earliest_pick, hit_after, is_picked

# Rivals explain the same triggers from another place. Their odds are relative to the find's own.
FIND = record(
    "x y z ee en nn first_m log_odds density"
    " lone_rival_odds rival_odds other_rivals_odds real misplaced_odds vagueness",
    "candidate rival picks checked",
)
_ECHO_SHARE = 0.2  # of strokes that trigger a station again, by sky wave or by ringing
OVERLAP_M = 3e6  # strokes this close in time may compete for triggers


@inlined
def _shared_picks(scene: Scene, pool: Pool, count: int, candidate: Row) -> int:
    """How many of the picks in hand a candidate uses; none if it also needs a claimed hit."""
    shared = 0
    for slot in range(candidate.picks):
        hit = member(pool, candidate, slot)
        if scene.hits[hit].claimed:
            return 0
        station = scene.hits[hit].station
        shared += is_picked(scene, count, station) and scene.picks[scene.stations[station].slot].hit == hit
    return shared


@kernel
def _best_rival(scene: Scene, pool: Pool, number: int, fit: Fit, beside: int) -> int:
    """The best candidate that puts the picks in hand elsewhere, and not where candidate `beside` does."""
    candidates, own = pool.candidates, pool.candidates[number]
    first_m, last_m = own.seed_m, own.seed_m
    for k in range(own.picks):
        first_m, last_m = min(first_m, scene.picks[k].arrival_m), max(last_m, scene.picks[k].arrival_m)
    start, best, best_log_odds = number, -1, max(own.log_odds - 8, HOPELESS_LOG_ODDS)
    while start > 0 and candidates[start - 1].seed_m > first_m - OVERLAP_M:
        start -= 1
    for k in range(start, pool.tally[0].candidates):
        rival = candidates[k]
        if rival.seed_m > last_m:
            break
        if rival.log_odds <= best_log_odds or _shared_picks(scene, pool, own.picks, rival) < (2 + (rival.picks > 4)):
            continue
        if sigmas_apart(WGS84, fit, rival) > DISTINCT_SIGMAS and not (
            beside >= 0 and _side_by_side(own, rival, candidates[beside])
        ):
            best, best_log_odds = k, rival.log_odds
    return best


@inlined
def _side_by_side(own: Row, one: Row, other: Row) -> bool:
    apart = chord2(one, other)
    return bool(apart < 0.1 * chord2(one, own))


@kernel
def _claim(scene: Scene, count: int, fit: Fit, candidate: int) -> int:
    """Take the picks, and discount the triggers that may be their echoes. Gives how many others listened."""
    silent = others = 0
    for number in scene.neighbours[scene.picks[earliest_pick(scene, count)].station]:
        station, picked = scene.stations[number], is_picked(scene, count, number)
        if station.role == ABSENT:
            continue
        silent = 0 if picked else silent + 1
        others += not picked and station.listening > 0.5
        if silent > PATIENCE:
            break
        range_m = quick_path(WGS84, fit.place, station).range_m
        hit = hit_after(scene, number, fit.origin_m + range_m - SKY_WAVE_SPAN_M / 20)
        while scene.hits[hit].arrival_m < fit.origin_m + range_m + 4 * SKY_WAVE_UNTIL_M:
            near = scene.hits[hit].arrival_m < fit.origin_m + range_m + SKY_WAVE_UNTIL_M
            share = hearing_chance(station, range_m) * (_ECHO_SHARE if picked else 1.0) * (1.0 if near else 0.02)
            scene.hits[hit].chance_per_m += share / SKY_WAVE_SPAN_M
            hit += 1
    for k in range(count):
        scene.hits[scene.picks[k].hit].claimed = 1 + candidate
    return others


@kernel
def place_find(scene: Scene, count: int, fit: Fit, find: Row) -> None:
    find.x, find.y, find.z = fit.place.x, fit.place.y, fit.place.z
    find.ee, find.en, find.nn = fit.covariance
    find.vagueness = vagueness(scene.picks, count, fit)
    first = scene.picks[earliest_pick(scene, count)]
    find.first_m, find.density = first.arrival_m, stroke_density(scene, scene.stations[first.station], first.range_m)


@kernel
def _record_find(scene: Scene, pool: Pool, number: int, fit: Fit, find: Row) -> None:
    own = pool.candidates[number]
    find.candidate, find.picks, find.log_odds = number, own.picks, own.log_odds
    place_find(scene, own.picks, fit, find)
    find.rival = _best_rival(scene, pool, number, fit, -1)
    if find.rival >= 0:
        find.lone_rival_odds = find.rival_odds = math.exp(pool.candidates[find.rival].log_odds - own.log_odds)
        other = _best_rival(scene, pool, number, fit, find.rival)
        if other >= 0:
            find.other_rivals_odds = math.exp(pool.candidates[other].log_odds - own.log_odds)
    find.checked = _claim(scene, own.picks, fit, number) > 0


@kernel
def _requeue(pool: Pool, queue: NDArray[np.int64], position: int) -> None:
    number = queue[position]
    while (
        position + 1 < len(queue) and pool.candidates[queue[position + 1]].log_odds > pool.candidates[number].log_odds
    ):
        queue[position] = queue[position + 1]
        position += 1
    queue[position] = number


@kernel
def choose(scene: Scene, pool: Pool, queue: NDArray[np.int64], finds: Rows) -> int:
    """`queue` lists the candidates, best first. One that has lost picks or credit goes back to its new place."""
    found = position = 0
    while position < len(queue):
        number = queue[position]
        candidate = pool.candidates[number]
        count, place = take_in_hand(scene, pool, candidate)
        if count < 3 or found == len(finds):
            position += 1
            continue
        intact = count == candidate.picks
        if intact:
            fit = refine(WGS84, scene.picks, count, place, SEARCH)
        else:
            count, fit = grow(scene, count, place)
        log_odds = appraise(scene, count, fit)
        if not log_odds > HOPELESS_LOG_ODDS or (count > candidate.picks and not has_room(pool, count)):
            candidate.log_odds = HOPELESS_LOG_ODDS
            position += 1
            continue
        unchanged = intact and log_odds > candidate.log_odds - 0.1
        store(scene, pool, candidate, count, fit, log_odds)
        if unchanged:
            _record_find(scene, pool, number, fit, finds[found])
            found, position = found + 1, position + 1
        else:
            _requeue(pool, queue, position)
    return found
