"""A seed becomes a candidate in the pool, and so may its mirror image."""

import math

from station_daemon.basics.geodesy import WGS84
from station_daemon.locate.jit.compiler import inlined, kernel
from station_daemon.locate.model.closed_form import leg_to, place_of, roots
from station_daemon.locate.model.ellipsoid import SurfacePoint, chord2, place_under
from station_daemon.locate.model.fit import (
    Arrivals,
    Fit,
    earliest,
    redundancy,
    relative_error,
    sigmas_apart,
    spare_degrees,
)
from station_daemon.locate.model.travel import LATE_FROM_M
from station_daemon.locate.model.workspace import Pool, StationRow, Workspace, is_far
from station_daemon.locate.propagation import SKY
from station_daemon.locate.search.grow import grow
from station_daemon.locate.search.pool import CERTAIN_LOG_ODDS, appraise, has_room, signature_of

DISTINCT_SIGMAS = 3.0  # two fits nearer than this are one solution
APART_SIGMAS = 15.0  # two stations nearer than this see a stroke alike
_FURTHEST_REACHES = 8.0  # beyond the strongest stroke of the prior
# Bounds on the work. They were chosen on simulated storms, as the least that lose no strokes.
_SETTLED_PICKS, _SETTLED_RELATIVE_ERROR, _CHALLENGES = 6, 0.03, 12
_UNSETTLED = 1 << 30
_REPEATS_LOOK_BACK = 48


@kernel
def _is_seen_from_all_sides(arrivals: Arrivals) -> bool:
    """Whether enough picks come from different places: stations in one town hardly check each other."""
    places = 0
    for k, arrival in enumerate(arrivals):
        alone = True
        for earlier in arrivals[:k]:
            alone &= chord2(arrival, earlier) * WGS84.radius_m**2 * arrival.weight > APART_SIGMAS**2
        places += int(alone)
        if places == _SETTLED_PICKS:
            return True
    return False


@kernel
def _challenges_due(arrivals: Arrivals, fit: Fit, log_odds: float, far: bool) -> int:
    """How many other triples may try a candidate's picks before it is taken as settled."""
    spare = spare_degrees(len(arrivals))
    if log_odds < CERTAIN_LOG_ODDS or len(arrivals) < _SETTLED_PICKS:
        return _UNSETTLED
    if far:
        return 2 * _CHALLENGES
    if not _is_seen_from_all_sides(arrivals) or relative_error(arrivals, fit) > _SETTLED_RELATIVE_ERROR:
        return _UNSETTLED
    if fit.chi2 > spare + 2 * math.sqrt(2 * spare):
        return 4 * _CHALLENGES
    for arrival in arrivals:
        if arrival.weight * redundancy(fit, arrival) * LATE_FROM_M**2 < 2:  # so little checked that it may be late
            return _CHALLENGES
    return 0


@kernel
def _is_repeat(pool: Pool, signature: int, fit: Fit) -> bool:
    end = pool.used[0].candidates
    for candidate in pool.candidates[max(0, end - _REPEATS_LOOK_BACK) : end]:
        is_alike = candidate.signature == signature and sigmas_apart(WGS84, fit, candidate) < DISTINCT_SIGMAS
        if is_alike and chord2(fit.place, candidate) * WGS84.radius_m**2 < (candidate.ee + candidate.nn) / 10:
            return True
    return False


@kernel
def offer(work: Workspace, pool: Pool, count: int, start: SurfacePoint) -> tuple[int, Fit]:
    """Grow the arrivals in hand and keep the result, if it is new and has any hope. Gives how many it kept."""
    count, fit = grow(work, count, start)
    arrivals, far = work.arrivals[:count], is_far(work)
    for arrival in arrivals:
        if spare_degrees(count) == 0 and arrival.phase == SKY:  # any times fit, so nothing shows a phase
            return 0, fit
    number = pool.used[0].candidates
    if not has_room(pool, count) or _is_repeat(pool, signature_of(arrivals), fit):
        return 0, fit
    candidate = pool.candidates[number]
    if not appraise(work, pool, candidate, count, fit):
        return 0, fit
    for arrival in arrivals:
        pick = work.picks[arrival.pick]
        best = pick.far_candidate if far else pick.best_candidate
        if best < 0 or pool.candidates[best].log_odds < candidate.log_odds - 0.5:
            if far:
                pick.far_candidate = number
            else:
                pick.best_candidate = number
    pool.used[0].candidates += 1
    candidate.seed_m = pool.used[0].seed_m
    candidate.challenges_due = _challenges_due(arrivals, fit, candidate.log_odds, far)
    return count, fit


@kernel
def _widest_triple(arrivals: Arrivals, first: int) -> tuple[int, int]:
    """The two arrivals that make the broadest triangle with the first."""
    second = third = first
    longest = broadest = -1.0
    for k, arrival in enumerate(arrivals):
        if k != first and chord2(arrival, arrivals[first]) > longest:
            second, longest = k, chord2(arrival, arrivals[first])
    for k, arrival in enumerate(arrivals):
        breadth = min(chord2(arrival, arrivals[first]), chord2(arrival, arrivals[second]))
        if k != first and k != second and breadth > broadest:
            third, broadest = k, breadth
    return second, third


@inlined
def furthest_cosine(station: StationRow) -> float:
    return math.cos(min(math.pi, _FURTHEST_REACHES * station.reach_m / WGS84.radius_m))


@kernel
def offer_mirror(work: Workspace, pool: Pool, count: int, fit: Fit) -> None:
    """Stations in a line cannot tell a stroke from its reflection, which is then the other root of any triple."""
    arrivals, speed = work.arrivals[:count], work.propagation.speed
    first = earliest(arrivals)
    second, third = _widest_triple(arrivals, first)
    pole, first_m = place_under(WGS84, arrivals[first]), arrivals[first].time_m
    one, other = roots(
        leg_to(WGS84, pole, arrivals[second], (arrivals[second].time_m - first_m) * speed),
        leg_to(WGS84, pole, arrivals[third], (arrivals[third].time_m - first_m) * speed),
    )
    one_sigmas = sigmas_apart(WGS84, fit, place_of(WGS84, pole, one))
    other_sigmas = sigmas_apart(WGS84, fit, place_of(WGS84, pole, other))
    mirror = one if one_sigmas > other_sigmas else other
    in_range = mirror.cos_range >= furthest_cosine(work.stations[arrivals[first].station])
    if in_range and max(one_sigmas, other_sigmas) > DISTINCT_SIGMAS:
        offer(work, pool, count, place_of(WGS84, pole, mirror))
