"""The final fit and its ellipse, for picks that are known to belong together. `locate`, `solve` and `plan` end here."""

import math

from station_daemon.basics.arrays import Floats
from station_daemon.locate.jit.compiler import entry, inlined, kernel
from station_daemon.locate.jit.rows import Rows
from station_daemon.locate.model.ellipsoid import degrees_of, moved, place_under
from station_daemon.locate.model.fit import (
    ArrivalRow,
    Arrivals,
    Effort,
    Fit,
    PlaneMatrix,
    linearise,
    principal_axes,
    refine,
)
from station_daemon.locate.model.travel import sky_error_m
from station_daemon.locate.propagation import MULTI_HOP, Propagation, Values

HALF_MASS_SIGMAS = math.sqrt(2 * math.log(2))  # the ellipse that holds half of a normal distribution
SHARED_PATH_VARIANCE = 0.7  # the share of a path error's variance that paths on one bearing have in common
STATED_DEGREES = 8.0  # of freedom that the stated errors count for, against the stroke's own residuals
_PROBE_SIGMAS, _STRAIGHT = 2.0, 0.01  # within that share of the shortest path, the geometry does not change


class SolutionRow:
    """The caller gives a starting point and a run of arrivals, and the fit fills in the rest."""

    x: float
    y: float
    z: float
    first_arrival: int
    arrivals: int
    lat: float
    lon: float
    origin_m: float
    semi_major_m: float
    semi_minor_m: float
    azimuth_deg: float
    chi2: float
    ee: float  # the rest is as in its `Fit`: from the geometry and the weights alone
    en: float
    nn: float
    weight: float
    mean_east: float
    mean_north: float


@inlined
def _influence(fit: Fit, arrival: ArrivalRow) -> tuple[float, float]:
    """How far east and north a metre of error in this arrival moves the stroke."""
    east, north = arrival.weight * (arrival.east - fit.mean_east), arrival.weight * (arrival.north - fit.mean_north)
    return fit.covariance.ee * east + fit.covariance.en * north, fit.covariance.en * east + fit.covariance.nn * north


@inlined
def path_correlation(cosine: Values) -> Values:
    """Paths that leave on like bearings cross the same ground: a half at 47 degrees apart."""
    return ((1 + cosine) / 2) ** 4


@inlined
def _path_m2(arrival: ArrivalRow) -> float:
    """No more than its weight allows for, which is that of the fit's start."""
    return min(arrival.path_variance * arrival.range_m * arrival.range_m, 1 / arrival.weight)


@kernel
def _error_matrix(propagation: Propagation, arrivals: Arrivals, fit: Fit, loadings: Floats) -> PlaneMatrix:
    """Errors that arrivals have in common do not average out, and hardly show in the residuals."""
    ee, en, nn = fit.covariance
    any_shared = False
    for arrival in arrivals:
        arrival.shared_m = sky_error_m(propagation, arrival.phase, arrival.range_m)
        any_shared |= arrival.shared_m + arrival.path_variance > 0
    for one in arrivals[: len(arrivals) * any_shared]:
        east, north = _influence(fit, one)
        for other in arrivals:
            shared_m2 = one.shared_m * other.shared_m
            if one.station != other.station:  # its own part is in its weight already
                shared_m2 += SHARED_PATH_VARIANCE * math.sqrt(_path_m2(one) * _path_m2(other))
            shared_m2 *= path_correlation(one.east * other.east + one.north * other.north)
            other_east, other_north = _influence(fit, other)
            ee += east * other_east * shared_m2
            en += east * other_north * shared_m2
            nn += north * other_north * shared_m2
    scale = (STATED_DEGREES + fit.chi2) / (STATED_DEGREES + len(arrivals) - 3)
    ee, en, nn = scale * ee, scale * en, scale * nn
    scale = max(scale, 1.0)  # residuals can show that the corrections fail here, but not that they hold
    for cause in range(loadings.shape[1]):
        east_m = north_m = 0.0
        for k, arrival in enumerate(arrivals):
            east, north = _influence(fit, arrival)
            east_m, north_m = east_m + east * loadings[k, cause], north_m + north * loadings[k, cause]
        ee, en, nn = ee + scale * east_m**2, en + scale * east_m * north_m, nn + scale * north_m**2
    return PlaneMatrix(ee, en, nn)


@kernel
def _lengthening(
    propagation: Propagation, arrivals: Arrivals, fit: Fit, east_m: float, north_m: float, exact: bool
) -> float:
    """The factor on the major axis's variance, where the geometry worsens within this step either way along it.

    Behind a station the error grows with the square of the range, so a stroke that its errors have pulled towards the
    station looks better fixed than it is. Under that law, the true error is the geometric mean of those at both ends.
    """
    nearest_m, here_m2 = math.inf, principal_axes(fit.covariance)[0]
    for arrival in arrivals:
        nearest_m = min(nearest_m, arrival.range_m)
    if arrivals[0].phase == MULTI_HOP or math.hypot(east_m, north_m) < _STRAIGHT * nearest_m:
        return 1.0
    worst_m2 = here_m2
    for way in (1.0, -1.0):
        place = moved(propagation.earth, fit.place, way * east_m, way * north_m, 0.0)
        worst_m2 = max(worst_m2, principal_axes(linearise(propagation, arrivals, place, exact, False).covariance)[0])
    linearise(propagation, arrivals, fit.place, exact, False)  # which puts the residuals back
    return math.sqrt(worst_m2 / here_m2)


@entry
def fit_solutions(
    propagation: Propagation, arrivals: Arrivals, solutions: Rows[SolutionRow], loadings: Floats, effort: Effort
) -> None:
    """`loadings` is empty, or has for each arrival the metres that one sigma of each independent cause delays it."""
    for solution in solutions:
        first, end = solution.first_arrival, solution.first_arrival + solution.arrivals
        fit = refine(propagation, arrivals[first:end], place_under(propagation.earth, solution), effort)
        errors = _error_matrix(propagation, arrivals[first:end], fit, loadings[first:end])
        major_m2, minor_m2, east, north = principal_axes(errors)
        step_m = _PROBE_SIGMAS * math.sqrt(major_m2)
        major_m2 *= _lengthening(propagation, arrivals[first:end], fit, step_m * east, step_m * north, effort.exact)
        solution.x, solution.y, solution.z = fit.place.x, fit.place.y, fit.place.z
        solution.lat, solution.lon = degrees_of(fit.place)
        solution.origin_m, solution.chi2 = fit.origin_m, fit.chi2
        solution.ee, solution.en, solution.nn = fit.covariance
        solution.weight, solution.mean_east, solution.mean_north = fit.weight, fit.mean_east, fit.mean_north
        solution.semi_major_m = HALF_MASS_SIGMAS * math.sqrt(major_m2)
        solution.semi_minor_m = HALF_MASS_SIGMAS * math.sqrt(minor_m2)
        solution.azimuth_deg = math.degrees(math.atan2(east, north)) % 180
