"""A place is all clear only while a stroke there would have been located. Played stations, in simulated time."""

import json
import math
from dataclasses import replace

import pytest
from played_network import PlayedNetwork, PlayedStorm, StationCondition
from soak import Soak

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.places import monitor
from station_daemon.central.places.alerts.discovery import CELLS_TOPIC
from station_daemon.central.strokes import live_locator as locator
from tests.central.rig import PLACES, THREE

pytestmark = pytest.mark.slow

FIELD = PlaceConfig(name="Field", lat=44.3, lon=74.4, all_clear_minutes=0.2)
HERE = PlayedStorm(FIELD.lat, FIELD.lon, flashes_per_s=0.7)
ELSEWHERE = PlayedStorm(45.6, 71.5, flashes_per_s=1.5)  # as the place, it is as far from taraz as from balkhash
FOUR = {**THREE, "taldykorgan": (45.0156, 78.3739)}
SILENT = {"hears": 0, "noise_per_s": 0}


@pytest.fixture
def played(tmp_path, cleanup):
    def make(sites=THREE, place=FIELD, storm=None, every=(), **conditions):
        network = PlayedNetwork(tmp_path, sites, [place])
        cleanup.callback(lambda: network.core.abandon())
        network.storms = [storm] if storm else []
        for name, station in network.stations.items():
            station.condition = StationCondition(**{**dict(every), **conditions.get(name, {})})
        return network

    return make


def note(network, name):
    with ArchiveReader(network.settings.state_dir) as reader:
        return reader.note(name)


def kinds(network):
    return {name: set(faults) for name, faults in network.faults().items()}


@pytest.mark.parametrize(
    "case",
    [
        {},
        {"every": {"noise_per_s": 0}},
        {"every": {"link_s": 6}},
        {"storm": ELSEWHERE, "almaty": {"hears": 0.6}},
        {"storm": PlayedStorm(55, 50, flashes_per_s=3, radius_km=100)},
        {"place": replace(FIELD, lat=THREE["almaty"][0], lon=THREE["almaty"][1])},
        {"sites": PLACES, "every": {"noise_per_s": 40}},
    ],
    ids=["quiet", "hushed", "slow links", "storm elsewhere", "far storm", "at a station", "six noisy"],
)
def test_a_network_that_can_see_says_all_clear_and_blames_nobody(played, case):
    network = played(**case)
    assert set(network.play(55)[-20:]) == {"all_clear"}
    assert (network.place()["reason"], network.place()["detection"] > 0.4, network.faults()) == (None, True, {})


