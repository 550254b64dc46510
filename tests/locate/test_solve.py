import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from pyproj import Geod

from hardware_sim.geodesy import distances_m
from station_daemon.basics.geodesy import distance_bearing
from station_daemon.formats.read.inputs import read_event
from station_daemon.locate.solve import solve
from station_daemon.records import LIGHT_M_PER_NS, Site
from tests.locate.storm import GEOD, KAZAKH, heard, in_cells, located, network

START_NS = 1_783_000_000 * 10**9
places = st.tuples(st.floats(-90, 90), st.floats(-180, 180))


def exact(sites, source, geod=GEOD):
    return [START_NS + round(geod.inv(source[1], source[0], s.lon, s.lat)[2] / LIGHT_M_PER_NS) for s in sites]


def sharp(sites):
    return [Site(site.station, site.lat, site.lon, sigma_ns=1) for site in sites]


def is_among(source, event):
    """Within what rounding the times to a nanosecond allows."""
    fixes = [answer.solution for answer in event.answers]
    return any(distances_m(source, (fix.lat, fix.lon))[0] < 1 + 3 * fix.semi_major_m for fix in fixes)


def beyond(site, other, metres):
    """On the line from `other` through `site`."""
    lon, lat, _ = GEOD.fwd(site.lon, site.lat, GEOD.inv(site.lon, site.lat, other.lon, other.lat)[0] + 180, metres)
    return lat, lon


@pytest.mark.slow
@settings(max_examples=300)
@given(places, places, st.integers(0, 99), st.sampled_from([30, 400, 4000]))
@example((90, 0), (44, 74), 0, 400)
@example((-90, 0), (90, 0), 1, 400)
@example((0, 180), (0, -180), 2, 400)
@example((-44, -106), (44, 74), 3, 400)
def test_a_source_anywhere_is_among_the_solutions_of_its_own_times(source, centre, seed, radius_km):
    sites = sharp(network(3, radius_km, centre, seed))
    event = solve(sites, exact(sites, source), path_error_ns_per_km=0)
    assert is_among(source, event), event


@given(places)
def test_on_a_sphere_too(source):
    sites = sharp(KAZAKH)
    event = solve(sites, exact(sites, source, Geod(a=6371e3, f=0)), path_error_ns_per_km=0, sphere_km=6371)
    assert is_among(source, event)
    assert len(event.answers) <= 2


@given(st.integers(0, 2), st.floats(20e3, 3000e3), st.floats(-0.02, 0.02))
def test_a_source_near_a_baselines_extension_is_not_lost(first, metres, aside):
    sites = sharp(KAZAKH)
    lat, lon = beyond(sites[first], sites[first - 1], metres)
    source = lat + aside * metres / 111e3, lon
    assert is_among(source, solve(sites, exact(sites, source), path_error_ns_per_km=0))


@pytest.mark.slow
@given(st.tuples(st.floats(10, 85), st.floats(20, 120)), st.integers(4, 9))
def test_more_stations_leave_one_fit(source, count):
    sites = sharp(network(count))
    event = solve(sites, exact(sites, source), path_error_ns_per_km=0)
    assert is_among(source, event)
    assert len(event.answers[0].picks) == count


def test_noise_just_past_the_limit_is_the_one_solution_case():
    source = beyond(KAZAKH[0], KAZAKH[1], 300e3)
    times_ns = exact(KAZAKH, source)
    times_ns[1] += 2000
    event = solve(KAZAKH, times_ns)
    assert "on the line from balkhash through taraz" in event.explanation
    assert len(event.answers) == 1
    assert is_among(source, event)
    assert event.answers[0].solution.semi_major_m < 300e3


def test_a_source_at_a_station_has_one_solution():
    event = solve(sharp(KAZAKH), exact(KAZAKH, (KAZAKH[2].lat, KAZAKH[2].lon)), path_error_ns_per_km=0)
    assert "the source is at almaty" in event.explanation
    assert len(event.answers) == 1


def test_a_failed_condition_is_named_with_its_excess():
    travel_ns = exact(KAZAKH, (KAZAKH[0].lat, KAZAKH[0].lon))
    event = solve(KAZAKH, [travel_ns[0], travel_ns[1] + 50_000, travel_ns[2]])
    assert event.answers == ()
    assert "taraz and balkhash" in event.explanation
    assert "50,000 ns more" in event.explanation


def test_stations_on_one_great_circle_are_said_to_be():
    sites = [Site(str(k), 40 + 2 * k, 10) for k in range(3)]
    event = solve(sites, exact(sites, (41, 12)))
    assert "one great circle" in event.explanation
    assert sorted(round(answer.solution.lon, 3) for answer in event.answers[:2]) == [8, 12]
    assert "at any range" in solve(sites, exact(sites, (30, 10))).explanation


