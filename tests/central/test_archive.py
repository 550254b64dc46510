"""The archive's queries, its bulk CSV, its version and its failures."""

import gzip
import io
import json
import sqlite3
from collections import Counter
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive import reader, writer
from station_daemon.central.archive.database import FILE_NAME, VERSION, StorageError
from station_daemon.central.archive.reader import NS_PER_MINUTE, ArchiveReader, Box
from station_daemon.central.archive.store import SiteRow
from station_daemon.central.archive.writer import Archive
from station_daemon.central.strokes.revision import revise
from station_daemon.formats.write.outputs import FORMATS, strokes_text, write_strokes
from station_daemon.link import wire
from station_daemon.locate.windows import window_of
from station_daemon.records import Pick, Solution, Stroke
from tests.central.rig import EPOCH_S, Rig, Storm, heard_times, stored_times
from tests.support.tables import example

FIXTURES = Path(__file__).with_name("fixtures")
START_NS = EPOCH_S * NS_PER_S


def stroke_at(time_ns, lat, lon, flight_ns=1000, alt=None):
    picks = tuple(Pick(name, time_ns + flight_ns + index, 0.5, 100.0) for index, name in enumerate("abc"))
    return Stroke("", time_ns, lat, lon, 3, 200.0, 100.0, 45.0, 0.25, alt, picks=picks)


def store(archive, strokes):
    found = {}
    for stroke in strokes:
        found.setdefault(window_of(stroke.picks[0].time_ns), []).append(stroke)
    with archive.transaction():
        return revise(archive, found)


@pytest.fixture
def archive(tmp_path):
    with Archive(tmp_path, durable=False) as archive:
        with archive.transaction():
            for site, name in enumerate("abc"):
                archive.put_site(SiteRow(site, name, name, 10, 10 * site, 1, 0, 0))
        yield archive


@pytest.fixture
def strokes(archive, monkeypatch):
    """Flights of up to 66 ms put strokes out of order across windows, and small chunks make that matter."""
    monkeypatch.setattr(reader, "_CHUNK_BYTES", 3000)
    rng = np.random.default_rng(1)
    columns = (
        START_NS + rng.integers(0, 70 * NS_PER_S, 3000),
        rng.uniform(-80, 80, 3000),
        rng.uniform(-180, 180, 3000),
        rng.integers(0, 66_000_000, 3000),
    )
    store(archive, [stroke_at(*fields) for fields in zip(*(column.tolist() for column in columns), strict=True)])
    return sorted((s for k in range(EPOCH_S, EPOCH_S + 71) for s in archive.window(k)), key=lambda s: s.time_ns)


def test_strokes_come_in_time_order_by_span_and_box(archive, strokes):
    assert list(archive.strokes(picks=True)) == strokes
    start_ns, end_ns, across_the_date_line = strokes[100].time_ns, strokes[2500].time_ns, Box(-40, 120, 50, -150)
    wanted = [s for s in strokes[100:2500] if -40 <= s.lat <= 50 and not -150 < s.lon < 120]
    assert list(archive.strokes(start_ns, end_ns, across_the_date_line.holds)) == [replace(s, picks=()) for s in wanted]


@pytest.mark.parametrize("limit", [1, 43, 500, 5000])
def test_newest_gives_just_the_last_strokes(archive, strokes, limit):
    for end in range(2000, 2100, 7):
        rows = archive.newest(0, strokes[end].time_ns, limit=limit)
        assert rows["time_ns"].tolist() == [stroke.time_ns for stroke in strokes[:end][-limit:]]


def test_every_field_of_a_stroke_is_stored(archive):
    picks = (example(Pick, START_NS + 1000, station="b"),)
    ids = {"id": f"{EPOCH_S}-1", "flash": f"{EPOCH_S}-0"}
    stroke = example(Stroke, START_NS, **ids, stations=1, alt=example(Solution, START_NS - 9), picks=picks)
    with archive.transaction():
        archive.put_window(EPOCH_S, [stroke], 2)
    assert list(archive.strokes(picks=True)) == [stroke]


@pytest.mark.parametrize(
    ("before", "after", "revised"), [(0.5, 0.56, False), (0.99, 0.92, False), (0.6, 0.95, True), (None, 0.9, True)]
)
def test_a_drift_of_probability_makes_no_revision_and_a_change_does(archive, before, after, revised):
    store(archive, [replace(stroke_at(START_NS, 10, 10), probability=before)])
    store(archive, [replace(stroke_at(START_NS, 10, 10), probability=after)])
    (stroke,) = archive.strokes()
    assert (stroke.revision, stroke.probability) == (revised, pytest.approx(after if revised else before))


def test_a_box_holds_a_stroke_by_its_second_solution(archive):
    store(archive, [stroke_at(START_NS, 10, 10, alt=Solution(START_NS - 5, -30.0, -30.0, 4.0, 2.0, 1.0))])
    assert [stroke.alt.lat for stroke in archive.strokes(where=Box(-31, -31, -29, -29).holds)] == [-30]


