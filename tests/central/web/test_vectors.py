"""The map has its own copies of the forecast and the geodesy. vectors.json holds each to Python's.

After a deliberate change to the model, `python -m tests.central.web.test_vectors` writes the file's answers afresh.
"""

import json
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from station_daemon.basics.geodesy import distance_bearing
from station_daemon.basics.utc import parse_time
from station_daemon.central.places.forecast import _for_browsers
from station_daemon.nowcast.chance import ChanceModel, Sources, outlook
from station_daemon.nowcast.sphere import to_points
from tests.support import need_program

FILE = Path(__file__).with_name("vectors.json")
VECTORS = json.loads(FILE.read_text())
OUTLOOKS, PATHS = VECTORS["outlooks"], VECTORS["paths"]
CHANCE_TOLERANCE = 1e-8
# The map's Earth is a sphere, and Python's is WGS84.
DISTANCE_TOLERANCE, BEARING_TOLERANCE_DEG = 0.006, 0.2


def sources_of(case):
    rows = np.reshape(case["sources"], (-1, 5)).astype(float)
    return Sources(to_points(rows[:, 0], rows[:, 1]), rows[:, 2], rows[:, 3:])


def python_outlook(case):
    centres, radii_km = to_points([case["lat"]], [case["lon"]]), np.array([case["radius_km"]], float)
    found = outlook(sources_of(case), centres, radii_km, ChanceModel())
    return {"chance": round(float(found.chance[0]), 10), "arrival": found.arrival(0, parse_time(VECTORS["time"]))}


def python_path(case):
    distance_m, bearing_deg = distance_bearing(*case["from"], *case["to"])
    return {"km": round(float(distance_m) / 1000, 4), "bearing_deg": round(float(bearing_deg), 4)}


def served_constants():
    served = _for_browsers(sources_of(OUTLOOKS[0]), ChanceModel())
    return {name: served[name] for name in ("model", "leads_min")}


def each_of(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case["name"])


@pytest.fixture(scope="module")
def javascript():
    """What the map's own modules make of each case, by its name."""
    return json.loads(subprocess.check_output([need_program("node"), FILE.with_suffix(".js")]))


def test_the_vectors_have_the_constants_that_central_serves():
    assert served_constants() == VECTORS["constants"]


@each_of(OUTLOOKS)
def test_centrals_forecast(case):
    expected = {"chance": pytest.approx(case["chance"], abs=CHANCE_TOLERANCE), "arrival": case["arrival"]}
    assert python_outlook(case) == expected
    served = _for_browsers(sources_of(case), ChanceModel())["sources"]
    assert sorted(served) == sorted(case["sources"])


@each_of(OUTLOOKS)
def test_the_maps_forecast(case, javascript):
    found = javascript[case["name"]]
    assert found["chance"] == pytest.approx(case["chance"], abs=CHANCE_TOLERANCE)
    assert found["arrivalMs"] == (case["arrival"] and parse_time(case["arrival"]) // 10**6)


@each_of(PATHS)
def test_pythons_geodesy(case):
    assert python_path(case) == pytest.approx({name: case[name] for name in ("km", "bearing_deg")}, abs=1e-3)


@each_of(PATHS)
def test_the_maps_geodesy(case, javascript):
    found = javascript[case["name"]]
    assert found["km"] == pytest.approx(case["km"], rel=DISTANCE_TOLERANCE)
    assert 0 <= found["bearingDeg"] < 360
    assert abs((found["bearingDeg"] - case["bearing_deg"] + 180) % 360 - 180) < BEARING_TOLERANCE_DEG


if __name__ == "__main__":
    outlooks, paths = [case | python_outlook(case) for case in OUTLOOKS], [case | python_path(case) for case in PATHS]
    text = json.dumps(VECTORS | {"constants": served_constants(), "outlooks": outlooks, "paths": paths}, indent=2)
    FILE.write_text(re.sub(r"\[[-\d\s.,]+]", lambda numbers: json.dumps(json.loads(numbers[0])), text) + "\n")
