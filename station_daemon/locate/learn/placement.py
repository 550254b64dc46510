"""Finds stations that do not stand where they are said to, or whose delay has jumped.

A misplaced station is early for strokes on one side and late for those on the other. It may be so
far out that none of its triggers is picked, so each stroke's nearest trigger is looked at, and the
shift is found by consensus among those.
"""

from typing import NamedTuple

import numpy as np

from station_daemon.basics.arrays import Floats, Records
from station_daemon.basics.geodesy import distance_bearing
from station_daemon.locate.learn.calibration.terms import DELAY
from station_daemon.locate.propagation import GROUND, SKY
from station_daemon.locate.search.geometry import Geometry

# What the other stations' fit of a stroke says of one station, and where the stroke was.
LEAVE_ONE_OUT = np.dtype([(name, "f8") for name in ("residual_m", "variance_m2", "lat", "lon")] + [("station", "i8")])

_FEWEST_RESIDUALS, _MOST_RESIDUALS = 30, 150  # of a station: enough for a verdict, and few enough to be recent
_MOST_SUSPECTS = 4
_TRIALS = 150  # all but sure to draw three good residuals, if a third are
_CHANCE_SPAN_M = 600e3  # 2 ms, within which a busy station always has a trigger
_DECISIVE_LOG_ODDS = 25.0
_LEAST_SHIFT_M = 1000.0  # hills on one side of a station can pass for less, and calibration takes that out


class PlacementFault(NamedTuple):
    station: int
    misplaced_m: float  # 0 if it is the delay that is wrong
    late_m: float
    log_odds: float


def leave_one_out(observations: Records, solutions: Records, reach_m: Floats, unexplained_m2: Floats) -> Records:
    """The observations where a station should have heard, and where enough others fix the stroke without it.

    Calibration takes a misplaced station for a noisy one, so the scatter that it cannot explain is not allowed for.
    """
    picked = observations["phase"] == GROUND
    others = np.bincount(observations["stroke"], picked)[observations["stroke"]] - picked
    redundancy = np.where(picked, np.maximum(1 - observations["predicted_m2"] / observations["variance_m2"], 1e-6), 1.0)
    variance_m2 = np.where(
        picked, observations["variance_m2"] / redundancy, observations["variance_m2"] + observations["predicted_m2"]
    )
    variance_m2 = np.maximum(variance_m2 - unexplained_m2[observations["station"]], variance_m2 / 100)
    in_reach = observations["range_m"] < reach_m[observations["station"]] * np.exp(observations["log_strength"])
    informative = in_reach & (others >= 4) & (observations["phase"] != SKY)
    informative &= variance_m2 < 30 * observations["variance_m2"]
    informative &= np.abs(observations["residual_m"]) < _CHANCE_SPAN_M / 2  # or the station has no trigger to judge by
    rows, stroke = np.empty(informative.sum(), LEAVE_ONE_OUT), observations["stroke"][informative]
    rows["residual_m"], rows["variance_m2"] = (
        (observations["residual_m"] / redundancy)[informative],
        variance_m2[informative],
    )
    rows["lat"], rows["lon"] = solutions["lat"][stroke], solutions["lon"][stroke]
    rows["station"] = observations["station"][informative]
    return rows


def _agreement(error_m: Floats, variance_m2: Floats) -> Floats:
    """Log likelihood against chance, allowing that a third of the strokes are missed or late."""
    bell = np.exp(-np.minimum(error_m**2 / (2 * variance_m2), 50)) / np.sqrt(2 * np.pi * variance_m2)
    return np.asarray(np.log(0.3 + 0.7 * _CHANCE_SPAN_M * bell).sum(axis=-1))


def _consensus(design: Floats, rows: Records, range_m: Floats) -> tuple[Floats, float]:
    """The best of many minimal fits, polished on those who agree. Unknowns after the first are a shift."""
    residual_m, unknowns = rows["residual_m"], design.shape[1]

    def variance_m2(fits: Floats) -> Floats:  # a long shift bends the paths
        return np.asarray(rows["variance_m2"] + (np.sum(fits[..., 1:] ** 2, -1)[..., None] / (4 * range_m)) ** 2)

    samples = np.random.default_rng(0).integers(len(rows), size=(_TRIALS, unknowns))
    fits = (np.linalg.pinv(design[samples], 0.01) @ residual_m[samples][:, :, None])[:, :, 0]
    fit = fits[_agreement(residual_m - fits @ design.T, variance_m2(fits)).argmax()]
    for _ in range(3):
        weight = ((residual_m - design @ fit) ** 2 < 9 * variance_m2(fit)) / np.sqrt(variance_m2(fit))
        fit = np.linalg.lstsq(design * weight[:, None], residual_m * weight, rcond=0.01)[0]
    return fit, float(_agreement(residual_m - design @ fit, variance_m2(fit)))


