from station_daemon import wire
from station_daemon.broker import MqttConfig
from station_daemon.mqtt import Message
from station_daemon.station.outbox import Outbox
from station_daemon.station.spool import Spool
from station_daemon.station.uplink import Uplink


def test_only_the_stations_own_topic_acknowledges(tmp_path):
    outbox = Outbox(Spool(tmp_path, 10**6))
    uplink = Uplink("almaty", MqttConfig(url="mqtt://127.0.0.1:1"), outbox, lambda: None, lambda: None)
    for station, last_ack_s in (("taraz", None), ("almaty", 5.0)):
        uplink._received(Message(wire.station_topic(station, "ack"), wire.encode_ack(wire.Ack("run"))))
        uplink.exchange(5.0)
        assert outbox.last_ack_s == last_ack_s
