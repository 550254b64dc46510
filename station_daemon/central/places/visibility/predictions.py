"""The locator's expected detection over each place, kept up to date at a bounded cost.

A place takes several milliseconds, and in a large network some station is always changing. So a place follows only the
stations near it. A marked loss at one, sudden or gradual, has it predicted again at once, since an all-clear depends on
that. After a smaller change it waits its turn.
"""

import math
from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from station_daemon.basics.arrays import Flags, Floats
from station_daemon.basics.geodesy import SPHERE, around, vectors_of
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.stations.models import StationModels
from station_daemon.locate.expected import Detection, DetectionShares

# Points spread evenly over a circle of radius 1, in a sunflower's spiral.
_POINTS = np.sqrt((np.arange(12) + 0.5) / 12) * np.exp(1j * np.pi * (3 - math.sqrt(5)) * np.arange(12))
_AGAIN_AFTER_S = 60.0  # even if no station has changed, since the weather has
_PLACES_A_TURN = 16
_MARKED_STEPS = 4.0
_NEAR_STATIONS = 12  # a prediction rests on the best seven at each point


class Prediction(NamedTuple):
    shares: DetectionShares  # at the place's points, each in rising order
    stations: StationModels


def _losses(before: StationModels, now: StationModels) -> Floats:
    """For each figure and earlier station, how far it has worsened, in steps that are worth predicting again."""
    _, earlier, later = np.intersect1d(before.site, now.site, return_indices=True)
    losses, old, new = np.full((6, len(before.site)), np.inf), before.take(earlier), now.take(later)
    losses[:, earlier] = (
        (old.listening - new.listening) / 0.02,
        np.log(old.reach_m / new.reach_m) / 0.05,
        np.log(new.sigma_ns / old.sigma_ns) / 0.2,
        np.log((new.noise_per_s + 3) / (old.noise_per_s + 3)) / 0.25,
        (new.delay_ns - old.delay_ns) / 2000,
        (old.delay_ns - new.delay_ns) / 2000,
    )
    return losses


def _relying_on(places: Sequence[PlaceConfig], stations: StationModels, which: Flags) -> list[PlaceConfig]:
    if not (places and which.any()):
        return []
    lat, lon, radius_m = np.array([(place.lat, place.lon, 1e3 * place.radius_km) for place in places]).T
    cosines = vectors_of(lat, lon) @ vectors_of(stations.lat, stations.lon).T
    range_m, rank = SPHERE.radius_m * np.arccos(cosines.clip(-1, 1)), min(_NEAR_STATIONS, len(which)) - 1
    furthest = np.partition((range_m + radius_m[:, None]) / stations.reach_m, rank)[:, rank, None]
    is_near = (range_m - radius_m[:, None]) / stations.reach_m <= furthest
    return list(compress(places, is_near[:, which].any(axis=1)))


class Predictions:
    def __init__(self) -> None:
        self.of: dict[PlaceConfig, Prediction] = {}
        self.stations: StationModels | None = None  # as they were when last any had changed
        self._lost = np.zeros((6, 0))  # by site, the losses until then that have yet to add up to a marked one
        self._round_s = -math.inf
        self._waiting: list[PlaceConfig] = []

    def renew(
        self, places: Sequence[PlaceConfig], usable: StationModels, detection: Callable[[], Detection], host_s: float
    ) -> list[PlaceConfig]:
        """Returns those that were predicted again."""
        before, sites = self.stations or usable, max(usable.site.max(initial=0) + 1, self._lost.shape[1])
        losses, self._lost = _losses(before, usable), np.pad(self._lost, [(0, 0), (0, sites - self._lost.shape[1])])
        lost = np.maximum(self._lost[:, before.site] + losses, 0)
        is_marked = lost.max(axis=0) > _MARKED_STEPS
        void = set(_relying_on(places, before, is_marked))  # dropped now, in case predicting fails
        self.of = {place: self.of[place] for place in places if place in self.of and place not in void}
        has_changed, has_joined = np.abs(losses).max(axis=0) > 1, ~np.isin(usable.site, before.site)
        self._waiting += _relying_on(places, before, has_changed) + _relying_on(places, usable, has_joined)
        if is_old := host_s - self._round_s > _AGAIN_AFTER_S:
            self._round_s, self._waiting = host_s, [*self._waiting, *places]
        if is_old or (has_changed | is_marked).any() or has_joined.any():
            self.stations, self._lost[:, before.site] = usable, np.where(is_marked, 0, lost)
        self._waiting = [place for place in dict.fromkeys(self._waiting) if place in self.of]
        due = [place for place in places if place not in self.of] + self._waiting[:_PLACES_A_TURN]
        if due:
            lat, lon = np.hstack([around(place.lat, place.lon, 1000 * place.radius_km * _POINTS) for place in due])
            shares = detection()(lat, lon, np.repeat([place.max_error_m for place in due], len(_POINTS)))
            by_place = np.sort(np.reshape(shares, (3, len(due), -1))).swapaxes(0, 1)
            self.of |= {
                place: Prediction(DetectionShares(*its), usable) for place, its in zip(due, by_place, strict=True)
            }
        del self._waiting[:_PLACES_A_TURN]
        return due