def _diagnose(geometry: Geometry, station: int, rows: Records) -> PlacementFault | None:
    range_m, bearing_deg = distance_bearing(geometry.lat[station], geometry.lon[station], rows["lat"], rows["lon"])
    design = np.column_stack([np.ones(len(rows)), np.sin(np.radians(bearing_deg)), np.cos(np.radians(bearing_deg))])
    as_stated = max(float(_agreement(rows["residual_m"], rows["variance_m2"])), 0.0)
    delay, delayed = _consensus(design[:, :1], rows, range_m)
    shift, shifted = _consensus(design, rows, range_m)
    sigma_m, shift_m = float(np.sqrt(rows["variance_m2"].mean())), float(np.hypot(shift[1], shift[2]))
    needed = max(_DECISIVE_LOG_ODDS, len(rows) / 2)
    if shifted > max(as_stated, delayed) + needed and shift_m > max(2 * sigma_m, _LEAST_SHIFT_M):
        return PlacementFault(station, shift_m, 0.0, shifted - as_stated)
    if delayed > as_stated + needed and 3 * sigma_m < abs(delay[0]) < DELAY.bounds[1]:
        return PlacementFault(station, 0.0, float(delay[0]), delayed - as_stated)
    return None


class PlacementCheck:
    def __init__(self) -> None:
        self.misplaced_m: dict[int, float] = {}
        self._rows = np.empty(0, LEAVE_ONE_OUT)
        self._fresh = 0

    def forget(self, station: int) -> None:
        self.misplaced_m.pop(station, None)
        self._rows = self._rows[self._rows["station"] != station]

    def learn(self, geometry: Geometry, rows: Records, may_blame: bool, mends_delays: bool) -> PlacementFault | None:
        """At most one new fault: a bad station bends its neighbours' residuals too, so they are judged afresh."""
        self._rows, self._fresh = np.concatenate([self._rows, rows]), self._fresh + len(rows)
        if self._fresh < len(geometry) * _FEWEST_RESIDUALS:
            return None
        self._rows, self._fresh = self._rows[-len(geometry) * _MOST_RESIDUALS :], 0
        for station in list(self.misplaced_m):
            own = self._of(station)
            agreeing = np.sum(own["residual_m"] ** 2 < 4 * own["variance_m2"])
            if agreeing >= 0.6 * max(len(own), _FEWEST_RESIDUALS) and not _diagnose(geometry, station, own):
                del self.misplaced_m[station]
        found = [_diagnose(geometry, station, self._of(station)) for station in self._suspects(len(geometry))]
        faults = [fault for fault in found if fault and (fault.misplaced_m or mends_delays)]
        if not faults or not may_blame:
            return None
        fault = max(faults, key=lambda fault: fault.log_odds)
        if fault.misplaced_m:
            self.misplaced_m[fault.station] = fault.misplaced_m
        self._rows = self._rows[:0]
        return fault

    def _of(self, station: int) -> Records:
        return self._rows.compress(self._rows["station"] == station)[-_MOST_RESIDUALS:]

    def _suspects(self, size: int) -> list[int]:
        """Stations whose residuals are well beyond the rest's, worst first."""
        seen = np.bincount(self._rows["station"], minlength=size)
        squares = np.minimum(self._rows["residual_m"] ** 2 / self._rows["variance_m2"], 9)
        badness = np.bincount(self._rows["station"], squares, size) / np.maximum(seen, 1)
        judged = seen >= _FEWEST_RESIDUALS
        judged[list(self.misplaced_m)] = False
        if not judged.any():
            return []
        usual = np.sort(badness[judged])[judged.sum() // 4]
        suspects = np.flatnonzero(judged & (badness > usual + 1))
        return [int(station) for station in suspects[np.argsort(-badness[suspects])][:_MOST_SUSPECTS]]
