"""What a layout of stations would give: the error of a stroke at each place, and whether it has a second solution.

The stroke is a median one, and a station counts if it hears such a stroke more often than not.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.geodesy import EQUATOR_RADIUS_M, FLATTENING, Floats, distance_bearing, reduced_vector
from station_daemon.locate.expected import Conditions
from station_daemon.locate.fitting import fit_from_starts
from station_daemon.locate.jit.rows import new_rows
from station_daemon.locate.locator import Locator
from station_daemon.locate.model.fit import SEARCH, ArrivalRow
from station_daemon.locate.model.travel import detection_curve, ground_variance_m2
from station_daemon.locate.propagation import DEFAULT_SPEED, Propagation, site_variance_m2
from station_daemon.records import STORM_CELL_M, Site

Flags = NDArray[np.bool_]

WORST_ERROR_M = 2e7
USUAL_NOISE_PER_S = 3.0

_MOST_STATIONS = 32  # the nearest; more add little
_PLACES_AT_ONCE = 4096
_LEAST_SIGMA_NS = 1.0
_ALTERNATIVE_CHI2 = 6.0  # a second place that fits this well cannot be ruled out
_DISTINCT_SIGMAS = 5.0
_STRENGTH_SPREAD = 2.0  # a stroke may be heard this many times further, or less far, than is typical


@dataclass(frozen=True, slots=True)
class Layout:
    sites: Sequence[Site]
    range_km: float
    path_error_ns_per_km: float
    noise_per_s: float = USUAL_NOISE_PER_S

    @property
    def propagation(self) -> Propagation:
        return Propagation.given(DEFAULT_SPEED, self.path_error_ns_per_km)

    def detection(self, lats: Floats, lons: Floats) -> Floats:
        """The share of a lone flash's strokes that the locator would publish, for stations that send no waveforms."""
        locator = Locator(self.sites, path_error_ns_per_km=self.path_error_ns_per_km)
        conditions = Conditions(reach_m=1000 * self.range_km, noise_per_s=self.noise_per_s)
        return locator.expected_detection(conditions, lats.ravel(), lons.ravel(), STORM_CELL_M).published.reshape(
            lats.shape
        )

    def weights(self, own_variance_m2: Floats | float, range_m: Floats) -> Floats:
        """Of picks, in 1/m²; zero out of range."""
        heard = detection_curve(range_m, self.range_km * 1000) >= 0.5
        return heard / ground_variance_m2(own_variance_m2, self.propagation.path_variance, range_m)


class ExpectedAccuracy(NamedTuple):
    """One value for each place."""

    error_m: Floats  # the median miss; NaN where fewer than three stations hear
    ambiguous: Flags
    information: Floats  # the fit's 3 x 3 normal matrix, in east, north and time


class _Heard(NamedTuple):
    """For each place, a row of its nearest stations."""

    station: NDArray[np.intp]
    lat: Floats
    lon: Floats
    range_m: Floats
    weight: Floats

    def take(self, places: NDArray[np.intp]) -> "_Heard":
        return _Heard._make(field[places] for field in self)


def own_variance_m2(site: Site) -> float:
    return site_variance_m2(max(site.sigma_ns, _LEAST_SIGMA_NS), site.position_sigma_m)


