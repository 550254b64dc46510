"""Weighted least squares for one stroke, by Gauss-Newton. The search, `solve` and `plan` all use it.

Times are in metres of light. The best origin time at any place is the weighted mean residual, so it is taken out. That
leaves two unknowns, east and north, whose matrix is inverted in closed form.
"""

import math
from typing import NamedTuple

from station_daemon.basics.geodesy import Earth
from station_daemon.locate.jit.compiler import inlined, kernel
from station_daemon.locate.jit.rows import Rows
from station_daemon.locate.model.ellipsoid import SurfacePoint, UnitVector, exact_path, moved, quick_path
from station_daemon.locate.model.travel import FAR_LOG_RANGE_SIGMA, FAR_RANGE_M, travel, variance_m2
from station_daemon.locate.propagation import MULTI_HOP, Propagation

GATE_SIGMAS = 4.0  # a residual beyond this is no longer taken for noise
LIFT_M = 8e3  # the height in whose terms a height's error is given
_LARGEST_SIGMA_M = 1e7  # a quarter of the way round the Earth
_LONGEST_STEP_M = 2e6  # over which the surface is still nearly flat


class ArrivalRow:
    """A pick as one solution uses it. The fit fills in the fields from `range_m` on."""

    x: float
    y: float
    z: float
    time_m: float
    floor_m2: float
    path_variance: float
    shared_m: float  # the part of its error that paths on a like bearing have in common
    height_m: float  # of the source
    height_error: float  # the share of its lift, from a source at `LIFT_M`, by which that may be off
    station: int
    pick: int
    phase: int
    range_m: float
    east: float  # how much sooner it would arrive, for each metre that the stroke moved east
    north: float
    weight: float
    residual_m: float


Arrivals = Rows[ArrivalRow]


class PlaneMatrix(NamedTuple):
    """A symmetric matrix over east and north."""

    ee: float
    en: float
    nn: float


class Fit(NamedTuple):
    place: SurfacePoint
    origin_m: float
    chi2: float
    weight: float  # summed over the arrivals
    mean_east: float  # of their directions
    mean_north: float
    covariance: PlaneMatrix  # square metres
    step_east_m: float  # towards a better fit
    step_north_m: float
    gain: float  # in chi2, that the step promises


class Effort(NamedTuple):
    exact: bool
    enough_gain: float
    most_steps: int


SEARCH = Effort(False, 0.02, 12)
FINAL = Effort(True, 1e-5, 30)


@inlined
def determinant(matrix: PlaneMatrix) -> float:
    return max(matrix.ee * matrix.nn - matrix.en * matrix.en, 1e-100)


@inlined
def quadratic(matrix: PlaneMatrix, east: float, north: float) -> float:
    return max(matrix.ee * east * east + 2 * matrix.en * east * north + matrix.nn * north * north, 0.0)


@kernel
def principal_axes(matrix: PlaneMatrix) -> tuple[float, float, float, float]:
    """The larger and smaller eigenvalue, then east and north of the larger one's axis."""
    mean, half = (matrix.ee + matrix.nn) / 2, (matrix.ee - matrix.nn) / 2
    radius = math.sqrt(half * half + matrix.en * matrix.en)
    east, north = (half + radius, matrix.en) if half > 0 else (matrix.en, radius - half + 1e-100)
    length = math.sqrt(east * east + north * north)
    return mean + radius, max(mean - radius, 0.0), east / length, north / length


@kernel
def _curvature(arrivals: Arrivals, east: float, north: float, mean_along: float, strong: float) -> float:
    """How sharply the residuals curve across the well-fixed axis (east, north), in sigmas a square metre."""
    weight = total = square = coupling = 0.0
    for arrival in arrivals:
        along = arrival.east * east + arrival.north * north
        curve = along * along / math.sqrt(arrival.range_m * arrival.range_m + 1 / arrival.weight)
        weight += arrival.weight
        total += arrival.weight * curve
        square += arrival.weight * curve * curve
        coupling += arrival.weight * curve * (along - mean_along)
    return math.sqrt(max(square - total * total / weight - coupling * coupling / strong, 0.0))


@kernel
def _covariance(arrivals: Arrivals, information: PlaneMatrix, mean_east: float, mean_north: float) -> PlaneMatrix:
    """On a baseline's extension the linear error is endless, but curvature still bounds the true one."""
    strong, weak, east, north = principal_axes(information)
    strong = max(strong, _LARGEST_SIGMA_M**-2)
    curvature = _curvature(arrivals, east, north, mean_east * east + mean_north * north, strong)
    minor_m2, major_m2 = 1 / strong, 1 / max(weak, min(curvature / 2, strong), strong * 1e-12, _LARGEST_SIGMA_M**-2)
    return PlaneMatrix(
        minor_m2 * east * east + major_m2 * north * north,
        (minor_m2 - major_m2) * east * north,
        minor_m2 * north * north + major_m2 * east * east,
    )


@inlined
def lift_error_m(arrival: ArrivalRow, range_m: float) -> float:
    """Of the time that the source's height adds to a path."""
    return arrival.height_error * LIFT_M * LIFT_M / (2 * range_m + LIFT_M)


