"""Simulated traffic of a planet-wide network, for the benchmarks of central. It repeats, so it is cheap to send."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hardware_sim.geodesy import around
from hardware_sim.physics.arrivals import Conditions, arrivals, spread_sites
from station_daemon.basics.utc import NS_PER_S, format_time
from station_daemon.link import wire
from station_daemon.records import Site, new_triggers

PERIOD_S = 67  # more than twice the longest lag at which central looks for a wrong second
STATIONS = 500
WEATHER = Conditions(seconds=PERIOD_S, strokes_per_s=200, reach_km=1400, noise_per_s=10, late_share=0.05, start_ns=0)
_CELLS = 300
_EVERYWHERE_KM = 20_000
_CLEAN_PICKS = 6  # make a stroke one that should be found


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


def _tail(rng: np.random.Generator, site: Site, offsets_ns: NDArray[np.int64]) -> bytes:
    triggers = new_triggers(len(offsets_ns))
    triggers["time_ns"], triggers["sigma_ns"] = offsets_ns, rng.uniform(8, 30, len(triggers))
    triggers["amplitude"] = rng.uniform(-1, 1, len(triggers))
    payload = wire.encode_batch(wire.Batch("bench", 0, site.lat, site.lon, 2.0, 0, NS_PER_S, triggers))
    place, _, rest = payload[payload.index(b'"lat"') :].partition(b',"start"')
    return place + rest[rest.index(b'Z"', rest.index(b'"end"')) + 2 :]


def radius_km(stations: int) -> float:
    return _EVERYWHERE_KM * stations / STATIONS


def make(scale: float = 1.0, seed: int = 1, stations: int = STATIONS) -> Planet:
    """`scale` multiplies the rates of strokes and of noise. Fewer stations have a smaller part of the planet."""
    rng, share = np.random.default_rng(seed), stations / STATIONS
    sites = spread_sites(rng, (0, 0), radius_km(stations), stations)
    weather = replace(
        WEATHER, strokes_per_s=scale * max(share, 0.1) * WEATHER.strokes_per_s, noise_per_s=scale * WEATHER.noise_per_s
    )
    truth = arrivals(rng, sites, around(rng, [(0, 0)] * round(share * _CELLS), radius_km(stations)), weather)
    due_ns = truth.time_ns[truth.clean_picks >= _CLEAN_PICKS] % (PERIOD_S * NS_PER_S)
    heard_by, times_ns = truth.triggers["station"], truth.triggers["time_ns"]
    seconds, offsets_ns = np.divmod(times_ns % (PERIOD_S * NS_PER_S), NS_PER_S)
    batches = seconds * stations + heard_by
    counts = np.bincount(batches, minlength=PERIOD_S * stations)
    parts = iter(np.split(offsets_ns[np.lexsort((offsets_ns, batches))], np.cumsum(counts)))
    tails = [[_tail(rng, site, next(parts)) for site in sites] for _ in range(PERIOD_S)]
    return Planet(np.sort(due_ns), counts.reshape(PERIOD_S, stations), tails)
