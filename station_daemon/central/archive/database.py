"""The archive's file: its tables, its version, and SQLite's failures in plain words."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from station_daemon.basics.errors import InputError, JobError
from station_daemon.records import Pick, Stroke, Trigger
from station_daemon.records.fields import fields_of

FILE_NAME = "archive.sqlite"
_APPLICATION_ID = 0x53464341  # "SFCA"
_BUSY_S = 2.0
_WAL_KEPT_BYTES = 32 * 2**20

# Triggers, strokes and picks are packed a second to a row: a row each would be ten times the size and too slow.
_VERSION_1 = """
CREATE TABLE notes (name TEXT PRIMARY KEY, json BLOB NOT NULL);
CREATE TABLE sites (
    site INTEGER PRIMARY KEY, station TEXT NOT NULL, name TEXT NOT NULL UNIQUE, lat REAL NOT NULL, lon REAL NOT NULL,
    position_sigma_m REAL NOT NULL, placed_ns INTEGER NOT NULL, added_ns INTEGER NOT NULL);
CREATE TABLE receipts (
    owner TEXT, start INTEGER, stop INTEGER NOT NULL, PRIMARY KEY (owner, start)) WITHOUT ROWID;
CREATE TABLE coverage (
    owner INTEGER, start INTEGER, stop INTEGER NOT NULL, PRIMARY KEY (owner, start)) WITHOUT ROWID;
CREATE TABLE triggers (id INTEGER PRIMARY KEY, second INTEGER NOT NULL, packed BLOB NOT NULL);
CREATE INDEX triggers_by_second ON triggers (second);
CREATE TABLE loads (second INTEGER PRIMARY KEY, triggers_by_site BLOB NOT NULL);
CREATE TABLE pending (turn INTEGER PRIMARY KEY, window INTEGER NOT NULL UNIQUE, since_ns INTEGER NOT NULL);
CREATE TABLE strokes (window INTEGER PRIMARY KEY, ids_given INTEGER NOT NULL, packed BLOB NOT NULL);
CREATE TABLE picks (window INTEGER PRIMARY KEY, packed BLOB NOT NULL);
CREATE TABLE minutes (minute INTEGER PRIMARY KEY, strokes INTEGER NOT NULL);
CREATE TABLE changes (
    number INTEGER PRIMARY KEY AUTOINCREMENT, stroke INTEGER NOT NULL, revision INTEGER NOT NULL,
    retracted INTEGER NOT NULL);
"""
_VERSION_2 = """
ALTER TABLE sites ADD COLUMN full_scale_v_m REAL;
CREATE TABLE aside (
    id INTEGER PRIMARY KEY, arrived_ns INTEGER NOT NULL, station TEXT NOT NULL, cause TEXT NOT NULL,
    payload BLOB NOT NULL);
"""
_VERSION_3 = "ALTER TABLE sites ADD COLUMN sign INTEGER;"
# A route is one station's way to one other central. It has at most one heartbeat, which is a row without a seq.
_VERSION_5 = """
CREATE TABLE routes (
    route INTEGER PRIMARY KEY, peer TEXT NOT NULL, station TEXT NOT NULL, batches INTEGER NOT NULL DEFAULT 0,
    bytes INTEGER NOT NULL DEFAULT 0, dropped INTEGER NOT NULL DEFAULT 0, dropped_ns INTEGER NOT NULL DEFAULT 0,
    centrals TEXT NOT NULL DEFAULT '', UNIQUE (peer, station));
CREATE TABLE outgoing (
    id INTEGER PRIMARY KEY AUTOINCREMENT, route INTEGER NOT NULL, stream TEXT NOT NULL, seq INTEGER,
    is_live INTEGER NOT NULL, payload BLOB NOT NULL);
CREATE INDEX outgoing_by_route ON outgoing (route);
CREATE UNIQUE INDEX one_heartbeat ON outgoing (route) WHERE seq IS NULL;
CREATE TRIGGER queued AFTER INSERT ON outgoing WHEN new.seq IS NOT NULL BEGIN
    UPDATE routes SET batches = batches + 1, bytes = bytes + length(new.payload) WHERE route = new.route; END;
CREATE TRIGGER unqueued AFTER DELETE ON outgoing WHEN old.seq IS NOT NULL BEGIN
    UPDATE routes SET batches = batches - 1, bytes = bytes - length(old.payload) WHERE route = old.route; END;
