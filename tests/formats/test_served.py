"""What the real web server gives out is read back as strokes."""

from itertools import product

import numpy as np
import pytest

from station_daemon.formats.read.catalogues import TYPES, read_strokes
from tests.central.web.stage import OPENER, Stage, ago, fetch, request

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("headers", [{}, {"X-Forwarded-For": "203.0.113.9"}], ids=["operator", "public"])
def test_pages_files_and_the_stream(tmp_path, headers):
    def check(data):
        (tmp_path / "saved").write_bytes(data)
        found = read_strokes(tmp_path / "saved")
        assert found[["lat", "lon", "type", "peak_current_ka"]].tolist() == [(11, 20, TYPES.index("ground"), -12.5)]
        np.testing.assert_equal(found["time_ns"], time_ns - 4567 * bool(headers))

    time_ns = ago(100) // 10**9 * 10**9 + 120_004_567
    with Stage(tmp_path) as stage:
        for lat in (10, 11):
            stage.put(stage.stroke(time_ns, lat, 20, type="ground", peak_current_ka=-12.5))
        stage.retract(*stage.put(stage.stroke(time_ns + 10**10, 30, 40)).new)
        for name, format in product(("strokes", "flashes"), ("json", "csv", "geojson")):
            check(fetch(f"{stage.url}/api/v1/{name}?format={format}", **headers)[2])
        with OPENER.open(
            request(f"{stage.url}/api/v1/stream", **{"Last-Event-ID": "0"}, **headers), timeout=60
        ) as live:
            saved = b"".join(iter(live.readline, b"event: retraction\n"))
            check(saved + b"event: retraction\n" + live.readline())
