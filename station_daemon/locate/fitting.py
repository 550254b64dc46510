"""The locator's own fit, for callers that bring their arrivals and starting points: `solve` and `plan`."""

import numpy as np

from station_daemon.basics.arrays import Floats, Integers, Records
from station_daemon.locate.jit.rows import new_rows
from station_daemon.locate.model.fit import SEARCH, ArrivalRow, Effort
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


def fit_exact_times(stations: Floats, range_m: Floats, weight: Floats, starts: Floats, steps: bool) -> Records:
    """For each row, the fit of the times that these ranges give, from its start; without `steps`, at its start.

    `stations` are unit vectors. Those with a weight, in 1/m², come first in their row.
    """
    arrivals = new_rows(ArrivalRow, range_m.shape)
    arrivals["x"], arrivals["y"], arrivals["z"] = np.moveaxis(stations, -1, 0)
    arrivals["time_m"], arrivals["floor_m2"] = range_m, 1 / np.maximum(weight, 1e-30)
    effort, counts = SEARCH._replace(most_steps=SEARCH.most_steps * steps), np.count_nonzero(weight, axis=1).clip(1)
    return fit_from_starts(Propagation(), arrivals, starts, effort, counts)[0]


def with_station(fits: Records, bearing_deg: Floats, weight: Floats) -> dict[str, Floats]:
    """The fits' `ee`, `en` and `nn` once one more station has heard, by the Kalman update."""
    ee, en, nn, bearing = fits["ee"], fits["en"], fits["nn"], np.radians(bearing_deg)
    east, north = np.sin(bearing) - fits["mean_east"], np.cos(bearing) - fits["mean_north"]
    gain_east, gain_north = ee * east + en * north, en * east + nn * north
    share = weight / (1 + weight * (1 / fits["weight"] + east * gain_east + north * gain_north))
    return {
        "ee": ee - share * gain_east**2,
        "en": en - share * gain_east * gain_north,
        "nn": nn - share * gain_north**2,
    }
