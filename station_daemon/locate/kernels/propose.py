"""Every trigger is tried as a stroke's earliest, with pairs of later ones from the stations around it."""

import math

import numpy as np
from numpy.typing import NDArray

from station_daemon.locate.kernels.closed_form import Leg, leg_to, place_of, roots
from station_daemon.locate.kernels.compiler import Row, Rows, entry, inlined, kernel
from station_daemon.locate.kernels.ellipsoid import WGS84, Place, place_at, quick_path
from station_daemon.locate.kernels.fit import Fit, record, sigmas_apart
from station_daemon.locate.kernels.grow import GATE_SIGMAS, grow
from station_daemon.locate.kernels.pool import HOPELESS_LOG_ODDS, Pool, appraise, has_room, store
from station_daemon.locate.kernels.scene import SEEDING, Scene, arrange, earliest_pick, hit_after, put_pick

PARTNERS = 8
PARTNER = record("baseline_m slack_m", "station")
FOLLOWER = record("x y z sin_lag cos_lag slack_m", "hit")  # a partner's hit, as a Leg
MOST_FOLLOWERS = 24
DISTINCT_SIGMAS = 3.0  # two fits nearer than this are one solution

_MOST_TRIPLES = 400_000  # a window's budget: about half a second of work
_FURTHEST_REACHES = 8.0
_CERTAIN_PICKS, _CERTAIN_LOG_ODDS = 7, 25.0


@kernel
def _choose_partners(scene: Scene, anchor: int, partners: Rows) -> None:
    """The nearest stations; while there are more to choose from, not those that stand by one already chosen."""
    home, chosen = scene.stations[anchor], 0
    pole = place_at(WGS84, home.x, home.y, home.z)
    spare = len(scene.stations) - 1 - PARTNERS
    for number in scene.neighbours[anchor]:
        station = scene.stations[number]
        if number == anchor:
            continue
        baseline_m = quick_path(WGS84, pole, station).range_m
        sigma_m = math.sqrt(home.gate_m2 + station.gate_m2 + 8 * station.gate_growth * baseline_m * baseline_m)
        crowded = chosen >= 2 and baseline_m < 30 * sigma_m
        for k in range(chosen):
            other = scene.stations[partners[k].station]
            apart2 = (other.x - station.x) ** 2 + (other.y - station.y) ** 2 + (other.z - station.z) ** 2
            crowded |= math.sqrt(apart2) * WGS84.radius_m < baseline_m / 6
        if station.role < SEEDING or station.hits == 0 or (crowded and spare > 0):
            spare -= 1
            continue
        partner = partners[chosen]
        partner.station, partner.baseline_m, partner.slack_m = number, baseline_m, GATE_SIGMAS * sigma_m
        chosen += 1
        if chosen == PARTNERS:
            return
    partners[chosen].station = -1


@inlined
def _is_spoken_for(pool: Pool, hit: Row) -> bool:
    if hit.best_candidate < 0:
        return False
    candidate = pool.candidates[hit.best_candidate]
    return bool(candidate.picks >= _CERTAIN_PICKS and candidate.log_odds > _CERTAIN_LOG_ODDS)


@kernel
def _offer(scene: Scene, pool: Pool, count: int, start: Place, seed_m: float) -> tuple[int, Fit]:
    """Grow the picks in hand and keep the result, if it has any hope. Gives the number of picks kept."""
    count, fit = grow(scene, count, start)
    log_odds = appraise(scene, count, fit)
    if not (log_odds > HOPELESS_LOG_ODDS and has_room(pool, count)):
        return 0, fit
    number = pool.tally[0].candidates
    for k in range(count):
        hit = scene.hits[scene.picks[k].hit]
        if hit.best_candidate < 0 or pool.candidates[hit.best_candidate].log_odds < log_odds - 0.5:
            hit.best_candidate = number
    pool.tally[0].candidates += 1
    pool.candidates[number].seed_m = seed_m
    store(scene, pool, pool.candidates[number], count, fit, log_odds)
    return count, fit


@kernel
def widest_triple(picks: Rows, count: int, first: int) -> tuple[int, int]:
    """The two picks that make the broadest triangle with the first."""
    second = third = first
    pole, longest, broadest = picks[first], -1.0, -1.0
    for k in range(count):
        length = (picks[k].x - pole.x) ** 2 + (picks[k].y - pole.y) ** 2 + (picks[k].z - pole.z) ** 2
        if k != first and length > longest:
            second, longest = k, length
    far = picks[second]
    for k in range(count):
        to_pole = (picks[k].x - pole.x) ** 2 + (picks[k].y - pole.y) ** 2 + (picks[k].z - pole.z) ** 2
        to_far = (picks[k].x - far.x) ** 2 + (picks[k].y - far.y) ** 2 + (picks[k].z - far.z) ** 2
        if k != first and k != second and min(to_pole, to_far) > broadest:
            third, broadest = k, min(to_pole, to_far)
    return second, third


@inlined
def _nearest_cosine(station: Row) -> float:
    return math.cos(min(math.pi, _FURTHEST_REACHES * station.reach_m / WGS84.radius_m))


