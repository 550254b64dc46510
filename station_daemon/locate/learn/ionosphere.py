"""What strokes show of the sky wave: how far the ground wave comes first, the mirror's height, and late picks.

Beyond about 1,000 km the first hop is stronger than the ground wave, and comes tens of microseconds after it. Taken for
the ground wave it would move a stroke by kilometres. The mirror rises by 15 km at dusk, so old heights fade fast.
"""

import math
from typing import Any

import numpy as np

from station_daemon.basics.arrays import Floats, Records
from station_daemon.locate.model.travel import detection_curve, one_hop
from station_daemon.locate.propagation import GROUND, SKY, Propagation
from station_daemon.locate.search.geometry import Geometry
from station_daemon.locate.search.observe import NO_PHASE

_PRIOR = Propagation()
_LOG_RANGE_FACTORS = np.linspace(-1.0, 2.0, 31)  # the ground-wave ranges that are tried, about the prior one
_LOG_RANGE_SIGMA = 0.3
_AMBIGUOUS_FROM_M = 500e3  # nearer picks are ground waves whatever that range is
_WRONG_PHASES = 0.003  # the share of picks that take a phase by chance
_HEIGHT_LIMITS_M, _LEAST_HEIGHT_SIGMA_M = (60e3, 100e3), 1.5e3  # the D region, by day and night
_MEMORY_PICKS, _HEIGHT_MEMORY_PICKS = 3000.0, 300.0
_HEIGHT_MEMORY_S = 1800.0  # dusk moves the mirror within an hour
_PRIOR_PICKS, _PRIOR_HEIGHT_PICKS = 50.0, 3.0
_SUMS = ("late_picks", "picks", "heights", "height_sum_m", "height_sum_m2")


class Ionosphere:
    """Decaying sums. Heights are summed as departures from the prior one."""

    def __init__(self, state: dict[str, Any]) -> None:
        self._sums = {name: float(state.get(name, 0.0)) for name in _SUMS}
        self._log_likelihood = np.array(state.get("range_log_likelihood", 0 * _LOG_RANGE_FACTORS), float)
        self._prior_range_m = _PRIOR.ground_wave_range_m

    def state(self) -> dict[str, Any]:
        return {**self._sums, "range_log_likelihood": self._log_likelihood.tolist()}

    def follow(self, geometry: Geometry) -> None:
        """A network that is too sparse for any ground wave is taken at its word that its stations' picks agree."""
        self._prior_range_m = max(_PRIOR.ground_wave_range_m, 1.5 * geometry.usual_spacing_m)

    def applied(self, propagation: Propagation) -> Propagation:
        sums, log_posterior = self._sums, self._log_likelihood - (_LOG_RANGE_FACTORS / _LOG_RANGE_SIGMA) ** 2 / 2
        log_factor = np.average(_LOG_RANGE_FACTORS, weights=np.exp(log_posterior - log_posterior.max()))
        late_share = (sums["late_picks"] + _PRIOR.late_share * _PRIOR_PICKS) / (sums["picks"] + _PRIOR_PICKS)
        count = sums["heights"] + _PRIOR_HEIGHT_PICKS
        departure_m = sums["height_sum_m"] / count
        variance_m2 = (sums["height_sum_m2"] + _PRIOR_HEIGHT_PICKS * _PRIOR.ionosphere_sigma_m**2) / count
        return propagation._replace(
            ionosphere_m=min(max(_PRIOR.ionosphere_m + departure_m, _HEIGHT_LIMITS_M[0]), _HEIGHT_LIMITS_M[1]),
            ionosphere_sigma_m=math.sqrt(max(variance_m2 - departure_m**2, _LEAST_HEIGHT_SIGMA_M**2)),
            ground_wave_range_m=self._prior_range_m * math.exp(log_factor),
            late_share=min(max(late_share, 0.002), 0.5),
        )

    def age(self, elapsed_s: float) -> None:
        for name in _SUMS[2:]:
            self._sums[name] *= math.exp(-elapsed_s / _HEIGHT_MEMORY_S)

    def learn_late_share(self, propagation: Propagation, observations: Records, heard: Floats) -> None:
        near = observations["range_m"] < 0.7 * propagation.ground_wave_range_m
        kept = math.exp(-near.sum() / _MEMORY_PICKS)
        late = float(heard[near & (observations["phase"] == NO_PHASE)].sum())
        self._sums["late_picks"] = self._sums["late_picks"] * kept + late
        self._sums["picks"] = self._sums["picks"] * kept + float(heard[near].sum())

    def learn_phases(self, propagation: Propagation, observations: Records) -> None:
        """From strokes that a station heard from close by, as only there is the ground wave known for what it is."""
        stroke, phase, range_m = observations["stroke"], observations["phase"], observations["range_m"]
        anchored = np.bincount(stroke, (phase == GROUND) & (range_m < propagation.ground_wave_range_m / 2))[stroke] > 0
        informative = anchored & (phase != NO_PHASE) & (range_m > _AMBIGUOUS_FROM_M)
        informative &= np.cumsum(informative) <= _MEMORY_PICKS
        ground = detection_curve(range_m[informative, None], self._prior_range_m * np.exp(_LOG_RANGE_FACTORS))
        chance = np.where(phase[informative, None] == GROUND, ground, 1 - ground)
        self._log_likelihood *= math.exp(-informative.sum() / _MEMORY_PICKS)
        self._log_likelihood += np.log(chance + _WRONG_PHASES).sum(axis=0)
        fixed = np.bincount(stroke, phase == GROUND)[stroke] >= 3
        self._learn_height(propagation, observations[anchored & fixed & (phase == SKY)])

    def _learn_height(self, propagation: Propagation, sky: Records) -> None:
        redundancy = 1 - sky["predicted_m2"] / sky["variance_m2"]
        sky, redundancy = sky[redundancy > 0.6], redundancy[redundancy > 0.6]
        slopes = np.array([one_hop(propagation, range_m)[2] for range_m in sky["range_m"].tolist()])
        departures_m = propagation.ionosphere_m - _PRIOR.ionosphere_m + sky["residual_m"] / redundancy / slopes
        kept = math.exp(-len(sky) / _HEIGHT_MEMORY_PICKS)
        for power, name in enumerate(_SUMS[2:]):
            self._sums[name] = self._sums[name] * kept + float(np.sum(departures_m**power))
