"""What the commands write, used by a real Mosquitto over real TLS."""

import json
import shutil
import signal
import subprocess
import time
from contextlib import suppress
from urllib.request import ProxyHandler, build_opener

import pytest

from station_daemon.cli.setup import is_locating
from station_daemon.enrolment import certificates
from station_daemon.enrolment.expiry import check_certificates
from station_daemon.link import wire
from station_daemon.link.broker import MqttConfig
from station_daemon.runtime.checkup import Verdict
from tests.enrolment.staged import FIXTURES, Server, login_problem, replace_in
from tests.support import SFERIC, free_port, need_program, run_sferic, wait_until
from tests.support.broker import Client
from tests.support.roof import Roof
from tests.systemd.manual import commands

pytestmark = pytest.mark.slow


def on_the_map(port):
    with suppress(OSError), build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/api/v1/stations") as answer:
        return {station["station"]: station for station in json.load(answer)["stations"]}
    return None


def test_from_setup_to_an_acknowledged_batch_and_on_to_retirement(tmp_path, server, cleanup, launch):
    hardware, web_port = cleanup.enter_context(Roof(tmp_path)), free_port()
    replace_in(server.config, '#listen = "127.0.0.1:8080"', f'listen = "127.0.0.1:{web_port}"')
    cleanup.enter_context(server.start_broker())
    assert not is_locating(server.config)
    central = launch("central", *SFERIC, "central", "--config", server.config)

    config = server.enrol("almaty", ["--port", hardware.port.path]) / "etc/sferic/station.toml"
    replace_in(config, "#port = 2947", f"port = {hardware.gpsd.port}")
    server.reload_broker()
    wait_until(lambda: is_locating(server.config), 300, what=central.output)
    station = launch("station", *SFERIC, "station", "--config", config)
    wait_until(lambda: (on_the_map(web_port) or {}).get("almaty", {}).get("triggers_per_s"), what=station.output)
    report = run_sferic("doctor", "--config", config)
    assert report.returncode == 0, report.stdout
    assert "acknowledged" in report.stdout
    assert "certificates" in report.stdout

    password = (config.parent / "station-secrets/password").read_text().strip()
    server.sferic("retire", "almaty")
    server.reload_broker()
    central.process.send_signal(signal.SIGHUP)
    station.wait_for_output("the broker refused the login")
    wait_until(lambda: on_the_map(web_port) == {}, what=lambda: on_the_map(web_port))
    kept = run_sferic("export", "--config", server.config, "--triggers", "--format", "csv")
    assert "almaty," in kept.stdout
    assert password not in station.output() + central.output() + server.broker.output() + report.stdout


def test_an_invitation_lasts_until_a_new_password_or_retirement(server, cleanup):
    almaty, taraz = server.enrol("almaty").station.mqtt, server.enrol("taraz").station.mqtt
    cleanup.enter_context(server.start_broker())
    bystander = cleanup.enter_context(Client(taraz))
    for words, works in [(["invite"], True), (["invite", "--new-password"], False)]:
        server.sferic(*words, "almaty")
        server.reload_broker()
        assert (login_problem(almaty) == "") == works
    server.enrol("almaty")
    assert login_problem(almaty) == ""
    server.sferic("retire", "almaty")
    server.sferic("invite", "almaty")
    server.reload_broker()
    assert "refused the login" in login_problem(almaty)
    assert (bystander.link.connected, bystander.link.connections) == (True, 1)


def test_home_assistant_gets_in_with_the_fields_of_its_sheet(server, cleanup):
    login = server.reader("homeassistant")
    cleanup.enter_context(server.start_broker())
    home = cleanup.enter_context(Client(login, "sferic/v1/places/#"))
    cleanup.enter_context(Client(server.central.mqtt)).publish("sferic/v1/places/roof", "{}")
    wait_until(lambda: home.messages)
    server.sferic("retire", "homeassistant")
    server.reload_broker()
    wait_until(lambda: "refused the login" in home.link.problem)


