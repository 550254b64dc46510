"""Weighted least squares for one stroke. The origin time is a weighted mean, which leaves two unknowns."""

import math
from typing import NamedTuple

import numpy as np

from station_daemon.locate.kernels.compiler import Row, Rows, inlined, kernel
from station_daemon.locate.kernels.ellipsoid import Earth, Path, Place, degrees_of, exact_path, moved, quick_path

HALF_MASS_SIGMAS = math.sqrt(2 * math.log(2))  # the ellipse that holds half of a normal distribution
_LARGEST_SIGMA_M = 1e7
_LONGEST_STEP_M = 2e6


def record(floats: str, integers: str = "") -> np.dtype[np.void]:
    fields = [(name, "f8") for name in floats.split()] + [(name, "i8") for name in integers.split()]
    return np.dtype(fields, align=True)


# A pick's variance is floor_m2 + growth * range_m ** 2. A fit fills in the path, weight and residual.
PICK = record("x y z arrival_m floor_m2 growth range_m east north weight residual_m", "station hit")
SOLUTION = record("lat lon origin_m semi_major_m semi_minor_m azimuth_deg chi2")


class Spread(NamedTuple):
    """A symmetric matrix over east and north."""

    ee: float
    en: float
    nn: float


class Fit(NamedTuple):
    place: Place
    origin_m: float
    chi2: float
    weight: float  # summed over the picks
    mean_east: float  # of their directions
    mean_north: float
    covariance: Spread  # square metres
    step_east_m: float  # towards a better fit
    step_north_m: float
    gain: float  # in chi2, that the step promises


@inlined
def determinant(spread: Spread) -> float:
    return spread.ee * spread.nn - spread.en * spread.en


@inlined
def quadratic(spread: Spread, east: float, north: float) -> float:
    return spread.ee * east * east + 2 * spread.en * east * north + spread.nn * north * north


@kernel
def principal_axes(spread: Spread) -> tuple[float, float, float, float]:
    """The larger and smaller eigenvalue, then east and north of the larger one's axis."""
    mean, half = (spread.ee + spread.nn) / 2, (spread.ee - spread.nn) / 2
    radius = math.sqrt(half * half + spread.en * spread.en)
    east, north = (half + radius, spread.en) if half > 0 else (spread.en, radius - half + 1e-100)
    length = math.sqrt(east * east + north * north)
    return mean + radius, max(mean - radius, 0.0), east / length, north / length


@kernel
def _bend(picks: Rows, count: int, east: float, north: float, mean_along: float, strong: float) -> float:
    """How sharply the residuals curve across the well-fixed axis (east, north), in sigmas a square metre."""
    weight = total = square = coupling = 0.0
    for k in range(count):
        pick = picks[k]
        along = pick.east * east + pick.north * north
        curve = along * along / math.sqrt(pick.range_m * pick.range_m + 1 / pick.weight)
        weight += pick.weight
        total += pick.weight * curve
        square += pick.weight * curve * curve
        coupling += pick.weight * curve * (along - mean_along)
    return math.sqrt(max(square - total * total / weight - coupling * coupling / strong, 0.0))


@kernel
def _covariance(picks: Rows, count: int, information: Spread, mean_east: float, mean_north: float) -> Spread:
    """On a baseline's extension the linear error is endless, but curvature still bounds the true one."""
    strong, weak, east, north = principal_axes(information)
    strong = max(strong, _LARGEST_SIGMA_M**-2)
    bend = _bend(picks, count, east, north, mean_east * east + mean_north * north, strong)
    minor_m2, major_m2 = 1 / strong, 1 / max(weak, min(bend / 2, strong), strong * 1e-12, _LARGEST_SIGMA_M**-2)
    return Spread(
        minor_m2 * east * east + major_m2 * north * north,
        (minor_m2 - major_m2) * east * north,
        minor_m2 * north * north + major_m2 * east * east,
    )


