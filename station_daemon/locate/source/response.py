"""The network as one instrument: how a stroke's current becomes each station's amplitude, and how that is learnt.

    amplitude = strength * gain(station, bearing) * (100 km / range) * exp(-loss * range)

Shared strokes give the gains' ratios and the loss. They leave the unit of strength open, which `scale.py` settles.
Signs pass one way, so that none can confirm itself: from repeated strokes to all, and from stated stations to the rest.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.arrays import Floats
from station_daemon.locate.source import antennas
from station_daemon.locate.source.antennas import COUNT, RECORD, SECTORS, TOLD

_USUAL_LOSS_PER_KM, _MOST_LOSS_PER_KM = 1 / 1000, 1 / 200  # networks on land assume 1/1000 or so
_LOSS_SIGMA_PER_KM = 1 / 2000  # of the usual value
_LOSS_MEMORY = 2000  # in units of what the usual value is worth
_MOST_STATION_TURNS = 800  # in one batch: each takes up to 0.3 ms

# Sigmas of a log amplitude.
_USUAL_SCATTER, _LEAST_SCATTER = 0.15, 0.05
_STATED_GAIN_SIGMA, _UNKNOWN_GAIN_SIGMA = 0.3, 10.0
_CLIPPED_SIGMA = 0.4
_PATH_SIGMA_PER_KM = 0.1 / 1000
_NEAR_KM = 5.0  # this over the range: the place is uncertain, and the field is not yet all radiation
_SCATTER_PRIOR, _SCATTER_MEMORY = 10, 2000  # picks


class Readings(NamedTuple):
    """The amplitudes of strokes' ground waves, one entry a pick."""

    stroke: NDArray[np.intp]
    station: NDArray[np.intp]
    range_km: Floats
    bearing_rad: Floats  # of the stroke, from the station
    log_amplitude: Floats  # times the range over 100 km
    sign: Floats
    clipped: NDArray[np.bool_]
    positive_odds: Floats  # the logarithm, from what is known of the stroke without any station's sign

    def select(self, keep: NDArray[np.bool_]) -> "Readings":
        return Readings._make(column[keep] for column in self)


class Strengths(NamedTuple):
    """Strokes as the network measures them."""

    log_strength: Floats
    weight: Floats  # one over its variance
    residual: Floats  # this and the rest are of each pick
    pick_weight: Floats
    vote: Floats  # for a positive stroke: 1, -1 or 0


def _sums(group: NDArray[np.intp], values: Floats, groups: int) -> Floats:
    return np.asarray(np.bincount(group, values, groups), float)


