import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hardware_sim.devices.sferic import CLOUD_PULSE_NS, Sferic, Wavelet, digitise, typical_sferic
from station_daemon.clock.picks import pick
from station_daemon.link.wire import Batch, encode_batch
from station_daemon.records import Trigger, new_triggers, pack_triggers, timing_sigma_ns
from station_daemon.records.edges import Waveform

THRESHOLD, NOISE = 0.025, 0.002
SHAPE_BIAS_NS = 200  # a lopsided peak reads 3% high at any amplitude, which makes its half height that much late
CONVERTERS = {"counter": (2000.0, 64, 128), "green": (2800.0, 0, 64)}


def capture(wave, converter="counter", repeats=60, noise=NOISE):
    """The edges' and the picks' errors, and the picks."""
    period_ns, before, length = CONVERTERS[converter]
    wave = wave.ringing(10_000) if converter == "green" else wave
    rng, edges, shapes = np.random.default_rng(1), [], []
    for _ in range(repeats):
        edges.append(wave.crossing_ns(THRESHOLD, rng.normal(0, noise)))
        samples = digitise(wave.levels((np.arange(length) - before) * period_ns + edges[-1]), noise, rng)
        shapes.append(pick(Waveform(bytes.fromhex(samples), period_ns, before)))
    return np.array(edges), np.array(edges) + [shape.offset_ns for shape in shapes], shapes


@pytest.mark.parametrize("converter", CONVERTERS)
def test_picks_walk_five_times_less_than_the_threshold_over_30_db(converter):
    captures = [capture(typical_sferic(amplitude, 300), converter) for amplitude in np.geomspace(0.03, 0.95, 7)]
    bare, picked = (np.ptp([np.mean(captured[k]) for captured in captures]) for k in (0, 1))
    assert picked < bare / 5


@pytest.mark.parametrize("converter", CONVERTERS)
@pytest.mark.parametrize("amplitude", [0.035, -0.06, 0.2, -0.9])
def test_amplitude_polarity_and_sigma(converter, amplitude):
    _, errors, shapes = capture(typical_sferic(amplitude, 300), converter)
    assert np.mean([shape.amplitude for shape in shapes]) == pytest.approx(amplitude, rel=0.08)
    assert 0.2 < np.std(errors / [shape.sigma_ns for shape in shapes]) < 1.6
    assert abs(errors.mean()) < np.hypot(shapes[0].sigma_ns, SHAPE_BIAS_NS)
    assert not any(shape.clipped for shape in shapes)


@pytest.mark.parametrize("converter", CONVERTERS)
@pytest.mark.parametrize("amplitude", [1.2, -3, 10])
def test_clipping_is_flagged_and_widens_the_sigma(converter, amplitude):
    _, errors, shapes = capture(typical_sferic(amplitude, 300), converter)
    assert all(shape.clipped and abs(error) < 3 * shape.sigma_ns for error, shape in zip(errors, shapes, strict=True))
    _, _, unclipped = capture(typical_sferic(np.copysign(0.9, amplitude), 300), converter)
    assert min(shape.sigma_ns for shape in shapes) > max(shape.sigma_ns for shape in unclipped)


@pytest.mark.parametrize("distance_km", [300, 1000, 2000])
def test_a_larger_sky_wave_does_not_draw_the_pick(distance_km):
    _, errors, shapes = capture(typical_sferic(0.2, distance_km, sky=3))
    assert abs(errors.mean()) < SHAPE_BIAS_NS and all(0.17 < shape.amplitude < 0.23 for shape in shapes)


@pytest.mark.parametrize("polarity", [1, -1])
def test_a_ground_wave_under_the_threshold_is_found_ahead_of_its_sky_wave(polarity):
    edges, errors, shapes = capture(typical_sferic(polarity * 0.02, 900, sky=3))
    found = np.abs(errors) < 5000
    assert edges.min() > 50_000 and found.mean() > 0.9 and errors[~found].min(initial=np.inf) > 50_000
    amplitudes = np.array([shape.amplitude for shape in shapes])
    assert amplitudes[found] * polarity == pytest.approx(0.02, abs=0.007)


def test_noise_is_not_taken_for_an_earlier_arrival():
    _, errors, _ = capture(typical_sferic(0.05, 300), repeats=500, noise=0.005)
    assert np.abs(errors).max() < 10_000


