"""A new set of values from a sample of strokes, and how well a set fits strokes that it has not seen."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from station_daemon.basics.arrays import Floats
from station_daemon.locate.learn.calibration.normal import NormalEquations
from station_daemon.locate.learn.calibration.sample import StrokeTable, projected
from station_daemon.locate.learn.calibration.terms import COMPONENTS, DELAY, SLOWNESS, US
from station_daemon.locate.learn.calibration.values import LearntValues, Scatter, path_keys
from station_daemon.locate.propagation import Propagation

_STRANGE_DELAY_M = 2.5 * US  # the search must find a station that is built unlike the rest, to learn of it
SMALLEST_SIGMA_M = 0.003 * US  # no receiver dates a trigger better
_OUTLIER_SIGMAS = 3.0  # beyond this a pick's weight falls with the square of its error
_LARGEST_SQUARE = 16.0  # in variances: the search lets in no more, so a larger one is a wrong association
_FEWEST_REDUNDANCY = 25.0  # gives a variance to 30%
_STATION_PRIOR_PICKS = 10.0  # that hold a station's scatter to the network's
_VARIANCE_STEPS, _SMALLEST_SHARE = 20, 0.003  # of the variance, from which a component can grow back in those steps
_TAIL_DEGREES = 8.0  # of the Student's t by which held-out strokes are judged


class Priors(NamedTuple):
    given: Propagation
    delay_m: Floats
    site_m2: Floats  # each station's stated variance
    smooth_share: float


def unknown_delay_m2(values: LearntValues) -> Floats:
    """What the search allows for each delay. Picks count a tenth, as the first strokes may all be from one place."""
    return np.asarray(1 / (values.information / 10 + _STRANGE_DELAY_M**-2))


def _errors(table: StrokeTable, values: LearntValues, site_m2: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Each pick's residual in sigmas and its variance, then the strokes' `basis` and its log volume."""
    paths, (regional_m, regional_m2, _) = table.paths, values.regional(table.paths)
    variance_m2 = values.scatter.variance_m2(paths, site_m2) + regional_m2 + unknown_delay_m2(values)[paths["station"]]
    basis, log_volume = table.basis(weight := table.used / variance_m2)
    errors = projected(basis, np.sqrt(weight) * (paths["excess_m"] - values.terms_m(paths) - regional_m))
    return errors, variance_m2, basis, log_volume


def _misfit(table: StrokeTable, values: LearntValues, site_m2: Floats) -> float:
    """The negative restricted log likelihood."""
    errors, variance_m2, _, log_volume = _errors(table, values, site_m2)
    tails = (_TAIL_DEGREES + table.used.sum(axis=1) - 3) / 2 * np.log1p(np.sum(errors**2, axis=1) / _TAIL_DEGREES)
    return float(tails.sum() + log_volume.sum() + np.log(variance_m2[table.used]).sum() / 2)


def _robust_weight(table: StrokeTable, values: LearntValues, site_m2: Floats) -> Floats:
    """Outliers are judged against the sample's own scatter, in case the values are still far off."""
    errors, _, basis, _ = _errors(table, values, site_m2)
    variance_m2 = values.scatter.variance_m2(table.paths, site_m2)
    squares = errors**2 / np.maximum(1 - np.sum(basis**2, axis=2), 0.05)
    usual = max(1.0, 2.2 * float(np.median(squares[table.used])))  # the median of a squared normal is 1 / 2.2
    return np.asarray(table.used / variance_m2 / np.maximum(1, squares / (usual * _OUTLIER_SIGMAS**2)))


def _fit_scatter(
    table: StrokeTable, error_m: Floats, start: Scatter, components: int, site_m2: Floats, unspent: Floats | float
) -> Scatter:
    """Restricted maximum likelihood, by multiplicative steps, which keep every variance positive and finite.

    `unspent` is the share of each pick's redundancy that the corrections have not used up.
    """
    weight = table.used / start.variance_m2(table.paths, site_m2)
    basis = table.basis(weight)[0]
    redundancy = (1 - np.sum(basis**2, axis=2)) * unspent
    informative = table.used & (redundancy > 0.02)
    if redundancy[informative].sum() < _FEWEST_REDUNDANCY:
        return start
    paths, redundancy = table.paths[informative], redundancy[informative]
    squares_m2 = projected(basis, np.sqrt(weight) * error_m)[informative] ** 2 / weight[informative] / redundancy
    station, size, known_m2 = np.ascontiguousarray(paths["station"]), len(site_m2), np.array(paths["known_m2"])
    parts = np.array([component.factor(paths) ** 2 for component in COMPONENTS[:components]])
    least = _SMALLEST_SHARE * len(paths) / np.maximum(parts @ weight[informative], 1e-30) * parts.any(axis=1)
    most = np.array([component.largest_sigma**2 for component in COMPONENTS[:components]])
    weights = np.clip(np.pad(start.weights, (0, components - len(start.weights))), np.minimum(least, most), most)
    scale = float(np.exp(np.log(start.floor_ratio[station]).mean()))
    own = start.floor_ratio / scale
    scale = max(scale, _SMALLEST_SHARE / float(np.mean(site_m2[station] * weight[informative])))
    for _ in range(_VARIANCE_STEPS):
        floor_m2 = (scale * own * site_m2)[station]
        variance_m2 = known_m2 + floor_m2 + weights @ parts
        due = redundancy / variance_m2
        seen = due * np.minimum(squares_m2 / variance_m2, _LARGEST_SQUARE)
        weights = np.minimum(weights * (parts @ seen + 1e-30) / (parts @ due + 1e-30), most)
        seen_by, due_by = np.bincount(station, floor_m2 * seen, size), np.bincount(station, floor_m2 * due, size)
        common = (seen_by.sum() + 1e-30) / due_by.sum()
        own = (own * seen_by / common + _STATION_PRIOR_PICKS) / (due_by + _STATION_PRIOR_PICKS)
        scale *= common
    return Scatter(np.maximum(scale * own, SMALLEST_SIGMA_M**2 / site_m2), weights)


