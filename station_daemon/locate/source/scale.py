"""What shared strokes cannot tell: the unit of the network's strengths."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from station_daemon.basics.arrays import Floats

V_M_PER_KA = 0.3  # at 100 km over a perfect ground: the transmission-line model, with a return stroke at half of c
MEDIAN_GROUND_STROKE_KA = 15.0  # between the medians of first strokes, 20 to 30 kA, and of later ones, 12 kA

_FEWEST_STROKES = 50  # whose median is good to about a tenth
_MEMORY = 50_000  # strokes: several storms, since one storm's median can be unusual
_GAIN_OUTLYING = 0.5  # from the median, in log gain: one wrong full_scale_v_m does not move the scale far


class Scale(NamedTuple):
    log_v_m: float  # of a strength of 1, at 100 km
    assumed: bool


@dataclass
class GroundStrokes:
    """A running summary of the strokes to ground."""

    count: float = 0.0
    log_median: float = 0.0  # of their strengths

    def add(self, log_strength: Floats) -> None:
        if len(log_strength):
            share = len(log_strength) / (self.count + len(log_strength))
            self.log_median += share * (float(np.median(log_strength)) - self.log_median)
            self.count = min(self.count + len(log_strength), _MEMORY)


def find_scale(log_gain: Floats, log_full_scale: Floats, strokes: GroundStrokes) -> Scale | None:
    """From the stations that state their full scale, or else from the median stroke. Both arrays may hold NaN."""
    offers = log_gain + log_full_scale
    if (offers := offers[np.isfinite(offers)]).size:
        middle = np.median(offers)
        return Scale(float(np.clip(offers, middle - _GAIN_OUTLYING, middle + _GAIN_OUTLYING).mean()), False)
    if strokes.count >= _FEWEST_STROKES:
        return Scale(math.log(MEDIAN_GROUND_STROKE_KA * V_M_PER_KA) - strokes.log_median, True)
    return Scale(0.0, False) if np.isnan(log_gain).all() else None  # with nothing learnt, only stated gains count
