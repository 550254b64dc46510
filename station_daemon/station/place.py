"""Where the station stands: as configured or as surveyed, and the survey's file."""

import json
import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from station_daemon.basics.geodesy import short_distance_m
from station_daemon.clock.survey import Position, Survey
from station_daemon.runtime.storage import replace_file
from station_daemon.station.config import StationSettings

log = logging.getLogger(__name__)

_CONFIGURED_SIGMA_M = 2.0  # assumed of a position that was read from a map
_DISAGREEMENT_M = 100.0  # beyond what multipath does to an average of fixes


def choose_position(settings: StationSettings, surveyed: Position | None) -> tuple[Position | None, str]:
    """The position to announce, and any problem with it. One that GPS contradicts has the distance as its error."""
    if settings.lat is None or settings.lon is None:
        return surveyed, ""
    given = Position(settings.lat, settings.lon, _CONFIGURED_SIGMA_M)
    distance_m = short_distance_m(given.lat, given.lon, surveyed.lat, surveyed.lon) if surveyed else 0.0
    if surveyed and distance_m > _DISAGREEMENT_M + 2 * surveyed.sigma_m:
        distance_m = float(f"{distance_m:.2g}")
        problem = f"GPS puts the station {distance_m:.0f} m from station.lat and lon: correct them or leave them out"
        return given._replace(sigma_m=distance_m), problem
    return given, ""


def load_survey(path: Path) -> dict[str, Any] | None:
    try:
        state: dict[str, Any] = json.loads(path.read_bytes())
        Survey(state)
    except FileNotFoundError:
        return None
    except (OSError, ValueError) as error:
        log.error("cannot use %s (%s): it is kept as %s.unused, and the survey starts again", path, error, path.name)
        with suppress(OSError):
            path.replace(f"{path}.unused")
        return None
    return state


def save_survey(path: Path, state: dict[str, Any] | None) -> None:
    try:
        if state:
            replace_file(path, json.dumps(state).encode())
    except OSError as error:
        log.warning("cannot save the surveyed position in %s: %s", path, error.strerror)
