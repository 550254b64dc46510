"""The geometry of one event for `solve`: its baselines, and the starting points that its triples give."""

import math

from station_daemon.basics.arrays import Floats
from station_daemon.basics.geodesy import Earth
from station_daemon.locate.jit.compiler import entry
from station_daemon.locate.jit.rows import Rows
from station_daemon.locate.model.closed_form import Root, leg_to, place_of, roots
from station_daemon.locate.model.ellipsoid import exact_path, place_under
from station_daemon.locate.model.fit import Arrivals
from station_daemon.locate.model.solution import SolutionRow
from station_daemon.locate.propagation import Propagation


@entry
def solve_triple(propagation: Propagation, triple: Arrivals, found: Floats) -> None:
    """Write both roots as (east, north, angular range) from the first arrival's station."""
    earth, pole = propagation.earth, place_under(propagation.earth, triple[0])
    second = leg_to(earth, pole, triple[1], (triple[1].time_m - triple[0].time_m) * propagation.speed)
    third = leg_to(earth, pole, triple[2], (triple[2].time_m - triple[0].time_m) * propagation.speed)
    for k, root in enumerate(roots(second, third)):
        found[k, 0], found[k, 1], found[k, 2] = root.east, root.north, math.atan2(root.sin_range, root.cos_range)


@entry
def move_starts(earth: Earth, starts: Rows[SolutionRow], moves: Floats) -> None:
    """Move each point by its row, which is as `solve_triple` writes it."""
    for k, start in enumerate(starts):
        root = Root(moves[k, 0], moves[k, 1], math.sin(moves[k, 2]), math.cos(moves[k, 2]))
        place = place_of(earth, place_under(earth, start), root)
        start.x, start.y, start.z = place.x, place.y, place.z


@entry
def measure_baselines(earth: Earth, arrivals: Arrivals, baselines_m: Floats) -> None:
    for row in range(len(arrivals)):
        place = place_under(earth, arrivals[row])
        for column in range(len(arrivals)):
            baselines_m[row, column] = exact_path(earth, place, arrivals[column]).range_m
