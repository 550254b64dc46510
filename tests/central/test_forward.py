"""Passing stations on to another central."""

import re
import signal
import time
from contextlib import suppress
from dataclasses import replace

import psutil
import pytest

from station_daemon.basics.config import load, load_text
from station_daemon.basics.errors import InputError
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.config.central import CentralConfig
from station_daemon.central.config.forward import ForwardConfig
from station_daemon.central.forward.send import Outgoing, StationQueue
from station_daemon.cli import doctor_central
from station_daemon.link import wire
from station_daemon.link.broker import MqttConfig
from station_daemon.link.centrals import Centrals
from station_daemon.link.delivery import Sender, Window
from station_daemon.link.mqtt import Message
from station_daemon.records import Trigger, pack_triggers
from tests.central.rig import PLACES, Rig, Storm, as_message, heard_times, stored_times
from tests.central.test_intake import samples
from tests.central.test_service import Network
from tests.enrolment.staged import Server, replace_in
from tests.support import SFERIC, free_port, wait_until
from tests.support.tables import example

pytestmark = pytest.mark.slow

SHARED = tuple(PLACES)[:5]


def to(*stations, **more):
    return (ForwardConfig(name="other", stations=stations, mqtt=MqttConfig(url="mqtt://127.0.0.1:1"), **more),)


def sharing(folder, storm, forwards, **settings):
    rig = Rig(folder, storm, **settings)
    rig.core.forwards = forwards
    return rig


def queued(rig):
    with Outgoing(rig.settings.state_dir) as outgoing:
        return {route.station: [row.payload for row in outgoing.backlog(route.route)] for route in outgoing.routes()}


def test_just_the_chosen_stations_are_passed_on_as_they_sent_it_and_nothing_circles(tmp_path):
    storm = Storm(5)
    here, there = (sharing(tmp_path / name, storm, to("shu")) for name in ("here", "there"))
    quiet = replace(storm.batch("shu", 1), triggers=pack_triggers([]), full_scale_v_m=40.0, sign=-1)
    full = replace(quiet, seq=2, start_ns=quiet.end_ns, end_ns=quiet.end_ns + 10**9)
    full = replace(full, triggers=pack_triggers([example(Trigger, quiet.end_ns + 100)]))
    beat = replace(quiet, seq=None, start_ns=full.end_ns, end_ns=full.end_ns + 10**9)
    here.step()
    with Outgoing(here.settings.state_dir) as outgoing:
        for batch in (full, quiet, full, beat):
            here.receive(as_message("shu", batch))
        here.send("taraz", storm.batch("taraz", 1))
        here.step()
        assert [row.payload for row in outgoing.live()] == [wire.encode_batch(full), wire.encode_batch(beat)]
        assert queued(here) == {"shu": [wire.encode_batch(full), wire.encode_batch(quiet)]}
        for sender, receiver in ((here, there), (there, here)):
            for payload in [*queued(sender)["shu"], wire.encode_batch(beat)]:
                receiver.receive(Message(wire.station_topic("shu", "triggers"), payload))
            receiver.step()
        assert (outgoing.live(), len(queued(here)["shu"]), queued(there)) == ([], 2, queued(here))
    assert there.stored_times() == {"shu": here.stored_times()["shu"]}


def test_retention_leaves_the_queue_alone_and_a_full_queue_is_told(tmp_path, caplog):
    storm = Storm(8, {name: PLACES[name] for name in ("shu", "taraz")})
    rig = sharing(tmp_path, storm, to("shu", "taraz", queue_limit_mb=1), keep_triggers_days=1 / 86_400)
    rig.play(8)
    rig.wait(4)
    assert len(rig.stored_times()["shu"]) < len(storm.heard["shu"])
    assert [len(payloads) for payloads in queued(rig).values()] == [8, 8]
    assert samples(rig)["sferic_forward_waiting_batches", "other"] == 16

    rig.core.forwards = to("shu", "taraz", queue_limit_mb=0.1)
    message = as_message("shu", replace(storm.batch("shu", 12), seq=8))
    rig.receive(message._replace(payload=message.payload + b" " * 97_000))
    rig.wait(2)
    dropped = samples(rig)["sferic_forward_dropped_batches_total", "other"]
    assert (0 < dropped == 9 - len(queued(rig)["shu"]), len(queued(rig)["taraz"])) == (True, 8)
    assert "forward other: its queue has overflowed" in caplog.text

    rig.core.forwards = to("shu")
    rig.wait(3)
    assert "taraz is no longer passed on to other: the 8 batches" in caplog.text and queued(rig).keys() == {"shu"}


