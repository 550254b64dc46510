import socket
import threading

import pytest

from station_daemon.basics.config import SettingError
from station_daemon.link import mqtt
from station_daemon.link.broker import MqttConfig
from station_daemon.link.mqtt import Link, Message
from tests.support import free_port, wait_until
from tests.support.broker import Client

pytestmark = pytest.mark.slow


def started(cleanup, url, *topics, **options):
    link = Link(MqttConfig(url=url), "under-test", topics, **options)
    link.start()
    cleanup.callback(link.stop)
    return link


def test_subscribes_again_after_the_broker_restarts(mosquitto, cleanup):
    client = cleanup.enter_context(Client(mosquitto.url, "news"))
    mosquitto.kill()
    wait_until(lambda: not client.link.connected)
    assert not client.link.publish("news", b"0")
    mosquitto.start()
    wait_until(lambda: client.link.connections == 2)
    client.publish("news", b"1")
    assert wait_until(lambda: client.json("news")) == [1]


def test_a_failing_callback_is_logged_and_the_next_message_arrives(mosquitto, cleanup, caplog):
    numbers = []
    link = started(cleanup, mosquitto.url, "n", on_message=lambda message: numbers.append(int(message.payload)))
    wait_until(lambda: link.connected)
    link.publish("n", b"one")
    link.publish("n", b"2")
    assert wait_until(lambda: numbers) == [2]
    assert (caplog.text.count("skipped a message"), link.connections) == (1, 1)


def test_stopping_sends_what_is_queued_and_then_the_will(mosquitto, cleanup):
    watcher = cleanup.enter_context(Client(mosquitto.url, "n"))
    link = started(cleanup, mosquitto.url, will=Message("n", b"-1", retain=True))
    wait_until(lambda: link.connected)
    assert all(link.publish("n", str(number)) for number in range(300))
    link.stop(timeout_s=30)
    wait_until(lambda: -1 in watcher.json("n"))
    assert watcher.json("n") == [*range(300), -1]


def test_two_programs_with_one_id_are_told_so(mosquitto, cleanup, caplog):
    started(cleanup, mosquitto.url)
    started(cleanup, mosquitto.url)
    wait_until(lambda: "may be using the same station id" in caplog.text)


def test_the_heart_beats_while_a_name_is_looked_up(cleanup, monkeypatch):
    answered, beats = threading.Event(), []

    def look_up(*_):
        answered.wait()
        raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    link = started(cleanup, "mqtt://broker.invalid", heartbeat=lambda: beats.append(1))
    wait_until(lambda: len(beats) > 1)
    answered.set()
    assert "name resolution" in wait_until(lambda: link.problem)
    link.stop()


def test_a_broker_without_mqtt_5_is_spoken_to_in_3_1_1(cleanup):
    server = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    server.settimeout(60)
    link = started(cleanup, f"mqtt://127.0.0.1:{server.getsockname()[1]}", try_mqtt5=True)
    for level, return_code in ((5, 1), (4, 0)):
        connection = cleanup.enter_context(server.accept()[0])
        assert connection.recv(100).partition(b"MQTT")[2][0] == level
        connection.sendall(bytes([0x20, 2, 0, return_code]))
    wait_until(lambda: link.connected)
    assert link.publish("state", b"safe", expiry_s=90)


def test_an_absent_broker_is_named(cleanup):
    port = free_port()
    link = started(cleanup, f"mqtt://127.0.0.1:{port}")
    assert f"cannot reach the broker at 127.0.0.1:{port} (Connection refused)" in wait_until(lambda: link.problem)


def test_a_server_that_is_no_broker_does_not_end_the_thread(cleanup):
    server = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    server.settimeout(60)
    link = started(cleanup, f"mqtt://127.0.0.1:{server.getsockname()[1]}")
    for _ in range(2):
        with server.accept()[0] as connection:
            connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
    assert "hung up before the login" in link.problem


@pytest.mark.parametrize(
    ("answer", "hangs_up", "words"),
    [
        (b"", False, "did not answer the login within"),
        (b"\x20\x02\0\0", False, "did not answer the subscription within"),
        (b"\x20\x02\0\0", True, "lost the broker"),
    ],
)
def test_the_step_at_which_the_link_failed_is_named(cleanup, monkeypatch, answer, hangs_up, words):
    monkeypatch.setattr(mqtt, "STEP_TIMEOUT_S", 0.5)
    server = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    server.settimeout(60)
    link = started(cleanup, f"mqtt://127.0.0.1:{server.getsockname()[1]}", "news")
    connection = cleanup.enter_context(server.accept()[0])
    connection.recv(100)
    connection.sendall(answer)
    if hangs_up:
        connection.shutdown(socket.SHUT_WR)
    assert words in wait_until(lambda: link.problem)


@pytest.mark.parametrize(
    "url", ["broker", "http://broker", "mqtt://", "mqtt://b:99999", "mqtt://b/path", "mqtt://a..b"]
)
def test_a_bad_url_is_refused(url):
    with pytest.raises(SettingError, match="mqtts://HOST"):
        MqttConfig(url=url)


def test_a_password_in_the_url_is_refused_without_being_repeated():
    with pytest.raises(SettingError, match="password_file") as refusal:
        MqttConfig(url="mqtts://almaty:hunter2@broker")
    assert "hunter2" not in str(refusal.value)
