"""The expected detection on a grid about the stations, for the map."""

import math
from typing import Any

import numpy as np

from station_daemon.basics.arrays import Floats
from station_daemon.basics.geodesy import M_PER_DEGREE, longitude_span, wrapped
from station_daemon.central.stations.models import StationModels
from station_daemon.locate.expected import ENOUGH, Detection
from station_daemon.records import FEWEST_STATIONS, STORM_CELL_M

_MOST_POINTS = 48  # along each side
_STEPS_DEG = (0.05, 0.1, 0.2, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 8.0)  # round, so as to give no home away
_EXTENTS_BEYOND = 2.0  # further out than this many times the network's size, a stroke has only a bearing


def _axis(low: float, high: float) -> tuple[Floats, float]:
    step = next(step for step in _STEPS_DEG if (high - low) / step <= _MOST_POINTS - 3)
    return np.arange(math.floor(low / step), math.ceil(high / step) + 1, dtype=np.float64) * step, step


def visible_area(stations: StationModels, detection: Detection) -> dict[str, Any]:
    note: dict[str, Any] = {"area": None, "enough_percent": round(100 * ENOUGH)}
    if len(stations.site) < FEWEST_STATIONS:
        return note
    (west, width), south, north = longitude_span(stations.lon), stations.lat.min(), stations.lat.max()
    extent_deg = max(north - south, width * math.cos(math.radians((south + north) / 2)))
    margin_deg = min(stations.reach_m.max() / M_PER_DEGREE, _EXTENTS_BEYOND * extent_deg + 1)
    lat, lat_step = _axis(max(south - margin_deg, -85), min(north + margin_deg, 85))
    margin_deg /= math.cos(math.radians(min(max(abs(south), abs(north)), 80)))
    is_global = width + 2 * margin_deg >= 360
    lon, lon_step = _axis(*((-180, 180) if is_global else (west - margin_deg, west + width + margin_deg)))
    lats, lons = (grid.ravel() for grid in np.meshgrid(lat, lon, indexing="ij"))
    percent = np.rint(100 * detection(lats, lons, STORM_CELL_M).published).astype(int)
    corner = {"south": round(float(lat[0]), 2), "west": round(wrapped(float(lon[0])), 2)}
    shape = {"lat_step": lat_step, "lon_step": lon_step, "rows": len(lat), "columns": len(lon)}
    return note | {"area": corner | shape | {"percent": percent.tolist()}}
