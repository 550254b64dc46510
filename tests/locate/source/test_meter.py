"""Strokes of known current, through stations of known gain, into the meter alone."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hardware_sim.geodesy import WGS84, around
from station_daemon.basics.errors import JobError
from station_daemon.formats.read.catalogues import TYPES, read_strokes
from station_daemon.locate.source import Source, SourceMeter
from station_daemon.records import new_triggers
from tests.locate.storm import CENTRE, network

FULL_SCALE_V_M = 20.0
GAINS = np.array([1.0, 1.4, 0.7, 1.0, 1.2, 1 / 1.2])
STROKE, PULSE = {"rise_ns": 500, "width_ns": 25_000}, {"rise_ns": 3000, "width_ns": 6000}
WEST, EAST = (CENTRE[0], CENTRE[1] - 9), (CENTRE[0], CENTRE[1] + 9)  # of every station


class Bench:
    """`gains(bearing_deg)` gives each station's true gain for each stroke. `signs` are stated by the first few."""

    def __init__(self, gains=lambda _: GAINS, full_scale_v_m=FULL_SCALE_V_M, signs=()):
        self.sites = [replace(site, full_scale_v_m=full_scale_v_m) for site in network(len(GAINS), 300)]
        self.gains, self.meter, self.window, self.rng = gains, SourceMeter(), 0, np.random.default_rng(1)
        self.storms, self.positive_share, self.strokes_a_flash = (CENTRE, 500), 0.1, 2
        self.state(signs)

    def state(self, signs):
        self.sites[: len(signs)] = [replace(site, sign=sign) for site, sign in zip(self.sites, signs, strict=False)]
        self.meter.follow(self.sites)

    def strike(self, count=100, **columns):
        """One window's true currents, and its sources. A positive stroke is a flash by itself."""
        rng, number = self.rng, np.arange(count)
        positive = rng.random(count) < self.positive_share
        flash = np.where(positive, count + number, number // self.strokes_a_flash)
        lat, lon = around(rng, [self.storms[0]] * 2 * count, self.storms[1])[flash].T
        true_ka = rng.lognormal(np.log(15), 0.6, count) * np.where(positive, 1, -1)
        return true_ka, self.hear(number * 60_000_000, lat, lon, true_ka, **columns)

    def hear(self, time_ns, lat, lon, true_ka, **columns):
        rng, count, size = self.rng, len(lat), len(self.sites)
        stroke, station = np.divmod(np.arange(count * size), size)
        homes = np.array([(site.lon, site.lat) for site in self.sites])[station]
        bearing_deg, _, range_m = (row.reshape(count, size) for row in WGS84.inv(*homes.T, lon[stroke], lat[stroke]))
        v_m = 0.3 * true_ka[:, None] * 100e3 / range_m * np.exp(-range_m / 700e3) * rng.lognormal(0, 0.1, range_m.shape)
        amplitude = (v_m * self.gains(bearing_deg) / FULL_SCALE_V_M).ravel()
        columns = STROKE | {name: value(amplitude) if callable(value) else value for name, value in columns.items()}
        columns = {"station": station, "time_ns": time_ns[stroke], "amplitude": amplitude} | columns
        self.window += 1
        sources = self.meter.measure(self.window, lat, lon, stroke, new_triggers(len(stroke), **columns))
        self.meter.advance(self.window)
        return sources

    def ratios(self, windows=6, **columns):
        """Of measured to true current, in the last of so many windows."""
        for _ in range(windows):
            self.meter.conclude()
            true_ka, sources = self.strike(**columns)
        return np.array([source.peak_current_ka for source in sources], float) / true_ka

    def learnt_gains(self):
        return [antenna.gain for antenna in self.meter.antennas()]


def crossed(stations):
    """The first few report the louder of two loops."""
    is_crossed = np.arange(len(GAINS)) < stations
    return lambda bearing_deg: GAINS * np.where(is_crossed, np.sign(np.cos(np.radians(bearing_deg - 45))), 1)


def heard_by(stations):
    return lambda amplitude: amplitude * np.tile(np.arange(len(GAINS)) < stations, 100)


def assert_true(ratios, scale_error=0.05):
    assert np.median(ratios) == pytest.approx(1, abs=scale_error)
    assert np.mean(np.abs(ratios / np.median(ratios) - 1) < 0.15) > 0.95


def test_gains_and_the_loss_along_the_path_are_learnt():
    bench = Bench()
    assert_true(bench.ratios())
    assert bench.learnt_gains() == pytest.approx(GAINS, rel=0.05)
    assert bench.meter.loss_per_km == pytest.approx(1 / 700, rel=0.1)
    assert [antenna.loop_azimuth_deg for antenna in bench.meter.antennas()] == [None] * len(GAINS)
    assert not any(source.current_assumed for source in bench.strike()[1])


def test_stated_gains_and_signs_give_a_current_from_the_first_window():
    assert Bench(signs=[1] * 6).ratios(1, count=3) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("inverted", [1, 3, 6])
def test_inverted_amplifiers_are_learnt_even_if_all_invert(inverted):
    gains = np.where(np.arange(len(GAINS)) < inverted, -GAINS, GAINS)
    bench = Bench(lambda _: gains)
    assert_true(bench.ratios())
    assert bench.learnt_gains() == pytest.approx(gains, rel=0.05)
    assert bench.meter.polarities() == ["inverted"] * inverted + ["normal"] * (6 - inverted)


@pytest.mark.parametrize("positive_share", [0.1, 0.9])
def test_the_share_of_positive_strokes_says_nothing_of_the_sign(positive_share):
    bench = Bench()
    bench.positive_share, bench.strokes_a_flash = positive_share, 1
    assert np.isnan(bench.ratios()).all()
    assert bench.learnt_gains() == pytest.approx(GAINS, rel=0.05) and bench.meter.polarities() == [""] * 6


def test_repeated_strokes_tell_the_sign_though_most_strokes_are_positive():
    bench = Bench()
    bench.positive_share, bench.strokes_a_flash = 0.75, 8
    assert_true(bench.ratios())


def test_pulses_of_unknown_type_that_repeat_do_not_tell_the_sign():
    assert np.isnan(Bench().ratios(amplitude=np.negative, rise_ns=np.nan)).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_one_stated_sign_teaches_the_other_stations(sign):
    bench = Bench(lambda _: GAINS * [sign, 1, -1, 1, -1, -1], signs=[sign])
    bench.positive_share, bench.strokes_a_flash = 0.9, 1
    bench.ratios(3)
    assert_true(bench.ratios(1, amplitude=lambda amplitude: amplitude - heard_by(1)(amplitude)), scale_error=0.1)


@pytest.mark.parametrize("stated", [1, 6])
def test_a_wrong_statement_is_overturned_and_reported_even_if_all_agree(stated):
    bench = Bench(signs=[-1] * stated)
    assert_true(bench.ratios())
    assert bench.meter.polarities() == ["contradicted"] * stated + ["normal"] * (6 - stated)


def test_a_corrected_statement_takes_back_what_it_taught():
    bench = Bench(signs=[-1])
    bench.strokes_a_flash = 1
    assert (bench.ratios() < 0).all()
    bench.state([1])
    assert_true(bench.ratios(1))


@pytest.mark.parametrize("signs", [(), [1]])
def test_a_saved_state_that_had_reversed_itself_comes_right(signs):
    bench = Bench(signs=signs)
    bench.meter = SourceMeter(json.loads((Path(__file__).parent / "fixtures" / "reversed-1.json").read_text()))
    bench.meter.follow(bench.sites)
    assert bench.learnt_gains() == pytest.approx(GAINS, rel=0.05)
    first = bench.ratios(1)
    assert (first > 0).all() if signs else np.isnan(first).all()
    assert_true(bench.ratios(3))


@pytest.mark.slow
@pytest.mark.parametrize("signs", [(), [1] * 6])
@pytest.mark.parametrize("start", [0, 8000, 16_000])
def test_a_real_day_of_mostly_positive_discharges_reverses_nothing(shared_data, signs, start):
    day, bench = read_strokes(shared_data / "sweden-2021-08-11.csv")[start : start + 3000], Bench(signs=signs)
    homes = around(bench.rng, [(61, 16)] * 6, 300).tolist()
    bench.sites = [replace(site, lat=lat, lon=lon) for site, (lat, lon) in zip(bench.sites, homes, strict=True)]
    bench.meter.follow(bench.sites)
    products = []
    for second in np.split(day, np.flatnonzero(np.diff(day["time_ns"])) + 1):
        time_ns, true_ka = bench.rng.integers(10**9, size=len(second)), second["peak_current_ka"]
        width_ns = np.where(second["type"] == TYPES.index("cloud"), 6000, 25_000).repeat(6)
        sources = bench.hear(time_ns, second["lat"], second["lon"], true_ka, width_ns=width_ns)
        products += list(np.array([source.peak_current_ka for source in sources], float) * true_ka)
    assert not (np.array(products) < 0).any() and np.mean(np.array(products) > 0) > (0.99 if signs else 0.5)
    assert "contradicted" not in bench.meter.polarities()


@pytest.mark.parametrize("azimuth_deg", [40, 250])
def test_a_single_loop_is_learnt(azimuth_deg):
    is_loop = np.arange(len(GAINS)) == 0
    bench = Bench(lambda bearing_deg: GAINS * np.where(is_loop, np.cos(np.radians(bearing_deg - azimuth_deg)), 1))
    assert_true(bench.ratios())
    assert bench.meter.antennas()[0] == (pytest.approx(1, abs=0.1), pytest.approx(azimuth_deg, abs=4))


def test_a_whip_that_hills_shade_on_two_sides_is_corrected_and_not_taken_for_a_loop():
    is_shaded = np.arange(len(GAINS)) == 0
    bench = Bench(lambda bearing_deg: GAINS * np.exp(0.4 * is_shaded * np.cos(np.radians(2 * bearing_deg))))
    assert_true(bench.ratios(), scale_error=0.1)
    assert bench.meter.antennas()[0].loop_azimuth_deg is None
    alone = bench.ratios(1, amplitude=lambda amplitude: amplitude * np.tile(is_shaded, 100))
    assert np.median(np.abs(alone / np.median(alone) - 1)) < 0.13  # the shading alone would give 0.28


@pytest.mark.parametrize("stations", [2, 6])
def test_crossed_loops_keep_their_strength_and_turn_their_sign(stations):
    bench = Bench(crossed(stations))
    assert_true(bench.ratios())
    assert bench.learnt_gains() == pytest.approx(GAINS, rel=0.05)
    assert bench.meter.polarities() == ["turns"] * stations + ["normal"] * (6 - stations)


@pytest.mark.parametrize(("first", "then"), [(WEST, EAST), (EAST, WEST)])
def test_a_storm_on_one_side_does_not_fix_the_sign_on_the_other(first, then):
    bench = Bench(crossed(6))
    bench.storms = first, 50
    assert (bench.ratios() > 0).all()
    assert min(bench.learnt_gains()) > 0 and bench.meter.polarities() == [""] * 6
    bench.storms = then, 50
    assert np.isnan(bench.ratios(1)).all()
    assert (bench.ratios(3) > 0).all()


def test_crossed_loops_that_state_a_sign_are_found_out():
    bench = Bench(crossed(1), signs=[1] * 6)
    bench.ratios()
    assert bench.meter.polarities() == ["contradicted"] + ["normal"] * 5
    alone = bench.ratios(1, amplitude=heard_by(1))
    assert np.mean(alone > 0) > 0.85 and np.mean(alone < 0) < 0.03


def test_without_a_full_scale_the_current_waits_for_a_median_and_says_that_it_is_assumed():
    bench = Bench(full_scale_v_m=None)
    assert bench.strike(10)[1] == [Source(None, "ground", False)] * 10
    assert_true(bench.ratios(), scale_error=0.1)
    assert all(source.current_assumed for source in bench.strike()[1])


def test_one_stated_full_scale_serves_the_network():
    bench = Bench(full_scale_v_m=None)
    bench.meter.follow([replace(bench.sites[0], full_scale_v_m=FULL_SCALE_V_M), *bench.sites[1:]])
    assert_true(bench.ratios())
    assert not any(source.current_assumed for source in bench.strike()[1])


def test_one_full_scale_in_the_wrong_unit_does_not_carry_the_scale_away():
    bench = Bench()
    bench.meter.follow([replace(bench.sites[0], full_scale_v_m=1000 * FULL_SCALE_V_M), *bench.sites[1:]])
    assert_true(bench.ratios(), scale_error=0.2)


@pytest.mark.parametrize("change", [3, -1])
def test_a_station_whose_gain_or_wiring_is_changed_is_learnt_again(change):
    gains = GAINS.copy()
    bench = Bench(lambda _: gains)
    bench.ratios(10)
    gains[0] *= change
    assert_true(bench.ratios(3), scale_error=0.15)
    assert bench.learnt_gains()[0] / bench.learnt_gains()[3] == pytest.approx(change, rel=0.1)


@pytest.mark.parametrize(
    ("columns", "kind"),
    [
        ({"amplitude": np.nan, "rise_ns": np.nan, "width_ns": np.nan}, ""),
        ({"amplitude": 0}, "ground"),
        ({"amplitude": np.abs}, "ground"),  # sizes alone give no polarity
        ({"clipped": True, "rise_ns": np.nan}, ""),
    ],
)
def test_what_is_unknown_is_empty(columns, kind):
    bench = Bench()
    bench.ratios(**columns)
    assert set(bench.strike(**columns)[1]) == {Source(None, kind, False)}


@pytest.mark.parametrize(
    ("shape", "kind"),
    [
        (STROKE, "ground"),
        (PULSE, "cloud"),
        ({"rise_ns": 15_000, "width_ns": 28_000}, ""),  # a narrow band rings alike for both
        ({"rise_ns": np.nan, "width_ns": np.nan}, ""),
        ({"width_ns": np.tile([25_000] + [6000] * 5, 100)}, "cloud"),
        ({"width_ns": np.tile([25_000] * 5 + [3000], 100)}, "ground"),
    ],
)
def test_the_type_follows_the_widths_of_most_picks(shape, kind):
    sources = steady(-20, **shape)
    assert {source.type for source in sources} == {kind} and all(source.peak_current_ka for source in sources)


def steady(current_ka, **columns):
    """A hundred strokes of one current, through stations that state their gain and sign."""
    bench = Bench(lambda _: np.ones(len(GAINS)), signs=[1] * 6)
    lat, lon = around(bench.rng, [CENTRE] * 100, 200).T
    return bench.hear(np.arange(100) * 10**9, lat, lon, np.full(100, current_ka), **columns)


@pytest.mark.parametrize(("width_ns", "kind"), [(12_000, "ground"), (8000, "cloud")])
def test_a_width_near_the_line_takes_several_picks_that_agree(width_ns, kind):
    for widths_ns, expected in (([width_ns] * 6, kind), ([width_ns] + [np.nan] * 5, ""), ([6000, 16_000] * 3, "")):
        assert {source.type for source in steady(-20, width_ns=np.tile(widths_ns, 100))} == {expected}


@pytest.mark.parametrize(
    ("current_ka", "shape", "kind"),
    [(8, STROKE, ""), (-8, STROKE, "ground"), (40, STROKE, "ground"), (8, PULSE, "cloud"), (-60, PULSE, "")],
)
def test_a_type_that_the_current_speaks_against_is_empty(current_ka, shape, kind):
    assert {source.type for source in steady(current_ka, **shape)} == {kind}


@pytest.mark.parametrize("spread_ns", [3000, 8000])
def test_a_peak_that_a_slow_front_has_flattened_is_restored(spread_ns):
    """A step that falls in a straight line, after a running mean."""
    times_ns = np.arange(0, 50_000, 10)
    levels = np.convolve(np.maximum(1 - times_ns / 30_000, 0), np.full(spread_ns // 10, 10 / spread_ns))
    peak = levels.max()
    width_ns = 10 * (np.flatnonzero(levels > peak / 5)[-1] - np.argmax(levels > peak / 2))
    ratios = Bench(signs=[1] * 6).ratios(
        3, amplitude=lambda amplitude: amplitude * peak, rise_ns=spread_ns, width_ns=width_ns
    )
    assert peak < 0.96
    assert_true(ratios, scale_error=0.035)


def test_cloud_pulses_teach_nothing():
    bench = Bench()
    bench.ratios(**PULSE)
    assert bench.learnt_gains() == [None] * len(GAINS)


def test_a_window_that_comes_again_is_learnt_from_once():
    bench = Bench()
    bench.ratios()
    bench.meter.conclude()
    before, bench.window = bench.meter.state(), 0
    bench.ratios()
    assert bench.meter.state() == before


def test_what_was_learnt_survives_a_restart_but_not_a_move():
    bench = Bench(lambda _: -GAINS)
    bench.ratios()
    gains, bench.meter = bench.learnt_gains(), SourceMeter(json.loads(json.dumps(bench.meter.state())))
    assert bench.learnt_gains() == pytest.approx(gains, rel=1e-3)
    assert_true(bench.ratios(1))
    bench.meter.follow([replace(bench.sites[0], lat=40), *bench.sites[1:]])
    assert [gain is None for gain in bench.learnt_gains()] == [True] + [False] * 5


def test_a_newer_state_is_refused():
    with pytest.raises(JobError, match="newer Sferic"):
        SourceMeter({"version": 99})
