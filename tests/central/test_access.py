"""Access lists on a real Mosquitto, which denies in silence."""

import pytest

from station_daemon.central.ingest import access
from station_daemon.link import wire
from station_daemon.link.broker import MqttConfig
from station_daemon.link.mqtt import Link
from tests.support import wait_until
from tests.support.broker import Mosquitto

pytestmark = pytest.mark.slow

# As the first release shipped it, less the users that play no part here.
RIGHTS = """pattern write sferic/v1/stations/%u/triggers
pattern write sferic/v1/stations/%u/status
pattern read sferic/v1/stations/%u/ack
user central
topic read sferic/v1/stations/+/triggers
topic read sferic/v1/stations/+/status
topic write sferic/v1/stations/+/ack
topic write sferic/v1/strokes
"""


@pytest.mark.parametrize(
    ("login", "rights", "denied"),
    [
        ("central", RIGHTS, ""),
        ("server", RIGHTS.replace("user central", "user server"), ""),
        ("server", RIGHTS, "hear the stations"),
        ("central", RIGHTS.replace("topic write sferic/v1/stations/+/ack", ""), "acknowledge triggers"),
        ("central", RIGHTS.replace("topic write sferic/v1/strokes", ""), "publish on sferic/v1/strokes"),
    ],
    ids=["right", "another name", "wrong login", "no acknowledgements", "no strokes"],
)
def test_what_the_list_denies_is_named(tmp_path, cleanup, monkeypatch, login, rights, denied):
    monkeypatch.setattr(access, "_ANSWERED_WITHIN_S", 0.5 if denied else 60)
    (path := tmp_path / "rights").write_text(rights)
    settings = f"allow_anonymous true\nuser root\nacl_file {path}\n"
    broker = cleanup.enter_context(Mosquitto(tmp_path, lambda port: f"listener {port} 127.0.0.1\n{settings}"))
    config = MqttConfig(url=broker.url, username=login)
    check = access.AccessCheck(config)
    link = Link(config, "central", (*access.SUBSCRIPTIONS, check.ack.topic), on_message=check.is_own, try_mqtt5=True)
    link.start()
    cleanup.callback(link.stop)
    wait_until(lambda: link.publish(wire.STROKES_TOPIC, b"{}", qos=1))
    if denied:
        wait_until(lambda: f"does not let central {denied}: check that its access list" in check.problem(link))
    else:
        wait_until(lambda: not check.problem(link) and check.is_settled and link.delivered)
        assert not check.problem(link)
