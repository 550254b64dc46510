import csv
import gzip
import json
import sys

import pytest

from station_daemon.basics.config import SettingError
from station_daemon.basics.errors import JobError
from station_daemon.basics.utc import NS_PER_S, format_time, parse_time
from station_daemon.central.config.web import WebConfig
from station_daemon.central.web import process
from station_daemon.central.web.process import WebServer
from station_daemon.records import Solution, StationReport
from tests.central.web.stage import OPENER, Stage, ago, cell, changes, events, fetch, place, request, station
from tests.support import free_port, is_listening, wait_until

pytestmark = pytest.mark.slow

NOON_NS = parse_time("2025-07-02T12:00:00.000000007Z")
PAST = "/api/v1/strokes?from=2025-01-01&to=2025-07-03"
KINDS = "to=2025-01-01"


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """Twenty strokes a second apart, going east across the date line; and in 2024 three flashes of known kinds."""
    with Stage(tmp_path_factory.mktemp("api")) as stage:
        stage.put(*(stage.stroke(NOON_NS + n * NS_PER_S, n, (350.5 + n) % 360 - 180) for n in range(20)))
        kinds = [
            (0, 10, "cloud", 4),
            (1, 10, "ground", -30),
            (2, 10, "ground", -12),
            (3, 20, "cloud", 25),
            (4, 30, "", None),
        ]
        start_ns = parse_time("2024-07-02T12:00Z")
        stage.put(
            *(stage.stroke(start_ns + n * 10**7, at, 0, type=kind, peak_current_ka=ka) for n, at, kind, ka in kinds)
        )
        yield stage


@pytest.fixture
def stage(served):
    served.set_health()
    wait_until(lambda: served.json("/api/v1/status")["locating"] and fetch(f"{served.url}/healthz")[0] == 200)
    return served


def lats(stage, query):
    return [stroke["lat"] for stroke in stage.json(query)["strokes"]]


def test_pages_hold_every_stroke_once_in_time_order(stage):
    found, cursor = [], ""
    while cursor is not None:
        page = stage.json(f"{PAST}&limit=7&cursor={cursor}")
        found, cursor = [*found, [stroke["lat"] for stroke in page["strokes"]]], page["cursor"]
    assert found == [list(range(7)), list(range(7, 14)), list(range(14, 20))]


def test_strokes_by_time_and_by_a_box_across_the_date_line(stage):
    assert lats(stage, "/api/v1/strokes?from=2025-07-02T17:00:03+05:00&to=2025-07-02 12:00:05") == [3, 4]
    assert lats(stage, f"{PAST}&bbox=178,-90,-178,90") == [8, 9, 10, 11]
    assert lats(stage, f"{PAST}&bbox=170,1.5,180,3.5") == [2, 3]


def test_one_stroke_has_its_time_as_text_and_its_picks(stage):
    first = stage.json(PAST)["strokes"][0]
    assert stage.json(f"/api/v1/strokes/{first['id']}") == first
    assert (first["time"], first["picks"][1]["residual_ns"]) == ("2025-07-02T12:00:00.000000007Z", 10)
    for unknown in ("1-1", "O'Brien", "9" * 40):
        assert "no such stroke" in stage.json(f"/api/v1/strokes/{unknown}", 404)["error"]


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("from=yesterday", "from: 'yesterday' is not an ISO 8601 time"),
        ("from=2025-02-02&to=2025-01-01", "to is before from"),
        ("bbox=1,2,3", "four numbers"),
        ("bbox=0,50,10,40", "south first"),
        ("bbox=nan,0,1,1", "within ±180"),
        ("limit=0", "from 1 to 10000"),
        ("limit=1e3", "whole number"),
        ("cursor=x", "not a cursor"),
        ("type=cg", "type must be ground or cloud"),
        ("min_current_ka=nan", "a number from 0 to 1000"),
        ("format=xlsx", "format must be json or csv or geojson"),
        ("format=csv&limit=5", "takes no limit"),
        ("since=2025-01-01", "'since' is not a parameter; there are from, to"),
    ],
)
def test_a_mistake_is_named(stage, query, cause):
    assert cause in stage.json(f"/api/v1/strokes?{query}", 400)["error"]


