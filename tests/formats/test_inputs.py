import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import format_time
from station_daemon.formats.read import bulk
from station_daemon.formats.read.inputs import read_event, read_sites, read_triggers
from station_daemon.records import Site

EXAMPLES = Path(__file__).parents[2] / "examples"
CLEAN = (EXAMPLES / "kazakhstan.csv").read_text()
SITES = [Site("Taraz", 42.8984, 71.398), Site("Balkhash", 46.8481, 74.995), Site("Almaty", 43.2567, 76.9286)]
TIMES_NS = [4539560, 4550220, 5638590]
DATE_NS = 1782986400_000000000  # 2026-07-02T10:00:00Z


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("inputs") / "in.csv"

    def save(text):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return save


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


def all_triggers(path):
    return np.concatenate(list(read_triggers(path, SITES)))


WAYS_OF_SAVING = {
    "clean": CLEAN,
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": each_line(lambda line: '"' + line.replace(",", '","').replace(".", ",") + '"'),
    "aligned with spaces": each_line(lambda line: "  " + line.replace(",", "   ") + " "),
    "padded": CLEAN.replace(",", " , "),
    "synonyms": CLEAN.replace("station,lat,lon,time_s", "Name,Latitude (deg), LONGITUDE ,Time [s]"),
    "titles": "sep=,\nStation lat lon time of one stroke\nExported:,2026-07-02\n\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\nB", "\n\n  \n# moved in May, see log\nB") + ",,,\n,,,\n\x1a",
    "trailing separator": each_line(lambda line: line + ","),
    "reversed": each_line(lambda line: ",".join(reversed(line.split(",")))),
    "notes of two lines": each_line(lambda line: line + ',"a\nnote"'),
    "joined files": CLEAN.replace("\nA", "\n\ufeffstation,lat,lon,time_s\nA"),
    "hemispheres": CLEAN.replace("42.8984,71.3980", "42.8984°N,E 71.398"),
}


@pytest.mark.parametrize("text", WAYS_OF_SAVING.values(), ids=WAYS_OF_SAVING)
def test_each_way_of_saving_gives_the_clean_result(saved, text):
    assert read_event(saved(text)) == (SITES, TIMES_NS, None)
    assert all_triggers(saved(text))[["station", "time_ns"]].tolist() == list(enumerate(TIMES_NS))


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    assert read_sites("-") == SITES


def test_optional_columns_of_stations(saved):
    text = "station;lat;lon;sigma_ns;delay_ns;position_sigma_m\na;1,5;2;50;-1,250;3\nb;3;4;;\n"
    assert read_sites(saved(text)) == [Site("a", 1.5, 2, 50, -1.25, 3), Site("b", 3, 4, 1000, 0, 0)]


def test_na_is_an_empty_cell_and_a_no_break_space_is_a_space(saved):
    assert read_sites(saved("station,lat,lon,sigma_ns,delay_ns\nLa\u00a0Paz,1,2,NA,NaN\n")) == [Site("La Paz", 1, 2)]


def test_a_stations_sign(saved):
    text = "station,lat,lon,sign\na,1,2,1\nb,3,4,-1\nc,5,6,\nd,7,8,+1\n"
    assert [site.sign for site in read_sites(saved(text))] == [1, -1, None, 1]
    for bad in ("0", "0.5", "2", "W"):
        with pytest.raises(InputError, match=f"line 6: sign '{bad}'"):
            read_sites(saved(f"{text}e,9,9,{bad}\n"))
    with pytest.raises(InputError, match="looks like a hemisphere"):
        read_event(saved("station,lat,lon,sign,time_ns\na,1,2,-1,5\n"))


@pytest.mark.parametrize(
    "text", ["2026-07-02T10:00:00.000000123Z", "2026-07-02 10:00:00.000000123", "2026-07-02T15:00:00.000000123+05:00"]
)
def test_iso_times(saved, text):
    assert read_event(saved(f"station,lat,lon,time\na,1,2,{text}"))[1] == [DATE_NS + 123]
    assert all_triggers(saved(f"station,time\nTaraz,{text}"))["time_ns"].tolist() == [DATE_NS + 123]


