import json
from pathlib import Path

import numpy as np
import pytest

from station_daemon.nowcast.calibration import Calibration
from station_daemon.nowcast.chance import MINUTE_NS, ChanceModel, outlook
from station_daemon.nowcast.checks import Checks
from station_daemon.nowcast.nowcaster import by_minute
from station_daemon.nowcast.record import Record
from station_daemon.nowcast.sphere import to_points
from tests.nowcast.storms import START_NS, moved, storm

HOME = 45.0, 75.0
FIXTURE = Path(__file__).with_name("checks-v1.json")


def chances(model, activity, cover):
    return -np.expm1(-model.scale * activity**model.power * np.exp(model.overhead * cover))


def taught(truth, minutes):
    rng, calibration = np.random.default_rng(1), Calibration()
    for minute in range(minutes):
        activity, cover = np.exp(rng.normal(-3, 2.5, 24)), rng.random(24) * (rng.random(24) < 0.3)
        calibration.advance(minute)
        calibration.learn(activity, cover, rng.random(24) < chances(truth, activity, cover))
    return calibration


@pytest.mark.parametrize("truth", [ChanceModel(), ChanceModel(scale=0.4, power=0.6), ChanceModel(scale=1.5, power=0.4)])
def test_the_chances_come_to_match_what_follows_them(truth):
    activity = np.geomspace(1e-3, 3, 8)
    found = chances(taught(truth, 300).model, activity, 0)
    assert found == pytest.approx(chances(truth, activity, 0), abs=0.05)


def test_a_days_weather_is_forgotten_sooner_than_the_climate():
    calibration = taught(ChanceModel(scale=0.3), 300)
    scales = []
    for days in (0.21, 2, 1000):
        calibration.advance(days * 1440)
        scales.append(calibration.model.scale)
    assert scales[0] + 0.1 < scales[1] < scales[2] - 0.1 and scales[2] == pytest.approx(ChanceModel().scale, abs=1e-3)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_whatever_follows_nearer_lightning_has_the_higher_chance(scale):
    found = chances(taught(ChanceModel(scale=scale), 1000).model, np.array([0, 1e-4, 0.1, 10]), 0)
    assert found[0] == 0 and (np.diff(found) > 1e-3).all()


@pytest.mark.slow
def test_beside_a_storm_that_never_spreads_the_chance_falls_and_under_it_the_chance_stays():
    places, found = to_points(*moved(HOME, 90, np.array([0, 38]))), {}
    for now_ns, nowcast in by_minute(*storm(HOME, 0, 0, minutes=150, per_min=10)):
        found[(now_ns - START_NS) // MINUTE_NS] = outlook(nowcast.sources, places, np.full(2, 16.0), nowcast.model)[0]
    assert found[30][1] > 0.3 and found[150][1] < found[30][1] / 2 and found[150][0] > 0.95


def test_the_record_counts_each_band_and_scores_against_the_ring():
    struck, rings_km = np.arange(1000) % 4 == 0, np.full(1000, 21.0)  # so the ring says 25%, and scores 0.1875
    summary = Record().adding("2026-07-02", np.where(np.arange(1000) % 2, 0.1, 0.6), rings_km, struck).summary()
    assert (summary["cases"], summary["struck"]) == (1000, 250)
    assert summary["skill"] == pytest.approx(1 - (0.01 / 2 + 0.16 / 4 + 0.36 / 4) / 0.1875)
    assert [band for band in summary["bands"] if band["cases"]] == [
        {"from": 0.05, "to": 0.15, "cases": 500, "mean_chance": 0.1, "came_true": 0},
        {"from": 0.5, "to": 0.7, "cases": 500, "mean_chance": 0.6, "came_true": 0.5},
    ]


def test_the_record_keeps_thirty_days_and_gives_no_skill_on_few_cases():
    record = Record()
    for day in range(1, 32):
        record = record.adding(f"2026-07-{day:02}", np.array([0, 1.0]), np.array([np.inf, np.inf]), np.arange(2) > 0)
    summary = record.summary()
    assert (summary["first_day"], summary["cases"], summary["skill"]) == ("2026-07-02", 60, None)


def test_the_state_of_version_1_opens_whole():
    state = json.loads(FIXTURE.read_text())
    checks = Checks(state)
    assert checks.state() == state
    assert (checks.record.summary()["cases"], round(checks.calibration.model.scale, 3)) == (226, 0.508)


@pytest.mark.parametrize(
    "damage",
    [
        lambda state: state.update(version=2),
        lambda state: state["calibration"].update(offsets=[None] * 6),
        lambda state: state["calibration"].update(covariance=[-1] * 36),
        lambda state: state["record"].update(today=[1]),
    ],
)
def test_a_damaged_state_is_refused(damage):
    damage(state := json.loads(FIXTURE.read_text()))
    with pytest.raises(ValueError):
        Checks(state)