@kernel
def linearise(propagation: Propagation, arrivals: Arrivals, place: SurfacePoint, exact: bool, reweigh: bool) -> Fit:
    """The fit as it stands at `place`."""
    earth = propagation.earth
    weight = origin_m = mean_east = mean_north = 0.0
    for arrival in arrivals:
        range_m, east, north = exact_path(earth, place, arrival) if exact else quick_path(earth, place, arrival)
        slant_m = math.sqrt(range_m * range_m + arrival.height_m * arrival.height_m) + 1e-30
        travel_m, slope = travel(propagation, arrival.phase, slant_m)
        slope *= range_m / slant_m if arrival.height_m else 1.0
        arrival.range_m, arrival.east, arrival.north = range_m, slope * east, slope * north
        arrival.residual_m = arrival.time_m - travel_m
        if reweigh:
            floor_m2 = arrival.floor_m2 + lift_error_m(arrival, range_m) ** 2
            arrival.weight = 1 / variance_m2(propagation, arrival.phase, floor_m2, arrival.path_variance, range_m)
        weight += arrival.weight
        origin_m += arrival.weight * arrival.residual_m
        mean_east += arrival.weight * arrival.east
        mean_north += arrival.weight * arrival.north
    origin_m, mean_east, mean_north = origin_m / weight, mean_east / weight, mean_north / weight
    chi2 = ee = en = nn = pull_east = pull_north = 0.0
    for k in range(len(arrivals) + int(arrivals[0].phase == MULTI_HOP)):
        if k < len(arrivals):
            arrival = arrivals[k]
            arrival.residual_m -= origin_m
            east, north = arrival.east - mean_east, arrival.north - mean_north
            own_weight, residual_m = arrival.weight, arrival.residual_m
        else:  # a far stroke's prior range, as one more observation
            east, north = arrivals[0].east, arrivals[0].north
            range_m = arrivals[0].range_m + 1
            own_weight, residual_m = (FAR_LOG_RANGE_SIGMA * range_m) ** -2, range_m * math.log(FAR_RANGE_M / range_m)
        chi2 += own_weight * residual_m * residual_m
        ee += own_weight * east * east
        en += own_weight * east * north
        nn += own_weight * north * north
        pull_east -= own_weight * east * residual_m
        pull_north -= own_weight * north * residual_m
    covariance = _covariance(arrivals, PlaneMatrix(ee, en, nn), mean_east, mean_north)
    step_east_m = covariance.ee * pull_east + covariance.en * pull_north
    step_north_m = covariance.en * pull_east + covariance.nn * pull_north
    gain = step_east_m * pull_east + step_north_m * pull_north
    return Fit(place, origin_m, chi2, weight, mean_east, mean_north, covariance, step_east_m, step_north_m, gain)


@kernel
def refine(propagation: Propagation, arrivals: Arrivals, start: SurfacePoint, effort: Effort) -> Fit:
    """Gauss-Newton, backing off from a step that makes things worse. Weights are those of the start."""
    fit = linearise(propagation, arrivals, start, effort.exact, True)
    share, rejected = 1.0, False
    for _ in range(effort.most_steps):
        if not fit.gain * share >= effort.enough_gain:
            break
        length_m = math.sqrt(fit.step_east_m * fit.step_east_m + fit.step_north_m * fit.step_north_m)
        share = min(share, _LONGEST_STEP_M / length_m)
        place = moved(propagation.earth, fit.place, share * fit.step_east_m, share * fit.step_north_m, 0.0)
        trial = linearise(propagation, arrivals, place, effort.exact, False)
        rejected = not trial.chi2 <= fit.chi2
        if rejected:
            share /= 4
        else:
            fit, share = trial, min(1.0, 3 * share)
    return linearise(propagation, arrivals, fit.place, effort.exact, False) if rejected else fit


@inlined
def spare_degrees(rows: int) -> int:
    """Of freedom, once a place and a time have been fitted to this many observations."""
    return rows - 3


@inlined
def is_consistent(count: int, chi2: float) -> bool:
    """Whether picks may be one stroke's. Real errors have long tails, so each pick may add three times its due."""
    return chi2 < GATE_SIGMAS * GATE_SIGMAS + 3 * count


@inlined
def prediction_m2(fit: Fit, east: float, north: float) -> float:
    """The variance of the time that the fit predicts at a station in this direction."""
    return 1 / fit.weight + quadratic(fit.covariance, east - fit.mean_east, north - fit.mean_north)


@inlined
def redundancy(fit: Fit, arrival: ArrivalRow) -> float:
    """The share of an error in this arrival that would show in its residual: one less its leverage."""
    return 1 - arrival.weight * prediction_m2(fit, arrival.east, arrival.north)


@kernel
def sigmas_apart(earth: Earth, fit: Fit, other: UnitVector) -> float:
    """How far another point lies from the fit, by the fit's own errors."""
    path, covariance = quick_path(earth, fit.place, other), fit.covariance
    return path.range_m * math.sqrt(quadratic(covariance, path.north, -path.east) / determinant(covariance))


@kernel
def relative_error(arrivals: Arrivals, fit: Fit) -> float:
    """The error over the longest path. Unless it is small, the confidence region bends and is no ellipse."""
    longest_m = 1.0
    for arrival in arrivals:
        longest_m = max(longest_m, arrival.range_m)
    return math.sqrt(fit.covariance.ee + fit.covariance.nn) / longest_m


@kernel
def earliest(arrivals: Arrivals) -> int:
    first = 0
    for k in range(1, len(arrivals)):
        if arrivals[k].time_m < arrivals[first].time_m:
            first = k
    return first
