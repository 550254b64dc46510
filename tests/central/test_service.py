"""The real daemon behind a real Mosquitto."""

import json
import os
import random
import resource
import signal
import socket
import sqlite3
import subprocess
import time
import urllib.request
from contextlib import closing, suppress

import pytest

from station_daemon.central.archive.copies import back_up
from station_daemon.central.archive.database import FILE_NAME
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.archive.writer import Archive
from station_daemon.link import wire
from station_daemon.locate.locator import warm_up
from tests.central.rig import PLACES, Spools, Storm, heard_times, stored_times, subscriber_view
from tests.support import SFERIC, free_port, is_listening, need_program, run_sferic, wait_until
from tests.support.broker import Client

pytestmark = pytest.mark.slow

OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Network:
    """Central, and one client that speaks for all the stations."""

    def __init__(self, folder, mosquitto, launch, cleanup):
        warm_up(print)  # so that no wait below includes the compiler
        self.state_dir, self.port, self.config = folder / "state", free_port(), folder / "central.toml"
        self.config.write_text(
            f'[central]\nstate_dir = "state"\nsigma_ns = 100\n[mqtt]\nurl = "{mosquitto.url}"\n'
            f'[web]\nlisten = "127.0.0.1:{self.port}"\n'
        )
        topics = (wire.station_topic("+", "ack"), wire.STROKES_TOPIC, wire.RETRACTIONS_TOPIC)
        self.client = cleanup.enter_context(Client(mosquitto.url, *topics))
        self.spools, self._launch, self._heard, self._resend_s = Spools(), launch, 0, 0

    def start(self, env=None):
        self.central = self._launch("central", *SFERIC, "central", "--config", self.config, env=env)

    def get(self, path):
        with suppress(OSError), OPENER.open(f"http://127.0.0.1:{self.port}{path}", timeout=5) as response:
            return response.read().decode()

    def wait_until_healthy(self):
        wait_until(lambda: self.get("/healthz") is not None, 200, self.central.output)

    def send(self, storm, seconds):
        for second in seconds:
            for name in PLACES:
                self.client.publish(*self.spools.add(name, storm.batch(name, second))[:2])

    def is_acknowledged(self):
        """Sends again, now and then, what is not."""
        messages = self.client.messages[self._heard :]
        self._heard += len(messages)
        for message in messages:
            self.spools.hear(message)
        if time.monotonic() > self._resend_s:
            self._resend_s = time.monotonic() + 0.5
            for message in self.spools.held.values():
                self.client.link.publish(message.topic, message.payload)
        return not self.spools.held

    def read(self, question):
        with ArchiveReader(self.state_dir) as reader:
            return question(reader)

    def assert_complete(self, storm):
        def strokes():
            return self.read(lambda reader: list(reader.strokes()))

        wait_until(self.is_acknowledged, what=self.central.output)
        assert self.read(stored_times) == heard_times(storm)
        wait_until(lambda: not storm.missed(strokes()) and {s.stations for s in strokes()} == {6}, what="every stroke")
        assert "Traceback" not in self.central.output()
        return strokes


@pytest.fixture
def network(tmp_path, mosquitto, launch, cleanup):
    return Network(tmp_path, mosquitto, launch, cleanup)


def test_a_run_under_systemd_from_start_to_sigterm(network, tmp_path, cleanup):
    notices = cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    notices.bind(address := f"\0sferic-test-{network.port}")
    notices.settimeout(200)
    network.start({"NOTIFY_SOCKET": f"@{address[1:]}", "WATCHDOG_USEC": "400000"})
    assert notices.recv(1000) == b"READY=1"
    network.wait_until_healthy()
    storm = Storm(8)
    network.client.publish(wire.station_topic("odd", "triggers"), b"[" * 1_000_000)
    network.send(storm, range(8))
    network.assert_complete(storm)
    wait_until(lambda: 'sferic_refused_total{cause="size"} 1.0' in network.get("/metrics"))
    for _ in range(3):
        wait_until(lambda: notices.recv(1000) == b"WATCHDOG=1")
    second = run_sferic("central", "--config", network.config)
    assert (second.returncode, "another sferic is running" in second.stderr) == (1, True)
    assert network.central.terminate() == 0
    assert not is_listening(network.port)
    assert not network.read(ArchiveReader.health).running


def test_kills_of_central_and_of_the_broker_lose_nothing(network, mosquitto):
    storm, rng = Storm(30), random.Random(1)
    network.start()
    network.wait_until_healthy()
    mosquitto.kill()
    wait_until(lambda: network.get("/healthz") is None, what="central to miss its broker")
    mosquitto.start()
    for first in range(0, 30, 15):
        network.wait_until_healthy()
        network.send(storm, range(first, first + 15))
        time.sleep(rng.uniform(0, 0.4))  # where the kill lands
        network.central.kill()
        wait_until(lambda: not is_listening(network.port), what="the web server to die with central")
        network.central.start()
    strokes = network.assert_complete(storm)
    wait_until(lambda: subscriber_view(list(network.client.messages)) == {s.id: s.revision for s in strokes()})