@kernel
def _offer_mirror(scene: Scene, pool: Pool, count: int, fit: Fit, seed_m: float) -> None:
    """Stations in a line cannot tell a stroke from its reflection, which is then the other root of any triple."""
    picks, first = scene.picks, earliest_pick(scene, count)
    second, third = widest_triple(picks, count, first)
    pole = place_at(WGS84, picks[first].x, picks[first].y, picks[first].z)
    one, other = roots(
        leg_to(WGS84, pole, picks[second], picks[second].arrival_m - picks[first].arrival_m),
        leg_to(WGS84, pole, picks[third], picks[third].arrival_m - picks[first].arrival_m),
    )
    one_sigmas = sigmas_apart(WGS84, fit, place_of(WGS84, pole, one))
    other_sigmas = sigmas_apart(WGS84, fit, place_of(WGS84, pole, other))
    mirror = one if one_sigmas > other_sigmas else other
    in_range = mirror.cos_range >= _nearest_cosine(scene.stations[picks[first].station])
    if in_range and max(one_sigmas, other_sigmas) > DISTINCT_SIGMAS:
        _offer(scene, pool, count, place_of(WGS84, pole, mirror), seed_m)


@kernel
def _try_triple(scene: Scene, pool: Pool, anchor: int, pole: Place, second: Row, third: Row) -> None:
    hit2, hit3 = scene.hits[second.hit], scene.hits[third.hit]
    station2, station3 = scene.stations[hit2.station], scene.stations[hit3.station]
    chord = math.sqrt((second.x - third.x) ** 2 + (second.y - third.y) ** 2 + (second.z - third.z) ** 2)
    longest_m = WGS84.radius_m * chord * (1.004 + chord * chord / 7) + second.slack_m + third.slack_m
    if station2.first_hit == station3.first_hit or abs(hit2.arrival_m - hit3.arrival_m) > longest_m:
        return
    known = scene.hits[anchor].best_candidate
    if known >= 0 and known == hit2.best_candidate == hit3.best_candidate:
        return
    seed_m, nearest_cosine = scene.hits[anchor].arrival_m, _nearest_cosine(scene.stations[scene.hits[anchor].station])
    for root in roots(
        Leg(second.x, second.y, second.z, second.sin_lag, second.cos_lag),
        Leg(third.x, third.y, third.z, third.sin_lag, third.cos_lag),
    ):
        if root.cos_range >= nearest_cosine:
            for slot, hit in enumerate((anchor, second.hit, third.hit)):
                put_pick(scene, slot, hit)
            count, fit = _offer(scene, pool, 3, place_of(WGS84, pole, root), seed_m)
            if count > 3:
                _offer_mirror(scene, pool, count, fit, seed_m)


@kernel
def _find_followers(scene: Scene, pool: Pool, anchor: Row, partners: Rows, followers: Rows) -> int:
    """The partners' hits that pass the baseline test. One more than fit, if there are too many."""
    count = 0
    for partner in partners:
        if partner.station < 0:
            break
        hit = hit_after(scene, partner.station, anchor.arrival_m)
        while scene.hits[hit].arrival_m <= anchor.arrival_m + partner.baseline_m + partner.slack_m:
            if not _is_spoken_for(pool, scene.hits[hit]):
                if count == len(followers):
                    return count + 1
                followers[count].hit, followers[count].slack_m = hit, partner.slack_m
                count += 1
            hit += 1
    return count


@kernel
def _try_anchor(scene: Scene, pool: Pool, anchor: int, followers: Rows) -> None:
    hit = scene.hits[anchor]
    home = scene.stations[hit.station]
    pole = place_at(WGS84, home.x, home.y, home.z)
    for follower in followers:
        later = scene.hits[follower.hit]
        leg = leg_to(WGS84, pole, scene.stations[later.station], later.arrival_m - hit.arrival_m)
        follower.x, follower.y, follower.z, follower.sin_lag, follower.cos_lag = leg
    for third in range(1, len(followers)):
        for second in range(third):
            if _is_spoken_for(pool, hit):
                return
            _try_triple(scene, pool, anchor, pole, followers[second], followers[third])


@entry
def propose(
    scene: Scene, pool: Pool, arrivals: Rows, by_time: NDArray[np.int64], partners: Rows, followers: Rows
) -> None:
    """Fill the pool. What the budget cuts short is counted in each station's `shed`."""
    arrange(scene, arrivals, by_time)
    for number in range(len(scene.stations)):
        _choose_partners(scene, number, partners[number])
    budget = float(_MOST_TRIPLES)
    for k in range(len(by_time)):
        hit = scene.hits[by_time[k]]
        home = scene.stations[hit.station]
        seeds = home.role == SEEDING and scene.weather.first_seed_m <= hit.arrival_m < scene.weather.last_seed_m
        if not seeds or _is_spoken_for(pool, hit):
            continue
        affordable = min(len(followers), max(2, int(math.sqrt(4 * max(budget, 0.0) / (len(by_time) - k)))))
        count = _find_followers(scene, pool, hit, partners[hit.station], followers[:affordable])
        if count > affordable or not has_room(pool, len(scene.stations)):
            home.shed += 1
        count = min(count, affordable)
        if count >= 2:
            budget -= count * (count - 1) / 2
            _try_anchor(scene, pool, by_time[k], followers[:count])
