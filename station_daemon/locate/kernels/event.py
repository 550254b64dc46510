"""Every solution of one event whose picks are known to belong together."""

import math

from station_daemon.locate.geodesy import Floats
from station_daemon.locate.kernels.closed_form import Root, leg_to, place_of, roots
from station_daemon.locate.kernels.compiler import Rows, entry
from station_daemon.locate.kernels.ellipsoid import Earth, exact_path, place_at
from station_daemon.locate.kernels.fit import Effort, refine, write_solution

_THOROUGH = Effort(True, 1e-13, 200)


@entry
def solve_triple(earth: Earth, triple: Rows, starts: Floats) -> None:
    """Write both roots as (east, north, angular range) from the first pick's station."""
    first = triple[0]
    pole = place_at(earth, first.x, first.y, first.z)
    second = leg_to(earth, pole, triple[1], triple[1].arrival_m - first.arrival_m)
    third = leg_to(earth, pole, triple[2], triple[2].arrival_m - first.arrival_m)
    for k, root in enumerate(roots(second, third)):
        starts[k, 0], starts[k, 1], starts[k, 2] = root.east, root.north, math.atan2(root.sin_range, root.cos_range)


@entry
def fit_from(earth: Earth, picks: Rows, pole: Rows, start: Floats, solution: Rows) -> None:
    """Refine a start given as `solve_triple` gives it. The picks are left with their residuals."""
    root = Root(start[0], start[1], math.sin(start[2]), math.cos(start[2]))
    place = place_of(earth, place_at(earth, pole[0].x, pole[0].y, pole[0].z), root)
    for _ in range(2):  # the second time with the weights of the place found
        fit = refine(earth, picks, len(picks), place, _THOROUGH)
        place = fit.place
    write_solution(fit, fit.covariance, solution[0])


@entry
def measure_baselines(earth: Earth, picks: Rows, baselines_m: Floats) -> None:
    for row in range(len(picks)):
        place = place_at(earth, picks[row].x, picks[row].y, picks[row].z)
        for column in range(len(picks)):
            baselines_m[row, column] = exact_path(earth, place, picks[column]).range_m
