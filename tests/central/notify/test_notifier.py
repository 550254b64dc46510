import os
import shutil
import subprocess
from pathlib import Path

import pytest

from station_daemon.central.config.notify import NotifyConfig
from station_daemon.central.places.notify.notifier import Notifier, recipients_of
from station_daemon.cli.main import main
from tests.support import free_port, patched_sferic, wait_until

pytestmark = pytest.mark.slow
PLACE = '[[places]]\nname = "Field"\nlat = 1\nlon = 2\n'


def report(state, name="Field", **fields):
    place = {"id": name.lower(), "name": name, "radius_km": 16.0, "all_clear_minutes": 30.0}
    return {**place, "state": state, "nearest_km": 7.2, "bearing_deg": 230, "time": "2026-07-02T10:00:00Z", **fields}


class Central:
    def __init__(self, folder, *configs):
        self.notifier, self.host_s = Notifier(folder), 0.0
        self.notifier.configure(recipients_of(configs))

    def hold(self, *reports):
        for _ in range(2):
            self.notifier.follow(reports, self.host_s)
            self.host_s += 2000


def test_each_change_is_sent_once_in_words_even_across_a_restart(webhook, tmp_path):
    hook = webhook()
    central = Central(tmp_path, NotifyConfig(url=hook.url))
    central.hold(report("all_clear"))
    central.hold(report("all_clear", approaching=True, chance=0.45, arrival="2026-07-02T10:14:00Z"))
    assert "a stroke within 16 km in the next 30 minutes is 45%" in (body := hook.taken.get(timeout=60)["message"])
    assert "14 minutes" in body
    central.hold(report("warning"))
    assert "7 km to the south-west" in hook.taken.get(timeout=60)["message"]
    central.notifier.close(60)
    central = Central(tmp_path, NotifyConfig(url=hook.url))
    central.hold(report("warning"), report("unknown", "Barn", reason="two stations are down"))
    assert "two stations are down" in hook.taken.get(timeout=60)["message"]
    central.hold(report("all_clear"), report("unknown", "Barn"))
    assert hook.title() == "Field: all clear"
    central.notifier.close(60)
    assert hook.taken.empty() and "s3cret" not in (tmp_path / "notified.json").read_text()


def test_a_silent_service_holds_up_nobody_and_a_dead_one_gets_only_what_still_holds(webhook, tmp_path, caplog):
    silent, dead, sound = hooks = webhook(), webhook(), webhook()
    silent.answering.clear()
    central = Central(tmp_path, *(NotifyConfig(url=hook.url) for hook in hooks))
    central.hold(report("warning"))
    assert sound.title() == dead.title() == "Field: lightning warning"
    dead.status = 500
    central.hold(report("all_clear"))
    assert sound.title() == dead.refused.get(timeout=60)["title"] == "Field: all clear"
    central.hold(report("unknown"))
    while dead.refused.get(timeout=60)["title"] != "Field: cannot see":
        pass
    dead.status = 200
    assert dead.title() == "Field: cannot see"
    assert silent.taken.empty() and "s3cret" not in caplog.text
    silent.answering.set()
    central.notifier.close(60)


def test_a_recipient_gets_only_its_places_and_events(webhook, tmp_path):
    hook = webhook()
    central = Central(tmp_path, NotifyConfig(url=hook.url, places=("Barn",), events=("warning", "all_clear")))
    central.hold(report("warning"), report("unknown", "Barn"))
    central.hold(report("warning"), report("all_clear", "Barn"))
    central.hold(report("warning"), report("warning", "Barn"))
    assert hook.title() == "Barn: lightning warning"
    central.notifier.close(60)
    assert hook.taken.empty()


APPROACH = {"approaching": True, "chance": 0.45, "arrival": None}


@pytest.mark.parametrize("events", [("warning", "all_clear", "cannot_see"), ("approaching", "warning", "cannot_see")])
def test_a_forecast_does_not_hide_that_central_is_blind(webhook, tmp_path, events):
    hook = webhook()
    central = Central(tmp_path, NotifyConfig(url=hook.url, events=events))
    central.hold(report("warning", **APPROACH))
    assert hook.title() == "Field: lightning warning"
    central.hold(report("unknown", reason="taraz is down", **APPROACH))
    notice = hook.taken.get(timeout=60)
    assert (notice["title"], "taraz is down" in notice["message"], "45%" in notice["message"]) == (
        "Field: cannot see",
        True,
        True,
    )
    central.notifier.close(60)


