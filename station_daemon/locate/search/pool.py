"""The arrivals in hand become a candidate in the pool, and a candidate is taken in hand again."""

from station_daemon.basics.geodesy import WGS84
from station_daemon.locate.jit.compiler import inlined, kernel
from station_daemon.locate.model.ellipsoid import SurfacePoint, place_under
from station_daemon.locate.model.evidence import detection_log_odds, pick_log_odds, timing_log_density
from station_daemon.locate.model.fit import Arrivals, Fit
from station_daemon.locate.model.source_rates import floor_log_odds, weigh_by_source_rates
from station_daemon.locate.model.workspace import (
    CandidateRow,
    Pool,
    Workspace,
    first_arrival,
    is_far,
    put_arrival,
    span_of,
)

HOPELESS_LOG_ODDS = -13.0  # at the floor's rate: not even the rest of its flash could make it a stroke
CERTAIN_LOG_ODDS = 12.0  # more could add nothing that matters


@inlined
def has_room(pool: Pool, count: int) -> bool:
    used = pool.used[0]
    return used.candidates < len(pool.candidates) and used.members + count <= len(pool.members)


@inlined
def signature_of(arrivals: Arrivals) -> int:
    signature = 0
    for arrival in arrivals:
        signature += ((3 * arrival.pick + arrival.phase + 12345) ** 2 % 1_000_000_007) ** 2 % 1_000_000_007
    return signature


@kernel
def appraise(work: Workspace, pool: Pool, candidate: CandidateRow, count: int, fit: Fit) -> bool:
    """Write the arrivals in hand into a candidate, with its odds. Gives whether it has any hope."""
    if count < 3 or not has_room(pool, count):
        return False
    candidate.far = int(is_far(work))
    candidate.log_timing = timing_log_density(work, count, fit)
    candidate.log_marks = pick_log_odds(work, work.arrivals[:count])
    if count == 3 and not floor_log_odds(work.tuning, candidate) > HOPELESS_LOG_ODDS:  # which spares the slowest part
        return False
    candidate.log_marks += detection_log_odds(work, count, fit)
    candidate.log_odds = floor_log_odds(work.tuning, candidate)
    if not candidate.log_odds > HOPELESS_LOG_ODDS:
        return False
    candidate.x, candidate.y, candidate.z = fit.place.x, fit.place.y, fit.place.z
    candidate.ee, candidate.en, candidate.nn = fit.covariance
    candidate.first_member, candidate.members = pool.used[0].members, count
    candidate.first_m, candidate.signature = first_arrival(work, count).time_m, signature_of(work.arrivals[:count])
    pool.used[0].members += count
    for k, member in enumerate(pool.members[span_of(candidate)]):
        arrival = work.arrivals[k]
        member.pick, member.phase = arrival.pick, arrival.phase
        member.station, member.time_m = arrival.station, arrival.time_m
    if candidate.log_odds < 2 * CERTAIN_LOG_ODDS:  # or the rates could not change its place in the queue
        weigh_by_source_rates(work, pool, candidate)
    return True


@kernel
def take_in_hand(work: Workspace, pool: Pool, candidate: CandidateRow, free_only: bool) -> tuple[int, SurfacePoint]:
    """Make arrivals of a candidate's picks, or of those that no event has claimed."""
    count = 0
    for member in pool.members[span_of(candidate)]:
        if not (free_only and work.picks[member.pick].claimed_by):
            put_arrival(work, count, member.pick, member.phase)
            count += 1
    return count, place_under(WGS84, candidate)
