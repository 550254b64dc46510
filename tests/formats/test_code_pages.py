"""Whichever code page is guessed, a file gives the right values or is refused."""

from contextlib import suppress
from itertools import product

import pytest

from station_daemon.basics import text
from station_daemon.basics.errors import InputError
from station_daemon.formats.read.inputs import read_event, read_sites, read_triggers
from station_daemon.records import Site

PAGES = ("cp1250", "cp1251", "cp1252", "cp1254", "cp932", "gb18030")


@pytest.fixture
def saved(tmp_path, monkeypatch):
    def saved(data, guess):
        monkeypatch.setattr(text, "_encoding", lambda *_: guess)
        (tmp_path / "file").write_bytes(data)
        return tmp_path / "file"

    return saved


def stations_of(path, *names):
    return [names[n] for batch in read_triggers(path, [Site(name, 0, 0) for name in names]) for n in batch["station"]]


@pytest.mark.parametrize(("name", "page"), [("Уфа", "cp1251"), ("Muğla", "cp1254"), ("Győr", "cp1250")])
@pytest.mark.parametrize("plain_rows", [0, 150_000])
def test_a_lone_short_name_finds_its_station(tmp_path, name, page, plain_rows):
    (tmp_path / "file").write_bytes(("station,time_ns\n" + "a,1\n" * plain_rows + f"{name},2\n").encode(page))
    assert stations_of(tmp_path / "file", "a", name)[-1] == name


def test_joined_files_of_two_encodings_find_their_stations(tmp_path):
    (tmp_path / "file").write_bytes("station,time_ns\nТомск,1\n".encode() + "Томск,2\n".encode("cp1251"))  # noqa: RUF001
    assert stations_of(tmp_path / "file", "a", "Томск") == ["Томск"] * 2


@pytest.mark.parametrize(("name", "page", "other"), [("№5", "cp1251", "15"), ("Čas", "cp1250", "Èas")])
def test_a_wrong_guess_never_gives_a_trigger_to_another_station(saved, name, page, other):
    with pytest.raises(InputError, match=r"line 2: .* could be .* save both files as UTF-8"):
        stations_of(saved(f"station,time_ns\n{name},1\n".encode(page), "cp1252"), other, name)


@pytest.mark.parametrize(
    "table",
    [
        "station,lat,lon\na,43°15´24”S,7º30’W\n",  # noqa: RUF001
        "station,lat,lon\na,43.5°S,–7.5°\n",  # noqa: RUF001
        "station,lat,lon\na,43.5 ю.ш.,7.5 з.д.\n",
        "station,Lat (°S),lon,Delay (µs)\na,43.5,7.5,2\n",
        "station;lat;lon;delay_ns\na;43,5;7,5;1\u00a0250\n",
        "station,lat,lon,задержка (нс)\na,43.5,7.5,250\n",
        "station,lat,полушарие,lon\na,43.5,Ю,7.5\n",
        "station|lat|lon|sigma_ns\nУфа|54.7|55.9|100\n",  # noqa: RUF001
        "lat|lon|station|sigma_ns|delay_ns\n35.5|139.5|ポ|100|\n",
    ],
)
def test_a_wrong_guess_never_changes_a_number(saved, table):
    def numbers(data, guess):
        return [(site.lat, site.lon, site.sigma_ns, site.delay_ns) for site in read_sites(saved(data, guess))]

    right = numbers(table.encode(), "utf-8")
    for page, guess in product(PAGES, PAGES):
        with suppress(UnicodeEncodeError, *[InputError] * (page != guess or "ポ" in table)):
            assert numbers(table.encode(page), guess) == right, (page, guess)


def test_a_wrong_guess_hides_no_title_that_speaks_of_local_time(saved):
    table = "время местное\nstation,lat,lon,time\na,1,2,2026-07-02 10:00:00.000000123\n"
    with pytest.raises(InputError, match="this says 'время местное'"):
        read_event(saved(table.encode("cp1251"), "cp1252"))
