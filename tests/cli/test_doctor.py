import re
import socket

import pytest

from hardware_sim.live.ports import Port
from station_daemon.basics.config import load
from station_daemon.central.config.central import CentralConfig
from tests.support import SFERIC, free_port, run_sferic, wait_until
from tests.support.broker import Acknowledger
from tests.support.central import write_central_config
from tests.support.gpsd import Gpsd
from tests.support.roof import Roof, write_station_config

pytestmark = pytest.mark.slow


def steps_in(output):
    return {
        step: (verdict, words)
        for verdict, step, words in re.findall(r"(?m)^(ok|warning|FAILED|unknown) +(.+?)  +(.*)", output)
    }


def doctor(config, *words):
    result = run_sferic("doctor", "--config", config, *words)
    assert "Traceback" not in result.stderr
    return result.returncode, steps_in(result.stdout)


def failures(steps):
    return {step: words for step, (verdict, words) in steps.items() if verdict == "FAILED"}


def test_a_sound_station_passes_every_step_and_nothing_is_stored(tmp_path, mosquitto, cleanup):
    central = cleanup.enter_context(Acknowledger(mosquitto.url))
    status, steps = doctor(cleanup.enter_context(Roof(tmp_path)).config(mosquitto.url), "--seconds", 60)
    assert list(steps) == ["config", "port", "sensor lines", "PPS", "gpsd", "fix", "clock", "broker", "central", "disk"]
    assert status == 0, steps
    assert central.batches == []
    assert not (tmp_path / "almaty").exists()


def test_with_nothing_connected_only_the_causes_fail(tmp_path):
    status, steps = doctor(write_station_config(tmp_path, f"mqtt://127.0.0.1:{free_port()}", "absent", free_port()))
    assert (status, list(failures(steps))) == (1, ["port", "gpsd", "broker"])
    assert "plug the sensor in" in steps["port"][1]
    assert "systemctl enable --now gpsd" in steps["gpsd"][1]


def test_a_wrong_device_no_fix_and_no_central_are_each_explained(tmp_path, mosquitto, cleanup, launch):
    port, gpsd = cleanup.enter_context(Port(tmp_path / "tty")), cleanup.enter_context(Gpsd(tmp_path))
    config = write_station_config(tmp_path, mosquitto.url, port.path, gpsd.port)
    child = launch("doctor", *SFERIC, "doctor", "--config", config, "--seconds", 2.5)
    wait_until(lambda: port.write(b"\xf0\x80 a wrong speed\r\n") or not child.running)
    found = failures(steps_in(child.output()))
    assert "check sensor.driver and sensor.baud" in found["sensor lines"]
    assert "clear view of the sky" in found["fix"]
    assert "mqtt.username is the station's id" in found["central"]


def test_a_central_is_checked_before_and_while_it_runs(tmp_path, mosquitto, launch):
    config = write_central_config(tmp_path, mosquitto.url)
    with socket.create_server(load(config, CentralConfig).web.address):
        assert "choose another web.listen" in failures(doctor(config)[1])["map"]
    assert doctor(config)[0] == 0
    launch("central", *SFERIC, "central", "--config", config).wait_for_output("connected to the broker", 300)
    expected = ("warning", "there are none yet: add one with `sudo sferic invite ID`")
    wait_until(lambda: doctor(config)[1].get("stations") == expected, what=lambda: doctor(config))
    station = write_station_config(tmp_path, mosquitto.url, "absent", free_port())
    assert doctor(station)[1]["central"] == ("ok", "acknowledges")


def test_a_mistake_in_the_config_is_named(tmp_path):
    (tmp_path / "a.toml").write_text('[station]\nid = "a"\n[sensor]\ndrivr = "counter"\n')
    result = run_sferic("doctor", "--config", tmp_path / "a.toml")
    assert result.returncode == 2
    assert "line 4: sensor.drivr is not a setting; did you mean driver?" in result.stderr
