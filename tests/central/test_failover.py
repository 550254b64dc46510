"""Central warns while it cannot store, and loses nothing by that. In simulated time."""

import json
import sqlite3

import pytest

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive import writer
from station_daemon.central.archive.database import FILE_NAME
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.config.places import PlaceConfig
from station_daemon.link import wire
from tests.central.rig import EPOCH_S, THREE, FailoverRig, Storm, heard_times, subscriber_view

pytestmark = pytest.mark.slow

FIELD = PlaceConfig(name="Field", lat=44.3, lon=74.4, all_clear_minutes=0.3)


def quiet_rig(folder, seconds, struck_s=None, **settings):
    storm = Storm(seconds, THREE, per_s=0, noise_per_s=1)
    for stroke in range(3 if struck_s else 0):
        storm.add((EPOCH_S + struck_s) * NS_PER_S + (stroke + 1) * 60_000_000, FIELD.lat, FIELD.lon)
    rig = FailoverRig(folder, storm, places=[FIELD], **settings)
    rig.STEP_S = 0.25
    return rig


def state(rig):
    """On MQTT, which must be what the web server is told."""
    (told,) = json.loads(rig.cores.live_notes["alerts"])["places"]
    assert told == rig.json("sferic/v1/places/field")[-1]
    return told["state"]


def fill_disk(patch):
    patch.setattr(writer, "RESERVE_BYTES", 2**60)


def fail_writes(patch):
    def refuse(archive):
        with archive._all_or_nothing():
            raise sqlite3.OperationalError("disk I/O error")

    patch.setattr(writer.Archive, "transaction", refuse)


@pytest.mark.parametrize("struck_s", [32, 36], ids=["as it fails", "later"])
@pytest.mark.parametrize(("fault", "words"), [(fill_disk, "is full"), (fail_writes, "disk I/O error")])
def test_a_place_is_warned_while_nothing_can_be_stored(tmp_path, monkeypatch, fault, words, struck_s):
    rig = quiet_rig(tmp_path, 60, struck_s)
    rig.play(32)
    assert state(rig) == "all_clear"
    with monkeypatch.context() as patch:
        fault(patch)
        rig.play(1)
        assert state(rig) == ("warning" if struck_s == 32 else "unknown")
        assert words in json.loads(rig.cores.live_notes["health"])["fault"]
        rig.play(5)
        assert state(rig) == "warning"
        assert (len(rig.spools.held), rig.json(wire.STROKES_TOPIC)) == (6 * len(THREE), [])
    rig.published.clear()
    rig.play(10)
    assert {place["state"] for place in rig.json("sferic/v1/places/field")} == {"warning"}
    rig.play(12)
    assert state(rig) == "all_clear"
    assert rig.stored_times() == heard_times(rig.storm)
    assert subscriber_view(message for _, message in rig.published) == {s.id: s.revision for s in rig.strokes()} != {}


def test_on_a_full_disk_memory_stays_bounded_no_station_is_blamed_and_doctor_is_told(tmp_path, monkeypatch):
    rig = quiet_rig(tmp_path, 200)
    rig.STEP_S = 0.5
    rig.play(5)
    fill_disk(monkeypatch)
    rig.play(150)
    assert next(rig.core._archive.triggers())["time_ns"].min() > (EPOCH_S + 25) * NS_PER_S
    assert [station.faults for station in rig.read(ArchiveReader.stations)] == [{}] * len(THREE)
    assert "is full" in rig.read(ArchiveReader.health).problem(rig.now.utc_ns)


def test_retention_goes_on_while_the_disk_is_full(tmp_path, monkeypatch):
    rig = quiet_rig(tmp_path, 20, keep_triggers_days=5 / 86_400)
    monkeypatch.setattr(writer.Archive, "prune_triggers", lambda *_: None)
    rig.play(20)
    monkeypatch.undo()
    fill_disk(monkeypatch)
    rig.restart()
    rig.wait(5)
    assert min(min(times) for times in rig.stored_times().values()) > (EPOCH_S + 10) * NS_PER_S


def test_a_warning_outlives_the_archive(tmp_path):
    rig = quiet_rig(tmp_path, 20, struck_s=3)
    rig.play(6)
    rig.published.clear()
    for file in tmp_path.glob(f"{FILE_NAME}*"):
        file.unlink()
    rig.play(8)
    assert (rig.core.storage_fault, rig.strokes()) == ("", [])
    assert {place["state"] for place in rig.json("sferic/v1/places/field")} == {"warning"}
