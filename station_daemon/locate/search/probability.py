"""Each event's explanations compete: near sources, far sources, and chance. Their shares are the probabilities.

The other events of the window take part once, as possible companions in a flash. Nothing is iterated, so no event can
support itself by way of another.
"""

import math

from station_daemon.basics.arrays import Integers
from station_daemon.locate.jit.compiler import entry, inlined, kernel
from station_daemon.locate.jit.rows import Rows
from station_daemon.locate.model.chance import chance_log_odds
from station_daemon.locate.model.fit import Fit, PlaneMatrix, determinant, quadratic, relative_error, spare_degrees
from station_daemon.locate.model.source_rates import (
    flash_log_odds,
    floor_log_odds,
    log_sum,
    may_share_a_flash,
    offset_m,
    weigh_by_source_rates,
)
from station_daemon.locate.model.travel import US, detection_curve
from station_daemon.locate.model.workspace import (
    CandidateRow,
    Pool,
    Workspace,
    first_arrival,
    is_far,
    pick_after,
    refit,
    span_of,
)
from station_daemon.locate.search.associate import OVERLAP_M, EventRow, associate, first_nearby, span_in
from station_daemon.locate.search.offer import DISTINCT_SIGMAS
from station_daemon.locate.search.pool import CERTAIN_LOG_ODDS, take_in_hand
from station_daemon.locate.tuning import Tuning

_PLAUSIBLE_ODDS = 0.02  # of a second solution against the first
_DECISIVE_LOG_ODDS = 1.0  # by which shapes, sizes and silences show a source to be far, whatever its lags
_ROOT_SIGMAS = 0.5  # of the search's errors, which are wider than the final ones
_FEWEST_FAR_DEGREES = 2  # with fewer to spare, a far stroke's range is only the prior's
_PRECURSORS_M = 15e6  # 50 ms, from the breakdown to the first stroke
_OTHER_STROKES = 0.03  # that a weaker stroke of any flash comes as soon before, at one station

Explanations = Rows[CandidateRow]


@kernel
def _precursor_log_odds(work: Workspace, count: int) -> float:
    """A near flash begins with pulses in the cloud, which often trip the nearest station alone."""
    first = first_arrival(work, count)
    station, pick = work.stations[first.station], pick_after(work, first.station, first.time_m - _PRECURSORS_M)
    while pick < first.pick and work.picks[pick].claimed_by:
        pick += 1
    pulse_reach_m = station.reach_m * math.exp(-work.tuning.pulse_weakness / 2)
    share = work.tuning.precursors * detection_curve(first.range_m, pulse_reach_m)
    if pick == first.pick:
        return math.log(1 - share)
    return math.log(1 - share + share / (1 - (1 - _OTHER_STROKES) * math.exp(-station.steady_per_m * _PRECURSORS_M)))


@kernel
def is_placed(work: Workspace, count: int, fit: Fit) -> bool:
    """Whether the fit is a place, and not a mere bearing."""
    error = relative_error(work.arrivals[:count], fit)
    if is_far(work):
        return error <= work.tuning.vaguest_far and spare_degrees(count) >= _FEWEST_FAR_DEGREES
    return error <= work.tuning.vaguest


@kernel
def _shares_a_pick(pool: Pool, one: CandidateRow, other: CandidateRow) -> bool:
    for member in pool.members[span_of(one)]:
        for rival in pool.members[span_of(other)]:
            if member.pick == rival.pick:
                return True
    return False


@kernel
def _displaced(work: Workspace, pool: Pool, candidate: CandidateRow, number: int, beside: int) -> int:
    """An event other than these two that holds one of the candidate's picks, or -1."""
    for member in pool.members[span_of(candidate)]:
        holder = work.picks[member.pick].claimed_by - 1
        if holder >= 0 and holder != number and holder != beside:
            return holder
    return -1


