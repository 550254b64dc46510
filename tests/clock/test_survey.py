import json

import numpy as np
import pytest

from station_daemon.basics.errors import InputError
from station_daemon.basics.geodesy import distance_bearing
from station_daemon.clock.survey import Survey

VERSION_1 = {"version": 1, "lat": 43.2567, "lon": 76.9286, "fixes": 86_400, "squares_m2": 1.5e6}
DEGREES_A_METRE = 1 / 111_200


def feed(survey, lat, lon, fixes, scatter_m=4.0):
    for north, east in np.random.default_rng(fixes).normal(0, scatter_m * DEGREES_A_METRE, (fixes, 2)).tolist():
        survey.add(lat + north, (lon + east / np.cos(np.radians(lat)) + 180) % 360 - 180)
    return survey


def miss_m(survey, lat, lon):
    return float(distance_bearing(*survey.position[:2], lat, lon)[0])


@pytest.mark.parametrize("place", [(43.2567, 76.9286), (-16.8, 180.0), (78.2, 15.6)])
def test_averaging_shrinks_the_error_and_its_sigma(place):
    survey = feed(Survey(), *place, 20)
    early_m = survey.position.sigma_m
    feed(survey, *place, 20_000)
    assert miss_m(survey, *place) < 0.2 < survey.position.sigma_m < early_m / 2
    assert survey.moves == 0


def test_a_restart_keeps_the_survey():
    survey = feed(Survey(), 43.2567, 76.9286, 5000)
    assert Survey(json.loads(json.dumps(survey.state()))).position == survey.position


def test_version_1_is_read():
    assert Survey(VERSION_1).position == (43.2567, 76.9286, 0.7)


@pytest.mark.parametrize(
    ("change", "words"),
    [({"version": 2}, "newer"), ({"lat": 91}, "damaged"), ({"fixes": 0}, "damaged"), ({"lon": None}, "damaged")],
)
def test_a_bad_state_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        Survey(VERSION_1 | change)


@pytest.mark.parametrize(("moved_m", "fixes"), [(80, 310), (50_000, 6)])
def test_a_move_is_owned_up_to_at_once_and_then_followed(moved_m, fixes):
    survey, lat = Survey(VERSION_1), 43.2567 + moved_m * DEGREES_A_METRE
    feed(survey, lat, 76.9286, 3)
    assert survey.position.sigma_m == pytest.approx(moved_m, rel=0.1)
    feed(survey, lat, 76.9286, fixes)
    assert miss_m(survey, lat, 76.9286) < 5 and survey.position.sigma_m < 6
    assert survey.moves == 1


def test_a_spell_of_multipath_and_impossible_fixes_move_nothing():
    survey = feed(Survey(VERSION_1), 43.2577, 76.9286, 100)
    for place in [(0, 0), (float("nan"), 3), (95, 10)] * 10:
        survey.add(*place)
    feed(survey, 43.2567, 76.9286, 1)
    assert miss_m(survey, 43.2567, 76.9286) < 0.01 and survey.position.sigma_m == 0.7


def test_a_poor_first_fix_is_outvoted():
    survey = feed(feed(Survey(), 43.26, 76.93, 1), 43.2567, 76.9286, 4)
    assert miss_m(survey, 43.2567, 76.9286) < 6 and survey.moves == 0
