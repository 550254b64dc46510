"""The reference front end in ngspice, and its output through the Pico's firmware and the station's pick."""

from typing import NamedTuple

import numpy as np
import pytest

from front_end.layout import Layout
from station_daemon.clock.picks import pick
from station_daemon.locate.source.widths import GROUND, classify
from station_daemon.records import new_triggers
from tests.firmware.pico import Pico, read
from tests.firmware.pio import CYCLE_NS, DEAF_CYCLES
from tests.front_end.spice import FULL_SCALE_V_M, crossings_ns, response, strokes, transient
from tests.front_end.stripboard import strays

pytestmark = pytest.mark.slow

SPACING_NS = 2_000_000
WEAK_V_M = [0.33, -0.33]  # just under the threshold that the netlist's trimmer sets
IN_RANGE_V_M = [0.39, -0.39, 1, -1, 3, -3, 10, -10]
STRONG_V_M = [40, -40]
PEAKS_V_M = WEAK_V_M + IN_RANGE_V_M + STRONG_V_M
LAID_OUT = strays(Layout(), 3)


class Heard(NamedTuple):
    """One stroke. Times are ns from its onset."""

    edges_ns: np.ndarray
    pulse_ns: float | None = None
    pick_ns: float | None = None
    shape: object = None


@pytest.fixture(scope="module")
def heard(tmp_path_factory):
    """What becomes of a stroke of each peak field, with three times the layout's stray capacitance."""
    onsets_ns = SPACING_NS * (1 + np.arange(len(PEAKS_V_M))) + 370 * np.arange(len(PEAKS_V_M))
    sources, end_s = f"{strokes(onsets_ns, PEAKS_V_M)}\n{LAID_OUT}", (onsets_ns[-1] + SPACING_NS) / 1e9
    times_ns, signal, trigger = transient(tmp_path_factory.mktemp("strokes"), sources, end_s, "gp26", "gp3")
    rises_ns, falls_ns = (crossings_ns(times_ns, trigger, step) for step in (1, -1))
    edges, _ = read(Pico([], rises_ns, volts=lambda ns: np.interp(ns, times_ns, signal)).run(end_s))
    found = {}
    for peak, onset_ns in zip(PEAKS_V_M, onsets_ns, strict=True):
        own = np.flatnonzero((rises_ns >= onset_ns) & (rises_ns < onset_ns + SPACING_NS))
        found[peak] = Heard(rises_ns[own] - onset_ns)
        for k in own[:1]:
            shape = pick(edges[k].waveform)
            pick_ns = edges[k].ticks * 10 + shape.offset_ns - onset_ns
            found[peak] = Heard(rises_ns[own] - onset_ns, falls_ns[k] - rises_ns[k], pick_ns, shape)
    return found


def test_gain_band_and_delay(tmp_path):
    measured = response(tmp_path)
    print(measured)
    assert measured["full_scale_v_m"] == pytest.approx(FULL_SCALE_V_M, rel=0.02)
    assert (measured["lowest_hz"], measured["highest_hz"]) == pytest.approx((1070, 64_000), rel=0.03)
    assert (measured["delay_20k_s"], measured["delay_40k_s"]) == pytest.approx((6.8e-6, 6.1e-6), rel=0.03)
    assert measured["noise_v_m"] < 0.001
    assert measured["bias_v"] == pytest.approx(1.65, abs=0.04)


def test_a_longer_cable_keeps_the_gain_and_the_trimmer_spans_the_useful_thresholds(tmp_path):
    measured = response(tmp_path, ".param cable_m=15 setting=1")
    assert measured["full_scale_v_m"] == pytest.approx(FULL_SCALE_V_M, rel=0.04)
    assert measured["highest_hz"] > 55_000
    assert measured["threshold_v"] / measured["v_per_v_m"] == pytest.approx(2.1, rel=0.05)


