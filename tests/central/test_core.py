"""Live locating, late data and crashes, in simulated time."""

import json
import random
import shutil
import sqlite3
from concurrent.futures import Executor, Future
from contextlib import closing, contextmanager
from dataclasses import replace

import pytest

from station_daemon.basics.utc import NS_PER_S, parse_time
from station_daemon.central import core
from station_daemon.central.archive.database import FILE_NAME, ReplacedError
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.archive.writer import Archive
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.core import Core
from station_daemon.central.strokes import live_locator as locator
from station_daemon.link import wire
from station_daemon.locate.flashes import assign_flashes
from station_daemon.locate.windows import bounds_ns, window_of
from tests.central.rig import EPOCH_S, PLACES, THREE, Rig, Storm, essence, heard_times, subscriber_view

pytestmark = pytest.mark.slow


def latencies_s(rig):
    """Of each stroke's first message."""
    first = {}
    for host_s, message in rig.published:
        if message.topic == wire.STROKES_TOPIC:
            fields = json.loads(message.payload)
            first.setdefault(fields["id"], host_s - (parse_time(fields["time"]) - EPOCH_S * NS_PER_S) / 1e9)
    return list(first.values())


def undisturbed(folder, storm, seconds):
    rig = Rig(folder / "undisturbed", storm)
    rig.play(seconds)
    rig.settle()
    return rig.strokes()


def assert_subscribers_agree(rig):
    assert subscriber_view(message for _, message in rig.published) == {s.id: s.revision for s in rig.strokes()}


@pytest.mark.parametrize("wall_offset_s", [0, 7 * 365 * 86_400], ids=["today", "replayed"])
def test_three_stations_give_every_stroke_once_and_promptly(tmp_path, wall_offset_s):
    storm = Storm(20, THREE, seed=2, noise_per_s=0)
    rig = Rig(tmp_path, storm, wall_offset_s=wall_offset_s, min_probability=0.05)  # lone strokes too
    rig.play(20)
    rig.settle()
    assert not storm.missed(rig.strokes())
    assert len(rig.json(wire.STROKES_TOPIC)) == len(rig.strokes()) == len(storm.truth)
    assert max(latencies_s(rig)) < 1.35
    assert rig.stored_times() == heard_times(storm)
    assert not rig.spools.held


def test_a_silent_station_delays_the_others_briefly(tmp_path):
    storm = Storm(20)
    rig = Rig(tmp_path, storm)
    rig.play(8)
    rig.play(12, offline=["almaty"])
    assert not storm.missed(rig.strokes())
    assert 1.15 < max(latencies_s(rig)) < 1.5
    assert max(latencies_s(rig)[-20:]) < 1.15
    assert rig.core.health.stations_up == 5


def test_a_sure_stroke_late_in_its_second_goes_out_with_that_seconds_reports_and_only_once(tmp_path):
    storm = Storm(8, per_s=0, noise_per_s=0)
    for at_ms in (3800, 3990, 4999):  # the last is still on its way to the stations when the second ends
        storm.add(EPOCH_S * NS_PER_S + at_ms * 1_000_000, 44.3, 74.4)
    rig = Rig(tmp_path, storm)
    rig.play(8)
    rig.settle()
    assert latencies_s(rig) == pytest.approx([0.3, 0.11, 1.05], abs=0.01)
    assert not storm.missed(rig.strokes())
    assert [fields["revision"] for fields in rig.json(wire.STROKES_TOPIC)] == [0, 0, 0]


def test_strokes_go_on_while_a_calibration_is_being_fitted(tmp_path):
    jobs = []

    class Stuck(Executor):
        def submit(self, job, *arguments):
            jobs.append((Future(), job, arguments))
            return jobs[-1][0]

    storm = Storm(30, delays_ns={"shu": 1000})
    rig = Rig(tmp_path, storm, calibrate=True)
    rig.core.abandon()
    rig.core = Core(rig.settings, rig.now, durable=False, background=Stuck())
    rig.play(25)
    assert len(rig.strokes()) > 100
    assert rig.station("shu").report.delay_sigma_ns is None
    for future, job, arguments in jobs:
        future.set_result(job(*arguments))
    rig.play(5)
    assert rig.station("shu").report.delay_sigma_ns is not None
    assert not storm.missed(rig.strokes(), within_m=1000)