class Response:
    def __init__(self, state: dict[str, Any] | None) -> None:
        state = state or {}
        stations = state.get("stations", [])
        self.loss_per_km: float = state.get("loss_per_km", _USUAL_LOSS_PER_KM)
        self._loss_weight: float = state.get("loss_weight", 1.0)
        self._sectors = np.zeros((len(stations), SECTORS, len(RECORD)))
        for records, station in zip(self._sectors, stations, strict=True):
            for sector, *record in station["sectors"]:
                records[sector, : len(record)] = record  # version 1 has no TOLD, so its signs weigh nothing
        self._scatter = np.array([station["scatter"] for station in stations], float).reshape(-1, 2)  # picks, variance
        self._signed = np.array([station["signed"] for station in stations], bool)
        self.stated_sign = np.array([station.get("stated_sign", 0) for station in stations], float)
        self.patterns = antennas.fit_patterns(self._sectors, self.stated_sign)

    def state(self) -> dict[str, Any]:
        stations = [
            {
                "sectors": [[sector, *record] for sector, record in enumerate(records) if record[COUNT]],
                "scatter": self._scatter[k].round(6).tolist(),
                "signed": bool(self._signed[k]),
                "stated_sign": int(self.stated_sign[k]),
            }
            for k, records in enumerate(self._sectors.round(4).tolist())
        ]
        return {"loss_per_km": self.loss_per_km, "loss_weight": self._loss_weight, "stations": stations}

    def follow(self, stated_sign: Floats, forgotten: list[int]) -> None:
        more, before, self.stated_sign = len(stated_sign) - len(self._sectors), self.stated_sign, stated_sign
        if (before * (stated_sign[: len(before)] - before)).any():  # what it taught the others is withdrawn with it
            self._sectors[..., TOLD] = 0
        self._sectors = np.concatenate([self._sectors, np.zeros((more, SECTORS, len(RECORD)))])
        self._scatter = np.concatenate([self._scatter, np.tile([_SCATTER_PRIOR, _USUAL_SCATTER**2], (more, 1))])
        self._signed = np.concatenate([self._signed, np.zeros(more, bool)])
        self._sectors[forgotten] = 0
        self.patterns = antennas.fit_patterns(self._sectors, stated_sign)

    def note_signs(self, readings: Readings) -> None:
        """A station that has never given a negative amplitude may be giving only sizes, and has no say in polarity."""
        self._signed[readings.station[readings.sign < 0]] = True

    def measure(self, readings: Readings, strokes: int, stated_log_gain: Floats, unshade: bool = False) -> Strengths:
        """A robust mean of each stroke's picks. `stated_log_gain` stands in for what is not learnt, and may be NaN."""
        stroke, station, range_km, bearing_rad, log_amplitude, sign, clipped, _ = readings
        patterns, learnt = self.patterns, np.isfinite(self.patterns.log_gain)
        log_gain = np.where(learnt, patterns.log_gain, np.nan_to_num(stated_log_gain))
        unlearnt_variance = np.where(np.isnan(stated_log_gain), _UNKNOWN_GAIN_SIGMA, _STATED_GAIN_SIGMA) ** 2
        variance = np.maximum(self._scatter[:, 1], _LEAST_SCATTER**2)
        variance += np.where(learnt, patterns.log_gain_variance, unlearnt_variance)

        lobe, null_variance, side, shade = patterns.response(station, bearing_rad)
        lobe += shade * unshade  # never in learning, or a region's strengths and its shading could drift together
        said = log_amplitude + self.loss_per_km * range_km - log_gain[station] - lobe
        path_variance = (_PATH_SIGMA_PER_KM * range_km) ** 2 + (_NEAR_KM / range_km) ** 2
        weight = trust = 1 / (variance[station] + null_variance + path_variance + clipped * _CLIPPED_SIGMA**2)
        for _ in range(3):
            log_strength = _sums(stroke, trust * said, strokes) / np.maximum(_sums(stroke, trust, strokes), 1e-30)
            residual = said - log_strength[stroke]
            trust = weight / (1 + weight * residual**2 / 4)  # Student's t, with four degrees of freedom
        vote = sign * side * (self._signed | (self.stated_sign != 0))[station]
        return Strengths(log_strength, _sums(stroke, weight, strokes), residual, trust, vote)

    def learn(self, readings: Readings, strokes: int, stated_log_gain: Floats) -> None:
        """From ground strokes with two or more readings each. Strengths and gains are fitted in turn."""
        stroke, station, range_km = readings.stroke, readings.station, readings.range_km
        old, old_loss_per_km = self._sectors, self.loss_per_km
        novelty, is_stated = len(stroke) / max(old[..., COUNT].sum(), 1), self.stated_sign[station] != 0
        for turn in range(min(8 if novelty > 0.3 else 2, max(1, _MOST_STATION_TURNS // len(old)))):
            measured = self.measure(readings, strokes, stated_log_gain)
            trust = measured.pick_weight
            total = np.maximum(_sums(stroke, trust, strokes), 1e-30)[stroke]
            beyond_km = range_km - _sums(stroke, trust * range_km, strokes)[stroke] / total
            log_gain = readings.log_amplitude + self.loss_per_km * range_km - measured.log_strength[stroke]
            odds = readings.positive_odds + _sums(stroke, measured.vote * is_stated, strokes)[stroke] * ~is_stated
            new = antennas.summarise(len(old), station, readings.bearing_rad, log_gain, readings.sign * odds)
            if not turn:
                antennas.forget_changed(old, new)
            self._sectors = antennas.merge(old, new)
            self.patterns = antennas.fit_patterns(self._sectors, self.stated_sign)

            leverage = trust * beyond_km * _LOSS_SIGMA_PER_KM**2
            loss_weight = self._loss_weight + float(leverage @ beyond_km)
            pull = self._loss_weight * (old_loss_per_km - self.loss_per_km) - float(leverage @ measured.residual)
            self.loss_per_km = min(max(self.loss_per_km + pull / loss_weight, 0.0), _MOST_LOSS_PER_KM)
        self._loss_weight = min(loss_weight, _LOSS_MEMORY)
        self._learn_scatter(station, measured.residual**2 / np.maximum(1 - trust / total, 0.1))

    def _learn_scatter(self, station: NDArray[np.intp], squares: Floats) -> None:
        picks, variance = self._scatter.T
        squares = np.minimum(squares, 9 * np.maximum(variance, _LEAST_SCATTER**2)[station])
        total = picks + np.bincount(station, minlength=len(picks))
        variance = (picks * variance + _sums(station, squares, len(picks))) / total
        self._scatter = np.column_stack([np.minimum(total, _SCATTER_MEMORY), variance])
