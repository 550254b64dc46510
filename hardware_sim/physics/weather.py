"""Moving storm cells, and the flashes that they throw."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from hardware_sim.geodesy import around, moved
from hardware_sim.scenario import Storm
from station_daemon.basics.utc import NS_PER_S

# A third of flashes have one stroke, and the mean is 3.7, about 62 ms apart.
_POSITIVE_SHARE = 0.1  # these have one stroke
_SINGLE_NEGATIVE_SHARE = 0.26
_MEAN_LATER_STROKES = 4.1
_INTERVAL_S, _INTERVAL_SPREAD, _LONGEST_INTERVAL_S, _LONGEST_FLASH_S = 0.062, 0.7, 0.5, 1.0
_NEW_CHANNEL_SHARE, _NEW_CHANNEL_M = 0.3, 1400.0
_NEGATIVE_CLOUD_SHARE, _PULSE_INTERVAL_S = 0.2, 0.005
# Peak currents are log-normal: the median in kA, and the spread of the logarithm.
_FIRST, _LATER, _POSITIVE, _CLOUD = (-30.0, 0.6), (-12.0, 0.6), (35.0, 0.9), (5.0, 0.6)


class Discharge(NamedTuple):
    """A true stroke."""

    time_ns: int
    lat: float
    lon: float
    current_ka: float
    cloud: bool = False
    height_m: float = 0.0


FlashesBySecond = Iterator[list[Discharge]]  # for each second from 0, the flashes that begin in it


def _scattered(rng: np.random.Generator, place: tuple[float, float], sigma_m: float) -> tuple[float, float]:
    return moved(*place, rng.uniform(0, 360), rng.rayleigh(sigma_m))


def _current_ka(rng: np.random.Generator, kind: tuple[float, float]) -> float:
    return kind[0] * rng.lognormal(0, kind[1])


def cloud_flash(rng: np.random.Generator, time_ns: int, place: tuple[float, float], storm: Storm) -> list[Discharge]:
    sign, pulses = -1 if rng.random() < _NEGATIVE_CLOUD_SHARE else 1, []
    for _ in range(rng.geometric(1 / storm.pulses_per_cloud_flash)):
        where, height_m = _scattered(rng, place, _NEW_CHANNEL_M), storm.cloud_height_km * 1000 * rng.uniform(0.7, 1.3)
        pulses.append(Discharge(time_ns, *where, sign * _current_ka(rng, _CLOUD), True, height_m))
        time_ns += round(_PULSE_INTERVAL_S * rng.lognormal(0, 1) * NS_PER_S)
    return pulses


def ground_flash(rng: np.random.Generator, time_ns: int, place: tuple[float, float]) -> list[Discharge]:
    if rng.random() < _POSITIVE_SHARE:
        return [Discharge(time_ns, *place, _current_ka(rng, _POSITIVE))]
    strokes = [Discharge(time_ns, *place, _current_ka(rng, _FIRST))]
    later = 0 if rng.random() < _SINGLE_NEGATIVE_SHARE else rng.geometric(1 / _MEAN_LATER_STROKES)
    intervals_s = np.minimum(_INTERVAL_S * rng.lognormal(0, _INTERVAL_SPREAD, later), _LONGEST_INTERVAL_S)
    channel = place
    for after_s in intervals_s.cumsum().tolist():
        if after_s >= _LONGEST_FLASH_S:
            break
        if rng.random() < _NEW_CHANNEL_SHARE:
            channel = _scattered(rng, place, _NEW_CHANNEL_M)
        strokes.append(Discharge(time_ns + round(after_s * NS_PER_S), *channel, _current_ka(rng, _LATER)))
    return strokes


def storm_weather(storms: Sequence[Storm], rng: np.random.Generator, renew_s: int | None = None) -> FlashesBySecond:
    """With `renew_s`, cells begin their track again that often, so that they never leave the network."""
    origins = [around(rng, [(storm.lat, storm.lon)] * storm.cells, storm.spread_km).tolist() for storm in storms]
    for second in count():
        strokes = []
        age_s = second % renew_s if renew_s else second
        for storm, cells in zip(storms, origins, strict=True):
            for _ in range(rng.poisson(storm.flashes_per_min / 60)):
                lat, lon = cells[rng.integers(len(cells))]
                centre = moved(lat, lon, storm.heading_deg, storm.speed_km_h / 3.6 * age_s)
                place = _scattered(rng, centre, storm.radius_km * 1000 / 2)
                time_ns = second * NS_PER_S + int(rng.integers(NS_PER_S))
                in_cloud = rng.random() * 100 < storm.cloud_percent
                strokes += cloud_flash(rng, time_ns, place, storm) if in_cloud else ground_flash(rng, time_ns, place)
        yield strokes
