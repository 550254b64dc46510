"""What strangers may learn. Stations are people's homes, so each answer is rebuilt from the parts known to be safe."""

import math
from typing import Any

import numpy as np

from station_daemon.basics.geodesy import distance_bearing
from station_daemon.central.archive.packing import Rows
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.records.fields import UNKNOWN_NS

PROBLEM = "the network is not locating just now"  # central's own words name stations, hosts and files
_CLOCK_FAULT = "the server's clock is wrong, so new strokes may look old or be missing"
_DECIMALS = 1  # of a degree: about 10 km
_ERRORS_M = np.outer(10.0 ** np.arange(3, 9), (1, 3)).ravel()  # errors under 1 km would map each station's surroundings
_TIME_STEP_NS = 10**7  # in which a wave goes 3,000 km
_PLACES = ("lat", "lon", "alt_lat", "alt_lon")
_KEPT = ("key", "lat", "lon", "stations", "flash", "revision", "peak_current_ka", "type", "current_assumed")


def _error_m(strokes: Any) -> Any:
    """The radius of a circle that holds both solutions' ellipses, rounded up to 1, 3, 10, 30 ... km."""
    radius_m, has_two = np.array(strokes["semi_major_m"], float), ~np.isnan(strokes["alt_lat"])
    if has_two.any():
        apart_m = distance_bearing(*(strokes[name][has_two] for name in _PLACES))[0]
        radius_m[has_two] = np.maximum(radius_m[has_two], apart_m + strokes["alt_semi_major_m"][has_two])
    return np.append(_ERRORS_M, np.nan)[np.searchsorted(_ERRORS_M, radius_m)]


def _strokes(private: Rows) -> Rows:
    """Without what leads back to the stations.

    An ellipse's shape gives their bearings. A second solution has the same time differences as the first, so a few of
    those fix the stations exactly. An id names the second of the first pick, so with an exact time it would tell how
    far away the nearest station is.
    """
    rows = np.zeros_like(private)
    for name in rows.dtype.names or ():
        if rows.dtype[name].kind == "f":
            rows[name] = math.nan
    for name in _KEPT:
        rows[name] = private[name]
    rows["probability"] = private["probability"].round(2)  # further digits follow the stations' ranges
    rows["time_ns"] = private["time_ns"] // _TIME_STEP_NS * _TIME_STEP_NS
    rows["semi_major_m"] = rows["semi_minor_m"] = _error_m(private)
    rows["alt_time_ns"] = UNKNOWN_NS
    # Only NaN means that there is no second solution, and infinity is written as unknown.
    rows["alt_lat"][~np.isnan(private["alt_lat"])] = math.inf
    return rows


def published_stroke(private: dict[str, Any]) -> dict[str, Any]:
    """For MQTT: as on the map, but with the exact time and the fit, by which programs match and judge strokes."""
    kept = {name: private[name] for name in (*_KEPT, "id", "time", "chi2", "ambiguous") if name in private}
    columns = {name: np.array([private[name]], float) for name in (*_PLACES, "semi_major_m", "alt_semi_major_m")}
    radius_m = float(_error_m(columns)[0])
    circle = dict.fromkeys(("semi_major_m", "semi_minor_m"), radius_m if math.isfinite(radius_m) else None)
    circle["azimuth_deg"] = 0.0
    probability = private["probability"] and round(private["probability"], 2)
    return {**dict.fromkeys(private), **kept, **circle, "probability": probability, "picks": []}


class PublicReader(ArchiveReader):
    """Changes strokes as they leave the disk, so that no search by time or place can ask after what is withheld."""

    def _chunk(self, first: int, last: int, order: str = "ASC", *, picks: bool = False) -> Any:
        chunk = super()._chunk(first, last, order, picks=False)
        return chunk._replace(rows=_strokes(chunk.rows))


def _position(degrees: float | None) -> float | None:
    return None if degrees is None else round(degrees, _DECIMALS)


def _station(private: dict[str, Any]) -> dict[str, Any]:
    return {
        **dict.fromkeys(private),
        "lat": _position(private["lat"]),
        "lon": _position(private["lon"]),
        "state": "up" if private["state"] == "attention" else private["state"],
        "advice": [],
        "faults": [],
    }


def stations(private: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Numbered from north to south, since an id is often its owner's name or street."""
    rounded = sorted(map(_station, private), key=lambda one: (one["lat"] is None, -(one["lat"] or 0), one["lon"] or 0))
    return [one | {"station": f"station-{number}"} for number, one in enumerate(rounded, 1)]


def status(private: dict[str, Any]) -> dict[str, Any]:
    kept = {name: private[name] for name in ("time", "locating", "stations_up")}
    troubles = {"problem": private["problem"] and PROBLEM, "clock_fault": private["clock_fault"] and _CLOCK_FAULT}
    return {**dict.fromkeys(private), **kept, **troubles}
