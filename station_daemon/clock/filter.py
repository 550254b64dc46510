"""A bank of Kalman filters over a counter's phase, rate and drift, weighed by how well each predicts the pulses.

One pulse is off by tens of nanoseconds, and a counter's rate wanders with its temperature. Averaging removes the first
error and adds the second, so the best length to average over depends on both, and no user knows either for their parts.

Phase is what the counter reads at a true second, less what a perfect one would. A filter's gains depend only on
the oscillator's wander as a multiple of the pulse's jitter. So the bank spans those multiples, keeps covariances
in units of the jitter's variance, and each filter reads the jitter off its own innovations.
"""

from math import exp, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

# The variance a second of the random walks of rate and of drift: from an oven to a bare crystal in the sun.
_RATE_WALK, _DRIFT_WALK = (
    grid.ravel() ** 2 for grid in np.meshgrid(np.logspace(-3.5, 1, 14), np.logspace(-5, -0.5, 10))
)
_FORGETTING_FACTOR = 1 - 1 / 600  # of the evidence, each pulse
_FIRST_JITTER_NS = 70.0  # near the worst receiver, so that the first sigmas err on the large side
_FIRST_DRIFT_NS = 100.0  # a second squared, at that jitter
_HOLDOVER_INFLATION = 4.0  # on the variance of unseen wander: a temperature swing is smoother and longer than a walk


class ClockEstimate(NamedTuple):
    """The weighted mean of the bank at its latest pulse."""

    phase_ns: float
    rate_ns: float  # a second
    drift_ns: float  # a second squared
    variance: tuple[float, ...]  # of the phase, as a polynomial in the seconds since, lowest power first
    rate_walk: float
    drift_walk: float
    jitter_ns: float

    def phase_after(self, seconds: float) -> float:
        return self.phase_ns + seconds * (self.rate_ns + seconds * self.drift_ns / 2)

    def variance_after(self, seconds: float) -> float:
        """Of the phase, in ns squared. Negative seconds look back."""
        a, b, c, d, e = self.variance
        known = a + seconds * (b + seconds * (c + seconds * (d + seconds * e)))
        if -1 <= seconds <= 0:
            return known  # between two pulses, wander has had no room
        span = abs(seconds)
        return known + _HOLDOVER_INFLATION * (self.rate_walk * span**3 / 3 + self.drift_walk * span**5 / 20)


def _motion(seconds: float) -> tuple[_Array, _Array]:
    """The transition over that long, and each filter's process noise."""
    t = seconds
    transition = np.array([[1, t, t * t / 2], [0, 1, t], [0, 0, 1]])
    of_rate = np.array([[t**3 / 3, t**2 / 2, 0], [t**2 / 2, t, 0], [0, 0, 0]])
    of_drift = np.array([[t**5 / 20, t**4 / 8, t**3 / 6], [t**4 / 8, t**3 / 3, t**2 / 2], [t**3 / 6, t**2 / 2, t]])
    return transition, _RATE_WALK[:, None, None] * of_rate + _DRIFT_WALK[:, None, None] * of_drift


_ONE_SECOND = _motion(1.0)


class FilterBank:
    """What it has learnt of the receiver and the oscillator outlasts `start`."""

    def __init__(self, step_ns: float) -> None:
        self._least_variance = step_ns**2 / 12
        self._first_variance = _FIRST_JITTER_NS**2 + self._least_variance
        self._pulses = 0.0
        self._squares = np.zeros_like(_RATE_WALK)  # of the normalised innovations
        self._log_variances = np.zeros_like(_RATE_WALK)

    def start(self, seconds: float, phase_ns: float) -> ClockEstimate:
        """Begin from a pulse at phase zero and a second one that much later."""
        drift = _FIRST_DRIFT_NS**2 / self._first_variance
        through_both = np.array([[1, 1 / seconds, 0], [1 / seconds, 2 / seconds**2, 0], [0, 0, 0]])
        bend = np.array([0, seconds / 2, 1])
        self._covariance = np.tile(through_both + drift * np.outer(bend, bend), (len(_RATE_WALK), 1, 1))
        self._covariance[:, 1, 1] += _RATE_WALK * seconds / 3
        self._state = np.tile([phase_ns, phase_ns / seconds, 0.0], (len(_RATE_WALK), 1))
        return self._weighted_mean()

    def update(self, seconds: float, phase_ns: float) -> ClockEstimate:
        """Take in a pulse, that long after the last."""
        transition, noise = _ONE_SECOND if seconds == 1 else _motion(seconds)
        state = self._state @ transition.T
        covariance = transition @ self._covariance @ transition.T + noise
        innovation, variance = phase_ns - state[:, 0], covariance[:, 0, 0] + 1
        cross = covariance[:, :, 0]
        self._state = state + cross * (innovation / variance)[:, None]
        covariance = covariance - cross[:, :, None] * cross[:, None, :] / variance[:, None, None]
        self._covariance = (covariance + covariance.transpose(0, 2, 1)) / 2  # or rounding builds up over weeks
        self._pulses = _FORGETTING_FACTOR * self._pulses + 1
        self._squares = _FORGETTING_FACTOR * self._squares + innovation**2 / variance
        self._log_variances = _FORGETTING_FACTOR * self._log_variances + np.log(variance)
        return self._weighted_mean()

    def _weighted_mean(self) -> ClockEstimate:
        prior = 3 * exp(-self._pulses / 5)  # pulses' worth, soon forgotten
        pulses, squares = self._pulses + prior, self._squares + prior * self._first_variance
        jitter = np.maximum(squares / pulses, self._least_variance)
        deviance = self._log_variances + pulses * np.log(jitter) + squares / jitter
        weights = np.exp((deviance.min() - deviance) / 2)
        weights /= weights.sum()
        mean = weights @ self._state
        deviations, scaled = self._state - mean, weights * jitter
        c = ((scaled @ self._covariance.reshape(-1, 9)).reshape(3, 3) + (deviations.T * weights) @ deviations).tolist()
        phase_ns, rate_ns, drift_ns = mean.tolist()
        variance = c[0][0], 2 * c[0][1], c[1][1] + c[0][2], c[1][2], c[2][2] / 4
        rate_walk, drift_walk = float(scaled @ _RATE_WALK), float(scaled @ _DRIFT_WALK)
        return ClockEstimate(phase_ns, rate_ns, drift_ns, variance, rate_walk, drift_walk, sqrt(scaled.sum()))