@pytest.fixture
def by_hand(tmp_path):
    """A server of the first release, secured with the manual's own openssl commands."""
    need_program("openssl")
    server = Server(tmp_path / "server")
    replace_in(server.config, "broker.example.org", f"localhost:{server.port}")
    shutil.copy(FIXTURES / "mosquitto-0.1.acl", server / "etc/mosquitto/sferic.acl")
    for folder in ("root", "etc/mosquitto/certs", "etc/mosquitto/conf.d"):
        (server / folder).mkdir()
    lines = [*commands("The server, by hand"), *commands("Client certificates")]
    script = "\n".join(line for line in lines if not line.startswith(("sferic ", "systemctl ")))
    script = script.replace(" /etc/", f" {server.root}/etc/").replace(" /root/", f" {server.root}/root/")
    script = script.replace("-o mosquitto ", "").replace("DNS:$BROKER", "IP:127.0.0.1")
    subprocess.run(["sh", "-ec", script], check=True, capture_output=True)
    return server


def test_a_network_that_was_set_up_by_hand_takes_the_new_commands(by_hand, cleanup):
    with (by_hand / "etc/mosquitto/sferic.passwords").open("a") as passwords:
        passwords.write((FIXTURES / "passwords-v1.hashed").read_text())
    assert "set by hand" in by_hand.refusal(1, "invite", "almaty")
    taraz, before = by_hand.enrol("taraz").station.mqtt, by_hand.files()
    by_hand.secure()
    assert by_hand.files() == before
    assert "invite each again" in by_hand.sferic("setup", "central", "--renew")
    cleanup.enter_context(by_hand.start_broker())
    assert login_problem(taraz) == login_problem(by_hand.central.mqtt) == ""


def test_retire_silences_a_connected_station_that_has_a_client_certificate(by_hand, cleanup):
    folder = by_hand / "root/sferic-ca"
    files = {"ca_file": folder / "ca.crt", "cert_file": folder / "client.crt", "key_file": folder / "client.key"}
    cleanup.enter_context(by_hand.start_broker())
    topic = wire.station_topic("almaty", "triggers")
    central = cleanup.enter_context(Client(by_hand.central.mqtt, topic))
    station = cleanup.enter_context(Client(MqttConfig(url=f"mqtts://localhost:{by_hand.certificate_port}", **files)))
    assert "--force" in by_hand.refusal(2, "retire", "almaty")
    for words, payload in [(["retire", "--force"], "while retired"), (["invite"], "back again")]:
        by_hand.sferic(*words, "almaty")
        by_hand.reload_broker()
        station.publish(topic, payload)
        wait_until(lambda: station.link.delivered)
    wait_until(lambda: central.messages)
    assert [message.payload for message in central.messages] == [b"back again"]


def test_doctor_warns_before_the_certificate_expires_and_one_command_renews_it(tmp_path, cleanup, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(certificates, "BROKER_DAYS", 30)
        server = Server(tmp_path / "server").secure()
    station = server.enrol("almaty").station.mqtt
    cleanup.enter_context(server.start_broker())
    (found,) = check_certificates(station, "station")
    assert found.verdict is Verdict.WARNING
    assert "in 30 days: run `sferic setup central --renew`" in found.words

    server.sferic("setup", "central", "--renew")
    assert check_certificates(station, "station") == [found]  # until the broker serves the new one
    server.reload_broker()
    (found,) = check_certificates(station, "station")
    assert (found.verdict, found.words[:13]) == (Verdict.OK, f"valid to {time.gmtime(time.time() + 3650 * 86400)[0]}")
    assert login_problem(station) == ""


def test_doctor_warns_of_an_old_authority_and_of_a_client_certificate(by_hand, cleanup, monkeypatch):
    station = by_hand.enrol("taraz").station.mqtt
    by_hand.sferic("setup", "central", "--renew")
    cleanup.enter_context(by_hand.start_broker())
    folder = by_hand / "root/sferic-ca"
    monkeypatch.setattr(certificates, "AUTHORITY_DAYS", 10)
    station.ca_file.write_text(certificates.authority_certificate((folder / "ca.key").read_text()))
    (found,) = check_certificates(station, "station")
    assert (found.verdict, "the authority's" in found.words, "new invitation" in found.words) == ("warning", True, True)
    client = MqttConfig(url=by_hand.central.mqtt.url, cert_file=station.ca_file, key_file=folder / "ca.key")
    assert "mqtt.cert_file expires" in check_certificates(client, "station")[0].words
