"""The shipped Mosquitto configuration and access list, with real TLS."""

import dataclasses
import logging
import re
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from station_daemon.basics.errors import InputError
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.places.alerts.watch import Watch
from station_daemon.link import mqtt, wire
from station_daemon.link.broker import MqttConfig
from station_daemon.link.mqtt import Link
from tests.support import free_port, need_program, wait_until
from tests.support.broker import Client, Mosquitto
from tests.support.slow_link import SlowLink

pytestmark = pytest.mark.slow

SHIPPED = Path(__file__).parents[2] / "systemd"
USERS = ("almaty", "taraz", "central", "reader", "homeassistant")
WARNINGS = [message.topic for message in Watch([PlaceConfig(name="Roof", lat=43.3, lon=77.0)]).step(10**18, True)]


def certify(folder, name, authority=None, *extensions):
    words = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN={name}".split()
    words += ["-keyout", f"{name}.key", "-out", f"{name}.crt"]
    if authority:
        words += ["-CA", f"{authority}.crt", "-CAkey", f"{authority}.key", "-addext", "basicConstraints=CA:FALSE"]
    for extension in extensions:
        words += ["-addext", extension]
    subprocess.run([need_program("openssl"), *words], cwd=folder, check=True, capture_output=True)


class SecureBroker(Mosquitto):
    def __init__(self, folder):
        self.folder, self.certificate_port = folder, free_port()
        for authority in ("ca", "stranger"):
            certify(folder, authority, None, "keyUsage=keyCertSign")
        certify(folder, "broker", "ca", "subjectAltName=IP:127.0.0.1")
        certify(folder, "balkhash", "ca")
        for user in USERS:
            (folder / user).write_text(f"secret of {user}\n")
        (folder / "sferic.passwords").write_text("".join(f"{user}:secret of {user}\n" for user in USERS))
        subprocess.run([need_program("mosquitto_passwd"), "-U", folder / "sferic.passwords"], check=True)
        super().__init__(folder, self._settings)

    def _settings(self, port):
        text = (SHIPPED / "mosquitto.conf").read_text().replace("/etc/mosquitto/sferic.acl", f"{SHIPPED}/mosquitto.acl")
        text = re.sub("/etc/mosquitto(/certs)?/", f"{self.folder}/", text)
        text = text.replace("listener 8883", f"listener {port} 127.0.0.1")
        text = text.replace("listener 8884", f"listener {self.certificate_port} 127.0.0.1")
        return f"user root\n{text}"  # or, started by root, it becomes a user who cannot read the test's files

    def login(self, user):
        url = f"mqtts://127.0.0.1:{self.port}"
        return MqttConfig(url=url, username=user, password_file=self.folder / user, ca_file=self.folder / "ca.crt")

    def certificate(self, name):
        files = {"cert_file": self.folder / f"{name}.crt", "key_file": self.folder / f"{name}.key"} if name else {}
        return MqttConfig(url=f"mqtts://127.0.0.1:{self.certificate_port}", ca_file=self.folder / "ca.crt", **files)


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with SecureBroker(tmp_path_factory.mktemp("broker")) as broker:
        yield broker


def test_each_login_can_say_and_hear_only_what_is_its_own(broker):
    of_stations = {
        (station, leaf): wire.station_topic(station, leaf)
        for station in ("almaty", "taraz", "balkhash", "reader", "homeassistant")
        for leaf in ("triggers", "status", "ack")
    }
    results = [wire.STROKES_TOPIC, wire.RETRACTIONS_TOPIC, "sferic/v1/places/roof", "sferic/v1/central/availability"]
    expected = {("central", "reader", topic) for topic in results if "places" not in topic}
    expected |= {("central", "homeassistant", topic) for topic in WARNINGS}
    expected |= {("homeassistant", hearer, "homeassistant/status") for hearer in ("central", "homeassistant")}
    for station in ("almaty", "taraz", "balkhash"):
        expected |= {(station, "central", of_stations[station, leaf]) for leaf in ("triggers", "status")}
        expected.add(("central", station, of_stations[station, "ack"]))

    with ExitStack() as stack:
        configs = {user: broker.login(user) for user in USERS} | {"balkhash": broker.certificate("balkhash")}
        clients = {user: stack.enter_context(Client(config, "#")) for user, config in configs.items()}
        for user, client in clients.items():
            for topic in [*of_stations.values(), *results, *WARNINGS, "homeassistant/status"]:
                client.publish(topic, user)
        # Once the broker has answered each client twice, it has passed on all that it ever will.
        for client in 2 * list(clients.values()):
            client.publish("nowhere", "")
            wait_until(lambda link=client.link: link.delivered)
        heard = {(m.payload.decode(), user, m.topic) for user, client in clients.items() for m in client.messages}
    assert heard == expected