@kernel
def _exchange_log_odds(work: Workspace, pool: Pool, events: Rows[EventRow], number: int, rival: CandidateRow) -> float:
    """An explanation that needs another event's picks costs that event, less the best use of the picks left over."""
    other = _displaced(work, pool, rival, number, number)
    if other < 0:
        return 0.0
    if _displaced(work, pool, rival, number, other) >= 0:
        return -1e3
    best, displaced = 0.0, pool.candidates[events[other].candidate]
    for rest in pool.candidates[first_nearby(pool, events[number].candidate) : pool.used[0].candidates]:
        if rest.seed_m > rival.seed_m + OVERLAP_M:
            break
        is_left = rest.log_odds > best and _displaced(work, pool, rest, number, other) < 0
        if is_left and _shares_a_pick(pool, rest, displaced) and not _shares_a_pick(pool, rest, rival):
            best = rest.log_odds
    return best - max(displaced.log_odds, 0.0) + math.log(work.tuning.exchanges + 1e-300)


@kernel
def _weigh_alone(work: Workspace, pool: Pool, events: Rows[EventRow], explanations: Explanations, number: int) -> None:
    """Each explanation's odds before the window's flashes, and the odds of none of them."""
    event, plane_m = events[number], 3 * work.tuning.far_cell_us * US  # the most that picks of one hop disagree
    for k, one in enumerate(explanations[span_in(event)]):
        count, place = take_in_hand(work, pool, one, False)
        fit = refit(work, count, place)
        one.placed = int(is_placed(work, count, fit))
        if k == 0:
            event.log_none = chance_log_odds(work, count)
            event.open = int(event.explanations > 1 or one.log_odds - event.log_none < CERTAIN_LOG_ODDS)
            event.log_total = event.log_none
        one.lone_share, one.is_settled = math.nan, 0
        one.is_plain = one.far & int(spare_degrees(count) > 0 or work.arrivals[0].weight * plane_m**2 > fit.chi2)
        if event.open:
            one.log_marks += 0.0 if one.far else _precursor_log_odds(work, count)
            weigh_by_source_rates(work, pool, one)
            one.log_odds += _exchange_log_odds(work, pool, events, number, one)
        event.log_total = log_sum(event.log_total, one.log_odds)


@kernel
def _flash_support(
    work: Workspace, pool: Pool, events: Rows[EventRow], explanations: Explanations, number: int, lead: CandidateRow
) -> tuple[float, float]:
    """Log odds: what the other events gain as companions of this source, and as a flash there without it."""
    gain = best = log_lead = 0.0
    for other, event in enumerate(events):
        log_odds = log_share = -1e3
        for one in explanations[span_in(event)]:
            if other != number and may_share_a_flash(work.tuning, one, lead):
                link = flash_log_odds(work, one, pool.members[span_of(one)], lead, pool.members[span_of(lead)])
                if link > log_odds:
                    log_share = one.log_odds - event.log_total
                log_odds = log_sum(log_odds, link)
        if log_odds > event.log_total - CERTAIN_LOG_ODDS:
            own = log_sum(0.0, log_odds - event.log_total)
            gain += own
            if own > best:
                best, log_lead = own, log_share
    return gain, without_log_odds(gain, best, log_lead)


@kernel
def _share_out(work: Workspace, pool: Pool, events: Rows[EventRow], explanations: Explanations, number: int) -> None:
    event, log_without = events[number], 0.0
    own = explanations[span_in(event)]
    for one in own:
        gain, without = _flash_support(work, pool, events, explanations, number, one) if event.open else (0.0, 0.0)
        one.lone_share *= math.exp(-gain)
        one.probability, log_without = gain, max(log_without, without)
    log_total = event.log_none
    for one in own:
        one.probability = one.log_odds + support_log_odds(one.probability, log_without)
        log_total = log_sum(log_total, one.probability)
    for one in own:
        one.probability = math.exp(one.probability - log_total)


