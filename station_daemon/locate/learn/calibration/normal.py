"""The terms' coefficients and the regional corrections, by weighted least squares under normal priors.

Each region's corrections are eliminated from its own normal equations before those are summed. A storm cell of a
thousand strokes then tells no more about the delays than one draw of its paths' errors can.
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from station_daemon.basics.arrays import Floats, Integers, Records
from station_daemon.locate.learn.calibration.sample import StrokeTable
from station_daemon.locate.learn.calibration.terms import (
    DELAY,
    SLOWNESS,
    TERMS,
    US,
    USUAL_REGIONAL_SIGMA,
    regional_factor_m,
)
from station_daemon.locate.learn.calibration.values import LEAST_REGIONAL_SIGMA, MODES, LearntValues, path_keys, priors
from station_daemon.locate.model.solution import path_correlation
from station_daemon.locate.propagation import Propagation

# Of stations built alike. One that stands out gets a wider prior. With that for all, hills would pass for delays.
_DELAY_SPREAD_LIMITS_M = (0.1 * US, 0.5 * US)
_SMOOTH_RANGE_M = 320e3  # shorter paths cross less of the ground that varies too slowly to leave a residual
_TAIL_SIGMAS = 3.0  # beyond this, a delay or a regional correction is an exception to its spread


class _Region(NamedTuple):
    """Normal equations over a region's paths, one to each station, then `unknowns`, then the data."""

    keys: Integers
    root_m: Floats  # a factor of the paths' prior covariance, for a sigma of 1
    unknowns: Integers
    normal: Floats


def _regional_root_m(paths: Records) -> Floats:
    """A path's error is a random walk along it, which paths on a like bearing share as far as the shorter one goes."""
    bearing, factor_m = np.arctan2(paths["east"], paths["north"]), regional_factor_m(paths["range_m"])
    alike_m2 = path_correlation(np.cos(bearing[:, None] - bearing)) * np.minimum.outer(factor_m, factor_m) ** 2
    return np.asarray(np.linalg.cholesky(alike_m2 + np.diag(0.02 * factor_m**2)))  # no two paths are quite the same