def test_a_straggler_of_three_is_located_as_soon_as_it_reports(tmp_path):
    storm = Storm(6, THREE, per_s=0, noise_per_s=0)
    storm.add((EPOCH_S + 4) * NS_PER_S + 400_000_000, 44.3, 74.4)
    rig = Rig(tmp_path, storm)
    rig.play(4)
    for name in ("taraz", "balkhash"):
        rig.send(name, storm.batch(name, 4))
    rig.wait(0.6)
    assert not rig.strokes()
    rig.send("almaty", storm.batch("almaty", 4))
    assert rig.step()[0].topic == wire.STROKES_TOPIC


@pytest.mark.parametrize("offline", [["almaty"], ["almaty", "shu", "taraz"], list(PLACES)[1:], list(PLACES)])
def test_after_an_outage_the_archive_is_as_it_would_have_been(tmp_path, offline):
    storm = Storm(45, seed=len(offline))
    rig = Rig(tmp_path / "outage", storm)
    rig.play(10)
    rig.play(20, offline=offline)
    early = {stroke.id: stroke for stroke in rig.strokes()}
    rig.play(15)
    rig.settle()
    assert essence(rig.strokes()) == essence(undisturbed(tmp_path, storm, 45))
    assert not storm.missed(rig.strokes())
    assert_subscribers_agree(rig)
    for stroke in rig.strokes():
        if stroke.id in early and stroke.stations > early[stroke.id].stations:
            assert stroke.revision > early[stroke.id].revision
    assert len(early.keys() - {stroke.id for stroke in rig.strokes()}) <= len(early) // 20