def with_times(column, *times):
    return f"station,lat,lon,{column}\n" + "".join(f"s{n},1,{n},{time}\n" for n, time in enumerate(times))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "in.csv: the file is empty"),
        ("Taraz,42.9,71.4,0\n", "found no header row"),
        ("station,lat,lon,time_s\n", "no stations below the header"),
        (CLEAN.replace("lon", "east"), "line 1: no column for lon among 'station', 'lat', 'east'"),
        (CLEAN.replace("time_s", "time_s,Lat"), "line 1: two columns are called 'Lat'"),
        (CLEAN.replace("time_s", "time_s,sigma"), "line 1: column 'sigma' .* give it as sigma_ns"),
        (CLEAN.replace("time_s", "time"), "line 2: time '0.00453956' is a number with no unit"),
        (CLEAN.replace("Almaty", "Taraz"), "line 4: station 'Taraz' is repeated; it is on line 2"),
        (CLEAN.replace("Almaty", "Total"), "line 4: 'Total' looks like a spreadsheet's summary row"),
        ("title\n\n" + CLEAN.replace("46.8", "96.8"), "line 5: lat '96.8481' is past 90"),
        (CLEAN.replace("Taraz", ",deg,deg,(ms)\nTaraz"), "line 2: this looks like a row of units"),
        (CLEAN.replace("46.8481", ""), "line 3: lat is empty"),
        (CLEAN.replace(".", ","), "line 2: 7 cells under 4 column names; put numbers with a decimal comma"),
        (CLEAN.replace("Balkhash", '"Balkhash'), "line 3: a quotation mark .* never closed"),
        (CLEAN.replace("Balk", "Ba\x1blk"), "line 3: station .* control character"),
        (with_times("time_ns", "1.78304E+18"), "line 2: time_ns '1.78304E.18' has been rounded"),
        (with_times("time_ns", *(DATE_NS + n * 130_000 for n in (1, 2, 3))), "line 2: .* rounded to 10 us"),
        (with_times("time_ns", *(int(float(DATE_NS + n**9)) for n in (3, 4, 5))), "line 2: .* 64-bit float"),
        (with_times("time_s", DATE_NS + 1), "line 2: .* too large for a time"),
        (
            with_times("time", "02/07/2026 10:00"),
            "line 2: time '02/07/2026 10:00' may have the day or the month first; give --date-order",
        ),
        (
            with_times("time,time_ns", "2026-07-02T10:00:00.5Z,900000001"),
            "line 2: time and time_ns give different times",
        ),
        (with_times("time_ns,sigma_ns", "1,-5"), "line 2: sigma_ns '-5' is below 0"),
    ],
)
def test_refusals_name_the_line_and_cause(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_event(saved(text))


def test_a_missing_file_is_bad_input(tmp_path):
    with pytest.raises(InputError, match=r"none\.csv: cannot be read: No such file"):
        read_sites(tmp_path / "none.csv")


def test_a_misspelt_column_is_refused_and_a_row_commented_out_is_mentioned(saved, caplog):
    with pytest.raises(InputError, match="line 1: column 'dealy_ns' looks like a misspelt delay_ns"):
        read_sites(saved("station,lat,lon,dealy_ns\nb,3,4,5\n"))
    assert read_sites(saved("station,lat,lon,signal\n#a,1,2,5\nb,3,4,5\n")) == [Site("b", 3, 4)]
    assert "line 2: skipped as a comment" in caplog.text


def test_a_long_file_comes_in_pieces_and_a_late_fault_has_its_line(saved):
    rows = "".join(f"Taraz,{DATE_NS + n}\n" for n in range(50_000))
    batches = read_triggers(saved(f"station,time_ns\n{rows}almati,5\n"), SITES)
    assert 0 < len(next(batches)) < 50_000
    with pytest.raises(InputError, match="line 50002: station 'almati' is not in the stations file; did you mean 'Al"):
        list(batches)


def test_quoted_line_breaks_survive_the_cuts_of_a_long_file(saved):
    note = '"' + "a line of a long note\n" * 200 + '"'
    text = "station,time_ns,note\n" + "".join(f"Taraz,{n},{note}\n" for n in range(300))
    assert all_triggers(saved(text))["time_ns"].tolist() == list(range(300))


def outcome(path):
    try:
        return b"".join(batch.tobytes() for batch in read_triggers(path, SITES))
    except InputError as error:
        return str(error)


def refuse(*_):
    raise ValueError


SPELLINGS = {"time_ns": str, "time_s": lambda ns: f"{ns // 10**9}.{ns % 10**9:09}", "time": format_time}


@pytest.mark.parametrize("column", SPELLINGS)
def test_plain_files_never_need_the_slow_reader(saved, monkeypatch, column):
    expected = [(DATE_NS + 7, 2, 8.5, -0.25), (12, 0, 0.0, 3.0), (DATE_NS - 1, 1, 20.0, 1.0)]
    rows = [f'"{SITES[i].station}",{SPELLINGS[column](ns)},{sigma or ""},{size}' for ns, i, sigma, size in expected]
    monkeypatch.delattr(bulk, "_row_values")
    triggers = all_triggers(saved("\n".join([f"station,{column},sigma_ns,amplitude", *rows])))
    assert triggers[["time_ns", "station", "sigma_ns", "amplitude"]].tolist() == expected


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [
        ("time_ns", "5", "0x10"),
        ("time_s", "1.5", "1.78304E+09"),
        ("time_s", "1.5", "9999999999.5"),
        ("time_s", "1.5", "19999999999.5"),
        ("time_s", "1.5", "."),
        ("time_s", "1.5", ""),
        ("time", "2026-07-02T10:00:00.5Z", "2026-07-02T10:00:00.5:250"),
        ("time_ns,sigma_ns", "5,1", "5,inf"),
        ("time_ns,note", "5,a", '5,"a'),
    ],
)
def test_what_only_pyarrow_would_read_is_refused(saved, column, good, bad):
    with pytest.raises(InputError, match="line 402"):
        all_triggers(saved(f"station,{column}\n" + f"Taraz,{good}\n" * 400 + f"Taraz,{bad}\n"))


