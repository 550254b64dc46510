"""What a ground wave's rise and fall tell: a return stroke from a cloud pulse, and how much of its peak was lost."""

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.arrays import Floats
from station_daemon.records import Triggers

GROUND, UNKNOWN, CLOUD = "ground", "", "cloud"

_SHORTEST_STROKE_NS = 9500.0  # from the peak to a fifth of it; networks have long drawn the line near 10 us
_LARGEST_RATIO = 2.0  # to that line; beyond it one pick could outvote several
_SETTLED = 0.22  # of the summed log ratios: real widths overlap, so a lone pick must be a quarter beyond the line
_WEAKEST_POSITIVE_KA, _STRONGEST_CLOUD_KA = 15.0, 30.0  # past these, real catalogues hold mostly the other type
_LEAST_ASYMMETRY = 2.0  # of a return stroke's fall to its rise; a narrow-band receiver rings with 1.2 to 1.7
_FALL = 0.8  # of the peak, by the end of a width


def unflattening(triggers: Triggers) -> Floats:
    """The peak at the source over the peak that was seen, or 1 without a shape.

    Soil and filters spread the front and leave the tail, so the tail is carried back to the middle of the front.
    """
    half_rise_ns = triggers["rise_ns"].astype(float) / 2
    fall_ns = np.maximum(triggers["width_ns"] - half_rise_ns, 2 * _LEAST_ASYMMETRY * half_rise_ns)
    return np.asarray(np.nan_to_num(1 + _FALL * half_rise_ns / np.maximum(fall_ns, 1), nan=1.0))


def classify(stroke: NDArray[np.intp], triggers: Triggers, strokes: int) -> NDArray[np.str_]:
    """GROUND, CLOUD or UNKNOWN for each stroke. `stroke` says whose each trigger is."""
    rise_ns = triggers["rise_ns"].astype(float)
    fall_ns = triggers["width_ns"] - rise_ns / 2
    line_ns = np.hypot(_SHORTEST_STROKE_NS, rise_ns)  # whatever slowed the front has stretched the fall as much
    evidence = np.nan_to_num(np.log(np.clip(fall_ns / line_ns, 1 / _LARGEST_RATIO, _LARGEST_RATIO)))
    # A long, even half-cycle is what a narrow band or a long path makes of any pulse, and says nothing.
    evidence[(fall_ns > _SHORTEST_STROKE_NS) & (fall_ns < _LEAST_ASYMMETRY * rise_ns)] = 0
    votes = np.bincount(stroke, evidence, strokes)
    return np.select([votes > _SETTLED, votes < -_SETTLED], [GROUND, CLOUD], UNKNOWN)


def borne_out(types: NDArray[np.str_], size_ka: Floats, sign: Floats) -> NDArray[np.str_]:
    """UNKNOWN where the current speaks against the widths."""
    is_weak_positive = (types == GROUND) & (sign > 0) & (size_ka < _WEAKEST_POSITIVE_KA)
    return np.where(is_weak_positive | ((types == CLOUD) & (size_ka > _STRONGEST_CLOUD_KA)), UNKNOWN, types)
