"""The files of stations, of one event, of triggers and of places. "-" is standard input."""

import argparse
import difflib
import math
import os
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.errors import InputError
from station_daemon.basics.text import readings
from station_daemon.formats.read import cells
from station_daemon.formats.read.bulk import read_columns
from station_daemon.formats.read.dates import DATE_ORDERS
from station_daemon.formats.read.sheets import open_tables
from station_daemon.formats.read.sources import FilePath, Rendered, Source
from station_daemon.formats.read.table import Block, Reading, Row, Table
from station_daemon.records import SIGNS, Site, Trigger, Triggers, new_triggers
from station_daemon.records.columns import WAVE_COLUMNS
from station_daemon.records.fields import fields_of

Wave = tuple[float, float]  # the speed and the path error that were learnt with a network's delays
_Entry = TypeVar("_Entry")

MOST_ROWS = 10_000  # of stations or places
PLACE_RADIUS_KM = 16.0  # the ten miles of the usual safety rule

_SITE_OPTIONS = {name: row for name, row in fields_of(Site).items() if name not in ("station", "lat", "lon")}
_TRIGGER_OPTIONS = {name: row for name, row in fields_of(Trigger).items() if name != "time_ns"}
_SUMMARY_ROWS = {"total", "totals", "grand total", "sum", "average", "mean", "итого"}
_UNIX_DATES_FROM_NS = 10**18  # 2001; smaller times have an origin of their own


class ListedPlace(NamedTuple):
    name: str
    lat: float
    lon: float
    radius_km: float


def add_date_order(parser: argparse.ArgumentParser) -> None:
    """The flag whose value the readers take as `date_order`."""
    advice = "whether 02/07/2026 has the day or the month first, where the file does not show it"
    parser.add_argument("--date-order", choices=DATE_ORDERS, default="", help=advice)


def read_network(source: Source) -> tuple[list[Site], Wave | None]:
    """The stations, and the speed and path error that were saved with their delays, if any were."""
    with open_tables(source, ["station", "lat", "lon"], [*_SITE_OPTIONS, *WAVE_COLUMNS]) as tables:
        rows, sites = _listed(tables, "station", _site)
    return sites, _wave(rows)


def read_sites(path: FilePath) -> list[Site]:
    return read_network(path)[0]


def read_event(path: FilePath, date_order: str = "") -> tuple[list[Site], list[int], Wave | None]:
    """The stations that heard one stroke, when each did, and the wave as in a stations file."""
    reading = Reading(date_order)
    options = [name for name in _SITE_OPTIONS if name != "sign"]  # no use here, so it more likely is a hemisphere
    with open_tables(path, ["station", "lat", "lon", "time"], [*options, *WAVE_COLUMNS], reading) as tables:
        rows, arrivals = _listed(tables, "station", lambda row: (_site(row), row.time_ns()))
    sites, times_ns = [site for site, _ in arrivals], [time_ns for _, time_ns in arrivals]
    _check_rounding(rows[0], np.array(times_ns, np.int64), reading)
    return sites, times_ns, _wave(rows)


def read_places(path: FilePath) -> list[ListedPlace]:
    with open_tables(path, ["name", "lat", "lon"], ["radius_km"]) as tables:
        return _listed(tables, "name", _place)[1]


def read_triggers(
    sources: Source | Sequence[Source], sites: Sequence[Site], date_order: str = ""
) -> Iterator[Triggers]:
    """The triggers of one file or several, in their order, some thousands at a time."""
    reading, stations = Reading(date_order), _StationNames(sites)
    for source in [sources] if isinstance(sources, str | os.PathLike | Rendered) else sources:
        with open_tables(source, ["station", "time"], [*_TRIGGER_OPTIONS, "delay_ns"], reading) as tables:
            for table in tables:
                is_checked = False
                for block in table.blocks():
                    triggers = _triggers(table, block, stations)
                    if len(triggers) and not is_checked:
                        _check_rounding((table.sample or [*table.rows_of(block)])[0], triggers["time_ns"], reading)
                        is_checked = True
                    if len(triggers):
                        yield triggers


def _listed(tables: Sequence[Table], column: str, read: Callable[[Row], _Entry]) -> tuple[list[Row], list[_Entry]]:
    """A list in which each row has its own name. Another sheet may only say the same of it again."""
    what = "station" if column == "station" else "place"
    if len({table.header.spellings[table.header.index_of[column]] for table in tables}) > 1:
        names = " and ".join(table.name for table in tables[:3])
        raise InputError(f"{names} may not all list {what}s; name their columns alike, or keep only those that do")
    rows = list(islice((row for table in tables for row in table.rows()), MOST_ROWS + 1))
    if not rows:
        raise InputError(f"{tables[0].name}: there are no {what}s below the header on line {tables[0].header.line}")
    if len(rows) > MOST_ROWS:
        raise rows[-1].error(f"there are over {MOST_ROWS} {what}s")
    firsts: dict[str, Row] = {}
    for row in rows:
        name = row.value(column, cells.parse_name)
        first = firsts.setdefault(name, row)
        if first is not row and (first.table is row.table or read(first) != read(row)):
            sheet = f" of {first.table.name}" * (first.table is not row.table)
            raise row.error(f"{what} {name!r} is repeated; it is on line {first.line}{sheet} too")
        if name.casefold().rstrip(":") in _SUMMARY_ROWS:
            raise row.error(f"{name!r} looks like a spreadsheet's summary row, not a {what}; remove the row")
    return [*firsts.values()], list(map(read, firsts.values()))


