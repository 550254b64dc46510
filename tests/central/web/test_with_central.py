"""The page over what the real central writes, where the other tests write in its place."""

import re
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.config.web import WebConfig
from station_daemon.central.web.process import WebServer
from tests.central.rig import Rig, Storm
from tests.central.web.answers import type_errors
from tests.support import free_port, wait_until

pytestmark = pytest.mark.slow

PAST_S, LONGEST_S = 60, 600
STRUCK = 44.3, 74.4
PLACES = [
    PlaceConfig(name="Struck", lat=STRUCK[0], lon=STRUCK[1]),
    PlaceConfig(name="Next door", lat=44.3, lon=74.66, radius_km=8),
    PlaceConfig(name="Lisbon", lat=38.7, lon=-9.1),
]


def deafen(name, batch):
    return replace(batch, triggers=batch.triggers[:0]) if name == "shu" else batch


def test_the_page_shows_centrals_warning_forecast_cell_reason_and_deaf_station(tmp_path, cleanup, visit):
    storm = Storm(LONGEST_S, per_s=0, start_s=int(time.time()) - PAST_S)
    for second in range(1, LONGEST_S):
        storm.add((storm.start_s + second) * NS_PER_S + 10**8, *storm.rng.normal(STRUCK, 0.03))
    rig = Rig(tmp_path, storm, places=PLACES)
    rig.STEP_S = 0.25
    cleanup.callback(rig.core.abandon)
    server = WebServer(WebConfig(listen=(listen := f"127.0.0.1:{free_port()}")), tmp_path)
    server.start()
    cleanup.callback(server.stop)

    def keep_up():
        while rig.now.utc_ns < time.time_ns():
            rig.play(1, alter=deafen)

    def shows(selector, words):
        def text():
            return " ".join(page.locator(selector).all_text_contents())

        wait_until(lambda: keep_up() or re.search(words, text()), what=text)

    keep_up()
    here = {"geolocation": {"latitude": 44.3, "longitude": 74.66}, "permissions": ["geolocation"]}
    page = visit(SimpleNamespace(url=f"http://{listen}"), "#9/44.3/74.4", feed=re.compile("live|down"), **here)
    page.click("#my-locate")
    shows(".place", r"StruckWarningNearest [\d.]+ km.*Expected detection (over )?\d\d%")
    shows(
        ".place",
        r"Next doorUnknownA stroke before .* cannot be ruled out.*"
        r"\d\d% chance of a stroke within 8 km.*Likely to arrive",
    )
    shows(".place", r"LisbonUnknownFewer than 3 stations can hear this far.*Expected detection under 1%")
    shows("#cells", r"km \w+ of \w+New[\d.]+ strokes/min")
    shows("#stations", "shudeaf.*check its antenna")
    shows("#my-place", r"km W.*% chance of a stroke within 16 km")
    assert "cannot see" not in page.inner_text("#my-place")
    assert [page.locator(f"#map .{part}").count() for part in ("cell", "unseen")] == [1, 1]
    assert type_errors(f"http://{listen}", tmp_path) == ""
