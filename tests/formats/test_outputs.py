import csv
import io
import json
import math
import subprocess
import sys
import unicodedata
from dataclasses import replace
from itertools import repeat

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import format_time
from station_daemon.formats.read.inputs import read_sites, read_triggers
from station_daemon.formats.write.outputs import (
    FORMATS,
    flashes_text,
    stroke_fields,
    write_sites,
    write_strokes,
    write_triggers,
)
from station_daemon.formats.write.rows import write_rows
from station_daemon.records import Flash, Pick, Site, Solution, Stroke, new_triggers
from tests.support import need_program

TIME, TIME_NS = "2026-07-02T10:00:00.000123457Z", 1782986400_000123457
PLAIN = Stroke("a1", TIME_NS, 43.25, -179.5, 5, 120.0, 30.0, 45.0, 1.5, flash="a1")
PLAIN = replace(PLAIN, picks=(Pick("almaty", TIME_NS + 1, -3.14, 50.0),))
MIRRORED = replace(PLAIN, id="a2", lon=10.0, alt=Solution(TIME_NS + 2, -40.0, 20.0, 900.0, 80.0, 10.0), revision=2)
MIRRORED = replace(MIRRORED, peak_current_ka=-12.5, type="cloud", current_assumed=True)


def written(write, *arguments):
    file = io.StringIO()
    write(*arguments, file)
    return file.getvalue()


def write_flashes(flashes, format, file):
    file.writelines(flashes_text(flashes, format))


def test_csv():
    """Later releases may add columns at the end."""
    lines = written(write_strokes, [PLAIN, MIRRORED], "csv").splitlines()
    assert [",".join(line.split(",")[:21]) for line in lines] == [
        "id,time,time_ns,lat,lon,stations,semi_major_m,semi_minor_m,azimuth_deg,chi2,ambiguous,"
        "alt_lat,alt_lon,alt_time_ns,flash,alt_semi_major_m,alt_semi_minor_m,alt_azimuth_deg,"
        "peak_current_ka,type,current_assumed",
        f"a1,{TIME},{TIME_NS},43.2500000,-179.5000000,5,120.00,30.00,45.0000,1.500,false,,,,a1,,,,,,false",
        f"a2,{TIME},{TIME_NS},43.2500000,10.0000000,5,120.00,30.00,45.0000,1.500,true,"
        f"-40.0000000,20.0000000,{TIME_NS + 2},a1,900.00,80.00,10.0000,-12.50,cloud,true",
    ]


@given(st.lists(st.floats(width=32, allow_nan=False, allow_infinity=False), min_size=1), st.integers(-(2**62), 2**62))
def test_numbers_keep_their_decimals_with_orjson_and_without(numbers, time_ns):
    columns = {"sigma_ns": 2, "amplitude": 6, "rise_ns": 0}
    triggers = new_triggers(len(numbers), time_ns=time_ns, **dict.fromkeys(columns, numbers))
    text = written(write_triggers, [triggers], [Site("a", 1, 2)], "csv")
    for row, number in zip(csv.DictReader(io.StringIO(text)), numbers, strict=True):
        assert (row["time"], row["time_ns"]) == (format_time(time_ns), str(time_ns))
        assert [row[name] for name in columns] == [f"{number:.{decimals}f}" for decimals in columns.values()]
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "orjson", None)  # as in a station's install
        assert written(write_triggers, [triggers], [Site("a", 1, 2)], "csv") == text


def test_strokes_without_picks_among_others():
    for strokes in ([replace(PLAIN, picks=())], [replace(PLAIN, picks=PLAIN.picks * count) for count in (0, 2, 0, 1)]):
        lines = written(write_strokes, strokes, "jsonl").splitlines()
        assert list(map(json.loads, lines)) == list(map(stroke_fields, strokes))


def test_the_table_says_when_a_currents_scale_is_assumed(caplog):
    written(write_strokes, [PLAIN], "table")
    assert not caplog.messages
    written(write_strokes, [PLAIN, MIRRORED], "table")
    assert caplog.messages == ["strokes whose current has an assumed scale, since no station gave full_scale_v_m: 1"]


def test_every_format_but_ualf_gives_the_probability():
    strokes = [PLAIN, replace(PLAIN, probability=0.8754)]
    rows = csv.DictReader(io.StringIO(written(write_strokes, strokes, "csv")))
    assert [row["probability"] for row in rows] == ["", "0.875"]
    lines = written(write_strokes, strokes, "jsonl").splitlines()
    assert [json.loads(line)["probability"] for line in lines] == [None, 0.875]
    features = json.loads(written(write_strokes, strokes, "geojson"))["features"]
    assert [feature["properties"]["probability"] for feature in features] == [None, 0.875]
    header, _, last = written(write_strokes, strokes, "table").splitlines()
    assert last[: header.index("  flash")].endswith(" 0.88") and "probability  flash" in header


def test_json_holds_what_the_csv_does():
    (row,) = csv.DictReader(io.StringIO(written(write_strokes, [MIRRORED], "csv")))
    fields = json.loads(written(write_strokes, [MIRRORED], "jsonl"))
    assert row.keys() ^ fields.keys() == {"time_ns", "alt_time_ns", "alt_time", "revision", "picks"}
    for key in row.keys() & fields.keys():
        assert fields[key] == (row[key] if isinstance(fields[key], str) else json.loads(row[key] or "null"))