def test_counts_follow_retractions(archive, strokes):
    with archive.transaction():
        gone = revise(archive, {EPOCH_S + 5: []}).retracted
    minutes = Counter(s.time_ns // NS_PER_MINUTE * NS_PER_MINUTE for s in strokes if s not in gone)
    assert gone
    assert archive.counts_per_minute(0, 2**62) == sorted(minutes.items())


def test_the_feed_tells_what_stands_and_when_it_has_a_gap(archive, monkeypatch):
    first, second = stroke_at(START_NS, 10, 10), stroke_at(START_NS + 10**8, 50, 50)
    store(archive, [first, second])
    store(archive, [replace(first, lat=10.1)])
    third = store(archive, [replace(first, lat=10.1), stroke_at(START_NS + 2 * 10**8, 0, 0)]).new[0]
    assert third.id == f"{EPOCH_S}-2", "a retracted id is not given again"
    changes, last, complete = archive.changes(0)
    told = [(change.id[-1], change.revision, change.stroke and change.stroke.lat) for change in changes]
    assert (told, last, complete) == ([("1", 1, None), ("0", 1, 10.1), ("2", 0, 0)], 5, True)
    monkeypatch.setattr(writer, "_CHANGES_KEPT", 2)
    archive.prune_changes(5)
    assert [archive.changes(after).complete for after in (2, 3, 5, 6)] == [False, True, True, False]


@pytest.mark.parametrize("text", ["", "1-", "-1-0", "01783000000-0", "1783000000-1048576", "9" * 30 + "-0", "1-0 OR 1"])
def test_a_strange_id_finds_nothing(archive, text):
    store(archive, [stroke_at(START_NS, 10, 10), stroke_at(START_NS + NS_PER_S, 10, 10)])
    assert archive.stroke(text) is None


def test_coverage_is_the_union_of_its_spans(archive):
    @given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 8))))
    def check(spans):
        archive._query("DELETE FROM coverage")
        covered = set()
        for start, length in spans:
            new = [ns for span in archive.add_coverage(1, start, start + length) for ns in range(*span)]
            assert new == sorted(set(range(start, start + length)) - covered)
            covered.update(new)
        assert archive.listening(10, 30).tolist() == [0, len(covered & set(range(10, 30))) / 20, 0]

    check()


@pytest.mark.parametrize("format", FORMATS)
def test_stored_strokes_are_written_as_their_records_are(archive, strokes, format):
    plain = io.StringIO()
    write_strokes(strokes[:300], format, plain)
    stored = strokes_text(archive.columns(0, strokes[300].time_ns, picks=format == "jsonl"), format)
    assert "".join(stored).splitlines() == plain.getvalue().splitlines()


def test_a_version_1_archive_is_read_and_carried_on(tmp_path):
    """It was left with a second unlocated and its strokes unpublished."""
    (tmp_path / FILE_NAME).write_bytes(gzip.decompress((FIXTURES / "archive-1.sqlite.gz").read_bytes()))
    expected = json.loads((FIXTURES / "archive-1.json").read_text())
    with ArchiveReader(tmp_path) as old:
        found = [
            [s.id, s.time_ns, s.lat, s.lon, s.flash, [p.time_ns for p in s.picks]] for s in old.strokes(picks=True)
        ]
        assert found == expected["strokes"]
        assert stored_times(old) == expected["triggers"]
    rig = Rig(tmp_path, Storm(6), calibrate=True)
    rig.send("shu", rig.storm.batch("shu", 2))
    rig.settle()
    assert rig.stored_times() == expected["triggers"]
    assert {fields["id"] for fields in rig.json(wire.STROKES_TOPIC)} >= {stroke[0] for stroke in found}


@pytest.mark.parametrize("opener", [Archive, ArchiveReader])
@pytest.mark.parametrize(
    ("pragma", "words"), [(f"user_version = {VERSION + 1}", "upgrade Sferic"), ("application_id = 7", "not a Sferic")]
)
def test_a_newer_or_foreign_file_is_refused(tmp_path, opener, pragma, words):
    Archive(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        database.execute(f"PRAGMA {pragma}")
    with pytest.raises(InputError, match=words):
        opener(tmp_path)


@pytest.mark.slow
def test_what_a_full_disk_refuses_is_not_acknowledged(tmp_path):
    storm = Storm(20, noise_per_s=40)
    rig = Rig(tmp_path, storm)
    rig.play(2)
    rig.core._archive._query("PRAGMA max_page_count = 1")  # no more than it has
    with pytest.raises(StorageError, match="is full"):
        rig.play(18)
    assert rig.spools.held
    rig.restart()
    rig.play(20 - rig.second)
    assert rig.stored_times() == heard_times(storm)
