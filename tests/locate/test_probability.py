"""Near strokes, far strokes and chance in one model, on the small networks that most users have."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from detection import Case, Trial

from hardware_sim.geodesy import around, distances_m
from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import NS_PER_S
from station_daemon.locate.expected import Conditions
from station_daemon.locate.locator import Locator
from station_daemon.locate.tuning import Tuning, tunables
from station_daemon.records import LIGHT_M_PER_NS, Site, new_triggers
from tests.locate.storm import CENTRE, KAZAKH, heard, in_cells, live, located, merged, network, score, storm
from tests.locate.test_phases import far_places, first_arrivals

INSIDE = (44.3, 74.4)
TRIANGLE = [Site("north", 48.0, 68.0), Site("west", 46.5, 66.8), Site("east", 46.5, 69.2)]


def exact(_, range_m):
    return np.zeros(range_m.shape)


def later(truth, seconds):
    triggers = truth.triggers.copy()
    triggers["time_ns"] += seconds * NS_PER_S
    return replace(truth, time_ns=truth.time_ns + seconds * NS_PER_S, triggers=triggers)


def flash(sites, place, strokes, start_s):
    truth = heard(sites, around(np.random.default_rng(1), [place] * strokes, 1), exact)
    time_ns = truth.time_ns[0] + start_s * NS_PER_S + 60_000_000 * np.arange(strokes)
    truth.triggers["time_ns"] += np.repeat(time_ns - truth.time_ns, len(sites))
    return replace(truth, time_ns=time_ns)


@pytest.mark.parametrize("place", [CENTRE, (47.73, 68.0)], ids=["middle", "30 km from a station"])
def test_lone_strokes_inside_a_triangle_are_never_taken_for_far_ones(place):
    truth = heard(TRIANGLE, in_cells([place], 120, 5)[0], exact, seconds=600)
    strokes, summary = located(truth.triggers, TRIANGLE, calibrate=True, path_error_ns_per_km=3)
    assert len(strokes) >= 119
    assert not summary.left_out["far_strokes"]


@pytest.mark.slow
@pytest.mark.parametrize("quiet_s", [1, 30 * 86_400], ids=["after far storms", "after a quiet month"])
def test_no_weather_hides_the_first_flash_of_the_next_storm(quiet_s):
    locator = Locator(TRIANGLE, calibrate=True)
    ghosts = live(locator, heard(TRIANGLE, far_places(3000, 1500, 4000), first_arrivals(86e3), 1000).triggers)
    assert len(ghosts) <= 10
    for number, place in enumerate([CENTRE, (47.5, 68.2), (46.8, 67.4)]):
        truth = flash(TRIANGLE, place, 2, 1000 + quiet_s + 10 * number)
        assert score(live(locator, truth.triggers), truth, enough=3).recall == 1


def test_a_saved_state_that_had_gone_blind_sees_again():
    state = json.loads((Path(__file__).parent / "fixtures" / "state-2.json").read_text())
    state["rates"] |= {"strokes": [0, 0], "far_strokes": [100, 6000], "watched_s": [10, 600]}
    locator = Locator(calibrate=True, state=state)
    sites = locator.sites[1:4]
    truth = flash(sites, np.mean([(site.lat, site.lon) for site in sites], axis=0), 3, 0)
    truth.triggers["station"] += 1
    listening = [site in sites for site in locator.sites]
    windows = range(int(truth.time_ns[0]) // NS_PER_S, int(truth.time_ns[0]) // NS_PER_S + 2)
    assert sum(len(locator.locate(window, truth.triggers, listening)) for window in windows) == 3


@pytest.mark.slow
def test_strokes_are_real_about_as_often_as_they_say():
    """In noise that makes as many triples as the lightning does."""
    said, real = [], []
    for seed in range(12):
        cells = around(np.random.default_rng(seed), [CENTRE] * 4, 120)
        truth = storm(TRIANGLE, cells, strokes_per_s=0.15, noise_per_s=40, late_share=0, seconds=200, seed=seed)
        for stroke in located(truth.triggers, TRIANGLE, tuning=Tuning(min_probability=0.02))[0]:
            said.append(stroke.probability)
            real.append(
                min(np.abs(truth.time_ns - fix.time_ns).min() for fix in (stroke, stroke.alt or stroke)) < 30_000
            )
    said, real = np.array(said), np.array(real)
    for low, high in ((0, 0.3), (0.3, 0.9), (0.9, 1)):
        inside = (low < said) & (said <= high)
        assert inside.sum() >= 15
        assert real[inside].mean() == pytest.approx(said[inside].mean(), abs=0.2)


def test_min_probability_is_the_one_limit():
    truth = storm(TRIANGLE, storms_km=120, strokes_per_s=1, noise_per_s=20)
    loose, strict = (live(Locator(TRIANGLE, tuning=Tuning(min_probability=p)), truth.triggers) for p in (0.1, 0.95))
    assert min(stroke.probability for stroke in loose) < 0.5
    assert [stroke.id for stroke in strict] == [stroke.id for stroke in loose if stroke.probability >= 0.95]


@pytest.mark.slow
@pytest.mark.parametrize("noise_per_s", [0, 30, 300, 900, 4000])
def test_a_station_that_hears_no_lightning_hides_none(noise_per_s):
    sites = [*KAZAKH, Site("naryn", 41.43, 76.0)]
    truth = storm(KAZAKH, [INSIDE], reach_km=3000, strokes_per_s=3, noise_per_s=3, late_share=0, seconds=30)
    flood = storm(sites[:1], strokes_per_s=0, noise_per_s=noise_per_s, seconds=32, seed=3).triggers
    flood["station"] = 3
    alone = score(live(Locator(KAZAKH, calibrate=True), truth.triggers), truth, enough=3)
    joined = score(live(Locator(sites, calibrate=True), merged(truth.triggers, flood)), truth, enough=3)
    assert alone.recall > 0.95
    assert joined.recall >= alone.recall - 0.03
    assert joined.precision >= alone.precision - 0.03


def shaped(truth, sites, rise_ns, width_ns, seed=1):
    triggers, rng = truth.triggers.copy(), np.random.default_rng(seed)
    stroke = np.searchsorted(truth.time_ns, triggers["time_ns"] + 10_000) - 1
    homes = np.array([(site.lat, site.lon) for site in sites])[triggers["station"]]
    triggers["amplitude"] = (
        -1e4 / distances_m(truth.places[stroke], homes) * rng.lognormal(0, 0.5, len(truth.places))[stroke]
    )
    triggers["rise_ns"], triggers["width_ns"] = rng.lognormal(np.log([[rise_ns], [width_ns]]), 0.1, (2, len(triggers)))
    triggers["pick_sigma_ns"] = 100
    return triggers, stroke, homes


@pytest.mark.parametrize(("rise_ns", "width_ns"), [(5000, 21_000), (14_000, 30_000), (40_000, 70_000), (1000, 3000)])
def test_no_receiver_is_blinded_by_the_shape_that_it_gives_every_wave(rise_ns, width_ns):
    truth = storm(TRIANGLE, storms_km=100, reach_km=3000, strokes_per_s=1, noise_per_s=0, late_share=0, seconds=100)
    strokes = live(Locator(TRIANGLE, calibrate=True), shaped(truth, TRIANGLE, rise_ns, width_ns)[0])
    assert len(strokes) > 0.95 * np.sum(truth.clean_picks == 3)


def test_a_station_whose_sign_turns_with_the_bearing_costs_no_strokes():
    truth = storm(TRIANGLE, storms_km=150, reach_km=3000, strokes_per_s=2, noise_per_s=0, late_share=0, seconds=100)
    triggers, stroke, homes = shaped(truth, TRIANGLE, 5000, 21_000)
    whips = live(Locator(TRIANGLE, calibrate=True), triggers)
    triggers["amplitude"] *= np.where((truth.places[stroke] - homes).sum(axis=1) > 0, 1, -1)
    assert len(live(Locator(TRIANGLE, calibrate=True), triggers)) >= 0.99 * len(whips) > 150


def test_a_pulse_in_the_cloud_near_a_station_is_placed_under_itself():
    places = in_cells([(47.9, 68.0)], 60, 12)[0]
    truth = heard(TRIANGLE, places, lambda _, range_m: (np.hypot(range_m, 8e3) - range_m) / LIGHT_M_PER_NS)
    triggers = shaped(truth, TRIANGLE, 4500, 7000)[0]

    def median_m(height_km):
        return score(located(triggers, TRIANGLE, tuning=Tuning(pulse_height_km=height_km))[0], truth, 3).median_m

    assert median_m(8) < 300 < 800 < median_m(0)


def test_every_value_of_a_stroke_is_that_of_the_solution_that_was_chosen():
    """Behind a station the weather often prefers the root that the search accepted second."""
    truth = storm(KAZAKH, [(42.6, 70.6), (47.2, 75.0)], reach_km=3000, strokes_per_s=5, noise_per_s=3)
    homes = {site.station: (site.lat, site.lon) for site in KAZAKH}
    strokes = located(truth.triggers, KAZAKH)[0]
    assert sum(stroke.ambiguous for stroke in strokes) > 100
    for stroke in strokes:
        for pick in stroke.picks:
            flight_ns = distances_m((stroke.lat, stroke.lon), homes[pick.station])[0] / LIGHT_M_PER_NS
            assert pick.time_ns - stroke.time_ns - pick.residual_ns == pytest.approx(flight_ns, abs=3)


def test_a_station_that_has_moved_is_not_credited_with_its_old_reach():
    sites = network(8)
    triggers = storm(sites, reach_km=500, seconds=30).triggers
    live(locator := Locator(sites), triggers[(triggers["station"] > 0) | (triggers["time_ns"] % 3 == 0)])
    before = locator.reports()[0]
    locator.set_site(replace(sites[0], lat=sites[0].lat + 1))
    after, *others = locator.reports()
    assert before.efficiency < 0.6 < 0.9 < after.efficiency
    assert after.reach_km == pytest.approx(np.median([report.reach_km for report in others]), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [Case(3, 10, False, True, 0), Case(3, 100, True, True, 0), Case(5, 30, False, True, 250)]
)
def test_detection_is_what_the_locator_then_publishes(case):
    said, published = Trial(case, seed=1).run(flashes=100)
    assert said == pytest.approx(published, abs=0.1)


def test_detection_falls_with_noise_and_with_stations_that_do_not_listen():
    def at_the_centre(**conditions):
        return Locator(TRIANGLE).expected_detection(Conditions(**conditions))(*np.array([CENTRE]).T, 30e3).published[0]

    assert at_the_centre(noise_per_s=1) > 0.7 > 0.1 > at_the_centre(noise_per_s=1000)
    assert at_the_centre(listening=[1, 1, 0.5]) == pytest.approx(at_the_centre() / 2, abs=0.05)
    assert at_the_centre(listening=[1, 1, 0]) == 0


@pytest.mark.parametrize("name", [name for name, tunable in tunables().items() if tunable.off is not None])
def test_the_locator_works_with_any_one_rule_switched_off(name):
    sites = network()
    truth = storm(sites, seconds=3)
    assert score(located(truth.triggers, sites, tuning=Tuning(**{name: tunables()[name].off}))[0], truth).recall > 0.95


def test_a_number_outside_its_range_is_refused():
    with pytest.raises(InputError, match="min_probability must be from"):
        Tuning(min_probability=float("nan"))


def test_no_listening_station_is_needed_to_ask():
    locator = Locator(TRIANGLE)
    assert locator.locate(0, new_triggers(0), np.zeros(3)) == []
    assert locator.expected_detection(Conditions(listening=0))(np.zeros(1), np.zeros(1), 1e4).heard[0] == 0


def test_a_weak_strokes_sky_waves_make_no_stroke_far_beyond_its_own_stations():
    near = [Site(f"near{k}", 47 + k // 2, 68 + 1.5 * (k % 2)) for k in range(4)]
    deaf = [Site(f"deaf{k}", 51 + k / 10, 66 + k / 3) for k in range(16)]
    far = [Site("south", 41.5, 68.0), Site("east", 41.0, 71.0), Site("west", 40.0, 66.0)]
    sites = [*near, *deaf, *far]
    late_ns = [0] * 4 + [np.nan] * 16 + [450_000, 450_000, 545_000]
    truth = heard(sites, [(47.4, 68.6)] * 4, lambda _, range_m: late_ns + 0 * range_m, seconds=1)
    locator, listening = Locator(sites), [1] * 4 + [0.06] * 16 + [1] * 3
    strokes = [s for k in (0, 1) for s in locator.locate(1_783_000_000 + k, truth.triggers, listening)]
    assert [stroke.stations for stroke in strokes] == [4] * 4


def test_the_likelier_solution_comes_first_and_amplitudes_give_it_weight():
    truth = storm(KAZAKH, [(43.357, 76.755)], reach_km=3000, strokes_per_s=1, noise_per_s=0, late_share=0, seconds=60)
    bare, measured = (located(each, KAZAKH)[0] for each in (truth.triggers, shaped(truth, KAZAKH, 5000, 21_000)[0]))

    def weight_at_the_storm(stroke):
        is_first = distances_m((stroke.lat, stroke.lon), (43.357, 76.755))[0] < 30e3
        return 1 - (stroke.alt_weight or 0) if is_first else stroke.alt_weight or 0

    assert all((0 < s.alt_weight <= 0.5) if s.ambiguous else s.alt_weight is None for s in bare + measured)
    assert (
        0.05 < np.mean(list(map(weight_at_the_storm, bare))) < 0.8 < np.mean(list(map(weight_at_the_storm, measured)))
    )
