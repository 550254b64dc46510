"""The model of the wave, as one value. `model/travel.py` turns it into travel times and their variances."""

from typing import NamedTuple, TypeVar

from station_daemon.basics.arrays import Floats
from station_daemon.basics.geodesy import WGS84, Earth
from station_daemon.records import LIGHT_M_PER_NS

Values = TypeVar("Values", float, Floats)

DEFAULT_SPEED = 1.0
# Of a real pulse's front. The air takes 0.0003, and by Wait's theory ordinary soil and the Earth's bulge take the rest.
USUAL_SPEED = 0.997
DEFAULT_PATH_ERROR_NS_PER_KM = 3.0  # soil and hills delay a ground wave by a few microseconds in 1,000 km
SPEED_LIMITS, PATH_ERROR_LIMITS_NS_PER_KM = (0.9, 1.1), (0.0, 1000.0)  # of what a user may give

# Phases. SKY is one hop off the ionosphere. MULTI_HOP is a far stroke's sky wave, whose number of hops is not known.
GROUND, SKY, MULTI_HOP = range(3)


class Propagation(NamedTuple):
    """Every number must be a float, or the kernels are compiled again."""

    speed: float = DEFAULT_SPEED  # of the ground wave, over c
    path_error_ns_per_km: float = DEFAULT_PATH_ERROR_NS_PER_KM
    ionosphere_m: float = 81e3  # it reflects at 70 to 75 km by day and 85 to 90 km by night
    ionosphere_sigma_m: float = 7e3
    ground_wave_range_m: float = 1200e3  # where half the picks are sky waves: the first hop is stronger from 1,000 km
    late_share: float = 0.01  # of picks that are late by a delay that no phase explains
    earth: Earth = WGS84

    @classmethod
    def given(cls, speed: float, path_error_ns_per_km: float, earth: Earth = WGS84) -> "Propagation":
        return cls(float(speed), float(path_error_ns_per_km), earth=earth)

    @property
    def path_variance(self) -> float:
        """The variance of a pick, in square metres, for each square metre of range."""
        return (self.path_error_ns_per_km * LIGHT_M_PER_NS / 1e3) ** 2


def site_variance_m2(sigma_ns: float, position_sigma_m: Values) -> Values:
    """The part of a pick's variance that is its station's. A centimetre keeps the weight finite."""
    return (sigma_ns * LIGHT_M_PER_NS) ** 2 + position_sigma_m**2 + 1e-4


def phase_name(phase: int) -> str:
    return "ground" if phase == GROUND else "sky"
