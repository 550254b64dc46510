"""One event, written in the many ways that people write it. Each is read rightly, or refused with the cause."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
from datetime import date, time

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import format_time
from station_daemon.formats.read import bulk
from station_daemon.formats.read.dates import DateReader
from station_daemon.formats.read.inputs import read_event, read_places, read_sites, read_triggers
from station_daemon.records import Site

SECOND = 1_784_715_907  # 2026-07-22T10:25:07Z
SITES = [Site("Cordoba", -31.42, -64.19), Site("Rosario", -32.95, -60.65), Site("Quito", -0.51, -78.5)]
FRACTIONS_NS = [250_661_237, 251_077_019, 251_479_313]
TIMES_NS = [SECOND * 10**9 + ns for ns in FRACTIONS_NS]
AT, WHEN = "{name},{lat},{lon},", ",{s}{ns}"


def sexagesimal(degrees):
    minutes, seconds = divmod(round(abs(degrees) * 3600), 60)
    return f"{minutes // 60},{minutes % 60},{seconds}"


def event(header, row):
    rows = (
        row.format(
            name=site.station,
            lat=site.lat,
            lon=site.lon,
            south=-site.lat,
            west=-site.lon,
            lat_dms=sexagesimal(site.lat),
            lon_dms=sexagesimal(site.lon),
            s=SECOND,
            ns=ns,
            ms=ns // 10**6,
            us=ns // 1000,
            rest=f"{ns % 1000:03}",
            us_of_ms=ns // 1000 % 1000,
            ns_of_ms=f"{ns % 10**6:06}",
        )
        for site, ns in zip(SITES, FRACTIONS_NS, strict=True)
    )
    return "\n".join([header, *rows, ""])


CLEAN = event("station,lat,lon,time_ns", AT + "{s}{ns}")


@pytest.fixture
def saved(tmp_path):
    def save(data, name="in.csv"):
        (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        return tmp_path / name

    return save


def assert_is_the_event(path, *options):
    sites, times_ns, _ = read_event(path, *options)
    assert times_ns == TIMES_NS
    assert [(site.station, round(site.lat, 9), round(site.lon, 9)) for site in sites] == [
        (site.station, site.lat, site.lon) for site in SITES
    ]
    assert np.concatenate(list(read_triggers(path, SITES, *options)))["time_ns"].tolist() == TIMES_NS


TIMES = {
    "time_s,nsec": "{s},{ns}",
    "NS,tv_sec": "{ns},{s}",
    "Seconds,Microseconds": "{s},{us}.{rest}",
    "unix_s,ms,us,ns": "{s},{ms},{us_of_ms},{rest}",
    "time,time_ns": "2026-07-22T10:25:07Z,{ns}",
    "time,nanosecond": "2026-07-22T10:25:07.25Z,{ns}",
    "time,time_s": "2026-07-22T10:25:07.{ns}Z,{s}",
    "Time (µs)": "{s}{us}.{rest}",
    "epoch_ms": "{s}{ms}.{ns_of_ms}",
    "timestamp": "{s}.{ns}",
    "Time": "{s}{ns}",
    "date,time": "2026-07-22,10:25:07.{ns}",
    "Time,Date": "10:25:07.{ns}Z,22/07/2026",
    "date,time of day": "20260722,10:25:07.{ns} AM",
    "Date,Time (UTC+5:30)": "2026-07-22,15:55:07.{ns}",
    "date,time,timezone": "2026-07-21,23:25:07.{ns},UTC-11",
    "date,time,utc_offset": "2026-07-22,12:25:07.{ns},2",
    "date,time,nsec": "2026-07-22 00:00:00,12:25:07+02:00,{ns}",
    "date,seconds of day": "2026-07-22,37507.{ns}",
    "date,time_ns": "2026-07-22,{s}{ns}",
    "year,month,day,hour,minute,second,nanosecond": "2026,7,22,10,25,7,{ns}",
    "YYYY,MM,DD,hh,mm,ss": "2026,07,22,10,25,07.{ns}",
    "Year,Month,Day,Time": "2026,July,22,10:25:07.{ns}",
    "year,doy,sod": "2026,203,37507.{ns}",
    "hour,minute,time_ns": "10,25,{s}{ns}",
    "Дата,Время": "22.07.2026,10:25:07.{ns}",
    "Date (dd/mm/yy),time": "22/07/26,10:25:07.{ns}",
    "Arrival times": "2026/07/22 10:25:07.{ns}",
    "datetime": "07/22/2026 1:25:07.{ns} PM +0300",
    "utc": "22-Jul-2026 10:25:07.{ns} GMT",
    "DateTime": '"Wed, July 22, 2026 10:25:07.{ns}"',
    "time": "20260722T102507.{ns}Z",
    "Y,M,D,h,m,s,ns": "2026,7,22,10,25,7,{ns}",
    "yr,mo,dy,hr,mn,sc": "2026,7,22,10,25,7.{ns}",
    "date,h,m,s": "2026-07-22,10,25,7.{ns}",
    "yyyymmdd,hhmmss,nsec": "20260722,102507,{ns}",
    "date,hhmmss,utc_offset": "2026-07-22,2507.{ns},-10",
    "time,frac_s": "2026-07-22T10:25:07Z,0.{ns}",
    "time,zone": "2026-07-22T12:25:07.{ns},+02:00",
    "time,UTC": "2026-07-22T12:25:07.{ns},+2",
    "time,UTC offset (h)": "2026-07-22T15:55:07.{ns},5.5",
    "rx_time_ns": '="{s}{ns}"',
}
PLACES = {
    "Lat (°N),Lon (°E)": "{lat},{lon}",
    "Lat (°S),Lon (°W)": "{south},{west}",
    "latitude_south,longitude [deg west]": "{south},{west}",
    "lat,NS,lon,EW": "{south},S,{west},W",
    "lat,lon,N/S,E/W": "{lat},{west},s,West",
    "lat,dir,lon,dir": "{south},S,{west},W",
    "lat,,lon,lon_hemisphere": "{south},S,{west},W",
    "lat_deg,lat_min,lat_sec,lon_deg,lon_min,lon_sec": "-{lat_dms},-{lon_dms}",
    "lat_d,lat_m,lat_s,lat_dir,lon_d,lon_m,lon_s,lon_dir": "{lat_dms},S,{lon_dms},W",
    'Lat (°S),Lat (\'),"Lat ("")",lon': "{lat_dms},{lon}",
    "lat,lat_deg,lat_min,lat_sec,lon": "{lat},-{lat_dms},{lon}",
    "широта,долгота": "{south} ю.ш.,{west}° з. д.",
    "station_lat,station_lon": "South {south},{west} west",
    "lat,lon,station_lat,station_lon": "1,2,{lat},{lon}",
    "lat,min,sec,lon,min,sec": "-{lat_dms},-{lon_dms}",
    "lat,,,lon,,": "-{lat_dms},-{lon_dms}",
    "lat,lat',lat'',lon,lon_arcmin,lon_arcsec": "-{lat_dms},-{lon_dms}",
    "South latitude,lon (west positive)": "{south},{west}",
    "lat (+N/-S),lon (-W)": "{lat},{lon}",
    "lat (N/S),lon (E/W)": "{south}S,{west}W",
}


@pytest.mark.parametrize("header", TIMES)
def test_ways_of_writing_a_time(saved, caplog, header):
    path = saved(event(f"station,lat,lon,{header}", AT + TIMES[header]))
    read_event(path)
    assert "ignored" not in caplog.text
    assert_is_the_event(path)


@pytest.mark.parametrize("header", PLACES)
def test_ways_of_writing_a_place(saved, header):
    assert_is_the_event(saved(event(f"station,{header},time_ns", "{name}," + PLACES[header] + WHEN)))


@pytest.mark.parametrize("header", ["time_s,nsec", "date,time", "Date,Time (UTC+5:30)", "Time (µs)", "utc"])
def test_the_usual_ones_are_read_in_bulk(saved, monkeypatch, header):
    monkeypatch.delattr(bulk, "_row_values")
    assert_is_the_event(saved(event(f"station,lat,lon,{header}", AT + TIMES[header])))


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("time_s,tick", "{s}.{us},{rest}", "'tick' looks like a finer part of the time"),
        ("time_s,gps_week", "300.{ns},2428", "'gps_week' looks like a part of the time"),
        ("time_ns,clock offset", "{s}{ns},40", "'clock offset' looks like a correction"),
        ("time_ns,delay_ns,cable_delay_ns", "{s}{ns},4,40", "'cable_delay_ns' looks like a correction"),
        ("time_ns,cable delay", "{s}{ns},40", "'cable delay' has no unit"),
        ("time_ns,side", "{s}{ns},S", "'side' looks like a hemisphere"),
        ("time_ns,hemisphere", "{s}{ns},SW", "'hemisphere' looks like a hemisphere"),
        ("time_ns,datum", "{s}{ns},SK-42", "'datum' names a datum other than WGS84"),
        ("time_ns,NS", "{s}{ns},N", "both a minus sign and a hemisphere"),
        ("time_s,nsec", "{s},1{ns}", "time_s and nsec give different times"),
        ("month,day,time", "7,22,10:25:07.{ns}", "cannot give a date"),
        ("year,month,day,time", "2026,2,30,10:25:07.{ns}", "is not a real date"),
        ("date,time_local", "2026-07-22,10:25:07.{ns}", "'time_local' looks like a finer part"),
        ("time (GPS)", "2026-07-22T10:25:25.{ns}", "times must be in UTC"),
        ("time", "2026-07-22 12:25:07.{ns} CEST", "a zone must be UTC or an offset"),
        ("time,tz", "2026-07-22 12:25:07.{ns},Europe/Oslo", "is not UTC or an offset"),
        ("time", "22/07/26 10:25:07.{ns}", "a year of two digits"),
        ("time_ns,fibre (ns)", "{s}{ns},40", "looks like a correction"),
        ("time_ns,cal_ns", "{s}{ns},40", "looks like a correction"),
        ("time,time_system", "2026-07-22 10:25:25.{ns},GPS", "a time scale other than UTC"),
        ("time,utc_offset", "2026-07-22 12:25:07.{ns},120", "is not UTC or an offset"),
        ("time,dst", "2026-07-22 11:25:07.{ns},1", "looks like summer time"),
        ("time,period", "2026-07-22 10:25:07.{ns},PM", "'period' looks like a part of the time"),
        ("time,jour", "10:25:07.{ns},22/07/2026", "'jour' looks like a part of the time"),
        ("date,std,min,sec", "2026-07-22,10,25,7.{ns}", "'std' stands among the parts of the time"),
        ("time_s,unit", "0.{ns},ms", "'unit' gives a unit"),
        ("time_ns,is_south", "{s}{ns},true", "looks like a hemisphere"),
    ],
)
def test_what_could_change_a_time_or_place_is_never_ignored(saved, header, row, cause):
    with pytest.raises(InputError, match=rf"in\.csv, line \d: .*{cause}"):
        read_event(saved(event(f"station,lat,lon,{header}", AT + row)))


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("lat_dms,lon_dms", "31.2512,64.1124", "could be decimal degrees or dd.mmss"),
        ("lat,lat_frac,lon,lon_frac", "31,4200,64,1900", "'lat_frac' follows whole degrees"),
    ],
)
def test_degrees_that_may_not_be_all_of_an_angle_are_refused(saved, header, row, cause):
    with pytest.raises(InputError, match=cause):
        read_sites(saved(f"station,{header}\na,{row}\n"))


def test_columns_that_only_resemble_a_doubtful_one_are_ignored(saved):
    header = "station,lat,lon,time_ns,cable,clock,delay_sigma_ns,installed,zone"
    assert_is_the_event(saved(event(header, AT + "{s}{ns},RG58,GPS,40,2024-01-01,20")))


@pytest.mark.parametrize("text", ["3125.2000,N", "31d25m12s,N", "31-25.2,N"])
def test_other_spellings_of_an_angle(saved, text):
    assert read_sites(saved(f"station,lat,NS,lon\na,{text},3d30m36s\n")) == [Site("a", pytest.approx(31.42), 3.51)]


@pytest.mark.parametrize(
    "text",
    [
        *("20260722102507.25", "2026-203T10:25:07.25", "2026:203:10:25:07.25", "2026-07-22 10:25:07:250"),
        *("2026-07-22_10-25-07.25", "Wed Jul 22 10:25:07.25 UTC 2026", "July 22nd 2026 10:25:07.25 a.m."),
        *("22JUL2026:10:25:07.25", "22-Jul-26 10:25:07.25", "2026年7月22日 10:25:07.25", "10:25:07.25 22.07.2026"),
        "2026-07-22 10:25:07.25 +0000 UTC",
    ],
)
def test_other_spellings_of_a_date(text):
    assert DateReader("dmy", list).parse(text)[0] == SECOND * 10**9 + 250_000_000


@pytest.mark.parametrize("text", ["Jul 2026 10:25:07 5", "Jul 2026 -03", "Jul 22 10:25:07 CEST 2026", "22 Jul 10:25"])
def test_what_is_left_around_a_time_of_day_must_be_a_whole_date(text):
    with pytest.raises(ValueError, match="is not a time"):
        DateReader("dmy", list).parse(text)


@pytest.mark.parametrize(
    "title",
    [
        *("Times are local time (UTC+5)", "Storm of 22 July (GMT-3)", "Zone UTC+00:30", "times in GPS time", "TAI"),
        *("Time zone: Europe/Oslo", "All times CEST", "Timestamps are in local", "Beijing time", "Время местное"),
        *("Time scale: GPS", "Local time, to be converted to UTC", "Longitudes are west positive", "lon in deg west"),
        *("West longitudes are positive", "positive north and west", "latitude south", "Datum NAD27", "in radians"),
    ],
)
def test_a_title_or_comment_that_would_change_the_meaning_is_refused(saved, title):
    for text, line in ((f"A storm\n{title}\n{CLEAN}", 2), (f"{CLEAN}# {title}\n", 5)):
        with pytest.raises(InputError, match=rf"in\.csv, line {line}: this says"):
            read_event(saved(text))


def test_a_comment_far_down_a_file_of_triggers_is_heeded(saved):
    rows = "".join(f"Quito,{TIMES_NS[0] + 999_999 * n}\n" for n in range(30_000))
    with pytest.raises(InputError, match="line 30002: this says 'local time'"):
        list(read_triggers(saved(f"station,time_ns\n{rows}# from here on, local time\n{rows}"), SITES))


@pytest.mark.parametrize(
    ("title", "header", "row"),
    [
        *(
            (title, "lat,lon,time", "{lat},{lon},2026-07-22 10:25:07.{ns}")
            for title in (
                *("Times are UTC\n# Local time is UTC-3", "UTC, not local time", "Converted from GPS time to UTC."),
                *("Exported 2026-07-23 09:00 CEST", "GPS-timed stations, UTC+0", "Stations of the south west"),
                *("Longitude west negative", "latitude south is negative", "Dates as dd.mm.yyyy", "Mount Tai"),
            )
        ),
        ("Local time", "lat,lon,time (UTC+5)", "{lat},{lon},2026-07-22 15:25:07.{ns}"),
        ("Local time", "lat,lon,time", "{lat},{lon},2026-07-22 15:25:07.{ns}+05:00"),
        ("Cordoba (UTC-3)", "lat,lon,time", "{lat},{lon},2026-07-22 10:25:07.{ns}Z"),
        ("Cordoba (UTC-3)", "lat,lon,unix_ns", "{lat},{lon},{s}{ns}"),
        ("West positive", "lat,lon (west positive),time_ns", "{lat},{west},{s}{ns}"),
        ("Longitudes are west", "lat,lon,time_ns", "{lat},{west} W,{s}{ns}"),
    ],
)
def test_a_title_that_the_columns_bear_out_or_that_changes_nothing_is_passed(saved, title, header, row):
    assert_is_the_event(saved(event(f"# {title}\nstation,{header}", "{name}," + row)))


def test_a_z_does_not_settle_times_that_the_title_calls_local(saved):
    with pytest.raises(InputError, match="the cells say UTC"):
        read_event(saved(event("Times are local\nstation,lat,lon,time", AT + "2026-07-22T15:25:07.{ns}Z")))


def test_where_west_is_positive_east_is_negative(saved):
    assert [site.lon for site in read_sites(saved("name,lat,lon (west positive)\na,1,2.5\nb,1,-3\n"))] == [-2.5, 3]


@pytest.mark.parametrize("row", ["{s}{ms}", "{s}{us}"])
def test_unix_times_under_too_fine_a_unit_are_refused(saved, row):
    text = event("station,lat,lon,time_ns", AT + row) + f"Lima,1,2,{row.format(s=SECOND, ms=252, us=252_001)}\n"
    with pytest.raises(InputError, match=r"line 1: .* look like Unix times in a unit 1,000"):
        read_event(saved(text))
    assert read_event(saved(event("station,lat,lon,time_ns", AT + "1784{ns}")))[1][0] == 1784_250_661_237


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time", "2026-07-22T23:59:60.{ns}Z"),
        ("date,time", "22.07.2026,23:59:60.{ns}"),
        ("yyyymmdd,hhmmss,nsec", "20260722,235960,{ns}"),
        ("year,month,day,hour,minute,second", "2026,7,22,23,59,60.{ns}"),
    ],
)
def test_second_60_opens_the_next_minute(saved, header, row):
    path = saved(event(f"station,lat,lon,{header}", AT + row))
    for times_ns in (read_event(path)[1], next(read_triggers(path, SITES))["time_ns"].tolist()):
        assert list(map(format_time, times_ns)) == [f"2026-07-23T00:00:00.{ns}Z" for ns in FRACTIONS_NS]


def test_two_whole_times_must_agree_below_the_first_row_too(saved):
    text = event("station,lat,lon,time,time_ns", AT + "2026-07-22T10:25:07Z,{s}{ns}")
    with pytest.raises(InputError, match="line 4: time_ns and time give different times"):
        read_event(saved(text.replace(str(TIMES_NS[2]), str(TIMES_NS[2] + 18 * 10**9))))


def test_a_delay_and_an_error_are_read_in_any_unit(saved):
    text = "station,lat,lon,Cable delay (µs),sigma_us,position sigma [km],full scale (V/m)\na,1,2,9.5,0.25,0.002,40\n"
    assert read_sites(saved(text)) == [Site("a", 1, 2, 250, 9500, 2, 40)]
    with pytest.raises(InputError, match="line 2: the delay is not the 0 ns of the stations file"):
        list(read_triggers(saved(event("station,time_ns,delay_ns", "{name},{s}{ns},40")), SITES))


def test_each_ignored_column_is_named_once_for_all_files(saved, caplog):
    paths = [saved(event("station,time_ns,notes,,min", "{name},{s}{ns},x,y,3"), name) for name in "ab"]
    assert len(np.concatenate(list(read_triggers(paths, SITES)))) == 6
    assert caplog.messages == [f"{paths[0]}, line 1: ignored columns: 'notes', number 4, 'min'"]


@pytest.mark.parametrize(
    ("header", "row", "remark"),
    [
        ("time_ns", "1784{ns}", "land in January 1970"),
        ("time", "10:25:07.{ns}", "land in January 1970"),
        ("time_s", "{s}.{ms}0002", "a 64-bit float"),
    ],
)
def test_doubtful_times_are_questioned(saved, caplog, header, row, remark):
    text = event(f"station,lat,lon,{header}", AT + row)
    read_event(saved(re.sub(r"\d{10}\.\d+", lambda found: f"{float(found[0]):.7f}", text)))
    assert remark in caplog.text


def test_day_and_month_are_settled_by_the_file_or_the_flag(saved):
    rows = "station,time\n" + "Quito,02.07.2026 10:00:00.000000001\n" * 30_000
    first = {"dmy": "2026-07-02", "mdy": "2026-02-07"}
    for order, last in (("dmy", "13.07.2026"), ("mdy", "07.13.2026")):
        for path, flag in ((saved(rows), order), (saved(f"{rows}Quito,{last} 10:00\n", "b"), "")):
            assert format_time(next(read_triggers(path, SITES, flag))["time_ns"][0].item())[:10] == first[order]
    with pytest.raises(InputError, match=r"line 3: .* is in the order mdy, but"):
        list(read_triggers(saved("station,time\nQuito,13/07/2026\nQuito,07/13/2026\n"), SITES))


@given(st.text("0123456789-/.:, TZ+APMJul", max_size=32))
def test_any_text_is_a_time_or_has_a_cause(text):
    try:
        assert abs(DateReader("", list).parse(text)[0]) < 2**63
    except ValueError as error:
        assert re.match("is |has |may ", str(error))


def zipped(*texts):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for number, text in enumerate(texts):
            archive.writestr(f"{number}.csv", text)
    return data.getvalue()


def workbook(*sheets):
    book = openpyxl.Workbook(write_only=True)
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"s{number}")
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compressed_files(saved, monkeypatch, pack):
    data = pack(CLEAN.encode("utf-16"))
    assert_is_the_event(saved(data))
    with pytest.raises(InputError, match="cannot be unpacked"):
        read_event(saved(data[:-30]))
    pipe = io.BytesIO(data)
    pipe.seekable = lambda: False
    monkeypatch.setattr(sys, "stdin", type("Stdin", (), {"buffer": pipe}))
    assert read_event("-")[1] == TIMES_NS


def test_what_cannot_be_unpacked_safely_is_refused(saved):
    with pytest.raises(InputError, match="holds 2 files"):
        read_event(saved(zipped(CLEAN, CLEAN)))
    bomb = gzip.compress(b"station,time_ns,note\n") + gzip.compress(b"Quito,1,%b\n" % (b"x" * 10_000) * 100) * 30
    with pytest.raises(InputError, match="unpacks to over 200 times its size"):
        list(read_triggers(saved(bomb), SITES))


def test_a_workbook_with_typed_cells_and_a_sheet_of_notes(saved, caplog):
    rows = [["An event"], [], ["Station", "Lat", "Lon", "Date", "Time", "ns"]]
    rows += [
        [s.station, s.lat, s.lon, date(2026, 7, 22), time(10, 25, 7), ns]
        for s, ns in zip(SITES, FRACTIONS_NS, strict=True)
    ]
    assert_is_the_event(saved(workbook([["Notes"]], rows)))
    assert "sheet 's0': a sheet without the columns" in caplog.text
    rows[4][1] = 95
    with pytest.raises(InputError, match="line 5: Lat '95' is past 90"):
        read_event(saved(workbook(rows)))
    rounded = [["station", "lat", "lon", "time_ns"], *([s.station, 1, 2, float(TIMES_NS[0])] for s in SITES)]
    with pytest.raises(InputError, match="rounded"):
        read_event(saved(workbook(rounded)))


ROWS = [line.split(",") for line in CLEAN.splitlines()]


def test_every_sheet_with_the_columns_is_read(saved):
    assert_is_the_event(saved(workbook(ROWS[:2], [["Notes"]], [row[::-1] for row in (ROWS[0], *ROWS[2:])])))
    assert read_sites(saved(workbook([row[:3] for row in ROWS], ROWS))) == SITES


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ([ROWS[0], ["Quito", 1, 2, 3]], "'s1', line 2: station 'Quito' is repeated; it is on line 4 of .*'s0'"),
        (ROWS[1:], "'s1', line 1: this looks like a row of"),
        ([["station", "lat", "lon", "tme_ns"], *ROWS[1:]], "'s1', line 2: this looks like a row of"),
        ([["Notes"], ["Clock", "local time"]], "'s1', line 2: this says 'local time'"),
        ([["name", *ROWS[0][1:]], ["Pool", 1, 2, 3]], "may not all list stations"),
    ],
)
def test_another_sheet_that_puts_the_result_in_doubt_is_refused(saved, other, cause):
    with pytest.raises(InputError, match=cause):
        read_event(saved(workbook(ROWS, other)))


PAPER = """Table 1. The initial data of the problem.

