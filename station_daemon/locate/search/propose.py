"""Every pick is tried as a stroke's earliest, with pairs of later ones from the stations around it.

A stray trigger just before a stroke would be tried with every pair of that stroke's picks. So a quick pass runs a few
milliseconds ahead, and the strokes that it settles take no part in the thorough one.
"""

import math

from station_daemon.basics.arrays import Integers
from station_daemon.basics.geodesy import WGS84
from station_daemon.locate.jit.compiler import entry, inlined, kernel
from station_daemon.locate.jit.rows import Rows
from station_daemon.locate.model.closed_form import leg_to
from station_daemon.locate.model.ellipsoid import chord2, place_under, quick_path
from station_daemon.locate.model.fit import GATE_SIGMAS
from station_daemon.locate.model.travel import ground_variance_m2, travel
from station_daemon.locate.model.workspace import PICKED, SCOUTED_M, PickRow, Pool, Workspace, pick_after
from station_daemon.locate.propagation import GROUND
from station_daemon.locate.search.index import index_picks
from station_daemon.locate.search.offer import APART_SIGMAS
from station_daemon.locate.search.pool import has_room
from station_daemon.locate.search.triple import FollowerRow, try_triple

PARTNERS, MOST_FOLLOWERS = 8, 40  # a stroke that trips none of the eight nearest stations trips no others either
_MOST_TRIPLES = 400_000  # a window's budget: about half a second of work
_SCOUTED_FROM, _SCOUTS = 3, 3  # a pick with more followers than the first is tried early, with the second many


class PartnerRow:
    """One of the stations that a station seeds triples with."""

    travel_m: float
    slack_m: float
    station: int


@kernel
def _choose_partners(work: Workspace, anchor: int, partners: Rows[PartnerRow]) -> None:
    """The nearest stations; while there are more to choose from, not those that stand by one already chosen."""
    home, chosen = work.stations[anchor], 0
    pole = place_under(WGS84, home)
    spare = len(work.stations) - 1 - PARTNERS
    for number in work.neighbours[anchor]:
        station = work.stations[number]
        if number == anchor:
            continue
        if station.role < PICKED or station.picks == 0:
            spare -= 1
            continue
        baseline_m = quick_path(WGS84, pole, station).range_m
        # Both paths are taken to be twice the baseline.
        sigma_m = math.sqrt(ground_variance_m2(home.floor_m2 + station.floor_m2, 8 * station.path_variance, baseline_m))
        crowded = chosen >= 2 and baseline_m < APART_SIGMAS * sigma_m
        for other in partners[:chosen]:
            crowded |= math.sqrt(chord2(work.stations[other.station], station)) * WGS84.radius_m < baseline_m / 6
        if crowded and spare > 0:
            spare -= 1
            continue
        partner = partners[chosen]
        partner.station, partner.slack_m = number, GATE_SIGMAS * sigma_m
        partner.travel_m = travel(work.propagation, GROUND, baseline_m)[0]
        chosen += 1
        if chosen == PARTNERS:
            return
    partners[chosen].station = -1


@inlined
def _is_settled(pool: Pool, pick: PickRow) -> bool:
    return pick.best_candidate >= 0 and pool.candidates[pick.best_candidate].challenges_due <= 0


@kernel
def _find_followers(
    work: Workspace, pool: Pool, anchor: PickRow, partners: Rows[PartnerRow], followers: Rows[FollowerRow]
) -> int:
    """The partners' picks that pass the baseline test. One more than fit, if there are too many."""
    count, window = 0, work.window
    seeds = work.stations[anchor.station].role == PICKED and window.first_seed_m <= anchor.time_m < window.last_seed_m
    if not seeds or _is_settled(pool, anchor):
        return 0
    for partner in partners[anchor.station * PARTNERS : (anchor.station + 1) * PARTNERS]:
        if partner.station < 0:
            break
        pick = pick_after(work, partner.station, anchor.time_m)
        while work.picks[pick].time_m <= anchor.time_m + partner.travel_m + partner.slack_m:
            if not _is_settled(pool, work.picks[pick]):
                if count == len(followers):
                    return count + 1
                followers[count].pick, followers[count].slack_m = pick, partner.slack_m
                count += 1
            pick += 1
    return count


@kernel
def _try_anchor(work: Workspace, pool: Pool, anchor: int, followers: Rows[FollowerRow]) -> None:
    first = work.picks[anchor]
    pole = place_under(WGS84, work.stations[first.station])
    for follower in followers:
        later = work.picks[follower.pick]
        leg = leg_to(WGS84, pole, work.stations[later.station], (later.time_m - first.time_m) * work.propagation.speed)
        follower.x, follower.y, follower.z, follower.sin_lag, follower.cos_lag = leg
    for k, third in enumerate(followers):
        for second in followers[:k]:
            if _is_settled(pool, first):
                return
            if not (_is_settled(pool, work.picks[second.pick]) or _is_settled(pool, work.picks[third.pick])):
                try_triple(work, pool, anchor, pole, second, third)


@entry
def propose(
    work: Workspace,
    pool: Pool,
    in_time_order: Rows[PickRow],
    by_time: Integers,
    partners: Rows[PartnerRow],
    followers: Rows[FollowerRow],
) -> None:
    """Fill the pool. What the budget cuts short is counted in each station's `shed`."""
    index_picks(work, in_time_order, by_time)
    for number, station in enumerate(work.stations):
        if station.picks:
            _choose_partners(work, number, partners[number * PARTNERS : (number + 1) * PARTNERS])
    budget, scouted = float(_MOST_TRIPLES), 0
    for k in range(len(by_time)):
        while scouted < len(by_time) and in_time_order[scouted].time_m < in_time_order[k].time_m + SCOUTED_M:
            ahead = work.picks[by_time[scouted]]
            count = _find_followers(work, pool, ahead, partners, followers[:_SCOUTED_FROM])
            if count > _SCOUTED_FROM:
                pool.used[0].seed_m = ahead.time_m
                _try_anchor(work, pool, by_time[scouted], followers[:_SCOUTS])
            by_time[scouted], scouted = by_time[scouted] if count >= 2 else -1, scouted + 1
        if by_time[k] < 0:
            continue
        pick, pool.used[0].seed_m = work.picks[by_time[k]], in_time_order[k].time_m + SCOUTED_M
        affordable = min(len(followers), max(2, int(math.sqrt(4 * max(budget, 0.0) / (len(by_time) - k)))))
        count = _find_followers(work, pool, pick, partners, followers[:affordable])
        if count > affordable or (count and not has_room(pool, len(work.stations))):
            work.stations[pick.station].shed += 1
        count = min(count, affordable)
        if count >= 2:
            budget -= count * (count - 1) / 2
            _try_anchor(work, pool, by_time[k], followers[:count])