@pytest.mark.parametrize(
    ("query", "strokes", "flashes"),
    [
        ("", [4, -30, -12, 25, None], [-30, 25, None]),
        ("type=ground", [-30, -12], [-30]),
        ("polarity=positive", [4, 25], [25]),
        ("min_current_ka=25", [-30, 25], [-30, 25]),
        ("bbox=-1,15,1,35&type=cloud", [25], [25]),
        ("bbox=50,0,51,1", [], []),
    ],
)
def test_every_format_gives_the_same_choice_and_an_unknown_is_never_0(stage, query, strokes, flashes):
    for name, expected in (("strokes", strokes), ("flashes", flashes)):
        path = f"/api/v1/{name}?{KINDS}&{query}"
        assert [one["peak_current_ka"] for one in stage.json(path)[name]] == expected
        features = stage.json(f"{path}&format=geojson")["features"]
        assert [one["properties"]["peak_current_ka"] for one in features] == expected
        _, headers, body = fetch(f"{stage.url}{path}&format=csv")
        cells = [row["peak_current_ka"] for row in csv.DictReader(body.decode().splitlines())]
        assert [float(text) if text else None for text in cells] == expected
        assert (body[:8], headers.get_filename()) == (b"id,time,", f"sferic-{name}.csv")


def test_a_search_by_area_finds_a_flash_by_either_solution(stage):
    stage.put(stage.stroke(time_ns := ago(700), -40, 10, Solution(time_ns, -45, 15, 900.0, 300.0, 0.0)))
    for box, found in (("9,-41,11,-39", [-45]), ("14,-46,16,-44", [-45]), ("12,-43,13,-42", [])):
        assert [flash["alt_lat"] for flash in stage.json(f"/api/v1/flashes?bbox={box}")["flashes"]] == found


def test_flashes_are_whole_on_every_page(stage):
    first = stage.json(f"/api/v1/flashes?{KINDS}&limit=1")
    second = stage.json(f"/api/v1/flashes?{KINDS}&limit=2&cursor={first['cursor']}")
    assert [flash["strokes"] for flash in first["flashes"] + second["flashes"]] == [3, 1, 1]
    assert second["cursor"] is None


def test_cells_are_served_only_while_they_are_fresh_and_central_is_locating(stage):
    def serves(age_s, health, cells):
        stage.note("forecast", {"time": format_time(ago(age_s)), "cells": [cell(44, 75)]})
        stage.set_health(health)
        found = wait_until(lambda: (found := stage.json("/api/v1/cells"))["cells"] == cells and found)
        assert (found["time"] is None) == (not cells)

    serves(5, {}, [cell(44, 75)])
    serves(300, {}, [])
    serves(5, {}, [cell(44, 75)])
    serves(5, {"stations_up": 1}, [])


def test_a_file_of_the_page_is_sent_again_only_if_it_has_changed(stage):
    _, headers, _ = fetch(f"{stage.url}/map/main.js")
    assert headers.get_content_type().endswith("/javascript")
    assert fetch(f"{stage.url}/map/main.js", **{"If-None-Match": headers["ETag"]})[0] == 304
    assert fetch(f"{stage.url}/map/page.css", **{"If-None-Match": headers["ETag"]})[0] == 200
    assert fetch(f"{stage.url}/map/../config.py")[0] == 404


def test_no_answer_is_sniffed_or_used_again_unasked(stage):
    files = dict.fromkeys(("/", "/map/main.js"), "no-cache")
    others = dict.fromkeys(("/healthz", "/metrics", "/api/v1/status", f"{PAST}&format=csv", "/map/none"), "no-store")
    for path, caching in (files | others).items():
        headers = fetch(stage.url + path)[1]
        assert (headers["X-Content-Type-Options"], headers["Cache-Control"]) == ("nosniff", caching), path