"""
# What brings the tables to each version from the one before; a new archive takes every step. Never edit a released
# step. None may rewrite the packed rows, so that each is instant: old rows are widened as they are read (packing.py).
_STEPS = {1: _VERSION_1, 2: _VERSION_2, 3: _VERSION_3, 5: _VERSION_5}
VERSION = max(*_STEPS, *(row.since for record in (Trigger, Pick, Stroke) for row in fields_of(record).values()))


class StorageError(JobError):
    """The archive cannot be used just now: the disk is full, or the file is locked or out of reach."""


class ReplacedError(StorageError):
    """The files that were opened are no longer the ones on the disk. Nothing more may be stored in them."""


class CorruptError(JobError):
    """SQLite's own structure is damaged, and not just the content of a row."""


@contextmanager
def plain_errors(path: Path) -> Iterator[None]:
    """Turn SQLite's failures into StorageError and CorruptError."""
    try:
        yield
    except sqlite3.DatabaseError as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise CorruptError(f"the archive {path} is damaged: {error}") from error
        if code == sqlite3.SQLITE_FULL:
            raise StorageError(f"the disk that holds {path} is full") from error
        if isinstance(error, sqlite3.OperationalError):
            raise StorageError(f"cannot use {path}: {error}; check its disk's space and its permissions") from error
        raise


def stored_version(database: sqlite3.Connection, path: Path) -> int:
    """0 for a new file. Refuses one that this release must not touch."""
    if not database.execute("SELECT count(*) FROM sqlite_schema").fetchone()[0]:
        return 0
    if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise InputError(f"{path} is another program's database, not a Sferic archive")
    version = database.execute("PRAGMA user_version").fetchone()[0]
    if version > VERSION:
        raise InputError(f"{path} is a version {version} archive and this release reads {VERSION}: upgrade Sferic")
    return int(version)


def _upgrade(database: sqlite3.Connection, version: int) -> None:
    """Each step is one transaction with its version number, so a kill leaves it either done or not begun."""
    for step in range(version + 1, VERSION + 1):
        marks = f"PRAGMA application_id = {_APPLICATION_ID}; PRAGMA user_version = {step};"
        database.executescript(f"BEGIN IMMEDIATE; {_STEPS.get(step, '')} {marks} COMMIT;")


def _connect(path: Path, options: str) -> sqlite3.Connection:
    uri = f"{path.resolve().as_uri()}?{options}"
    database = sqlite3.connect(uri, uri=True, timeout=_BUSY_S, isolation_level=None, check_same_thread=False)
    database.text_factory = lambda text: text.decode(errors="replace")  # or one damaged name fails its whole query
    return database


@contextmanager
def _opening(path: Path, options: str) -> Iterator[sqlite3.Connection]:
    """The connection stays open unless the block fails."""
    database = _connect(path, options)
    try:
        yield database
    except BaseException:
        database.close()
        raise


def open_for_writing(path: Path, *, durable: bool) -> sqlite3.Connection:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StorageError(f"cannot make {path.parent}: {error.strerror}") from error
    with plain_errors(path), _opening(path, "mode=rwc") as database:
        version = stored_version(database, path)
        database.execute(f"PRAGMA synchronous = {'FULL' if durable else 'OFF'}")
        database.execute("PRAGMA journal_mode = WAL")
        database.execute(f"PRAGMA journal_size_limit = {_WAL_KEPT_BYTES}")
        database.execute("PRAGMA secure_delete = OFF")
        _upgrade(database, version)
    return database


def open_in_memory() -> sqlite3.Connection:
    database = sqlite3.connect(":memory:", isolation_level=None)
    database.execute("PRAGMA temp_store = MEMORY")
    _upgrade(database, 0)
    return database


def _open_read_only(path: Path, options: str) -> sqlite3.Connection:
    with _opening(path, options) as database:
        if not stored_version(database, path):
            raise StorageError(f"the archive {path} is still empty")
    return database


def open_for_reading(path: Path) -> sqlite3.Connection:
    if not path.exists():
        raise StorageError(f"there is no archive at {path}: central makes it when it first runs")
    with plain_errors(path):
        try:
            return _open_read_only(path, "mode=ro")
        except sqlite3.OperationalError:
            with suppress(FileNotFoundError):
                if Path(f"{path}-wal").stat().st_size:
                    raise
            # Central is not writing, and the log's index cannot be made: by this user, or on this full disk.
            return _open_read_only(path, "immutable=1")


def set_aside(path: Path, label: str) -> Path:
    """Rename a damaged archive, with its log, so that a new one can take its place."""
    target = path.with_name(f"damaged-{label}-{path.name}")
    for suffix in ("-wal", "-shm", ""):
        if Path(f"{path}{suffix}").exists():
            Path(f"{path}{suffix}").rename(f"{target}{suffix}")
    return target
