"""Slow and silent clients are bounded in time and memory, and keep nobody else from an answer."""

import socket
import sqlite3
from contextlib import closing, suppress
from itertools import islice

import pytest
from starlette.responses import Response

from station_daemon.central.web import connections
from station_daemon.central.web.download import MAX_DOWNLOADS
from tests.central.web.stage import OPENER, ago, changes, events, fetch
from tests.support import wait_until

pytestmark = pytest.mark.slow

LARGE_BYTES = 2**22


@pytest.fixture
def connect(cleanup):
    """`connect(port, path)` gives a client that reads nothing. Without a path it says nothing either."""

    def open_client(port, path=None):
        client = cleanup.enter_context(socket.socket())
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        client.settimeout(60)
        client.connect(("127.0.0.1", port))
        if path:
            client.sendall(f"GET {path} HTTP/1.1\r\nHost: map\r\nConnection: close\r\n\r\n".encode())
        return client

    return open_client


@pytest.fixture
def port(serve):
    """Of a server in this process, so that its limits can be made small. /large is answered at length."""

    async def app(scope, receive, send):
        await Response(bytes(LARGE_BYTES) if scope["path"] == "/large" else b"ok")(scope, receive, send)

    return serve(app)


def rest(client):
    """How many bytes come before the server closes."""
    total = 0
    with suppress(ConnectionResetError):
        while piece := client.recv(2**16):
            total += len(piece)
    return total


def open_connections():
    return len(connections.BoundedConnection._open)


def test_a_client_that_is_silent_dribbles_or_does_not_read_is_dropped_in_time(port, connect, monkeypatch):
    monkeypatch.setattr(connections, "PATIENCE_S", 0.5)
    silent, dribbling, stalled = connect(port), connect(port), connect(port, "/large")
    stalled.recv(1)
    dribbling.sendall(b"GET / HTTP/1.1\r\nHost: ")

    def dribble():
        with suppress(ConnectionError):
            dribbling.send(b"a")
        return not open_connections()

    wait_until(dribble)
    assert (rest(silent), rest(dribbling)) == (0, 0)
    assert rest(stalled) < LARGE_BYTES / 8  # so the kernel held little for it too


def test_when_memory_is_short_the_longest_stalled_reader_makes_room(port, connect, monkeypatch):
    monkeypatch.setattr(connections, "MAX_HELD_BYTES", 2 * LARGE_BYTES)
    clients = []
    for _ in range(4):
        clients.append(connect(port, "/large"))
        clients[-1].recv(1)
        assert fetch(f"http://127.0.0.1:{port}/")[2] == b"ok"
    assert [rest(client) > LARGE_BYTES for client in clients] == [False, False, True, True]


def test_when_connections_are_short_the_longest_silent_client_makes_room(port, connect, monkeypatch):
    monkeypatch.setattr(connections, "PATIENCE_S", 86_400)  # so that no deadline makes the room
    monkeypatch.setattr(connections, "MAX_CONNECTIONS", 4)
    clients = [connect(port) for _ in range(6)]
    assert fetch(f"http://127.0.0.1:{port}/")[2] == b"ok"
    assert [rest(client) for client in clients[:3]] == [0, 0, 0]
    for client in clients[3:]:
        client.sendall(b"GET / HTTP/1.1\r\nHost: map\r\n\r\n")
        assert client.recv(12) == b"HTTP/1.1 200"


def test_more_silent_clients_than_there_is_room_for_do_not_starve_healthz(stage, connect):
    clients = []
    while len(clients) < connections.MAX_CONNECTIONS + 60:
        # No more at once than the kernel queues, or it would make each further client try again a second later.
        clients += [connect(stage.port) for _ in range(connections.ACCEPTED_AT_ONCE - 1)]
        assert fetch(f"{stage.url}/healthz")[::2] == (200, b"ok\n")
    assert rest(clients[0]) == 0


def test_clients_that_never_read_hold_up_neither_the_archive_nor_others(stage, connect):
    for _ in range(20):
        connect(stage.port, "/api/v1/stream")
    with OPENER.open(f"{stage.url}/api/v1/stream", timeout=60) as response:
        start_ns = ago(9000)
        new = stage.put(*(stage.stroke(start_ns + n * 10**8, n / 200, 0) for n in range(4000))).new
        assert {stroke.id for stroke in new} == {data["id"] for _, _, data in islice(changes(events(response)), 4000)}

    whole = "/api/v1/strokes?format=geojson"
    downloads = [connect(stage.port, whole) for _ in range(MAX_DOWNLOADS)]
    assert [client.recv(12) for client in downloads] == [b"HTTP/1.1 200"] * MAX_DOWNLOADS
    assert "downloads are under way" in stage.json(whole, 503)["error"]
    with closing(sqlite3.connect(stage.archive.path, timeout=30)) as database:
        assert database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0] == 0  # no reader pins the log
    downloads[0].close()
    wait_until(lambda: fetch(stage.url + whole)[0] == 200)