Region Stations\tLongitude, deg\tLatitude, deg\tArrival times, s\t\u03b1_i
Taraz\t71.3980\t42.8984\t0.00453956\t0.213602471
Balkhash\t74.9950\t46.8481\t0.00455022\t0.214104062
Almaty\t76.9286\t43.2567\t0.00563859\t0.265315748
"""  # Shpadi et al. 2021, CC BY 4.0
MARKDOWN = re.sub(r"(?m)^.*\t.*$", lambda line: "| " + line[0].replace("\t", " | ") + " |", PAPER)


@pytest.mark.parametrize(
    "text", [PAPER, PAPER.replace("\t", "    "), MARKDOWN.replace("| Taraz", "|---|---|---|--:|---|\n| Taraz")]
)
def test_the_table_of_the_paper_as_it_is_pasted(saved, text):
    sites, times_ns, _ = read_event(saved(text))
    assert (sites[0], times_ns) == (Site("Taraz", 42.8984, 71.398), [4539560, 4550220, 5638590])


def test_a_name_in_another_case_is_the_station_unless_two_are(saved):
    path = saved("station,time_ns\nQUITO,1\ncordoba,2\nQuito,3\n")
    assert next(read_triggers(path, SITES))["station"].tolist() == [2, 0, 2]
    with pytest.raises(InputError, match="did you mean 'Quito' or 'quito'"):
        next(read_triggers(path, [*SITES, Site("quito", 0, 0)]))


def test_places(saved):
    text = "Place;Latitude;Longitude;Radius (m)\nPool;43,5 N;76°30';2500\nRoof;1;2;\n"
    assert read_places(saved(text)) == [("Pool", 43.5, 76.5, 2.5), ("Roof", 1, 2, 16)]
    with pytest.raises(InputError, match="'radius' has no unit"):
        read_places(saved(text.replace("Radius (m)", "radius")))
    with pytest.raises(InputError, match="line 3: place 'Pool' is repeated"):
        read_places(saved(text.replace("Roof", "Pool")))