def test_a_stroke_of_either_sign_fires_once_if_it_is_over_the_threshold(heard):
    assert [len(heard[peak].edges_ns) for peak in WEAK_V_M] == [0, 0]
    for peak in IN_RANGE_V_M + STRONG_V_M:
        assert len(heard[peak].edges_ns) == 1
        assert heard[peak].pulse_ns == pytest.approx(320_000, rel=0.03)
        assert heard[peak].edges_ns == pytest.approx(heard[-peak].edges_ns, abs=260)  # one step of the solver


def test_the_pick_removes_the_comparators_time_walk(heard):
    delay_ns = 7500  # from the field's onset, of which 1.5 us is its own rise to half its peak
    for peak in IN_RANGE_V_M + STRONG_V_M:
        stroke = heard[peak]
        print(f"{peak:+} V/m: edge at {stroke.edges_ns[0]:.0f} ns, pick at {stroke.pick_ns} ns")
        assert abs(stroke.pick_ns - delay_ns) < 3 * stroke.shape.sigma_ns
        assert stroke.shape.clipped or abs(stroke.pick_ns - delay_ns) < 400
    assert np.ptp([heard[peak].edges_ns[0] for peak in IN_RANGE_V_M]) > 5000


def test_the_amplitude_has_the_fields_sign_and_says_when_it_clips(heard):
    passed = 0.88  # of this stroke's peak, by the filters
    for peak in IN_RANGE_V_M:
        assert heard[peak].shape.amplitude == pytest.approx(passed * peak / FULL_SCALE_V_M, rel=0.03, abs=1 / 128)
        assert not heard[peak].shape.clipped
    for peak in STRONG_V_M:
        assert heard[peak].shape.clipped and heard[peak].shape.amplitude * peak > 0


def test_the_rise_and_width_still_show_a_return_stroke(heard):
    shapes = [heard[peak].shape for peak in IN_RANGE_V_M if abs(peak) >= 1]
    rise_ns, width_ns = np.array([(shape.rise_ns, shape.width_ns) for shape in shapes]).T
    assert rise_ns == pytest.approx(6500, rel=0.05) and width_ns == pytest.approx(23_000, rel=0.05)
    triggers = new_triggers(len(shapes), rise_ns=rise_ns, width_ns=width_ns)
    assert set(classify(np.arange(len(shapes)), triggers, len(shapes))) == {GROUND}


def test_the_hold_off_ends_before_the_picos_dead_time(tmp_path):
    onsets_ns = [100_000, 100_000 + DEAF_CYCLES * CYCLE_NS]
    slow = dict.fromkeys(["C16", "C17"], 1.15)
    times_ns, trigger = transient(tmp_path, strokes(onsets_ns, [1, 1]), 1e-3, "gp3", factors=slow)
    assert crossings_ns(times_ns, trigger) == pytest.approx(np.add(onsets_ns, 7000), abs=2000)


def test_a_threshold_of_nothing_fires_it_without_pause_so_that_tuning_says_to_raise_it(tmp_path):
    sources = "VFIELD field 0 SIN(0 0.05 20k)\n.param setting=0"
    assert len(crossings_ns(*transient(tmp_path, sources, 2e-3, "gp3"))) >= 3


@pytest.mark.parametrize("surge_v", [600, -600])
def test_what_the_discharge_tube_lets_through_stays_within_the_op_amps_rating(surge_v, tmp_path):
    """A 90 V tube fires at about 600 V on a fast edge. The MCP6024's inputs may go 0.3 V past its rails."""
    sources = f"VFIELD field 0 0\nVSURGE antenna 0 PWL(0 0 1u 0 1.6u {surge_v} 1.7u {surge_v / 40} 20u 0)"
    _, summing, signal = transient(tmp_path, sources, 30e-6, "sum1", "gp26")
    assert np.ptp(summing) > 1
    assert summing.min() > -0.3 and summing.max() < 3.6
    assert signal.min() >= 0 and signal.max() <= 3.3
