"""The login of another central."""

import re

import pytest

from station_daemon.link import wire
from station_daemon.link.broker import MqttConfig
from tests.enrolment.staged import login_problem
from tests.support import wait_until
from tests.support.broker import Client


@pytest.mark.slow
def test_it_speaks_for_just_its_stations_until_it_is_retired(server, cleanup):
    server.invitation("steppe", "--stations", "shu", "taraz")
    sheet = server.invitation("steppe", "--stations", "almaty,taraz")
    sheet.with_suffix(".password").write_text(re.search("Password: (.*)", sheet.read_text())[1])
    files = {"password_file": sheet.with_suffix(".password"), "ca_file": sheet}
    login = MqttConfig(url=f"mqtts://127.0.0.1:{server.port}", username="steppe", **files)
    cleanup.enter_context(server.start_broker())
    central = cleanup.enter_context(Client(server.central.mqtt, wire.station_topic("+", "triggers")))
    with Client(login, "sferic/#") as other:
        for name in ("shu", "steppe", "bergen", "almaty"):
            other.publish(wire.station_topic(name, "triggers"), b"{}")
        for topic in (wire.STROKES_TOPIC, wire.station_topic("bergen", "ack"), wire.station_topic("taraz", "ack")):
            central.publish(topic, b"{}")
        wait_until(lambda: central.messages and other.messages)
    heard = [message.topic for message in central.messages + other.messages]
    assert heard == [wire.station_topic("almaty", "triggers"), wire.station_topic("taraz", "ack")]
    server.sferic("retire", "taraz")
    assert server.central.central.retired_stations == ("shu", "taraz")
    server.sferic("retire", "steppe")
    server.reload_broker()
    assert "refused the login" in login_problem(login)
    assert server.central.central.retired_stations == ("shu", "taraz", "almaty")
    assert "steppe" not in (server / "etc/mosquitto/sferic.acl").read_text()


@pytest.mark.slow
def test_no_id_is_given_twice(server):
    server.invitation("almaty")
    server.invitation("steppe", "--stations", "shu")
    for words, said in [
        (["fjord", "--stations", "Almaty"], "has a login here already"),
        (["almaty", "--stations", "oslo"], "has a login here already"),
        (["fjord", "--stations", "shu"], "steppe passes on a station shu"),
        (["fjord", "--stations", "central"], "reserved"),
        (["fjord", "--stations", "#"], "a station's id"),
        (["shu"], "steppe passes on a station shu"),
        (["steppe"], "login of another central"),
    ]:
        assert said in server.refusal(2, "invite", *words)
