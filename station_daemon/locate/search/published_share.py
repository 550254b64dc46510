"""The share of strokes at a point that would be published, by the search's own odds for their picks."""

import math

from station_daemon.basics.arrays import Floats, Integers
from station_daemon.basics.geodesy import WGS84
from station_daemon.locate.jit.compiler import entry, inlined, kernel
from station_daemon.locate.jit.rows import Rows
from station_daemon.locate.model.chance import chance_log_odds
from station_daemon.locate.model.ellipsoid import SurfacePoint, chord2, moved, place_under, quick_path
from station_daemon.locate.model.evidence import STRENGTH_PRIOR, STRENGTHS, due_loudness
from station_daemon.locate.model.fit import Fit, principal_axes, spare_degrees
from station_daemon.locate.model.solution import HALF_MASS_SIGMAS
from station_daemon.locate.model.source_rates import flash_log_odds, log_sum
from station_daemon.locate.model.travel import FAR_RANGE_M, US, detection_curve, travel
from station_daemon.locate.model.workspace import CandidateRow, PickRow, Pool, Workspace, put_arrival, refit, span_of
from station_daemon.locate.propagation import GROUND, MULTI_HOP
from station_daemon.locate.search.index import index_picks
from station_daemon.locate.search.pool import HOPELESS_LOG_ODDS, appraise
from station_daemon.locate.search.probability import is_placed, support_log_odds, without_log_odds

MOST_HEARING = 7  # the stations that hear a point best: more add little
_APART = 0.1  # stations closer together than this share of their range count as one
_RARE_SET = 0.003  # of strokes: a set of stations that is rarer is taken to do as the others do
_SURE_SHARE = 0.995
_LAST_STROKE, _MOST_COMPANIONS = 1 / 3.4, 12  # of a flash's 3.7 strokes, some fall in the next window
_LUCK = 1.0  # the scatter of a stroke's log odds about those of perfect picks, and how far they fall short on average


class PointRow:
    """The shares are of the strokes there that pass each hurdle and those before it."""

    x: float
    y: float
    z: float
    max_error_m: float  # the semi-major axis beyond which a stroke does not count
    heard: float
    placed: float
    published: float


@kernel
def _choose_stations(work: Workspace, place: SurfacePoint, listening: Floats, chosen: Integers, hears: Floats) -> int:
    """Give each its pick of a median stroke at the place, and its chance of hearing each strength."""
    for station in work.stations:
        station.listening = 0.0
    for count in range(len(chosen)):
        best, least = -1, math.inf
        for number, station in enumerate(work.stations):
            remoteness = chord2(station, place) / station.reach_m**2
            if listening[number] > 0 and remoteness < least:
                is_apart = True
                for other in chosen[:count]:
                    is_apart &= chord2(station, work.stations[other]) > _APART**2 * chord2(station, place)
                best, least = (number, remoteness) if is_apart else (best, least)
        if best < 0:
            return count
        chosen[count], station = best, work.stations[best]
        pick, range_m = work.picks[station.first_pick], quick_path(WGS84, place, station).range_m
        station.listening, pick.time_m = listening[best], travel(work.propagation, GROUND, range_m)[0]
        if not math.isnan(pick.log_field):
            pick.log_field = station.log_threshold + max(due_loudness(work, station, range_m), 0.5)
        for k, strength in enumerate(STRENGTHS):
            hears[count, k] = (
                detection_curve(range_m / strength, station.reach_m) * listening[best] * station.efficiency
            )
    return len(chosen)


@inlined
def _set_probability(hears: Floats, members: int) -> float:
    """That just these stations hear a stroke; 0 if they are too few to locate it."""
    total, count = 0.0, 0
    for row in range(len(hears)):
        count += members >> row & 1
    for k in range(len(STRENGTHS) if spare_degrees(count) >= 0 else 0):
        chance = STRENGTH_PRIOR[k]
        for row in range(len(hears)):
            chance *= hears[row, k] if members >> row & 1 else 1 - hears[row, k]
        total += chance
    return total


@kernel
def _fit_set(work: Workspace, chosen: Integers, members: int, phase: int, start: SurfacePoint) -> tuple[int, Fit]:
    count = 0
    for row in range(len(chosen)):
        if members >> row & 1:
            put_arrival(work, count, work.stations[chosen[row]].first_pick, phase)
            count += 1
    return count, refit(work, count, start)


