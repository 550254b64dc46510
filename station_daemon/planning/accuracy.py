"""What a layout of stations would give: the error of a stroke at each place, and whether it has a second solution.

The stroke is a median one, and a station counts if it hears such a stroke more often than not.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.arrays import Flags, Floats, Records
from station_daemon.basics.geodesy import WGS84, distance_bearing, vectors_of
from station_daemon.locate.expected import Conditions
from station_daemon.locate.fitting import fit_exact_times
from station_daemon.locate.locator import Locator
from station_daemon.locate.propagation import DEFAULT_SPEED, Propagation, site_variance_m2
from station_daemon.records import STORM_CELL_M, Site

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

    def detection(self, lats: Floats, lons: Floats) -> Floats:
        """The share of a lone flash's strokes that the locator would publish, for stations that send no waveforms."""
        locator = Locator(self.sites, path_error_ns_per_km=self.path_error_ns_per_km)
        conditions = Conditions(reach_m=1000 * self.range_km, noise_per_s=self.noise_per_s)
        shares = locator.expected_detection(conditions)(lats.ravel(), lons.ravel(), STORM_CELL_M)
        return shares.published.reshape(lats.shape)

    def weights(self, own_variance_m2: Floats | float, range_m: Floats) -> Floats:
        """Of picks, in 1/m²; zero out of range."""
        path_variance = Propagation.given(DEFAULT_SPEED, self.path_error_ns_per_km).path_variance
        return np.asarray((range_m <= self.range_km * 1000) / (own_variance_m2 + path_variance * range_m**2))


class ExpectedAccuracy(NamedTuple):
    """One value for each place."""

    error_m: Floats  # the median miss; NaN where fewer than three stations hear
    ambiguous: Flags
    fits: Records  # the locator's own, of exact times


class _Heard(NamedTuple):
    """For each place, a row of its nearest stations."""

    station: NDArray[np.intp]
    vectors: Floats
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


def median_error_m(fits: Records | Mapping[str, Floats]) -> Floats:
    """The radius that holds half the fits, from their covariance."""
    middle_m2, swing_m2 = (fits["ee"] + fits["nn"]) / 2, np.hypot((fits["ee"] - fits["nn"]) / 2, fits["en"])
    major_m, minor_m = np.sqrt(middle_m2 + swing_m2), np.sqrt(np.maximum(middle_m2 - swing_m2, 0))
    return np.asarray(np.interp(minor_m / major_m, *_median_radius_table()) * major_m)


@cache
def _median_radius_table() -> tuple[Floats, Floats]:
    """By the ratio of its axes, the median radius of a plane normal distribution whose longer sigma is 1."""
    ratios, radii = np.linspace(0, 1, 41), np.linspace(0.6, 1.25, 66)
    turn = (np.arange(90) + 0.5) * np.pi / 180
    variance = np.cos(turn) ** 2 + (ratios[:, None, None] * np.sin(turn)) ** 2
    shares_inside = 1 - np.exp(-(radii[:, None] ** 2) / (2 * variance)).mean(axis=-1)
    return ratios, np.array([np.interp(0.5, shares, radii) for shares in shares_inside])


def _expected_accuracy(network: Layout, lats: Floats, lons: Floats) -> ExpectedAccuracy:
    site_lats, site_lons, variances_m2 = np.array([(s.lat, s.lon, own_variance_m2(s)) for s in network.sites]).T
    site_vectors, strokes = vectors_of(site_lats, site_lons), vectors_of(lats, lons)
    cosines = strokes @ site_vectors.T
    most_in_range = (cosines > np.cos(1010 * network.range_km / WGS84.radius_m)).sum(axis=1).max()
    nearest = np.argsort(-cosines, axis=1)[:, : np.clip(most_in_range, 1, _MOST_STATIONS)]
    range_m = distance_bearing(lats[:, None], lons[:, None], site_lats[nearest], site_lons[nearest])[0]
    heard = _Heard(nearest, site_vectors[nearest], range_m, network.weights(variances_m2[nearest], range_m))
    fits = fit_exact_times(*heard[1:], strokes, steps=False)
    is_covered = np.count_nonzero(heard.weight, axis=1) >= 3

    ambiguous, covered = np.zeros(len(lats), bool), np.flatnonzero(is_covered)
    heard = heard.take(covered)
    for start in _alternative_starts(strokes[covered], heard):
        others = fit_exact_times(*heard[1:], start, steps=True)
        fitting = np.flatnonzero(others["chi2"] < _ALTERNATIVE_CHI2)
        places, others = covered[fitting], others[fitting]
        is_alike = _is_audible_alike(network, site_vectors, heard.take(fitting), others)
        ambiguous[places] |= is_alike & (_sigmas_apart(fits[places], others) > _DISTINCT_SIGMAS)
    return ExpectedAccuracy(np.where(is_covered, median_error_m(fits), np.nan), ambiguous, fits)


def _alternative_starts(strokes: Floats, heard: _Heard) -> tuple[Floats, Floats]:
    """Where another stroke might give the same times: the sphere's other root, and the mirror in a line of stations.

    A place p that is further by an arc r from every station s has s.p = cos(d + r), d being the stroke's own arcs.
    So p = stroke cos r - v sin r, where s.v = sin d, and |p| = 1 leaves one r besides zero.
    """
    stations, is_heard = heard.vectors, (heard.weight > 0).astype(float)
    arc_sines = np.linalg.norm(np.cross(stations, strokes[:, None]), axis=-1)
    moments = np.swapaxes(stations * is_heard[..., None], -1, -2) @ stations + 1e-13 * np.eye(3)
    v = np.linalg.solve(moments, np.einsum("psk,ps->pk", stations, is_heard * arc_sines)[..., None])[..., 0]
    r = (np.arctan2(2 * (strokes * v).sum(axis=1), (v * v).sum(axis=1) - 1)[:, None] + np.pi / 2) % np.pi - np.pi / 2
    normal = np.linalg.eigh(moments)[1][..., 0]
    return strokes * np.cos(r) - v * np.sin(r), strokes - 2 * normal * (strokes * normal).sum(axis=1, keepdims=True)


def _sigmas_apart(fits: Records, others: Records) -> Floats:
    distance_m, bearing_deg = distance_bearing(fits["lat"], fits["lon"], others["lat"], others["lon"])
    east, north = np.sin(np.radians(bearing_deg)), np.cos(np.radians(bearing_deg))
    ee, en, nn = fits["ee"], fits["en"], fits["nn"]
    across_m2 = np.abs(nn * east**2 - 2 * en * east * north + ee * north**2)
    return np.asarray(distance_m * np.sqrt(across_m2 / np.maximum(ee * nn - en * en, 1e-100)))


def _is_audible_alike(network: Layout, site_vectors: Floats, heard: _Heard, others: Records) -> Flags:
    """Whether a stroke at the alternative place could be heard by these stations, and missed by the others."""
    cosines = vectors_of(others["lat"], others["lon"]) @ site_vectors.T
    range_km = np.arccos(np.clip(cosines, -1, 1)) * WGS84.radius_m / 1000
    has_heard = np.zeros(range_km.shape, bool)
    np.put_along_axis(has_heard, heard.station, heard.weight > 0, axis=1)
    furthest_heard_km = np.where(has_heard, range_km, 0).max(axis=1)
    nearest_silent_km = np.where(has_heard, np.inf, range_km).min(axis=1)
    return np.asarray(furthest_heard_km <= _STRENGTH_SPREAD * np.minimum(network.range_km, nearest_silent_km))