@inlined
def without_log_odds(gain: float, best_gain: float, log_share: float) -> float:
    """What a source's companions gain from each other: the best of them leads, if it is a source there at all."""
    return log_sum(0.0, log_share + gain - best_gain + math.log(1e-300 - math.expm1(min(best_gain - gain, 0.0))))


@inlined
def support_log_odds(gain: float, log_without: float) -> float:
    """A source either joins its companions, or leaves them to make what flash they can."""
    return log_sum(0.0, gain + math.log(1e-300 - math.expm1(-gain)) - log_without)


@inlined
def _is_at(solution: CandidateRow, other: CandidateRow) -> bool:
    """Other picks may move a solution by its errors. The same picks give another fit only if it is another root."""
    sigmas = _ROOT_SIGMAS if solution.signature == other.signature else DISTINCT_SIGMAS
    covariance, (east_m, north_m) = PlaneMatrix(solution.ee, solution.en, solution.nn), offset_m(solution, other)
    near = quadratic(covariance, north_m, -east_m) < sigmas**2 * determinant(covariance)
    return solution.far == other.far and near


@kernel
def _probability_at(own: Explanations, solution: int, beside: int) -> float:
    probability = 0.0
    for one in own:
        probability += one.probability * (_is_at(own[solution], one) and not (beside >= 0 and _is_at(own[beside], one)))
    return probability


@kernel
def _plausibility(tuning: Tuning, one: CandidateRow, first: CandidateRow) -> float:
    """Odds against the first solution. Strokes that had the same two roots may rank them, but not rule one out."""
    unaided = math.exp(min(floor_log_odds(tuning, one) - floor_log_odds(tuning, first), 0.0))
    is_root = one.signature == first.signature and not first.is_settled
    return max(one.probability / (first.probability + 1e-300), unaided * is_root)


@kernel
def _choose(work: Workspace, pool: Pool, event: EventRow, explanations: Explanations) -> None:
    """The likeliest explanation that has a place and can have its picks, and the most plausible one elsewhere."""
    own, first, second, odds = explanations[span_in(event)], -1, -1, _PLAUSIBLE_ODDS
    for k, one in enumerate(own):
        event.far_probability += one.probability * one.far
        event.source_probability += one.probability
        is_free = bool(one.placed)
        for member in pool.members[span_of(one)]:
            is_free &= not work.picks[member.pick].is_used
        first = k if is_free and (first < 0 or one.probability > own[first].probability) else first
    event.solution, event.second = event.first_explanation + max(first, 0), -1
    if first < 0:
        return
    for one in own:  # what the event will teach
        one.is_plain |= one.far & int(one.log_marks > own[first].log_marks + _DECISIVE_LOG_ODDS)
        one.lone_share = one.lone_share if event.far_probability < _PLAUSIBLE_ODDS else math.nan
    for member in pool.members[span_of(own[first])]:
        work.picks[member.pick].is_used = 1
    for k, one in enumerate(own):
        if one.placed and not (one.far or own[first].far or _is_at(own[first], one)):
            plausibility = _plausibility(work.tuning, one, own[first])
            second, odds = (k, plausibility) if plausibility > odds else (second, odds)
    event.probability = _probability_at(own, first, -1)
    own[first].is_plain |= int(second < 0 and not own[first].far)
    if second >= 0:
        event.second, event.second_weight = event.first_explanation + second, min(odds / (1 + odds), 0.5)
        event.probability += _probability_at(own, second, first)


@entry
def find_events(work: Workspace, pool: Pool, queue: Integers, room: Rows[EventRow], explanations: Explanations) -> int:
    events = room[: associate(work, pool, queue, room, explanations)]
    for number in range(len(events)):
        _weigh_alone(work, pool, events, explanations, number)
    for number in range(len(events)):
        _share_out(work, pool, events, explanations, number)
    for station in work.stations:
        station.unassociated = station.picks
    for event in events:
        _choose(work, pool, event, explanations)
        for member in pool.members[span_of(explanations[event.solution])]:
            work.stations[member.station].unassociated -= event.source_probability
    return len(events)