class NormalEquations:
    def __init__(self, table: StrokeTable, weight: Floats, size: int, smooth_share: float) -> None:
        self._lengths = [size if term.per_station else 1 for term in TERMS]
        edges = np.cumsum([0, *self._lengths]).tolist()
        self._slices = {term.name: slice(*pair) for term, pair in zip(TERMS, pairwise(edges), strict=True)}
        self._count, paths, root, basis = edges[-1], table.paths, np.sqrt(weight), table.basis(weight)[0]
        factors = [term.factor(paths) * root for term in TERMS]
        self._information = np.bincount(paths["station"].ravel(), (weight * (1 - np.sum(basis**2, 2))).ravel(), size)
        picked = table.used & (paths["bare"] == 0)  # a bare lag may be walk
        picked_m = float(paths["range_m"][picked].sum() / max(picked.sum(), 1))
        self._smooth_share = smooth_share * min(picked_m / _SMOOTH_RANGE_M, 1)
        self._regions = []
        keys, data = path_keys(paths), paths["excess_m"] * root
        for low, high in pairwise([*np.flatnonzero(np.diff(paths["region"][:, 0], prepend=-1)).tolist(), len(paths)]):
            own = paths[low:high]
            own_keys, first, column = np.unique(keys[low:high], return_index=True, return_inverse=True)
            one_hot = column.reshape(own.shape)[:, :, None] == np.arange(len(own_keys))
            stations, blocks, unknowns = own["station"].ravel()[first], [one_hot * root[low:high, :, None]], []
            for term, factor in zip(TERMS, factors, strict=True):
                blocks.append(factor[low:high, :, None] * (one_hot if term.per_station else 1))
                unknowns.append(self._slices[term.name].start + (stations if term.per_station else np.zeros(1, int)))
            design = np.concatenate([*blocks, data[low:high, :, None]], axis=2)
            design -= basis[low:high] @ (basis[low:high].transpose(0, 2, 1) @ design)
            design = design.reshape(-1, design.shape[2])
            root_m = _regional_root_m(own.ravel()[first])
            self._regions.append(_Region(own_keys, root_m, np.concatenate(unknowns), design.T @ design))

    def solve(self, values: LearntValues, given: Propagation, delay_m: Floats) -> tuple[LearntValues, Floats]:
        """Also re-estimates the spreads of the delays and regional corrections, by MacKay's fixed point.

        Gives too, for each regional correction, the share of it that the data determined.
        """
        normal, right, solved = np.zeros((self._count, self._count)), np.zeros(self._count), []
        sigma = values.regional_sigma if values.information.any() else USUAL_REGIONAL_SIGMA
        for region in self._regions:
            paths, own, root_m = len(region.keys), region.normal, sigma * region.root_m
            weights = np.linalg.solve(root_m.T @ own[:paths, :paths] @ root_m + np.eye(paths), root_m.T)
            gain = weights @ own[:paths]
            reduced = own[paths:-1, paths:] - own[paths:-1, :paths] @ root_m @ gain[:, paths:]
            normal[np.ix_(region.unknowns, region.unknowns)] += reduced[:, :-1]
            right[region.unknowns] += reduced[:, -1]
            solved.append((gain, root_m @ weights))
        solution, values = self._solve_terms(normal, right, values, given, delay_m)

        smooth = math.sqrt(
            max((self._smooth_share * values.coefficients[SLOWNESS.name][0]) ** 2 - values.scatter.weights[0], 0)
        )
        rows, unseen = [], math.hypot(1, min(smooth / sigma, 1))
        for region, (gain, left_m2) in zip(self._regions, solved, strict=True):
            paths, root_m = len(region.keys), sigma * region.root_m
            coupling, modes_m = gain[:, paths:-1], _modes(left_m2, region.normal.diagonal()[:paths])
            draws = gain[:, -1] - coupling @ solution[region.unknowns]  # independent, in sigmas
            taken = np.sum(coupling @ values.covariance[np.ix_(region.unknowns, region.unknowns)] * coupling, 1)
            determined = np.sum(gain[:, :paths] * root_m.T, axis=1) - taken
            left = np.maximum(left_m2.diagonal() - np.sum(modes_m**2, axis=0), 0) / np.sum(root_m**2, axis=1)
            rows.append([region.keys, root_m @ draws, left, *unseen * modes_m, determined, draws])
        *regions, determined, draws = np.concatenate(rows, axis=1)
        widest = _TAIL_SIGMAS * np.sqrt(np.maximum(determined, 0))
        draws = np.clip(draws, -widest, widest)  # a station that picks another feature of far waves is no soil
        sigma = max(_spread(sigma * draws, determined, sigma, USUAL_REGIONAL_SIGMA), smooth, LEAST_REGIONAL_SIGMA)
        return replace(values, regions=np.array(regions), regional_sigma=sigma), determined

    def _solve_terms(
        self, normal: Floats, right: Floats, values: LearntValues, given: Propagation, delay_m: Floats
    ) -> tuple[Floats, LearntValues]:
        """A coefficient that would pass its bound is held there, and the rest are solved again."""
        by_term = np.vstack([*priors(given), np.transpose([term.bounds for term in TERMS])])
        mean, sigma, low, high = np.repeat(by_term, self._lengths, axis=1)
        delays, outlying_m = self._slices[DELAY.name], np.abs(values.coefficients[DELAY.name] - delay_m)
        mean[delays], sigma[delays] = delay_m, np.maximum(values.delay_spread_m, outlying_m / _TAIL_SIGMAS)
        unit = np.outer(sigma, sigma)
        covariance = np.linalg.inv(normal * unit + np.eye(self._count))
        low, high = np.minimum(low, mean), np.maximum(high, mean)
        step = free_step = covariance @ ((right - normal @ mean) * sigma)
        held = np.zeros(self._count, bool)
        while (beyond := ~held & ((mean + sigma * step < low) | (mean + sigma * step > high))).any():
            held |= beyond
            excess = (free_step - np.clip(step, (low - mean) / sigma, (high - mean) / sigma))[held]
            step = free_step - covariance[:, held] @ np.linalg.solve(covariance[np.ix_(held, held)], excess)
        solution, determined = np.clip(mean + sigma * step, low, high), 1 - covariance.diagonal()[delays]
        spread_m = _spread((sigma * step)[delays], determined, values.delay_spread_m, DELAY.prior_sigma)
        return solution, replace(
            values,
            coefficients={name: solution[own] for name, own in self._slices.items()},
            covariance=covariance * unit,
            information=np.maximum(self._information, 0),
            delay_spread_m=min(max(spread_m, _DELAY_SPREAD_LIMITS_M[0]), _DELAY_SPREAD_LIMITS_M[1]),
        )


def _modes(covariance_m2: Floats, information: Floats) -> Floats:
    """The patterns of error that are largest beside the picks' own, at one sigma."""
    root = np.sqrt(information)
    sizes, axes = np.linalg.eigh(covariance_m2 * np.outer(root, root))
    return np.asarray(axes[:, -MODES:].T * root @ covariance_m2 / np.sqrt(sizes[-MODES:, None].clip(1e-12)))


def _spread(estimates: Floats, determined: Floats, before: float, usual: float) -> float:
    """Under an exponential prior, which holds it near the usual one where the data says little."""
    return math.sqrt((estimates @ estimates + before**2) / (max(determined.sum(), 0) + before / usual))
