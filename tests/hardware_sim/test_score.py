import math
from dataclasses import replace

import pytest

from hardware_sim.cli import demo_network as demo
from hardware_sim.geodesy import WGS84
from hardware_sim.physics.weather import Discharge
from hardware_sim.scenario import Limits
from hardware_sim.scoring.matching import pair_up
from hardware_sim.scoring.outcome import RunResult, Truth
from hardware_sim.scoring.score import score, verdict
from station_daemon.records import Solution, Stroke

TRUTH = Discharge(10**18, 10.0, 179.9999, -20)


def located(name="a", bearing_deg=90, metres=100, late_ns=0, major_m=200, **more):
    lon, lat, _ = WGS84.fwd(TRUTH.lon, TRUTH.lat, bearing_deg, metres)
    return Stroke(name, TRUTH.time_ns + late_ns, lat, lon, 5, major_m, 50, 90, 0, **more)


@pytest.mark.parametrize(("bearing_deg", "ellipses"), [(90, 0.5), (270, 0.5), (0, 2)])
def test_the_error_is_measured_against_the_ellipse_in_its_direction(bearing_deg, ellipses):
    (match,), false = pair_up([located(bearing_deg=bearing_deg)], [TRUTH])
    assert (match.error_m, match.ellipses, false) == (pytest.approx(100), pytest.approx(ellipses, rel=1e-3), [])


@pytest.mark.parametrize("wrong", [{"late_ns": 10**9}, {"late_ns": 100_000}, {"metres": 30_000}])
def test_a_stroke_at_the_wrong_time_or_place_is_false(wrong):
    assert pair_up([located(**wrong)], [TRUTH]) == ([], [located(**wrong)])


def test_a_far_stroke_counts_if_its_ellipse_admits_it():
    assert pair_up([located(metres=30_000, major_m=20_000)], [TRUTH])[1] == []


def test_a_second_report_of_one_stroke_is_false():
    (match,), (false,) = pair_up([located("worse", metres=300), located("better")], [TRUTH])
    assert (match.stroke.id, false.id) == ("better", "worse")


def test_a_second_solution_can_be_the_match():
    alt = Solution(TRUTH.time_ns, TRUTH.lat, TRUTH.lon, 200, 50, 0)
    (match,), _ = pair_up([located(metres=900_000, late_ns=-(10**7), alt=alt)], [TRUTH])
    assert match.is_second and match.error_m == 0


def figures(strokes, hearers, **limits):
    truths = [TRUTH._replace(time_ns=TRUTH.time_ns + k * 10**9) for k in range(len(hearers))]
    matches, false = pair_up(strokes, truths)
    scenario = replace(demo.scenario(10), limits=Limits(**limits))
    truth = Truth(0, truths, dict(zip(truths, hearers, strict=True)))
    outcome = RunResult(scenario, False, truth, matches, false, [math.inf] * len(matches), {})
    return {figure.key: figure for figure in score(outcome)}


def test_found_counts_only_what_enough_stations_heard():
    strokes = [located(), located("ghost", late_ns=10**8)]
    result = figures(strokes, [4, 6, 3, 0], min_found_percent=50, max_false_percent=49, max_p95_latency_s=60)
    assert [result[f"{key}_percent"].value for key in ("found", "detected", "false")] == [50, 25, 50]
    assert [key for key, figure in result.items() if figure.missed] == ["false_percent", "p95_latency_s"]
    assert verdict(list(result.values())) == "Failed: 2 of 3 limits missed"


def test_a_limit_on_nothing_is_missed():
    assert figures([], [], max_median_error_m=1000)["median_error_m"].missed


def test_an_unknown_current_or_type_counts_as_wrong():
    sources = [(-22.0, "ground"), (22.0, "cloud"), (None, ""), (-18.0, "ground")]
    strokes = [
        located(str(k), late_ns=k * 10**9, peak_current_ka=current_ka, type=kind)
        for k, (current_ka, kind) in enumerate(sources)
    ]
    result = figures(strokes, [4] * 4)
    keys = "right_type", "right_polarity", "median_current_error"
    assert [result[f"{key}_percent"].value for key in keys] == pytest.approx([50, 50, 10])
