"""Small files that a crash or a power cut leaves whole, old or new."""

import json
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from station_daemon.errors import InputError

log = logging.getLogger(__name__)

_STATE_VERSION = 1


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def replace_file(path: Path, data: bytes) -> None:
    draft = path.with_name(f"{path.name}.new")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def save_survey(path: Path, survey: dict[str, Any]) -> None:
    try:
        replace_file(path, json.dumps({"version": _STATE_VERSION, "survey": survey}).encode())
    except OSError as error:
        log.warning("cannot save the surveyed position in %s: %s", path, error.strerror)


def load_survey(path: Path) -> dict[str, Any] | None:
    try:
        stored = json.loads(path.read_bytes())
        newer, survey = stored["version"] > _STATE_VERSION, dict(stored.get("survey", {}))
    except FileNotFoundError:
        return None
    except (OSError, ValueError, TypeError, KeyError):
        set_aside(path)
        return None
    if newer:
        raise InputError(f"{path} is format {stored['version']}, from a newer Sferic: upgrade, or move it away")
    return survey


def set_aside(path: Path) -> None:
    log.error("%s is damaged: it is kept as %s.damaged, and the survey starts again", path, path.name)
    with suppress(OSError):
        path.replace(f"{path}.damaged")
