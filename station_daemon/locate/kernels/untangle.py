"""Two strokes of three picks each that overlap in time. Any three triggers fit, so the six can be shared out wrongly.

A share is a mask of six bits: the first find's picks, then the second's.
"""

import math
from typing import NamedTuple

from station_daemon.locate.kernels.choose import OVERLAP_M, place_find
from station_daemon.locate.kernels.company import LONE_SHARE, company
from station_daemon.locate.kernels.compiler import Row, Rows, inlined, kernel
from station_daemon.locate.kernels.ellipsoid import WGS84, place_at
from station_daemon.locate.kernels.fit import SEARCH, refine
from station_daemon.locate.kernels.pool import Pool, appraise, member
from station_daemon.locate.kernels.scene import Scene, put_pick

_FIRST_SHARE, _ALL_SIX = 0b000111, 0b111111


class _Roots(NamedTuple):
    """The candidates made of one share: the likelier, and the other or -1."""

    best: int
    other: int
    other_odds: float
    weight: float  # of both, given their company


@inlined
def _share_of(pool: Pool, candidate: Row, one: Row, other: Row) -> int:
    """0 for a candidate that is not three of the six."""
    if candidate.picks != 3:
        return 0
    share = found = 0
    for bit in range(6):
        hit = member(pool, one if bit < 3 else other, bit % 3)
        for slot in range(3):
            if member(pool, candidate, slot) == hit:
                share, found = share | 1 << bit, found + 1
    return share if found == 3 else 0


@kernel
def _try_on(scene: Scene, pool: Pool, number: int, find: Row) -> float:
    """Move the find to a candidate's place, and give the log odds of that as things now stand."""
    candidate = pool.candidates[number]
    for slot in range(3):
        put_pick(scene, slot, member(pool, candidate, slot))
    fit = refine(WGS84, scene.picks, 3, place_at(WGS84, candidate.x, candidate.y, candidate.z), SEARCH)
    place_find(scene, 3, fit, find)
    return appraise(scene, 3, fit)


@kernel
def _roots_of(scene: Scene, pool: Pool, finds: Rows, pair: tuple[int, int], share: int, activity: float) -> _Roots:
    find, candidates = finds[pair[0]], pool.candidates
    one, other = candidates[find.candidate], candidates[finds[pair[1]].candidate]
    start = min(find.candidate, finds[pair[1]].candidate)
    while start > 0 and candidates[start - 1].seed_m >= min(one.seed_m, other.seed_m):
        start -= 1
    best, second, best_odds, second_odds, weight = -1, -1, 0.0, 0.0, 0.0
    for number in range(start, pool.tally[0].candidates):
        if candidates[number].seed_m > max(one.seed_m, other.seed_m) + OVERLAP_M:
            break
        if _share_of(pool, candidates[number], one, other) == share:
            odds = math.exp(_try_on(scene, pool, number, find))
            cell, flash = company(finds, pair[0], find, False)
            weight += odds * (LONE_SHARE * activity + (cell + flash) / (scene.weather.span_m * find.density))
            if odds > best_odds:
                best, second, best_odds, second_odds = number, best, odds, best_odds
            elif odds > second_odds:
                second, second_odds = number, odds
    return _Roots(best, second, second_odds / max(best_odds, 1e-300), weight)


@kernel
def _settle(scene: Scene, pool: Pool, find: Row, roots: _Roots, rivals_odds: float) -> None:
    _try_on(scene, pool, roots.best, find)
    find.candidate, find.rival, find.other_rivals_odds = roots.best, roots.other, rivals_odds
    find.lone_rival_odds = find.rival_odds = roots.other_odds
    for slot in range(3):
        scene.hits[member(pool, pool.candidates[roots.best], slot)].claimed = 1 + roots.best


@kernel
def _share_out(scene: Scene, pool: Pool, finds: Rows, pair: tuple[int, int], activity: float) -> None:
    one, other = finds[pair[0]], finds[pair[1]]
    real, other.real = other.real, 0.0  # neither is company for the other
    best = _Roots(-1, -1, 0.0, 0.0), _Roots(-1, -1, 0.0, 0.0)
    total, ways = 0.0, 0
    for second in range(1, 5):
        for third in range(second + 1, 6):
            share = 1 | 1 << second | 1 << third
            roots = _roots_of(scene, pool, finds, pair, share, activity)
            rest = _roots_of(scene, pool, finds, pair, _ALL_SIX ^ share, activity) if roots.weight else roots
            weight = roots.weight * rest.weight
            total, ways = total + weight, ways + (weight > 0 and share != _FIRST_SHARE)
            if weight > best[0].weight * best[1].weight:
                best = roots, rest
    other.real = real
    if ways:
        rivals_odds = total / (best[0].weight * best[1].weight) - 1
        _settle(scene, pool, one, best[0], rivals_odds)
        _settle(scene, pool, other, best[1], rivals_odds)
    else:
        _try_on(scene, pool, one.candidate, one)


@kernel
def untangle(scene: Scene, pool: Pool, finds: Rows, activity: float) -> None:
    """Give each such pair its likeliest shares, and the odds of the others as doubt."""
    for first in range(len(finds)):
        if finds[first].picks == 3 and finds[first].real > 0.5:
            for second in range(first + 1, len(finds)):
                other = finds[second]
                if other.picks == 3 and other.real > 0.5 and abs(other.first_m - finds[first].first_m) < OVERLAP_M:
                    _share_out(scene, pool, finds, (first, second), activity)
