"""The stations that hear a place best, and the lags between them that a stroke there would give."""

import math
from collections.abc import Sequence

import numpy as np

from station_daemon.basics.geodesy import EQUATOR_RADIUS_M, Floats, Integers, distance_bearing
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.stations.models import StationModels, ground_wave_ns
from station_daemon.locate.model.evidence import STRENGTH_PRIOR, STRENGTHS
from station_daemon.locate.model.travel import detection_curve
from station_daemon.locate.propagation import Propagation

_MOST_STATIONS, _APART = 6, 0.1  # stations closer together than this share of their range count as one
_GATED_STATIONS = 4  # the nearest, whose errors set the gate
_UNLEARNT_NS = 10_000  # for delays and speed that are not yet calibrated
_SKY_WAVE_NS = 150_000


def destination(lat: float, lon: float, east_m: Floats, north_m: Floats) -> tuple[Floats, Floats]:
    """Points at these offsets in an azimuthal equidistant projection of the sphere."""
    arc, bearing, from_lat = np.hypot(east_m, north_m) / EQUATOR_RADIUS_M, np.arctan2(east_m, north_m), np.radians(lat)
    sine = np.sin(from_lat) * np.cos(arc) + np.cos(from_lat) * np.sin(arc) * np.cos(bearing)
    turn = np.arctan2(np.sin(bearing) * np.sin(arc) * np.cos(from_lat), np.cos(arc) - np.sin(from_lat) * sine)
    return np.degrees(np.arcsin(np.clip(sine, -1, 1))), (lon + np.degrees(turn) + 180) % 360 - 180


class Earshot:
    """It holds for as long as the stations' models do. Lags are of the station in the column, after that in the row."""

    def __init__(self, place: PlaceConfig, stations: StationModels, wave: Propagation) -> None:
        self.place = place
        range_m, rows = distance_bearing(place.lat, place.lon, stations.lat, stations.lon)[0], list[int]()
        for row in np.argsort(range_m / stations.reach_m)[: 4 * _MOST_STATIONS].tolist():
            apart_m = distance_bearing(stations.lat[row], stations.lon[row], stations.lat[rows], stations.lon[rows])[0]
            if len(rows) < _MOST_STATIONS and np.all(apart_m > _APART * range_m[row]):
                rows.append(row)
        self.stations = near = stations.take(rows)
        self._hears = near.efficiency[:, None] * detection_curve(range_m[rows, None] / STRENGTHS, near.reach_m[:, None])
        sigma_ns = np.hypot(near.sigma_ns, wave.path_error_ns_per_km * range_m[rows] / 1e3)[:_GATED_STATIONS]
        gate_ns = 3 * math.sqrt(2) * sigma_ns.max() + _UNLEARNT_NS
        turns = np.linspace(0, 2 * np.pi, 48)
        lat, lon = destination(
            place.lat, place.lon, *(place.radius_km * 1000 * np.array([np.sin(turns), np.cos(turns)]))
        )
        rim_ns = ground_wave_ns(wave, distance_bearing(lat[:, None], lon[:, None], near.lat, near.lon)[0])
        lags_ns = rim_ns[:, None, :] - rim_ns[:, :, None]
        self.low_ns: Integers = (lags_ns.min(axis=0) - gate_ns).astype(np.int64)
        self.high_ns: Integers = (lags_ns.max(axis=0) + gate_ns).astype(np.int64)
        baseline_m = distance_bearing(near.lat[:, None], near.lon[:, None], near.lat, near.lon)[0]
        self.flight_ns: Integers = ground_wave_ns(wave, baseline_m).astype(np.int64) + _SKY_WAVE_NS  # from anywhere

    def heard_share(self, rows: Sequence[int], least: int) -> float:
        """Of the strokes at the place, the share that at least so many of these stations hear."""
        fewer = np.zeros((least, len(STRENGTHS)))  # the chance of each smaller count, for each strength
        fewer[0] = 1
        for hears in self._hears[list(rows)]:
            fewer = fewer * (1 - hears) + np.vstack([0 * hears, fewer[:-1] * hears])
        return float(1 - fewer.sum(axis=0) @ STRENGTH_PRIOR)