def test_every_kind_of_column_is_read_alike_in_bulk_and_without_pyarrow(saved, monkeypatch):
    header = "station,time,time_ns,sigma_ns,amplitude,edge_ns,clipped\n"
    rows = [f"{format_time(DATE_NS + 7)},{DATE_NS + 7},{rest}\n" for rest in (f"8.5,,{DATE_NS},true", ",-0.25,,")]
    path = saved(header + "".join(f"{name},{row}" for name in ("Taraz", "ALMATY") for row in rows * 5))
    with monkeypatch.context() as patch:
        patch.delattr(bulk, "_row_values")
        fast = all_triggers(path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert fast.tobytes() == all_triggers(path).tobytes()
    assert fast[["station", "edge_ns", "clipped"]][10].tolist() == (2, DATE_NS, True)


@pytest.mark.slow
@pytest.mark.parametrize("column", SPELLINGS)
def test_reading_imports_only_what_it_needs(saved, column):
    path = saved(f"station,lat,lon,{column}\nTaraz,1,2,{SPELLINGS[column](DATE_NS)}\n")
    program = (
        f"import sys; from {read_triggers.__module__} import *; "
        "list(read_triggers(sys.argv[1], read_sites(sys.argv[1]))); print(*sys.modules)"
    )
    modules = subprocess.run([sys.executable, "-c", program, path], capture_output=True, text=True, check=True).stdout
    assert not {"pandas", "chardet", *["pyarrow.compute"] * (column == "time_ns")} & set(modules.split())


@pytest.mark.slow
@given(
    column=st.sampled_from(list(SPELLINGS)),
    separator=st.sampled_from(",;"),
    rows=st.lists(st.tuples(st.sampled_from(SITES), st.integers(0, 2**63), st.integers(0, 10**5)), max_size=4),
    damage=st.tuples(st.integers(0, 120), st.integers(0, 2), st.text('09.,;-+e "#\nT', max_size=2)),
)
def test_the_short_cut_agrees_with_the_careful_reader(saved, column, separator, rows, damage):
    body = "".join(f"{site.station},{SPELLINGS[column](ns)},{sigma / 1000}\n" for site, ns, sigma in rows)
    body = body if separator == "," else body.replace(",", ";").replace(".", ",")
    start, length, insert = damage
    path = saved(separator.join(["station", column, "sigma_ns\n"]) + body[:start] + insert + body[start + length :])
    fast = outcome(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bulk, "_plain_columns", refuse)
        assert fast == outcome(path)