def test_live_strokes_go_before_a_backlog(tmp_path):
    storm = Storm(60)
    rig = Rig(tmp_path, storm)
    rig.play(50, offline=PLACES)
    rig.play(3)
    times_s = [parse_time(fields["time"]) // NS_PER_S - EPOCH_S for fields in rig.json(wire.STROKES_TOPIC)]
    assert times_s[0] >= 49
    assert min(times_s) < 10


def test_a_stroke_that_late_data_disproves_is_retracted(tmp_path):
    """Three stations trigger by chance as if for a stroke, while the three nearest to it are cut off."""
    storm = Storm(60, noise_per_s=0.5)
    ghost_ns = (EPOCH_S + 40) * NS_PER_S + 123_456_789
    storm.add(ghost_ns, 44.2, 74.2, heard_by=THREE)
    rig = Rig(tmp_path, storm)
    rig.play(35)
    rig.play(10, offline=PLACES.keys() - THREE)
    (ghost,) = (stroke for stroke in rig.strokes() if abs(stroke.time_ns - ghost_ns) < 5000)
    rig.play(15)
    rig.settle()
    assert {"id": ghost.id} in rig.json(wire.RETRACTIONS_TOPIC)
    assert rig.read(lambda reader: reader.stroke(ghost.id)) is None
    assert_subscribers_agree(rig)


def test_a_stroke_keeps_its_id_when_a_late_first_pick_moves_it_to_another_window(tmp_path):
    storm = Storm(30, per_s=3)
    edges_ns = [bounds_ns(EPOCH_S + second)[0] for second in range(8, 20)]
    for edge_ns in edges_ns:
        storm.add(edge_ns - storm.flight_ns("shu", 43.8, 73.9) - 50_000, 43.8, 73.9)
    rig = Rig(tmp_path, storm)
    rig.play(5)
    rig.play(17, offline=["shu"])
    before = [stroke for stroke in rig.strokes() if any(abs(stroke.time_ns - t) < 300_000 for t in edges_ns)]
    rig.play(8)
    rig.settle()
    assert len(before) == len(edges_ns)
    for old in before:
        new = rig.read(lambda reader, old=old: reader.stroke(old.id))
        assert window_of(new.picks[0].time_ns) == window_of(old.picks[0].time_ns) - 1
    assert not storm.missed(rig.strokes())
    assert not rig.json(wire.RETRACTIONS_TOPIC)


def test_flashes_are_those_of_one_pass_whatever_the_order_of_arrival(tmp_path):
    """In a cell that never pauses, one late stroke shifts every later flash."""
    storm = Storm(30, THREE, per_s=0, noise_per_s=0)
    for index in range(80):
        storm.add((EPOCH_S + 2) * NS_PER_S + index * 310_000_007, 44.3, 74.4)
    rig = Rig(tmp_path, storm)
    seconds = list(range(30))
    random.Random(1).shuffle(seconds)
    for second in seconds:
        for name in THREE:
            rig.send(name, storm.batch(name, second))
        rig.wait(4)
    rig.settle()
    strokes = rig.strokes()
    assert len(strokes) == 80
    assert strokes == list(assign_flashes(strokes))
    assert_subscribers_agree(rig)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("seed", range(4))
def test_a_kill_before_or_after_any_commit_loses_and_repeats_nothing(tmp_path, monkeypatch, seed):
    storm, rng = Storm(40, seed=seed), random.Random(seed)
    expected = essence(undisturbed(tmp_path, storm, 40))
    transaction, kills = Archive.transaction, []

    def maybe_kill():
        if rig.second < 40 and rng.random() < 0.08:
            kills.append(rig.second)
            raise Killed

    @contextmanager
    def risky_transaction(archive):
        with transaction(archive):
            yield
            maybe_kill()
        maybe_kill()

    def step(**link):
        try:
            return Rig.step(rig, **link)
        except Killed:
            return rig.restart()

    rig = Rig(tmp_path / "killed", storm)
    monkeypatch.setattr(Archive, "transaction", risky_transaction)
    monkeypatch.setattr(rig, "step", step)
    for _ in range(40):
        rig.play(1, offline=rng.sample(list(PLACES), rng.choice([0, 0, 1, 4])))
    for message in list(rig.spools.held.values()):
        rig.core.receive(message, rig.now)
    rig.settle()
    assert len(kills) > 10
    assert not rig.spools.held
    assert rig.stored_times() == heard_times(storm)
    assert essence(rig.strokes()) == expected
    assert_subscribers_agree(rig)


def test_strokes_that_the_broker_never_took_are_sent_again(tmp_path):
    storm = Storm(10)
    rig = Rig(tmp_path, storm)
    rig.play(5, delivered=False)
    assert rig.json(wire.STROKES_TOPIC)
    rig.published.clear()
    rig.play(3, connected=False)
    assert not rig.json(wire.STROKES_TOPIC)
    rig.play(2)
    rig.settle()
    assert_subscribers_agree(rig)


def test_a_clean_restart_publishes_nothing_twice(tmp_path):
    rig = Rig(tmp_path, Storm(10))
    rig.play(5)
    rig.core.close(rig.now, delivered=True)
    assert rig.read(ArchiveReader.health).problem(rig.now.utc_ns) == "central is starting or has stopped"
    rig.restart()
    rig.play(5)
    sent = [(fields["id"], fields["revision"]) for fields in rig.json(wire.STROKES_TOPIC)]
    assert len(sent) == len(set(sent)) > 30


def test_a_learnt_delay_survives_a_crash(tmp_path):
    storm = Storm(70, per_s=15, delays_ns={"shu": 3000})
    rig = Rig(tmp_path, storm, calibrate=True)
    rig.play(65)
    rig.restart()
    rig.wait(1)
    delays_ns = {name: rig.station(name).report.delay_ns for name in PLACES}
    assert delays_ns["shu"] - delays_ns["bakanas"] == pytest.approx(3000, abs=500)
    assert {site.station: site.delay_ns for site in rig.read(ArchiveReader.sites)} == pytest.approx(delays_ns)


def test_a_window_that_breaks_the_locator_is_counted_and_passed(tmp_path, monkeypatch):
    locate = locator.Locator.locate
    monkeypatch.setattr(
        locator.Locator,
        "locate",
        lambda self, window, *rest: 1 / (window - EPOCH_S - 3) and locate(self, window, *rest),
    )
    storm = Storm(10)
    rig = Rig(tmp_path, storm)
    rig.play(10)
    rig.settle()
    assert rig.core.health.counters["locator_failures"] == 1
    assert {window_of(time_ns) for time_ns, *_ in storm.missed(rig.strokes())} <= {EPOCH_S + 3}


def test_a_preview_that_cannot_be_read_is_counted_and_loses_no_stroke(tmp_path, monkeypatch):
    read = locator.LiveLocator.read
    monkeypatch.setattr(
        locator.LiveLocator, "read", lambda self, start, end: 1 / (end - start == NS_PER_S) and read(self, start, end)
    )
    storm = Storm(6)
    rig = Rig(tmp_path, storm)
    rig.play(6)
    rig.settle()
    assert rig.core.health.counters["locator_failures"] > 0
    assert not storm.missed(rig.strokes())


def test_nothing_is_acknowledged_into_a_state_folder_that_was_removed(tmp_path):
    rig = Rig(tmp_path / "state", Storm(4))
    rig.play(2)
    shutil.rmtree(tmp_path / "state")
    with pytest.raises(ReplacedError):
        rig.play(1)
    assert len(rig.spools.held) == len(PLACES)


def test_retention_drops_old_triggers_and_keeps_their_strokes(tmp_path):
    storm = Storm(10)
    rig = Rig(tmp_path, storm, keep_triggers_days=1)
    rig.play(10, offline=["shu"])
    rig.settle()
    strokes, rig.spools.held = rig.strokes(), {}
    rig.wall_offset_s = 2 * 86_400
    rig.wait(3)
    assert len(rig.stored_times()) == 5, "central's own clock alone expires nothing"
    rig.storm, rig.second = Storm(30, per_s=0, start_s=EPOCH_S + 2 * 86_400), 20
    rig.play(3)
    assert min(min(times) for times in rig.stored_times().values()) > (EPOCH_S + 86_400) * NS_PER_S
    rig.send("shu", replace(storm.batch("shu", 4), stream="late"))
    rig.settle()
    assert rig.strokes() == strokes
    assert rig.core.health.refused == {"expired": 1}
    assert len(rig.spools.held) == 1


def test_a_backlog_older_than_retention_is_located_before_it_expires(tmp_path):
    storm = Storm(60)
    rig = Rig(tmp_path, storm, keep_triggers_days=1)
    rig.play(60, offline=PLACES)
    rig.storm, rig.wall_offset_s = Storm(80, per_s=0, start_s=EPOCH_S + 2 * 86_400), 2 * 86_400
    rig.play(15)
    rig.settle()
    assert not storm.missed(rig.strokes())
    assert min(rig.stored_times()["shu"]) > (EPOCH_S + 86_400) * NS_PER_S


def test_a_warning_is_published_and_outlives_a_crash(tmp_path):
    rig = Rig(tmp_path, Storm(8), places=[PlaceConfig(name="Field", lat=44.3, lon=74.4, radius_km=200)])
    rig.play(8)
    rig.restart()
    rig.published.clear()
    rig.step()
    (state,) = rig.read(lambda reader: reader.note("alerts"))["places"]
    assert state["state"] == "warning"
    assert any(message.retain and b'"warning"' in message.payload for _, message in rig.published)


def test_a_window_whose_strokes_cannot_be_stored_is_counted_and_passed(tmp_path, monkeypatch):
    revise = locator.revise
    monkeypatch.setattr(
        locator, "revise", lambda archive, found: 1 / (EPOCH_S + 3 not in found) and revise(archive, found)
    )
    rig = Rig(tmp_path, Storm(10))
    rig.play(10)
    rig.settle()
    assert rig.core.health.counters["locator_failures"] > 0
    assert max(stroke.time_ns for stroke in rig.strokes()) > (EPOCH_S + 5) * NS_PER_S


def spoilt(value, rng):
    """With one part, at any depth, replaced by nonsense."""
    if isinstance(value, dict | list) and value and rng.random() < 0.9:
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        value[key] = spoilt(value[key], rng)
        return value
    return rng.choice([None, "x", -1, 1e300, 2**63 - 1, [], {}, [[1]], {"version": 99}])


def test_no_saved_state_stops_central(tmp_path):
    places, rng = [PlaceConfig(name="Field", lat=44.3, lon=74.4, radius_km=200)], random.Random(1)
    rig = Rig(tmp_path / "sound", Storm(8), places=places, calibrate=True)
    rig.play(5)
    rig.core.close(rig.now)
    for trial in range(25):
        folder = shutil.copytree(tmp_path / "sound", tmp_path / str(trial))
        with closing(sqlite3.connect(folder / FILE_NAME)) as database, database:
            notes = {"expired": "0", "doubtful": "[]", **dict(database.execute("SELECT name, json FROM notes"))}
            for name, text in notes.items():
                text = json.dumps(spoilt(json.loads(text), rng)).encode()
                database.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", (name, text))
        rig.settings, rig.second, rig.steps, rig.spools.held = replace(rig.settings, state_dir=folder), 5, 100, {}
        rig.restart()
        rig.play(2)
        assert not rig.spools.held
        assert rig.core.watch.reports["field"]["state"] == "warning"


def test_a_new_place_gets_the_recent_strokes_in_steps(tmp_path, monkeypatch):
    place = PlaceConfig(name="Field", lat=44.3, lon=74.4, radius_km=200)
    rig = Rig(tmp_path, Storm(8))
    rig.play(8)
    chunks = Archive.chunks
    monkeypatch.setattr(Archive, "chunks", lambda *asked: (row for rows in chunks(*asked) for row in rows[:, None]))
    monkeypatch.setattr(core.Forecast, "step", lambda *_: None)
    rig.core.configure(rig.settings, [place], rig.now)
    rig.step()
    assert rig.core.busy
    assert 0 < rig.core.watch.reports["field"]["strokes"] < len(rig.strokes())
    rig.wait(3)
    assert rig.core.watch.reports["field"]["strokes"] == len(rig.strokes())
