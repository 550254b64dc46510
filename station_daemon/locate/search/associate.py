"""Candidates become events, best first, and each pick serves one. An event keeps every rival for its picks.

The best joint assignment would take exponential time. The greedy one differs only where strokes overlap, and there
`probability.py` weighs the exchange.
"""

import math

from station_daemon.basics.arrays import Integers
from station_daemon.basics.geodesy import WGS84
from station_daemon.locate.jit.compiler import inlined, kernel
from station_daemon.locate.jit.rows import Rows
from station_daemon.locate.model.ellipsoid import quick_path
from station_daemon.locate.model.evidence import MOST_SILENT_STATIONS, mean_detection_probability
from station_daemon.locate.model.fit import Fit
from station_daemon.locate.model.travel import LATE_SPAN_M, LATE_UNTIL_M, travel
from station_daemon.locate.model.workspace import (
    ABSENT,
    SCOUTED_M,
    CandidateRow,
    PickRow,
    Pool,
    Workspace,
    first_arrival,
    has_arrival,
    is_far,
    pick_after,
    refit,
    span_of,
)
from station_daemon.locate.propagation import GROUND
from station_daemon.locate.search.grow import grow
from station_daemon.locate.search.pool import HOPELESS_LOG_ODDS, appraise, take_in_hand

OVERLAP_M = 3e6 + SCOUTED_M  # strokes this close in time, 10 ms, may compete for picks
_EARLY_M = 15e3  # a leader's last steps trigger a sensitive station up to 50 us before the return stroke
_TAIL_M = 5 * LATE_UNTIL_M  # a strong stroke's later hops trigger a station again for a millisecond or more,
_TAIL_LOG_FIELD = 1.0  # with a third of its peak or less
_NEGLIGIBLE_LOG_ODDS = 14.0  # a rival this much worse than the event stays so, whatever its flash


class EventRow:
    """An accepted candidate. It is the first of its explanations, but may not end as the likeliest."""

    candidate: int
    first_explanation: int
    explanations: int
    open: int  # whether earlier sources or its flash could change anything
    log_none: float  # the odds that no explanation is right,
    log_total: float  # and those with all the explanations' own
    solution: int  # an explanation,
    second: int  # and another, or -1
    probability: float  # that it is at one of the two
    second_weight: float  # the second's share of that
    far_probability: float
    source_probability: float  # that it is not chance


@inlined
def span_in(event: EventRow) -> slice:
    """Where its explanations are."""
    return slice(event.first_explanation, event.first_explanation + event.explanations)


@inlined
def first_nearby(pool: Pool, number: int) -> int:
    """The earliest candidate that may want the same picks as this one."""
    start = number
    while start > 0 and pool.candidates[start - 1].seed_m > pool.candidates[number].seed_m - OVERLAP_M:
        start -= 1
    return start


@kernel
def _gather_explanations(
    work: Workspace, pool: Pool, event: EventRow, claimed_by: int, room: Rows[CandidateRow]
) -> None:
    """Copy the event's candidate, and those that need more of its picks than a chance overlap would."""
    own, room[0], event.explanations = pool.candidates[event.candidate], pool.candidates[event.candidate], 1  # type: ignore[index]
    for number in range(first_nearby(pool, event.candidate), pool.used[0].candidates):
        other, shared = pool.candidates[number], 0
        if other.seed_m > own.seed_m + OVERLAP_M or event.explanations == len(room):
            break
        if number != event.candidate and other.log_odds > max(own.log_odds - _NEGLIGIBLE_LOG_ODDS, HOPELESS_LOG_ODDS):
            for member in pool.members[span_of(other)]:
                shared += int(work.picks[member.pick].claimed_by == claimed_by)
            if shared >= 2 + int(other.members > 4):
                room[event.explanations] = other  # type: ignore[index]
                event.explanations += 1


@inlined
def _is_in_the_tail(own: PickRow, later: PickRow) -> bool:
    """Only amplitudes can show it. One that is clipped is unknown."""
    return not (math.isnan(later.log_field) or own.log_field < later.log_field + _TAIL_LOG_FIELD)


