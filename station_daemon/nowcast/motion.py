"""The drift of the storms in each region, by cross-correlation of the lightning now with that some minutes ago.

Each pair of a new and an earlier discharge votes for the velocity that would carry one to the other. Pairs from one
storm agree and the rest scatter, so the peak of the votes is the drift.
"""

import math
from collections.abc import Mapping

import numpy as np

from station_daemon.basics.arrays import Floats, Integers
from station_daemon.basics.geodesy import east_north
from station_daemon.nowcast.sphere import box_keys

LAGS_MIN = range(4, 25)  # long enough for a storm to move by a few kilometres, and shorter than a cell's life
_MEMORY_MIN = 60.0  # the winds that steer storms change over hours
_FASTEST_KM_H = 132.0
_STEP_KM_H = 6.0
_SPEEDS_KM_H = np.arange(-_FASTEST_KM_H, _FASTEST_KM_H + 1, _STEP_KM_H)
_SIDE = len(_SPEEDS_KM_H)
_BLUR = np.exp(-0.5 * (np.subtract.outer(_SPEEDS_KM_H, _SPEEDS_KM_H) / 12.0) ** 2)  # 3 km in 15 minutes
_REGION_KM = 400.0  # about the scale on which those winds differ
_MOST_NEW, _MOST_EARLIER = 60, 600  # in a region and minute; they bound the work
_MOST_REGIONS = 1500  # the planet has some 1,000 storms at a time
_FEWEST_VOTES = 15.0  # with fewer, the peak is chance


def _by_region(points: Floats, most: int) -> dict[int, Integers]:
    """The indices of each region's points, thinned evenly to `most`."""
    keys = box_keys(points, _REGION_KM)
    order = np.argsort(keys, kind="stable")
    regions, starts = np.unique(keys[order], return_index=True)
    parts = np.split(order, starts[1:])
    return {region: part[:: -(-len(part) // most)] for region, part in zip(regions.tolist(), parts, strict=False)}


def _tally(new: Floats, earlier: Floats, lags_h: Floats) -> Floats:
    """Votes by east and north velocity. Each new discharge has one, shared among its pairs."""
    axes = east_north(new.mean(axis=0)).T
    east_km_h, north_km_h = ((new @ axes).T[:, :, None] - (earlier @ axes).T[:, None]) / lags_h
    is_pair = east_km_h**2 + north_km_h**2 < _FASTEST_KM_H**2
    east, north = (np.rint((km_h[is_pair] + _FASTEST_KM_H) / _STEP_KM_H) for km_h in (east_km_h, north_km_h))
    pairs = is_pair.sum(axis=1)
    return np.bincount((east * _SIDE + north).astype(int), 1 / np.repeat(pairs, pairs), _SIDE**2).astype(float)


def _peaks_km_h(tallies: Floats) -> Floats:
    """The mean over each peak's upper fifth, which is steadier than its summit and finer than the grid."""
    blurred = _BLUR @ tallies.reshape(-1, _SIDE, _SIDE) @ _BLUR
    crest = np.maximum(blurred - 0.8 * blurred.max(axis=(1, 2), keepdims=True), 1e-30)
    crest /= crest.sum(axis=(1, 2), keepdims=True)
    return np.stack([crest.sum(axis=2) @ _SPEEDS_KM_H, crest.sum(axis=1) @ _SPEEDS_KM_H], axis=1)


class Drift:
    def __init__(self) -> None:
        self._minute = 0
        self._centres: dict[int, Floats] = {}  # by region
        self._tallies: dict[int, Floats] = {}
        self._velocities_km_h: Floats | None = None  # until the votes change

    def advance(self, minute: int) -> None:
        """Let the votes fade up to this minute."""
        if minute != self._minute:
            fading = math.exp(-abs(minute - self._minute) / _MEMORY_MIN)
            self._tallies = {key: tally * fading for key, tally in self._tallies.items() if tally.sum() * fading > 0.1}
            self._centres = {key: self._centres[key] for key in self._tallies}
            self._minute, self._velocities_km_h = minute, None

    def vote(self, new: Floats, earlier_by_lag_min: Mapping[int, Floats]) -> None:
        if not earlier_by_lag_min:
            return
        earlier = np.concatenate(list(earlier_by_lag_min.values()))
        lags_h = np.repeat(list(earlier_by_lag_min), [len(points) for points in earlier_by_lag_min.values()]) / 60
        partners = _by_region(earlier, _MOST_EARLIER)
        for region, voters in _by_region(new, _MOST_NEW).items():
            if region in partners and (region in self._tallies or len(self._tallies) < _MOST_REGIONS):
                tally = _tally(new[voters], earlier[partners[region]], lags_h[partners[region]])
                self._tallies[region] = self._tallies.get(region, 0.0) + tally
                self._centres[region], self._velocities_km_h = new[voters].mean(axis=0), None

    def at(self, points: Floats) -> Floats:
        """East and north, in km/h. NaN where the lightning does not tell."""
        if not self._tallies:
            return np.full((len(points), 2), np.nan)
        centres = np.array(list(self._centres.values()))
        if self._velocities_km_h is None:
            shares = np.exp(-0.5 * ((centres[:, None] - centres) ** 2).sum(axis=-1) / _REGION_KM**2)
            pooled = shares @ np.array(list(self._tallies.values()))  # neighbouring regions lend their votes
            self._velocities_km_h = np.where(pooled.sum(axis=1)[:, None] < _FEWEST_VOTES, np.nan, _peaks_km_h(pooled))
        _, first, boxes = np.unique(box_keys(points, _REGION_KM / 8), return_index=True, return_inverse=True)
        nearest = (points[first] @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
        is_near = np.linalg.norm(points[first] - centres[nearest], axis=1) < _REGION_KM
        velocities_km_h: Floats = np.where(is_near[:, None], self._velocities_km_h[nearest], np.nan)[boxes]
        return velocities_km_h
