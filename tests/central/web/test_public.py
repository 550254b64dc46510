"""A public map gives away no home on any route."""

import csv
import json
import re
from dataclasses import replace

import pytest
from playwright.sync_api import expect
from starlette.routing import Mount

from station_daemon.basics.utc import format_time
from station_daemon.central.config.web import WebConfig
from station_daemon.central.web.app import create_app
from station_daemon.records import Solution, StationReport
from station_daemon.records.ids import key_of
from tests.central.web.stage import OPENER, Stage, ago, cell, fetch, place, request, station
from tests.support import free_port, wait_until

pytestmark = pytest.mark.slow

HOMES = {"north": (43.26617, 76.93617), "west": (42.91617, 71.37617), "east": (46.84617, 74.98617)}
TIME_NS = ago(30) // 10**9 * 10**9 + 4_560_000
SECRETS = {
    "a station's position": r"43\.26|76\.93|42\.91|71\.37|46\.84|74\.98",
    "a station's id": r'"(north|west|east)"',
    "a pick's time or residual": r"00456[12]000|residual",
    "the stroke's exact time, which with its id bounds the nearest station's distance": r"004560000",
    "the ellipse's shape or the fit": r"1234\.5|321\.5|71\.125|0\.875",
    "the second solution": r"30\.625|100\.375|005337000",
    "the probability's last digit": r"0\.678",
    "a place": r"Cottage|44\.777",
    "the doubtful strokes, which gather round places": r"44\.888",
    "a station's health": r"holdover|-4242|antenna|deaf|9\.8\.7|satellites\{",
    "central's own trouble": r"secret",
}


def paths(routes, prefix=""):
    for route in routes:
        yield from paths(route.routes, prefix + route.path) if isinstance(route, Mount) else [prefix + route.path]


def set_secrets(stage):
    report = StationReport("north", -4242.0, 15.0, 300.0, 1.0, 900.0, 0)
    said = {"faults": {"deaf": "check its antenna"}, "report": report, "clock": "holdover", "version": "9.8.7"}
    stage.note("stations", [station(name, *home, **said) for name, home in HOMES.items()])
    stage.show_places(place("Cottage", 44.777, 75, "unknown", reason="north is deaf"))
    stage.note("forecast", {"time": format_time(ago(0)), "cells": [cell(44, 75)]})
    stage.note("doubtful", [{"time": format_time(ago(9)), "lat": 44.888, "lon": 75, "semi_major_m": 1234.5}])
    stage.see(42, 70, 47, 79)
    stroke = stage.stroke(TIME_NS, 44, 75, Solution(TIME_NS + 777_000, -30.625, -100.375, 1234.5, 321.5, 71.125))
    stroke = replace(stroke, probability=0.678)
    return stage.put(replace(stroke, semi_major_m=1234.5, semi_minor_m=321.5, azimuth_deg=71.125, chi2=0.875)).new[0]


def first_events(url, **headers):
    with OPENER.open(request(url, **{"Last-Event-ID": "0"}, **headers), timeout=60) as response:
        return b"".join(response.readline() for _ in range(8))


def walk(stage, stroke, **headers):
    """All that is said on every route, while central is sound and while it is not."""
    queries = {
        "/api/v1/strokes": ["", "?format=csv", "?format=geojson"],
        "/api/v1/flashes": ["", "?format=csv", "?format=geojson"],
        "/map/stroke": [f"?key={key_of(stroke.id)}"],
        "/map/counts": [f"?from={format_time(ago(600))}&to={format_time(ago(0))}"],
    }
    said = []
    for health, status in (({"clock_fault": "secret"}, 200), ({"fault": "the disk that holds secret is full"}, 503)):
        stage.set_health(health)
        wait_until(lambda status=status: fetch(f"{stage.url}/healthz", **headers)[0] == status)
        for path in paths(create_app(WebConfig(), stage.folder).routes):
            url = stage.url + path.replace("{id}", stroke.id).replace("{name:path}", "icon.svg")
            for query in queries.get(path, [""]):
                is_stream = path.endswith("/stream")
                found, _, body = (
                    (200, None, first_events(url, **headers)) if is_stream else fetch(url + query, **headers)
                )
                assert found == (status if path == "/healthz" else 200), (path, body)
                said.append(f"{path}{query}: {body.decode()}")
    return said


