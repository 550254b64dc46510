"""Central's own side of the archive. Every change is made inside `transaction`."""

import shutil
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive import copies, packing
from station_daemon.central.archive.database import ReplacedError, StorageError, open_for_writing, plain_errors
from station_daemon.central.archive.reader import NS_PER_MINUTE, ArchiveReader
from station_daemon.central.archive.store import SiteRow
from station_daemon.records import Stroke, Triggers
from station_daemon.records.ids import SERIAL_BITS, key_of

Span = tuple[int, int]  # [start, stop)

MAX_TRIGGERS_A_SECOND = 20_000  # of one site
RESERVE_BYTES = 64 * 2**20  # left free, so that retention can still work and the rest of the server goes on
# The notes that say what holds just now. They must reach the web server, and the next core, even if no disk takes them.
LIVE_NOTES = {
    "health",
    "clock",
    "stations",
    "sound_from",
    "alerts",
    "doubtful",
    "visibility",
    "forecast",
    "forecast_sources",
    "forecast_checks",
}

_CHANGES_KEPT = 100_000
_WINDOWS_REMEMBERED = 16
_PRUNED_ROWS_AT_ONCE = 2000
_LAST_WINDOW = 9 * 10**9  # as in `parse_time`
_SOUND_SPAN = "typeof(start) = 'integer' AND typeof(stop) = 'integer'"


