"""One set of learnt values: what it predicts for a path, whether it is physical, and how it is saved."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from station_daemon.basics.arrays import Floats, Integers, Records
from station_daemon.locate.learn.calibration.terms import COMPONENTS, DELAY, PATH, SLOWNESS, TERMS, regional_factor_m
from station_daemon.locate.learn.state import packed, unpacked
from station_daemon.locate.propagation import USUAL_SPEED, Propagation
from station_daemon.locate.search.geometry import padded

MODES = 3  # of a region's errors, that no residual shows: they move its strokes east, north and in time
LEAST_REGIONAL_SIGMA = 1e-6  # 0.003 ns/km, from which it can still grow back
_STATION_KEYS = 1 << 16
_MOST_FLOOR_RATIO = 1e10  # from a stated 3 ns to 300 us


def path_keys(paths: Records) -> Integers:
    return np.asarray(paths["region"] * _STATION_KEYS + paths["station"])


def priors(given: Propagation) -> tuple[Floats, Floats]:
    """Each term's mean and sigma. Only the usual speed brings the usual time walk: a learnt one has it folded in."""
    mean, sigma = np.array([(term.usual, term.prior_sigma) for term in TERMS]).T
    if given.speed == USUAL_SPEED:
        return mean, sigma
    return np.array([(term is SLOWNESS) * (1 / given.speed - 1) for term in TERMS]), np.hypot(mean, sigma)


@dataclass(frozen=True)
class Scatter:
    """A pick's variance: its station's stated one times a ratio, and each component's factor squared times a weight."""

    floor_ratio: Floats
    weights: Floats

    def variance_m2(self, paths: Records, site_m2: Floats) -> Floats:
        parts = (weight * part.factor(paths) ** 2 for weight, part in zip(self.weights, COMPONENTS, strict=False))
        return np.asarray(paths["known_m2"] + (self.floor_ratio * site_m2)[paths["station"]] + sum(parts))