def _wave(rows: Sequence[Row]) -> Wave | None:
    wave = None
    for row in rows:
        speed, path_error = map(row.field, WAVE_COLUMNS.values())
        if not (math.isnan(speed) and math.isnan(path_error)):
            wave = wave or (speed, path_error)
            if math.isnan(speed + path_error) or wave != (speed, path_error):
                raise row.error("speed and path_error_ns_per_km go together, and are the same in every row")
    return wave


def _place(row: Row) -> ListedPlace:
    radius_km = row.number("radius_km", PLACE_RADIUS_KM, 0.1, 1000)
    return ListedPlace(row.value("name", cells.parse_name), row.angle("lat"), row.angle("lon"), radius_km)


def _site(row: Row) -> Site:
    numbers = {name: row.field(field) for name, field in _SITE_OPTIONS.items()}
    given = {name: number for name, number in numbers.items() if not math.isnan(number)}
    if given.get("sign", 1) not in SIGNS:
        raise row.error(f"sign {row.text('sign')!r} must be 1 or -1; leave it empty if it is not known")
    return Site(row.value("station", cells.parse_name), row.angle("lat"), row.angle("lon"), **given)


class _StationNames:
    """A name in another case is the same station, unless the stations file itself has both."""

    def __init__(self, sites: Sequence[Site]) -> None:
        self.sites = sites
        self._exact = {site.station: index for index, site in enumerate(sites)}
        self._folded: dict[str, list[int]] = {}
        for index, site in enumerate(sites):
            self._folded.setdefault(self._fold(site.station), []).append(index)
        self.index = lru_cache(4 * len(sites))(self._index)

    @staticmethod
    def _fold(name: str) -> str:
        return " ".join(unicodedata.normalize("NFKC", name).casefold().split())

    def _matches(self, name: str) -> list[int]:
        return [self._exact[name]] if name in self._exact else self._folded.get(self._fold(name), [])

    def _index(self, cell: str, code_page: str) -> int:
        """A code page is only a guess, so the name must mean one station in whichever it is read."""
        name, others = cells.parse_name(cell), map(cells.tidy_name, readings(cell, code_page))
        matches = sorted({index for other in others for index in self._matches(other)})
        if len(matches) > 1 and code_page and not name.isascii():
            either = " or ".join(repr(self.sites[index].station) for index in matches)
            raise ValueError(f"could be {either}; spell it as the stations file does, and save both files as UTF-8")
        if len(matches) != 1:
            nearest = difflib.get_close_matches(self._fold(name), self._folded, n=1)
            likely = " or ".join(repr(self.sites[index].station) for key in nearest for index in self._folded[key])
            raise ValueError("is not in the stations file" + (f"; did you mean {likely}?" if likely else ""))
        return matches[0]


def _triggers(table: Table, block: Block, stations: _StationNames) -> Triggers:
    index = partial(stations.index, code_page=table.code_page)
    for row in table.rows_of(block) if "delay_ns" in table.header.index_of else ():
        delay_ns = stations.sites[row.value("station", index)].delay_ns
        if abs(row.number("delay_ns", delay_ns) - delay_ns) > 0.5:
            raise row.error(f"the delay is not the {delay_ns:g} ns of the stations file; give it there, as delay_ns")
    columns = read_columns(table, block, [*_TRIGGER_OPTIONS.values()], {"station": index})
    return new_triggers(len(columns["time_ns"]), **columns)


def _check_rounding(first: Row, times_ns: NDArray[np.int64], reading: Reading) -> None:
    """Rounding that no one cell shows: three or more dates do not all end alike by chance."""
    if len(times_ns) < 3 or times_ns.min() < _UNIX_DATES_FROM_NS:
        return
    table = first.table
    index = table.times.terms[-1].column
    these = f"{table.header.cells[index]} {first.cell(index)!r} and the times below it"
    if not (times_ns % 10_000).any():
        advice = cells.ROUNDING_ADVICE
        raise first.error(f"{these} are rounded to 10 us (3 km) or worse, as by a spreadsheet; {advice}")
    if not (times_ns % 256).any():
        raise first.error(f"{these} are rounded to 256 ns, as by a 64-bit float; write them from integers")
    if (times_ns % 1000).any() and all(map(cells.is_a_float_in_full, (row.cell(index) for row in table.sample))):
        reading.say(table.name, "the times may have passed through a 64-bit float, which rounds them to 238 ns (70 m)")
