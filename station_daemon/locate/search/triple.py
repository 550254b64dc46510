"""The ways in which three picks may be one stroke: ground waves, ground and sky waves, or a far stroke's sky waves."""

import math

from station_daemon.basics.geodesy import WGS84
from station_daemon.locate.jit.compiler import inlined, kernel
from station_daemon.locate.model.closed_form import Leg, Root, place_of, plane_wave, roots
from station_daemon.locate.model.ellipsoid import SurfacePoint, chord2, quick_path
from station_daemon.locate.model.travel import FAR_RANGE_M, LATE_UNTIL_M, phase_probability
from station_daemon.locate.model.workspace import PickRow, Pool, Workspace, pulse_probability, put_arrival, refit
from station_daemon.locate.propagation import GROUND, MULTI_HOP, SKY
from station_daemon.locate.search.grow import RARE_PHASE
from station_daemon.locate.search.offer import furthest_cosine, offer, offer_mirror
from station_daemon.locate.search.pool import CERTAIN_LOG_ODDS

_OVERHEAD_RAD = 80e3 / WGS84.radius_m  # further from a station, a source's height hardly moves the roots
_SURE_PICKS = 5  # on the ground wave; a seed that grew as far needs no other phases


class FollowerRow:
    """A pick that may follow the seed's first, with its station as a `Leg`."""

    x: float
    y: float
    z: float
    sin_lag: float
    cos_lag: float
    slack_m: float  # by which errors may stretch its lag past the baseline
    pick: int


@inlined
def _leg(follower: FollowerRow) -> Leg:
    return Leg(follower.x, follower.y, follower.z, follower.sin_lag, follower.cos_lag)


@kernel
def _offer_as(
    work: Workspace, pool: Pool, picks: tuple[int, int, int], phases: tuple[int, int, int], start: SurfacePoint
) -> int:
    for slot in range(3):
        put_arrival(work, slot, picks[slot], phases[slot])
    count, fit = offer(work, pool, 3, start)
    if count > 3 and phases[0] == GROUND:
        offer_mirror(work, pool, count, fit)
    return count


@inlined
def _may_be_sky(work: Workspace, pick: int, place: SurfacePoint) -> bool:
    range_m = quick_path(WGS84, place, work.stations[work.picks[pick].station]).range_m
    return phase_probability(work.propagation, SKY, range_m) > 2 * RARE_PHASE


@kernel
def _try_root(work: Workspace, pool: Pool, picks: tuple[int, int, int], start: SurfacePoint) -> None:
    """`picks` are in time order, so the last is the furthest, and the likeliest to be a sky wave."""
    if _offer_as(work, pool, picks, (GROUND, GROUND, GROUND), start) >= _SURE_PICKS:
        return
    if _may_be_sky(work, picks[2], start) and not _may_be_sky(work, picks[0], start):
        _offer_as(work, pool, picks, (GROUND, GROUND, SKY), start)
        if _may_be_sky(work, picks[1], start):
            _offer_as(work, pool, picks, (GROUND, SKY, SKY), start)


@kernel
def _try_aloft(work: Workspace, pool: Pool, picks: tuple[int, int, int], pole: SurfacePoint, root: Root) -> None:
    """The closed form knows no height. A pulse near a station may have a root above it and one beyond."""
    beyond = Root(root.east, root.north, math.sin(_OVERHEAD_RAD), math.cos(_OVERHEAD_RAD))
    for start in (pole, place_of(WGS84, pole, beyond)):
        for slot in range(3):
            put_arrival(work, slot, picks[slot], GROUND)
        _try_root(work, pool, picks, refit(work, 3, start).place)  # whose weights are those of the start


@inlined
def _is_surely_near(pool: Pool, pick: PickRow) -> bool:
    if pick.best_candidate < 0:
        return False
    best = pool.candidates[pick.best_candidate]
    return best.log_odds > 2 * CERTAIN_LOG_ODDS + 5 * (best.members - _SURE_PICKS) and best.challenges_due < 1 << 20


@kernel
def try_triple(
    work: Workspace, pool: Pool, anchor: int, pole: SurfacePoint, second: FollowerRow, third: FollowerRow
) -> None:
    one, two, three = work.picks[anchor], work.picks[second.pick], work.picks[third.pick]
    chord = math.sqrt(chord2(second, third))
    longest_m = WGS84.radius_m * chord * (1.004 + chord * chord / 7) + second.slack_m + third.slack_m
    if two.station == three.station or abs(two.time_m - three.time_m) * work.propagation.speed > longest_m:
        return
    picks = (anchor, second.pick, third.pick) if two.time_m < three.time_m else (anchor, third.pick, second.pick)
    offered = pool.used[0].candidates
    known_far = one.far_candidate >= 0 and one.far_candidate == two.far_candidate == three.far_candidate
    if known_far and pool.candidates[one.far_candidate].challenges_due <= 0:
        return
    if not (one.best_candidate >= 0 and one.best_candidate == two.best_candidate == three.best_candidate):
        challenged = max(one.best_candidate, two.best_candidate, three.best_candidate)
        if challenged >= 0:
            pool.candidates[challenged].challenges_due -= 1
        if known_far:
            pool.candidates[one.far_candidate].challenges_due -= 1
        for root in roots(_leg(second), _leg(third)):
            if root.cos_range >= furthest_cosine(work.stations[one.station]):
                _try_root(work, pool, picks, place_of(WGS84, pole, root))
                if root.cos_range > math.cos(_OVERHEAD_RAD) and pulse_probability(work, 3) > 0.5:
                    _try_aloft(work, pool, picks, pole, root)
    if known_far or _is_surely_near(pool, one) or _is_surely_near(pool, two) or _is_surely_near(pool, three):
        return
    east, north, slowness = plane_wave(_leg(second), _leg(third))
    tilt_m = abs(slowness - 1) * min(chord, math.hypot(second.x, second.y)) * WGS84.radius_m
    if tilt_m < LATE_UNTIL_M or pool.used[0].candidates > offered:  # a near candidate must meet its far rival
        far = Root(east, north, math.sin(FAR_RANGE_M / WGS84.radius_m), math.cos(FAR_RANGE_M / WGS84.radius_m))
        _offer_as(work, pool, picks, (MULTI_HOP, MULTI_HOP, MULTI_HOP), place_of(WGS84, pole, far))
