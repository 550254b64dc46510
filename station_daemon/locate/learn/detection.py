"""The chance that a station triggers on a stroke, and each station's reach and efficiency as the data shows them.

    P(trigger) = efficiency / (1 + (range / (reach * strength))^6)

Silence is evidence only as far as this is known, and an all-clear rests on it. Strengths are not observed, so reach and
efficiency are learnt by expectation-maximisation, from strokes that would have been located without the station.
"""

import math
from typing import Any

import numpy as np

from station_daemon.basics.arrays import Floats, Records
from station_daemon.locate.model.travel import STEEPNESS, detection_curve
from station_daemon.locate.search.geometry import padded
from station_daemon.locate.search.observe import NO_PHASE

_USUAL_REACH_M = 800e3  # of a median stroke, until the data says otherwise: modest, since an all-clear rests on it
_REACH_OVER_HEARD = 1.3  # a station that hears four strokes in five of a storm reaches this much further
_REACH_LIMITS_M = (20e3, 12_000e3)
_STROKE_MEMORY = 300.0
_PRIOR_EFFICIENCY, _PRIOR_STROKES = 0.93, 10.0
_REACH_PRIOR_INFORMATION = 1 / 0.15**2  # stations of one network differ in reach by about 15%
_PER_STATION = ("log_reach", "reach_information", "heard", "in_reach")


class DetectionModel:
    """Decaying sums, a value for each station. `log_reach` is relative to the network's."""

    def __init__(self, state: dict[str, Any]) -> None:
        self._sums: dict[str, Floats] = {name: np.array(state.get(name, []), float) for name in _PER_STATION}
        self._network_log_reach = float(state.get("network_log_reach", 0.0))
        self._reach_strokes = float(state.get("reach_strokes", 0.0))
        # Strokes with amplitudes, and the sum over them of the log range at which the network hears a unit source.
        self._measured, self._log_unit_reaches = map(float, state.get("threshold", (0.0, 0.0)))

    def state(self) -> dict[str, Any]:
        return {
            **{name: values.tolist() for name, values in self._sums.items()},
            "network_log_reach": self._network_log_reach,
            "reach_strokes": self._reach_strokes,
            "threshold": [self._measured, self._log_unit_reaches],
        }

    def follow(self, size: int) -> None:
        self._sums = {name: padded(values, size) for name, values in self._sums.items()}

    def forget(self, station: int) -> None:
        for values in self._sums.values():
            values[station] = 0

    def note_ranges(self, observations: Records) -> None:
        """From strokes that every listening station had to hear. They show only that the reach is at least so long."""
        if len(observations):
            starts = np.flatnonzero(np.diff(observations["stroke"], prepend=-1))
            heard_m = float(np.quantile(np.maximum.reduceat(observations["range_m"], starts), 0.75))
            self._network_log_reach = max(
                self._network_log_reach, math.log(_REACH_OVER_HEARD * heard_m / _USUAL_REACH_M)
            )

    @property
    def _log_reach(self) -> float:
        return math.log(_USUAL_REACH_M) + self._network_log_reach

    @property
    def reach_m(self) -> Floats:
        return np.asarray(np.clip(np.exp(self._log_reach + self._sums["log_reach"]), *_REACH_LIMITS_M))

    @property
    def efficiency(self) -> Floats:
        """The share of strokes in reach that a station reports."""
        heard = self._sums["heard"] + _PRIOR_EFFICIENCY * _PRIOR_STROKES
        return np.clip(heard / (self._sums["in_reach"] + _PRIOR_STROKES), 0.05, 0.98)

    def log_strengths(self, strengths: Records) -> Floats:
        """By amplitudes where there are any: who heard a stroke says little once every station has."""
        if not self._measured:
            return np.asarray(strengths["from_detection"])
        measured = strengths["from_amplitudes"] + self._log_unit_reaches / self._measured
        return np.where(np.isnan(measured), strengths["from_detection"], measured - self._log_reach)

    def learn(self, observations: Records, strengths: Records) -> Floats:
        """One step of expectation-maximisation. Gives for each observation the chance that the station heard."""
        sums, station, picked = self._sums, observations["station"], observations["phase"] != NO_PHASE
        efficiency, reach_m = self.efficiency[station], self.reach_m[station] * np.exp(observations["log_strength"])
        near = detection_curve(observations["range_m"], reach_m)
        late = near * efficiency * observations["late_odds"]
        unpicked = 1 - near * efficiency + late
        heard = np.where(picked, 1.0, late / unpicked)
        in_reach = np.where(picked, 1.0, (late + near * (1 - efficiency)) / unpicked)
        self._learn_threshold(strengths)

        def by_station(values: Floats) -> Floats:
            return np.bincount(station, values, len(sums["heard"])).astype(float)

        kept = np.exp(-by_station(in_reach) / _STROKE_MEMORY)
        sums["heard"] = sums["heard"] * kept + by_station(heard)
        sums["in_reach"] = sums["in_reach"] * kept + by_station(in_reach)
        sums["reach_information"] = sums["reach_information"] * kept + by_station(STEEPNESS**2 * near * (1 - near))
        step = by_station(STEEPNESS * (in_reach - near)) / (sums["reach_information"] + _REACH_PRIOR_INFORMATION)
        sums["log_reach"] += np.clip(step, -0.3, 0.3)
        sums["log_reach"] = np.clip(sums["log_reach"] - sums["log_reach"].mean(), -3, 3)

        log_strengths = observations["log_strength"][np.flatnonzero(np.diff(observations["stroke"], prepend=-1))]
        self._reach_strokes = min(self._reach_strokes / 2, _STROKE_MEMORY) + len(log_strengths)
        self._network_log_reach += float(log_strengths.sum()) / (self._reach_strokes + _PRIOR_STROKES)
        lowest, highest = (math.log(limit_m / _USUAL_REACH_M) for limit_m in _REACH_LIMITS_M)
        self._network_log_reach = min(max(self._network_log_reach, lowest), highest)
        return heard

    def _learn_threshold(self, strengths: Records) -> None:
        offsets = self._log_reach + strengths["from_detection"] - strengths["from_amplitudes"]
        offsets = offsets[np.isfinite(offsets)]
        kept = math.exp(-len(offsets) / _STROKE_MEMORY)
        self._measured = self._measured * kept + len(offsets)
        self._log_unit_reaches = self._log_unit_reaches * kept + float(offsets.sum())