@kernel
def linearise(earth: Earth, picks: Rows, count: int, place: Place, exact: bool, reweigh: bool) -> Fit:
    """The fit as it stands at `place`."""
    weight = origin_m = mean_east = mean_north = 0.0
    for k in range(count):
        pick = picks[k]
        path = exact_path(earth, place, pick) if exact else quick_path(earth, place, pick)
        pick.range_m, pick.east, pick.north = path
        if reweigh:
            pick.weight = 1 / (pick.floor_m2 + pick.growth * path.range_m * path.range_m)
        weight += pick.weight
        origin_m += pick.weight * (pick.arrival_m - path.range_m)
        mean_east += pick.weight * path.east
        mean_north += pick.weight * path.north
    origin_m, mean_east, mean_north = origin_m / weight, mean_east / weight, mean_north / weight
    chi2 = ee = en = nn = pull_east = pull_north = 0.0
    for k in range(count):
        pick = picks[k]
        pick.residual_m = pick.arrival_m - pick.range_m - origin_m
        east, north = pick.east - mean_east, pick.north - mean_north
        chi2 += pick.weight * pick.residual_m * pick.residual_m
        ee += pick.weight * east * east
        en += pick.weight * east * north
        nn += pick.weight * north * north
        pull_east -= pick.weight * east * pick.residual_m
        pull_north -= pick.weight * north * pick.residual_m
    covariance = _covariance(picks, count, Spread(ee, en, nn), mean_east, mean_north)
    step_east_m = covariance.ee * pull_east + covariance.en * pull_north
    step_north_m = covariance.en * pull_east + covariance.nn * pull_north
    gain = step_east_m * pull_east + step_north_m * pull_north
    return Fit(place, origin_m, chi2, weight, mean_east, mean_north, covariance, step_east_m, step_north_m, gain)


class Effort(NamedTuple):
    exact: bool
    enough_gain: float
    most_steps: int


SEARCH = Effort(False, 0.02, 12)
FINAL = Effort(True, 1e-5, 30)


@kernel
def refine(earth: Earth, picks: Rows, count: int, start: Place, effort: Effort) -> Fit:
    """Gauss-Newton, backing off from a step that makes things worse. Weights are those of the start."""
    fit = linearise(earth, picks, count, start, effort.exact, True)
    share, rejected = 1.0, False
    for _ in range(effort.most_steps):
        if fit.gain * share < effort.enough_gain:
            break
        length_m = math.sqrt(fit.step_east_m * fit.step_east_m + fit.step_north_m * fit.step_north_m)
        share = min(share, _LONGEST_STEP_M / length_m)
        place = moved(earth, fit.place, share * fit.step_east_m, share * fit.step_north_m, 0.0)
        trial = linearise(earth, picks, count, place, effort.exact, False)
        rejected = not trial.chi2 <= fit.chi2
        if rejected:
            share /= 4
        else:
            fit, share = trial, min(1.0, 3 * share)
    return linearise(earth, picks, count, fit.place, effort.exact, False) if rejected else fit


@inlined
def prediction_m2(fit: Fit, path: Path | Row) -> float:
    """The variance of the arrival that the fit predicts at the end of this path."""
    return 1 / fit.weight + quadratic(fit.covariance, path.east - fit.mean_east, path.north - fit.mean_north)


@kernel
def sigmas_apart(earth: Earth, fit: Fit, other: Row) -> float:
    """How far another point lies from the fit, by the fit's own errors."""
    path, covariance = quick_path(earth, fit.place, other), fit.covariance
    return path.range_m * math.sqrt(quadratic(covariance, path.north, -path.east) / determinant(covariance))


@kernel
def vagueness(picks: Rows, count: int, fit: Fit) -> float:
    """The error over the longest path. Unless it is small, the region of doubt bends and is no ellipse."""
    longest_m = 0.0
    for pick in picks[:count]:
        longest_m = max(longest_m, pick.range_m)
    return math.sqrt(fit.covariance.ee + fit.covariance.nn) / longest_m


@kernel
def write_solution(fit: Fit, covariance: Spread, solution: Row) -> None:
    major_m2, minor_m2, east, north = principal_axes(covariance)
    solution.lat, solution.lon = degrees_of(fit.place)
    solution.origin_m, solution.chi2 = fit.origin_m, fit.chi2
    solution.semi_major_m = HALF_MASS_SIGMAS * math.sqrt(major_m2)
    solution.semi_minor_m = HALF_MASS_SIGMAS * math.sqrt(minor_m2)
    solution.azimuth_deg = math.degrees(math.atan2(east, north)) % 180
