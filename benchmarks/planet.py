"""Simulated traffic of a planet-wide network, for the benchmarks of central. It repeats, so it is cheap to send."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyproj import Geod

from station_daemon import wire
from station_daemon.records import LIGHT_M_PER_NS
from station_daemon.utc import NS_PER_S, format_time

PERIOD_S = 67  # more than twice the longest lag at which central looks for a wrong second
STATIONS = 500
STROKES_PER_S = 200
_NOISE_PER_S = 10
_CELLS = 300
_REACH_M = 1.4e6
_CLEAN_PICKS = 6  # make a stroke one that should be found
_GEOD = Geod(ellps="WGS84")

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Planet:
    due_ns: NDArray[np.int64]  # within the period, the strokes that should be found
    counts: NDArray[np.int64]  # triggers, by second and station
    tails: list[list[bytes]]  # by second and station, the part of a payload that repeats

    def payloads(self, start_s: int, second: int) -> list[bytes]:
        """Each station's batch for a second counted from `start_s`."""
        start, end = (format_time((start_s + second + step) * NS_PER_S) for step in (0, 1))
        head = f'{{"stream":"bench","seq":{second},"start":"{start}","end":"{end}",'.encode()
        return [head + tail for tail in self.tails[second % PERIOD_S]]


def anywhere(rng: np.random.Generator, count: int) -> Floats:
    """Rows of lat and lon, spread evenly over the Earth."""
    return np.column_stack([np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(-180, 180, count)])


def _distances_m(place: Floats, others: Floats) -> Any:
    lat, lon = np.tile(place, (len(others), 1)).T
    return _GEOD.inv(lon, lat, others[:, 1], others[:, 0])[2]


def _near(rng: np.random.Generator, place: Floats, radius_m: float) -> Floats:
    lon, lat, _ = _GEOD.fwd(place[1], place[0], rng.uniform(0, 360), radius_m * np.sqrt(rng.random()))
    return np.array([lat, lon])


def _sites(rng: np.random.Generator) -> Floats:
    """Each is the loneliest of four offers."""
    sites = anywhere(rng, 1)
    for _ in range(STATIONS - 1):
        offers = anywhere(rng, 4)
        sites = np.vstack([sites, offers[np.argmax([_distances_m(offer, sites).min() for offer in offers])]])
    return sites.round(7)


def _lightning(rng: np.random.Generator, sites: Floats, scale: float) -> tuple[list[int], list[Any]]:
    """The times of the strokes that should be found, and arrays of (station, time) for all."""
    cells = anywhere(rng, _CELLS)
    in_reach = [np.flatnonzero(_distances_m(cell, sites) < 5 * _REACH_M) for cell in cells]
    due_ns, heard = [], []
    for cell in rng.integers(0, _CELLS, round(scale * STROKES_PER_S * PERIOD_S / 3)):
        flash, stations = _near(rng, cells[cell], 25_000), in_reach[cell]
        for time_s in rng.uniform(0, PERIOD_S) + np.cumsum(rng.lognormal(np.log(0.06), 0.7, rng.geometric(1 / 3))):
            paths_m = _distances_m(_near(rng, flash, 1500), sites[stations])
            hears = rng.random(len(stations)) < 0.97 / (1 + (paths_m / (_REACH_M * rng.lognormal(0, 0.35))) ** 6)
            sky_ns = rng.uniform(20e3, 200e3, hears.sum()) * (rng.random(hears.sum()) < 0.05)
            times_ns = time_s * 1e9 + paths_m[hears] / LIGHT_M_PER_NS + rng.normal(0, 1000, hears.sum()) + sky_ns
            heard.append(np.column_stack([stations[hears], times_ns]))
            if np.sum(sky_ns == 0) >= _CLEAN_PICKS:
                due_ns.append(round(time_s % PERIOD_S * 1e9))
    return due_ns, heard


def _tail(rng: np.random.Generator, site: Floats, offsets_ns: NDArray[np.int64]) -> bytes:
    triggers = np.zeros(len(offsets_ns), wire.BATCH_DTYPE)
    triggers["time_ns"], triggers["sigma_ns"] = offsets_ns, rng.uniform(8, 30, len(triggers))
    triggers["amplitude"] = rng.uniform(-1, 1, len(triggers))
    payload = wire.encode_batch(wire.Batch("bench", 0, site[0], site[1], 2.0, 0, NS_PER_S, triggers))
    place, _, rest = payload[payload.index(b'"lat"') :].partition(b',"start"')
    return place + rest[rest.index(b'Z"', rest.index(b'"end"')) + 2 :]


def make(scale: float = 1.0, seed: int = 1) -> Planet:
    """`scale` multiplies the rates of strokes and of noise."""
    rng = np.random.default_rng(seed)
    sites = _sites(rng)
    due_ns, heard = _lightning(rng, sites, scale)
    noise = round(scale * _NOISE_PER_S * PERIOD_S * STATIONS)
    heard.append(np.column_stack([rng.integers(0, STATIONS, noise), rng.uniform(0, PERIOD_S * 1e9, noise)]))
    stations, times_ns = np.vstack(heard).astype(np.int64).T
    seconds, offsets_ns = np.divmod(times_ns % (PERIOD_S * NS_PER_S), NS_PER_S)
    batches = seconds * STATIONS + stations
    counts = np.bincount(batches, minlength=PERIOD_S * STATIONS)
    parts = iter(np.split(offsets_ns[np.lexsort((offsets_ns, batches))], np.cumsum(counts)))
    tails = [[_tail(rng, site, next(parts)) for site in sites] for _ in range(PERIOD_S)]
    return Planet(np.sort(due_ns), counts.reshape(PERIOD_S, STATIONS), tails)
