"""Finding the sensor and the receiver among pseudo-terminals, named under a staged /dev."""

import os
import re
import subprocess
import termios
import threading
from pathlib import Path

import numpy as np
import pytest

from hardware_sim.devices import make_device
from hardware_sim.devices.receiver import Epoch, nmea
from hardware_sim.live.ports import Port
from station_daemon.enrolment import ports
from tests.enrolment.staged import FIXTURES
from tests.support.batches import START_S

pytestmark = pytest.mark.slow

SETUP = ("setup", "station", "--invite", FIXTURES / "invitation-v1.toml")
BY_ID = Path("/dev/serial/by-id")


class Plugged(Port):
    """Plays twenty seconds in each. At another speed than `baud`, the host sees noise, as on a UART."""

    def __init__(self, path, kind, baud):
        path.parent.mkdir(parents=True, exist_ok=True)
        super().__init__(path)
        self.received, self._kind, self._baud, self._stopping = b"", kind, baud, threading.Event()
        self._player = threading.Thread(target=self._play)
        self._player.start()

    def _play(self):
        device = (
            None if self._kind in ("nmea", "silent", "noise") else make_device(self._kind, np.random.default_rng(1))
        )
        if device:
            device.reset(START_S * 10**9)
        for second in range(START_S + 1, START_S + 10_000):
            self.received += (request := self.read())
            if device:
                data = device.receive(request) + device.second(second)
            else:
                data = {"nmea": nmea(Epoch(second, 43, 77, True)), "silent": b"", "noise": b"\xf0OK\r\n"}[self._kind]
            is_right = self._baud is None or termios.tcgetattr(self._ends[1])[4] == getattr(termios, f"B{self._baud}")
            self.write(data if is_right else b"\xfe\x00\x9c")
            if self._stopping.wait(0.05):
                return

    def __exit__(self, *_):
        self._stopping.set()
        self._player.join()
        self.unplug()


@pytest.fixture
def plug(roof, cleanup, monkeypatch):
    monkeypatch.setattr(ports, "LISTEN_S", 0.8)
    monkeypatch.setattr(ports, "_AT_EACH_BAUD_S", 0.4)

    def plug(kind, baud=None, path=None):
        return cleanup.enter_context(Plugged(roof / str(path or BY_ID / f"usb-{kind}")[1:], kind, baud))

    return plug


@pytest.mark.parametrize(("driver", "receiver"), [("counter", "nmea"), ("ticc", "ublox")])
def test_the_board_goes_to_the_config_and_its_receiver_to_gpsd(roof, plug, driver, receiver):
    board, other = plug(driver, 115200), plug("silent")
    plug(receiver, 9600, ports.GPIO_PORT)
    (roof / "dev/ttyACM0").symlink_to(os.readlink(board.path))  # the same board, under its other name
    (roof / "etc/default").mkdir(parents=True)
    (roof / "etc/default/gpsd").write_text('# mine\nDEVICES=""\nGPSD_OPTIONS="-b"\nUSBAUTO="true"\n')
    roof.sferic(*SETUP)
    sensor = roof.station.sensor
    assert (sensor.driver, sensor.port, sensor.baud) == (driver, BY_ID / f"usb-{driver}", None)
    expected = '# mine\nDEVICES="/dev/serial0"\nGPSD_OPTIONS="-b -n"\nUSBAUTO="false"\n'
    assert (roof / "etc/default/gpsd").read_text() == expected
    assert board.received == other.received == b""


@pytest.mark.parametrize(("chip", "devices"), [("bcm2712", "/dev/ttyAMA0"), ("bcm2711", "")], ids=["Pi 5", "Pi 4"])
def test_ttyama0_is_searched_where_it_is_the_header_and_not_where_it_is_bluetooth(roof, plug, chip, devices):
    (roof / "proc/device-tree").mkdir(parents=True)
    (roof / "proc/device-tree/compatible").write_text(f"raspberrypi,model-b\0brcm,{chip}\0")
    plug("silent", path=ports.GPIO_PORT), plug("nmea", path="/dev/ttyAMA0")
    roof.sferic(*SETUP, "--driver", "counter", "--port", BY_ID / "usb-counter")
    assert "".join(re.findall('DEVICES="(.*)"', (roof / "etc/default/gpsd").read_text())) == devices


def test_setup_says_when_a_port_that_was_named_is_the_debug_connector(roof):
    for folder in ("dev", "etc/default"):
        (roof / folder).mkdir(parents=True)
    (roof / "dev/serial0").symlink_to("ttyAMA10")
    (roof / "etc/default/gpsd").write_text('DEVICES="/dev/serial0"\n')
    said = roof.sferic("setup", "station", "--port", "/dev/ttyACM0")
    assert re.search("debug connector, and pins 8 and 10 are /dev/ttyAMA0.*/etc/default/gpsd", said)


@pytest.mark.parametrize(("driver", "baud", "written"), [("green", 38400, 38400), ("ublox", 9600, None)])
def test_a_device_with_its_own_receiver_is_found_at_its_speed_and_needs_no_gpsd(roof, plug, driver, baud, written):
    plug(driver, baud)
    roof.sferic(*SETUP)
    assert (roof.station.sensor.driver, roof.station.sensor.baud) == (driver, written)
    assert not (roof / "etc/default").exists()


def test_two_sensors_are_told_apart_by_a_flag(roof, plug):
    plug("counter"), plug("green")
    assert "choose one with --port" in roof.refusal(1, *SETUP)
    roof.sferic(*SETUP, "--driver", "green")
    assert roof.station.sensor.port == BY_ID / "usb-green"
    assert "set DEVICES" in roof.sferic(*SETUP, "--port", BY_ID / "usb-counter")
    assert roof.station.sensor.driver == "counter"


def test_without_a_sensor_each_port_is_explained_and_a_receiver_is_not_taken_for_one(roof, plug, cleanup):
    assert "found no sensor" in roof.refusal(1, *SETUP)
    plug("ublox"), plug("silent"), plug("noise")
    with plug("counter").path.open("rb") as held:
        holder = subprocess.Popen(["sleep", "60"], stdin=held)
    cleanup.callback(holder.wait)
    cleanup.callback(holder.kill)
    message = roof.refusal(1, *SETUP)
    for words in ("ublox: a u-blox receiver", "silent: silent", "noise: speaks no format", "counter: in use by sleep"):
        assert words in message
