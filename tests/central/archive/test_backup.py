"""A backup that is stopped leaves nothing for good."""

import signal

import pytest

from station_daemon.central.archive.copies import back_up
from station_daemon.central.archive.writer import Archive
from tests.support import patched_sferic, wait_until

pytestmark = pytest.mark.slow

# The real copy is made, and then SQLite stays busy as it would with a large archive.
ENDLESS = """
import signal, sqlite3
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
class Endless(sqlite3.Connection):
    def execute(self, sql, *values):
        cursor = super().execute(sql, *values)
        if sql.startswith("VACUUM"):
            print("copying", flush=True)
            super().execute("WITH n AS (SELECT 1 UNION ALL SELECT 1 FROM n) SELECT count(*) FROM n")
        return cursor
connect = sqlite3.connect
sqlite3.connect = lambda *words, **options: connect(*words, **options, factory=Endless)
"""


@pytest.fixture
def backups(tmp_path):
    Archive(tmp_path / "state" / "central", durable=False).close()
    (tmp_path / "central.toml").write_text('[mqtt]\nurl = "mqtt://127.0.0.1:1"\n')
    (folder := tmp_path / "backups").mkdir()
    return folder


@pytest.fixture
def copying(tmp_path, backups, launch):
    words = "export", "--config", tmp_path / "central.toml", "--backup", backups / "monday.sqlite"
    child = launch("backup", *patched_sferic(ENDLESS), *words)
    child.wait_for_output("copying")
    assert list(backups.iterdir())
    return child


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP])
def test_a_stopped_backup_tidies_up_and_says_that_there_is_none(backups, copying, number):
    copying.process.send_signal(number)
    wait_until(lambda: not copying.running, 20)
    assert not list(backups.iterdir())
    assert copying.process.returncode and "the backup was stopped" in copying.output()


def test_the_next_backup_removes_what_a_killed_one_left_and_nothing_else(tmp_path, backups, copying):
    archive = tmp_path / "state" / "central" / "archive.sqlite"
    running = set(backups.rglob("*"))
    (backups / "film.partial").touch()
    back_up(archive, backups / "tuesday.sqlite")
    assert running < set(backups.rglob("*"))
    copying.kill()
    back_up(archive, backups / "wednesday.sqlite")
    assert sorted(path.name for path in backups.iterdir()) == ["film.partial", "tuesday.sqlite", "wednesday.sqlite"]