@kernel
def _odds_in_flash(work: Workspace, pool: Pool, candidate: CandidateRow, count: int, fit: Fit) -> tuple[float, float]:
    """The log odds of the arrivals in hand, alone and as the companion of a stroke like them."""
    if not appraise(work, pool, candidate, count, fit):
        return 100 * HOPELESS_LOG_ODDS, 100 * HOPELESS_LOG_ODDS
    pool.candidates[1] = candidate  # type: ignore[index]
    pool.candidates[1].first_m += work.tuning.interstroke_ms * 1e3 * US
    members = pool.members[span_of(candidate)]
    return candidate.log_odds - _LUCK, flash_log_odds(work, candidate, members, pool.candidates[1], members) - 2 * _LUCK


@kernel
def _published_share(work: Workspace, pool: Pool, chosen: Integers, members: int, point: PointRow) -> float:
    """Of the strokes that just these stations hear; -1 if they do not place them.

    It is summed over the number of the flash's other strokes that are heard, which is negative binomial.
    """
    count, fit = _fit_set(work, chosen, members, GROUND, place_under(WGS84, point))
    semi_major_m = HALF_MASS_SIGMAS * math.sqrt(principal_axes(fit.covariance)[0])
    if not is_placed(work, count, fit) or semi_major_m > point.max_error_m:
        return -1.0
    candidate, pool.used[0].members = pool.candidates[0], 0
    near, near_link = _odds_in_flash(work, pool, candidate, count, fit)
    none = chance_log_odds(work, count)
    away_m = FAR_RANGE_M / math.hypot(fit.mean_east + 1e-9, fit.mean_north)
    beyond = moved(WGS84, fit.place, -away_m * fit.mean_east, -away_m * fit.mean_north, 0.0)
    far, far_link = _odds_in_flash(work, pool, candidate, *_fit_set(work, chosen, members, MULTI_HOP, beyond))
    total, least = log_sum(none, log_sum(near, far)), work.tuning.min_probability
    near_gain, far_gain = log_sum(0.0, near_link - total), log_sum(0.0, far_link - total)
    more = point.heard * (1 - _LAST_STROKE) / (1 - (1 - _LAST_STROKE) * (1 - point.heard))
    share, left = 0.0, 1.0
    for others in range(_MOST_COMPANIONS + 1):
        without = without_log_odds(others * near_gain, near_gain * (others > 0), near - total)
        without = max(without, without_log_odds(others * far_gain, far_gain * (others > 0), far - total))
        against = log_sum(none, far + support_log_odds(others * far_gain, without))
        margin = near + support_log_odds(others * near_gain, without) - against - math.log(least / (1.001 - least))
        chance = left if others == _MOST_COMPANIONS else (others + 1) * (1 - more) ** 2 * more**others
        share, left = share + chance / (1 + math.exp(-2 * margin / _LUCK)), left - chance
    return share


@entry
def expect(
    work: Workspace,
    pool: Pool,
    picks: Rows[PickRow],
    points: Rows[PointRow],
    room: tuple[Integers, Floats, Floats, Floats],
) -> None:
    """`picks` has a typical one for each station. `room` ends with how much of the time each listens."""
    numbers, table, by_set, listening = room
    chances, shares = by_set[0], by_set[1]
    index_picks(work, picks, numbers)
    for pick in work.picks:
        pick.claimed_by = int(abs(pick.time_m) < 1e29)  # so that a silent station's pick is not taken for a late one
    for point in points:
        count = _choose_stations(work, place_under(WGS84, point), listening, numbers[:MOST_HEARING], table)
        chosen, hears, weighed = numbers[:count], table[:count], 1e-300
        for members in range(1 << count):
            chances[members] = _set_probability(hears, members)
            point.heard += chances[members]
        for members in range(1 << count):
            share = 0.0
            for row in range(count):  # one more station does no harm
                share = max(share, shares[members ^ 1 << row] if members >> row & 1 else 0.0)
            if chances[members] > _RARE_SET * max(point.heard, 0.1):
                share = share if share > _SURE_SHARE else _published_share(work, pool, chosen, members, point)
                weighed, point.placed = weighed + chances[members], point.placed + chances[members] * (share >= 0)
                point.published += chances[members] * max(share, 0)
            shares[members] = share
        point.placed, point.published = point.placed * point.heard / weighed, point.published * point.heard / weighed
