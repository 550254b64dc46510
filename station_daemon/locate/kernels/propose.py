"""Every trigger is tried as a stroke's earliest, with pairs of later ones from the stations around it."""

import math

import numpy as np
from numpy.typing import NDArray

from station_daemon.locate.kernels.closed_form import Leg, leg_to, place_of, roots
from station_daemon.locate.kernels.compiler import Row, Rows, entry, inlined, kernel
from station_daemon.locate.kernels.ellipsoid import WGS84, Place, chord2, place_at, quick_path
from station_daemon.locate.kernels.fit import record
from station_daemon.locate.kernels.grow import GATE_SIGMAS
from station_daemon.locate.kernels.offer import APART_SIGMAS, furthest_cosine, offer, offer_mirror
from station_daemon.locate.kernels.pool import Pool, has_room
from station_daemon.locate.kernels.scene import SEEDING, Scene, arrange, hit_after, put_pick

PARTNERS = 8
PARTNER = record("baseline_m slack_m", "station")
FOLLOWER = record("x y z sin_lag cos_lag slack_m", "hit")  # a partner's hit, as a Leg
MOST_FOLLOWERS = 40

_MOST_TRIPLES = 400_000  # a window's budget: about half a second of work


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
        crowded = chosen >= 2 and baseline_m < APART_SIGMAS * sigma_m
        for k in range(chosen):
            other = scene.stations[partners[k].station]
            apart2 = chord2(other, station)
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
    return bool(hit.best_candidate >= 0 and pool.candidates[hit.best_candidate].challenges_due <= 0)


@kernel
def _try_triple(scene: Scene, pool: Pool, anchor: int, pole: Place, second: Row, third: Row) -> None:
    hit2, hit3 = scene.hits[second.hit], scene.hits[third.hit]
    station2, station3 = scene.stations[hit2.station], scene.stations[hit3.station]
    chord = math.sqrt(chord2(second, third))
    longest_m = WGS84.radius_m * chord * (1.004 + chord * chord / 7) + second.slack_m + third.slack_m
    if station2.first_hit == station3.first_hit or abs(hit2.arrival_m - hit3.arrival_m) > longest_m:
        return
    known = scene.hits[anchor].best_candidate
    if known >= 0 and known == hit2.best_candidate == hit3.best_candidate:
        return
    challenged = max(known, hit2.best_candidate, hit3.best_candidate)
    if challenged >= 0:
        pool.candidates[challenged].challenges_due -= 1
    seed_m, least_cosine = scene.hits[anchor].arrival_m, furthest_cosine(scene.stations[scene.hits[anchor].station])
    for root in roots(
        Leg(second.x, second.y, second.z, second.sin_lag, second.cos_lag),
        Leg(third.x, third.y, third.z, third.sin_lag, third.cos_lag),
    ):
        if root.cos_range >= least_cosine:
            for slot, hit in enumerate((anchor, second.hit, third.hit)):
                put_pick(scene, slot, hit)
            count, fit = offer(scene, pool, 3, place_of(WGS84, pole, root), seed_m)
            if count > 3:
                offer_mirror(scene, pool, count, fit, seed_m)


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
            one, other = scene.hits[followers[second].hit], scene.hits[followers[third].hit]
            if not (_is_spoken_for(pool, one) or _is_spoken_for(pool, other)):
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
