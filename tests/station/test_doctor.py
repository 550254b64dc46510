import socket

import pytest

from hardware_sim.live.ports import Port
from station_daemon.basics.config import load
from station_daemon.station import doctor, sensor
from station_daemon.station.config import StationConfig
from tests.support import free_port
from tests.support.roof import write_station_config


@pytest.mark.parametrize(("driver", "startup_s"), [("counter", 0), ("ticc", 11.5)])
@pytest.mark.parametrize("running", [False, True])
def test_the_doctors_seconds_count_from_when_the_device_has_started(driver, startup_s, running, tmp_path, monkeypatch):
    path, waits_s = write_station_config(tmp_path, "mqtt://127.0.0.1:1", "absent", 1), []
    path.write_text(path.read_text().replace("counter", driver))
    monkeypatch.setattr(doctor, "_from_daemon" if running else "_from_trial", lambda _, s: waits_s.append(s) or [])
    doctor.examine(load(path, StationConfig), running, 20)
    assert 20 + startup_s <= waits_s[0] <= 20 + 2 * startup_s


def test_a_broker_that_has_not_answered_yet_may_be_on_a_slow_link(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        path = write_station_config(tmp_path, f"mqtt://127.0.0.1:{server.getsockname()[1]}", "absent", free_port())
        steps = {step.step: step for step in doctor.examine(load(path, StationConfig), False, 0.1)}
    assert (steps["broker"].verdict, "--seconds 90" in steps["broker"].words) == ("unknown", True)


def test_a_silent_sensor_on_the_debug_connector_is_pointed_to_the_header(tmp_path, cleanup, monkeypatch):
    port = cleanup.enter_context(Port(tmp_path / "serial0"))
    monkeypatch.setattr(sensor, "_PI_5_DEBUG_UART", port.path.resolve().name)
    path = write_station_config(tmp_path, f"mqtt://127.0.0.1:{free_port()}", port.path, free_port())
    steps = {step.step: step.words for step in doctor.examine(load(path, StationConfig), False, 0.4)}
    assert "pins 8 and 10 are /dev/ttyAMA0" in steps["sensor lines"]
