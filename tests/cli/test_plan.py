import json
import re
import subprocess
from itertools import pairwise

import numpy as np
import pytest
from matplotlib.image import imread
from matplotlib.path import Path

from station_daemon.cli.main import main
from station_daemon.formats.read.inputs import read_sites
from station_daemon.planning import summary
from station_daemon.planning.accuracy import Layout, expected_accuracy
from station_daemon.planning.picture import is_land
from tests.support import need_program

FIJI = "station,lat,lon\nSuva,-18.14,178.44\n$Labasa_{,-16.43,179.38\nNukualofa,-21.14,-175.2\n"


@pytest.fixture(autouse=True)
def stations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(summary, "_MAP_PLACES", 8000)
    (tmp_path / "stations.csv").write_text(FIJI)
    return tmp_path / "stations.csv"


def run_plan(*words):
    return main(["plan", "--stations", "stations.csv", *words])


@pytest.mark.slow
def test_a_saved_path_error_is_used(stations, capsys):
    assert run_plan("--format", "geojson", "--path-error", "20") == 0
    flagged = capsys.readouterr().out
    stations.write_text(FIJI.replace("\n", ",0.998,20\n").replace("0.998,20", "speed,path_error_ns_per_km", 1))
    assert run_plan("--format", "geojson") == 0
    assert capsys.readouterr().out == flagged


@pytest.mark.slow
def test_the_summary_and_the_picture(capsys):
    assert run_plan() == 0
    summary = capsys.readouterr().out
    before, after = map(float, re.search(r"with a second solution +(\S+)% +(\S+)%", summary).groups())
    assert before > after
    assert re.search(r"Area: .*°E to .*°W", summary)
    assert "One more station would help most near" in summary
    colours = imread("sferic-plan.png")[..., :3]
    assert np.mean(np.ptp(colours, axis=-1) > 0.15) > 0.25


@pytest.mark.slow
def test_the_geojson_is_valid_and_right_on_both_sides_of_the_date_line(capsys, stations):
    assert run_plan("--format", "geojson", "--area", "-22", "177", "-15", "-174") == 0
    text = capsys.readouterr().out
    features = json.loads(text)["features"]
    assert {each["properties"]["kind"] for each in features} == {"error", "ambiguous", "seen", "station", "suggestion"}

    def contains(each, lat, lon):
        rings = [ring for polygon in each["geometry"]["coordinates"] for ring in polygon]
        assert all(abs(b[0] - a[0]) < 10 and abs(a[0]) <= 180 for ring in rings for a, b in pairwise(ring))
        return sum(Path(ring).contains_point((lon, lat)) for ring in rings) % 2

    bands = [each for each in features if each["properties"]["kind"] == "error"]
    for lat, lon in [(-18, 179.999), (-18, -179.999), (-16, -176), (-21, 178)]:
        (error_m,) = expected_accuracy(Layout(read_sites(stations), 1000, 3), np.array([lat]), np.array([lon])).error_m
        (band,) = (each["properties"] for each in bands if contains(each, lat, lon))
        assert band["error_from_m"] < error_m <= band["error_to_m"]

    stations.with_name("plan.geojson").write_text(text)
    query = ["-dialect", "sqlite", "-sql", "select count(*) as valid from plan where ST_IsValid(geometry)"]
    report = subprocess.run([need_program("ogrinfo"), "plan.geojson", *query], capture_output=True, text=True)
    assert f"valid (Integer) = {len(features)}" in report.stdout


@pytest.mark.slow
def test_an_area_that_nobody_hears(capsys):
    assert run_plan("--area", "40", "0", "50", "10", "--picture", "far.svg") == 0
    assert "One more station would not help" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--area", "50", "0", "40", "10"], "SOUTH below NORTH"),
        (["--area", "40", "nan", "50", "10"], "longitudes"),
        (["--picture", "plan.doc"], "must end in one of .png"),
        (["--picture", "none/plan.png"], "no folder none"),
    ],
)
def test_bad_usage(capsys, words, cause):
    assert run_plan(*words) == 2
    assert cause in capsys.readouterr().err


def test_stations_in_one_place_are_refused(capsys, stations):
    stations.write_text("station,lat,lon\na,5,5\nb,5,5\nc,5,5\n")
    assert run_plan() == 2
    assert "one place is no layout" in capsys.readouterr().err


def test_land():
    places = {"Almaty": (43.3, 76.9), "Chukotka": (67, 184), "Caspian": (42, 50.5), "Pacific": (0, -140)}
    assert is_land(*np.array(list(places.values())).T).tolist() == [True, True, False, False]