def expected_accuracy(network: Layout, lats: Floats, lons: Floats) -> ExpectedAccuracy:
    """For strokes at these places, given as arrays of one shape."""
    places = np.stack([lats.ravel(), lons.ravel()])
    parts = [
        _expected_accuracy(network, *part) for part in np.array_split(places, 1 + lats.size // _PLACES_AT_ONCE, axis=1)
    ]
    fields = (np.concatenate(field) for field in zip(*parts, strict=True))
    return ExpectedAccuracy(*(field.reshape(lats.shape + field.shape[1:]) for field in fields))


def slopes(bearing_deg: Floats) -> Floats:
    """How an arrival, in metres, changes with the stroke's east, north and time."""
    bearing = np.radians(bearing_deg)
    return np.stack([-np.sin(bearing), -np.cos(bearing), np.ones_like(bearing)], axis=-1)


def median_error_m(information: Floats) -> Floats:
    """The radius that holds half the fits; WORST_ERROR_M where the geometry does not fix the place."""
    plane = _without_time(information)
    middle = (plane[..., 0, 0] + plane[..., 1, 1]) / 2
    swing = np.hypot((plane[..., 0, 0] - plane[..., 1, 1]) / 2, plane[..., 0, 1])
    weak, strong = (np.maximum(value, WORST_ERROR_M**-2) for value in (middle - swing, middle + swing))
    error_m: Floats = np.interp(np.sqrt(weak / strong), *_median_radius_table()) / np.sqrt(weak)
    return error_m


def _without_time(information: Floats) -> Floats:
    coupling, total = information[..., :2, 2:], np.maximum(information[..., 2:, 2:], 1e-300)
    return information[..., :2, :2] - coupling * np.swapaxes(coupling, -1, -2) / total


@cache
def _median_radius_table() -> tuple[Floats, Floats]:
    """By the ratio of its axes, the median radius of a plane normal distribution whose longer sigma is 1."""
    ratios, radii = np.linspace(0, 1, 41), np.linspace(0.6, 1.25, 66)
    turn = (np.arange(90) + 0.5) * np.pi / 180
    variance = np.cos(turn) ** 2 + (ratios[:, None, None] * np.sin(turn)) ** 2
    shares_inside = 1 - np.exp(-(radii[:, None] ** 2) / (2 * variance)).mean(axis=-1)
    return ratios, np.array([np.interp(0.5, shares, radii) for shares in shares_inside])


def _normal_matrix(rows: Floats, weight: Floats) -> Floats:
    return np.swapaxes(rows * weight[..., None], -1, -2) @ rows


def _vectors(lats: Floats, lons: Floats) -> Floats:
    return np.stack(reduced_vector(lats, lons), axis=-1)


def _places(vectors: Floats) -> tuple[Floats, Floats]:
    x, y, z = vectors.T
    return np.degrees(np.arctan2(z, (1 - FLATTENING) * np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def _expected_accuracy(network: Layout, lats: Floats, lons: Floats) -> ExpectedAccuracy:
    site_lats, site_lons, variances_m2 = np.array([(s.lat, s.lon, own_variance_m2(s)) for s in network.sites]).T
    site_vectors = _vectors(site_lats, site_lons)
    cosines = _vectors(lats, lons) @ site_vectors.T
    most_in_range = (cosines > np.cos(1010 * network.range_km / EQUATOR_RADIUS_M)).sum(axis=1).max()
    nearest = np.argsort(-cosines, axis=1)[:, : np.clip(most_in_range, 1, _MOST_STATIONS)]
    range_m, bearing_deg = distance_bearing(lats[:, None], lons[:, None], site_lats[nearest], site_lons[nearest])
    weight = network.weights(variances_m2[nearest], range_m)
    information = _normal_matrix(slopes(bearing_deg), weight)
    is_covered = np.count_nonzero(weight, axis=1) >= 3

    ambiguous = np.zeros(len(lats), bool)
    covered = np.flatnonzero(is_covered)
    heard = _Heard(nearest, site_lats[nearest], site_lons[nearest], range_m, weight).take(covered)
    for start in _alternative_starts(_vectors(lats[covered], lons[covered]), heard):
        fitting, alternative = _refined(network, start, heard)
        places = covered[fitting]
        is_distinct = _sigmas_apart(lats[places], lons[places], information[places], alternative) > _DISTINCT_SIGMAS
        ambiguous[places] |= is_distinct & _is_audible_alike(network, site_vectors, heard.take(fitting), alternative)
    return ExpectedAccuracy(np.where(is_covered, median_error_m(information), np.nan), ambiguous, information)


def _alternative_starts(strokes: Floats, heard: _Heard) -> tuple[Floats, Floats]:
    """Where another stroke might give the same times: the sphere's other root, and the mirror in a line of stations.

    A place p that is further by an arc r from every station s has s.p = cos(d + r), d being the stroke's own arcs.
    So p = stroke cos r - v sin r, where s.v = sin d, and |p| = 1 leaves one r besides zero.
    """
    stations, is_heard = _vectors(heard.lat, heard.lon), (heard.weight > 0).astype(float)
    arc_sines = np.linalg.norm(np.cross(stations, strokes[:, None]), axis=-1)
    moments = _normal_matrix(stations, is_heard) + 1e-13 * np.eye(3)
    v = np.linalg.solve(moments, np.einsum("psk,ps->pk", stations, is_heard * arc_sines)[..., None])[..., 0]
    r = (np.arctan2(2 * (strokes * v).sum(axis=1), (v * v).sum(axis=1) - 1)[:, None] + np.pi / 2) % np.pi - np.pi / 2
    normal = np.linalg.eigh(moments)[1][..., 0]
    return strokes * np.cos(r) - v * np.sin(r), strokes - 2 * normal * (strokes * normal).sum(axis=1, keepdims=True)


def _refined(network: Layout, starts: Floats, heard: _Heard) -> tuple[NDArray[np.intp], Floats]:
    """Which starts the locator's fit brings to agree with the strokes' times, and where."""
    arrivals = new_rows(ArrivalRow, heard.lat.shape)
    arrivals["x"], arrivals["y"], arrivals["z"] = reduced_vector(heard.lat, heard.lon)
    arrivals["time_m"], arrivals["floor_m2"] = heard.range_m, 1 / np.maximum(heard.weight, 1e-30)
    counts = np.count_nonzero(heard.weight, axis=1)
    solutions = fit_from_starts(network.propagation, arrivals, starts, SEARCH, counts)[0]
    fitting = np.flatnonzero(solutions["chi2"] < _ALTERNATIVE_CHI2)
    return fitting, np.column_stack([solutions[axis][fitting] for axis in "xyz"])


def _sigmas_apart(lats: Floats, lons: Floats, information: Floats, alternatives: Floats) -> Floats:
    distance_m, bearing_deg = distance_bearing(lats, lons, *_places(alternatives))
    direction = slopes(bearing_deg)[:, :2]
    precision = np.einsum("pi,pij,pj->p", direction, _without_time(information), direction)
    return np.asarray(distance_m * np.sqrt(np.maximum(precision, 0)))


def _is_audible_alike(network: Layout, site_vectors: Floats, heard: _Heard, alternatives: Floats) -> Flags:
    """Whether a stroke at the alternative place could be heard by these stations, and missed by the others."""
    range_km = np.arccos(np.clip(alternatives @ site_vectors.T, -1, 1)) * EQUATOR_RADIUS_M / 1000
    has_heard = np.zeros(range_km.shape, bool)
    np.put_along_axis(has_heard, heard.station, heard.weight > 0, axis=1)
    furthest_heard_km = np.where(has_heard, range_km, 0).max(axis=1)
    nearest_silent_km = np.where(has_heard, np.inf, range_km).min(axis=1)
    return np.asarray(furthest_heard_km <= _STRENGTH_SPREAD * np.minimum(network.range_km, nearest_silent_km))
