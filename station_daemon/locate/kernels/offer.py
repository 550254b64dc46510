"""A seed becomes a candidate in the pool, and so may its mirror image."""

import math

from station_daemon.locate.kernels.closed_form import leg_to, place_of, roots
from station_daemon.locate.kernels.compiler import Row, Rows, inlined, kernel
from station_daemon.locate.kernels.ellipsoid import WGS84, Place, chord2, place_at
from station_daemon.locate.kernels.evidence import SKY_WAVE_FROM_M
from station_daemon.locate.kernels.fit import Fit, prediction_m2, sigmas_apart, vagueness
from station_daemon.locate.kernels.grow import grow
from station_daemon.locate.kernels.pool import HOPELESS_LOG_ODDS, Pool, appraise, has_room, store
from station_daemon.locate.kernels.scene import Scene, earliest_pick

DISTINCT_SIGMAS = 3.0  # two fits nearer than this are one solution
_FURTHEST_REACHES = 8.0
_SETTLED_PICKS, _SETTLED_LOG_ODDS, _CHALLENGES = 6, 20.0, 12
_REPEATS_LOOK_BACK = 48
APART_SIGMAS = 15.0  # two stations nearer than this see a stroke alike


@kernel
def _has_vantages(picks: Rows, count: int) -> bool:
    """Whether enough picks come from different places: stations in one town hardly check each other."""
    vantages = 0
    for k in range(count):
        pick, alone = picks[k], True
        for earlier in picks[:k]:
            alone &= chord2(pick, earlier) * WGS84.radius_m**2 * pick.weight > APART_SIGMAS**2
        vantages += alone
        if vantages == _SETTLED_PICKS:
            return True
    return False


@kernel
def _challenges_due(scene: Scene, count: int, fit: Fit, log_odds: float) -> int:
    """How many other triples may try a candidate's triggers before it is taken as settled."""
    if (
        log_odds < _SETTLED_LOG_ODDS
        or not _has_vantages(scene.picks, count)
        or vagueness(scene.picks, count, fit) > 0.03
    ):
        return 1 << 30
    if fit.chi2 > count - 3 + 2 * math.sqrt(2 * (count - 3)):
        return 4 * _CHALLENGES
    for pick in scene.picks[:count]:
        freedom = 1 - pick.weight * prediction_m2(fit, pick)
        if pick.weight * freedom * SKY_WAVE_FROM_M**2 < 2:  # so little checked that it may be a sky wave
            return _CHALLENGES
    return 0


@kernel
def _is_repeat(pool: Pool, signature: int, fit: Fit) -> bool:
    end = pool.tally[0].candidates
    for number in range(max(0, end - _REPEATS_LOOK_BACK), end):
        candidate = pool.candidates[number]
        if candidate.signature == signature and sigmas_apart(WGS84, fit, candidate) < DISTINCT_SIGMAS:
            return True
    return False


@kernel
def offer(scene: Scene, pool: Pool, count: int, start: Place, seed_m: float) -> tuple[int, Fit]:
    """Grow the picks in hand and keep the result, if it is new and has any hope. Gives the number of picks kept."""
    count, fit = grow(scene, count, start)
    signature = 0
    for pick in scene.picks[:count]:
        signature += (pick.hit + 12345) ** 3
    if count > 3 and _is_repeat(pool, signature, fit):
        return 0, fit
    log_odds = appraise(scene, count, fit)
    if not (log_odds > HOPELESS_LOG_ODDS and has_room(pool, count)):
        return 0, fit
    number = pool.tally[0].candidates
    for pick in scene.picks[:count]:
        hit = scene.hits[pick.hit]
        if hit.best_candidate < 0 or pool.candidates[hit.best_candidate].log_odds < log_odds - 0.5:
            hit.best_candidate = number
    pool.tally[0].candidates += 1
    candidate = pool.candidates[number]
    candidate.seed_m, candidate.signature = seed_m, signature
    candidate.challenges_due = _challenges_due(scene, count, fit, log_odds)
    store(scene, pool, candidate, count, fit, log_odds)
    return count, fit


@kernel
def _widest_triple(picks: Rows, count: int, first: int) -> tuple[int, int]:
    """The two picks that make the broadest triangle with the first."""
    second = third = first
    pole, longest, broadest = picks[first], -1.0, -1.0
    for k in range(count):
        length = chord2(picks[k], pole)
        if k != first and length > longest:
            second, longest = k, length
    far = picks[second]
    for k in range(count):
        to_pole = chord2(picks[k], pole)
        to_far = chord2(picks[k], far)
        if k != first and k != second and min(to_pole, to_far) > broadest:
            third, broadest = k, min(to_pole, to_far)
    return second, third


@inlined
def furthest_cosine(station: Row) -> float:
    return math.cos(min(math.pi, _FURTHEST_REACHES * station.reach_m / WGS84.radius_m))


@kernel
def offer_mirror(scene: Scene, pool: Pool, count: int, fit: Fit, seed_m: float) -> None:
    """Stations in a line cannot tell a stroke from its reflection, which is then the other root of any triple."""
    picks, first = scene.picks, earliest_pick(scene, count)
    second, third = _widest_triple(picks, count, first)
    pole = place_at(WGS84, picks[first].x, picks[first].y, picks[first].z)
    one, other = roots(
        leg_to(WGS84, pole, picks[second], picks[second].arrival_m - picks[first].arrival_m),
        leg_to(WGS84, pole, picks[third], picks[third].arrival_m - picks[first].arrival_m),
    )
    one_sigmas = sigmas_apart(WGS84, fit, place_of(WGS84, pole, one))
    other_sigmas = sigmas_apart(WGS84, fit, place_of(WGS84, pole, other))
    mirror = one if one_sigmas > other_sigmas else other
    in_range = mirror.cos_range >= furthest_cosine(scene.stations[picks[first].station])
    if in_range and max(one_sigmas, other_sigmas) > DISTINCT_SIGMAS:
        offer(scene, pool, count, place_of(WGS84, pole, mirror), seed_m)
