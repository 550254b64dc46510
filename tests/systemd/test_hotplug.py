"""A real gpsd, and the command of the unit that setup installs. The test plays udev and systemd."""

import os
import re
import shlex
import subprocess
import tempfile
from itertools import count
from pathlib import Path

import pytest

from hardware_sim.devices.receiver import Epoch, nmea
from hardware_sim.live.ports import Port
from station_daemon.station.sensor import other_readers
from tests.enrolment.staged import Machine
from tests.station.test_gps import Adapter
from tests.support import Child, free_port, is_listening, need_program, wait_until
from tests.support.batches import START_S

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The 'warn' method:DeprecationWarning:gpsd")]


@pytest.fixture
def unit(tmp_path):
    """As the upgrade command leaves it, on a station that lacks it."""
    roof = Machine(tmp_path / "roof")
    roof.sferic("setup", "station", "--driver", "green", "--port", "/dev/ttyUSB0")
    config = roof / "etc/sferic/station.toml"
    config.write_text(config.read_text().replace('"green"', '"counter"'))
    roof.sferic("setup", "station", "--force")
    first, last = (rules.read_text() for rules in sorted((roof / "etc/udev/rules.d").iterdir()))
    assert 'ENV{SYSTEMD_WANTS}=""' in last  # of the sensor
    return roof / "etc/systemd/system" / re.search(r'SYSTEMD_WANTS}\+="(.*)"', first)[1].replace("%k", "")


def test_gpsd_gets_a_receiver_that_comes_late_or_comes_back_and_no_other_port(unit, cleanup):
    folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
    folder.chmod(0o755)  # gpsd gives up root
    receiver, sensor = (cleanup.enter_context(Port(folder / name)) for name in ("receiver", "sensor"))
    receiver.unplug()
    port, control, seconds = free_port(), folder / "control", count(START_S)
    words = [need_program("gpsd"), "-N", "-n", "-b", "-D", 1, "-S", port, "-F", control, receiver.path]
    gpsd = cleanup.enter_context(Child(words, folder / "log", {"GPSD_SHM_KEY": str(0x53460000 + port)}))
    cleanup.callback(gpsd.terminate)
    wait_until(lambda: is_listening(port), what=gpsd.output)
    station = Adapter(port, cleanup)

    def plug(device):
        device.plug()
        device.path.chmod(0o666)
        command = re.search(r"ExecStart=(.*)", unit.read_text())[1].replace("$$", "$")
        settings = {"DEVICES": f"{folder}/pps0 {receiver.path}", "GPSD_SOCKET": str(control)}
        subprocess.run(shlex.split(command.replace("/dev/%I", os.readlink(device.path))), env=settings, check=True)

    def has_fix():
        receiver.write(nmea(Epoch(next(seconds), 43, 77, True)))
        return any(tpv["mode"] >= 2 for tpv in station.tpvs())

    for absence in (1, 2):
        wait_until(lambda absence=absence: gpsd.output().count("freeing device") == absence, what=gpsd.output)
        station.catch_up(2)
        station.reports.clear()
        plug(sensor)
        plug(receiver)
        wait_until(has_fix, what=gpsd.output)
        assert other_readers(sensor.path) == []
        receiver.unplug()


def test_the_unit_is_sound(unit):
    verify = subprocess.run([need_program("systemd-analyze"), "verify", unit], capture_output=True, text=True)
    need_program("gpsd")  # whose socket it requires
    assert (verify.returncode, verify.stdout + verify.stderr) == (0, "")