def leaks(said):
    timeless = [re.sub(r"T\d\d:\d\d:\d\d(?=\.)", "", text) for text in said if "icon.svg" not in text]
    return {kind: found for kind, secret in SECRETS.items() if (found := [t for t in timeless if re.search(secret, t)])}


@pytest.fixture(scope="module")
def public(tmp_path_factory):
    with Stage(tmp_path_factory.mktemp("secret"), HOMES, public=True, source="simulated") as stage:
        yield stage, set_secrets(stage)


def test_the_walk_finds_every_secret_on_a_private_map(tmp_path):
    with Stage(tmp_path, HOMES) as stage:
        assert leaks(walk(stage, set_secrets(stage))).keys() == SECRETS.keys()


def test_no_route_of_a_public_map_has_any(public):
    assert leaks(walk(*public)) == {}


def test_nor_has_any_route_through_a_proxy_with_the_default_settings(tmp_path):
    with Stage(tmp_path, HOMES) as stage:
        assert leaks(walk(stage, set_secrets(stage), **{"X-Forwarded-For": "203.0.113.9"})) == {}


def test_nor_has_the_public_address_whoever_is_trusted(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    with Stage(tmp_path, HOMES, public_listen=address, trusted_networks=("0.0.0.0/0",), trust_proxy=True) as stage:
        stroke = set_secrets(stage)
        assert stage.json("/api/v1/places")["places"][0]["name"] == "Cottage"
        stage.url = f"http://{address}"
        assert leaks(walk(stage, stroke)) == {}


def test_what_is_left_is_true(public):
    stage, _ = public
    stations = stage.json("/api/v1/stations")["stations"]
    assert [(one["lat"], one["lon"]) for one in stations] == [(46.8, 75.0), (43.3, 76.9), (42.9, 71.4)]
    (stroke,) = stage.json("/api/v1/strokes")["strokes"]
    assert (stroke["lat"], stroke["semi_minor_m"], stroke["ambiguous"], stroke["alt_time"]) == (44, 3e7, True, None)
    (row,) = csv.DictReader(fetch(f"{stage.url}/api/v1/strokes?format=csv")[2].decode().splitlines())
    assert (row["ambiguous"], row["alt_lat"], row["alt_time_ns"], row["chi2"]) == ("true", "", "", "")
    assert (stroke["probability"], row["probability"]) == (0.68, "0.680")


def test_only_three_metrics_are_public(public):
    lines = fetch(f"{public[0].url}/metrics")[2].decode().splitlines()
    names = {line.split()[2 if line.startswith("#") else 0] for line in lines}
    assert names == {"sferic_healthy", "sferic_stations_up", "sferic_strokes_total"}


def test_a_wrong_clock_is_still_owned_up_to(public):
    public[0].set_health({"clock_fault": "secret"})
    wait_until(lambda: "clock is wrong" in str(public[0].json("/api/v1/status")["clock_fault"]))


def test_no_search_can_ask_after_what_is_withheld(public):
    assert public[0].json("/api/v1/strokes?bbox=-101,-31,-100,-30")["strokes"] == []
    assert public[0].json(f"/api/v1/strokes?from={format_time(TIME_NS - 1)}")["strokes"] == []


def test_an_error_names_no_file(public):
    stage, _ = public
    aside = stage.archive.path.with_name("aside")
    with stage.stopped_heart():
        stage.archive.path.rename(aside)
        try:
            status, _, body = fetch(f"{stage.url}/api/v1/strokes?format=csv")
        finally:
            aside.rename(stage.archive.path)
    assert (status, json.loads(body)) == (503, {"error": "the network is not locating just now"})


def test_the_page_works_without_the_hidden_parts(public, visit):
    stage, _ = public
    stage.set_health()
    page = visit(stage, "#8/44/75")
    expect(page.locator("#feed")).to_have_text("Simulated")
    page.click("#map")
    expect(page.locator("#details")).to_contain_text("± 30,000 kmFit3 stations")
    expect(page.locator("#details")).to_contain_text("A second place fits too")
    page.click("#stations summary:has-text('station-2')")
    expect(page.locator("#stations [open]")).to_have_text("station-2UpPosition, rounded43.3°N 76.9°E")
    expect(page.locator("#places-section")).to_be_hidden()