@dataclass(frozen=True)
class LearntValues:
    """The `plain_` values are the nearest that delays, one speed and one path error come to the whole.

    The search uses them, and they are what a user is shown.
    """

    coefficients: dict[str, Floats]  # by term
    scatter: Scatter
    plain_delay_m: Floats
    plain_slowness: float  # over light's
    plain_scatter: Scatter
    walk_m: Floats  # the rms of the corrections that the plain values leave out, by station
    information: Floats  # the summed weight of each station's picks
    covariance: Floats  # of the coefficients: the delays, the slowness, and the rest
    regions: Floats  # rows of path key, correction, the share of its variance that is left, and its error in each mode
    regional_sigma: float
    delay_spread_m: float = DELAY.prior_sigma
    strokes: int = 0  # that were fitted

    @classmethod
    def given(cls, propagation: Propagation) -> "LearntValues":
        """For no stations, until it is `extended`. The path error is taken for the ground's, which storms share."""
        none, (mean, sigma), variance = np.empty(0), priors(propagation), propagation.path_variance
        coefficients = {term.name: np.full(1 - term.per_station, own) for term, own in zip(TERMS, mean, strict=True)}
        plain = none, 1 / propagation.speed - 1, Scatter(none, np.array([variance]))
        errors = np.diag(sigma[1:] ** 2), np.empty((3 + MODES, 0)), max(variance**0.5, LEAST_REGIONAL_SIGMA)
        return cls(coefficients, Scatter(none, np.zeros(1)), *plain, none, none, *errors)

    def extended(self, size: int) -> "LearntValues":
        known = len(self.information)
        if size == known:
            return self
        joined, new = [known] * (size - known), np.arange(known, size)
        covariance = np.insert(np.insert(self.covariance, joined, 0, axis=0), joined, 0, axis=1)
        covariance[new, new] = self.delay_spread_m**2
        grown: dict[str, Any] = {
            name: padded(getattr(self, name), size) for name in ("plain_delay_m", "walk_m", "information")
        }
        for name in ("scatter", "plain_scatter"):
            ratio = getattr(self, name).floor_ratio
            usual = np.median(ratio) if self.information.any() else 1
            grown[name] = replace(getattr(self, name), floor_ratio=padded(ratio, size, usual))
        coefficients = {t.name: padded(self.coefficients[t.name], size if t.per_station else 1) for t in TERMS}
        return replace(self, coefficients=coefficients, covariance=covariance, **grown)

    def without(self, station: int, delay_m: float) -> "LearntValues":
        """With one station starting afresh from this delay."""
        own = np.arange(len(self.information)) == station
        covariance = self.covariance.copy()
        covariance[station] = covariance[:, station] = 0
        covariance[station, station] = self.delay_spread_m**2
        shift_m = own * (delay_m - self.plain_delay_m)
        return replace(
            self,
            coefficients=self.coefficients | {DELAY.name: self.coefficients[DELAY.name] + shift_m},
            plain_delay_m=self.plain_delay_m + shift_m,
            information=self.information * ~own,
            covariance=covariance,
            regions=self.regions[:, self.regions[0] % _STATION_KEYS != station],
        )

    @cached_property
    def root(self) -> Floats:
        """The covariance's factor, from the last term up: its leading block is the error of the plain values alone."""
        return np.asarray(np.linalg.cholesky(self.covariance[::-1, ::-1])[::-1, ::-1].copy())

    def terms_m(self, paths: Records) -> Floats:
        parts = (self.coefficients[t.name][paths["station"] if t.per_station else 0] * t.factor(paths) for t in TERMS)
        return np.asarray(sum(parts))

    def plain_m(self, paths: Records) -> Floats:
        return np.asarray(self.plain_delay_m[paths["station"]] + self.plain_slowness * paths["range_m"])

    def regional(self, paths: Records) -> tuple[Floats, Floats, Floats]:
        """Each path's correction, the variance that is left after it, and its error in each of its region's modes."""
        variance_m2 = (self.regional_sigma * regional_factor_m(paths["range_m"])) ** 2
        keys, wanted = self.regions[0], path_keys(paths)
        if not len(keys):
            return np.zeros(paths.shape), variance_m2, np.zeros((MODES, *paths.shape))
        rows = self.regions[:, np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)]
        known = rows[0] == wanted
        return rows[1] * known, variance_m2 * np.where(known, rows[2], 1.0), rows[3:] * known

    def fault(self, given: Propagation) -> str | None:
        """Why these values are not physical, if they are not. A speed that the user gave is always allowed."""
        slowness, (least_m, most_m) = 1 / given.speed - 1, DELAY.bounds
        checks: list[tuple[str, Any, float, float]] = [(t.name, self.coefficients[t.name], *t.bounds) for t in TERMS]
        checks += [
            ("delay", np.r_[self.plain_delay_m, self.walk_m, self.regions[1:].ravel()], least_m, most_m),
            ("slowness", self.plain_slowness, *SLOWNESS.bounds),
            ("regional error", self.regional_sigma, 1e-9, PATH.largest_sigma),
            ("delay spread", self.delay_spread_m, 1e-3, most_m),
            ("covariance", self.root, least_m, most_m),
            ("information", self.information, 0, 1e30),
        ]
        for scatter in (self.scatter, self.plain_scatter):
            checks += [("scatter", scatter.floor_ratio, 0, _MOST_FLOOR_RATIO)]
            checks += [(c.name, w, 0, c.largest_sigma**2) for c, w in zip(COMPONENTS, scatter.weights, strict=False)]
        for name, values, low, high in checks:
            if name == SLOWNESS.name:
                low, high = min(low, slowness) - 1e-9, max(high, slowness) + 1e-9
            if not np.all((low <= values) & (values <= high)):
                return f"its {name} is out of bounds"
        return None

    def state(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            if isinstance(value, Scatter | dict):
                return {name: plain(part) for name, part in (value if isinstance(value, dict) else vars(value)).items()}
            if isinstance(value, np.ndarray):
                return packed(value) if value.ndim > 1 else value.tolist()
            return value

        return {field.name: plain(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def restored(cls, state: dict[str, Any], size: int) -> "LearntValues":
        """Raises ValueError, KeyError or TypeError if it is damaged. What an older version lacks starts afresh."""

        def like(usual: Any, saved: Any) -> Any:
            if isinstance(usual, Scatter):
                return Scatter(like(usual.floor_ratio, saved["floor_ratio"]), np.array(saved["weights"], float).ravel())
            if isinstance(usual, dict):
                return {name: like(part, saved.get(name, part)) for name, part in usual.items()}
            if isinstance(usual, np.ndarray):
                return unpacked(saved) if isinstance(saved, str) else np.array(saved, float).reshape(usual.shape)
            return type(usual)(saved)

        start = cls.given(Propagation()).extended(size)
        values = cls(**like(vars(start), state))
        count = math.isqrt(values.covariance.size)  # version 2 had only the delays' and the slowness's, and no modes
        start.covariance[:count, :count] = values.covariance.reshape(count, count)
        regions = values.regions.reshape(3 + MODES, -1) if count > size + 1 else start.regions
        return replace(values, covariance=start.covariance, regions=regions)


def from_version_1(state: dict[str, Any], size: int) -> dict[str, Any]:
    """That had only the plain values, and normal equations. Its speed could pass light's by its own error."""
    normal, slowness = unpacked(state["normal"]).reshape(size + 1, -1), float(state["slowness"]) - 1
    covariance = np.linalg.inv(normal + np.diag(np.repeat(priors(Propagation())[1][:2], [size, 1]) ** -2))
    if -3 * abs(covariance[-1, -1]) ** 0.5 < slowness < 0:
        slowness = 0.0
    scatter = {"floor_ratio": state["scale"] * np.array(state["scatter"], float), "weights": state["growth"]}
    return {
        "coefficients": {DELAY.name: state["delay_m"], SLOWNESS.name: slowness},
        "plain_delay_m": state["delay_m"],
        "plain_slowness": slowness,
        "information": np.maximum(normal.diagonal()[:-1], 0),
        "covariance": packed(covariance),
    } | dict.fromkeys(("scatter", "plain_scatter"), scatter)