def test_json_has_times_as_text_and_no_infinity():
    strokes = [replace(PLAIN, semi_major_m=math.inf), MIRRORED]
    plain, mirrored = map(json.loads, written(write_strokes, strokes, "jsonl").splitlines())
    assert (plain["time"], plain["alt_time"], plain["semi_major_m"], plain["ambiguous"]) == (TIME, None, None, False)
    assert (mirrored["alt_time"], mirrored["revision"]) == ("2026-07-02T10:00:00.000123459Z", 2)
    assert not [key for key in mirrored if key.endswith("time_ns")]
    assert plain["picks"] == [
        {"station": "almaty", "time": "2026-07-02T10:00:00.000123458Z", "residual_ns": -3.1, "sigma_ns": 50.0}
        | {"phase": "ground", "amplitude": None}
    ]


@pytest.mark.parametrize(
    ("write", "items", "expected"),
    [
        (write_strokes, [PLAIN, MIRRORED], ["Count: 2", "POINT (-179.5 43.25)", "alt_lat (Real) = -40"]),
        (write_strokes, [], ["Count: 0"]),
        (write_flashes, [Flash("a1", TIME_NS, 1.0, 2.0, 3, 5000, False)], ["POINT (2 1)", "strokes (Integer) = 3"]),
        (write_sites, [Site("Алматы", 43.0, 77.0)], ["POINT (77 43)", "station (String) = Алматы"]),
    ],
)
def test_gdal_reads_the_geojson(tmp_path, write, items, expected):
    path = tmp_path / "out.geojson"
    path.write_text(written(write, items, "geojson"))
    report = subprocess.run([need_program("ogrinfo"), "-al", path], capture_output=True, encoding="utf-8", check=True)
    assert not report.stderr
    assert [text for text in expected if text not in report.stdout] == []


def test_ualf_carries_current_and_type_and_owns_up_to_what_it_cannot(caplog):
    weak = replace(PLAIN, peak_current_ka=-0.3, type="ground")
    plain, cloud, weak = written(
        write_strokes, [PLAIN, MIRRORED, replace(MIRRORED, alt=None), weak], "ualf"
    ).splitlines()
    assert (
        plain == "0 2026 07 02 10 00 00 123457 43.250000 -179.500000 0 0 5 2 45.00 0.120 0.030 1.50 0.0 0.0 0.0 0 0 0 1"
    )
    assert [(line.split()[10], line.split()[21]) for line in (cloud, weak)] == [("-12", "1"), ("-1", "0")]
    assert all(words in caplog.text for words in ("second solution", "unknown current", "unknown type", "assumed"))


def test_ualf_keeps_to_its_ranges(caplog):
    (line,) = written(write_strokes, [replace(PLAIN, semi_major_m=6e4), replace(PLAIN, chi2=2e3)], "ualf").splitlines()
    assert line.split()[15:18] == ["0.120", "0.030", "999.99"]
    assert "axis over 50 km: 1" in caplog.text
    wild = replace(PLAIN, peak_current_ka=-2e4, stations=120, azimuth_deg=200.5, semi_minor_m=math.inf, chi2=math.nan)
    wild, circle = written(write_strokes, [wild, replace(PLAIN, azimuth_deg=math.nan)], "ualf").splitlines()
    assert wild.split()[10:18] == ["-9999", "0", "99", "99", "20.50", "0.120", "0.120", "999.99"]
    assert circle.split()[14] == "0.00"


@pytest.mark.parametrize("format", FORMATS)
def test_output_is_streamed(format):
    class ShortPipe(io.StringIO):
        def write(self, text):
            if self.tell() > 5000:
                raise BrokenPipeError
            return super().write(text)

    with pytest.raises(BrokenPipeError):
        write_strokes(repeat(PLAIN), format, ShortPipe())


def test_the_table_lines_up_and_defuses_control_characters():
    rows = [("a", 1.5, None), ("b\x1b", -10.25, 7)]
    assert written(write_rows, ["name", "lat", "n"], rows, "table").splitlines() == [
        "name      lat  n",
        "a        1.50",
        "b\\x1b  -10.25  7",
    ]


def test_formats_that_do_not_fit_are_refused():
    with pytest.raises(InputError, match="triggers have no place"):
        written(write_triggers, [], [], "geojson")
    with pytest.raises(InputError, match="not flashes"):
        written(write_flashes, [], "ualf")


@pytest.mark.slow
@given(st.text("=+-@#'\",;| a7Жé()", min_size=1, max_size=8).filter(lambda name: name == name.strip()))
def test_any_name_stays_text_in_a_spreadsheet_and_comes_back(tmp_path_factory, name):
    folder = tmp_path_factory.getbasetemp()
    sites = [Site(unicodedata.normalize("NFC", name), 1.5, -2.25, 50.0, -1.25, 3.0)]
    triggers = new_triggers(2, time_ns=[TIME_NS, TIME_NS + 1], sigma_ns=[8.1, 0], amplitude=[np.nan, -1e-5])
    (folder / "sites.csv").write_text(written(write_sites, sites, "csv"), encoding="utf-8")
    (folder / "triggers.csv").write_text(written(write_triggers, [triggers], sites, "csv"), encoding="utf-8")

    cell = list(csv.reader(io.StringIO(written(write_sites, sites, "csv"))))[1][0]
    assert cell[0] not in "=+-@"
    assert read_sites(folder / "sites.csv") == sites
    assert next(read_triggers(folder / "triggers.csv", sites)).tobytes() == triggers.tobytes()
