"""How a stroke's signal reaches each station: along the WGS84 geodesic, and by reflections off the ionosphere."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hardware_sim.devices.sferic import (
    CLOUD_PULSE_NS,
    RETURN_STROKE_NS,
    TWILIGHT_IONOSPHERE_KM,
    Sferic,
    Wavelet,
    ground_wave,
    hop,
)
from hardware_sim.geodesy import WGS84, Floats
from hardware_sim.physics.land import Land
from hardware_sim.physics.weather import Discharge
from hardware_sim.scenario import PropagationSettings, SimulatedStation
from station_daemon.records import LIGHT_M_PER_NS

_V_M_PER_KA_AT_100_KM = 0.3  # the transmission-line model, with a return stroke at half of c, and no loss
_GROUND_FADING_KM, _SKY_FADING_KM = 1000.0, 4000.0  # over which each loses a further factor of e
_FIELD_SPREAD, _TAIL_SPREAD = 0.15, 0.25  # of the logarithm: from path to path, and from stroke to stroke

# Its height in km, and the share that it reflects at grazing incidence; steeper rays reflect less.
_IONOSPHERES = {"day": (72.0, 0.25), "twilight": (TWILIGHT_IONOSPHERE_KM, 0.35), "night": (88.0, 0.6)}
_HEIGHT_SPREAD_KM = 1.0  # from stroke to stroke
_MOST_HOPS = 3
_SHADOW_RAD = 0.05  # below the horizon, where a ray has faded by a factor of e

# Over lossy ground a step rises as 1 - exp(-(t / 2T)^2), with T^2 = permittivity * distance / (2 * conductivity * c).
_SOIL_NS2_PER_KM_OHM_M = 8.854e-12 * 1000 / (2 * LIGHT_M_PER_NS * 1e9) * 1e18
_SOIL_DELAY, _SOIL_FRONT = 1.67, 2.9  # in units of T: the step's half height, and its front's time scale


class Signal(NamedTuple):
    """One stroke at one station. The field is in V/m, and signed as the current is."""

    time_ns: int  # of the ground wave
    wave: Sferic
    bearing_deg: float | None = None  # of the stroke; None, like the stroke, for noise
    stroke: Discharge | None = None


def _v_m_per_ka(path_km: float, fading_km: float) -> float:
    return _V_M_PER_KA_AT_100_KM * 100 / path_km * math.exp(-path_km / fading_km)


class Paths:
    def __init__(
        self, stations: Sequence[SimulatedStation], propagation: PropagationSettings, rng: np.random.Generator
    ) -> None:
        self._lats, self._lons, self._delays_ns = np.array([(s.lat, s.lon, s.delay_ns) for s in stations]).T.copy()
        self._propagation, self._rng = propagation, rng
        self._land = Land(self._lats, self._lons, rng)

    def signals(self, stroke: Discharge) -> list[Signal]:
        """In the order of the stations."""
        count, model, rng = len(self._lats), self._propagation, self._rng
        starts = np.full(count, stroke.lon), np.full(count, stroke.lat)
        _, bearings_deg, metres = WGS84.inv(*starts, self._lons, self._lats)
        metres = np.hypot(metres, stroke.height_m)
        km = np.maximum(metres / 1000, 0.1)
        soil_ns, hills_ns = self._ground_effects_ns(stroke, km)
        late_ns = _SOIL_DELAY * soil_ns + hills_ns + rng.normal(0, model.path_error_ns_per_km * km)
        travel_ns = metres / (LIGHT_M_PER_NS * model.speed) + late_ns + self._delays_ns

        front_ns, tail_ns = CLOUD_PULSE_NS if stroke.cloud else RETURN_STROKE_NS
        tail_ns *= rng.lognormal(0, _TAIL_SPREAD)
        lift_km, luck = rng.normal(0, _HEIGHT_SPREAD_KM), rng.lognormal(0, _FIELD_SPREAD, (2, count))
        rows = np.column_stack([travel_ns, bearings_deg, km, _SOIL_FRONT * soil_ns, *luck]).tolist()
        signals = []
        for flight_ns, bearing_deg, range_km, blur_ns, ground_luck, sky_luck in rows:
            scales_ns = math.hypot(front_ns, blur_ns), math.hypot(tail_ns, blur_ns)
            flattening = (front_ns + tail_ns) / sum(scales_ns)  # the soil spreads a half-cycle and keeps its area
            ground_v_m = stroke.current_ka * _v_m_per_ka(range_km, _GROUND_FADING_KM) * flattening * ground_luck
            ground = ground_wave(ground_v_m, range_km, *scales_ns)
            source = ground._replace(height=stroke.current_ka * sky_luck)
            wave = Sferic((ground, *self._sky_waves(source, range_km, lift_km)))
            signals.append(Signal(stroke.time_ns + round(flight_ns), wave, bearing_deg, stroke))
        return signals

    def _ground_effects_ns(self, stroke: Discharge, km: Floats) -> tuple[Floats, Floats]:
        """The soil's time constant and the hills' delay, for each path."""
        conductivity_s_m, terrain_ns_per_km = self._propagation.conductivity_s_m, self._propagation.terrain_ns_per_km
        if not conductivity_s_m and not terrain_ns_per_km:
            return np.zeros_like(km), np.zeros_like(km)
        resistivity, hills = self._land.along(stroke.lat, stroke.lon)
        ohm_m = resistivity / (conductivity_s_m or math.inf)
        return np.sqrt(_SOIL_NS2_PER_KM_OHM_M * km * ohm_m), terrain_ns_per_km * km * hills

    def _sky_waves(self, source: Wavelet, range_km: float, lift_km: float) -> Iterator[Wavelet]:
        """`source` has the ground wave's shape, and a height in kA. Each reflection inverts it."""
        ionosphere_km, reflected = _IONOSPHERES[self._propagation.ionosphere]
        for hops in range(1, _MOST_HOPS + 1) if self._propagation.sky_wave else ():
            delay_ns, elevation_rad, path_km = hop(range_km, ionosphere_km + lift_km, hops)
            share = (-reflected * (range_km / path_km) ** 3) ** hops * math.exp(min(elevation_rad, 0) / _SHADOW_RAD)
            yield source.echo(share * _v_m_per_ka(path_km, _SKY_FADING_KM), delay_ns)
