"""The area that a plan covers, and where in it one more station would help most."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import median
from typing import NamedTuple

import numpy as np

from station_daemon.basics.arrays import Flags, Floats
from station_daemon.basics.geodesy import M_PER_DEGREE, distance_bearing, longitude_span, wrapped
from station_daemon.locate.fitting import with_station
from station_daemon.planning.accuracy import Layout, expected_accuracy, median_error_m, own_variance_m2
from station_daemon.records import Site

_KM_PER_DEGREE = M_PER_DEGREE / 1000
_LEAST_MARGIN_KM = 30.0
_USELESS_ERROR_M = 30_000.0  # what an unheard or ambiguous stroke counts as
_JUDGED_PLACES, _CANDIDATES, _FINALISTS = 2000, 900, 8


class Area(NamedTuple):
    """In degrees. Across the date line, `east` is past 180."""

    south: float
    west: float
    north: float
    east: float

    def grid(self, places: int) -> tuple[Floats, Floats]:
        """Latitudes and longitudes of about this many evenly spread places, edges included, in rows from the south."""
        width = (self.east - self.west) * math.cos(math.radians((self.south + self.north) / 2))
        rows = min(max(round(math.sqrt(places * (self.north - self.south) / width)), 8), places // 8)
        lons, lats = np.meshgrid(
            np.linspace(self.west, self.east, places // rows), np.linspace(self.south, self.north, rows)
        )
        return lats, lons


def area_around(sites: Sequence[Site], range_km: float) -> Area:
    """The stations' box, the short way round the globe, with a margin of half its size."""
    lats, (west, span) = [site.lat for site in sites], longitude_span([site.lon for site in sites])
    squeeze = max(math.cos(math.radians((min(lats) + max(lats)) / 2)), 0.01)
    size_km = max(max(lats) - min(lats), span * squeeze) * _KM_PER_DEGREE
    margin = min(max(size_km / 2, _LEAST_MARGIN_KM), range_km) / _KM_PER_DEGREE
    south, north = max(min(lats) - margin, -90), min(max(lats) + margin, 90)
    west, span = west - margin / squeeze, span + 2 * margin / squeeze
    if span >= 360 or south == -90 or north == 90:
        return Area(south, -180, north, 180)
    west = wrapped(west)
    return Area(south, west, north, west + span)


def area_shares(lats: Floats) -> Floats:
    """Each grid place's share of the area."""
    weights = np.cos(np.radians(lats))
    return np.asarray(weights / weights.sum())


def suggest_station(network: Layout, area: Area, is_land: Callable[[Floats, Floats], Flags]) -> Site | None:
    """The typical station that most lowers the area's mean log error, on land if the area has any.

    None if one more station would locate nothing more.
    """
    lats, lons = (axis.ravel() for axis in area.grid(_JUDGED_PLACES))
    now, shares = expected_accuracy(network, lats, lons), area_shares(lats)

    def quick_cost(site: Site) -> float:
        """It takes a new station to settle every ambiguity that it hears."""
        range_m, bearing_deg = distance_bearing(lats, lons, site.lat, site.lon)
        weight = network.weights(own_variance_m2(site), range_m)
        return _cost(median_error_m(with_station(now.fits, bearing_deg, weight)), now.ambiguous & (weight == 0), shares)

    def true_cost(site: Site) -> float:
        then = expected_accuracy(replace(network, sites=[*network.sites, site]), lats, lons)
        return _cost(then.error_m, then.ambiguous, shares)

    best = min(sorted(_candidates(network.sites, area, is_land), key=quick_cost)[:_FINALISTS], key=true_cost)
    return best if true_cost(best) < _cost(now.error_m, now.ambiguous, shares) else None


def _candidates(sites: Sequence[Site], area: Area, is_land: Callable[[Floats, Floats], Flags]) -> list[Site]:
    lats, lons = (axis[1:-1, 1:-1].ravel() for axis in area.grid(16 * _CANDIDATES))  # fine enough to find islands
    on_land = np.flatnonzero(is_land(lats, lons))
    allowed = on_land if len(on_land) else np.arange(len(lats))
    chosen = np.random.default_rng(0).permutation(allowed)[:_CANDIDATES]
    sigma_ns, sigma_m = median(site.sigma_ns for site in sites), median(site.position_sigma_m for site in sites)
    return [
        Site("suggested", round(lat, 3), round(wrapped(lon), 3), sigma_ns, position_sigma_m=sigma_m)
        for lat, lon in zip(lats[chosen].tolist(), lons[chosen].tolist(), strict=True)
    ]


def _cost(error_m: Floats, ambiguous: Flags, shares: Floats) -> float:
    return float(shares @ np.log(np.where(ambiguous, _USELESS_ERROR_M, np.fmin(error_m, _USELESS_ERROR_M))))
