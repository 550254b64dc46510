"""The simulator in real time, with real processes."""

import json
import os
import re
import signal
import socket
import sys
import urllib.request
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pynmeagps import NMEAReader

from hardware_sim.cli import demo_network as demo
from hardware_sim.cli import main
from hardware_sim.devices.receiver import Epoch, nmea
from hardware_sim.live.gpsd import BuiltInGpsd, RealGpsd
from hardware_sim.live.lone_station import LoneStation
from hardware_sim.live.own_broker import login_of
from hardware_sim.live.ports import Port
from hardware_sim.live.processes import Workshop
from hardware_sim.scenario import Scenario, Storm
from station_daemon.basics.errors import InputError, JobError
from station_daemon.central.places.alerts.discovery import ONLINE
from station_daemon.link import wire
from station_daemon.link.broker import MqttConfig
from tests.support import SFERIC, free_port, need_program, wait_until
from tests.support.broker import Client

SIM = (sys.executable, "-m", "hardware_sim")
COMPILE_S = 300
SCENARIO = "seconds = 8\n[[storms]]\nlat = 44.4\nlon = 74.5\nflashes_per_min = 120\n" + "".join(
    f'[[stations]]\nid = "{station.id}"\nlat = {station.lat}\nlon = {station.lon}\n' for station in demo.STATIONS[:3]
)


def processes_with(variable):
    """Those that inherited this from a test's child, wherever they have gone since."""
    found = []
    for path in Path("/proc").glob("[0-9]*/environ"):
        with suppress(OSError):
            found += [int(path.parent.name)] * (variable.encode() in path.read_bytes().split(b"\0"))
    return found


@given(st.floats(-90, 90), st.floats(-180, 180))
def test_nmea_says_the_place_to_another_parser(lat, lon):
    rmc = NMEAReader.parse(nmea(Epoch(1_783_000_000, lat, lon, True)).splitlines(keepends=True)[0])
    assert (rmc.lat, rmc.lon) == pytest.approx((lat, lon), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["real", "built in"])
def test_the_stand_in_answers_as_a_real_gpsd_does(kind, cleanup):
    gpsd = RealGpsd(cleanup.enter_context(Workshop()), "a", need_program("gpsd")) if kind == "real" else BuiltInGpsd()
    cleanup.callback(gpsd.close)
    stream = cleanup.enter_context(socket.create_connection(("127.0.0.1", gpsd.port), 30)).makefile("rw")

    def ask(request, answers):
        stream.write(request)
        stream.flush()
        return [json.loads(stream.readline()) for _ in range(answers)]

    def polled(fix):
        gpsd.report(fix)
        return next(iter(ask("?POLL;\n", 1)[0]["tpv"]), {})

    assert [answer["class"] for answer in ask('?WATCH={"enable":true}\n', 3)] == ["VERSION", "DEVICES", "WATCH"]
    seconds = iter(range(1_783_000_000, 1_783_010_000))
    tpv = wait_until(lambda: (tpv := polled(Epoch(next(seconds), -17.5, -179.25, True))).get("mode") == 3 and tpv)
    assert (tpv["lat"], tpv["lon"], tpv["time"][:10]) == (pytest.approx(-17.5), pytest.approx(-179.25), "2026-07-02")
    wait_until(lambda: polled(Epoch(next(seconds), -17.5, -179.25, False)).get("mode") == 1)


def played(scenario, name, start_s):
    """The world, and the signals that reached its station, in the 20 s from a time when all players have begun."""
    world, signals = LoneStation(scenario, name), []
    world.rigs[name].play = lambda _, heard, __: (signals.extend(heard) or [], [])
    world.begin(start_s)
    for unix_s in range(start_s, 1_783_000_030):
        world.play(unix_s)
    return world, [signal for signal in signals if signal.time_ns >= 1_783_000_010 * 10**9]


def test_players_of_one_scenario_share_its_strokes_whenever_they_began_and_not_their_noise():
    scenario = Scenario(seconds=55, stations=demo.STATIONS, storms=(Storm(lat=44.4, lon=74.5, flashes_per_min=120),))
    starts = ("taraz", 1_783_000_000), ("almaty", 1_783_000_007), ("almaty", 1_783_000_007)
    worlds, signals = zip(*(played(scenario, *start) for start in starts), strict=True)
    strokes = [{signal.stroke for signal in its if signal.stroke} for its in signals]
    assert len(strokes[0]) > 20 and strokes[0] == strokes[1]
    noise = [signal.time_ns % 10**9 for its in signals for signal in its if not signal.stroke]
    assert len(set(noise)) == len(noise) > 10
    assert len({world.rigs[name]._fixed_place() for world, (name, _) in zip(worlds, starts, strict=True)}) == 3


def test_a_program_that_crashes_is_not_taken_for_one_that_the_user_ended(cleanup):
    workshop = cleanup.enter_context(Workshop())
    program = workshop.program("station", "false")
    program.start()
    with pytest.raises(JobError, match="stopped with status 1"):
        wait_until(lambda: workshop.check(may_be_ended=[program]))


def test_a_port_never_replaces_a_file(tmp_path):
    (tmp_path / "mine").write_text("kept")
    with pytest.raises(InputError, match="exists already"):
        Port(tmp_path / "mine")
    assert (tmp_path / "mine").read_text() == "kept"


