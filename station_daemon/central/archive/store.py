"""An open archive, and its small tables: notes, sites and what was kept aside.

A row that is damaged is left out, logged and counted in `damaged`. It never raises an error.
"""

import logging
import sqlite3
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import orjson

from station_daemon.central.archive.database import FILE_NAME, open_for_reading, plain_errors
from station_daemon.central.health import Health, StationState
from station_daemon.records import SIGNS, Site, StationReport

log = logging.getLogger(__name__)

_Value = TypeVar("_Value")
_MOST_SITES = 2**16  # that a packed row can number


class SiteRow(NamedTuple):
    """One place at which a station has stood."""

    site: int
    station: str
    name: str
    lat: float
    lon: float
    position_sigma_m: float
    placed_ns: int  # the end of the batch that gave this position
    added_ns: int  # by central's clock
    full_scale_v_m: float | None = None
    sign: int | None = None

    def stated(self) -> Site:
        """What the station itself says of this place."""
        place = Site(self.name, self.lat, self.lon, position_sigma_m=self.position_sigma_m)
        return replace(place, full_scale_v_m=self.full_scale_v_m, sign=self.sign)

    def is_sound(self) -> bool:
        kinds = (int, str, str, float, float, float, int, int, float | None)
        is_typed = all(map(isinstance, self, kinds)) and self.sign in (None, *SIGNS)
        return is_typed and abs(self.lat) <= 90 and abs(self.lon) <= 180 and 0 <= self.position_sigma_m <= 1e9


class Route(NamedTuple):
    """One station's way to another central, and what waits on it."""

    route: int
    peer: str
    station: str
    batches: int
    bytes: int
    dropped: int  # batches
    dropped_ns: int  # when the last was
    centrals: str  # who answers there, as `Centrals` saves it


def _built(record: Any, stored: Mapping[str, Any]) -> Any:
    """A dataclass from the stored fields that this release knows."""
    return record(**{field.name: stored[field.name] for field in fields(record) if field.name in stored})


def _station_state(stored: Mapping[str, Any]) -> Any:
    return _built(StationState, {**stored, "report": stored["report"] and _built(StationReport, stored["report"])})


class Store:
    """Opening is cheap; use one in one thread at a time."""

    def __init__(self, state_dir: Path) -> None:
        self.path = state_dir / FILE_NAME
        self.damaged: set[tuple[str, object]] = set()  # the table and key of each damaged row met so far
        self.newer_notes: Mapping[str, bytes] = {}  # which take the place of the stored ones
        self._database = self._connect()
        self._site_names: list[str] = []
        self._lost_sites: set[int] = set()

    def _connect(self) -> sqlite3.Connection:
        return open_for_reading(self.path)

    def close(self) -> None:
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _query(self, sql: str, *values: object) -> list[Any]:
        with plain_errors(self.path):
            return self._database.execute(sql, values).fetchall()

    def _number(self, sql: str, *values: object) -> int:
        """The one value that a query gives. NULL counts as 0."""
        return int(self._query(sql, *values)[0][0] or 0)

    @contextmanager
    def _one_moment(self) -> Iterator[None]:
        """Queries inside see the same state of the archive. Unlike BEGIN, a savepoint may lie within a transaction."""
        self._query("SAVEPOINT moment")
        try:
            yield
        finally:
            self._query("RELEASE moment")

    def _count_damaged(self, table: str, key: object) -> None:
        if (table, key) not in self.damaged:
            self.damaged.add((table, key))
            log.warning("%s: row %.40s of its %s is damaged, and is left out", self.path, key, table)

    def restored(self, name: str, build: Callable[[Any], _Value]) -> _Value | None:
        """What `build` makes of a named piece of JSON state. None if there is none, or if `build` cannot use it."""
        newer = self.newer_notes.get(name)
        for (text,) in [(newer,)] if newer else self._query("SELECT json FROM notes WHERE name = ?", name):
            try:
                stored = orjson.loads(text)
                return None if stored is None else build(stored)
            except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError):
                self._count_damaged("notes", name)
        return None

    def note(self, name: str) -> Any:
        return self.restored(name, lambda stored: stored)

    def health(self) -> Health:
        found: Health | None = self.restored("health", lambda stored: _built(Health, stored))
        return found or Health(0, running=False, broker_connected=False)

    def stations(self) -> list[StationState]:
        """As central last saw them: trust `up` only while its health is good."""
        return self.restored("stations", lambda states: list(map(_station_state, states))) or []

    def site_rows(self, first: int = 0) -> list[SiteRow]:
        """By number. A damaged row keeps its number, as a station "damaged@N" whose triggers are left out."""
        stored = self._query("SELECT * FROM sites WHERE site >= ? AND site < ?", first, _MOST_SITES)
        by_number = {row[0]: SiteRow(*row) for row in stored}
        for site in range(first, max(by_number, default=-1) + 1):
            if site not in by_number or not by_number[site].is_sound():
                self._count_damaged("sites", site)
                self._lost_sites.add(site)
                by_number[site] = SiteRow(site, f"damaged@{site}", f"damaged@{site}", 0.0, 0.0, 0.0, 0, 0)
        return sorted(by_number.values())

    def _names(self) -> list[str]:
        self._site_names += [row.name for row in self.site_rows(len(self._site_names))]
        return self._site_names

    def sites(self) -> list[Site]:
        """Every place that a station has stood at, with what was learnt of it. Triggers' `station` indexes these."""
        stated = [row.stated() for row in self.site_rows()]

        def calibrated(learnt: Any) -> list[Site]:
            numbers = (learnt.get("sites", {}).get(site.station, {}).items() for site in stated)
            return [
                replace(site, **{name: float(value) for name, value in its if value is not None})  # type: ignore[arg-type]
                for site, its in zip(stated, numbers, strict=True)
            ]

        return self.restored("calibration", calibrated) or stated

    def routes(self) -> list[Route]:
        sql = """
            SELECT route, peer, station, CAST(batches AS INTEGER), CAST(bytes AS INTEGER), CAST(dropped AS INTEGER),
            CAST(dropped_ns AS INTEGER), CAST(centrals AS TEXT) FROM routes"""
        return list(map(Route._make, self._query(sql)))

    def kept_aside(self) -> Iterator[tuple[int, str, str, bytes]]:
        """When each arrived, its station, why it could not be used, and its payload."""
        sql = """
            SELECT id, CAST(arrived_ns AS INTEGER), CAST(station AS TEXT), CAST(cause AS TEXT), CAST(payload AS BLOB)
            FROM aside WHERE id > ? ORDER BY id LIMIT 100"""
        has_table, last = self._query("SELECT 1 FROM sqlite_schema WHERE name = 'aside'"), 0
        while has_table and (rows := self._query(sql, last)):
            yield from (row[1:] for row in rows)
            last = rows[-1][0]
