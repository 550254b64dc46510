import gzip
import io
import json
import subprocess
from dataclasses import replace

import numpy as np
import openpyxl
import pytest

from station_daemon.basics.errors import InputError
from station_daemon.formats.read.catalogues import TYPES, read_strokes
from station_daemon.formats.write.outputs import FORMATS, flashes_text, write_strokes
from station_daemon.records import Flash, Pick, Solution, Stroke
from tests.support import need_program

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
    np.testing.assert_equal(strokes["peak_current_ka"], [np.nan, -12])
    assert [TYPES[code] for code in strokes["type"]] == ["ground", "cloud"]
    if format != "ualf":
        np.testing.assert_allclose(strokes["probability"], [np.nan, 0.625], atol=0.006 * (format == "table"))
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


def test_a_feature_without_a_geometry_is_where_its_properties_say_or_is_skipped(read, caplog):
    document = json.loads(text := exported(STROKES, "geojson"))
    document["features"][0]["geometry"] = None
    document["features"].insert(0, {"type": "Feature", "geometry": None, "properties": {"time": "2026-07-02 10:00"}})
    assert read(json.dumps(document)).tobytes() == read(text).tobytes()
    assert "features without a position are skipped" in caplog.text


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


def main_values(strokes):
    return [(*at, TYPES[kind], None if np.isnan(ka) else ka) for *at, kind, ka in (s[:5] for s in strokes.tolist())]


@pytest.mark.parametrize("format", ["table", "csv", "jsonl", "geojson"])
def test_flashes_are_read_as_strokes(read, format):
    plain = Flash("a", TIME_NS, 43.25, -179.5, 3, 10**8, False)
    both = Flash("b", TIME_NS + 1, 1.5, 2, 1, 0, True, "cloud", -12.5, True, 3, 4, 0.25)
    found = read("".join(flashes_text([plain, both], format)))
    assert main_values(found) == [(TIME_NS, 43.25, -179.5, "", None), (TIME_NS + 1, 1.5, 2, "cloud", -12.5)]
    assert found[["alt_lat", "alt_lon", "alt_weight"]][1].tolist() == (3, 4, 0.25)


def test_a_count_of_strokes_is_not_added_to_the_time_as_seconds(read):
    assert read("time,lat,lon,strokes\n2026-07-22T10:00:00,1,2,3\n")["time_ns"].tolist() == [1784714400 * 10**9]


def test_the_table_tells_a_lone_current_from_a_lone_probability(read):
    found = read(exported([replace(FIRST, peak_current_ka=0.5), replace(SECOND, probability=0.5)], "table"))
    np.testing.assert_equal(found[["peak_current_ka", "probability"]].tolist(), [(0.5, np.nan), (np.nan, 0.5)])


UALF_FIT = "4 5 24.99 1.95 1.53 1.53 14.0 12.9 0.0"


@pytest.mark.parametrize(
    "line",
    [
        f"1 2026 7 2 10 0 0 123457 43.25 -179.5 -20 0 {UALF_FIT} 1 0 0 1 0.5 x",
        f"0 2026 7 2 9 59 60 123457 43.25 -179.5 -20 0 {UALF_FIT} 1 0 0 1",
        f"2 3 2026 7 2 10 0 0 123457 43.25 -179.5 7000 0 -20 0 0 1 {UALF_FIT} 1 0 0 1".replace(" ", "\t"),
    ],
    ids=["more at the end", "second 60", "version 2"],
)
def test_versions_of_ualf(read, line):
    assert main_values(read(line + "\n")) == [(TIME_NS, 43.25, -179.5, "cloud", -20)]


def test_ualf_whose_fields_have_moved_is_not_guessed_at(read):
    with pytest.raises(InputError, match="this version of UALF is not known"):
        read(f"3 2026 7 2 10 0 0 123457 43.25 -179.5 7000 -20 0 {UALF_FIT} 1 0 0 1\n")


@pytest.mark.parametrize("current", ["-20", "-20000"], ids=["kA", "A"])
def test_the_names_that_smhi_uses(read, current):
    names = "version year month day hours minutes seconds nanoseconds lat lon peakCurrent multiplicity numberOfSensors "
    names += "degreesOfFreedom ellipseAngle semiMajorAxis semiMinorAxis chiSquareValue riseTime peakToZeroTime "
    names += "maxRateOfRise cloudIndicator angleIndicator signalIndicator timingIndicator"
    row = f"0 2026 7 2 10 0 0 123457 43.25 -179.5 {current} 0 {UALF_FIT} 1 1 0 1"
    document = {"values": [dict(zip(names.split(), map(json.loads, row.split()), strict=True))]}
    for text in (f"{names}\n{row}\n".replace(" ", ";"), json.dumps(document)):
        assert main_values(read(text)) == [(TIME_NS, 43.25, -179.5, "cloud", -20)]