@pytest.mark.slow
def test_the_demo_without_gpsd_locates_warns_outlives_a_station_and_scores_on_ctrl_c(tmp_path, launch):
    code = (
        "import shutil, sys; shutil.which = lambda *_, **__: None; from hardware_sim.cli import main; sys.exit(main())"
    )
    child = launch("demo", sys.executable, "-c", code, "demo", env={"TMPDIR": str(tmp_path)})
    child.wait_for_output("Qapshaghay: warning", COMPILE_S)
    child.wait_for_output("Manas airport: lightning is approaching", 60)
    url = re.search(r"The map is at (http://[\d.:]+)", child.output())[1]
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{url}/api/v1/cells") as reply:
        cell = json.load(reply)["cells"][0]
    assert (cell["heading_deg"], cell["speed_km_h"]) == pytest.approx((80, 60), abs=20)
    wait_until(lambda: len(re.findall(r"^\d\d:\d\d:", child.output(), re.MULTILINE)) >= 20)
    os.kill(int(re.search(r"kill (\d+) +# station karakol", child.output())[1]), signal.SIGKILL)
    child.wait_for_output("station karakol has ended. The rest goes on")
    wait_until(lambda: re.search(r"has ended.*^\d\d:\d\d:", child.output(), re.MULTILINE | re.DOTALL))
    child.process.send_signal(signal.SIGINT)
    assert child.process.wait(120) == 0
    output = child.output()
    assert "stand-in for gpsd" in output and "The map is at http://127.0.0.1:" in output
    assert re.search(r"^\d\d:\d\d:\d\d\.\d{9} +(4\d\.\d{4} 7\d\.\d{4} +){2}[+-]\d+ +\d+ m", output, re.MULTILINE)
    assert float(re.search(r"Found +([\d.]+) %", output)[1]) > 90
    assert not processes_with(f"TMPDIR={tmp_path}") and not list(tmp_path.glob("sferic-sim-*"))


@pytest.mark.slow
def test_a_killed_demo_leaves_nothing_behind(tmp_path, launch):
    child = launch("demo", *SIM, "demo", "--seconds", "59", env={"TMPDIR": str(tmp_path)})
    wait_until(lambda: len(list(tmp_path.glob("sferic-sim-*/station-*.log"))) == len(demo.STATIONS), what=child.output)
    assert len(processes_with(f"TMPDIR={tmp_path}")) > len(demo.STATIONS)
    child.kill()
    wait_until(lambda: not processes_with(f"TMPDIR={tmp_path}") and not list(tmp_path.glob("sferic-sim-*")))


@pytest.mark.slow
def test_a_live_run_on_the_users_broker_survives_a_cut_link_and_tidies_up(tmp_path, launch, mosquitto):
    need_program("gpsd")
    fault = '[[faults]]\nkind = "link_down"\nstation = "taraz"\nat_s = 1\nfor_s = 5\n'
    (tmp_path / "test.toml").write_text(f"{SCENARIO}{fault}[limits]\nmin_found_percent = 95\nmax_lost_percent = 0\n")
    words = "--live", "--broker", mosquitto.url, "--report", tmp_path / "test.html", "--keep", tmp_path / "kept"
    child = launch("run", *SIM, "run", tmp_path / "test.toml", *words)
    assert child.process.wait(COMPILE_S) == 0, child.output()
    assert "lost the broker" in (tmp_path / "kept" / "station-taraz.log").read_text()
    assert "live, through real processes" in (tmp_path / "test.html").read_text()
    with Client(mosquitto.url, "#") as client:
        client.publish("last", b"1")
        wait_until(lambda: client.json("last"))
        assert [message.topic for message in client.messages] == ["last"]


@pytest.mark.slow
@pytest.mark.parametrize("alive", [ONLINE[:2], (wire.station_topic("roof", "status"), b'{"online":true}')])
def test_a_broker_that_a_real_network_uses_is_left_alone(tmp_path, mosquitto, capsys, monkeypatch, alive):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hardware_sim.cli.run.stop_on_signals", lambda: None)
    Path("test.toml").write_text(SCENARIO)
    with Client(mosquitto.url, "#") as client:
        client.publish(*alive, retain=True)
        wait_until(lambda: client.messages)
        assert main(["run", "test.toml", "--live", "--broker", mosquitto.url]) == 1
        assert len(client.messages) == 1
    assert "a Sferic network is using this broker" in capsys.readouterr().err


def test_each_program_logs_in_under_its_own_name():
    broker = MqttConfig(url="mqtts://127.0.0.1", username="{id}", password_file=Path("/secrets/{id}.txt"))
    login = login_of(broker, "taraz")
    assert (login.username, login.password_file) == ("taraz", Path("/secrets/taraz.txt"))


@pytest.mark.slow
def test_play_feeds_a_station_under_test(tmp_path, launch, mosquitto):
    port = tmp_path / "sensor"
    player = launch("play", *SIM, "play", "--station", "almaty", "--port", port, "--gpsd-port", free_port())
    player.wait_for_output("tests only")
    printed = re.search(r"\[sensor].*port = \d+\n", player.output(), re.DOTALL)[0]
    (tmp_path / "station.toml").write_text(f'[station]\nid = "pi"\n[mqtt]\nurl = "{mosquitto.url}"\n{printed}')
    topic = wire.station_topic("pi", "triggers")
    with Client(mosquitto.url, topic) as client:
        station = launch("station", *SFERIC, "station", "--config", tmp_path / "station.toml")
        batches = wait_until(lambda: [b for b in client.json(topic) if b.get("offset_ns")], what=station.output)
    assert (batches[0]["lat"], batches[0]["lon"]) == pytest.approx((43.2567, 76.9286), abs=1e-3)
    assert player.terminate() == 0 and not os.path.lexists(port)
