"""The stations that can be counted on, as the locator has learnt them and as they have just been listening."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from station_daemon.basics.arrays import Floats, Integers
from station_daemon.locate.propagation import Propagation
from station_daemon.records import LIGHT_M_PER_NS


class StationModels(NamedTuple):
    """Arrays with a value for each station."""

    site: Integers
    lat: Floats
    lon: Floats
    delay_ns: Floats
    sigma_ns: Floats  # of a pick at no distance
    reach_m: Floats
    efficiency: Floats  # the share of the strokes within its reach that it hears
    noise_per_s: Floats
    listening: Floats  # the share of the time in which its triggers were searched

    def take(self, rows: ArrayLike) -> "StationModels":
        return StationModels._make(column[np.asarray(rows)] for column in self)


def ground_wave_ns(wave: Propagation, range_m: ArrayLike) -> Floats:
    return np.divide(range_m, wave.speed * LIGHT_M_PER_NS)
