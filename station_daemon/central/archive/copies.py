"""The archive as a whole file: backing it up, setting it aside, and saving it when it is replaced while in use."""

import fcntl
import os
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

from station_daemon.basics.errors import InputError, JobError
from station_daemon.central.archive.database import open_for_reading, plain_errors
from station_daemon.runtime.privacy import keep_private

Identities = list[tuple[int, int] | None]

_STEPS_BETWEEN_SIGNS_OF_LIFE = 1000  # of SQLite's virtual machine: some hundreds of rows
_DRAFT_SUFFIX = ".sferic.partial"


def _remove_abandoned_drafts(folder: Path) -> None:
    """What a kill or a power cut left. The maker of a draft holds its lock for as long as it lives."""
    for draft in folder.glob(f"*{_DRAFT_SUFFIX}"):
        with suppress(OSError):
            with suppress(FileNotFoundError), (draft / "lock").open("r+b") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(draft)


def _copy(database: sqlite3.Connection, target: Path) -> None:
    """By way of a folder, which holds SQLite's journal too. On a network disk SQLite's own locks would meet ours."""
    _remove_abandoned_drafts(target.parent)
    with (
        tempfile.TemporaryDirectory(_DRAFT_SUFFIX, f"{target.name}.", target.parent) as draft,
        Path(draft, "lock").open("wb") as lock,
    ):
        with suppress(OSError):  # where there are no locks, no draft is taken for abandoned either
            fcntl.flock(lock, fcntl.LOCK_EX)
        copy = Path(draft, "copy").resolve()
        copy.touch(0o600)  # it holds the stations' roofs and the places
        database.execute("VACUUM INTO ?", (str(copy),))
        with copy.open("rb") as file:
            os.fsync(file.fileno())
        copy.rename(target)


def _is_archive(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                header = file.read(72)
            return header.startswith(b"SQLite format 3") and header.endswith(b"SFCA")  # the application id
    return False


def back_up(path: Path, target: Path) -> None:
    """Copy one consistent moment of the archive to a new file, while central writes on."""
    if target.exists():
        raise InputError(f"{target} exists already: name a new file for the backup")
    if not target.parent.is_dir():
        raise InputError(f"there is no folder {target.parent} to hold the backup")
    with closing(open_for_reading(path)) as database, plain_errors(path):
        _remove_abandoned_drafts(path.parent)  # of a rescue
        # Python handles a signal only while it runs. SQLite takes the handler's exception as an order to stop.
        database.set_progress_handler(lambda: None, _STEPS_BETWEEN_SIGNS_OF_LIFE)
        try:
            _copy(database, target)
        except (sqlite3.OperationalError, OSError) as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_INTERRUPT:
                raise KeyboardInterrupt from None
            raise JobError(f"cannot write the backup {target}: {error}") from error
    alike = (other for other in target.parent.glob("*") if other.suffix == target.suffix)
    keep_private(*filter(_is_archive, alike))  # an earlier release's backups


def _identity(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def identities(path: Path) -> Identities:
    """Which files bear the names of the archive, its log and the log's index. SQLite does not notice a change."""
    return [_identity(f"{path}{suffix}") for suffix in ("", "-wal", "-shm")]


def rescue(database: sqlite3.Connection, path: Path, opened: Identities, keep_alive: Callable[[], None]) -> str:
    """Save what a connection holds in files that have lost their names, and say how that went."""
    now, target = identities(path), path.with_name(f"replaced-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}.sqlite")
    database.set_progress_handler(keep_alive, _STEPS_BETWEEN_SIGNS_OF_LIFE)
    try:
        with suppress(sqlite3.Error):
            if not database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0] and now[0] == opened[0]:
                return "only its log was gone, and nothing is lost"
        size_bytes = database.execute("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")
        path.parent.mkdir(parents=True, exist_ok=True)
        if shutil.disk_usage(path.parent).free < 2 * size_bytes.fetchall()[0][0]:
            return "the disk has no room to keep what it held"
        _copy(database, target)
        return f"what it held is kept as {target.name}"
    except (sqlite3.Error, OSError) as error:
        return f"what it held could not be kept: {error}"
    finally:
        for suffix, ours, there in zip(("-wal", "-shm"), opened[1:], now[1:], strict=True):
            if now[0] != opened[0] and ours == there:  # or our log would be applied to the file that took the name
                Path(f"{path}{suffix}").unlink(missing_ok=True)
