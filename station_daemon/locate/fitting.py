"""The locator's own fit, for callers that bring their arrivals and starting points: `solve` and `plan`."""

import numpy as np

from station_daemon.basics.geodesy import Floats, Integers, Records
from station_daemon.locate.jit.rows import new_rows
from station_daemon.locate.model.fit import Effort
from station_daemon.locate.model.solution import SolutionRow, fit_solutions
from station_daemon.locate.propagation import Propagation


def fit_from_starts(
    propagation: Propagation, arrivals: Records, starts: Floats, effort: Effort, counts: Integers | None = None
) -> tuple[Records, Records]:
    """A solution for each unit vector in `starts`, from its row of `arrivals`, or the first `counts` of that row.

    Also gives the arrivals with their residuals.
    """
    solutions, fitted = new_rows(SolutionRow, len(starts)), np.array(arrivals, order="C")
    solutions["x"], solutions["y"], solutions["z"] = starts.T
    solutions["first_arrival"] = np.arange(len(starts)) * arrivals.shape[1]
    solutions["arrivals"] = arrivals.shape[1] if counts is None else counts
    fit_solutions(propagation, fitted.ravel(), solutions, np.empty((0, 0)), effort)
    return solutions, fitted
