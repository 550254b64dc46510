"""A server and stations that are set up by the real commands, under folders of the test's."""

import io
import re
import signal
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

from station_daemon.basics.config import load
from station_daemon.central.config.central import CentralConfig
from station_daemon.cli.main import main
from station_daemon.link.broker import MqttConfig
from station_daemon.link.mqtt import Link
from station_daemon.station.config import StationConfig
from tests.support import free_port, wait_until
from tests.support.broker import Mosquitto

FIXTURES = Path(__file__).parent / "fixtures"
SENSOR = ("--driver", "green", "--port", "/dev/ttyUSB0")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def replace_in(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


class Machine:
    def __init__(self, root):
        self.root = root
        root.mkdir(exist_ok=True)

    def attempt(self, *words):
        with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
            status = main([*map(str, words), "--root", str(self.root)])
        return Outcome(status, out.getvalue(), err.getvalue())

    def sferic(self, *words):
        outcome = self.attempt(*words)
        assert outcome.status == 0, outcome.err
        return outcome.out

    def refusal(self, status, *words):
        """The message of a command that must fail, and must leave every file as it was."""
        before, outcome = self.files(), self.attempt(*words)
        assert (outcome.status, outcome.out) == (status, ""), outcome
        assert self.files() == before
        return outcome.err

    def files(self):
        return {
            str(path.relative_to(self.root)): (path.lstat().st_mode, path.is_file() and path.read_bytes())
            for path in self.root.rglob("*")
        }

    def __truediv__(self, path):
        return self.root / path

    @property
    def station(self):
        return load(self / "etc/sferic/station.toml", StationConfig)


class Server(Machine):
    """Its ports are changed to free ones, as its user might change them."""

    def __init__(self, root):
        super().__init__(root)
        self.port, self.certificate_port = free_port(), free_port()
        self.config = self / "etc/sferic/central.toml"
        self.sferic("setup", "central")
        replace_in(self / "etc/mosquitto/sferic.conf", "listener 8883", f"listener {self.port} 127.0.0.1")
        replace_in(self / "etc/mosquitto/sferic.conf", "listener 8884", f"listener {self.certificate_port} 127.0.0.1")

    @property
    def central(self):
        return load(self.config, CentralConfig)

    def secure(self, *words):
        self.sferic("setup", "central", "--host", "127.0.0.1", *words)
        return self

    def start_broker(self):
        text = (self / "etc/mosquitto/conf.d/sferic.conf").read_text().replace(" /etc/", f" {self.root}/etc/")
        # Started by root, it would otherwise become a user who cannot read the test's files.
        self.broker = Mosquitto(self.root.parent, lambda _: f"user root\n{text}", self.port)
        return self.broker

    def reload_broker(self):
        reloads = self.broker.output().count("Reloading config")
        self.broker.process.send_signal(signal.SIGHUP)
        wait_until(lambda: self.broker.output().count("Reloading config") > reloads)

    def invitation(self, name, *words):
        path = self.root.parent / f"{name}.invite"
        path.write_text(self.sferic("invite", name, *words))
        return path

    def enrol(self, name, sensor=SENSOR):
        station = Machine(self.root.parent / name)
        station.sferic("setup", "station", "--invite", self.invitation(name), *sensor)
        return station

    def reader(self, name):
        """The login that a user would copy from the sheet."""
        sheet = self.invitation(name)
        fields = dict(re.findall(r"^([\w ]+): (.*)", sheet.read_text(), re.MULTILINE))
        sheet.with_suffix(".password").write_text(fields["Password"])
        files = {"password_file": sheet.with_suffix(".password"), "ca_file": sheet}
        return MqttConfig(url=f"mqtts://{fields['Broker']}:{fields['Port']}", username=fields["Username"], **files)


def login_problem(config):
    """Empty if the broker lets it in."""
    link = Link(config, "under-test")
    link.start()
    wait_until(lambda: link.connected or link.problem)
    problem = link.problem
    link.stop()
    return problem
