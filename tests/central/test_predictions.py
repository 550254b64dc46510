import numpy as np
import pytest

from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.places.visibility.predictions import Predictions
from station_daemon.central.stations.models import StationModels
from station_daemon.locate.expected import DetectionShares

# A station at each degree along the equator, and a place beside every second one.
STATIONS = StationModels(
    np.arange(100), np.zeros(100), np.arange(100.0), *(np.full(100, value) for value in (0, 300, 8e5, 0.9, 3, 1.0))
)
PLACES = [PlaceConfig(name=str(lon), lat=0.2, lon=lon) for lon in range(0, 100, 2)]


def renewed(predictions, stations, host_s=0.0, places=PLACES):
    due = predictions.renew(places, stations, lambda: lambda lat, *_: DetectionShares(*np.ones((3, len(lat)))), host_s)
    return {place.lon for place in due}


def settled():
    predictions = Predictions()
    assert len(renewed(predictions, STATIONS)) == len(PLACES)
    assert not renewed(predictions, STATIONS)
    return predictions


def test_the_places_about_a_station_that_fails_are_predicted_at_once():
    halved = STATIONS._replace(reach_m=np.where(STATIONS.site == 80, 4e5, 8e5))
    for stations in (STATIONS.take(np.flatnonzero(STATIONS.site != 80)), halved):
        due = renewed(settled(), stations)
        assert due >= set(range(76, 86, 2))
        assert due.isdisjoint(range(40, 70))


def test_a_gradual_loss_does_not_wait_behind_changes_elsewhere():
    predictions = settled()
    for turn in range(6):  # each takes 4% of one station's reach, while far stations come and go
        reach_m = np.where(STATIONS.site == 80, 8e5 * 0.96 ** (turn + 1), 8e5)
        stations = STATIONS._replace(reach_m=reach_m).take(np.flatnonzero(STATIONS.site != turn))
        renewed(predictions, stations)
    assert predictions.of[PLACES[40]].stations.reach_m.min() < 8e5 * 0.85


def test_a_failure_to_predict_does_not_leave_places_counting_on_lost_stations():
    predictions, halved = settled(), STATIONS.take(np.arange(0, 100, 2))
    with pytest.raises(ZeroDivisionError):
        predictions.renew(PLACES, halved, lambda: 1 / 0, 0.0)
    assert len(renewed(predictions, halved)) == len(PLACES)


def test_after_a_small_change_or_a_minute_every_place_has_its_turn():
    for stations, host_s in ((STATIONS._replace(reach_m=STATIONS.reach_m * 0.9), 0), (STATIONS, 61)):
        predictions = settled()
        turns = [renewed(predictions, stations, host_s) for _ in range(5)]
        assert [len(turn) for turn in turns] == [16, 16, 16, 2, 0]
        assert len(set().union(*turns)) == len(PLACES)


def test_only_a_new_place_is_predicted_after_a_reload():
    assert renewed(settled(), STATIONS, places=[*PLACES, PlaceConfig(name="new", lat=0, lon=51)]) == {51}


def test_the_places_about_a_station_that_comes_back_are_predicted():
    predictions = settled()
    renewed(predictions, STATIONS.take(np.flatnonzero(STATIONS.site != 80)))
    assert 80 in (due := renewed(predictions, STATIONS))
    assert 20 not in due