def test_stations_in_one_place_solve_nothing():
    sites = [KAZAKH[0], KAZAKH[1], Site("twin", KAZAKH[0].lat, KAZAKH[0].lon)]
    assert "fewer than three different places" in solve(sites, exact(sites, (44, 74))).explanation


def test_a_late_pick_among_many_is_named():
    sites = network(7)
    times_ns = exact(sites, (47, 68))
    times_ns[3] += 40_000
    event = solve(sites, times_ns)
    assert not any(answer.plausible for answer in event.answers)
    assert "most at s003" in event.explanation


@pytest.mark.slow
def test_the_ellipse_holds_the_truth_half_the_time():
    rng, sites, source = np.random.default_rng(1), network(5), (48, 70)
    inside = 0
    for _ in range(200):
        times_ns = [time_ns + round(rng.normal(0, 1000)) for time_ns in exact(sites, source)]
        fix = solve(sites, times_ns, path_error_ns_per_km=0).answers[0].solution
        bearing, _, metres = GEOD.inv(fix.lon, fix.lat, source[1], source[0])
        turn = np.radians(bearing - fix.azimuth_deg)
        inside += metres * np.hypot(np.cos(turn) / fix.semi_major_m, np.sin(turn) / fix.semi_minor_m) <= 1
    assert 80 < inside < 120


@given(places, places)
def test_array_geodesy_agrees_with_pyproj(one, other):
    bearing, _, metres = GEOD.inv(one[1], one[0], other[1], other[0])
    assume(1 < metres < 10_000e3 and abs(one[0]) < 90)
    range_m, bearing_deg = distance_bearing(*one, *other)
    assert range_m == pytest.approx(metres, rel=2e-6, abs=0.01)
    assert abs((bearing_deg - bearing + 180) % 360 - 180) < 0.1


def test_a_source_outside_a_small_array_has_no_second_solution_at_the_antipode():
    sites, source = network(8, 35, (0.0, 0.0)), (2.1, 0.6)
    (answer,) = solve(sites, exact(sites, source)).answers
    assert distances_m(source, answer.solution[1:3])[0] < 1000
    assert max(pick.sigma_ns for pick in answer.picks) < 1500


def test_a_real_mapping_array_source(shared_data):
    (answer,) = solve(*read_event(str(shared_data / "lma.csv"))[:2]).answers
    assert distances_m((2.139, 0.627), answer.solution[1:3])[0] < 3000
    assert np.std([pick.residual_ns for pick in answer.picks]) == pytest.approx(52, abs=5)


@pytest.mark.slow
def test_solve_tells_the_same_story_as_locate_where_errors_are_heavy_tailed():
    sites = network(12, 500)
    truth = heard(sites, in_cells([(47, 68), (49, 72)], 60)[0], lambda rng, m: 1500 * rng.standard_t(2, m.shape))
    strokes = located(truth.triggers, sites, path_error_ns_per_km=3, calibrate=False)[0]
    assert len(strokes) > 55
    for stroke in sorted(strokes, key=lambda stroke: -stroke.chi2)[:15]:
        used = [next(site for site in sites if site.station == pick.station) for pick in stroke.picks]
        (answer,) = [a for a in solve(used, [pick.time_ns for pick in stroke.picks]).answers if a.plausible]
        assert distances_m((stroke.lat, stroke.lon), answer.solution[1:3])[0] < 0.1 * stroke.semi_major_m
        assert answer.solution.semi_major_m == pytest.approx(stroke.semi_major_m, rel=0.02)


def test_one_station_of_many_with_a_delay_of_its_own_is_named_and_weighed_down():
    sites, source = network(10, 400), (47.3, 68.4)
    times_ns = exact(sites, source)
    times_ns[2] += 15_000
    event = solve(sites, times_ns, path_error_ns_per_km=0)
    (answer,) = event.answers
    assert f"of which {sites[2].station} fit badly" in event.explanation
    assert answer.plausible and distances_m(source, answer.solution[1:3])[0] < 150


@pytest.mark.parametrize("source", [(49.8, 10.1), (49.6, 10.2)])
def test_a_stroke_that_its_errors_pull_towards_a_station_is_still_within_its_ellipse(source):
    sites = [Site("a", 50, 10, sigma_ns=400), Site("b", 51.5, 9, sigma_ns=400), Site("c", 51.5, 11, sigma_ns=400)]
    times_ns = exact(sites, source)
    times_ns[0] += 1420  # 2.9 sigmas against the mean of the others, which the 99% ellipse should hold
    fixes = [answer.solution for answer in solve(sites, times_ns, path_error_ns_per_km=0).answers]
    miss_m, major_m = min((distances_m(source, (fix.lat, fix.lon))[0], fix.semi_major_m) for fix in fixes)
    assert 10e3 < miss_m < 2.578 * major_m
