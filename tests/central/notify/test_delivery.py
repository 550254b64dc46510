"""Who gets a message how often, and at what priority, when a URL has several targets or its service misbehaves."""

import socketserver
import threading
from collections import Counter

import pytest

from station_daemon.central.config.notify import NotifyConfig
from station_daemon.central.places.notify import notifier
from station_daemon.central.places.notify.notifier import recipients_of
from tests.central.notify.test_notifier import Central, report
from tests.support import free_port, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture
def start(tmp_path, cleanup, webhook, monkeypatch):
    monkeypatch.setattr("apprise.url.URLBase.throttle", lambda *_, **__: None)

    def central_for(url):
        central = Central(tmp_path, NotifyConfig(url=url))
        cleanup.callback(central.notifier.close, 60)
        return central

    return central_for


def ntfy(hook, more=""):
    return f"ntfy://127.0.0.1:{hook.server_port}/ann/bob?mode=private{more}"


def got(queue):
    return [queue.get() for _ in range(queue.qsize())]


def wait_for_log(caplog, words):
    wait_until(lambda: words in caplog.text, 20, lambda: caplog.text[-500:])


def test_a_target_that_fails_is_tried_alone_and_not_for_ever(webhook, start, caplog):
    hook = webhook()
    hook.bad_topic = "bob"
    start(ntfy(hook)).hold(report("warning"))
    wait_for_log(caplog, "'Field: lightning warning' (it answered with status 403); it is given up")
    assert [fields["topic"] for fields in got(hook.taken)] == ["ann"]
    assert hook.refused.qsize() == 20


def test_a_target_that_recovers_gets_the_warning_once(webhook, start, tmp_path):
    hook = webhook()
    hook.bad_topic = "bob"
    start(ntfy(hook)).hold(report("warning"))
    hook.refused.get(timeout=60)
    hook.bad_topic = None
    wait_until((tmp_path / "notified.json").exists)
    assert sorted(fields["topic"] for fields in got(hook.taken)) == ["ann", "bob"]


def test_a_bad_target_keeps_no_news_from_the_others(webhook, start, monkeypatch, caplog):
    monkeypatch.setattr(notifier, "RETRY_S", (3600, 3600))
    hook = webhook()
    hook.bad_topic = "bob"
    central = start(ntfy(hook))
    for field, barn, title in (
        ("warning", "all_clear", "Field: lightning warning"),
        ("warning", "warning", "Barn: lightning warning"),
        ("all_clear", "warning", "Field: all clear"),
        ("warning", "warning", "Field: lightning warning"),
    ):
        central.hold(report(field), report(barn, "Barn"))
        assert hook.taken.get(timeout=20)["title"] == title
    assert "did not take the warning for 'Field' while it held" in caplog.text


def test_a_restart_does_not_leave_some_with_an_all_clear_in_a_storm(webhook, start, caplog):
    hook = webhook()
    central = start(ntfy(hook))
    central.hold(report("warning"))
    assert hook.title() == hook.title()
    hook.bad_topic = "bob"
    central.hold(report("all_clear"))
    assert hook.title() == "Field: all clear"
    central.notifier.close(60)
    start(ntfy(hook)).hold(report("warning"))
    assert hook.taken.get(timeout=20)["title"] == "Field: lightning warning"


def test_a_service_that_answers_too_late_gets_three_copies_at_most(webhook, start, caplog):
    hook = webhook()
    hook.answering.clear()
    start(hook.url.replace("rto=60", "rto=0.2")).hold(report("warning"))
    wait_for_log(caplog, "(no answer came); it is given up")
    hook.answering.set()
    wait_until(lambda: hook.taken.qsize() == 3)
    assert caplog.text.count("no answer came") == 3


def test_a_link_that_is_down_is_tried_for_longer_than_a_service_that_refuses(start, caplog):
    start(f"json://127.0.0.1:{free_port()}/").hold(report("warning"))
    wait_until(lambda: caplog.text.count("(the connection failed); it is tried again") > 21, 20)


@pytest.mark.parametrize(("given", "high", "calm"), [("", "high", None), ("&Priority=low", "low", "low")])
def test_a_warning_alone_has_high_priority_unless_the_url_gives_one(webhook, start, given, high, calm):
    hook = webhook()
    central = start(ntfy(hook, given))
    for state, priority in (("warning", high), ("all_clear", calm)):
        central.hold(report(state))
        assert [hook.taken.get(timeout=60)["priority"] for _ in range(2)] == [priority] * 2


@pytest.mark.parametrize(
    ("url", "name", "value"),
    [
        (f"pover://{'u' * 30}@{'t' * 30}", "priority", 1),  # 2 repeats until it is acknowledged
        ("gotify://127.0.0.1/token", "priority", 8),
        ("bark://127.0.0.1/key", "level", "timeSensitive"),
        ("psafer://key", "priority", 1),
        ("mailto://127.0.0.1?from=a@example.org", "headers", {"X-Priority": "1", "Importance": "high"}),
    ],
)
def test_apprise_understands_the_high_priority(url, name, value):
    (recipient,) = recipients_of([NotifyConfig(url=url)])  # nothing is sent
    assert getattr(recipient._urgent_service, name) == value
    assert recipient._urgent_service.request_timeout == (30, 30)


class Mail(socketserver.StreamRequestHandler):
    def handle(self):
        self.wfile.write(b"220 ready\r\n")
        taken = []
        for line in self.rfile:
            answer, verb = b"250 ok", line[:4].upper()
            if verb == b"RCPT" and b"bob" in line:
                answer = b"550 unknown"
            elif verb == b"RCPT":
                taken.append(line.partition(b"<")[2][:3])
            elif verb == b"DATA":
                self.wfile.write(b"354 go on\r\n")
                while self.rfile.readline() not in (b".\r\n", b""):
                    pass
                self.server.copies.update(taken)
                taken = []
            self.wfile.write(answer + b"\r\n")


@pytest.mark.parametrize("addresses", ["to=ann@example.org,bob@example.org", "to=ann@example.org&cc=bob@example.org"])
def test_one_wrong_mail_address_brings_the_others_no_second_copy(start, cleanup, caplog, addresses):
    server = cleanup.enter_context(socketserver.TCPServer(("127.0.0.1", 0), Mail))
    server.copies = Counter()
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    cleanup.callback(server.shutdown)
    url = f"mailto://127.0.0.1:{server.server_address[1]}?smtp=127.0.0.1&from=sferic@example.org&{addresses}"
    start(url).hold(report("warning"))
    wait_for_log(caplog, "it is given up")
    assert server.copies == {b"ann": 1} and "the mail server refused" in caplog.text