@kernel
def _discount_wave_front(work: Workspace, count: int, fit: Fit, event: int) -> None:
    """Mark the picks that the stroke may have caused besides its own."""
    silent, far, furthest_m = 0, is_far(work), work.propagation.ground_wave_range_m  # sky waves carry even a weak one
    for arrival in work.arrivals[:count]:
        furthest_m = max(furthest_m, 2 * arrival.range_m)
    for number in work.neighbours[first_arrival(work, count).station]:
        station, used = work.stations[number], has_arrival(work, count, number)
        if station.role == ABSENT:
            continue
        silent = 0 if used else silent + 1
        range_m = quick_path(WGS84, fit.place, station).range_m
        if silent > MOST_SILENT_STATIONS and (far or range_m > furthest_m):
            break
        heard = 0.5 if far else mean_detection_probability(station, range_m)
        front_m = fit.origin_m + travel(work.propagation, work.arrivals[0].phase if far else GROUND, range_m)[0]
        next_pick = pick_after(work, number, front_m - _EARLY_M * (1 + 2 * int(far)))
        while work.picks[next_pick].time_m < front_m + _TAIL_M:
            pick, next_pick = work.picks[next_pick], next_pick + 1
            if pick.claimed_by:
                continue
            near = pick.time_m < front_m + LATE_UNTIL_M
            pick.chance_per_m += (
                heard * (work.tuning.echo_share if used else 1.0) * (1.0 if near else 0.02) / LATE_SPAN_M
            )
            if not used or _is_in_the_tail(work.picks[work.arrivals[station.slot].pick], pick):
                pick.leftover_of, pick.lag_m = 1 + event, pick.time_m - front_m


@kernel
def _is_leftover(work: Workspace, count: int) -> bool:
    """Whether the picks in hand are mostly leftovers of one accepted stroke, all about as late after its wave front."""
    for one in work.arrivals[:count]:
        first, alike = work.picks[one.pick], 0
        for other in work.arrivals[: count if first.leftover_of else 0]:
            pick = work.picks[other.pick]
            alike += int(pick.leftover_of == first.leftover_of and 0 <= pick.lag_m - first.lag_m < LATE_UNTIL_M)
        if alike >= work.tuning.leftover_share * count:
            return True
    return False


@kernel
def _requeue(pool: Pool, queue: Integers, position: int) -> None:
    number = queue[position]
    while (
        position + 1 < len(queue) and pool.candidates[queue[position + 1]].log_odds > pool.candidates[number].log_odds
    ):
        queue[position] = queue[position + 1]
        position += 1
    queue[position] = number


@kernel
def associate(work: Workspace, pool: Pool, queue: Integers, events: Rows[EventRow], room: Rows[CandidateRow]) -> int:
    """`queue` lists the candidates, best first. One that has lost picks or credit goes back to its new place."""
    found = position = kept = 0
    while position < len(queue) and found < len(events) and kept < len(room):
        number = int(queue[position])
        candidate = pool.candidates[number]
        count, place = take_in_hand(work, pool, candidate, True)
        if count < 3:
            position += 1
            continue
        intact, before = count == candidate.members, candidate.log_odds
        count, fit = (count, refit(work, count, place)) if intact else grow(work, count, place)
        if _is_leftover(work, count) or not appraise(work, pool, candidate, count, fit):
            candidate.log_odds = HOPELESS_LOG_ODDS
            position += 1
        elif intact and candidate.log_odds > before - 0.1:
            event = events[found]
            event.candidate, event.first_explanation = number, kept
            for member in pool.members[span_of(candidate)]:
                work.picks[member.pick].claimed_by = 1 + found
            _gather_explanations(work, pool, event, 1 + found, room[kept:])
            if candidate.log_odds > 0:
                _discount_wave_front(work, count, fit, found)
            found, position, kept = found + 1, position + 1, kept + event.explanations
        else:
            _requeue(pool, queue, position)
    return found