def test_a_slow_link_drains_though_one_station_is_refused(tmp_path):
    storm = Storm(100, per_s=0, noise_per_s=5)
    rig = sharing(tmp_path, storm, to(*PLACES))
    rig.steps = round(100 / rig.STEP_S)
    for second in range(100):
        for name in PLACES:
            rig.send(name, storm.batch(name, second))
    rig.step()
    with Outgoing(rig.settings.state_dir) as outgoing:
        window, free_s, sent, transit = Window(), 0.0, 0, []
        senders = {r.station: Sender(StationQueue(outgoing, r.route), Centrals(), window) for r in outgoing.routes()}
        for now_s in (step / 10 for step in range(1200)):
            for name, sender in senders.items():
                for payload in sender.due(now_s):  # at 16 kbit/s, and 1 s each way
                    free_s, sent = max(free_s, now_s) + len(payload) / 2000, sent + (b'"seq"' in payload)
                    transit.append((free_s + 2, name, payload))
            while transit and transit[0][0] <= now_s:
                _, name, payload = transit.pop(0)
                stream = wire.decode_probe(payload)
                ack = wire.Ack(stream) if stream else wire.Ack("run1", ((wire.decode_batch(payload).seq,) * 2,))
                if name != "almaty":
                    senders[name].acknowledge(wire.encode_ack(ack), now_s)
        assert (len(set(outgoing.take_acknowledged())), sent < 700) == (500, True)
    assert [name for name, sender in senders.items() if sender.central_is_silent(120)] == ["almaty"]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('[forward.mqtt]\nurl = "mqtt://b"', "forward.stations is missing"),
        ('stations = []\n[forward.mqtt]\nurl = "mqtt://b"', "forward.stations must name"),
        ('stations = ["+"]\n[forward.mqtt]\nurl = "mqtt://b"', "not a station id"),
        ('stations = ["shu"]\n[forward.mqtt]\nurl = "mqtt://a:1883"', "line 7: forward.mqtt.url is this central's own"),
    ],
)
def test_stations_must_be_named_and_the_broker_be_another(tmp_path, table, words):
    with pytest.raises(InputError, match=re.escape(words)):
        load_text(f'[mqtt]\nurl = "mqtt://a"\n[[forward]]\nname = "b"\n{table}\n', tmp_path / "c.toml", CentralConfig)


def test_from_the_invitation_through_outages_and_kills_both_have_every_stroke(tmp_path, mosquitto, launch, cleanup):
    here, server = Network(tmp_path, mosquitto, launch, cleanup), Server(tmp_path / "server").secure()
    replace_in(server.config, '#listen = "127.0.0.1:8080"', f'listen = "127.0.0.1:{free_port()}"')
    replace_in(server.config, "#sigma_ns = 1000.0", "sigma_ns = 100")
    sheet = server.sferic("invite", "steppe", "--stations", *SHARED)
    (secrets := tmp_path / "central-secrets").mkdir()
    (secrets / "127.0.0.1.login").write_text(sheet)
    (secrets / "127.0.0.1.password").write_text(re.search("Password: (.*)", sheet)[1])
    cleanup.enter_context(server.start_broker())
    there = launch("there", *SFERIC, "central", "--config", server.config)
    here.start()
    here.wait_until_healthy()
    here.config.write_text(here.config.read_text() + re.search(r"(?s)\[\[forward.*?\n\n", sheet)[0])
    here.central.process.send_signal(signal.SIGHUP)
    storm = Storm(16, start_s=int(time.time()) - 20)

    def theirs(question):
        with ArchiveReader(server.central.central.state_dir) as reader:
            return question(reader)

    def doctor():
        checks = doctor_central.examine(load(here.config, CentralConfig), True, 1)
        return next((f"{c.verdict} {c.words}" for c in checks if c.step == "forward 127.0.0.1"), "")

    def send(seconds):
        here.send(storm, seconds)
        wait_until(here.is_acknowledged, what=here.central.output)

    wait_until(lambda: 'sferic_forward_healthy{to="127.0.0.1"}' in here.get("/metrics"))
    send(range(4))
    wait_until(lambda: doctor() == "ok 0 batches wait", what=doctor)
    server.broker.kill()
    send(range(8, 16))
    wait_until(lambda: re.match(r"FAILED .*the broker.*\(40 batches wait\)", doctor()), what=doctor)
    children = psutil.Process(here.central.process.pid).children()
    here.central.kill()
    here.central.start()
    server.broker.start()
    here.wait_until_healthy()
    send(range(4, 8))  # a backlog, which comes after what followed it
    here.assert_complete(storm)
    wait_until(lambda: doctor() == "ok 0 batches wait", what=doctor)
    assert theirs(stored_times) == {name: times for name, times in heard_times(storm).items() if name in SHARED}
    wait_until(lambda: not storm.missed(theirs(lambda reader: list(reader.strokes()))), what=there.output)
    for child in children:
        with suppress(psutil.NoSuchProcess):
            assert child.status() == psutil.STATUS_ZOMBIE