def test_a_station_cannot_throw_another_off_by_taking_its_client_id(broker, cleanup):
    links = [Link(broker.login(user), "sferic-station-almaty") for user in ("almaty", "taraz")]
    for link in links:
        link.start()
        cleanup.callback(link.stop)
        wait_until(lambda link=link: link.connected)
    links[0].publish("nowhere", "", qos=1)
    wait_until(lambda: links[0].delivered)
    assert [link.connections for link in links] == [1, 1]


def test_a_link_that_can_hold_a_connection_can_make_one(broker, cleanup, monkeypatch):
    """At a tenth of the scale: a round trip fits into the keepalive and into a step's limit, and two do not."""
    monkeypatch.setattr(mqtt, "_KEEPALIVE_S", 2)
    monkeypatch.setattr(mqtt, "STEP_TIMEOUT_S", 2)
    slow = cleanup.enter_context(SlowLink(broker.port, 0.6))
    login = dataclasses.replace(broker.login("almaty"), url=f"mqtts://127.0.0.1:{slow.port}")
    link = Link(login, "under-test", [wire.station_topic("almaty", "ack")])
    link.start()
    cleanup.callback(link.stop)
    wait_until(lambda: link.connected, 30, what=lambda: link.problem)
    assert link.round_trip_s >= 1.2


MISTAKES = {
    "wrong username or password": lambda b: dataclasses.replace(b.login("almaty"), password_file=b.folder / "taraz"),
    "it wants a username": lambda b: dataclasses.replace(b.login("almaty"), username=None, password_file=None),
    "certificate is not trusted": lambda b: dataclasses.replace(b.login("almaty"), ca_file=b.folder / "stranger.crt"),
    "set mqtt.ca_file": lambda b: dataclasses.replace(b.login("almaty"), ca_file=None),
    "a name that is in the certificate": lambda b: dataclasses.replace(
        b.login("almaty"), url=f"mqtts://localhost:{b.port}"
    ),
    "start mqtt.url with mqtts://": lambda b: MqttConfig(url=b.url),
    "wants a client certificate": lambda b: b.certificate(None),
    "the client certificate": lambda b: b.certificate("stranger"),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_wrong_login_or_certificate_is_reported_as_just_that(broker, words, cleanup, caplog):
    caplog.set_level(logging.DEBUG)
    link = Link(MISTAKES[words](broker), "under-test")
    link.start()
    cleanup.callback(link.stop)
    wait_until(lambda: words in caplog.text, what=lambda: caplog.text)
    assert link.connections == 0
    assert "secret of" not in caplog.text


@pytest.mark.parametrize("credential", ["station-secrets_password", "password"])
def test_a_secret_is_taken_from_systemd_where_the_file_itself_is_out_of_reach(
    broker, tmp_path, monkeypatch, credential
):
    config = dataclasses.replace(broker.login("almaty"), password_file=tmp_path / "etc/station-secrets/password")
    with pytest.raises(InputError, match=r"cannot read mqtt\.password_file"):
        Link(config, "under-test")
    (tmp_path / credential).write_bytes("secret of almaty\r\n".encode("utf-8-sig"))
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    with Client(config) as client:
        assert client.link.connected


def test_a_file_that_is_no_certificate_is_named(broker):
    with pytest.raises(InputError, match=r"ca_file .* is not a PEM certificate"):
        Link(dataclasses.replace(broker.login("almaty"), ca_file=broker.folder / "almaty"), "under-test")
    with pytest.raises(InputError, match="its unencrypted key"):
        Link(dataclasses.replace(broker.certificate("balkhash"), key_file=broker.folder / "ca.key"), "under-test")
