"""Two real Mosquittos that are bridged both ways, each with a central."""

import time

import pytest

from station_daemon.central.ingest.access import SUBSCRIPTIONS, AccessCheck
from station_daemon.link.broker import MqttConfig
from station_daemon.runtime.checkup import Verdict
from station_daemon.station.outbox import Outbox
from station_daemon.station.spool import Spool
from station_daemon.station.uplink import Uplink
from tests.central.rig import Rig, Storm
from tests.support import wait_until
from tests.support.batches import START_S, triggers_in
from tests.support.broker import Client, Mosquitto

pytestmark = pytest.mark.slow


class Central(Client):
    def __init__(self, folder, url):
        self.rig, self.access = Rig(folder, Storm(4, start_s=START_S)), AccessCheck(MqttConfig(url=url))
        self.is_up = True
        super().__init__(url, *SUBSCRIPTIONS, self.access.ack.topic)

    def turn(self):
        while self.messages:
            if (message := self.messages.pop(0)) and self.is_up and not self.access.is_own(message):
                self.rig.receive(message)
        self.access.problem(self.link)
        for message in self.rig.step():
            self.link.publish(message.topic, message.payload)

    @property
    def triggers(self):
        return len(self.rig.stored_times().get("almaty", ()))


def test_a_bridge_is_named_at_both_ends_and_an_outage_costs_nothing(tmp_path, mosquitto, cleanup):
    bridge = f"connection other\naddress 127.0.0.1:{mosquitto.port}\ntopic sferic/# both\nnotification_topic up\n"
    own_broker = cleanup.enter_context(
        Mosquitto(tmp_path, lambda port: f"listener {port} 127.0.0.1\nallow_anonymous true\n{bridge}")
    )
    notices = cleanup.enter_context(Client(own_broker.url, "up"))
    wait_until(lambda: 1 in notices.json("up"))
    own, other = (cleanup.enter_context(Central(tmp_path / str(b.port), b.url)) for b in (own_broker, mosquitto))
    outbox = Outbox(spool := Spool(tmp_path / "spool", 10**7, durable=False))
    uplink = Uplink("almaty", MqttConfig(url=own_broker.url), outbox, lambda: None, lambda: None)
    uplink.link.start()
    cleanup.callback(uplink.link.stop)

    def run(seconds, until):
        def turn():
            uplink.exchange(20 * time.monotonic())  # so that its waits pass quickly
            own.turn()
            other.turn()
            return until()

        for second in seconds:
            outbox.add(triggers_in(second, 10), (START_S * 10**9, (START_S + second + 1) * 10**9), (43.0, 76.0, 1.0))
        wait_until(turn, 20, what=said)

    def said():
        return uplink.checks(20 * time.monotonic())[1]

    run([0], lambda: own.triggers == 10)
    run([1], lambda: own.triggers == 20 and other.triggers >= 10 and spool.is_empty)
    run([2], lambda: own.access.bridge_fault and other.access.bridge_fault and "remove the bridge" in said().words)
    assert said().verdict is Verdict.FAILED
    run([], lambda: spool.is_empty)
    own.is_up, before = False, other.triggers
    run(range(3, 10), lambda: other.triggers == before + 70 and "has stopped" in said().words)
    assert spool.triggers == 70
    own.is_up = True
    run([10], lambda: own.triggers == 110 and spool.is_empty)
    own.rig.wait(2)
    assert own.rig.core.health.stations_known == 1, "the other central is no station"
