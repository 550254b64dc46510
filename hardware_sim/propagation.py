"""How a stroke's signal reaches each station: along the WGS84 geodesic, and once off the ionosphere."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hardware_sim.scenario import Propagation, Station
from hardware_sim.weather import WGS84, Discharge
from station_daemon.records import LIGHT_M_PER_NS

_V_M_PER_KA_AT_100_KM = 0.3  # the transmission-line model, with a return stroke at half of c
_GROUND_FADING_KM, _SKY_FADING_KM = 1000.0, 4000.0  # over which each loses a further factor of e
_IONOSPHERE_KM = 80.0
_REFLECTED_SHARE = 0.35  # at grazing incidence; steeper rays reflect less
_FIELD_SPREAD = 0.15  # of the logarithm, from path to path

Array = NDArray[np.float64]


class Signal(NamedTuple):
    """One stroke at one station. The field is signed as the current is."""

    time_ns: int  # of the ground wave
    ground_v_m: float
    sky_share: float  # the sky wave's size over the ground wave's
    distance_km: float
    stroke: Discharge | None = None  # None for noise


def _v_m_per_ka(path_km: Array, fading_km: float) -> Array:
    return _V_M_PER_KA_AT_100_KM * 100 / path_km * np.exp((100 - path_km) / fading_km)


class Paths:
    def __init__(self, stations: Sequence[Station], propagation: Propagation, rng: np.random.Generator) -> None:
        self._lats, self._lons, self._delays_ns = np.array([(s.lat, s.lon, s.delay_ns) for s in stations]).T.copy()
        self._propagation, self._rng = propagation, rng

    def signals(self, stroke: Discharge) -> list[Signal]:
        """In the order of the stations."""
        count, model = len(self._lats), self._propagation
        metres = WGS84.inv(np.full(count, stroke.lon), np.full(count, stroke.lat), self._lons, self._lats)[2]
        km = np.maximum(metres / 1000, 0.1)
        terrain_ns = self._rng.normal(0, model.path_error_ns_per_km * km)
        travel_ns = metres / (LIGHT_M_PER_NS * model.speed) + terrain_ns + self._delays_ns
        luck = self._rng.lognormal(0, _FIELD_SPREAD, (2, count))
        hop_km = np.hypot(km, 2 * _IONOSPHERE_KM)
        reflected = model.sky_wave * _REFLECTED_SHARE * (km / hop_km) ** 3
        ground = _v_m_per_ka(km, _GROUND_FADING_KM) * luck[0]
        sky = _v_m_per_ka(hop_km, _SKY_FADING_KM) * luck[1] * reflected
        columns = np.rint(travel_ns).astype(np.int64) + stroke.time_ns, stroke.current_ka * ground, sky / ground, km
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return [Signal._make((*row, stroke)) for row in rows]