class Archive(ArchiveReader):
    def __init__(
        self,
        state_dir: Path,
        *,
        durable: bool = True,
        keep_alive: Callable[[], None] = lambda: None,
        live_notes: MutableMapping[str, bytes] | None = None,
    ) -> None:
        """`durable=False` does not wait for the disk: it survives a kill but not a power cut, and suits simulation.

        `keep_alive` is called often while a replaced archive is being saved, which can take minutes.
        `live_notes` is given the text of each of LIVE_NOTES as it is put.
        """
        self._durable, self._keep_alive = durable, keep_alive
        self._live_notes = {} if live_notes is None else live_notes
        super().__init__(state_dir)
        self._recent: dict[int, list[Stroke]] = {}  # live work reads each window several times
        sound = f"typeof(window) = 'integer' AND window BETWEEN 0 AND {_LAST_WINDOW} AND typeof(since_ns) = 'integer'"
        for (turn,) in self._query(f"SELECT turn FROM pending WHERE NOT ({sound})"):
            self._count_damaged("pending", turn)
            self._query("DELETE FROM pending WHERE turn = ?", turn)
        self._files = copies.identities(self.path)

    def _connect(self) -> sqlite3.Connection:
        return open_for_writing(self.path, durable=self._durable)

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        with plain_errors(self.path):
            self._database.execute("BEGIN IMMEDIATE")
            try:
                yield
                self._database.commit()
            except BaseException:
                self._recent.clear()
                self._site_names.clear()
                self._database.rollback()
                raise

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing, and on the disk, under the archive's name, when it ends."""
        with self._all_or_nothing():
            yield
        if copies.identities(self.path) != self._files:
            outcome = copies.rescue(self._database, self.path, self._files, self._keep_alive)
            raise ReplacedError(f"the archive {self.path} was deleted, moved or replaced while in use; {outcome}")

    def size_bytes(self) -> int:
        return self._number("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")

    def check_room(self, beyond_reserve_bytes: int = 0) -> None:
        """On the disk, and in the pages that retention has freed."""
        freed_bytes = self._number("SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size")
        with suppress(FileNotFoundError):  # the folder is gone, which the next transaction deals with
            if freed_bytes + shutil.disk_usage(self.path.parent).free < RESERVE_BYTES + beyond_reserve_bytes:
                advice = "free some space, or lower keep_triggers_days"
                raise StorageError(f"the disk that holds {self.path} is full: {advice}")

    def put_note(self, name: str, value: Any) -> None:
        text = orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)
        if name in LIVE_NOTES:
            self._live_notes[name] = text
        self.restore_notes({name: text})

    def restore_notes(self, texts: Mapping[str, bytes]) -> None:
        self._database.executemany("INSERT OR REPLACE INTO notes VALUES (?, ?)", texts.items())

    def put_site(self, row: SiteRow) -> None:
        self._database.execute(f"INSERT OR REPLACE INTO sites VALUES ({', '.join('?' * len(row))})", row)

    def keep_aside(self, station: str, cause: str, payload: bytes, now_ns: int) -> None:
        """Keep a payload that is acknowledged but cannot be used."""
        self._query("INSERT INTO aside VALUES (NULL, ?, ?, ?, ?)", now_ns, station, cause, payload)

    def prune_aside(self, before_ns: int) -> None:
        """Delete some of what was kept aside before a time, oldest first."""
        oldest = "SELECT id FROM aside ORDER BY id LIMIT 200"
        self._query(f"DELETE FROM aside WHERE id IN ({oldest}) AND arrived_ns < ?", before_ns)

    def add_routes(self, routes: Iterable[tuple[str, str]]) -> None:
        """Each is a peer and a station."""
        self._database.executemany("INSERT OR IGNORE INTO routes (peer, station) VALUES (?, ?)", routes)

    def put_route_centrals(self, centrals: Iterable[tuple[int, str]]) -> None:
        self._database.executemany("UPDATE routes SET centrals = ?2 WHERE route = ?1", centrals)

    def remove_route(self, route: int) -> bool:
        """Delete some of what waits on it, and the route once nothing does. Returns whether any did."""
        some = "SELECT id FROM outgoing WHERE route = ? LIMIT ?"
        if self._query(f"DELETE FROM outgoing WHERE id IN ({some}) RETURNING 1", route, _PRUNED_ROWS_AT_ONCE):
            return True
        self._query("DELETE FROM routes WHERE route = ?", route)
        return False

    def add_outgoing(self, rows: Iterable[tuple[int, str, int | None, bool, bytes]]) -> None:
        """Each is a route, a stream, a seq, whether it is live, and a payload."""
        self._database.executemany("INSERT OR REPLACE INTO outgoing VALUES (NULL, ?, ?, ?, ?, ?)", rows)

    def remove_outgoing(self, rows: Iterable[int]) -> None:
        self._database.executemany("DELETE FROM outgoing WHERE id = ?", ((row,) for row in rows))

    def drop_outgoing(self, route: int, size_bytes: int, now_ns: int) -> int:
        """Give up a route's oldest batches, towards this size. Returns their size."""
        sql = "SELECT id, length(payload) FROM outgoing WHERE route = ? AND seq IS NOT NULL ORDER BY id LIMIT ?"
        rows, dropped_bytes = [], 0
        for row, its_bytes in self._query(sql, route, _PRUNED_ROWS_AT_ONCE):
            if dropped_bytes < size_bytes:
                rows.append(row)
                dropped_bytes += its_bytes
        self.remove_outgoing(rows)
        if rows:
            sql = "UPDATE routes SET dropped = dropped + ?, dropped_ns = ? WHERE route = ?"
            self._query(sql, len(rows), now_ns, route)
        return dropped_bytes

    def _merge(self, table: str, owner: int | str, start: int, stop: int) -> tuple[Span, list[Span]]:
        """Add a span to an owner's set. Returns the joined span that holds it, and the parts that were new."""
        run = self._database.execute
        last = f"SELECT max(start) FROM {table} WHERE owner = ?1"
        sql = f"UPDATE {table} SET stop = ?3 WHERE owner = ?1 AND start = ({last}) AND stop = ?2 AND {_SOUND_SPAN}"
        if start < stop and (extended := run(f"{sql} RETURNING start", (owner, start, stop)).fetchall()):  # as usual
            return (extended[0][0], stop), [(start, stop)]
        earlier = f"SELECT max(start) FROM {table} WHERE owner = ?1 AND start <= ?2"
        sql = f"SELECT start, stop FROM {table} WHERE owner = ?1 AND start BETWEEN coalesce(({earlier}), ?2) AND ?3"
        touching = [
            span for span in run(f"{sql} AND {_SOUND_SPAN} ORDER BY start", (owner, start, stop)) if span[1] >= start
        ]
        edges = [start, *(edge for span in touching for edge in span), stop]
        new = [(low, high) for low, high in zip(edges[::2], edges[1::2], strict=True) if low < high]
        joined = min(edges), max(edges)
        if new:
            if touching and touching[-1][0] > joined[0]:
                run(f"DELETE FROM {table} WHERE owner = ? AND start > ? AND start < ?", (owner, *joined))
            run(f"INSERT OR REPLACE INTO {table} VALUES (?, ?, ?)", (owner, *joined))
        return joined, new

    def add_receipt(self, station: str, stream: str, seq: int) -> tuple[Span, bool]:
        """The unbroken run of stored batches that holds this one, and whether it is new."""
        joined, new = self._merge("receipts", f"{station}/{stream}", seq, seq + 1)
        return joined, bool(new)

    def missing_batches(self, station: str, stream: str) -> int:
        """How many numbers lie between those that are stored."""
        sql = "SELECT max(stop) - min(start) - total(stop - start) FROM receipts WHERE owner = ?"
        return self._number(sql, f"{station}/{stream}")

    def add_coverage(self, site: int, start_ns: int, end_ns: int) -> list[Span]:
        """Record that a site was listening. Returns the parts that were not known."""
        return self._merge("coverage", site, start_ns, end_ns)[1]

    def listening(self, start_ns: int, end_ns: int) -> NDArray[np.float64]:
        """By site, the share of this time for which it was listening."""
        sql = """
            SELECT (SELECT total(max(0, min(stop, ?2) - max(start, ?1))) FROM (
                SELECT start, stop FROM coverage WHERE owner = site AND start < ?2
                AND start >= coalesce((SELECT max(start) FROM coverage WHERE owner = site AND start <= ?1), ?1)
                LIMIT 100))
            FROM sites ORDER BY site"""
        return np.array([heard_ns / (end_ns - start_ns) for (heard_ns,) in self._query(sql, start_ns, end_ns)])

    def coverage(self, start_ns: int, end_ns: int) -> dict[int, list[Span]]:
        """By site, the spans in which it listened that reach into this time."""
        sql = f"""
            SELECT owner, start, stop FROM sites CROSS JOIN coverage ON owner = site AND start < ?2
            AND start >= coalesce((SELECT max(start) FROM coverage WHERE owner = site AND start <= ?1), ?1)
            WHERE stop > ?1 AND {_SOUND_SPAN}"""
        spans: dict[int, list[Span]] = {}
        for site, start, stop in self._query(sql, start_ns, end_ns):
            spans.setdefault(site, []).append((start, stop))
        return spans

    def add_triggers(self, triggers: Triggers) -> Counter[int]:
        """Returns, by site, how many were left out for taking it past MAX_TRIGGERS_A_SECOND."""
        seconds = triggers["time_ns"] // NS_PER_S
        order = np.argsort(seconds, kind="stable")
        each, firsts = np.unique(seconds[order], return_index=True)
        left_out: Counter[int] = Counter()
        for second, its in zip(each.tolist(), np.split(triggers.take(order), firsts)[1:], strict=True):
            fits = self._add_load(second, its["station"])
            left_out.update(its["station"][~fits].tolist())
            if fits.any():
                packed = packing.pack_triggers(second, its.compress(fits))
                self._database.execute("INSERT INTO triggers (second, packed) VALUES (?, ?)", (second, packed))
        return left_out

    def _add_load(self, second: int, sites: NDArray[np.int32]) -> NDArray[np.bool_]:
        """Whether each site has room in this second. Without a limit, one could make it too large to read."""
        stored = self._query("SELECT triggers_by_site FROM loads WHERE second = ?", second)
        packed = stored[0][0] if stored and isinstance(stored[0][0], bytes) else b""
        before = np.frombuffer(packed, "<u2", len(packed) // 2)
        added = np.bincount(sites, minlength=len(before))
        loads = added.copy()
        loads[: len(before)] += before
        fits = loads <= MAX_TRIGGERS_A_SECOND
        self._query(
            "INSERT OR REPLACE INTO loads VALUES (?, ?)", second, (loads - added * ~fits).astype("<u2").tobytes()
        )
        return fits[sites]

    def triggers_between(self, start_ns: int, end_ns: int) -> Triggers:
        sql = "SELECT second, packed FROM triggers WHERE second BETWEEN ? AND ?"
        return self._triggers_within(self._query(sql, start_ns // NS_PER_S, end_ns // NS_PER_S), start_ns, end_ns)

    def seconds_with_triggers(self, start_ns: int, end_ns: int) -> list[int]:
        sql = "SELECT DISTINCT second FROM triggers WHERE second BETWEEN ? AND ?"
        return [second for (second,) in self._query(sql, start_ns // NS_PER_S, end_ns // NS_PER_S)]

    def newest_trigger_ns(self) -> int:
        return self._number("SELECT max(second) FROM triggers WHERE second < ?", _LAST_WINDOW) * NS_PER_S

    def prune_triggers(self, before_ns: int) -> int | None:
        """Delete some of the triggers before a time, oldest first. Returns the end of the last second touched."""
        oldest = "SELECT id FROM triggers WHERE second < ? ORDER BY second LIMIT ?"
        sql = f"DELETE FROM triggers WHERE id IN ({oldest}) RETURNING second"
        seconds = self._query(sql, before_ns // NS_PER_S, _PRUNED_ROWS_AT_ONCE)
        if not seconds:
            return None
        pruned_ns = (int(max(seconds)[0]) + 1) * NS_PER_S
        sql = "DELETE FROM coverage WHERE owner IN (SELECT site FROM sites) AND start < ?1 AND stop <= ?1"
        self._query(sql, pruned_ns)
        self._query("DELETE FROM loads WHERE second < ?", pruned_ns // NS_PER_S)
        return pruned_ns

    def add_pending(self, windows: Iterable[int], now_ns: int) -> None:
        sql = "INSERT OR IGNORE INTO pending (window, since_ns) VALUES (?, ?)"
        self._database.executemany(sql, ((window, now_ns) for window in windows))

    def pending(self, limit: int) -> list[tuple[int, int]]:
        """(window, since_ns) of those that have waited longest to be located."""
        return self._query("SELECT window, since_ns FROM pending ORDER BY turn LIMIT ?", limit)

    def first_pending(self, from_window: int) -> int | None:
        window: int | None = self._query("SELECT min(window) FROM pending WHERE window >= ?", from_window)[0][0]
        return window

    def is_pending(self, window: int) -> bool:
        return bool(self._query("SELECT 1 FROM pending WHERE window = ?", window))

    def count_pending(self) -> int:
        return self._number("SELECT count(*) FROM pending")

    def clear_pending(self, windows: Iterable[int]) -> None:
        self._database.executemany("DELETE FROM pending WHERE window = ?", ((window,) for window in windows))

    def window(self, window: int) -> list[Stroke]:
        if window not in self._recent:
            self._recent[window] = super().window(window)
            if len(self._recent) > _WINDOWS_REMEMBERED:
                del self._recent[next(iter(self._recent))]
        return self._recent[window]

    def ids_given(self, window: int) -> int:
        """The strokes that stand bear out the stored count, in case that is damaged."""
        sql = "SELECT max(ids_given) FROM strokes WHERE window = ? AND ids_given BETWEEN 0 AND 999999"
        serials = (divmod(key_of(stroke.id), 1 << SERIAL_BITS) for stroke in self.window(window))
        counts = [serial + 1 for home, serial in serials if home == window]
        return max([*counts, self._number(sql, window)])

    def put_window(self, window: int, strokes: Sequence[Stroke], ids_given: int) -> None:
        """Replace a window's strokes."""
        run = self._database.execute
        minutes = Counter(stroke.time_ns // NS_PER_MINUTE for stroke in strokes)
        minutes.subtract(stroke.time_ns // NS_PER_MINUTE for stroke in self.window(window))
        for minute, more in minutes.items():
            run("INSERT INTO minutes VALUES (?1, ?2) ON CONFLICT DO UPDATE SET strokes = strokes + ?2", (minute, more))
        packed, numbers = packing.pack_strokes(strokes), {name: site for site, name in enumerate(self._names())}
        run("INSERT OR REPLACE INTO strokes VALUES (?, ?, ?)", (window, ids_given, packed))
        run("INSERT OR REPLACE INTO picks VALUES (?, ?)", (window, packing.pack_picks(window, strokes, numbers)))
        self._recent.pop(window, None)  # what is published must be what is stored, rounding included

    def add_changes(self, revised: Iterable[Stroke], retracted: Iterable[Stroke]) -> None:
        rows = [(key_of(stroke.id), stroke.revision + 1, True) for stroke in retracted]
        rows += [(key_of(stroke.id), stroke.revision, False) for stroke in revised]
        self._database.executemany("INSERT INTO changes (stroke, revision, retracted) VALUES (?, ?, ?)", rows)

    def prune_changes(self, published: int) -> None:
        self._query("DELETE FROM changes WHERE number <= ?", published - _CHANGES_KEPT)
