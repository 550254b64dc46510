"""The candidates of one window, in the order of their seeds' times."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.locate.kernels.compiler import Row, Rows, inlined, kernel
from station_daemon.locate.kernels.ellipsoid import WGS84, Place, place_at
from station_daemon.locate.kernels.evidence import hearing_log_odds, timing_log_odds
from station_daemon.locate.kernels.fit import Fit, record
from station_daemon.locate.kernels.scene import Scene, put_pick

HOPELESS_LOG_ODDS = -5.0  # not even the rest of its flash could make it a stroke

CANDIDATE = record("x y z ee en nn seed_m log_odds", "first_member picks signature challenges_due")
TALLY = record("", "candidates members")


class Pool(NamedTuple):
    candidates: Rows
    members: NDArray[np.int64]  # each candidate's hits
    tally: Rows  # one row: how much of each is in use


@kernel
def appraise(scene: Scene, count: int, fit: Fit) -> float:
    if count < 3:
        return HOPELESS_LOG_ODDS
    log_odds = timing_log_odds(scene, count, fit)
    if count == 3 and log_odds <= HOPELESS_LOG_ODDS:
        return log_odds
    return log_odds + hearing_log_odds(scene, count, fit)


@inlined
def has_room(pool: Pool, count: int) -> bool:
    tally = pool.tally[0]
    return bool(tally.candidates < len(pool.candidates) and tally.members + count <= len(pool.members))


@kernel
def store(scene: Scene, pool: Pool, candidate: Row, count: int, fit: Fit, log_odds: float) -> None:
    """Write the picks in hand into a candidate."""
    tally = pool.tally[0]
    candidate.x, candidate.y, candidate.z = fit.place.x, fit.place.y, fit.place.z
    candidate.ee, candidate.en, candidate.nn = fit.covariance
    if count > candidate.picks:
        candidate.first_member = tally.members
        tally.members += count
    candidate.log_odds, candidate.picks = log_odds, count
    for k in range(count):
        pool.members[candidate.first_member + k] = scene.picks[k].hit


@inlined
def member(pool: Pool, candidate: Row, slot: int) -> int:
    return int(pool.members[candidate.first_member + slot])


@kernel
def take_in_hand(scene: Scene, pool: Pool, candidate: Row) -> tuple[int, Place]:
    """Make picks of those of a candidate's hits that no stroke has claimed."""
    count = 0
    for slot in range(candidate.picks):
        hit = member(pool, candidate, slot)
        if not scene.hits[hit].claimed:
            put_pick(scene, count, hit)
            count += 1
    return count, place_at(WGS84, candidate.x, candidate.y, candidate.z)