@pytest.mark.parametrize("between", [report("all_clear", **APPROACH), report("unknown")], ids=["approaching", "blind"])
def test_a_second_warning_is_sent_whatever_unwanted_news_came_between(webhook, tmp_path, between):
    hook, path = webhook(), tmp_path / "notified.json"
    central = Central(tmp_path, NotifyConfig(url=hook.url, events=("warning",)))
    for _ in range(2):
        central.hold(report("warning"))
        assert hook.title() == "Field: lightning warning"
        wait_until(lambda: path.exists() and "warning" in path.read_text())
        central.hold(between)
        wait_until(lambda: "warning" not in path.read_text())
    central.notifier.close(60)


@pytest.mark.parametrize("damaged", [False, True])
def test_version_1_state_opens_and_a_damaged_one_costs_a_repeat(webhook, tmp_path, damaged):
    hook, path = webhook(), Path(shutil.copy(Path(__file__).with_name("notified-v1.json"), tmp_path / "notified.json"))
    (recipient,) = recipients_of([NotifyConfig(url=hook.url)])
    path.write_text(path.read_text().replace("0123456789abcdef", recipient.key)[: 20 if damaged else None])
    central = Central(tmp_path, recipient.config)
    central.hold(report("warning"), report("unknown", "Barn"))
    assert hook.title() == ("Field: lightning warning" if damaged else "Barn: cannot see")
    central.notifier.close(60)


def notify(tmp_path, tables):
    (tmp_path / "central.toml").write_text(f'[mqtt]\nurl = "mqtt://127.0.0.1:1"\n{PLACE}{tables}')
    return main(["notify", "--config", str(tmp_path / "central.toml")])


def test_one_command_sends_a_test_message_and_names_who_failed(webhook, tmp_path, capsys):
    sound, dead = webhook(), webhook()
    dead.status = 500
    (tmp_path / "secret").write_text(f"\ufeff{sound.url}\r\n")
    assert notify(tmp_path, f'[[notify]]\nurl_file = "secret"\n[[notify]]\nurl = "{dead.url}"\n') == 1
    assert sound.title() == "Sferic: test message"
    said = capsys.readouterr()
    assert said.out == "[[notify]] number 1 (json): sent\n[[notify]] number 2 (json): FAILED\n"
    assert said.err == "  it answered with status 500\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ('url = "ntfyy://127.0.0.1:PORT/s3cret"', "does not accept"),
        ('url = "json//127.0.0.1:PORT/s3cret"', "does not accept"),
        ('url = "json://127.0.0.1:PORT/?method=s3cret"', "does not accept"),
        ('url = "json://[s3cret"', "does not accept"),
        ('url = "ntfy://127.0.0.1:PORT/s3cret?mode=private"', "the connection failed"),
        ('url_file = "json://127.0.0.1:PORT/s3cret"', "cannot read notify.url_file"),
    ],
)
def test_no_slip_shows_a_token(tmp_path, table, cause):
    config = tmp_path / "central.toml"
    config.write_text(f'[mqtt]\nurl = "mqtt://127.0.0.1:1"\n[[notify]]\n{table.replace("PORT", str(free_port()))}\n')
    with_log = patched_sferic("import logging; logging.basicConfig(level=logging.DEBUG)")
    env = os.environ | {"no_proxy": "127.0.0.1"}
    said = subprocess.run([*with_log, "notify", "--config", config], capture_output=True, text=True, env=env).stderr
    assert cause in said
    assert "s3cret" not in said.lower()


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ('url = "nothing://s3cret"', "does not accept its URL"),
        ('url = "json://127.0.0.1:1"\nplaces = ["Feld"]', "'Feld'"),
        ('events = ["warning"]', "url or url_file"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, capsys, table, cause):
    assert notify(tmp_path, f"[[notify]]\n{table}\n") == 2
    assert cause in (said := capsys.readouterr().err) and "s3cret" not in said
