"""A real archive and a real web server, with the test in central's place."""

import json
import threading
import time
import urllib.error
import urllib.request
from dataclasses import asdict

import numpy as np

from station_daemon.basics.utc import NS_PER_S, format_time
from station_daemon.central.archive.store import SiteRow
from station_daemon.central.archive.writer import Archive
from station_daemon.central.config.web import WebConfig
from station_daemon.central.health import Health, StationState
from station_daemon.central.strokes.revision import revise
from station_daemon.central.web.process import WebServer
from station_daemon.link.wire import Status
from station_daemon.locate.windows import window_of
from station_daemon.records import Pick, Stroke
from tests.support import free_port

SITES = {"almaty": (43.26, 76.93), "taraz": (42.9, 71.37), "balkhash": (46.85, 74.98), "karakol": (42.49, 78.39)}
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def ago(seconds):
    return time.time_ns() - round(seconds * NS_PER_S)


def station(name, lat, lon, up=True, faults=None, report=None, **said):
    status = Status(**{"online": True, "clock": "locked", "satellites": 9, "sigma_ns": 12.0, **said})
    return StationState(name, lat, lon, up, time.time_ns(), 2.5, 100, 0, faults or {}, asdict(status), report)


def place(name, lat, lon, state="all_clear", **fields):
    """As central stores it. A warning has one stroke, 5.6 km to the north and 9 s ago."""
    struck = {"strokes": 1, "nearest_km": 5.6, "bearing_deg": 0, "last_stroke": format_time(ago(9))}
    return {
        "id": name,
        "name": name,
        "lat": lat,
        "lon": lon,
        "radius_km": 16,
        "all_clear_minutes": 30,
        "state": state,
        **(struck if state == "warning" else dict.fromkeys(struck)),
        "all_clear_at": None,
        "reason": None,
        "detection": 0.9,
        "chance": 0,
        "arrival": None,
        "approaching": False,
        **fields,
    }


def cell(lat, lon):
    """Going east at 48 km/h, if it is at 44° N."""
    outline = [[lat + north / 10, lon + east / 7] for north, east in ((1, 0), (0, 1), (-1, 0), (0, -1))]
    track, ahead = ([[lat, lon + minutes / 100] for minutes in steps] for steps in ((-15, -10, -5), (10, 20, 30)))
    motion = {"speed_km_h": 48, "heading_deg": 90, "track": track, "ahead": ahead}
    return {"id": "c1", "lat": lat, "lon": lon, "outline": outline, "trend": "growing", "strokes_per_min": 12, **motion}


def request(url, body=None, **headers):
    return urllib.request.Request(url.replace(" ", "%20"), body, headers)


def fetch(url, body=None, **headers):
    """The answer's status, headers and body."""
    try:
        with OPENER.open(request(url, body, **headers), timeout=60) as response:
            return response.status, response.headers, response.read()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.headers, error.read()


class Stage:
    def __init__(self, folder, sites=SITES, **web):
        self.folder, self.sites = folder, sites
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.server = WebServer(WebConfig(listen=f"127.0.0.1:{self.port}", **web), folder)
        self.archive = Archive(folder, durable=False)
        with self.archive.transaction():
            for number, (name, place) in enumerate(sites.items()):
                self.archive.put_site(SiteRow(number, name, name, *place, 1.0, 0, 0))
        self.note("stations", [station(name, *place) for name, place in sites.items()])
        self._health, self._lock, self._ended = {}, threading.RLock(), threading.Event()
        self._heart = threading.Thread(target=self._beat)

    def __enter__(self):
        self.set_health()
        self._heart.start()
        self.server.start()
        return self

    def __exit__(self, *_):
        self._ended.set()
        self._heart.join()
        self.server.stop()
        self.archive.close()

    def _beat(self):
        while not self._ended.wait(2):
            self.set_health(None)

    def stopped_heart(self):
        """While this is held, nothing is written."""
        return self._lock

    def set_health(self, changes=()):
        """Sound but for `changes`; with None, as it was."""
        with self._lock:
            self._health = self._health if changes is None else dict(changes)
            sound = {"heartbeat_ns": ago(0), "running": True, "broker_connected": True, "stations_up": len(self.sites)}
            self.note("health", Health(**{**sound, **self._health}))

    def note(self, name, value):
        with Archive(self.folder, durable=False) as archive, archive.transaction():
            archive.put_note(name, value)

    def stroke(self, time_ns, lat, lon, alt=None, **fields):
        picks = tuple(Pick(name, time_ns + 1000 * n, 40.0 - 30 * n, 250.0) for n, name in enumerate(self.sites))
        return Stroke("", time_ns, lat, lon, len(picks), 1200.0, 300.0, 70.0, 0.8, alt, picks=picks, **fields)

    def put(self, *strokes):
        """Make these the only strokes of their seconds. Returns the new, the revised and the retracted."""
        windows = {}
        for stroke in strokes:
            windows.setdefault(window_of(stroke.time_ns), []).append(stroke)
        with self._lock, self.archive.transaction():
            return revise(self.archive, windows)

    def retract(self, *strokes):
        with self._lock, self.archive.transaction():
            revise(self.archive, {window_of(stroke.time_ns): [] for stroke in strokes})

    def reset(self):
        self.set_health()
        self.note("stations", [station(name, *place) for name, place in self.sites.items()])
        for name in ("alerts", "forecast", "forecast_sources", "forecast_checks", "visibility", "doubtful"):
            self.note(name, None)
        self.retract(*self.archive.strokes())

    def show_places(self, *places):
        self.note("alerts", {"places": places})

    def see(self, south, west, north, east):
        """The network sees this box of whole degrees, and for half a degree round it."""
        percent = np.pad(np.full((north - south + 1, east - west + 1), 79), 1)
        rows, columns = percent.shape
        grid = {"south": south - 1, "west": west - 1, "lat_step": 1, "lon_step": 1, "rows": rows, "columns": columns}
        self.note("visibility", {"area": {**grid, "percent": percent.ravel().tolist()}, "enough_percent": 40})

    def json(self, path, status=200):
        found, _, body = fetch(self.url + path)
        assert found == status, body
        return json.loads(body)


def events(response):
    """Server-sent events as (name, id, data)."""
    fields = {}
    for line in response:
        if line.strip():
            name, _, value = line.decode().rstrip("\n").partition(": ")
            fields[name] = value
        else:
            yield fields["event"], fields["id"], json.loads(fields["data"])


def changes(stream):
    return (event for event in stream if event[0] != "status")