@pytest.mark.parametrize(
    ("conditions", "named", "words"),
    [
        ({"almaty": SILENT}, "deaf", "almaty is deaf"),
        ({"almaty": {"hears": 0}}, "deaf", "almaty is deaf"),
        ({"almaty": {"reach_km": 60}}, "deaf", "almaty is deaf"),
        ({"almaty": {"late_ns": NS_PER_S // 10}}, "mistimed", "almaty is out of step"),
        ({"almaty": {"ahead_s": 18}}, "out_of_step", "almaty is out of step"),
        ({"almaty": {"sigma_ns": 1e8}}, "imprecise", "almaty"),
        ({"almaty": {"noise_per_s": 700, "hears": 0}}, "babbling", "almaty is babbling"),
        ({"almaty": {"link_s": 20}}, None, "almaty has no recent data"),
        ({"almaty": {"late_ns": NS_PER_S}, "taraz": {"late_ns": 2 * NS_PER_S}}, None, "disagrees with a neighbour"),
        ({"almaty": SILENT, "taraz": SILENT}, None, "only balkhash hears"),
        ({"almaty": {"hears": 0}, "taraz": {"hears": 0}, "balkhash": {"noise_per_s": 1}}, None, "only balkhash hears"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_blind_network_says_why_and_names_only_the_faulty_station(played, conditions, named, words):
    network = played(storm=HERE, **conditions)
    assert "all_clear" not in network.play(45)
    assert words in network.place()["reason"]
    assert kinds(network).keys() <= conditions.keys()
    assert not named or named in kinds(network)["almaty"]


def test_two_outlying_stations_show_that_the_four_nearest_are_deaf(played):
    sites = {**FOUR, "naryn": (41.43, 76.0), "zhezkazgan": (47.8, 67.7)}
    network = played(sites, storm=HERE, **{name: {"hears": 0} for name in FOUR})
    assert "all_clear" not in network.play(30)
    assert "naryn and zhezkazgan hear lightning" in network.place()["reason"]


def test_a_long_reach_is_counted_on_only_once_it_has_been_shown(played):
    sites = {"a": (54, 74), "b": (38, 63), "c": (38, 85), "d": (46, 60)}  # 1,100 km and more from the place
    network = played(sites, every={"reach_km": 2500})
    assert set(network.play(25)) == {"unknown"}
    assert "can hear this far" in network.place()["reason"]
    network.storms = [PlayedStorm(44.3, 72.5, flashes_per_s=2)]
    assert network.play(40)[-1] == "all_clear"  # which is after the locator's state has been saved
    network.storms = []
    network.restart()
    assert network.play(25)[-1] == "all_clear"


def test_a_locator_that_fails_on_one_second_gives_no_all_clear_after_it(played, monkeypatch):
    network = played()
    assert network.play(25)[-1] == "all_clear"
    with monkeypatch.context() as patch:
        patch.setattr(locator.Locator, "locate", lambda *_, **__: 1 / 0)
        network.play(1)
    assert set(network.play(10)) == {"unknown"}
    assert "failed to locate" in network.place()["reason"]


def test_a_station_whose_small_clock_error_misleads_the_locator_gives_no_all_clear(played):
    network = played(FOUR, storm=HERE, almaty={"late_ns": 300_000})
    assert "all_clear" not in network.play(45)


@pytest.mark.parametrize(
    ("sites", "place", "words"),
    [
        (THREE, replace(FIELD, lat=52.5, lon=13.4), "fewer than 3 stations can hear this far"),
        ({"a": (44.3, 76), "b": (44.2, 78), "c": (44.06, 80)}, FIELD, "in a line"),
        ({**THREE, "almaty": (42.899, 71.399)}, FIELD, "too close together"),
    ],
    ids=["far", "in a line", "on one roof"],
)
def test_a_place_that_the_layout_cannot_see_is_unknown(played, sites, place, words):
    network = played(sites, place)
    assert set(network.play(30)) == {"unknown"}
    assert words in network.place()["reason"]
    assert network.place()["detection"] < 0.1


def test_a_deaf_station_stays_so_through_a_quiet_spell_and_a_restart_until_it_hears_again(played):
    network = played(storm=ELSEWHERE, almaty={"hears": 0})
    network.play(25)
    network.storms = []
    network.restart()
    assert set(network.play(40)) == {"unknown"}
    network.storms, network.stations["almaty"].condition = [ELSEWHERE], StationCondition()
    assert network.play(40)[-1] == "all_clear"
    assert not network.faults()


def test_one_deaf_station_of_six_is_named_and_blinds_nothing(played):
    network = played(PLACES, storm=ELSEWHERE, bakanas=SILENT)
    assert set(network.play(45)[-15:]) == {"all_clear"}
    assert kinds(network) == {"bakanas": {"deaf"}}


def test_stations_that_all_lose_their_background_are_not_trusted(played):
    network = played()
    assert network.play(35)[-1] == "all_clear"
    for station in network.stations.values():
        station.condition = StationCondition(**SILENT)
    assert network.play(25)[-1] == "unknown"
    assert "has stopped altogether" in network.faults()["taraz"]["deaf"]


def test_a_station_that_listens_part_of_the_time_lowers_the_detection_and_is_named(played):
    network = played(almaty={"listens": 0.2})
    assert "all_clear" not in network.play(45)
    assert kinds(network) == {"almaty": {"gaps"}}


def test_in_much_noise_the_place_cannot_tell(played):
    network = played(every={"noise_per_s": 450})
    assert "all_clear" not in network.play(20)
    assert "from the noise at" in network.place()["reason"]


def test_in_noise_that_hides_a_lone_stroke_one_flash_still_warns(played):
    network = played(every={"noise_per_s": 40})
    assert network.play(30)[-1] == "all_clear"
    network.flash(HERE, strokes=3)
    assert network.play(5)[-1] == "warning"
    assert network.place()["nearest_km"] < 12


def test_a_lone_stroke_in_noise_holds_the_all_clear_back_and_shows_as_doubtful(played):
    network = played(every={"noise_per_s": 6})
    assert network.play(30)[-1] == "all_clear"
    network.flash(replace(HERE, radius_km=0), strokes=1)
    assert network.play(3)[-1] == "unknown"
    assert "too doubtful" in network.place()["reason"]
    assert any(abs(row["lat"] - FIELD.lat) + abs(row["lon"] - FIELD.lon) < 0.02 for row in note(network, "doubtful"))


def test_a_storm_whose_strokes_are_all_too_unlikely_to_publish_still_warns(played):
    network = played(every={"noise_per_s": 12})
    network.settings = replace(network.settings, min_probability=1.0)
    network.restart()
    network.play(20)
    for _ in range(4):
        network.flash(HERE, strokes=1)
        network.play(2)
    assert (network.place()["state"], network.core.health.counters["strokes"]) == ("warning", 0)


@pytest.mark.parametrize("error_s", [3600, 30, -600])
def test_with_a_wrong_clock_central_stores_and_warns_by_the_stations_time(played, error_s):
    network = played()
    network.clock_error_s = error_s
    assert set(network.play(30)) == {"unknown"}
    assert "central's clock" in network.place()["reason"] == network.core.health.clock_fault
    network.storms = [HERE]
    assert network.play(10)[-1] == "warning"
    assert not any(station.spool for station in network.stations.values())
    assert (network.missing_triggers(), network.faults()) == (0, {})
    network.storms, network.clock_error_s = [], 0
    assert network.play(30)[-1] == "all_clear"


DAYS_40_S = 40 * 86_400


@pytest.mark.parametrize(
    ("errors_s", "up"),
    [
        ((DAYS_40_S, DAYS_40_S, DAYS_40_S), 0),
        ((0, DAYS_40_S, DAYS_40_S), 0),
        ((DAYS_40_S, DAYS_40_S, 0), 0),
        ((-DAYS_40_S, -DAYS_40_S, 0), 0),
        ((0, 0, -DAYS_40_S), 0),
        ((0, 0, DAYS_40_S), 2),
    ],
    ids=["always ahead", "jumps ahead", "set right", "set right from behind", "starts behind", "starts ahead"],
)
def test_a_warning_runs_its_time_through_a_wrong_clock_lost_stations_and_a_restart(played, errors_s, up):
    """The clock's errors are those of the storm, of the time without stations, and of the restart."""
    network = played(place=replace(FIELD, all_clear_minutes=0.8), storm=HERE)
    network.clock_error_s = errors_s[0]
    assert network.play(15)[-1] == "warning"
    network.storms, network.clock_error_s = [], errors_s[1]
    for station in list(network.stations.values())[up:]:
        station.condition = StationCondition(online=False)
    assert set(network.play(12)) == {"warning"}
    network.clock_error_s = errors_s[2]
    network.restart()
    assert set(network.play(20)[12 if up else 0 :]) == {"warning"}
    assert network.play(20)[-1] == "unknown"


@pytest.mark.parametrize(("owner", "name"), [(locator.Locator, "locate"), (monitor.VisibilityMonitor, "review")])
def test_a_failure_of_central_itself_is_no_all_clear(played, monkeypatch, owner, name):
    network = played()
    assert network.play(25)[-1] == "all_clear"
    monkeypatch.setattr(owner, name, lambda *_, **__: 1 / 0)
    assert network.play(20)[-1] == "unknown"


def test_a_storm_near_a_place_reaches_subscribers_as_a_cell_and_a_chance(played):
    network = played(storm=PlayedStorm(FIELD.lat + 0.3, FIELD.lon, flashes_per_s=2, radius_km=5))
    assert network.play(35)[-1] == "all_clear"
    (cell,), place = json.loads(network.retained[CELLS_TOPIC])["cells"], network.place()
    assert (place["cell"]["id"], place["chance"] > 0) == (cell["id"], True)
    assert (place["cell"]["distance_km"], math.cos(math.radians(place["cell"]["bearing_deg"]))) == pytest.approx(
        (33, 1), rel=0.1
    )
    network.connected = False
    network.play(2)
    assert (network.place()["cell"], network.place()["chance"]) == (None, None)


def test_the_end_of_a_storm_that_could_not_be_located_is_not_taken_for_deafness(played):
    network = played(storm=replace(HERE, flashes_per_s=4, strokes_a_flash=1), every={"noise_per_s": 0}, almaty=SILENT)
    network.play(35)
    network.storms = []
    network.play(35)
    assert kinds(network) == {"almaty": {"deaf"}}


def test_the_map_is_given_the_area_that_can_be_seen(played):
    network = played()
    network.play(25)
    visibility = note(network, "visibility")
    area = visibility["area"]

    def is_seen(lat, lon):
        row, column = round((lat - area["south"]) / area["lat_step"]), round((lon - area["west"]) / area["lon_step"])
        return area["percent"][row * area["columns"] + column] >= visibility["enough_percent"]

    assert (is_seen(44.3, 74.4), is_seen(area["south"], area["west"])) == (True, False)
    network.stations["almaty"].condition = StationCondition(online=False)
    network.play(20)
    assert note(network, "visibility")["area"] is None


@pytest.mark.parametrize("seed", [1, 2])
def test_a_short_soak(tmp_path, seed):
    soak = Soak(tmp_path, seed, episode_s=100)
    soak.run(500)
    assert soak.seconds["storm"] > 0
    assert (soak.false_all_clears, soak.network.missing_triggers()) == ([], 0)
    soak.network.core.abandon()
