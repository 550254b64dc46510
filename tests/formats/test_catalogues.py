import gzip
import io
import json
from dataclasses import replace

import numpy as np
import openpyxl
import pytest

from station_daemon.basics.errors import InputError
from station_daemon.formats.read.catalogues import TYPES, read_strokes
from station_daemon.formats.write.outputs import FORMATS, write_strokes
from station_daemon.records import Pick, Solution, Stroke

TIME_NS = 1782986400_000123457
FIRST = Stroke("a", TIME_NS, 43.25, -179.5, 5, 120.0, 30.0, 45.0, 1.5, flash="a", picks=(Pick("x", TIME_NS, 1, 5),))
SECOND = replace(FIRST, time_ns=TIME_NS + 10**9, lat=-1.5, alt=Solution(TIME_NS, 1, 2, 3, 2, 1))
STROKES = [
    replace(SECOND, peak_current_ka=-12.0, type="cloud", probability=0.625, alt_weight=0.25),
    replace(FIRST, type="ground"),
]


def exported(strokes, format):
    write_strokes(strokes, format, text := io.StringIO())
    return text.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(text, name="strokes"):
        (tmp_path / name).write_bytes(gzip.compress(text.encode()))
        return read_strokes(tmp_path / name)

    return read


@pytest.mark.parametrize("format", FORMATS)
def test_every_export_is_read_back_in_time_order(read, format):
    strokes = read(exported([replace(s, alt=None) for s in STROKES], format))
    assert strokes[["time_ns", "lat", "lon"]].tolist() == [(s.time_ns, s.lat, s.lon) for s in STROKES[::-1]]
    if format != "table":
        np.testing.assert_equal(strokes["peak_current_ka"], [np.nan, -12])
        assert [TYPES[code] for code in strokes["type"]] == ["ground", "cloud"]
    if format not in ("table", "ualf"):
        np.testing.assert_equal(strokes["probability"], [np.nan, 0.625])
    assert len(read(exported([], format), f"none.{format}")) == 0


@pytest.mark.parametrize("format", FORMATS)
def test_no_export_passes_two_solutions_off_as_one(read, format):
    strokes = read(exported(STROKES, format))[["lat", "alt_lat", "alt_lon", "alt_weight"]]
    both = [] if format == "ualf" else [(-1.5, 1, 2, np.nan if format == "table" else 0.25)]
    np.testing.assert_equal(strokes.tolist(), [(43.25, np.nan, np.nan, np.nan), *both])


def test_geojson_draws_both_solutions():
    assert [feature["geometry"] for feature in json.loads(exported(STROKES, "geojson"))["features"]] == [
        {"type": "MultiPoint", "coordinates": [[-179.5, -1.5], [2, 1]]},
        {"type": "Point", "coordinates": [-179.5, 43.25]},
    ]


@pytest.mark.parametrize("indent", [None, 2])
def test_geojson_that_another_program_has_saved(read, indent):
    text = exported(STROKES, "geojson")
    assert read(json.dumps(json.loads(text), indent=indent)).tobytes() == read(text).tobytes()


def test_a_feature_without_a_geometry_is_skipped(read):
    document = json.loads(text := exported(STROKES, "geojson"))
    document["features"].insert(0, {**document["features"][0], "geometry": None})
    assert read(json.dumps(document)).tobytes() == read(text).tobytes()


def test_each_sheet_of_a_workbook_is_read(tmp_path):
    book = openpyxl.Workbook()
    for day in (1, 2):
        sheet = book.create_sheet()
        sheet.append(["time", "lat", "lon"])
        sheet.append([f"2026-07-0{day} 10:00:01", day, 5])
    book.save(tmp_path / "days.xlsx")
    assert read_strokes(tmp_path / "days.xlsx")["lat"].tolist() == [1, 2]


def test_a_catalogue_of_whole_seconds(read):
    text = "date,time,lat,lon,current (A),type,rise_time\n"
    text += "22.07.2026,10:00:01,1,2,-9000,CG-,3\n22.07.2026,10:00:00,3,4,NA,IC,3\n"
    found = read(text)[["time_ns", "lat", "lon", "peak_current_ka", "type"]].tolist()
    np.testing.assert_equal(found, [(1784714400 * 10**9, 3, 4, np.nan, 2), (1784714401 * 10**9, 1, 2, -9, 1)])


def test_a_probability_in_percent_is_unknown_and_says_so(read, caplog):
    strokes = read("time,lat,lon,probability\n2026-07-22T10:00:01,1,2,85\n2026-07-22T10:00:02,1,2,1\n")
    assert np.isnan(strokes["probability"]).all() and "probability is not from 0 to 1" in caplog.text


def test_a_numbered_type_is_unknown_and_says_so(read, caplog):
    assert read("time,lat,lon,type\n2026-07-22T10:00:01,1,2,40\n")["type"].tolist() == [TYPES.index("")]
    assert "a type such as '40' is taken as unknown" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (exported(STROKES, "jsonl").replace('"lat":43.2500000', '"lat":95'), "line 2: lat '95' is past 90"),
        (exported(STROKES, "jsonl")[:-20], "line 2: this is not JSON"),
        (exported(STROKES, "jsonl") + "[1]\n", "line 3: this is neither"),
        (exported(STROKES, "geojson")[:-4], "line 3: the file is cut short"),
        (exported(STROKES, "ualf") + "\n0 2026 07\n", "line 3: UALF has 25 fields"),
        ("[" + '{"a":[' * 100_000, "nested too deep"),
        ("# local time\n" + exported(STROKES, "ualf"), "line 1: this says 'local time'"),
        ("# west positive\n" + exported(STROKES, "csv"), "line 1: this says 'west positive'"),
        ("", "the file is empty"),
    ],
    ids=lambda value: value[-20:],
)
def test_refusals_name_the_line_and_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_real_catalogues(shared_data):
    bergen, sweden = (read_strokes(shared_data / name) for name in ("bergen.ualf", "sweden-2021-08-11.csv"))
    assert (len(bergen), bergen[0].tolist()[:5]) == (
        438,
        (1687098339_495030272, 60.4415, 5.3766, TYPES.index("cloud"), 10),
    )
    assert sweden[0].tolist()[:5] == (1628641046 * 10**9, 55.8326, 15.8608, TYPES.index("ground"), -17)
