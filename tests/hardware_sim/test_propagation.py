import numpy as np
import pytest

from hardware_sim.physics.propagation import Paths
from hardware_sim.physics.weather import Discharge
from hardware_sim.scenario import PropagationSettings, SimulatedStation

DEGREE_M = 111_319.4908  # of the equator


def signals(lon, repeats=100, delay_ns=0, stroke_lat=0, **settings):
    """Of strokes on the prime meridian, at a station on the equator."""
    station = SimulatedStation(id="a", lat=0, lon=lon, delay_ns=delay_ns)
    paths = Paths([station], PropagationSettings(path_error_ns_per_km=0, **settings), np.random.default_rng(1))
    return [paths.signals(Discharge(0, stroke_lat, 0, -30))[0] for _ in range(repeats)]


def median_wavelet(heard, hops):
    return type(heard[0].wave.parts[0])(*np.median([signal.wave.parts[hops] for signal in heard], axis=0))


def test_a_signal_follows_the_geodesic_and_fades():
    near, far = signals(1, delay_ns=500, speed=0.99), signals(18)
    assert (near[0].time_ns, near[0].bearing_deg) == (round(DEGREE_M / 0.299792458 / 0.99 + 500), -90)
    assert median_wavelet(near, 0).height == pytest.approx(-7.24, rel=0.05)
    assert 0 < median_wavelet(near, 1).height < 1.6
    assert median_wavelet(far, 1).height > -median_wavelet(far, 0).height


def test_the_sky_wave_is_later_and_stronger_by_night():
    day, night = (median_wavelet(signals(2.7, ionosphere=when), 1) for when in ("day", "night"))
    assert 110e3 < day.onset_ns < 125e3 and 155e3 < night.onset_ns < 175e3  # as observed at 300 km
    assert night.height > 1.5 * day.height


def test_beyond_the_horizon_the_second_hop_is_the_strongest():
    heard = signals(32, ionosphere="night")
    assert np.argmax([abs(median_wavelet(heard, hops).height) for hops in range(4)]) == 2


def test_poor_soil_delays_slows_and_weakens_the_ground_wave():
    sea, rock = (signals(3, conductivity_s_m=conductivity) for conductivity in (4, 0.001))
    assert 1500 < rock[0].time_ns - sea[0].time_ns < 10_000
    assert median_wavelet(rock, 0).front_ns > 1.1 * median_wavelet(sea, 0).front_ns
    assert median_wavelet(rock, 0).height / median_wavelet(sea, 0).height < 0.95


def test_hills_delay_one_path_alike_every_time_and_other_paths_otherwise():
    def delays_ns(lat):
        hilly, flat = (signals(1, 2, stroke_lat=lat, terrain_ns_per_km=terrain) for terrain in (3, 0))
        return {a.time_ns - b.time_ns for a, b in zip(hilly, flat, strict=True)}

    (north,), (south,) = delays_ns(4), delays_ns(-4)
    assert min(north, south) > 100 and abs(north - south) > 50
