import csv
import io
from pathlib import Path

import pytest

from station_daemon.cli.main import main

EXAMPLES = Path(__file__).parents[2] / "examples"


def nowcast(capsys, strokes, places=EXAMPLES / "places.csv"):
    assert main(["nowcast", str(strokes), "--places", str(places), "--format", "csv"]) == 0
    return list(csv.DictReader(io.StringIO(capsys.readouterr().out)))


def test_the_example_storm_comes_to_one_place_and_not_the_other(capsys):
    rows = nowcast(capsys, EXAMPLES / "strokes.csv")
    best = max(rows, key=lambda row: float(row["chance"]))
    assert best["place"] == "Manas airport" and float(best["chance"]) > 0.5 and best["arrival"] > best["time"]
    assert all(int(row["time_ns"]) % (60 * 10**9) == 0 for row in rows)
    assert not [row for row in rows if row["place"] == "Medeu"]


@pytest.mark.slow
def test_a_real_catalogue_in_ualf_is_read(capsys, shared_data, tmp_path):
    lat, lon = (shared_data / "bergen.ualf").read_text().split()[8:10]
    (tmp_path / "places.csv").write_text(f"name,lat,lon\n=first,{lat},{lon}\n")
    first = nowcast(capsys, shared_data / "bergen.ualf", tmp_path / "places.csv")[0]
    assert first["place"] == "'=first" and float(first["chance"]) > 0.1


def test_a_storm_that_may_be_at_either_of_two_places_is_forecast_at_both(capsys, tmp_path):
    rows = [f"{1_782_986_400 + 10 * k},{42 + k % 7 / 50},79.5,43.357,76.755,0.05" for k in range(120)]
    (tmp_path / "strokes.csv").write_text("\n".join(["time_s,lat,lon,alt_lat,alt_lon,alt_weight", *rows]))
    (tmp_path / "places.csv").write_text("name,lat,lon\ntown,43.357,76.755\nmirror,42,79.5\n")
    found = nowcast(capsys, tmp_path / "strokes.csv", tmp_path / "places.csv")
    town, mirror = (max(float(row["chance"]) for row in found if row["place"] == name) for name in ("town", "mirror"))
    assert 0.4 < town < mirror


@pytest.mark.slow
def test_the_example_gives_the_same_chances_800_m_to_the_east(capsys, tmp_path):
    for name in ("strokes.csv", "places.csv"):
        rows = list(csv.DictReader((EXAMPLES / name).read_text().splitlines()))
        moved = [(row | {"lon": str(float(row["lon"]) + 0.01)}).values() for row in rows]
        (tmp_path / name).write_text("\n".join(map(",".join, [rows[0], *moved])))
    assert nowcast(capsys, tmp_path / "strokes.csv", tmp_path / "places.csv") == nowcast(
        capsys, EXAMPLES / "strokes.csv"
    )


@pytest.mark.slow
@pytest.mark.parametrize(("minutes", "said"), [(30, "could not check itself"), (60, "came true\n    0 to 5%")])
def test_the_record_follows_the_rows_and_does_not_take_the_files_end_for_a_quiet_sky(capsys, tmp_path, minutes, said):
    rows = [f"{1_782_986_400 + 20 * k},{42 + k % 7 / 50},79.5" for k in range(3 * minutes)]
    (tmp_path / "strokes.csv").write_text("\n".join(["time_s,lat,lon", *rows]))
    assert main(["nowcast", str(tmp_path / "strokes.csv"), "--places", str(EXAMPLES / "places.csv")]) == 0
    assert said in capsys.readouterr().err
