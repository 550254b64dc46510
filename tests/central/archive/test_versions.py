"""Archives of every version open whole, and an upgrade survives a kill."""

import gzip
import json
import sqlite3
import subprocess
import sys
from collections import Counter
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from station_daemon.central.archive.database import FILE_NAME, VERSION
from station_daemon.central.archive.writer import Archive
from station_daemon.central.forward.send import Outgoing
from station_daemon.cli.main import main
from station_daemon.link import wire
from station_daemon.link.centrals import Centrals
from station_daemon.locate.windows import window_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
EXPORTS = {"strokes": [], "triggers": ["--triggers"], "stations": ["--stations"], "aside": ["--set-aside"]}

# Each child is killed a little further into its upgrade than the last, until one gets to the end.
KILLER = """
import itertools, os, pathlib, shutil, signal, sys
from station_daemon.central.archive import database

folder, connect = pathlib.Path(sys.argv[1]), database._connect

def connect_and_die(path, options):
    connection, steps = connect(path, options), itertools.count()
    connection.set_progress_handler(lambda: next(steps) == last and os.kill(os.getpid(), signal.SIGKILL), 1)
    return connection

database._connect = connect_and_die
for last in itertools.count(0, 11):
    path = shutil.copytree(folder / "state", folder / f"killed-{last}") / database.FILE_NAME
    if not os.fork():
        database.open_for_writing(path, durable=False)
        os._exit(0)
    if not os.WIFSIGNALED(os.wait()[1]):
        break
"""


def unpacked(version, folder):
    folder.mkdir()
    (folder / FILE_NAME).write_bytes(gzip.decompress((FIXTURES / f"archive-{version}.sqlite.gz").read_bytes()))
    return folder


def contents(folder):
    with closing(sqlite3.connect(folder / FILE_NAME)) as database:
        return database.execute("PRAGMA user_version").fetchone()[0], list(database.iterdump())


def holds(found, expected):
    """Later releases may add keys."""
    if isinstance(expected, dict):
        return all(holds(found[key], value) for key, value in expected.items())
    if isinstance(expected, list):
        return len(found) == len(expected) and all(map(holds, found, expected))
    return found == expected


@pytest.fixture
def exported(tmp_path, capfd):
    (config := tmp_path / "central.toml").write_text('[central]\nstate_dir = "state"\n[mqtt]\nurl = "mqtt://a"\n')

    def export(words):
        assert main(["export", "--config", str(config), "--format", "jsonl", *words]) == 0
        return list(map(json.loads, capfd.readouterr().out.splitlines()))

    return lambda: {name: export(words) for name, words in EXPORTS.items()}


@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_an_archive_gives_every_field_that_it_was_given(tmp_path, exported, version):
    unpacked(version, tmp_path / "state")
    assert holds(exported(), json.loads((FIXTURES / f"archive-{version}.json").read_text()))


def test_what_waits_for_another_central_is_still_sent(tmp_path):
    with Outgoing(unpacked(5, tmp_path / "state")) as outgoing:
        (route,) = outgoing.routes()
        assert (route.peer, route.station, route.batches, route.dropped) == ("bergen", "almaty", 2, 1)
        assert [wire.decode_batch(row.payload).seq for row in outgoing.backlog(route.route)] == [1, 2]
        assert Centrals(route.centrals).absent == ["aaaa"]


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_archive_has_no_probabilities_or_signs_until_it_is_given_them(tmp_path, exported, version):
    with Archive(unpacked(version, tmp_path / "state")) as archive, archive.transaction():
        old = list(archive.strokes(picks=True))
        window = window_of(old[0].picks[0].time_ns)
        first, *others = archive.window(window)
        archive.put_window(window, [replace(first, probability=0.5), *others], archive.ids_given(window))
        archive.put_site(archive.site_rows()[0]._replace(sign=-1))
    found = exported()
    assert Counter(stroke["probability"] for stroke in found["strokes"]) == {0.5: 1, None: len(old) - 1}
    assert [site["sign"] for site in found["stations"][:2]] == [-1, None]


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_an_upgrade_changes_no_export_and_rewrites_no_packed_row(tmp_path, exported, version):
    def packed_rows():
        return [line for line in contents(tmp_path / "state")[1] if line.startswith("INSERT") and "X'" in line]

    unpacked(version, tmp_path / "state")
    before = exported(), packed_rows()
    assert before[0]["strokes"]
    assert contents(tmp_path / "state")[0] == version, "reading does not upgrade"
    Archive(tmp_path / "state").close()
    assert contents(tmp_path / "state")[0] == VERSION
    assert (exported(), packed_rows()) == before


def assert_all_upgrade_alike(folders, old):
    Archive(old).close()
    upgraded, versions = contents(old), set()
    for folder in folders:
        versions.add(contents(folder)[0])
        Archive(folder, durable=False).close()
        assert contents(folder) == upgraded
    assert versions >= {1, VERSION}


@pytest.mark.slow
def test_an_upgrade_survives_a_kill_between_any_two_steps(tmp_path):
    old = unpacked(1, tmp_path / "state")
    subprocess.run([sys.executable, "-c", KILLER, tmp_path], check=True)
    killed = list(tmp_path.glob("killed-*"))
    assert len(killed) > 20
    assert_all_upgrade_alike(killed, old)


def test_an_upgrade_survives_a_log_that_is_cut_anywhere(tmp_path):
    old, cut = unpacked(1, tmp_path / "state"), []
    with Archive(unpacked(1, tmp_path / "upgrading")) as archive:
        log = Path(f"{archive.path}-wal").read_bytes()
    for size in [*range(0, len(log), 1500), len(log)]:
        cut.append(unpacked(1, tmp_path / f"cut-{size}"))
        (cut[-1] / f"{FILE_NAME}-wal").write_bytes(log[:size])
    assert_all_upgrade_alike(cut, old)
