"""The real daemon, with a real gpsd and Mosquitto."""

import csv
import json

import numpy as np
import pytest

from station_daemon.link import wire
from station_daemon.station.spool import Spool
from tests.support import SFERIC, free_port, patched_sferic, run_sferic, wait_until
from tests.support.batches import batch_of
from tests.support.broker import Acknowledger
from tests.support.notify import NotifySocket
from tests.support.roof import LAT, LON, Roof, write_station_config
from tests.support.schemas import validate

WILD_WALL_CLOCK = """
import random, time
time.time = lambda: random.uniform(0, 2e9)
time.time_ns = lambda: random.randrange(2 * 10**18)
"""
FULL_DISK = """
import resource, sys
sys.dont_write_bytecode = True  # it would be cut short
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
"""


@pytest.fixture
def central(mosquitto, cleanup):
    return cleanup.enter_context(Acknowledger(mosquitto.url))


@pytest.fixture
def bare_config(tmp_path, mosquitto):
    """Of a station with neither sensor nor gpsd."""
    return write_station_config(tmp_path, mosquitto.url, tmp_path / "absent", free_port())


@pytest.mark.slow
def test_a_station_lives_through_its_faults_and_stops_cleanly(tmp_path, mosquitto, central, cleanup, launch):
    roof, systemd = cleanup.enter_context(Roof(tmp_path)), cleanup.enter_context(NotifySocket())
    config, recording = roof.config(mosquitto.url), tmp_path / "seen.jsonl"
    config.write_text(config.read_text().replace("[sensor]\n", "[sensor]\nsign = -1\n"))
    words = *patched_sferic(WILD_WALL_CLOCK), "station", "--config", config, "--record", recording
    station = launch("station", *words, env=systemd.env)

    def wait_for_fresh_triggers():
        now_ns = roof.played_ns[-1]
        wait_until(lambda: max(central.times_ns(), default=0) > now_ns, what=station.output)

    wait_until(lambda: "READY=1" in systemd.heard(), what=station.output)
    wait_for_fresh_triggers()
    doctor = run_sferic("doctor", "--config", config)
    assert (doctor.returncode, doctor.stderr) == (0, "The daemon is running: reading its state.\n"), doctor.stdout
    assert station.output().count("opened") == 1
    assert "near 43.3, 76.9" in doctor.stdout and "43.25" not in doctor.stdout + station.output()

    central.publish(wire.station_topic("almaty", "ack"), b"\xff not an acknowledgement")
    roof.unplug()
    roof.gpsd.kill()
    mosquitto.kill()
    for words in ("check the sensor's cable", "cannot talk to gpsd", "lost the broker"):
        station.wait_for_output(words)
    roof.plug()
    roof.gpsd.start()
    mosquitto.start()
    wait_for_fresh_triggers()

    fed = systemd.heard().count("WATCHDOG=1")
    wait_until(lambda: systemd.heard().count("WATCHDOG=1") > fed)
    assert station.terminate() == 0
    assert "STOPPING=1" in systemd.heard()
    assert "Traceback" not in station.output()
    wait_until(lambda: not central.statuses[-1].online)

    played_ns, dated_ns = np.array(roof.played_ns), np.array(central.times_ns())
    assert np.abs(dated_ns[:, None] - played_ns).min(axis=1).max() < 150
    assert {(round(batch.lat, 4), round(batch.lon, 4)) for batch in central.batches} == {(LAT, LON)}
    assert {batch.sign for batch in central.batches} == {-1}
    assert any(status.clock == "locked" and status.satellites == 8 for status in central.statuses)
    for message in central.messages:
        validate(message.topic.rpartition("/")[2], json.loads(message.payload))
    assert json.loads((tmp_path / "almaty/survey.json").read_text())["lat"] == pytest.approx(LAT)
    played_back = run_sferic("decode", recording, "--format", "csv")
    assert "near 43.3, 76.9" in played_back.stderr and '"lat": 43.25' not in recording.read_text()
    decoded = csv.DictReader(played_back.stdout.splitlines())
    left_ns = [
        time_ns
        for entry in Spool(tmp_path / "almaty/spool", 10**9).pending()
        for time_ns in wire.decode_batch(entry.payload).triggers["time_ns"].tolist()
    ]
    assert {int(row["time_ns"]) for row in decoded} == {*dated_ns.tolist(), *left_ns}


@pytest.mark.slow
def test_a_disk_that_takes_no_more_is_reported_and_triggers_still_arrive(tmp_path, mosquitto, central, cleanup, launch):
    config = cleanup.enter_context(Roof(tmp_path)).config(mosquitto.url)
    words = *patched_sferic(FULL_DISK), "station", "--config", config, "--record", tmp_path / "seen.jsonl"
    station = launch("station", *words)
    wait_until(lambda: any("cannot write the spool" in str(s.problems) for s in central.statuses), what=station.output)
    so_far = len(central.times_ns())
    wait_until(lambda: len(central.times_ns()) > so_far)
    assert "the recording" in station.output()
    assert station.terminate() == 0


@pytest.mark.slow
def test_damaged_files_are_set_aside_and_the_rest_is_delivered(tmp_path, bare_config, central, launch):
    spool = Spool(tmp_path / "almaty/spool", 10**9)
    for second in range(3):
        spool.append(batch_of(second))
    spool.close()
    (file,) = (tmp_path / "almaty/spool").iterdir()
    file.write_bytes(file.read_bytes().replace(b'"seq":1', b"\0" * 7))
    (tmp_path / "almaty/survey.json").write_bytes(b"\0" * 50)
    station = launch("station", *SFERIC, "station", "--config", bare_config)
    wait_until(lambda: any(status.dropped == {"spool_damaged": 10} for status in central.statuses), what=station.output)
    assert len(central.times_ns()) == 20
    assert "is damaged" in station.output()
    assert (tmp_path / "almaty/survey.json.unused").read_bytes() == b"\0" * 50

    second = run_sferic("station", "--config", bare_config)
    assert (second.returncode, "another sferic is running" in second.stderr) == (1, True)
    station.kill()
    wait_until(lambda: not central.statuses[-1].online, what="the last will")


@pytest.mark.slow
def test_a_thread_that_dies_ends_the_daemon(bare_config, launch):
    patch = "from station_daemon.station.sensor import Sensor; Sensor.run = lambda *_: 1 / 0"
    station = launch("station", *patched_sferic(patch), "station", "--config", bare_config)
    assert station.process.wait(60) == 1
    assert "ZeroDivisionError" in station.output()


@pytest.mark.slow
def test_a_recording_never_overwrites_another_file(bare_config):
    before = bare_config.read_text()
    result = run_sferic("station", "--config", bare_config, "--record", bare_config)
    assert (result.returncode, bare_config.read_text()) == (2, before)
    assert "exists and is no recording" in result.stderr
