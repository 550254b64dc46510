"""Simulated storms for the locator's tests, and a scorer that uses pyproj alone."""

from dataclasses import dataclass

import numpy as np
from pyproj import Geod

from hardware_sim.geodesy import around, distances_m
from hardware_sim.physics.arrivals import Arrivals, Conditions, arrivals, spread_sites
from station_daemon.locate.stream import Summary, locate_stream
from station_daemon.locate.windows import window_of
from station_daemon.records import LIGHT_M_PER_NS, Site, new_triggers

GEOD = Geod(ellps="WGS84")
CENTRE = (47.0, 68.0)
KAZAKH = [Site("taraz", 42.8984, 71.3980), Site("balkhash", 46.8481, 74.9950), Site("almaty", 43.2567, 76.9286)]


def network(count=8, radius_km=600, centre=CENTRE, seed=1):
    return spread_sites(np.random.default_rng(seed), centre, radius_km, count)


def storm(sites, cells=None, centre=CENTRE, storms_km=600, seed=2, **conditions):
    rng = np.random.default_rng(seed)
    cells = around(rng, [centre] * 30, storms_km) if cells is None else cells
    usual = {"seconds": 40, "strokes_per_s": 20, "reach_km": 1000, "noise_per_s": 5, "late_share": 0.05}
    return arrivals(rng, sites, cells, Conditions(**usual | conditions))


def located(triggers, sites, **options):
    summary = Summary()
    strokes = list(locate_stream([triggers], sites, summary=summary, **{"path_error_ns_per_km": 0} | options))
    return strokes, summary


@dataclass
class Score:
    recall: float
    precision: float
    median_m: float
    in_ellipse: float
    beyond_99: float  # of all strokes, matched or not


def _miss(fix, truth):
    """The true stroke nearest in time, the miss in metres, and the miss in 50% ellipses."""
    k = np.abs(truth.time_ns - fix.time_ns).argmin()
    bearing, _, metres = GEOD.inv(fix.lon, fix.lat, truth.places[k, 1], truth.places[k, 0])
    turn = np.radians(bearing - fix.azimuth_deg)
    return k, metres, metres * np.hypot(np.cos(turn) / fix.semi_major_m, np.sin(turn) / fix.semi_minor_m)


def score(strokes, truth, enough=5):
    misses = [min((_miss(fix, truth) for fix in (s, s.alt) if fix), key=lambda miss: miss[2]) for s in strokes]
    matched = np.array([miss for miss in misses if miss[2] < 5]).reshape(-1, 3)
    found = np.isin(np.flatnonzero(truth.clean_picks >= enough), matched[:, 0])
    precision = len(set(matched[:, 0])) / len(strokes)
    beyond_99 = np.mean([miss[2] > 2.578 for miss in misses])
    return Score(found.mean(), precision, np.median(matched[:, 1]), np.mean(matched[:, 2] <= 1), beyond_99)


def merged(*parts):
    triggers = np.concatenate(parts)
    return triggers[np.argsort(triggers["time_ns"], kind="stable")]


def live(locator, triggers):
    """Every window that has a trigger, with every station listening, as central would."""
    windows, listening = np.unique(window_of(triggers["time_ns"])).tolist(), np.ones(len(locator.sites))
    return [stroke for window in windows for stroke in locator.locate(window, triggers, listening)]


def hop_delay_ns(range_m, hops, height_m):
    """Of a ray mirrored that many times, by the law of cosines."""
    radius_m, top_m = 6371e3, 6371e3 + height_m
    leg_m = np.sqrt(
        radius_m**2 + top_m**2 - 2 * radius_m * top_m * np.cos(range_m / radius_m / 2 / np.maximum(hops, 1))
    )
    return np.where(hops > 0, 2 * hops * leg_m - range_m, 0) / LIGHT_M_PER_NS


def heard(sites, places, error_ns, seconds=40, seed=1):
    """A stroke at each place. `error_ns(rng, range_m)` gives a row of errors for each, NaN where it is not heard."""
    rng, places = np.random.default_rng(seed), np.asarray(places, float)
    time_ns = 1_783_000_000 * 10**9 + np.sort(rng.integers(seconds * 10**9, size=len(places)))
    range_m = np.column_stack([distances_m(places, (site.lat, site.lon)) for site in sites])
    flight_ns = range_m / LIGHT_M_PER_NS + error_ns(rng, range_m)
    stroke, station = np.nonzero(np.isfinite(flight_ns))
    at_ns = time_ns[stroke] + np.rint(flight_ns[stroke, station]).astype(np.int64)
    triggers = merged(new_triggers(len(stroke), station=station, time_ns=at_ns, sigma_ns=0))
    return Arrivals(time_ns, places, np.isfinite(flight_ns).sum(axis=1), triggers)


def in_cells(cells, count, radius_km=15, seed=1):
    rng, cells = np.random.default_rng(seed), np.asarray(cells, float)
    cell = rng.integers(len(cells), size=count)
    return around(rng, cells[cell], radius_km), cell