def _with_plain_values(table: StrokeTable, values: LearntValues, site_m2: Floats, slowest: float) -> LearntValues:
    """Fold what the other terms do on average into the delays and the speed. A stroke's own time takes the rest."""
    paths, used, size = table.paths.copy(), table.used, len(site_m2)
    paths["sampled"] = 0
    delay_m, slowness = values.coefficients[DELAY.name], float(values.coefficients[SLOWNESS.name][0])

    def centred(column: Floats) -> Floats:
        return np.asarray((column - np.average(column, axis=1, weights=used, keepdims=True))[used])

    def by_station(column: Floats) -> Floats:
        return np.bincount(station, column, size) / np.maximum(np.bincount(station, minlength=size), 1)

    station, range_m = paths["station"][used], centred(paths["range_m"])
    rest_m = centred(values.terms_m(paths) - delay_m[paths["station"]] - slowness * paths["range_m"])
    varying_m = range_m - by_station(range_m)[station]
    slope = float(varying_m @ rest_m) / (float(varying_m @ varying_m) + 1e6)
    plain_slowness = min(max(slowness + slope, min(slowest, SLOWNESS.bounds[0])), max(slowest, SLOWNESS.bounds[1]))
    rest_m -= (plain_slowness - slowness) * range_m
    shift_m = by_station(rest_m)
    values = replace(
        values,
        plain_delay_m=np.clip(delay_m + shift_m, *DELAY.bounds),
        plain_slowness=plain_slowness,
        walk_m=np.sqrt(by_station((rest_m - shift_m[station]) ** 2)),
    )
    error_m = paths["excess_m"] - values.plain_m(paths)
    scatter = _fit_scatter(table, error_m, values.plain_scatter, 1, site_m2, _unspent(table, values))
    return replace(values, plain_scatter=scatter)


def _unspent(table: StrokeTable, values: LearntValues) -> float:
    """The share of the sample's redundancy that the delays and the speed leave."""
    spent = np.sum(values.information * values.delay_spread_m**2 / (1 + values.information * values.delay_spread_m**2))
    return max(1 - (float(spent) + 1) / (int(table.used.sum()) - 3 * len(table.used)), 0.0)


def _estimate(table: StrokeTable, start: LearntValues, priors: Priors) -> LearntValues:
    """One round: weights from `start`, then the corrections, then the scatter about them."""
    given, delay_m, site_m2, smooth_share = priors
    equations = NormalEquations(table, _robust_weight(table, start, site_m2), len(site_m2), smooth_share)
    values, paths = start, table.paths
    for _ in range(2):
        values, determined = equations.solve(values, given, delay_m)
    row = np.searchsorted(values.regions[0], path_keys(paths))
    redundancy = table.used * (1 - 3 / table.used.sum(axis=1, keepdims=True))
    unspent = 1 - (determined / np.bincount(row.ravel(), redundancy.ravel()))[row]
    error_m = paths["excess_m"] - values.terms_m(paths) - values.regions[1][row]
    unspent = np.maximum(unspent, 0) * _unspent(table, values)
    scatter = _fit_scatter(table, error_m, values.scatter, len(COMPONENTS), site_m2, unspent)
    if not scatter.weights.any():  # too few strokes have shown whether a cell's paths share their errors
        scatter = replace(scatter, weights=np.array([given.path_variance]))
    values = replace(values, scatter=scatter, strokes=len(paths))
    return _with_plain_values(table, values, site_m2, 1 / given.speed - 1)


def challenge(
    held: LearntValues, trial: LearntValues, priors: Priors, fitted: StrokeTable, held_out: StrokeTable, rounds: int
) -> tuple[LearntValues | None, bool]:
    """Improve the trial, and say whether it now beats the values held. None if the result is not physical."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            for _ in range(rounds):
                trial = _estimate(fitted, trial, priors)
        if trial.fault(priors.given):
            return None, False
    except (FloatingPointError, np.linalg.LinAlgError):
        return None, False
    return trial, _misfit(held_out, trial, priors.site_m2) < _misfit(held_out, held, priors.site_m2)
