"""Sky waves: of near strokes at far stations, and of storms far outside the network."""

import numpy as np
import pytest

from hardware_sim.geodesy import around, distances_m
from station_daemon.locate.locator import Locator
from station_daemon.locate.model.travel import one_hop
from station_daemon.locate.propagation import Propagation
from station_daemon.locate.solve import solve
from station_daemon.records import LIGHT_M_PER_NS
from tests.locate.storm import CENTRE, GEOD, heard, hop_delay_ns, in_cells, live, located, merged, network, score


def first_arrivals(height_m, missed=0.15):
    """The ground wave to about 900 km, and then the fewest hops that reach, each station by its own luck."""

    def error_ns(rng, range_m):
        luck = rng.lognormal(0, 0.15, range_m.shape)
        hops = np.where(range_m * luck < 900e3, 0, np.ceil(range_m * luck / 1900e3))
        error = hop_delay_ns(range_m, hops, height_m) + rng.normal(0, 700 + 1500 * hops)
        return np.where(rng.random(range_m.shape) < missed, np.nan, error)

    return error_ns


def far_places(count, from_km, to_km):
    rng = np.random.default_rng(1)
    lon, lat, _ = GEOD.fwd(
        [CENTRE[1]] * 12, [CENTRE[0]] * 12, rng.uniform(0, 360, 12), rng.uniform(from_km, to_km, 12) * 1e3
    )
    return in_cells(np.column_stack([lat, lon]), count)[0]


@pytest.mark.parametrize(("range_km", "height_km", "delay_us"), [(300, 72, 114), (300, 88, 165), (1000, 72, 53)])
def test_one_hop_is_as_late_as_the_textbook_says_and_its_slopes_are_its_own(range_km, height_km, delay_us):
    def length_m(more_range_m=0.0, more_height_m=0.0):
        return one_hop(Propagation(ionosphere_m=height_km * 1e3 + more_height_m), range_km * 1e3 + more_range_m)

    length, by_range, by_height = length_m()
    assert (length - range_km * 1e3) / LIGHT_M_PER_NS / 1e3 == pytest.approx(delay_us, abs=2)
    assert (by_range, by_height) == pytest.approx((length_m(1)[0] - length, length_m(0, 1)[0] - length), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("height_m", [72e3, 88e3])
def test_each_pick_gets_its_phase_and_the_ionosphere_is_learnt(height_m):
    sites = network(12, 1000)
    truth = heard(sites, around(np.random.default_rng(1), [CENTRE] * 600, 800), first_arrivals(height_m), 60)
    strokes = live(locator := Locator(sites, calibrate=True), truth.triggers)[300:]
    places = {site.station: (site.lat, site.lon) for site in sites}
    picks = [(distances_m((s.lat, s.lon), places[p.station])[0], p.phase) for s in strokes for p in s.picks]
    assert {phase for range_m, phase in picks if range_m < 450e3} == {"ground"}
    assert np.mean([phase == "sky" for range_m, phase in picks if range_m > 1300e3]) > 0.97
    assert locator.propagation.ionosphere_m == pytest.approx(height_m, abs=1500)
    assert locator.propagation.ground_wave_range_m == pytest.approx(900e3, rel=0.15)
    assert locator.propagation.speed > 0.9995
    assert score(strokes, truth).precision > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, 6, 10])
def test_far_storms_make_no_ghosts_and_teach_the_calibration_nothing(count):
    sites = network(count, 300)
    truth = heard(sites, far_places(1500, 1500, 4000), first_arrivals(86e3, missed=0.3), 100)
    strokes, summary = located(truth.triggers, sites, calibrate=True, speed=1, path_error_ns_per_km=3)
    assert sum(distances_m(CENTRE, (s.lat, s.lon))[0] < 500e3 for s in strokes) <= 3
    assert len(strokes) + summary.left_out["far_strokes"] > 0.7 * np.sum(truth.clean_picks >= 4)
    assert (summary.speed, {report.delay_ns for report in summary.stations}) == (1, {0})


@pytest.mark.slow
def test_a_wide_network_places_far_strokes_within_true_ellipses_and_still_finds_near_ones():
    sites = network(14, 1100)
    far = heard(sites, far_places(500, 2200, 4000), first_arrivals(86e3), 60)
    near = heard(sites, around(np.random.default_rng(1), [CENTRE] * 300, 800), first_arrivals(86e3), 60, seed=2)
    strokes = located(merged(far.triggers, near.triggers), sites, calibrate=True)[0]
    distant = [s for s in strokes if distances_m(CENTRE, (s.lat, s.lon))[0] > 1500e3]
    assert np.mean([{pick.phase for pick in stroke.picks} == {"sky"} for stroke in distant]) > 0.98
    assert score(distant, far).recall > 0.7
    assert score(distant, far).beyond_99 < 0.05
    assert score([s for s in strokes if s not in distant], near).recall > 0.97


def test_solve_names_a_sky_wave():
    sites, source = network(8, 700), (47.5, 68.5)
    range_m = distances_m(source, [(site.lat, site.lon) for site in sites])
    furthest = range_m == range_m.max()
    event = solve(sites, np.rint(range_m / LIGHT_M_PER_NS + hop_delay_ns(range_m, furthest, 85e3)).astype(int).tolist())
    (answer,) = event.answers
    assert f"with a sky wave at {sites[furthest.argmax()].station}." in event.explanation
    assert answer.plausible
    assert distances_m(source, answer.solution[1:3])[0] < 200
