"""Storms straight to dated triggers, with no devices between: quick enough for a planet's worth."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hardware_sim.geodesy import Floats, around, distances_m
from station_daemon.basics.utc import NS_PER_S
from station_daemon.records import LIGHT_M_PER_NS, Site, Triggers, new_triggers

_STROKES_A_FLASH = 3
_CELL_KM, _FLASH_KM = 25.0, 1.5


@dataclass(frozen=True, kw_only=True)
class Conditions:
    seconds: float
    strokes_per_s: float
    reach_km: float  # at which a median stroke is heard half the time
    noise_per_s: float = 0.0  # at each station
    late_share: float = 0.0  # of picks, which catch the sky wave
    path_error_ns_per_km: float = 0.0
    speed: float = 1.0
    start_ns: int = 1_783_000_000 * NS_PER_S


@dataclass(frozen=True)
class Arrivals:
    """The true strokes in time order, and every trigger in time order."""

    time_ns: NDArray[np.int64]
    places: Floats  # rows of lat and lon
    clean_picks: NDArray[np.int64]  # neither missed nor late
    triggers: Triggers


def spread_sites(rng: np.random.Generator, centre: tuple[float, float], radius_km: float, count: int) -> list[Site]:
    """Each is the loneliest of four offers."""
    places = around(rng, centre, radius_km)
    for _ in range(count - 1):
        offers = around(rng, [centre] * 4, radius_km)
        places = np.vstack([places, offers[np.argmax([distances_m(offer, places).min() for offer in offers])]])
    return [Site(f"s{number:03d}", lat, lon) for number, (lat, lon) in enumerate(places.round(7).tolist())]


def _cell_strokes(rng: np.random.Generator, cell: Floats, flashes: int, seconds: float) -> tuple[Floats, Floats]:
    flash = np.repeat(np.arange(flashes), rng.geometric(1 / _STROKES_A_FLASH, flashes))
    running_s = np.cumsum(rng.lognormal(np.log(0.06), 0.7, len(flash)))
    time_s = rng.uniform(0, seconds, flashes)[flash] + running_s - running_s[np.searchsorted(flash, flash)]
    return time_s, around(rng, around(rng, [cell] * flashes, _CELL_KM)[flash], _FLASH_KM)


def arrivals(rng: np.random.Generator, sites: list[Site], cells: ArrayLike, conditions: Conditions) -> Arrivals:
    """Each site scatters by its `sigma_ns` and is late by its `delay_ns`. `cells` are rows of lat and lon."""
    c, centres = conditions, np.asarray(cells, float).reshape(-1, 2)
    homes = np.array([(site.lat, site.lon) for site in sites])
    sigma_ns, delay_ns = np.array([(site.sigma_ns, site.delay_ns) for site in sites]).T
    noise = rng.poisson(c.noise_per_s * c.seconds * len(sites))
    heard = [(rng.integers(len(sites), size=noise), rng.uniform(0, c.seconds * NS_PER_S, noise))]
    truth = [np.empty((0, 4))]
    for cell in centres:
        flashes = rng.poisson(c.strokes_per_s * c.seconds / _STROKES_A_FLASH / len(centres))
        time_s, places = _cell_strokes(rng, cell, flashes, c.seconds)
        reach_m = c.reach_km * 1e3 * rng.lognormal(0, 0.35, (len(places), 1))
        chance = 0.97 / (1 + (distances_m(cell, homes) / reach_m) ** 6)
        stroke, station = np.nonzero(rng.random(chance.shape) < chance)
        path_m, late = distances_m(places[stroke], homes[station]), rng.random(len(stroke)) < c.late_share
        error_ns = rng.normal(delay_ns[station], np.hypot(sigma_ns[station], c.path_error_ns_per_km * path_m / 1e3))
        error_ns += late * rng.uniform(20e3, 200e3, len(stroke))
        heard.append((station, time_s[stroke] * NS_PER_S + path_m / (LIGHT_M_PER_NS * c.speed) + error_ns))
        truth.append(np.column_stack([time_s * NS_PER_S, places, np.bincount(stroke, ~late, len(places))]))
    stations, times_ns = (np.concatenate(column) for column in zip(*heard, strict=True))
    order = np.argsort(times_ns)
    time_ns = c.start_ns + np.rint(times_ns[order]).astype(np.int64)
    triggers = new_triggers(len(order), station=stations[order], time_ns=time_ns, edge_ns=time_ns, sigma_ns=0)
    rows = np.vstack(truth)
    rows = rows[np.argsort(rows[:, 0])]
    return Arrivals(
        c.start_ns + np.rint(rows[:, 0]).astype(np.int64), rows[:, 1:3], rows[:, 3].astype(np.int64), triggers
    )