def test_it_is_read_only(stage):
    assert fetch(f"{stage.url}/api/v1/strokes", b"{}")[0] == 405


def test_large_answers_are_compressed_on_request(stage):
    for path in (PAST, "/map/basemap"):
        packed = fetch(stage.url + path, **{"Accept-Encoding": "gzip"})[2]
        assert json.loads(gzip.decompress(packed)) == stage.json(path)


@pytest.mark.parametrize(
    ("health", "healthz", "problem"),
    [
        ({"running": False}, 503, "starting or has stopped"),
        ({"heartbeat_ns": NOON_NS}, 503, "has stopped"),
        ({"broker_connected": False}, 503, "not connected to the broker"),
        ({"fault": "check the broker's access list"}, 503, "access list"),
        ({"stations_up": 2}, 200, "only 2 stations are up"),
    ],
)
def test_status_and_healthz_say_why_central_is_not_locating(stage, health, healthz, problem):
    stage.set_health(health)
    wait_until(lambda: problem in (stage.json("/api/v1/status")["problem"] or ""))
    wait_until(lambda: fetch(f"{stage.url}/healthz")[0] == healthz)
    assert (problem if healthz == 503 else "ok") in fetch(f"{stage.url}/healthz")[2].decode()


@pytest.mark.parametrize("health", [{"running": False}, {"heartbeat_ns": NOON_NS}])
def test_no_all_clear_is_served_once_central_is_silent(stage, health):
    stage.show_places(place("Quiet", 0, 0), place("Struck", 50, 50, "warning"))

    def states():
        return [place["state"] for place in stage.json("/api/v1/places")["places"]]

    wait_until(lambda: states() == ["all_clear", "warning"])
    stage.set_health(health)
    wait_until(lambda: states() == ["unknown", "warning"])
    quiet = stage.json("/api/v1/places")["places"][0]
    assert ("has stopped" in quiet["reason"], quiet["chance"]) == (True, None)


def test_live_answers_follow_the_stations_time(stage, cleanup):
    behind_s = 40 * 86_400
    then = format_time(ago(behind_s))
    cleanup.callback(stage.note, "clock", None)
    stage.note("clock", {"time_ns": ago(behind_s), "offset_ns": -behind_s * 10**9})
    stage.note("forecast", {"time": then, "cells": [cell(44, 74)]})
    stage.show_places(place("Struck", 50, 50, "warning", last_stroke=then))
    wait_until(lambda: stage.json("/api/v1/cells")["cells"])
    wait_until(lambda: abs(parse_time(stage.json("/api/v1/status")["time"]) - ago(behind_s)) < 60e9)
    stage.set_health({"running": False})
    (struck,) = wait_until(lambda: [each for each in stage.json("/api/v1/places")["places"] if each["reason"]])
    assert struck["state"] == "warning"


def test_a_place_keeps_the_reason_that_names_the_missing_station(stage):
    stage.show_places(place("Quiet", 0, 0, "unknown", reason="taraz is down"))
    for health, reason in (({"running": False}, "central is starting"), ({"stations_up": 2}, "taraz is down")):
        stage.set_health(health)
        wait_until(lambda reason=reason: reason in str(stage.json("/api/v1/places")))


