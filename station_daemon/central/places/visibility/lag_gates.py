"""The stations that hear a place best, and the lags between them that a stroke there would give.

gate(i, j) = the range over the place's rim of (t_j - t_i), widened by 3 sigma and by what is not yet calibrated
"""

import math
from collections.abc import Sequence

import numpy as np

from station_daemon.basics.arrays import Integers
from station_daemon.basics.geodesy import around
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.stations.models import StationModels, flight_ns, ground_wave_ns
from station_daemon.locate.expected import heard_share
from station_daemon.locate.propagation import Propagation

_MOST_STATIONS, _APART = 6, 0.1  # stations closer together than this share of their range count as one
_GATED_STATIONS = 4  # the nearest, whose errors set the gate
_UNLEARNT_NS = 10_000  # for delays and speed that are not yet calibrated


class LagGates:
    """It holds for as long as the stations' models do. Lags are of the station in the column, after that in the row."""

    def __init__(self, place: PlaceConfig, stations: StationModels, wave: Propagation) -> None:
        self.place = place
        range_m, rows = stations.range_m(place.lat, place.lon), list[int]()
        best = np.argsort(range_m / stations.reach_m)[: 4 * _MOST_STATIONS]
        stations, range_m = stations.take(best), range_m[best]
        apart_m = stations.range_m(stations.lat, stations.lon)
        for row in range(len(best)):
            if len(rows) < _MOST_STATIONS and np.all(apart_m[row, rows] > _APART * range_m[row]):
                rows.append(row)
        self.stations = near = stations.take(rows)
        self._range_m = range_m[rows]
        sigma_ns = np.hypot(near.sigma_ns, wave.path_error_ns_per_km * range_m[rows] / 1e3)[:_GATED_STATIONS]
        gate_ns = 3 * math.sqrt(2) * sigma_ns.max() + _UNLEARNT_NS
        lat, lon = around(place.lat, place.lon, place.radius_km * 1000 * np.exp(1j * np.linspace(0, 2 * np.pi, 48)))
        rim_ns = ground_wave_ns(wave, near.range_m(lat, lon))
        lags_ns = rim_ns[:, None, :] - rim_ns[:, :, None]
        self.low_ns: Integers = (lags_ns.min(axis=0) - gate_ns).astype(np.int64)
        self.high_ns: Integers = (lags_ns.max(axis=0) + gate_ns).astype(np.int64)
        self.flight_ns = flight_ns(wave, apart_m[np.ix_(rows, rows)])

    def heard_share(self, rows: Sequence[int], least: int) -> float:
        """Of the strokes at the place, the share that at least so many of these stations hear."""
        near, rows = self.stations, list(rows)
        return heard_share(self._range_m[rows], near.reach_m[rows], near.efficiency[rows], least)
