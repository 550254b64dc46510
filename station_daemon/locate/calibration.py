"""Station delays, the wave's speed and the picks' scatter, learnt from what strokes leave unexplained.

A stroke's own place and time absorb three of its picks. What is left is linear in the delays and the
slowness, and is summed into normal equations under a prior, so that whatever the data does not
determine stays as it was given. The scatter is fitted by restricted maximum likelihood.
"""

import base64
import math
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from station_daemon.locate.geodesy import Floats
from station_daemon.locate.network import Network, padded
from station_daemon.locate.residuals import PickTable, absorbed, fit_two_variances, left_over, pick_table
from station_daemon.locate.search import Records
from station_daemon.records import LIGHT_M_PER_NS

_DELAY_PRIOR_M = 2500 * LIGHT_M_PER_NS
_SMALLEST_DELAY_SPREAD_M = 20 * LIGHT_M_PER_NS
_SLOWNESS_PRIOR = 0.002
_SMALLEST_SIGMA_NS = 3.0
_SEARCH_SIGMA_NS, _SEARCH_NS_PER_KM = 30.0, 0.02  # covers the search's quick geodesic
_LEARNING_SEARCH_SIGMA_NS, _LEARNING_SEARCH_NS_PER_KM = 300.0, 1.0  # a storm may move to rougher paths
_MEMORY_PICKS = 3000.0  # a station
_SCATTER_PRIOR_PICKS = 30.0
_FEWEST_FREEDOM = 25.0
_STATION_DEFAULTS = {"prior_m": 0.0, "delay_m": 0.0, "scatter": 1.0}


def _packed(matrix: Floats) -> str:
    """Distant stations share no strokes, so the matrix is mostly zeros."""
    return base64.b64encode(zlib.compress(matrix.astype("<f8").tobytes(), 1)).decode()


