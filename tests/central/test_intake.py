"""Repeats, untrusted payloads, wrong dates and wrong places."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.ingest import intake
from station_daemon.central.ingest.inbox import Inbox
from station_daemon.central.stations import roster, sites
from station_daemon.central.strokes.live_locator import LiveLocator
from station_daemon.central.web import metrics
from station_daemon.link import wire
from station_daemon.link.mqtt import Message
from tests.central.rig import PLACES, Rig, Storm, as_message, heard_times, shifted

pytestmark = pytest.mark.slow

TRIGGERS = wire.station_topic("odd", "triggers")


def acks(messages):
    return [replace(wire.decode_ack(m.payload), central="") for m in messages if m.topic.endswith("/ack")]


def samples(rig):
    text = rig.read(lambda reader: metrics.render(reader, rig.now.utc_ns)).decode()
    families = text_string_to_metric_families(text)
    return {(s.name, *(s.labels[k] for k in sorted(s.labels))): s.value for f in families for s in f.samples}


def only(station, change):
    return lambda name, batch: change(batch) if name == station else batch


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path, Storm(20))


def test_an_ack_gives_just_what_is_stored_and_a_repeat_is_stored_once(rig):
    for seconds, ranges in [([0, 1, 5], ((0, 1), (5, 5))), ([1], ((0, 1),)), ([4, 2, 3, 3], ((0, 5),))]:
        for second in seconds:
            rig.send("shu", rig.storm.batch("shu", second))
        assert acks(rig.step()) == [wire.Ack("run1", ranges)]
        rig.restart()
    assert len(rig.stored_times()["shu"]) == sum(len(rig.storm.batch("shu", second).triggers) for second in range(6))


def test_a_reinstalled_station_is_not_taken_for_a_repeat(rig):
    rig.play(10)
    rig.play(10, alter=only("shu", lambda batch: replace(batch, stream="run2", seq=batch.seq - 10)))
    assert rig.stored_times() == heard_times(rig.storm)


def test_a_probe_is_answered_and_a_heartbeat_is_not(rig):
    batch = rig.storm.batch("shu", 0)
    rig.core.receive(as_message("shu", replace(batch, seq=None, triggers=batch.triggers[:0])), rig.now)
    rig.core.receive(Message(TRIGGERS, wire.encode_probe("asking")), rig.now)
    assert acks(rig.step()) == [wire.Ack("asking")]
    rig.wait(2)
    assert (rig.station("shu").up, rig.station("odd").up) == (True, False)


@pytest.mark.parametrize(
    ("topic", "payload", "cause"),
    [
        (TRIGGERS, b"\xff\x00", "syntax"),
        (TRIGGERS, b"[" * 100_000, "nesting"),
        (TRIGGERS, b" " * 300_000, "size"),
        (TRIGGERS, b'{"seq": 1}', "field"),
        (wire.station_topic("odd", "status"), b'{"online": true, "lat": 91}', "field"),
        (wire.station_topic("'; DROP TABLE sites", "triggers"), b"{}", "topic"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_bad_message_is_counted_and_harms_nothing(rig, topic, payload, cause):
    rig.core.receive(Message(topic, payload), rig.now)
    rig.play(4)
    assert rig.core.health.refused == {cause: 1}
    assert samples(rig)["sferic_refused_total", cause] == 1
    assert rig.strokes()


def test_no_batch_that_decodes_stops_central_or_spoils_the_strokes(tmp_path):
    storm = Storm(8)
    rig = Rig(tmp_path, storm)
    rig.play(4)
    near_ns = storm.batch("shu", 2).start_ns

    @settings(max_examples=150)
    @given(
        name=st.sampled_from(["odd", "odder"]),
        start_ns=st.integers(-8 * 10**18, 8 * 10**18) | st.integers(near_ns - 10**10, near_ns + 10**11),
        span_ns=st.integers(0, wire.MAX_SPAN_NS) | st.integers(0, 10**9),
        seq=st.integers(0, wire.MAX_SEQ),
        place=st.tuples(st.floats(-90, 90), st.floats(-180, 180), st.floats(0, 1e9)),
        sigma_ns=st.floats(0, 1e9),
    )
    def send(name, start_ns, span_ns, seq, place, sigma_ns):
        triggers = storm.batch("shu", 2).triggers[:2].copy()
        triggers["time_ns"], triggers["sigma_ns"] = (start_ns, start_ns + span_ns), sigma_ns
        batch = wire.Batch("any", seq, *place, start_ns, start_ns + span_ns, triggers)
        rig.core.receive(as_message(name, batch), rig.now)
        rig.step()

    send()
    rig.play(4)
    rig.wait(5)
    assert not storm.missed(rig.strokes())
    assert rig.core.health.counters["locator_failures"] == 0


def test_only_allowed_stations_are_stored_or_answered(tmp_path, caplog):
    rig = Rig(tmp_path, Storm(5), allowed_stations=tuple(PLACES)[:5])
    rig.play(1)
    rig.wait(1)
    assert rig.stored_times().keys() == set(tuple(PLACES)[:5])
    assert [key[0] for key in rig.spools.held] == ["moiynkum"]
    assert rig.core.health.refused == {"not_allowed": 1}
    assert "moiynkum, which is not in central.allowed_stations" in caplog.text


def test_the_number_of_stations_is_limited_and_silent_strangers_give_way(rig, monkeypatch):
    monkeypatch.setattr(roster, "MAX_STATIONS", 8)
    rig.play(1)
    for index in range(5):
        rig.core.receive(Message(wire.station_topic(f"s{index}", "status"), b'{"online": true}'), rig.now)
    rig.wait(1)
    assert (rig.core.health.stations_known, rig.core.health.refused) == (8, {"too_many_stations": 3})
    rig.steps += round(700 / rig.STEP_S)
    rig.wait(1)
    assert rig.core.health.stations_known == 6


def test_a_flood_is_cut_off_while_the_others_go_on(rig):
    for _ in range(12_000):
        rig.core.receive(Message(TRIGGERS, wire.encode_probe("flood")), rig.now)
    rig.play(3)
    assert rig.core.health.refused == {"rate": 2000}
    assert "rate" in rig.station("odd").faults
    assert not rig.spools.held


def test_the_inbox_is_bounded():
    inbox, big = Inbox(), bytes(2**20)
    for index in range(1000):
        inbox.put(Message(wire.station_topic(f"s{index}", "triggers"), big))
    assert (len(inbox), inbox.take_refused(), inbox.take_refused()) == (128, 872, 0)
    assert len(inbox.take(0)[0].payload) == wire.MAX_PAYLOAD_BYTES + 1


def test_a_live_batch_overtakes_a_backlog_that_fills_the_inbox():
    inbox, storm = Inbox(), Storm(30)
    old, live = (storm.batch("shu", second) for second in (0, 29))
    inbox.take(live.end_ns)
    payload = wire.encode_batch(old)
    for index in range(30_000):
        inbox.put(Message(wire.station_topic(f"s{index // 2}", "triggers"), payload))
    inbox.put(as_message("shu", live))
    taken = inbox.take(live.end_ns)
    assert taken[0] == as_message("shu", live)
    assert len(set(taken)) == len(taken), "a batch that was sent again while it waited is queued once"


def test_one_station_cannot_make_a_second_too_large_to_locate(rig):
    rig.play(6)
    batch = rig.storm.batch("shu", 3)
    triggers = np.repeat(batch.triggers[:1], 5000)
    triggers["time_ns"] = batch.start_ns + 199_999 * np.arange(5000)
    for seq in range(7):
        rig.send("odd", replace(batch, seq=seq, lat=44.0, triggers=triggers))
        rig.step()
    rig.play(14)
    assert len(rig.stored_times()["odd"]) == rig.station("odd").triggers == 20_000
    assert rig.core.health.counters["excess_triggers"] == 15_000
    assert "chatter" in rig.station("odd").faults
    assert rig.read(lambda reader: [row[1:3] for row in reader.kept_aside()]) == [("odd", "excess")] * 3
    assert not rig.storm.missed(rig.strokes())


WEEKS_1024_S = 1024 * 7 * 86_400


@pytest.mark.parametrize(
    ("by_s", "kind", "words"),
    [
        (45, "out_of_step", "45 s ahead"),
        (18, "out_of_step", "18 s ahead"),
        (-1, "seconds_off", "1 s behind"),
    ],
)
def test_a_wrong_clock_is_named_and_neither_stalls_nor_spoils(tmp_path, caplog, by_s, kind, words):
    storm = Storm(50)
    rig = Rig(tmp_path, storm)
    with caplog.at_level(logging.WARNING):
        rig.play(50, alter=only("shu", lambda batch: shifted(batch, by_s)))
    assert not storm.missed(rig.strokes())
    assert words in rig.station("shu").faults[kind]
    assert caplog.text.count(rig.station("shu").faults[kind]) == 1
    assert samples(rig)["sferic_station_fault", kind, "shu"] == 1
    assert not rig.spools.held
    assert not any(rig.station(name).faults for name in PLACES.keys() - {"shu"})


def test_a_slow_clock_at_central_is_doubted_once_three_stations_agree(tmp_path):
    rig = Rig(tmp_path, Storm(12), wall_offset_s=-600)
    rig.play(3, offline=list(PLACES)[2:])
    assert "check central's own clock" in rig.station("taraz").faults["future"]
    assert not rig.stored_times()
    rig.play(9)
    assert "10 minutes ahead of central's clock" in rig.core.health.clock_fault
    assert rig.stored_times() == heard_times(rig.storm)
    assert not rig.storm.missed(rig.strokes())


@pytest.mark.parametrize(
    ("change", "cause", "words"),
    [
        (lambda batch: shifted(batch, WEEKS_1024_S), "future", "1024 weeks in the future"),
        (lambda batch: shifted(batch, -WEEKS_1024_S), "expired", "1024 weeks old"),
        (lambda batch: replace(batch, lat=0.0, lon=0.0), "position", "no fix"),
        (lambda batch: replace(batch, position_sigma_m=1e6), "position", "no fix"),
    ],
)
def test_an_unusable_batch_stays_with_its_station_and_is_later_set_aside(tmp_path, monkeypatch, change, cause, words):
    monkeypatch.setattr(intake, "SET_ASIDE_AFTER_S", 5)
    rig = Rig(tmp_path, Storm(9))
    rig.play(4, alter=only("shu", change))
    assert [key[0] for key in rig.spools.held] == ["shu"] * 4
    rig.play(5, alter=only("shu", change))
    assert words in rig.station("shu").faults[cause]
    assert not rig.spools.held
    kept = rig.read(lambda reader: [row[1:] for row in reader.kept_aside()])
    assert sorted(kept) == sorted(
        ("shu", cause, wire.encode_batch(change(rig.storm.batch("shu", s)))) for s in range(9)
    )
    assert "shu" not in rig.stored_times()
    assert not rig.storm.missed(rig.strokes())


def test_a_station_that_uses_its_numbers_again_for_new_triggers_loses_none(tmp_path):
    rig = Rig(tmp_path, Storm(8))
    rig.play(4)
    rig.play(1, alter=only("shu", lambda batch: replace(batch, seq=batch.seq - 4)))
    assert rig.json(wire.station_topic("shu", "ack"))[-1]["ranges"] == [[0, 0]]  # 1 to 3 have yet to come again
    rig.play(3, alter=only("shu", lambda batch: replace(batch, seq=batch.seq - 4)))
    assert rig.stored_times() == heard_times(rig.storm)


def test_a_retired_station_leaves_the_roster_and_keeps_its_data(rig):
    rig.play(3)
    stored = rig.stored_times()["shu"]
    rig.settings = replace(rig.settings, retired_stations=("shu",))
    rig.core.configure(rig.settings, (), rig.now)
    for _ in range(2):
        rig.play(1)
        assert {state.station for state in rig.read(ArchiveReader.stations)} == PLACES.keys() - {"shu"}
        assert rig.stored_times()["shu"] == stored
        rig.restart()


def test_a_station_that_doubts_its_position_and_then_moves_leaves_its_old_triggers_in_place(rig):
    lat = PLACES["shu"][0]
    for position in ({}, {"position_sigma_m": 500}, {}, {"position_sigma_m": 500}, {"lat": lat + 0.0045}):
        rig.play(1, alter=only("shu", lambda batch, position=position: replace(batch, **position)))
    found = [(site.lat, site.position_sigma_m) for site in rig.read(ArchiveReader.sites) if "shu" in site.station]
    assert found == [(lat, 1), (lat, 500), (lat + 0.0045, 1)]


def test_a_site_cannot_creep_away_in_small_steps(rig):
    rig.play(8, alter=only("shu", lambda batch: replace(batch, lat=batch.lat + 1e-4 * batch.seq)))
    assert {site.station: site.lat for site in rig.read(ArchiveReader.sites)}["shu"] < PLACES["shu"][0] + 3e-4


def test_a_stated_sign_reaches_the_locator_and_can_be_changed_or_withdrawn(tmp_path):
    rig = Rig(tmp_path, Storm(24))

    def polarities(sign):
        def stating(name, batch):
            batch.triggers["amplitude"] = -0.1
            return replace(batch, full_scale_v_m=10.0, sign=sign if name == "shu" else None)

        rig.play(8, alter=stating)
        assert {site.station: site.sign for site in rig.read(ArchiveReader.sites)}["shu"] == sign
        return {np.sign(stroke.peak_current_ka or 0) for stroke in rig.strokes()[-5:]}

    assert [polarities(sign) for sign in (1, -1, None)] == [{-1}, {1}, {0}]


def test_a_contradicted_sign_is_a_fault(tmp_path, monkeypatch):
    reports = LiveLocator.reports

    def contradicted(locator):
        return {name: replace(r, polarity="contradicted" * (name == "shu")) for name, r in reports(locator).items()}

    monkeypatch.setattr(LiveLocator, "reports", contradicted)
    rig = Rig(tmp_path, Storm(12))
    rig.play(12)
    assert "sensor.sign" in rig.station("shu").faults["wrong_sign"] and not rig.station("taraz").faults


def test_a_misplaced_station_is_named(tmp_path):
    storm = Storm(60, per_s=15)
    rig = Rig(tmp_path, storm)
    rig.play(60, alter=only("shu", lambda batch: replace(batch, lat=batch.lat + 0.02)))
    assert "from its stated position" in rig.station("shu").faults["misplaced"]
    assert samples(rig)["sferic_station_misplaced_meters", "shu"] == pytest.approx(2220, rel=0.3)


def test_a_backlog_from_before_a_move_keeps_its_old_place(tmp_path):
    before, after = Storm(10), Storm(20, {**PLACES, "shu": (43.7, 73.5)}, seed=2)
    rig = Rig(tmp_path, before)
    rig.play(3)
    rig.play(7, offline=["shu"])
    rig.storm = after
    rig.play(10)
    rig.settle()
    assert {stroke.stations for stroke in rig.strokes() if abs(stroke.time_ns / 1e9 - before.start_s - 10) > 0.1} == {6}
    assert not before.missed(rig.strokes())
    places = {site.station: (site.lat, site.lon) for site in rig.read(ArchiveReader.sites)}
    assert (places["shu"], places["shu@2"]) == (PLACES["shu"], (43.7, 73.5))
    assert "moved" in rig.station("shu").faults
    rig.restart()
    rig.step()
    assert rig.station("shu").lat == 43.7


def play_with_clone(rig, seconds, clone, change=lambda batch: batch):
    for _ in range(seconds):
        rig.send("shu", change(clone.batch("shu", rig.second, "copy")))
        rig.play(1)


def times_by_roof(rig):
    sites, times = rig.read(ArchiveReader.sites), {}
    for triggers in rig.read(lambda reader: list(reader.triggers())):
        for time_ns, site in triggers[["time_ns", "station"]].tolist():
            if sites[site].station.startswith("shu"):
                times.setdefault((sites[site].lat, sites[site].lon), []).append(time_ns)
    return times


def test_two_stations_on_one_card_are_named_and_each_keeps_its_roof(tmp_path, caplog):
    storm = Storm(24, {**PLACES, "copy": (47.3, 73.76)})
    clone = Storm(24, {"shu": storm.places["copy"]})
    clone.heard["shu"], storm.places = storm.heard["copy"], PLACES
    rig, shown = Rig(tmp_path, storm), set()
    rig.play(2)
    for _ in range(22):
        play_with_clone(rig, 1, clone)
        shown.add(rig.station("shu").lat)
    assert rig.station("shu").faults.keys() == {"shared_id"}
    assert "at 43.60000, 73.76000 and at 47.30000, 73.76000" in rig.station("shu").faults["shared_id"]
    assert (shown, "check its lat and lon" in caplog.text) == ({PLACES["shu"][0]}, False)
    since_2_s = [time_ns for time_ns in sorted(clone.heard["shu"]) if time_ns >= (storm.start_s + 2) * 10**9]
    assert times_by_roof(rig) == {PLACES["shu"]: heard_times(storm)["shu"], (47.3, 73.76): since_2_s}
    assert not (rig.spools.held or storm.missed(rig.strokes()))


@pytest.mark.parametrize("doubt_m", [4000, 412_000])
def test_a_copy_that_states_the_others_roof_is_set_aside_and_not_placed_there(tmp_path, monkeypatch, doubt_m):
    monkeypatch.setattr(intake, "SET_ASIDE_AFTER_S", 2)
    rig, clone = Rig(tmp_path, Storm(8)), Storm(8, seed=2)
    rig.play(2)
    rig.send("shu", rig.storm.batch("shu", 2))
    play_with_clone(rig, 6, clone, lambda batch: replace(batch, position_sigma_m=doubt_m))
    for message in list(rig.spools.held.values()):
        rig.receive(message)
    rig.wait(2)
    assert rig.station("shu").faults.keys() == {"shared_id"}
    assert times_by_roof(rig) == {PLACES["shu"]: heard_times(rig.storm)["shu"]}
    assert {wire.decode_batch(row[3]).seq for row in rig.read(lambda r: list(r.kept_aside()))} == set(range(2, 8))


def test_a_restart_that_puts_a_clock_back_is_not_a_second_station(tmp_path):
    rig = Rig(tmp_path, Storm(30, {"shu": PLACES["shu"]}))
    rig.play(1)
    for second in range(1, 28):
        rig.send("shu", rig.storm.batch("shu", second))
    rig.wait(1)
    rig.play(26, alter=lambda _, batch: replace(batch, stream="run2"))
    assert not rig.spools.held and "shared_id" not in rig.station("shu").faults


@pytest.mark.parametrize(("backlog", "dropped", "told"), [(2, {}, 1), (500, {}, 0), (2, {"spool_full": 9}, 0)])
def test_batches_that_another_central_freed_are_missed(tmp_path, backlog, dropped, told):
    rig = Rig(tmp_path, Storm(80, {"shu": PLACES["shu"]}, per_s=0))
    for second in (0, 1, 6, 70):
        rig.steps = round(second / rig.STEP_S)
        rig.send("shu", replace(rig.storm.batch("shu", second), seq=min(second, 7)))
        rig.step()
    status = wire.Status(True, triggers_per_s=2, backlog_triggers=backlog, dropped=dropped)
    rig.receive(Message(wire.station_topic("shu", "status"), wire.encode_status(status)))
    rig.wait(2)
    assert rig.station("shu").faults.get("lost_batches", "").count("4 of its batches left its spool") == told


def test_a_survey_refines_one_site_and_its_backlog_does_not_undo_that(rig):
    def surveying(batch):
        return replace(batch, lat=batch.lat + 1e-4 / (1 + batch.seq), position_sigma_m=20 / (1 + batch.seq))

    rig.play(9, offline=["shu"], alter=only("shu", surveying))
    rig.play(1, alter=only("shu", surveying))
    (site,) = (site for site in rig.read(ArchiveReader.sites) if site.station.startswith("shu"))
    assert (site.lat, site.position_sigma_m) == pytest.approx((PLACES["shu"][0] + 1e-5, 2), abs=1e-7)


def test_a_station_that_wanders_cannot_fill_the_network_with_sites(rig):
    rig.play(20, alter=only("shu", lambda batch: replace(batch, lat=-batch.seq)))
    assert len(rig.read(ArchiveReader.sites)) == 5 + sites.MAX_SITES_A_DAY
    assert not rig.storm.missed(rig.strokes())


def test_metrics_tell_of_central_and_of_each_station(rig):
    status = wire.Status(True, satellites=9, backlog_triggers=4, dropped={"no_fix": 3})
    rig.core.receive(Message(wire.station_topic("shu", "status"), wire.encode_status(status)), rig.now)
    rig.play(20)
    rig.wait(1)
    found = samples(rig)
    assert found["sferic_healthy",] == found["sferic_station_up", "shu"] == 1
    assert found["sferic_strokes_total",] == len(rig.storm.truth)
    assert found["sferic_station_triggers_total", "shu"] == len(rig.storm.heard["shu"])
    assert (found["sferic_station_satellites", "shu"], found["sferic_station_dropped_total", "no_fix", "shu"]) == (9, 3)
    rig.wall_offset_s = 20  # as if central had died
    assert samples(rig)["sferic_healthy",] == samples(rig)["sferic_station_up", "shu"] == 0
