"""Station delays, the wave's speed and the picks' scatter, learnt from what strokes leave unexplained.

A stroke's own place and time absorb three of its picks. What is left is linear in the delays and the
slowness, and is summed into normal equations under a prior, so that whatever the data does not
determine stays as it was given. The scatter is fitted by restricted maximum likelihood.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.locate.geodesy import Floats
from station_daemon.locate.network import Network, padded
from station_daemon.locate.search import Records
from station_daemon.records import LIGHT_M_PER_NS

_DELAY_PRIOR_M = 2500 * LIGHT_M_PER_NS
_SMALLEST_DELAY_SPREAD_M = 20 * LIGHT_M_PER_NS
_SLOWNESS_PRIOR = 0.002
_SMALLEST_SIGMA_NS = 3.0
_SEARCH_SIGMA_NS, _SEARCH_NS_PER_KM = 30.0, 0.02  # covers the search's quick geodesic
_LEARNING_SEARCH_SIGMA_NS, _LEARNING_SEARCH_NS_PER_KM = 300.0, 1.0  # a storm may move to rougher paths
_MOST_PICKS = 20
_MEMORY_PICKS = 3000.0  # a station
_SCATTER_PRIOR_PICKS = 30.0
_FEWEST_FREEDOM = 25.0
_STATION_DEFAULTS = {"prior_m": 0.0, "delay_m": 0.0, "scatter": 1.0}


class _Picks(NamedTuple):
    """A row a stroke, padded with picks that are not `used`. `excess_m` is the residual before any learning."""

    used: NDArray[np.bool_]
    station: NDArray[np.int64]
    range_m: Floats
    east: Floats
    north: Floats
    excess_m: Floats
    clock_m2: Floats


def _table(visits: Records) -> _Picks:
    picks = visits[visits["trigger"] >= 0]
    starts = np.flatnonzero(np.diff(picks["stroke"], prepend=-1))
    counts = np.diff(starts, append=len(picks))
    starts, counts = starts[counts > 3], counts[counts > 3]
    used = np.arange(_MOST_PICKS) < counts[:, None]
    rows = starts[:, None] + np.arange(_MOST_PICKS) * used
    return _Picks(
        used, *(picks[name][rows] for name in ("station", "range_m", "east", "north", "residual_m", "clock_m2"))
    )


def _absorbed(picks: _Picks, weight: Floats) -> Floats:
    """For each stroke, an orthonormal basis of the weighted errors that its own fit would absorb."""
    basis: list[Floats] = []
    for column in (np.ones_like(weight), picks.east, picks.north):
        vector = column * np.sqrt(weight)
        for earlier in basis:
            vector -= earlier * np.sum(earlier * vector, axis=1, keepdims=True)
        basis.append(vector / np.maximum(np.linalg.norm(vector, axis=1, keepdims=True), 1e-30))
    return np.stack(basis, axis=2)


def _left_over(basis: Floats, weighted: Floats) -> Floats:
    return np.asarray(weighted - np.einsum("skb,sb->sk", basis, np.einsum("skb,sk->sb", basis, weighted)))


def _fit_two_variances(first: Floats, second: Floats, observed: Floats, weight: Floats) -> tuple[float, float]:
    """Weighted least squares for two coefficients, neither negative."""
    design = np.stack([first, second])
    normal, right = (design * weight) @ design.T, (design * weight) @ observed
    normal[np.diag_indices(2)] *= 1.001
    one, other = np.linalg.solve(normal, right)
    if other < 0:
        return max(float(right[0] / normal[0, 0]), 0.0), 0.0
    if one < 0:
        return 0.0, max(float(right[1] / normal[1, 1]), 0.0)
    return float(one), float(other)


class Calibration:
    """Delays are metres of light, beyond each site's own. The last unknown is the slowness beyond the given one."""

    def __init__(self, speed: float, path_error_ns_per_km: float, learning: bool, state: dict[str, Any] | None) -> None:
        state = state if state and learning else {}
        self.learning, self._given_slowness = learning, 1 / speed
        self._slowness = state.get("slowness", self._given_slowness) - self._given_slowness
        self._growth: float = state.get("growth", (path_error_ns_per_km * LIGHT_M_PER_NS / 1e3) ** 2)
        self._scale: float = state.get("scale", 1.0)  # of the sites' own variances
        self._delay_spread_m2: float = state.get("delay_spread_m2", _DELAY_PRIOR_M**2)
        self._restored_freedom: float = state.get("freedom", 0.0)
        self._freedom = self._restored_freedom
        self._values = {name: np.array(state.get(name, []), float) for name in _STATION_DEFAULTS}
        self._site_m2 = self._position_m2 = np.empty(0)
        self._recent: _Picks | None = None
        # A restart keeps each unknown's variance, and lets go of how they are correlated.
        information = np.array(state.get("information", [0.0]))
        self._normal = np.diag(information)
        self._right = (information + self._prior()) * self._unknowns() * (information > 0)
        self._covariance = np.diag(1 / (information + self._prior()))

    def state(self) -> dict[str, Any]:
        information = 1 / self._covariance.diagonal() - self._prior()
        return {
            **{name: values.tolist() for name, values in self._values.items()},
            "slowness": self._given_slowness + self._slowness,
            "growth": self._growth,
            "scale": self._scale,
            "delay_spread_m2": self._delay_spread_m2,
            "freedom": self._freedom,
            "information": (np.maximum(information, 0) * (self._normal.diagonal() > 0)).tolist(),
        }

    def follow(self, network: Network) -> None:
        self._site_m2 = (np.maximum(network.sigma_ns, _SMALLEST_SIGMA_NS * self.learning) * LIGHT_M_PER_NS) ** 2
        self._position_m2 = network.position_sigma_m**2
        joined = [len(self._right) - 1] * (len(network) - len(self._right) + 1)
        if joined:
            for name, default in _STATION_DEFAULTS.items():
                self._values[name] = padded(self._values[name], len(network), default)
            self._right = np.insert(self._right, joined, 0)
            self._normal = np.insert(np.insert(self._normal, joined, 0, axis=0), joined, 0, axis=1)
            self._covariance = np.insert(np.insert(self._covariance, joined, 0, axis=0), joined, 0, axis=1)
            new = np.arange(joined[0], len(network))
            self._covariance[new, new] = self._delay_spread_m2

    @property
    def speed(self) -> float:
        return float(1 / (self._given_slowness + self._slowness))

    @property
    def path_error_ns_per_km(self) -> float:
        return math.sqrt(self._growth) * 1e3 / LIGHT_M_PER_NS

    @property
    def delay_ns(self) -> Floats:
        return self._values["delay_m"] / LIGHT_M_PER_NS

    @property
    def delay_sigma_ns(self) -> Floats:
        """NaN where no stroke has told of the station."""
        sigma_ns = np.sqrt(self._covariance.diagonal()[:-1]) / LIGHT_M_PER_NS
        return np.where(self._normal.diagonal()[:-1] > 0, sigma_ns, np.nan)

    @property
    def sigma_ns(self) -> Floats:
        return np.sqrt(self._values["scatter"] * self._scale * self._site_m2) / LIGHT_M_PER_NS

    @property
    def doubt(self) -> Floats:
        """The unknowns' covariance, for strokes' ellipses. Until there is data, sites' own sigmas must cover it."""
        return self._covariance if self._normal[-1, -1] > 0 else np.empty((0, 0))

    def fill_variances(self, stations: Records) -> None:
        least_ns, least_ns_per_km = _SEARCH_SIGMA_NS, _SEARCH_NS_PER_KM
        stations["fit_m2"] = (self.sigma_ns * LIGHT_M_PER_NS) ** 2 + self._position_m2 + 1e-4
        stations["fit_growth"] = self._values["scatter"] * self._growth
        if self.learning:
            least_ns, least_ns_per_km = _LEARNING_SEARCH_SIGMA_NS, _LEARNING_SEARCH_NS_PER_KM
        stations["gate_m2"] = np.maximum(stations["fit_m2"], (least_ns * LIGHT_M_PER_NS) ** 2)
        stations["gate_growth"] = np.maximum(stations["fit_growth"], (least_ns_per_km * LIGHT_M_PER_NS / 1e3) ** 2)
        if self.learning:
            stations["gate_m2"] += 1 / (self._normal.diagonal()[:-1] / 10 + _DELAY_PRIOR_M**-2)
            stations["gate_growth"] += self._covariance[-1, -1]

    def undo(self, visits: Records) -> None:
        """Put back into residuals what was learnt when they were made, so that they hold whatever is learnt next."""
        visits["residual_m"] += self.correction_m(visits["station"], visits["range_m"])

    def correction_m(self, station: NDArray[np.int64], range_m: Floats) -> Floats:
        return np.asarray(self._values["delay_m"][station] + self._slowness * range_m)

    def forget(self, station: int, delay_m: float) -> None:
        """Start a station afresh, from this delay."""
        link = self._normal[:, station] / (self._normal[station, station] + self._prior()[station])
        self._right -= link * self._right[station]
        self._normal -= np.outer(link, self._normal[station])
        self._right[station] = self._normal[station] = self._normal[:, station] = 0
        self._values["prior_m"][station] = self._values["delay_m"][station] = delay_m
        self._values["scatter"][station] = 1
        self._recent, self._restored_freedom = None, self._freedom

    def restart(self) -> None:
        """Keep the values but not the trust in them: a misplaced station has bent them all."""
        self._normal, self._right, self._recent = self._normal * 1e-3, self._right * 1e-3, None
        self._restored_freedom = 0.0

    def learn(self, visits: Records) -> None:
        """`visits` have been through `undo`."""
        picks = _table(visits)
        if not len(picks.used):
            return
        size, young = len(self._site_m2), self._recent is None or len(self._recent.used) < 4 * len(picks.used)
        parts = zip(*([self._recent] if self._recent else []), picks, strict=True)
        self._recent = _Picks(*(np.concatenate(part)[-max(1000, 4 * size) :] for part in parts))
        kept = math.exp(-picks.used.sum() / (size * _MEMORY_PICKS))
        earlier_normal, earlier_right = self._normal * kept, self._right * kept
        for attempt in range(3 if young else 1):
            normal, right = self._normal_equations(picks, robust=attempt > 0 or not young)
            self._normal, self._right = earlier_normal + normal, earlier_right + right
            self._learn_scatter(self._recent, spent=self._solve())

    def _prior(self) -> Floats:
        return np.append(np.full(len(self._values["delay_m"]), 1 / self._delay_spread_m2), _SLOWNESS_PRIOR**-2)

    def _unknowns(self) -> Floats:
        return np.append(self._values["delay_m"] - self._values["prior_m"], self._slowness)

    def _variance_parts(self, picks: _Picks) -> tuple[Floats, Floats, Floats]:
        """What is known of each pick's variance, then what the scale and the growth multiply."""
        scatter = self._values["scatter"][picks.station]
        known_m2 = picks.clock_m2 + self._position_m2[picks.station] + 1e-4
        return known_m2, scatter * self._site_m2[picks.station], scatter * picks.range_m**2

    def _weight(self, picks: _Picks) -> Floats:
        known_m2, site_m2, range_m2 = self._variance_parts(picks)
        return picks.used / (known_m2 + self._scale * site_m2 + self._growth * range_m2)

    def _errors(self, picks: _Picks, weight: Floats, basis: Floats) -> Floats:
        """Residuals in sigmas, as they would be if the strokes were fitted again now."""
        return _left_over(basis, np.sqrt(weight) * (picks.excess_m - self.correction_m(picks.station, picks.range_m)))

    def _normal_equations(self, picks: _Picks, robust: bool) -> tuple[Floats, Floats]:
        size, weight = len(self._site_m2), self._weight(picks)
        basis = _absorbed(picks, weight)
        if robust:
            chi2 = np.sum(self._errors(picks, weight, basis) ** 2, axis=1)
            weight = weight / np.maximum(1, chi2 / (2 * picks.used.sum(axis=1) + 2))[:, None]
        root = np.sqrt(weight)
        excess = _left_over(basis, root * (picks.excess_m - self._values["prior_m"][picks.station]))
        ranges = _left_over(basis, root * picks.range_m)
        stations, normal = picks.station.ravel(), np.empty((size + 1, size + 1))
        basis = basis * root[:, :, None]
        pairs = (picks.station[:, :, None] * size + picks.station[:, None, :]).ravel()
        shared = np.bincount(pairs, (basis @ basis.transpose(0, 2, 1)).ravel(), size * size).reshape(size, size)
        normal[:size, :size] = np.diag(np.bincount(stations, weight.ravel(), size)) - shared
        normal[size, :size] = normal[:size, size] = np.bincount(stations, (root * ranges).ravel(), size)
        normal[size, size] = np.sum(ranges**2)
        return normal, np.append(np.bincount(stations, (root * excess).ravel(), size), np.sum(ranges * excess))

    def _solve(self) -> float:
        """Gives how many unknowns the data determines. The delays' spread is learnt too, as their prior."""
        prior = self._prior()
        unit = np.outer(prior**-0.5, prior**-0.5)
        self._covariance = np.linalg.inv(self._normal * unit + np.eye(len(prior))) * unit
        unknowns = self._covariance @ self._right
        self._values["delay_m"], self._slowness = self._values["prior_m"] + unknowns[:-1], float(unknowns[-1])
        determined = float(np.sum(1 - (prior * self._covariance.diagonal())[:-1]))
        spread_m2 = (float(np.sum(unknowns[:-1] ** 2)) + 0.3 * self._delay_spread_m2) / (determined + 0.3)
        self._delay_spread_m2 = max(spread_m2, _SMALLEST_DELAY_SPREAD_M**2)
        return determined + 1

    def _learn_scatter(self, picks: _Picks, spent: float) -> None:
        weight = self._weight(picks)
        basis = _absorbed(picks, weight)
        freedom = 1 - np.sum(basis**2, axis=2)
        telling = picks.used & (freedom > 0.02)
        total = float(freedom[telling].sum())
        if total < 2 * spent + _FEWEST_FREEDOM:
            return
        weight, freedom = weight[telling], freedom[telling]
        squares = self._errors(picks, self._weight(picks), basis)[telling] ** 2 / freedom
        squares = np.minimum(squares, 16 * max(1.0, float(np.mean(np.minimum(squares, 100))))) * total / (total - spent)
        known_m2, site_m2, range_m2 = (part[telling] for part in self._variance_parts(picks))
        scale, growth = _fit_two_variances(site_m2, range_m2, squares / weight - known_m2, freedom * weight**2)
        self._freedom = max(total, self._restored_freedom)
        trust = total / self._freedom
        least_scale = (_SMALLEST_SIGMA_NS * LIGHT_M_PER_NS) ** 2 / float(self._site_m2.max())
        self._scale = max(self._scale + trust * (scale - self._scale), least_scale)
        self._growth += trust * (growth - self._growth)

        station, size, scatter = picks.station[telling], len(self._site_m2), self._values["scatter"]
        seen = np.bincount(station, freedom * squares / np.average(squares, weights=freedom), size) * scatter
        learnt = (seen + _SCATTER_PRIOR_PICKS) / (np.bincount(station, freedom, size) + _SCATTER_PRIOR_PICKS)
        scatter += trust * (learnt / np.exp(np.log(learnt).mean()) - scatter)
