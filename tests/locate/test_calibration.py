import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hardware_sim.geodesy import around
from station_daemon.basics.utc import NS_PER_S
from station_daemon.locate.learn.calibration import estimate as estimation
from station_daemon.locate.locator import Locator
from station_daemon.locate.propagation import USUAL_SPEED
from station_daemon.locate.windows import window_of
from station_daemon.records import LIGHT_M_PER_NS
from tests.locate.storm import CENTRE, GEOD, KAZAKH, heard, in_cells, live, located, merged, network, score, storm


def with_delays(sites, delays_ns):
    return [replace(site, delay_ns=delay_ns) for site, delay_ns in zip(sites, delays_ns, strict=True)]


def play(locator, truth):
    return live(locator, truth.triggers)


def centred(values):
    return np.array(values) - np.mean(values)


@pytest.mark.slow
def test_delays_speed_and_path_error_are_learnt():
    sites, delays_ns = network(12, 800), np.random.default_rng(1).normal(0, 2000, 12)
    truth = storm(with_delays(sites, delays_ns), speed=0.997, path_error_ns_per_km=4, seconds=100)
    strokes, summary = located(truth.triggers, sites, calibrate=True)
    errors_ns = centred([r.delay_ns for r in summary.stations]) - centred(delays_ns)
    assert np.all(np.abs(errors_ns) < 4 * np.array([r.delay_sigma_ns for r in summary.stations]))
    assert np.abs(errors_ns).max() < 500
    assert summary.speed == pytest.approx(0.997, abs=2e-4)
    assert summary.path_error_ns_per_km == pytest.approx(4, rel=0.1)
    result = score(strokes, truth)
    assert 0.45 < result.in_ellipse < 0.55
    assert result.recall > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("sigma_ns", [20, 4000])
