"""Stands in for an archive that cannot be written: its last minutes, copied into memory and carried on there."""

import sqlite3
from collections.abc import MutableMapping
from contextlib import closing, suppress
from pathlib import Path

from station_daemon.basics.errors import JobError
from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.database import open_for_reading, open_in_memory, plain_errors
from station_daemon.central.archive.writer import Archive

TRIGGERS_KEPT_S = 120
_STROKES_KEPT_S = 3600  # for the forecast; a longer warning lives on in the places' state
_PICKS_KEPT_S = TRIGGERS_KEPT_S + 10  # a second is revised along with its neighbours
_COPIED = {  # the rows of each table, given the newest second
    "notes": "?1",
    "sites": "?1",
    "receipts": "?1",
    "coverage": f"stop > (?1 - {TRIGGERS_KEPT_S}) * {NS_PER_S}",
    "triggers": f"second >= ?1 - {TRIGGERS_KEPT_S}",
    "pending": f"window >= ?1 - {TRIGGERS_KEPT_S}",
    "strokes": f"window >= ?1 - {_STROKES_KEPT_S}",
    "picks": f"window >= ?1 - {_PICKS_KEPT_S}",
}


class MemoryArchive(Archive):
    transaction = Archive._all_or_nothing  # it has no files that could be replaced

    def __init__(self, state_dir: Path, live_notes: MutableMapping[str, bytes]) -> None:
        super().__init__(state_dir, live_notes=live_notes)
        with self.transaction():
            with suppress(JobError), closing(open_for_reading(self.path)) as disk, plain_errors(self.path):
                self._copy(disk)  # as far as it can be read: the stations tell the rest again
            self.restore_notes(live_notes)

    def _connect(self) -> sqlite3.Connection:
        return open_in_memory()

    def _copy(self, disk: sqlite3.Connection) -> None:
        disk.execute("BEGIN")
        (newest_s,) = disk.execute("SELECT coalesce(max(second), 1) FROM triggers WHERE second < 9e9").fetchone()
        for table, condition in _COPIED.items():
            rows = disk.execute(f"SELECT * FROM {table} WHERE {condition}", [newest_s])
            names = [column[0] for column in rows.description]  # which are fewer in an older version
            sql = f"INSERT OR IGNORE INTO {table} ({', '.join(names)}) VALUES ({', '.join('?' * len(names))})"
            self._database.executemany(sql, rows)
        self.put_note("expired", (newest_s - TRIGGERS_KEPT_S) * NS_PER_S)

    def prune_triggers(self, before_ns: int) -> int | None:
        """Strokes go too, and at the same pace."""
        newest_s = before_ns // NS_PER_S + TRIGGERS_KEPT_S
        self._query("DELETE FROM strokes WHERE window < ?", newest_s - _STROKES_KEPT_S)
        self._query("DELETE FROM picks WHERE window < ?", newest_s - _PICKS_KEPT_S)
        return super().prune_triggers(before_ns)