@pytest.mark.parametrize("amplitude", [1.3, -2.0])
def test_a_clipped_peak_is_restored(amplitude):
    _, errors, shapes = capture(typical_sferic(amplitude, 100))
    assert np.median([shape.amplitude for shape in shapes]) == pytest.approx(amplitude, rel=0.2)
    assert abs(errors.mean()) < np.mean([shape.sigma_ns for shape in shapes]) < 1000


@pytest.mark.parametrize("wave", [typical_sferic(0.4, 300), Sferic((Wavelet.at(0, 0.4, *CLOUD_PULSE_NS),))])
def test_rise_and_width_are_those_of_the_wave(wave):
    times_ns = np.arange(-20_000, 100_000, 10.0)
    levels = wave.levels(times_ns) / 0.4
    rise_ns = (times_ns[levels > 0.7][0] - times_ns[levels > 0.3][0]) / 0.4
    shapes = capture(wave)[2]
    assert np.mean([shape.rise_ns for shape in shapes]) == pytest.approx(rise_ns, abs=2000 / 3)  # of a sample
    assert np.mean([shape.width_ns for shape in shapes]) == pytest.approx(times_ns[levels > 0.2][-1], rel=0.05)


def test_a_bare_comparator_agrees_with_the_pick_at_twice_its_threshold():
    edges, errors, _ = capture(typical_sferic(2 * THRESHOLD, 300))
    assert abs(edges.mean() - errors.mean()) < 200


def test_the_features_less_than_double_what_a_trigger_costs_on_the_link():
    shapes = capture(typical_sferic(-0.08, 300), repeats=200)[2]
    edges_ns = range(10**6, 10**9, 5 * 10**6)
    triggers = pack_triggers(
        Trigger(edge_ns + shape.offset_ns, 7.43, edge_ns, *shape[1:])
        for edge_ns, shape in zip(edges_ns, shapes, strict=True)
    )
    plain = new_triggers(
        len(triggers), time_ns=triggers["time_ns"], sigma_ns=timing_sigma_ns(triggers), amplitude=triggers["amplitude"]
    )
    full, least = (encode_batch(Batch("s", 0, 43.0, 77.0, 1.0, 0, 10**9, rows)) for rows in (triggers, plain))
    assert b"width" in full and len(full) < 2 * len(least)


def test_noise_gives_no_pick():
    for seed in range(20):
        samples = digitise(np.zeros(96), 0.05, np.random.default_rng(seed))
        shape = pick(Waveform(bytes.fromhex(samples), 1000.0, 32))
        assert (shape.offset_ns, shape.sigma_ns) == (0, None) or shape.sigma_ns > 300


@given(st.binary(max_size=80), st.integers(0, 90), st.integers(1, 2), st.sampled_from([0.1, 1000.0, 1e9]))
def test_any_samples_give_a_bounded_answer(samples, before, channels, period_ns):
    shape = pick(Waveform(samples, period_ns, before, channels))
    assert abs(shape.offset_ns) <= 200_000
    assert shape.sigma_ns is None or 0 < shape.sigma_ns < np.inf
    assert shape.amplitude is None or abs(shape.amplitude) < 6
    assert (shape.rise_ns is None) == (shape.width_ns is None) == (shape.sigma_ns is None)
    assert shape.rise_ns is None or (0 <= shape.rise_ns <= 1e6 and 0 <= shape.width_ns <= 1e6)


def test_real_sferics_are_picked_on_the_half_cycle_that_triggered(shared_data):
    triggers = [json.loads(line) for line in (shared_data / "waveforms.jsonl").read_text().splitlines()]
    channels = [channel for trigger in triggers for channel in trigger["channels"]]
    shapes = [
        pick(Waveform(bytes(s + 128 for s in channel["samples"]), 1e9 / channel["sample_rate_hz"], channel["start"]))
        for channel in channels
    ]
    assert len(shapes) == 9
    for index, polarity in [(0, -1), (1, 1), (6, 1)]:  # the clear sferics, which peak at the trigger
        assert shapes[index].amplitude * polarity > 0.5
        assert -25_000 < shapes[index].offset_ns < 0 and shapes[index].sigma_ns < 5000
    assert shapes[4].sigma_ns is None  # only hum and noise