def _unpacked(text: str, size: int) -> Floats:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f8").reshape(size, size).copy()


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
        self._values: dict[str, Floats] = {name: np.array(state.get(name, []), float) for name in _STATION_DEFAULTS}
        self._site_m2: Floats = np.empty(0)
        self._position_m2: Floats = np.empty(0)
        self._recent: PickTable | None = None
        size = len(self._values["delay_m"]) + 1
        self._normal: Floats = _unpacked(state["normal"], size) if state else np.zeros((size, size))
        self._right: Floats = np.array(state.get("right", [0.0]))
        self._right += self._normal[-1] * (state.get("given_slowness", self._given_slowness) - self._given_slowness)
        self._covariance = self._posterior_covariance()

    def state(self) -> dict[str, Any]:
        return {
            **{name: values.tolist() for name, values in self._values.items()},
            "slowness": self._given_slowness + self._slowness,
            "growth": self._growth,
            "scale": self._scale,
            "delay_spread_m2": self._delay_spread_m2,
            "freedom": self._freedom,
            "given_slowness": self._given_slowness,
            "normal": _packed(self._normal),
            "right": self._right.tolist(),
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
        """Against the mean of the calibrated stations, as a delay common to all moves nothing. NaN for the rest."""
        known = self._normal.diagonal()[:-1] > 0
        covariance, share = self._covariance[:-1, :-1], known / max(known.sum(), 1)
        variance_m2 = covariance.diagonal() - 2 * covariance @ share + share @ covariance @ share
        return np.where(known, np.sqrt(np.maximum(variance_m2, 0)) / LIGHT_M_PER_NS, np.nan)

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
        picks = pick_table(visits)
        if not len(picks.used):
            return
        size, young = len(self._site_m2), self._recent is None or len(self._recent.used) < 4 * len(picks.used)
        parts = zip(*([self._recent] if self._recent else []), picks, strict=True)
        self._recent = PickTable(*(np.concatenate(part)[-max(1000, 4 * size) :] for part in parts))
        kept = math.exp(-picks.used.sum() / (size * _MEMORY_PICKS))
        earlier_normal, earlier_right = self._normal * kept, self._right * kept
        for attempt in range(3 if young else 1):
            normal, right = self._normal_equations(picks, robust=attempt > 0 or not young)
            self._normal, self._right = earlier_normal + normal, earlier_right + right
            self._learn_scatter(self._recent, spent=self._solve())

    def _prior(self) -> Floats:
        return np.append(np.full(len(self._values["delay_m"]), 1 / self._delay_spread_m2), _SLOWNESS_PRIOR**-2)

    def _posterior_covariance(self) -> Floats:
        sigma = self._prior() ** -0.5
        unit = np.outer(sigma, sigma)
        return np.asarray(np.linalg.inv(self._normal * unit + np.eye(len(sigma))) * unit)

    def _variance_parts(self, picks: PickTable) -> tuple[Floats, Floats, Floats]:
        """What is known of each pick's variance, then what the scale and the growth multiply."""
        scatter = self._values["scatter"][picks.station]
        known_m2 = picks.clock_m2 + self._position_m2[picks.station] + 1e-4
        return known_m2, scatter * self._site_m2[picks.station], scatter * picks.range_m**2

    def _weight(self, picks: PickTable) -> Floats:
        known_m2, site_m2, range_m2 = self._variance_parts(picks)
        return picks.used / (known_m2 + self._scale * site_m2 + self._growth * range_m2)

    def _errors(self, picks: PickTable, weight: Floats, basis: Floats) -> Floats:
        """Residuals in sigmas, as they would be if the strokes were fitted again now."""
        return left_over(basis, np.sqrt(weight) * (picks.excess_m - self.correction_m(picks.station, picks.range_m)))

    def _normal_equations(self, picks: PickTable, robust: bool) -> tuple[Floats, Floats]:
        size, weight = len(self._site_m2), self._weight(picks)
        basis = absorbed(picks, weight)
        if robust:
            chi2 = np.sum(self._errors(picks, weight, basis) ** 2, axis=1)
            weight = weight / np.maximum(1, chi2 / (2 * picks.used.sum(axis=1) + 2))[:, None]
        root = np.sqrt(weight)
        excess = left_over(basis, root * (picks.excess_m - self._values["prior_m"][picks.station]))
        ranges = left_over(basis, root * picks.range_m)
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
        prior, self._covariance = self._prior(), self._posterior_covariance()
        unknowns = self._covariance @ self._right
        self._values["delay_m"], self._slowness = self._values["prior_m"] + unknowns[:-1], float(unknowns[-1])
        determined = float(np.sum(1 - (prior * self._covariance.diagonal())[:-1]))
        spread_m2 = (float(np.sum(unknowns[:-1] ** 2)) + 0.3 * self._delay_spread_m2) / (determined + 0.3)
        self._delay_spread_m2 = max(spread_m2, _SMALLEST_DELAY_SPREAD_M**2)
        return determined + 1

    def _learn_scatter(self, picks: PickTable, spent: float) -> None:
        weight = self._weight(picks)
        basis = absorbed(picks, weight)
        freedom = 1 - np.sum(basis**2, axis=2)
        telling = picks.used & (freedom > 0.02)
        total = float(freedom[telling].sum())
        if total < 2 * spent + _FEWEST_FREEDOM:
            return
        weight, freedom = weight[telling], freedom[telling]
        squares = self._errors(picks, self._weight(picks), basis)[telling] ** 2 / freedom
        squares = np.minimum(squares, 16 * max(1.0, float(np.mean(np.minimum(squares, 100))))) * total / (total - spent)
        known_m2, site_m2, range_m2 = (part[telling] for part in self._variance_parts(picks))
        scale, growth = fit_two_variances(site_m2, range_m2, squares / weight - known_m2, freedom * weight**2)
        self._freedom = max(total, self._restored_freedom)
        trust = total / self._freedom
        least_scale = (_SMALLEST_SIGMA_NS * LIGHT_M_PER_NS) ** 2 / float(self._site_m2.max())
        self._scale = max(self._scale + trust * (scale - self._scale), least_scale)
        self._growth += trust * (growth - self._growth)

        station, size, scatter = picks.station[telling], len(self._site_m2), self._values["scatter"]
        seen = np.bincount(station, freedom * squares / np.average(squares, weights=freedom), size) * scatter
        learnt = (seen + _SCATTER_PRIOR_PICKS) / (np.bincount(station, freedom, size) + _SCATTER_PRIOR_PICKS)
        scatter += trust * (learnt / np.exp(np.log(learnt).mean()) - scatter)
