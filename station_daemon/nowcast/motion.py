"""The drift of the storms in each region, by cross-correlation of the lightning now with that some minutes ago.

Each pair of a new and an earlier discharge votes for the velocity that would carry one to the other. Pairs from one
storm agree and the rest scatter, so the peak of the votes is the drift. A region lies round the discharge that began
it, so the drift depends on no grid on the Earth.
"""

import math

import numpy as np

from station_daemon.basics.arrays import Floats, Integers
from station_daemon.basics.geodesy import east_north
from station_daemon.nowcast.flashes import Lightning
from station_daemon.nowcast.sphere import gathered, group_means, squared_km

# Long enough for a storm to move by a few kilometres, and shorter than a cell's life.
SHORTEST_LAG_MIN, LONGEST_LAG_MIN = 4, 24
_MEMORY_MIN = 60.0  # the winds that steer storms change over hours
_FASTEST_KM_H = 132.0
_STEP_KM_H = 6.0
_SPEEDS_KM_H = np.arange(-_FASTEST_KM_H, _FASTEST_KM_H + 1, _STEP_KM_H)
_SIDE = len(_SPEEDS_KM_H)
_BLUR = np.exp(-0.5 * (np.subtract.outer(_SPEEDS_KM_H, _SPEEDS_KM_H) / 12.0) ** 2)  # 3 km in 15 minutes
_WIND_KM = 400.0  # about the scale on which those winds differ
_REGION_KM = _WIND_KM / 2  # its radius
_PARTNERS_KM = _REGION_KM + _FASTEST_KM_H * LONGEST_LAG_MIN / 60
_MOST_NEW, _MOST_EARLIER = 40, 500  # in a region and minute; they bound the work
_MOST_REGIONS = 1500  # the planet has some 1,000 storms at a time
_MOST_APART = 2000
_TRUSTED_VOTES = 5.0, 15.0  # with the first the peak is chance, and with the second it is believed in full


