"""Learns the model's `scale`, `power` and `overhead` from what followed its chances.

The logarithm of the hazard is linear in three coefficients. Each is its starting value, plus an offset for today's
weather, plus one for this network and climate. A Kalman filter follows the six offsets, and each fades back to 0.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.arrays import Floats
from station_daemon.nowcast.chance import ChanceModel

_START = ChanceModel()
_USUAL_LOG_ACTIVITY = -2.0  # near a chance of 30%; about this, errors of the scale and of the power are independent
_COEFFICIENTS = np.array([math.log(_START.scale) + _START.power * _USUAL_LOG_ACTIVITY, _START.power, _START.overhead])
_BOUNDS = (-3.0, 0.25, 0.0), (0.5, 0.9, 2.0)  # whatever is learnt, nearer lightning gives a higher chance
_COVARIANCE = np.diag(np.square([0.35, 0.05, 0.25, 0.2, 0.03, 0.15]))  # of the weather's offsets, then the climate's
_MEMORIES_MIN = np.repeat([3 * 60.0, 90 * 24 * 60.0], 3)
_CASE_WEIGHT = 0.2  # neighbouring cases share their storms, so that five tell about as much as one alone
_LEAST_ACTIVITY = 1e-6  # lightning that came to such a place had nothing to do with the forecast
_MOST_HAZARD = 4.0  # bounds the pull of one surprise


class Calibration:
    def __init__(self, state: dict[str, Any] | None = None) -> None:
        self._now_min, self._offsets, self._covariance = 0.0, np.zeros(6), _COVARIANCE
        if state is not None:
            self._now_min = float(state["minute"])
            self._offsets = np.array(state["offsets"], float).reshape(6)
            self._covariance = np.array(state["covariance"], float).reshape(6, 6)
            if not np.isfinite(self._now_min + self._offsets + np.linalg.cholesky(self._covariance)).all():
                raise ValueError("the forecast's calibration is damaged")

    def state(self) -> dict[str, Any]:
        return {"minute": self._now_min, "offsets": self._offsets.tolist(), "covariance": self._covariance.tolist()}

    def advance(self, now_min: float) -> None:
        kept = np.exp(-abs(now_min - self._now_min) / _MEMORIES_MIN)
        self._covariance = _COVARIANCE + np.outer(kept, kept) * (self._covariance - _COVARIANCE)
        self._now_min, self._offsets = now_min, kept * self._offsets

    @property
    def model(self) -> ChanceModel:
        level, power, overhead = np.clip(self._coefficients(), *_BOUNDS).tolist()
        return replace(_START, scale=math.exp(level - power * _USUAL_LOG_ACTIVITY), power=power, overhead=overhead)

    def learn(self, activity: Floats, cover: Floats, struck: NDArray[np.bool_]) -> None:
        """From circles of the model's own radius."""
        told = activity > _LEAST_ACTIVITY
        terms = np.column_stack([np.ones(told.sum()), np.log(activity[told]) - _USUAL_LOG_ACTIVITY, cover[told]])
        hazards = np.clip(np.exp(terms @ self._coefficients()), 1e-9, _MOST_HAZARD)
        chances, terms = -np.expm1(-hazards), np.tile(terms, 2)
        information = (terms.T * (_CASE_WEIGHT * hazards**2 * (1 - chances) / chances)) @ terms
        self._covariance = np.linalg.inv(np.linalg.inv(self._covariance) + information)
        pulls = _CASE_WEIGHT * hazards / chances * (struck[told] - chances)
        self._offsets = self._offsets + self._covariance @ terms.T @ pulls

    def _coefficients(self) -> Floats:
        return np.asarray(_COEFFICIENTS + self._offsets[:3] + self._offsets[3:])