def test_nineteen_digits_are_nanoseconds_and_a_feeds_delay_changes_nothing(read):
    stroke = {"time": TIME_NS, "lat": 43.25, "lon": 7.5, "alt": 0, "pol": 0, "mds": 9000, "delay": 3.4, "latc": 0}
    text = json.dumps(stroke | {"sig": [{"sta": 1, "time": 2_000_000, "lat": 1, "lon": 2}]})
    assert main_values(read(text)) == [(TIME_NS, 43.25, 7.5, "", None)]


def test_a_key_that_first_comes_far_down_is_read_and_lines_keep_their_numbers(read):
    stroke = {"time": TIME_NS, "lat": 1, "lon": 2}
    text = f"{json.dumps(stroke)}\n" * 4500 + json.dumps(stroke | {"peak_current_ka": -9, "lat": 33}) + "\n"
    assert read(text)["peak_current_ka"][-1] == -9
    with pytest.raises(InputError, match="line 4501: lat '93'"):
        read(text.replace('"lat": 33', '"lat": 93'))


def test_pages_may_be_long_and_joined_and_a_missing_one_is_pointed_out(read, caplog):
    strokes = [json.loads(exported([replace(FIRST, id=str(n))], "jsonl")) for n in range(2)]
    strokes[0]["picks"] *= 20_000
    pages = [{"strokes": strokes[:1], "cursor": "more"}, {"strokes": strokes[1:], "cursor": None}]
    assert (
        len(read("".join(map(json.dumps, pages)))) == len(read("\n".join(json.dumps(p, indent=1) for p in pages))) == 2
    )
    assert "the server holds more" not in caplog.text
    assert len(read(json.dumps(pages[0]))) == 1 and "the server holds more" in caplog.text


@pytest.mark.parametrize("with_topics", [False, True])
def test_saved_messages_count_each_stroke_once(read, with_topics):
    def stroke(**changes):
        return "strokes", exported([replace(FIRST, **changes)], "jsonl").strip()

    place = (
        "places/home",
        json.dumps({"id": "home", "time": "2026-07-02T10:00:00Z", "lat": 9, "lon": 9, "radius_km": 16}),
    )
    messages = [
        stroke(lat=1),
        stroke(lat=2, revision=1),
        stroke(id="b"),
        place,
        stroke(lat=1),
        stroke(lat=2, revision=1),
    ]
    messages += [("retractions", '{"id":"b"}'), stroke(id="c", lat=3)]
    lines = [f"sferic/v1/{topic} " * with_topics + payload for topic, payload in messages]
    assert read("\n".join(["sferic/v1/central/availability online"] * with_topics + lines))["lat"].tolist() == [2, 3]


def test_an_id_without_a_revision_may_be_shared(read):
    assert len(read("id,time,lat,lon\n" + "7,2026-07-22T10:00:01,1,2\n" * 2)) == 2


AS_POINTS = "-oo X_POSSIBLE_NAMES=lon -oo Y_POSSIBLE_NAMES=lat -oo KEEP_GEOM_COLUMNS=NO -oo AUTODETECT_TYPE=YES"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "words"),
    [
        *(("geojson", f"out.{ending}") for ending in ("csv", "geojson", "geojsonl", "geojsons")),
        ("geojson", "out.geojson -t_srs EPSG:3857"),
        ("geojson", "out.geojson -nlt PROMOTE_TO_MULTI"),
        ("geojson", "out.csv -lco GEOMETRY=AS_XY"),
        ("csv", "out.geojson"),
        ("csv", f"out.geojsons {AS_POINTS} -a_srs EPSG:4326"),
        ("csv", f"out.csv {AS_POINTS} -lco GEOMETRY=AS_XY -lco SEPARATOR=SEMICOLON"),
        ("csv", f"out.csv {AS_POINTS} -lco GEOMETRY=AS_WKT"),
    ],
)
def test_what_gdal_saves(tmp_path, source, words):
    (tmp_path / f"in.{source}").write_text(exported(STROKES, source))
    target, *options = words.split()
    subprocess.run([need_program("ogr2ogr"), *options, target, f"in.{source}"], cwd=tmp_path, check=True)
    found, right = read_strokes(tmp_path / target), read_strokes(tmp_path / f"in.{source}")
    assert np.abs(found["time_ns"] - right["time_ns"]).max() < 10**6  # GDAL keeps milliseconds
    found["time_ns"] = right["time_ns"]
    np.testing.assert_equal(found.tolist(), right.tolist())


def test_points_on_another_datum_are_refused(read):
    feature = {"type": "Feature", "geometry": {"type": "Point", "coordinates": [1, 2]}, "properties": {"time": TIME_NS}}
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::4267"}}
    with pytest.raises(InputError, match="EPSG::4267'; save it in WGS84"):
        read(json.dumps({"type": "FeatureCollection", "crs": crs, "features": [feature]}))
