"""The stations that can be counted on, as the locator has learnt them and as they have just been listening."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from station_daemon.basics.arrays import Floats, Integers
from station_daemon.basics.geodesy import distance_bearing
from station_daemon.locate.propagation import Propagation
from station_daemon.records import LIGHT_M_PER_NS

_SKY_WAVE_NS = 150_000  # a sky wave comes up to this long after the ground wave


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

    def range_m(self, lat: ArrayLike, lon: ArrayLike) -> Floats:
        """From each of these points, with the stations along a last axis."""
        return distance_bearing(np.asarray(lat)[..., None], np.asarray(lon)[..., None], self.lat, self.lon)[0]


def ground_wave_ns(wave: Propagation, range_m: ArrayLike) -> Floats:
    return np.divide(range_m, wave.speed * LIGHT_M_PER_NS)


def flight_ns(wave: Propagation, baseline_m: Floats) -> Integers:
    """The greatest lag that a source anywhere could give between two stations."""
    return ground_wave_ns(wave, baseline_m).astype(np.int64) + _SKY_WAVE_NS
