"""Queries on the archive. They are safe from another process while central runs, and never hold it up."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive import packing
from station_daemon.central.archive.database import plain_errors
from station_daemon.central.archive.packing import PICKS, STROKES, TRIGGERS, Content, Layouts, Rows
from station_daemon.central.archive.store import Store
from station_daemon.locate.flashes import summarise_flashes
from station_daemon.locate.windows import MARGIN_NS, bounds_ns, window_of
from station_daemon.records import Flash, Stroke, Triggers
from station_daemon.records.columns import Columns, Labels
from station_daemon.records.ids import SERIAL_BITS, id_of, is_id, key_of

EARLIEST_NS, LATEST_NS = 0, 2**63 - 1
NS_PER_MINUTE = 60 * NS_PER_S
_CHUNK_BYTES = 2**20
_STROKES_AT_ONCE = 500  # made into records, so that a short page does not pay for a whole chunk

Where = Callable[[Any], Any]  # given rows or columns, which of them are wanted


class Box(NamedTuple):
    """Degrees. West beyond east means that it crosses the date line."""

    south: float
    west: float
    north: float
    east: float

    def holds(self, rows: Rows) -> Any:
        """A stroke is in the box if either of its solutions is."""
        return self._encloses(rows["lat"], rows["lon"]) | self._encloses(rows["alt_lat"], rows["alt_lon"])

    def _encloses(self, lat: Any, lon: Any) -> Any:
        past_west, before_east = lon >= self.west, lon <= self.east
        across = past_west & before_east if self.west <= self.east else past_west | before_east
        return across & (lat >= self.south) & (lat <= self.north)


class Change(NamedTuple):
    """A stroke that is new or revised; or, where `stroke` is None, retracted."""

    number: int
    id: str
    revision: int
    stroke: Stroke | None


class Feed(NamedTuple):
    changes: list[Change]
    last: int  # ask for what comes after this next time
    complete: bool  # false if changes were asked for that are no longer kept: reload


def _order(rows: Rows, start_ns: int, end_ns: int, where: Where | None = None) -> NDArray[np.intp]:
    """The rows asked for, by time and id."""
    wanted = (rows["time_ns"] >= start_ns) & (rows["time_ns"] < end_ns)
    found = np.flatnonzero(wanted & where(rows) if where else wanted)
    return found[np.lexsort((rows["key"][found], rows["time_ns"][found]))]


class _Chunk(NamedTuple):
    """Consecutive windows, as they are stored."""

    rows: Rows
    windows: NDArray[np.int64]  # of each stroke
    picks: Rows | None
    pick_counts: NDArray[np.int64]
    reached: int | None  # the last window, if more may follow


class ArchiveReader(Store):
    """Times are [start_ns, end_ns)."""

    before_chunk: Callable[[], None] | None = None  # may wait, or raise to end a long read

    def triggers(self, start_ns: int = EARLIEST_NS, end_ns: int = LATEST_NS) -> Iterator[Triggers]:
        """In time order, about a megabyte at a time."""
        sql = "SELECT second, packed FROM triggers WHERE second BETWEEN ? AND ? ORDER BY second"
        first: int | None = start_ns // NS_PER_S
        while first is not None:
            stored, first = self._some(sql, first, end_ns // NS_PER_S, _CHUNK_BYTES // 4)
            if len(triggers := self._triggers_within(stored, start_ns, end_ns)):
                yield triggers

    def _some(self, sql: str, first: int, last: int, most_bytes: int) -> tuple[list[Any], int | None]:
        """The rows of at least two whole seconds, and the first second that is left for later."""
        if self.before_chunk:
            self.before_chunk()
        stored: list[Any] = []
        size = 0
        with plain_errors(self.path), closing(self._database.execute(sql, (first, last))) as cursor:
            for row in cursor:
                if size >= most_bytes and stored[0][0] != stored[-1][0] != row[0]:
                    return stored, int(row[0])
                stored.append(row)
                size += len(row[1]) if isinstance(row[1], bytes) else 0
        return stored, None

    def _open(self, table: str, layouts: Layouts, stored: Sequence[Any]) -> tuple[list[Any], list[Content]]:
        """The rows that are not damaged, and their contents. Each starts with its second and its blob."""
        sound, contents = [], []
        for row in stored:
            if content := layouts.open(row[1]):
                sound.append(row)
                contents.append(content)
            else:
                self._count_damaged(table, row[0])
        return sound, contents

    def _triggers_within(self, stored: list[tuple[int, bytes]], start_ns: int, end_ns: int) -> Triggers:
        sound, contents = self._open("triggers", TRIGGERS, stored)
        triggers = packing.unpack_triggers([second for second, _ in sound], contents)
        triggers = triggers[slice(*np.searchsorted(triggers["time_ns"], (start_ns, end_ns)))]
        is_placed = triggers["station"] < len(self._names())
        if self._lost_sites:
            is_placed &= ~np.isin(triggers["station"], list(self._lost_sites))
        return triggers if is_placed.all() else triggers.compress(is_placed)

    def _chunk(self, first: int, last: int, order: str = "ASC", *, picks: bool = False) -> _Chunk:
        """About a megabyte of strokes from one end of these windows. A public map blurs every stroke here."""
        tables = "strokes.packed, picks.packed FROM strokes LEFT JOIN picks USING (window)"
        sql = f"SELECT window, {tables if picks else 'packed FROM strokes'} WHERE window BETWEEN ? AND ?"
        stored, left = self._some(f"{sql} ORDER BY window {order}", first, last, _CHUNK_BYTES // (4 if picks else 1))
        reached = None if left is None else stored[-1][0]
        while True:
            sound, contents = self._open("strokes", STROKES, stored)
            rows, counts = STROKES.join(contents), list(map(STROKES.count, contents))
            windows = np.repeat(np.array([row[0] for row in sound], np.int64), counts)
            if not (damaged := set(windows[~packing.are_plausible(rows, windows)].tolist())):
                break
            stored = [(row[0], None) if row[0] in damaged else row for row in sound]
        pick_counts = rows["stations"].astype(np.int64)
        return _Chunk(rows, windows, self._picks(sound, counts, pick_counts) if picks else None, pick_counts, reached)

    def _picks(self, stored: Sequence[Any], strokes: Sequence[int], pick_counts: NDArray[np.int64]) -> Rows:
        """The strokes of a window whose picks are damaged have their `pick_counts` set to 0."""
        contents, start, totals = [], 0, [0, *pick_counts.cumsum().tolist()]
        for (window, _, packed), count in zip(stored, strokes, strict=True):
            if (content := PICKS.open(packed)) and PICKS.count(content) == totals[start + count] - totals[start]:
                contents.append(content)
            else:
                self._count_damaged("picks", window)
                pick_counts[start : start + count] = 0
            start += count
        return PICKS.join(contents)

    def _columns(self, chunk: _Chunk, order: NDArray[np.intp]) -> Columns:
        columns = packing.columns_of(chunk.rows.take(order))
        if chunk.picks is None:
            return columns
        counts = chunk.pick_counts[order]
        shifts = chunk.pick_counts.cumsum()[order] - counts.cumsum()
        rows = chunk.picks.take(np.arange(counts.sum()) + shifts.repeat(counts))
        picks, names = packing.arrival_columns(PICKS, rows, chunk.windows[order].repeat(counts)), self._names()
        picks["station"] = Labels((*names, "damaged"), np.minimum(picks["station"], len(names)))
        return columns | {"picks": picks, "pick_count": counts}

    def _in_order(
        self, start_ns: int, end_ns: int, where: Where | None, picks: bool
    ) -> Iterator[tuple[_Chunk, NDArray[np.intp], int]]:
        """Each chunk, its wanted rows, and the time up to which all have now been given.

        A stroke belongs to the window of its first pick, so the next window may hold earlier ones.
        The end of each chunk is therefore left out, and its last window is read again with the next.
        """
        last = window_of(end_ns + MARGIN_NS)
        while True:
            first = window_of(start_ns - MARGIN_NS)
            chunk = self._chunk(first, last, picks=picks)
            settled_ns = end_ns if chunk.reached is None else min(end_ns, bounds_ns(chunk.reached)[1] - MARGIN_NS)
            yield chunk, _order(chunk.rows, start_ns, settled_ns, where), settled_ns
            if settled_ns == end_ns:
                return
            start_ns = max(start_ns, settled_ns)

    def chunks(self, start_ns: int = EARLIEST_NS, end_ns: int = LATEST_NS) -> Iterator[Rows]:
        """Strokes in time order, as arrays of packing.STROKE_DTYPE."""
        return (chunk.rows.take(order) for chunk, order, _ in self._in_order(start_ns, end_ns, None, picks=False))

    def columns(
        self, start_ns: int = EARLIEST_NS, end_ns: int = LATEST_NS, where: Where | None = None, *, picks: bool = False
    ) -> Iterator[Columns]:
        """Strokes in time order, as the columns of STROKE_COLUMNS."""
        return (self._columns(chunk, order) for chunk, order, _ in self._in_order(start_ns, end_ns, where, picks))

    def strokes(
        self, start_ns: int = EARLIEST_NS, end_ns: int = LATEST_NS, where: Where | None = None, *, picks: bool = False
    ) -> Iterator[Stroke]:
        """In time order and in bounded memory. Picks make it several times slower."""
        return chain.from_iterable(some for some, _ in self.stroke_steps(start_ns, end_ns, where, picks=picks))

    def stroke_steps(
        self, start_ns: int, end_ns: int, where: Where | None, *, picks: bool
    ) -> Iterator[tuple[Iterable[Stroke], int]]:
        """A chunk's strokes at a time, with the time up to which all have then been given."""

        def records(chunk: _Chunk, order: NDArray[np.intp]) -> Iterator[Stroke]:
            for first in range(0, len(order), _STROKES_AT_ONCE):
                yield from packing.strokes_from(self._columns(chunk, order[first : first + _STROKES_AT_ONCE]))

        for chunk, order, settled_ns in self._in_order(start_ns, end_ns, where, picks):
            yield records(chunk, order), settled_ns

    def flashes(self, start_ns: int = EARLIEST_NS, end_ns: int = LATEST_NS) -> Iterator[Flash]:
        """Those that begin in the span, each whole."""
        return chain.from_iterable(some for some, _ in self.flash_steps(start_ns, end_ns))

    def flash_steps(self, start_ns: int, end_ns: int, *tests: Where) -> Iterator[tuple[Iterable[Flash], int]]:
        """As `stroke_steps`, for the flashes in which each test is passed by some stroke. None lasts over a second."""
        last_ns, rows = min(end_ns + NS_PER_S + 1, LATEST_NS), packing.STROKES.new(0)
        for chunk, order, settled_ns in self._in_order(start_ns - NS_PER_S, last_ns, None, picks=False):
            rows = packing.join_rows([rows[rows["time_ns"] >= start_ns - NS_PER_S], chunk.rows.take(order)])
            wanted = np.ones(len(rows), bool)
            for test in tests:
                wanted &= np.isin(rows["flash"], rows["flash"][test(rows)])
            reached_ns = end_ns if settled_ns == last_ns else max(start_ns, settled_ns - NS_PER_S)
            flashes = summarise_flashes(packing.unpack_strokes(rows[wanted]))
            yield [flash for flash in flashes if start_ns <= flash.time_ns < reached_ns], reached_ns
            start_ns = reached_ns

    def newest(self, start_ns: int, end_ns: int, limit: int) -> Rows:
        """The last `limit` strokes, oldest first, as one array of packing.STROKE_DTYPE."""
        first, last = window_of(start_ns - MARGIN_NS), window_of(end_ns + MARGIN_NS)
        parts: list[Rows] = []
        while True:
            rows, *_, reached = self._chunk(first, last, "DESC")
            parts.append(rows.take(_order(rows, start_ns, end_ns)))
            if reached is None:
                break
            settled_ns, last = bounds_ns(reached)[0] + MARGIN_NS, reached - 1
            parts = [part for part in parts if len(part)]
            if sum(np.count_nonzero(part["time_ns"] >= settled_ns) for part in parts) >= limit:
                break
        rows = packing.join_rows(parts[::-1])
        return rows.take(_order(rows, start_ns, end_ns)[::-1][:limit][::-1])

    def window(self, window: int) -> list[Stroke]:
        """One window's strokes, with their picks."""
        if not self._query("SELECT 1 FROM strokes WHERE window = ?", window):
            return []
        chunk = self._chunk(window, window, picks=True)
        return packing.strokes_from(self._columns(chunk, np.arange(len(chunk.rows))))

    def stroke(self, stroke_id: str) -> Stroke | None:
        """With its picks. None if there is no such stroke, or it was retracted."""
        with self._one_moment():
            return _StrokeLookup(self).find(key_of(stroke_id)) if is_id(stroke_id) else None

    def counts_per_minute(self, start_ns: int, end_ns: int, minutes: int = 1) -> list[tuple[int, int]]:
        """(start in ns, strokes) of the whole minutes that overlap the span and have any, in runs of `minutes`."""
        sql = """
            SELECT minute / ?1 * ?1, total(strokes) FROM minutes
            WHERE minute BETWEEN ?2 AND ?3 AND typeof(strokes) = 'integer' AND strokes > 0 GROUP BY 1 ORDER BY 1"""
        found = self._query(sql, minutes, start_ns // NS_PER_MINUTE, (end_ns - 1) // NS_PER_MINUTE)
        return [(minute * NS_PER_MINUTE, int(strokes)) for minute, strokes in found]

    def last_change(self) -> int:
        """Read this before loading a view, then follow `changes` from it."""
        return self._number("SELECT max(number) FROM changes")

    def changes(self, after: int, limit: int = 2000) -> Feed:
        """What happened after change number `after`, leaving out what a later change has overtaken."""
        sql = "SELECT number, stroke, revision, retracted FROM changes WHERE number > ? ORDER BY number LIMIT ?"
        with self._one_moment():
            rows = self._query(sql, after, limit)
            if not rows:
                last = self.last_change()
                return Feed([], last, complete=after <= last)
            lookup, changes = _StrokeLookup(self), []
            for number, key, revision, retracted in rows:
                if not (type(key) is type(revision) is int and key >= 0):
                    self._count_damaged("changes", number)
                    continue
                stroke = None if retracted else lookup.find(key)
                if retracted or (stroke and stroke.revision == revision):
                    changes.append(Change(number, id_of(key), revision, stroke))
        return Feed(changes, rows[-1][0], complete=rows[0][0] == after + 1)


class _StrokeLookup:
    """Finds strokes by key, unpacking each window once while keys come in about their order."""

    def __init__(self, reader: ArchiveReader) -> None:
        self._by_id = lru_cache(maxsize=8)(lambda window: {stroke.id: stroke for stroke in reader.window(window)})

    def find(self, key: int) -> Stroke | None:
        stroke_id, home = id_of(key), key >> SERIAL_BITS
        # A revision that changes the first pick can move a stroke to the next window.
        for window in (home, home - 1, home + 1):
            if stroke := self._by_id(window).get(stroke_id):
                return stroke
        return None
