"""Warnings as Home Assistant gets them: from the real daemon, through a real Mosquitto."""

import signal
import time

import paho.mqtt.subscribe
import pytest
from paho.mqtt.client import MQTTv5

from station_daemon.central.places.alerts.discovery import AVAILABILITY_TOPIC, BIRTH_TOPIC, EXPIRY_S
from station_daemon.locate.locator import warm_up
from tests.central.rig import PLACES, Storm, as_message
from tests.support import SFERIC, free_port, wait_until
from tests.support.broker import Client

pytestmark = pytest.mark.slow

STATE_TOPIC = "sferic/v1/places/field"
CONFIG = """
[central]
state_dir = "state"
[mqtt]
url = "{url}"
[web]
listen = "127.0.0.1:{port}"
[[places]]
name = "Field"
lat = 44.3
lon = 74.4
"""


def test_a_warning_reaches_subscribers_and_outlives_a_kill_and_a_reload(tmp_path, mosquitto, launch, cleanup):
    warm_up(print)
    config = tmp_path / "central.toml"
    config.write_text(CONFIG.format(url=mosquitto.url, port=free_port()))
    home = cleanup.enter_context(Client(mosquitto.url, STATE_TOPIC, AVAILABILITY_TOPIC, "homeassistant/+/+/+/config"))
    central = launch("central", *SFERIC, "central", "--config", config)

    def wait_for_availability(payload):
        def last():
            return [message.payload for message in list(home.messages) if message.topic == AVAILABILITY_TOPIC][-1:]

        wait_until(lambda: last() == [payload], what=central.output)

    wait_for_availability(b"online")
    assert home.json(STATE_TOPIC)[-1]["state"] == "unknown"

    for topic in (STATE_TOPIC, AVAILABILITY_TOPIC):
        kept = paho.mqtt.subscribe.simple(topic, hostname="127.0.0.1", port=mosquitto.port, protocol=MQTTv5)
        assert 0 < kept.properties.MessageExpiryInterval <= EXPIRY_S

    storm = Storm(4, per_s=0, noise_per_s=0, start_s=int(time.time()) - 4)
    storm.add((storm.start_s + 1) * 10**9 + 123_456, 44.345, 74.4)
    for second in range(4):
        for name in PLACES:
            home.publish(*as_message(name, storm.batch(name, second))[:2])
    wait_until(lambda: home.json(STATE_TOPIC)[-1]["state"] == "warning", what=central.output)
    warned = home.json(STATE_TOPIC)[-1]
    assert (warned["strokes"], round(warned["nearest_km"])) == (1, 5)

    home.messages.clear()
    home.publish(BIRTH_TOPIC, b"online")
    wait_for_availability(b"online")
    assert len({message.topic for message in home.messages if message.topic.endswith("/config")}) == 10

    central.kill()
    wait_for_availability(b"offline")
    home.messages.clear()
    central.start()
    wait_for_availability(b"online")
    states = home.json(STATE_TOPIC)
    assert {(state["state"], state["last_stroke"]) for state in states} == {("warning", warned["last_stroke"])}

    good = config.read_text()
    config.write_text(good + "radius = 3\n")
    central.process.send_signal(signal.SIGHUP)
    central.wait_for_output("the old one stays in use")
    assert "radius_km" in central.output()
    config.write_text(good + "radius_km = 8\n")
    central.process.send_signal(signal.SIGHUP)
    wait_until(lambda: home.json(STATE_TOPIC)[-1]["radius_km"] == 8, what=central.output)
    assert {state["state"] for state in home.json(STATE_TOPIC)} == {"warning"}

    config.write_text(good + "radius_km = 1\n")
    central.process.send_signal(signal.SIGHUP)
    wait_until(lambda: home.json(STATE_TOPIC)[-1]["radius_km"] == 1, what=central.output)
    assert central.terminate() == 0
    wait_for_availability(b"offline")
    assert home.json(STATE_TOPIC)[-1]["reason"] == "central has stopped"
