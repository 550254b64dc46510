"""The shape of a sferic after a receiver's filters, and the comparator and converter that see it.

The ground wave is a sharp half-cycle and a weaker, longer one of the other sign, and it broadens with distance.
The sky wave is its echo off the ionosphere: later, broader and inverted. The shapes are plausible, not measured.
"""

from math import hypot
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.records import LIGHT_M_PER_NS

_Array = NDArray[np.float64]

_NEAR_WIDTH_NS, _DOUBLING_KM = 6000.0, 1500.0
_SKY_WIDENING, _IONOSPHERE_KM = 1.6, 80.0
_PEAK_AT = 3 - 3**0.5  # in widths from the onset


def _unscaled(widths: _Array) -> _Array:
    after = np.maximum(widths, 0)
    shape: _Array = after**2 * (3 - after) * np.exp(-after)
    return shape


_RISE_AT = np.linspace(0, _PEAK_AT, 400, dtype=np.float64)
_PEAK = float(_unscaled(_RISE_AT)[-1])
_RISE = _unscaled(_RISE_AT) / _PEAK
_HALF_AT = float(np.interp(0.5, _RISE, _RISE_AT))


class Sferic(NamedTuple):
    """Times are ns from where the ground wave rises through half its height; levels are shares of full scale."""

    amplitude: float  # of the ground wave, signed
    distance_km: float
    sky: float = 0.0  # the sky wave's size over the ground wave's

    def levels(self, times_ns: _Array) -> _Array:
        return sum(
            (
                height * _unscaled((times_ns - onset_ns) / width_ns) / _PEAK
                for height, onset_ns, width_ns in self._waves
            ),
            np.zeros_like(times_ns),
        )

    def crossing_ns(self, threshold: float, noise: float) -> float | None:
        """When a comparator fires, with that much noise on the signal just then."""
        for height, onset_ns, width_ns in self._waves:
            if abs(height) > threshold:
                return onset_ns + width_ns * float(np.interp((threshold - noise) / abs(height), _RISE, _RISE_AT))
        return None

    @property
    def _waves(self) -> list[tuple[float, float, float]]:
        """The height, onset and width of each."""
        width_ns = _NEAR_WIDTH_NS * (1 + self.distance_km / _DOUBLING_KM)
        ground = self.amplitude, -_HALF_AT * width_ns, width_ns
        if not self.sky:
            return [ground]
        detour_m = 1000 * (hypot(self.distance_km, 2 * _IONOSPHERE_KM) - self.distance_km)
        return [ground, (-self.amplitude * self.sky, ground[1] + detour_m / LIGHT_M_PER_NS, width_ns * _SKY_WIDENING)]


def digitise(levels: _Array, noise: float, rng: np.random.Generator) -> str:
    """Eight bits, offset binary, in hex."""
    steps = np.rint(128 + 128 * (levels + rng.normal(0, noise, levels.shape)))
    return steps.clip(0, 255).astype(np.uint8).tobytes().hex().upper()
