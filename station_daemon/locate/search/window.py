"""One window through the kernels: propose candidates, weigh them as events, and observe those that are reported."""

from typing import NamedTuple

import numpy as np

from station_daemon.basics.arrays import Floats, Integers, Records
from station_daemon.locate.jit.rows import copy_rows, dtype_of, new_rows
from station_daemon.locate.model.evidence import LOG_STRENGTHS
from station_daemon.locate.model.fit import ArrivalRow
from station_daemon.locate.model.solution import SolutionRow
from station_daemon.locate.model.workspace import (
    CandidateRow,
    EarlierSources,
    MemberRow,
    Neighbours,
    PickRow,
    Pool,
    PoolUseRow,
    SearchWindow,
    Workspace,
)
from station_daemon.locate.propagation import Propagation
from station_daemon.locate.search.associate import EventRow
from station_daemon.locate.search.observe import ObservationRow, StrengthRow, observe
from station_daemon.locate.search.probability import find_events
from station_daemon.locate.search.propose import MOST_FOLLOWERS, PARTNERS, PartnerRow, propose
from station_daemon.locate.search.triple import FollowerRow
from station_daemon.locate.tuning import Tuning

_DOUBTFUL_PROBABILITY = 0.02  # a less likely stroke is not worth its final fit


class Association(NamedTuple):
    """`solutions` and `strengths` have a row for each published stroke, each doubtful one and each second solution."""

    strokes: int  # that are published
    probability: Floats  # of those and the doubtful ones
    ambiguous: Integers  # the strokes that the second solutions belong to
    second_weights: Floats
    solutions: Records
    strengths: Records
    arrivals: Records
    observations: Records
    far_left_out: int  # strokes heard by sky wave that could not be placed


def workspace(
    window: SearchWindow,
    propagation: Propagation,
    tuning: Tuning,
    stations: Records,
    neighbours: Neighbours,
    picks: int,
) -> Workspace:
    size = len(stations)
    indexed, index = new_rows(PickRow, picks + 2 * size), np.empty((size, 2 * picks // size + 1), np.int64)
    in_hand, scratch = new_rows(ArrivalRow, size + 1), np.empty(len(LOG_STRENGTHS))
    return Workspace(window, propagation, tuning, stations, neighbours, indexed, index, in_hand, scratch)


def empty_pool(room: int, stations: int, earlier: EarlierSources) -> Pool:
    members = np.empty(16 * room + stations, dtype_of(MemberRow))
    return Pool(np.empty(room, dtype_of(CandidateRow)), members, new_rows(PoolUseRow, 1), *earlier)


def search(
    work: Workspace, picks: Records, earlier: EarlierSources, bounds_m: tuple[float, float]
) -> tuple[Association, Records, Records]:
    """Picks come in time order. Leaves `unassociated` and `shed` in the stations' rows.

    Also gives every explanation of the window's events, and their members, for the rates of later windows.
    """
    size, pool = len(work.stations), empty_pool(5 * len(picks) + 2000, len(work.stations), earlier)
    partners = np.empty(size * PARTNERS, dtype_of(PartnerRow))
    propose(work, pool, picks, np.empty(len(picks), np.int64), partners, new_rows(FollowerRow, MOST_FOLLOWERS))
    queue = np.argsort(-np.asarray(pool.candidates)["log_odds"][: pool.used[0].candidates], kind="stable")
    events, sources = new_rows(EventRow, min(len(queue), len(picks) // 3)), new_rows(CandidateRow, 2 * len(queue))
    events = events[: find_events(work, pool, queue, events, sources) if len(queue) else 0]
    first_m = sources["first_m"][events["solution"]]
    is_own = (bounds_m[0] <= first_m) & (first_m < bounds_m[1])
    taught = sources[: events["explanations"].sum()].compress(np.repeat(is_own, events["explanations"]))

    published = is_own & (events["probability"] >= work.tuning.min_probability)
    far_left_out, strokes = int(np.sum(is_own & ~published & (events["far_probability"] > 0.5))), int(published.sum())
    is_near = is_own & (sources["far"][events["solution"]] == 0)
    doubtful = is_near & ~published & (events["probability"] > _DOUBTFUL_PROBABILITY)
    events = events.take(np.concatenate([np.flatnonzero(published), np.flatnonzero(doubtful)]))
    ambiguous = np.flatnonzero(events["second"] >= 0)
    chosen = sources.take(np.concatenate([events["solution"], events["second"][ambiguous]]))

    solutions, strengths = new_rows(SolutionRow, len(chosen)), new_rows(StrengthRow, len(chosen))
    arrivals = new_rows(ArrivalRow, int(chosen["members"].sum()))
    observations = np.empty(strokes * size, dtype_of(ObservationRow))
    noted = observe(work, pool, chosen, strokes, solutions, strengths, arrivals, observations) if len(chosen) else 0
    fits = solutions, strengths, arrivals, copy_rows(observations[:noted])
    weights = np.minimum(events["probability"], 1.0), ambiguous, events["second_weight"]
    return Association(strokes, *weights, *fits, far_left_out), taught, np.asarray(pool.members)