def _thinned(rows: Integers, most: int) -> Integers:
    return rows[:: max(1, -(-len(rows) // most))]


def _tally(new: Lightning, earlier: Lightning, votes: Floats) -> Floats:
    """By east and north velocity. Each new discharge's votes are shared among its pairs."""
    axes = east_north(new.points.mean(axis=0)).T
    lags_min = new.times_min[:, None] - earlier.times_min
    ways_km = (new.points @ axes).T[:, :, None] - (earlier.points @ axes).T[:, None]
    east_km_h, north_km_h = ways_km * (60 / np.maximum(lags_min, SHORTEST_LAG_MIN))
    is_pair = east_km_h**2 + north_km_h**2 < _FASTEST_KM_H**2
    is_pair &= (lags_min > SHORTEST_LAG_MIN - 1e-4) & (lags_min < LONGEST_LAG_MIN + 1e-4)  # times may be whole seconds
    east, north = (np.rint((km_h[is_pair] + _FASTEST_KM_H) / _STEP_KM_H) for km_h in (east_km_h, north_km_h))
    shares = is_pair * earlier.flashes
    shares *= (votes / np.maximum(shares.sum(axis=1), 1))[:, None]
    return np.bincount((east * _SIDE + north).astype(int), shares[is_pair], _SIDE**2).astype(float)


def _peaks_km_h(tallies: Floats) -> Floats:
    """The mean over each peak's upper fifth, which is steadier than its summit and finer than the grid."""
    blurred = _BLUR @ tallies.reshape(-1, _SIDE, _SIDE) @ _BLUR
    crest = np.maximum(blurred - 0.8 * blurred.max(axis=(1, 2), keepdims=True), 1e-30)
    crest /= crest.sum(axis=(1, 2), keepdims=True)
    return np.stack([crest.sum(axis=2) @ _SPEEDS_KM_H, crest.sum(axis=1) @ _SPEEDS_KM_H], axis=1)


class Drift:
    """Its arrays are replaced and never changed, so a shallow copy can vote without harm to it."""

    def __init__(self) -> None:
        self._now_min = 0.0
        self._centres, self._tallies = np.empty((0, 3)), np.empty((0, _SIDE**2))  # of the regions
        self._discharges = np.empty(0)  # they fade as the votes do, and their region ends with them
        self._pooled: tuple[Floats, Floats] | None = None  # velocities and votes, until more are cast
        self._fading = 1.0  # since the last were cast

    def advance(self, now_min: float) -> None:
        self._fading *= math.exp(-abs(now_min - self._now_min) / _MEMORY_MIN)
        self._now_min = now_min

    def vote(self, new: Lightning, earlier: Lightning) -> None:
        kept = self._discharges * self._fading > 0.1
        self._centres = self._centres[kept]
        regions = self._regions_of(new.points)
        added = len(self._centres) - np.count_nonzero(kept)
        tallies = np.concatenate([self._tallies[kept] * self._fading, np.zeros((added, _SIDE**2))])
        discharges = np.append(self._discharges[kept] * self._fading, np.zeros(added))
        votes = new.flashes * np.exp((new.times_min - self._now_min) / _MEMORY_MIN)
        by_x = np.argsort(earlier.points[:, 0])
        sorted_points = earlier.points[by_x]
        slabs = np.searchsorted(sorted_points[:, 0], self._centres[:, :1] + [-_PARTNERS_KM, _PARTNERS_KM])
        for region in np.unique(regions[regions >= 0]).tolist():
            voters, slab = _thinned(np.flatnonzero(regions == region), _MOST_NEW), slice(*slabs[region])
            near = by_x[slab][squared_km(self._centres[[region]], sorted_points[slab])[0] < _PARTNERS_KM**2]
            partners = earlier.take(_thinned(np.sort(near), _MOST_EARLIER))
            tallies[region] += _tally(new.take(voters), partners, votes[voters])
            discharges[region] += len(voters)
        self._tallies, self._discharges, self._fading, self._pooled = tallies, discharges, 1.0, None

    def _regions_of(self, points: Floats) -> Integers:
        """The nearest. A point that is in none begins one or, if they are too many, gets -1."""
        regions, squares = np.full(len(points), -1), np.full(len(points), _REGION_KM**2)
        if len(self._centres):
            nearest = (points @ self._centres.T).argmax(axis=1)
            squares = np.minimum(((points - self._centres[nearest]) ** 2).sum(axis=1), squares)
            regions = np.where(squares < _REGION_KM**2, nearest, -1)
        while len(outside := np.flatnonzero(regions < 0)) and len(self._centres) < _MOST_REGIONS:
            regions[outside[squared_km(points[outside[:1]], points[outside])[0] < _REGION_KM**2]] = len(self._centres)
            self._centres = np.concatenate([self._centres, points[outside[:1]]])
        return regions

    def at(self, points: Floats) -> tuple[Floats, Floats]:
        """East and north in km/h, and how far that is to be believed, from 0 to 1."""
        if not (len(self._centres) and len(points)):
            return np.zeros((len(points), 2)), np.zeros(len(points))
        if self._pooled is None:  # neighbouring regions lend their votes
            pooled = np.exp(-0.5 * squared_km(self._centres, self._centres) / _WIND_KM**2) @ self._tallies
            self._pooled = _peaks_km_h(pooled), pooled.sum(axis=1)
        velocities_km_h, votes = self._pooled
        groups = gathered(points, _REGION_KM / 4, _MOST_APART)
        middles = group_means(groups, points, np.ones(len(points)))[0]
        shares = np.maximum(1 - squared_km(middles, self._centres) / _WIND_KM**2, 0) ** 2
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 0.01)
        trust = np.interp(votes * self._fading, _TRUSTED_VOTES, (0, 1))
        trusts = shares @ trust
        return ((shares * trust) @ velocities_km_h / np.maximum(trusts, 1e-9)[:, None])[groups], trusts[groups]