def test_stations_say_what_to_do(stage):
    report = StationReport("a", -420.0, 15.0, 300.0, 1.0, 900.0, 0, gain=-1.25, polarity="inverted")
    states = [
        station("a", 1, 2, report=report),
        station("b", 1, 2, satellites=2),
        station("c", 1, 2, up=False, online=False),
        station("d", 1, 2, up=False, problems=("no pulse: check the PPS wire",)),
        station("e", 1, 2, faults={"misplaced": "check its lat and lon"}),
    ]
    stage.note("stations", states)
    found = wait_until(lambda: (found := stage.json("/api/v1/stations")["stations"])[0]["station"] == "a" and found)
    assert [one["state"] for one in found] == ["up", "attention", "down", "down", "attention"]
    assert (found[0]["advice"], found[0]["delay_ns"], found[1]["delay_ns"]) == ([], -420, None)
    assert (found[0]["gain"], found[0]["loop_azimuth_deg"], found[1]["gain"]) == (-1.25, None, None)
    assert (found[0]["polarity"], found[1]["polarity"]) == ("inverted", None)
    assert [one["faults"] for one in found] == [[], [], [], [], ["misplaced"]]
    for one, words in zip(found[1:], ("GPS antenna", "power", "PPS wire", "lat and lon"), strict=True):
        assert words in one["advice"][0]
    assert b'sferic_station_satellites{station="b"} 2.0' in fetch(f"{stage.url}/metrics")[2]


def test_the_stream_follows_a_stroke_and_resumes_where_it_broke_off(stage):
    time_ns = ago(100)
    with OPENER.open(f"{stage.url}/api/v1/stream", timeout=60) as response:
        stream = events(response)
        assert next(stream)[2]["locating"]
        (stroke,) = stage.put(stage.stroke(time_ns, 10, 20)).new
        name, _, data = next(changes(stream))
        assert (name, data["id"], data["revision"]) == ("stroke", stroke.id, 0)
        stage.put(stage.stroke(time_ns, 11, 20))
        name, number, data = next(changes(stream))
        assert (name, data["id"], data["revision"], data["lat"]) == ("stroke", stroke.id, 1, 11)
    stage.retract(stroke)
    for last_seen, expected in ((number, ("retraction", {"id": stroke.id, "revision": 2})), ("999999", ("gap", {}))):
        with OPENER.open(request(f"{stage.url}/api/v1/stream", **{"Last-Event-ID": last_seen}), timeout=60) as response:
            assert next(changes(events(response)))[::2] == expected


def test_a_missing_archive_and_a_taken_port_are_explained(tmp_path, cleanup, monkeypatch):
    monkeypatch.setattr(process, "_PORT_WAIT_S", 0.2)
    config = WebConfig(listen=f"127.0.0.1:{free_port()}")
    server = WebServer(config, tmp_path)
    server.start()
    cleanup.callback(server.stop)
    status, _, body = fetch(f"http://{config.listen}/healthz")
    assert (status, b"there is no archive" in body) == (503, True)
    with pytest.raises(JobError, match="address already in use; change listen"):
        WebServer(config, tmp_path).start()


def test_the_server_dies_with_a_killed_parent_and_is_restarted_by_a_living_one(tmp_path, launch):
    port = free_port()
    script = f"""
import pathlib, time
from station_daemon.central.config import web as config
from station_daemon.central.web import process
process._RESTART_PAUSE_S = 0.2
server = process.WebServer(config.WebConfig(listen="127.0.0.1:{port}"), pathlib.Path({str(tmp_path)!r}))
server.start()
server._child.kill()
while True:
    server.check()
    time.sleep(0.1)
"""
    parent = launch("parent", sys.executable, "-c", script)
    parent.wait_for_output("starting it again")
    wait_until(lambda: is_listening(port))
    assert fetch(f"http://127.0.0.1:{port}/")[0] == 200
    parent.kill()
    wait_until(lambda: not is_listening(port))


def test_the_config_is_loopback_by_default_and_refuses_slips():
    assert (WebConfig().address, WebConfig(listen="[::1]:80").address) == (("127.0.0.1", 8080), ("::1", 80))
    for slip in ({"listen": "8080"}, {"listen": "host:99999"}, {"tile_url": "https://tiles.example.org/{z}/{x}.png"}):
        with pytest.raises(SettingError, match=next(iter(slip))):
            WebConfig(**slip)