def test_a_corrupt_archive_is_set_aside_and_a_full_disk_is_waited_out(network):
    network.state_dir.mkdir()
    (network.state_dir / FILE_NAME).write_bytes(b"not a database" * 1000)
    network.start()
    network.wait_until_healthy()
    (kept,) = network.state_dir.glob("damaged-*.sqlite")
    assert kept.read_bytes() == b"not a database" * 1000
    assert f"kept as {kept.name}" in network.central.output()

    storm, unlimited = Storm(8), resource.RLIM_INFINITY
    resource.prlimit(network.central.process.pid, resource.RLIMIT_FSIZE, (8000, unlimited))  # room for the log alone
    network.send(storm, range(8))
    network.central.wait_for_output("stations keep their triggers")
    assert not network.is_acknowledged()
    resource.prlimit(network.central.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    network.assert_complete(storm)
    assert network.central.running


@pytest.mark.parametrize("has_archive", [False, True])
def test_started_on_a_full_disk_it_warns_and_http_says_what_mqtt_says(network, mosquitto, launch, cleanup, has_archive):
    with network.config.open("a") as file:
        file.write('[[places]]\nname = "Field"\nlat = 44.3\nlon = 74.4\nradius_km = 200\n')
    if has_archive:
        Archive(network.state_dir).close()
    home = cleanup.enter_context(Client(mosquitto.url, topic := "sferic/v1/places/field"))
    network.central = launch(
        "central", need_program("prlimit"), "--fsize=0:unlimited", *SFERIC, "central", "--config", network.config
    )
    wait_until(lambda: "stations keep their triggers" in (network.get("/api/v1/status") or ""), 200)
    wait_until(lambda: home.json(topic))
    storm = Storm(8, start_s=int(time.time()) - 8)
    network.send(storm, range(8))
    wait_until(lambda: home.json(topic)[-1]["state"] == "warning")
    wait_until(lambda: json.loads(network.get("/api/v1/places"))["places"] == home.json(topic)[-1:])
    assert (network.get("/healthz"), network.is_acknowledged()) == (None, False)
    resource.prlimit(network.central.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    network.assert_complete(storm)
    network.wait_until_healthy()
    states = [place["state"] for place in home.json(topic)]
    assert set(states[states.index("warning") :]) == {"warning"}


def test_while_central_is_stuck_mqtt_says_so_as_http_does(network, mosquitto, cleanup):
    text = network.config.read_text() + '[[places]]\nname = "Field"\nlat = 44.3\nlon = 74.4\n'
    network.config.write_text(text)
    home = cleanup.enter_context(Client(mosquitto.url, topic := "sferic/v1/places/field"))
    network.start()
    network.wait_until_healthy()
    wait_until(lambda: home.json(topic))
    network.config.unlink()
    os.mkfifo(network.config)  # which a reload waits on, as it would on a dying disk
    network.central.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "stuck" in home.json(topic)[-1]["reason"] and "stuck" in network.get("/api/v1/places"))
    network.config.write_text(text)
    wait_until(lambda: "stuck" not in home.json(topic)[-1]["reason"] + network.get("/api/v1/places"))


def test_a_backup_taken_while_central_writes_can_be_restored(network, tmp_path):
    storm, copy = Storm(30), tmp_path / "copy.sqlite"
    network.start()
    network.wait_until_healthy()
    network.send(storm, range(10))
    wait_until(network.is_acknowledged)
    with subprocess.Popen([*SFERIC, "export", "--config", network.config, "--backup", copy]) as backup:
        for second in range(10, 30):
            network.send(storm, [second])
            wait_until(network.is_acknowledged)
    assert backup.returncode == 0
    with closing(sqlite3.connect(copy)) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    assert network.central.terminate() == 0
    for file in network.state_dir.glob(f"{FILE_NAME}*"):
        file.unlink()
    copy.rename(network.state_dir / FILE_NAME)
    network.central.start()
    network.wait_until_healthy()
    network.send(storm, range(10, 30))
    network.assert_complete(storm)


def test_an_archive_that_is_replaced_under_central_gets_all_that_is_acknowledged_after(network, tmp_path):
    storm, copy = Storm(12), tmp_path / "copy.sqlite"
    network.start()
    network.wait_until_healthy()
    network.send(storm, range(6))
    wait_until(network.is_acknowledged)
    back_up(network.state_dir / FILE_NAME, copy)
    for file in network.state_dir.glob(f"{FILE_NAME}*"):
        file.unlink()
    copy.rename(network.state_dir / FILE_NAME)
    network.send(storm, range(6, 12))
    network.assert_complete(storm)
    network.wait_until_healthy()
