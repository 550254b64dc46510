"""Which requests on the operator's address get the operator's view."""

import asyncio
import socket

import pytest

from station_daemon.basics.config import SettingError
from station_daemon.basics.errors import JobError
from station_daemon.central.config.web import WebConfig
from station_daemon.central.web import process
from station_daemon.central.web.audience import Audience
from station_daemon.central.web.process import WebServer
from tests.support import free_port, is_listening

LAN = {"client": "192.168.1.7", "server": "192.168.1.2", "host": "192.168.1.2:8080"}
PROXIED = {"host": "lightning.example.org", "x_forwarded_for": "203.0.113.9"}


def view(settings, client="127.0.0.1", server="127.0.0.1", version="1.1", host="127.0.0.1:8080", **headers):
    chosen = []

    def app(name):
        async def answer(*_):
            chosen.append(name)

        return answer

    sent = {name.replace("_", "-"): value for name, value in {"host": host, **headers}.items() if value is not None}
    scope = {"type": "http", "http_version": version, "client": (client, 50000), "server": (server, 8080)}
    scope["headers"] = [(name.encode(), value.encode()) for name, value in sent.items()]
    asyncio.run(Audience(WebConfig(**settings), app("operator"), app("public"))(scope, None, None))
    return chosen[0]


@pytest.mark.parametrize(
    "sent",
    [
        {},
        {"host": "LocalHost:9999"},
        {"host": socket.gethostname().partition(".")[0]},
        {"host": "[::1]:8080", "client": "::1", "server": "::1"},
        {"client": "::ffff:127.0.0.1", "server": "::ffff:127.0.0.1"},
        {**LAN, "client": LAN["server"]},
        {"version": "1.0", "host": None},
        {"connection": "close"},
    ],
)
def test_a_program_on_this_machine_is_the_operator(sent):
    assert view({}, **sent) == "operator"
    assert view({"public": True}, **sent) == "public"


@pytest.mark.parametrize(
    "sent",
    [
        LAN,
        {**LAN, "host": "localhost"},
        {**LAN, "client": "::ffff:192.168.1.7"},
        *({"host": host} for host in ("example.org", "localhost.example.org", "203.0.113.9", "[", "")),
        *({name: "127.0.0.1"} for name in ("x_forwarded_for", "x_forwarded_proto", "forwarded", "via", "x_real_ip")),
        {"version": "1.0", "connection": "close"},
    ],
)
def test_anyone_else_is_the_public(sent):
    assert view({"listen": "0.0.0.0:8080"}, **sent) == "public"


def test_each_setting_trusts_only_what_it_names():
    lan, name = {"trusted_networks": ("192.168.1.0/24",)}, {"trusted_hosts": ("Lightning.example.org",)}
    proxy = {"trust_proxy": True}
    assert view(lan, **LAN) == view(name, host=PROXIED["host"]) == view(name | proxy, **PROXIED) == "operator"
    assert view(lan, **LAN | {"client": "192.168.2.7"}) == view(lan, **LAN | {"host": "example.org"}) == "public"
    assert view(name, **PROXIED) == view(proxy, **PROXIED) == view(name | proxy, **LAN | PROXIED) == "public"


@pytest.mark.parametrize(
    "slip",
    [
        {"public_listen": "8081"},
        {"public_listen": "0.0.0.0:8080"},
        {"trusted_networks": ("home",)},
        {"trusted_networks": ("10.0.0.1",) * 101},
        {"trusted_hosts": ("https://sferic.lan",)},
    ],
)
def test_a_slip_is_refused(slip):
    with pytest.raises(SettingError, match=next(iter(slip))):
        WebConfig(**slip)


def test_no_second_port_is_taken_unasked():
    assert WebConfig(listen="127.0.0.1:9000").addresses == {"listen": ("127.0.0.1", 9000)}


@pytest.mark.slow
def test_a_public_port_that_is_taken_is_named_and_leaves_the_other_free(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "_PORT_WAIT_S", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        config = WebConfig(listen=f"127.0.0.1:{free_port()}", public_listen=f"127.0.0.1:{taken.getsockname()[1]}")
        with pytest.raises(JobError, match="change public_listen"):
            WebServer(config, tmp_path).start()
    assert not is_listening(config.address[1])
