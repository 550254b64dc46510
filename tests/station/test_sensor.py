import sys
import threading

import pytest

from hardware_sim.live.ports import Port
from station_daemon.station.sensor import Sensor
from tests.support import wait_until


@pytest.fixture
def port(tmp_path, cleanup):
    return cleanup.enter_context(Port(tmp_path / "tty"))


def running(path, cleanup):
    seen, stopping = [], threading.Event()
    sensor = Sensor(path, 115200, lambda: seen.append("opened"), seen.append)
    thread = threading.Thread(target=sensor.run, args=(stopping, lambda: None))
    thread.start()
    cleanup.callback(thread.join)
    cleanup.callback(stopping.set)
    return sensor, seen


@pytest.mark.slow
def test_a_port_that_vanishes_is_opened_again_by_name(port, cleanup):
    sensor, seen = running(port.path, cleanup)
    wait_until(lambda: sensor.is_open)
    port.write(b"half a li")
    wait_until(lambda: len(seen) == 2)
    port.unplug()
    wait_until(lambda: "does not exist: plug the sensor in" in sensor.problem)
    port.plug()
    wait_until(lambda: sensor.is_open)
    port.write(b"again")
    sensor.send(b"hello")
    assert wait_until(port.read) == b"hello"
    wait_until(lambda: len(seen) == 4)
    assert (seen, sensor.problem) == (["opened", b"half a li", "opened", b"again"], "")


@pytest.mark.parametrize("exclusive", [True, False])
def test_a_program_that_holds_the_port_is_named(port, cleanup, launch, exclusive):
    script = f"import serial, signal; line = serial.Serial({str(port.path)!r}, exclusive={exclusive or None})"
    holder = launch("holder", sys.executable, "-c", f"{script}; print('holding', flush=True); signal.pause()")
    holder.wait_for_output("holding")
    sensor, _ = running(port.path, cleanup)
    assert f"(pid {holder.process.pid}): stop it" in wait_until(lambda: sensor.problem)
    holder.kill()
    wait_until(lambda: sensor.is_open)


def test_a_second_station_cannot_open_the_port(port, cleanup):
    first, _ = running(port.path, cleanup)
    wait_until(lambda: first.is_open)
    second, seen = running(port.path, cleanup)
    assert "is in use by" in wait_until(lambda: second.problem)
    assert seen == []


def test_a_file_that_is_no_port_is_named(tmp_path, cleanup):
    (tmp_path / "notes").touch()
    sensor, _ = running(tmp_path / "notes", cleanup)
    assert "as a serial port" in wait_until(lambda: sensor.problem)