def test_ellipses_become_true_whatever_scatter_was_stated(sigma_ns):
    sites = network()
    truth = storm([replace(site, sigma_ns=sigma_ns) for site in sites], seconds=80)
    strokes = play(Locator(sites, calibrate=True), truth)
    assert 0.43 < score(strokes[len(strokes) // 2 :], truth).in_ellipse < 0.57


@pytest.mark.slow
def test_a_noisy_station_is_weighed_less():
    sites = network(10)
    truth = storm([replace(sites[0], sigma_ns=3000), *sites[1:]], seconds=150)
    sigmas_ns = [report.sigma_ns for report in located(truth.triggers, sites, calibrate=True)[1].stations]
    assert sigmas_ns[0] == pytest.approx(3000, rel=0.2)
    assert np.median(sigmas_ns[1:]) == pytest.approx(1000, rel=0.15)


def test_three_stations_determine_nothing():
    truth = storm(with_delays(KAZAKH, [2000, 0, -1000]), centre=(44.3, 74.4), reach_km=3000, late_share=0)
    strokes, summary = located(truth.triggers, KAZAKH, calibrate=True, path_error_ns_per_km=3)
    assert len(strokes) > 500
    assert (summary.speed, summary.path_error_ns_per_km) == (USUAL_SPEED, pytest.approx(3))
    assert all((r.delay_ns, r.delay_sigma_ns, round(r.sigma_ns)) == (0, None, 1000) for r in summary.stations)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("delay_sigma_ns", "options", "calibrated", "inside"),
    [
        (2000, {"path_error_ns_per_km": None}, True, (0.44, 0.58)),
        (2000, {"path_error_ns_per_km": 0}, True, (0.44, 0.58)),
        (0, {"path_error_ns_per_km": 0}, False, (0.44, 0.58)),
        (2000, {"calibrate": False}, False, (0, 0.35)),
    ],
)
def test_stated_errors_hold_until_the_residuals_reject_them(delay_sigma_ns, options, calibrated, inside):
    sites = network(10)
    truth = storm(with_delays(sites, np.random.default_rng(1).normal(0, delay_sigma_ns, 10)), seconds=60)
    strokes, summary = located(truth.triggers, sites, **options)
    assert summary.calibrated == calibrated
    assert inside[0] < score(strokes, truth).in_ellipse < inside[1]
    assert any("scatter more" in fault for fault in summary.faults()) == ("calibrate" in options)


@pytest.mark.parametrize(("speed", "pick_sigma_ns"), [(1, np.nan), (USUAL_SPEED, 50)])
def test_three_stations_expect_a_real_pulse_once_they_show_waveforms(speed, pick_sigma_ns):
    def error_ns(rng, range_m):
        return range_m * (1 / speed - 1) / LIGHT_M_PER_NS + rng.normal(0, 50, range_m.shape)

    truth = heard(KAZAKH, in_cells([(43.6, 75.6)], 200)[0], error_ns)
    truth.triggers["pick_sigma_ns"] = pick_sigma_ns
    strokes, summary = located(truth.triggers, KAZAKH, path_error_ns_per_km=None)
    assert summary.speed == speed
    assert score(strokes, truth, 3).median_m < 50  # over 400 m at the other speed


@pytest.mark.slow
def test_pulses_in_the_cloud_do_not_pass_for_a_faster_wave():
    sites, rng = network(6, 120), np.random.default_rng(1)

    def error_ns(rng, range_m):
        path_m = np.hypot(range_m, 8e3 * (rng.random((len(range_m), 1)) < 0.65))
        return (path_m / 0.998 - range_m) / LIGHT_M_PER_NS + rng.normal(0, 150, range_m.shape)

    truth = heard(sites, around(rng, [CENTRE] * 1500, 130), error_ns, 150)
    assert 0.9972 < located(truth.triggers, sites, calibrate=True)[1].speed < 0.9985


def test_a_handful_of_strokes_does_not_narrow_the_errors():
    sites = [replace(site, sigma_ns=300) for site in network(6)]
    truth = heard(sites, in_cells([(45, 66), (48, 70)], 8)[0], lambda rng, m: rng.normal(0, np.hypot(300, 0.003 * m)))
    strokes, summary = located(truth.triggers, sites, path_error_ns_per_km=None)
    assert len(strokes) == 8
    assert not summary.understated


@pytest.mark.slow
def test_ellipses_allow_for_delays_that_one_storm_cell_cannot_determine():
    inside = []
    for seed in range(16):
        sites = network(8, seed=seed)
        true_sites = with_delays(sites, np.random.default_rng(seed).normal(0, 2000, 8))
        truth = storm([replace(s, sigma_ns=300) for s in true_sites], [(47, 68)], seconds=8, seed=seed, reach_km=2000)
        inside.append(score(located(truth.triggers, sites, calibrate=True)[0], truth).in_ellipse)
    assert 0.3 < np.mean(inside) < 0.7


@pytest.mark.slow
def test_what_was_learnt_survives_a_restart_and_a_new_station():
    sites = network(9)
    true_sites = with_delays(sites, np.random.default_rng(1).normal(0, 2000, 9))
    before = Locator(sites[:8], calibrate=True)
    play(before, storm(true_sites[:8]))
    after = Locator(calibrate=True, state=json.loads(json.dumps(before.state(), allow_nan=False)))
    assert [replace(r, delay_sigma_ns=0) for r in after.reports()] == [
        replace(r, delay_sigma_ns=0) for r in before.reports()
    ]
    assert after.set_site(sites[8]) == 8
    play(after, storm(true_sites, seconds=80, seed=3))
    learnt_ns = centred([r.delay_ns for r in after.reports()])
    assert learnt_ns == pytest.approx(centred([s.delay_ns for s in true_sites]), abs=300)


def saved(version):
    return json.loads((Path(__file__).parent / "fixtures" / f"state-{version}.json").read_text())


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_saved_state_still_opens(version):
    locator = Locator(calibrate=True, state=saved(version))
    assert locator.calibration.refusal is None
    assert np.median([r.reach_km for r in locator.reports()]) < 1450  # which is not the default
    assert centred([r.delay_ns for r in locator.reports()]) == pytest.approx([2500, *[-500] * 5], abs=300)
    assert len(play(locator, storm(with_delays(locator.sites, [3000, 0, 0, 0, 0, 0]), seconds=5))) > 50


@pytest.mark.slow
def test_a_delay_that_jumps_is_followed():
    sites = network()
    locator = Locator(sites, calibrate=True)
    play(locator, storm(sites))
    jumped = with_delays(sites, [0, 0, 40_000, 0, 0, 0, 0, 0])
    play(locator, storm(jumped, seconds=120, start_ns=1_783_000_050 * NS_PER_S, seed=3))
    assert centred([r.delay_ns for r in locator.reports()])[2] == pytest.approx(35_000, abs=500)


def test_a_station_that_is_mostly_silent_is_not_taken_for_a_late_one():
    sites = network()
    triggers = storm(sites, noise_per_s=0, late_share=0, strokes_per_s=2, reach_km=3000, seconds=150).triggers
    kept = (triggers["station"] > 0) | (triggers["time_ns"] // NS_PER_S % 6 == 0)
    live(locator := Locator(sites, calibrate=True), triggers[kept])
    assert max(abs(report.delay_ns) for report in locator.reports()) < 1000


@pytest.mark.parametrize(("count", "seconds_off"), [(3, 1), (8, -1), (8, 18), (8, -18)])
def test_a_station_off_by_whole_seconds_is_named(count, seconds_off):
    sites = network(count, 400)
    truth = storm(with_delays(sites, [0, seconds_off * NS_PER_S, *[0] * (count - 2)]), strokes_per_s=5, seconds=60)
    strokes, summary = located(truth.triggers, sites)
    assert [report.seconds_off for report in summary.stations] == [0, seconds_off, *[0] * (count - 2)]
    assert strokes == [] if count == 3 else score(strokes, truth).precision > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("calibrate", [False, True])
@pytest.mark.parametrize("off_km", [2, 10, 60])
def test_a_misplaced_station_is_named_and_left_out(off_km, calibrate):
    sites = network(9)
    truth = storm(sites, seconds=60)
    lon, lat, _ = GEOD.fwd(sites[4].lon, sites[4].lat, 70, off_km * 1e3)
    stated = [*sites[:4], replace(sites[4], lat=lat, lon=lon), *sites[5:]]
    strokes, summary = located(truth.triggers, stated, calibrate=calibrate)
    assert [r.station for r in summary.stations if r.misplaced_m] == ["s004"]
    assert summary.stations[4].misplaced_m == pytest.approx(off_km * 1e3, rel=0.35)
    assert not any(pick.station == "s004" for stroke in strokes for pick in stroke.picks)
    assert 0.43 < score(strokes, truth).in_ellipse < 0.58


@pytest.mark.slow
def test_a_station_is_trusted_again_once_its_position_is_mended():
    sites = network(9)
    locator = Locator([replace(sites[0], lat=sites[0].lat + 0.1), *sites[1:]], calibrate=True)
    play(locator, storm(sites))
    assert locator.reports()[0].misplaced_m > 5000
    locator.set_site(sites[0])
    strokes = play(locator, storm(sites, start_ns=1_783_000_050 * NS_PER_S, seed=3))
    assert not locator.reports()[0].misplaced_m
    assert np.mean([any(pick.station == "s000" for pick in stroke.picks) for stroke in strokes]) > 0.5


@pytest.mark.parametrize(
    ("version", "key", "value"),
    [
        (1, "delay_m", [3e29, 0, 0, 0, 0, 0]),
        (1, "slowness", 0.99),
        (1, "growth", float("nan")),
        (1, "normal", "damaged"),
        (2, "plain_delay_m", [0, 0]),
        (2, "plain_slowness", 0.5),
        (2, "coefficients", {"walk": [1e9]}),
    ],
)
def test_a_saved_calibration_that_is_not_physical_is_refused(version, key, value):
    state = saved(version)
    state["calibration"].get("values", state["calibration"])[key] = value
    locator = Locator(calibrate=True, state=state)
    assert locator.calibration.refusal
    assert (locator.propagation.speed, {r.delay_ns for r in locator.reports()}) == (1, {0})
    assert len(play(locator, storm(locator.sites, seconds=5))) > 50


@pytest.mark.slow
@pytest.mark.parametrize("delay_m", [3000.0, 1e30, float("nan")])
def test_new_values_that_fit_worse_or_are_not_physical_are_declined(delay_m, monkeypatch):
    def estimate(*arguments, real=estimation._estimate):
        values = real(*arguments)
        wrong_m = values.coefficients["delay"] + delay_m * (np.arange(8) % 2)
        return replace(values, coefficients=values.coefficients | {"delay": wrong_m}, plain_delay_m=wrong_m)

    monkeypatch.setattr(estimation, "_estimate", estimate)
    sites = network()
    truth = storm(sites, seconds=10)
    strokes, summary = located(truth.triggers, sites, calibrate=True)
    assert summary.fits_taken == 0 < summary.fits_declined
    assert {report.delay_ns for report in summary.stations} == {0}
    assert score(strokes, truth).recall > 0.97


@pytest.mark.slow
@settings(max_examples=8)
@given(
    st.integers(0, 10**6),
    st.integers(5, 90),
    st.integers(1, 4),
    st.sampled_from([1.5, 3, 30]),
    st.sampled_from([0, 0.3]),
)
def test_calibration_stays_physical_and_does_no_harm(seed, stations, cells, tail_degrees, repeated):
    """Many stations that share few strokes, from few places, with heavy-tailed errors and repeated rows."""
    rng, sites = np.random.default_rng(seed), network(stations, 90 * stations**0.5, seed=seed)
    delay_ns = rng.normal(0, 500, stations)

    def error_ns(rng, range_m):
        missed = range_m > 300e3 * rng.lognormal(0, 0.4, (len(range_m), 1)) * rng.lognormal(0, 0.2, range_m.shape)
        return np.where(missed, np.nan, delay_ns + range_m * 0.005 + 700 * rng.standard_t(tail_degrees, range_m.shape))

    truth = heard(sites, in_cells(around(rng, [CENTRE] * cells, 120), 250)[0], error_ns, 200, seed)
    triggers = merged(truth.triggers, truth.triggers[rng.random(len(truth.triggers)) < repeated])
    before = score(located(triggers, sites, path_error_ns_per_km=3)[0], truth)
    strokes, summary = located(triggers, sites, path_error_ns_per_km=3, calibrate=True)
    after = score(strokes, truth)
    assert 0.99 < summary.speed <= 1
    assert max(abs(report.delay_ns) for report in summary.stations) < 10_000
    assert after.median_m < 1.25 * before.median_m
    assert after.recall > before.recall - 0.03
    assert len(strokes) <= len(truth.time_ns)


def regional_storm(seed, cells=25, strokes=1500):
    """Each cell's paths err alike for all its strokes, and more alike on like bearings. Half the picks are missed."""
    rng, sites = np.random.default_rng(seed), network(14, 450, seed=seed)
    centres = around(rng, [CENTRE] * cells, 350)
    places, cell = in_cells(centres, strokes, 8, seed)
    bearing = np.radians([[GEOD.inv(lon, lat, s.lon, s.lat)[0] for s in sites] for lat, lon in centres])
    waves = [np.cos(k * bearing + rng.uniform(0, 7, (cells, 1))) * rng.normal(0, 2, (cells, 1)) for k in range(1, 6)]

    def error_ns(rng, range_m):
        error = sum(waves)[cell] * range_m / 1e3 + rng.normal(0, 150, range_m.shape)
        return np.where(rng.random(range_m.shape) < 0.4, np.nan, error)

    return sites, heard(sites, places, error_ns, 100, seed)


@pytest.mark.slow
def test_ellipses_hold_the_errors_that_a_storm_cell_shares():
    results = [score(located(t.triggers, s, calibrate=True)[0], t) for s, t in map(regional_storm, range(3))]
    assert 0.4 < np.mean([result.in_ellipse for result in results]) < 0.8
    assert np.mean([result.beyond_99 for result in results]) < 0.04


@pytest.mark.slow
def test_regional_corrections_take_out_what_a_cells_paths_share():
    sites, truth = regional_storm(1)
    strokes = located(truth.triggers, sites, calibrate=True)[0]
    assert np.median([abs(pick.residual_ns) for stroke in strokes for pick in stroke.picks]) < 150  # 400 without


@pytest.mark.slow
def test_the_time_walk_of_bare_stations_is_learnt():
    sites, rng = network(10, 350), np.random.default_rng(1)
    places = around(rng, [CENTRE] * 2500, 300)
    size, bare, levels = rng.lognormal(np.log(800e3), 0.5, (len(places), 1)), np.arange(10) % 2 == 0, []

    def error_ns(rng, range_m):
        levels.append(size / range_m)  # the peak over the threshold
        walk_ns = 8000 * (np.arcsin(np.minimum(1 / levels[0], 1) ** 0.5) * 2 / np.pi - 0.5)
        return np.where(levels[0] < 1, np.nan, walk_ns * bare + rng.normal(0, 100, range_m.shape))

    truth = heard(sites, places, error_ns, 200)
    triggers = truth.triggers
    station, stroke = triggers["station"], np.searchsorted(truth.time_ns, triggers["time_ns"] + 5000) - 1
    triggers["amplitude"] = np.where(bare[station], np.nan, levels[0][stroke, station] / 100)
    triggers["pick_sigma_ns"] = np.where(bare[station], np.nan, 50)
    strokes, summary = located(triggers, sites, calibrate=True)
    result = score(strokes, truth)
    assert result.median_m < 70  # 200 m with delays alone
    assert result.beyond_99 < 0.04
    assert all(report.time_walk_ns > 300 for report in summary.stations[::2])


def test_a_station_on_a_slow_link_is_calibrated_too():
    sites = network(6, 400)
    triggers = storm(with_delays(sites, [3000, 0, 0, 0, 0, 0]), storms_km=350, reach_km=3000, strokes_per_s=8).triggers
    locator, prompt = Locator(sites, calibrate=True), triggers[triggers["station"] > 0]
    for window in np.unique(window_of(triggers["time_ns"])).tolist():
        locator.locate(window, prompt, np.arange(6) > 0)
        locator.locate(window - 6, triggers, np.ones(6))
    assert centred([r.delay_ns for r in locator.reports()])[0] == pytest.approx(2500, abs=400)
