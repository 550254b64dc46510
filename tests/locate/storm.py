"""Simulated storms for the locator's tests, and a scorer that uses pyproj alone."""

from dataclasses import dataclass

import numpy as np
from pyproj import Geod

from hardware_sim.arrivals import Conditions, around, arrivals, spread_sites
from station_daemon.locate.stream import Summary, locate_stream
from station_daemon.records import Site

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
    return Score(found.mean(), precision, np.median(matched[:, 1]), np.mean(matched[:, 2] <= 1))
