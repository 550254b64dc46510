"""Searches are bounded, end with their clients, and leave the map and /healthz alone."""

import json
import socket
import threading
import time

import numpy as np
import pytest

from station_daemon.basics.utc import NS_PER_S, parse_time
from station_daemon.central.archive import reader
from station_daemon.central.config.web import WebConfig
from station_daemon.central.web import queries, search
from station_daemon.central.web.app import create_app
from station_daemon.locate.flashes import summarise_flashes
from tests.central.web.stage import Stage, fetch
from tests.support import wait_until

pytestmark = pytest.mark.slow
NOON_NS = parse_time("2025-07-02T12:00Z")
FOR_EVER = "from=2030-01-01&bbox=0,0,1,1"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A minute of flashes at two places, each of which lies across 10° N. Its own server is not started."""
    stage, rng = Stage(tmp_path_factory.mktemp("searches")), np.random.default_rng(1)
    strokes = [
        stage.stroke(
            NOON_NS + int(rng.integers(60 * NS_PER_S)),
            rng.uniform(9.99, 10.01),
            float(rng.choice([20, 30])),
            type=str(rng.choice(["ground", "cloud"])),
            peak_current_ka=float(rng.integers(-40, 20)),
        )
        for _ in range(500)
    ]
    stage.put(*strokes)
    with stage.archive:
        yield stage


@pytest.fixture
def port(stored, serve, monkeypatch):
    """Of a server in this process, which reads two seconds at a time."""
    monkeypatch.setattr(reader, "_CHUNK_BYTES", 4)
    return serve(create_app(WebConfig(), stored.folder))


@pytest.fixture
def reading(monkeypatch, cleanup):
    """The archive has no end after 2030. This is the set of readers that are searching there."""
    readers, is_over, (chunk, close) = set(), threading.Event(), (reader.ArchiveReader._chunk, reader.Store.close)
    cleanup.callback(is_over.set)

    def endless(self, first, last, order="ASC", **options):
        found = chunk(self, first, last, order, **options)
        if first < parse_time("2029-01-01") // NS_PER_S or is_over.is_set():
            return found
        readers.add(self)
        time.sleep(0.002)
        return found._replace(reached=first + 5)

    monkeypatch.setattr(reader.ArchiveReader, "_chunk", endless)
    monkeypatch.setattr(reader.ArchiveReader, "close", lambda self: (readers.discard(self), close(self)))
    monkeypatch.setattr(search, "PAGE_S", 3600, raising=False)
    return readers


def ask(cleanup, port, path):
    client = cleanup.enter_context(socket.create_connection(("127.0.0.1", port)))
    client.sendall(f"GET /api/v1/{path} HTTP/1.1\r\nHost: map\r\n\r\n".encode())
    return client


@pytest.mark.parametrize("format", ["json", "csv", "geojson"])
@pytest.mark.parametrize("name", ["strokes", "flashes"])
def test_a_search_ends_when_its_client_hangs_up(port, reading, cleanup, name, format):
    client = ask(cleanup, port, f"{name}?{FOR_EVER}&format={format}")
    wait_until(lambda: reading)
    client.close()
    wait_until(lambda: not reading, 20)


def test_the_map_is_served_while_all_the_searches_that_fit_go_on(port, reading, cleanup, monkeypatch):
    monkeypatch.setattr(queries, "MAX_SEARCHES", 4, raising=False)
    for format in ("json", "csv") * 4:
        ask(cleanup, port, f"flashes?{FOR_EVER}&format={format}")
    wait_until(lambda: len(reading) == 8, 20)
    url, span = f"http://127.0.0.1:{port}", "from=2025-07-02&to=2025-07-03"
    assert len(json.loads(fetch(f"{url}/map/view?{span}")[2])["dots"]["lat"]) == 500
    assert sum(json.loads(fetch(f"{url}/map/counts?{span}")[2])["strokes"]) == 500
    assert b"central" in fetch(f"{url}/healthz")[2]
    status, headers, _ = fetch(f"{url}/api/v1/strokes")
    assert (status, headers["Retry-After"], len(reading)) == (503, "30", 8)


@pytest.mark.parametrize("name", ["strokes", "flashes"])
def test_pages_that_run_out_of_time_say_so_and_together_miss_nothing(stored, port, monkeypatch, name):
    monkeypatch.setattr(search, "PAGE_S", 0, raising=False)
    everything = stored.archive.strokes()
    wanted = [
        each.id
        for each in (everything if name == "strokes" else summarise_flashes(everything))
        if each.lat > 10 and each.lon == 20 and each.type == "ground" and each.peak_current_ka <= -25
    ]
    query = f"http://127.0.0.1:{port}/api/v1/{name}?bbox=19,10,21,11&type=ground&polarity=negative&min_current_ka=25"
    pages, cursor = [], ""
    while cursor is not None:
        page = json.loads(fetch(f"{query}&cursor={cursor}")[2])
        pages, cursor = [*pages, page[name]], page["cursor"]
    assert [each["id"] for page in pages for each in page] == wanted
    assert len(wanted) > 5 and [] in pages[:-1]


def test_flashes_stay_whole_across_chunks(stored, monkeypatch):
    monkeypatch.setattr(reader, "_CHUNK_BYTES", 4)
    whole = list(summarise_flashes(stored.archive.strokes()))
    assert list(stored.archive.flashes()) == whole
    assert list(stored.archive.flashes(whole[9].time_ns, whole[-9].time_ns)) == whole[9:-9]
