"""After a time in which a place could not be seen, its all-clear needs evidence. Played stations, in simulated time."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest
from played_network import START_S, PlayedNetwork, PlayedStorm, StationCondition

from station_daemon.basics.utc import NS_PER_S, parse_time
from station_daemon.central.archive.copies import back_up
from station_daemon.central.archive.database import FILE_NAME
from station_daemon.central.config.places import PlaceConfig
from tests.central.rig import PLACES, THREE

pytestmark = pytest.mark.slow

WAIT_S = 48
FIELD = PlaceConfig(name="Field", lat=44.3, lon=74.4, all_clear_minutes=WAIT_S / 60)
HERE = PlayedStorm(FIELD.lat, FIELD.lon)
SOUND = StationCondition(noise_per_s=1)


@pytest.fixture
def clear(tmp_path, cleanup):
    def make(sites=THREE):
        network = PlayedNetwork(tmp_path / "state", sites, [FIELD])
        cleanup.callback(lambda: network.core.abandon())
        change(network, sites)
        seconds_to_clear(network)
        return network

    return make


def change(network, names, **fault):
    for name in names:
        network.stations[name].condition = replace(SOUND, **fault)


def outage(network, names, seconds, *, strokes=0, **fault):
    """Any flash comes in its first second."""
    change(network, names, **fault)
    if strokes:
        network.flash(HERE, strokes)
    network.play(seconds)
    change(network, names)


def seconds_to_clear(network):
    return next(second for second in range(1, 4 * WAIT_S) if network.play(1) == ["all_clear"])


@pytest.mark.parametrize(("seconds", "strokes"), [(12, 3), (12, 1), (2, 3)])
def test_a_flash_that_only_two_stations_heard_holds_the_all_clear_for_its_whole_time(clear, seconds, strokes):
    network = clear()
    struck_s = network.second
    outage(network, ["taraz"], seconds, strokes=strokes, listens=0)
    network.play(8 if seconds > 5 else 4)
    assert "may have been a stroke" in network.place()["reason"]
    assert parse_time(network.place()["all_clear_at"]) / NS_PER_S - START_S == pytest.approx(struck_s + WAIT_S, abs=2)
    network.restart()
    seconds_to_clear(network)
    assert WAIT_S <= network.second - struck_s <= WAIT_S + 3


@pytest.mark.parametrize("storms", [[], [PlayedStorm(46.5, 72.5, flashes_per_s=1)]], ids=["fair", "storm elsewhere"])
def test_a_restart_in_which_two_stations_heard_nothing_there_costs_seconds(clear, storms):
    network = clear()
    network.storms = storms
    outage(network, ["taraz"], 30, listens=0)
    assert seconds_to_clear(network) <= 10


def test_a_gap_at_one_of_six_stations_costs_nothing(clear):
    network = clear(PLACES)
    change(network, ["shu"], listens=0.5)
    assert set(network.play(30)) == {"all_clear"}


def test_one_station_cannot_rule_a_stroke_out(clear):
    network = clear()
    outage(network, ["taraz", "almaty"], 10, listens=0)
    assert WAIT_S <= seconds_to_clear(network) <= WAIT_S + 2


def test_a_backlog_fills_an_outage_as_soon_as_it_comes(clear):
    network = clear()
    outage(network, THREE, 20, online=False)
    spools = {name: station.spool for name, station in network.stations.items()}
    for station in network.stations.values():
        station.spool = {}
    assert set(network.play(14)) == {"unknown"}
    for name, station in network.stations.items():
        station.spool |= spools[name]
    assert seconds_to_clear(network) <= 8


def test_strokes_that_a_backlog_places_just_outside_hold_nothing_back(clear):
    network = clear()
    network.storms = [PlayedStorm(FIELD.lat + 0.16, FIELD.lon, flashes_per_s=1, radius_km=0)]
    assert set(network.play(10)) == {"all_clear"}
    outage(network, THREE, 20, online=False)
    assert seconds_to_clear(network) <= 14


def test_a_station_that_was_deaf_is_no_witness_even_before_that_was_noticed(clear):
    network = clear()
    struck_s = network.second
    outage(network, ["almaty"], 33, strokes=1, hears=0, noise_per_s=0)
    assert "deaf" in network.faults()["almaty"]
    seconds_to_clear(network)
    assert WAIT_S <= network.second - struck_s <= WAIT_S + 3


def test_lightning_that_could_not_be_located_counts_for_the_whole_time(clear):
    network = clear()
    network.places = [replace(FIELD, all_clear_minutes=10)]
    network.restart()
    change(network, ["almaty"], hears=0)
    network.flash(HERE, 8)
    network.play(70)
    assert parse_time(network.place()["all_clear_at"]) / NS_PER_S - START_S > WAIT_S + 600


def test_damaged_triggers_are_not_taken_for_quiet(clear):
    network = clear()
    outage(network, ["taraz"], 12, strokes=3, listens=0)
    with closing(sqlite3.connect(network.settings.state_dir / FILE_NAME)) as database, database:
        database.execute("UPDATE triggers SET packed = x'00' WHERE second < ?", [START_S + network.second - 8])
    assert "all_clear" not in network.play(20)
    assert "damaged" in network.place()["reason"]


def test_the_time_that_a_restored_backup_lacks_is_unseen_and_the_place_says_so(clear, tmp_path):
    network = clear()
    archive = network.settings.state_dir / FILE_NAME
    back_up(archive, tmp_path / "backup")
    network.play(5)
    network.flash(HERE, 3)
    assert network.play(5)[-1] == "warning"
    network.core.abandon()
    (tmp_path / "backup").replace(archive)
    network.restart()
    assert set(network.play(WAIT_S - 2)) == {"unknown"}
    assert "a backup was restored" in network.place()["reason"]
    assert seconds_to_clear(network) <= 4


def test_a_new_place_is_clear_at_once_if_the_archive_shows_that_it_was_quiet(clear):
    network = clear()
    network.places = [replace(FIELD, name="Barn", lat=44.6)]
    network.core.configure(network.settings, network.places, network.now())
    assert network.play(2)[-1] == "all_clear"
