"""One window through the kernels: propose, choose, confirm, finish."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.locate.geodesy import Floats
from station_daemon.locate.kernels.choose import FIND
from station_daemon.locate.kernels.confirm import choose_and_confirm
from station_daemon.locate.kernels.evidence import LOG_STRENGTHS
from station_daemon.locate.kernels.finish import VISIT, Results, finish
from station_daemon.locate.kernels.fit import PICK, SOLUTION
from station_daemon.locate.kernels.pool import CANDIDATE, TALLY, Pool
from station_daemon.locate.kernels.propose import FOLLOWER, MOST_FOLLOWERS, PARTNER, PARTNERS, propose
from station_daemon.locate.kernels.scene import HIT, Scene, Weather

Records = NDArray[np.void]

_REAL_ENOUGH = 0.93  # the chance of being a stroke from which a find is reported
_MISPLACED_ODDS = 0.05  # and the most odds that it is at neither of its solutions
_VAGUEST = 0.4  # an error this share of the paths themselves is a bearing, not a place
_PLAUSIBLE_ODDS = 0.02  # of a second solution against the first


class Outcome(NamedTuple):
    """The strokes of a window. An alternative counts only where `ambiguous` is set."""

    solutions: Records
    alternatives: Records
    ambiguous: NDArray[np.bool_]
    visits: Records
    expected_strokes: float  # counting each find by its chance of being real
    unconfirmed: int  # finds that are likely real, but left out


def search(
    weather: Weather,
    stations: Records,
    neighbours: NDArray[np.int64],
    arrivals: Records,
    bounds_m: tuple[float, float],
    doubt: Floats,
) -> Outcome:
    """Arrivals come in time order. Leaves `unexplained` and `shed` in the stations' rows."""
    size, count = len(stations), len(arrivals)
    hits, index = np.zeros(count + 2 * size, HIT), np.empty((size, 2 * count // size + 1), np.int64)
    scene = Scene(weather, stations, neighbours, hits, index, np.zeros(size, PICK), np.empty(len(LOG_STRENGTHS)))
    room = 4 * count + 2000
    pool = Pool(np.zeros(room, CANDIDATE), np.empty(16 * room + size, np.int64), np.zeros(1, TALLY))
    partners, followers = np.empty((size, PARTNERS), PARTNER), np.empty(MOST_FOLLOWERS, FOLLOWER)
    propose(scene, pool, arrivals, np.empty(count, np.int64), partners, followers)

    queue = np.argsort(-pool.candidates["log_odds"][: pool.tally["candidates"][0]], kind="stable")
    finds = np.zeros(min(len(queue), count // 3), FIND)
    finds = finds[: choose_and_confirm(scene, pool, queue, finds)]
    finds = finds[(bounds_m[0] <= finds["first_m"]) & (finds["first_m"] < bounds_m[1])]
    sure = (finds["real"] >= _REAL_ENOUGH) & (finds["misplaced_odds"] <= _MISPLACED_ODDS)
    sure &= finds["vagueness"] <= _VAGUEST
    expected_strokes, unconfirmed = float(finds["real"].sum()), int(np.sum(~sure & (finds["real"] > 0.5)))

    finds = finds[sure]
    ambiguous = finds["rival_odds"] > _PLAUSIBLE_ODDS
    finds["rival"][~ambiguous] = -1
    results = Results(
        np.empty(len(finds), SOLUTION), np.zeros(len(finds), SOLUTION), np.empty(len(finds) * size, VISIT)
    )
    visits = results.visits[: finish(scene, pool, finds, doubt, results)].copy()
    return Outcome(results.solutions, results.alternatives, ambiguous, visits, expected_strokes, unconfirmed)
