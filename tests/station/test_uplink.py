import sys

from station_daemon.link import wire
from station_daemon.link.broker import MqttConfig
from station_daemon.station.outbox import Outbox
from station_daemon.station.spool import Spool
from station_daemon.station.uplink import Uplink
from tests.support import free_port, is_listening, wait_until
from tests.support.broker import Client


def test_only_the_stations_own_topic_acknowledges(tmp_path, launch, cleanup):
    """On the embedded broker, which hands a new client what is retained for any subscriber."""
    port = free_port()
    launch("broker", sys.executable, "-m", "hardware_sim.live.broker", port)
    wait_until(lambda: is_listening(port))
    url, ack = f"mqtt://127.0.0.1:{port}", wire.encode_ack(wire.Ack("run"))
    other = cleanup.enter_context(Client(url, wire.station_topic("taraz", "ack")))
    other.publish(wire.station_topic("taraz", "ack"), ack, retain=True)
    wait_until(lambda: other.messages)

    outbox, woken = Outbox(Spool(tmp_path / "spool", 10**6)), []
    uplink = Uplink("almaty", MqttConfig(url=url), outbox, lambda: woken.append(True), lambda: None)
    uplink.link.start()
    cleanup.callback(uplink.link.stop)
    wait_until(lambda: uplink.link.connected)
    uplink.exchange(5.0)
    assert outbox.last_ack_s is None

    other.publish(wire.station_topic("almaty", "ack"), ack)
    wait_until(lambda: woken)
    uplink.exchange(5.0)
    assert outbox.last_ack_s == 5.0


def test_central_is_not_called_silent_while_its_answer_can_still_be_on_a_slow_link(tmp_path):
    outbox = Outbox(Spool(tmp_path / "spool", 10**6))
    uplink = Uplink("almaty", MqttConfig(url="mqtt://127.0.0.1"), outbox, lambda: None, lambda: None)
    uplink.link.connected, uplink.link.round_trip_s = True, 10.0
    uplink.exchange(0.0)
    assert [uplink.checks(now_s)[1].verdict for now_s in (11.0, 30.0)] == ["unknown", "FAILED"]
