"""Each station's gain and sign by bearing, fitted to what it has heard from each sector of its horizon.

A sector keeps its record until strokes come from there again, so a storm on one side does not erase the other.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.arrays import Floats

SECTORS = 24
# A sector's record: its picks and their means, then the mean sign of a positive stroke and the log odds behind that.
COUNT, LOG_GAIN, BEARING, SIGN, TOLD = RECORD = range(5)
SURE = 0.95  # the chance from which a sign is used or reported

_SECTOR_MEMORY, _SIGN_MEMORY = 200, 30.0  # picks; log odds, enough to overturn a stated sign
_PICK_SIGMA, _PATH_SIGMA = 0.2, 0.15  # of a log amplitude: from pick to pick, and what a sector's picks share
_OUTLYING = 0.4  # from the sector's mean, in log amplitude: further picks are drawn in to this
_NULL_DEPTH = 0.1  # of a loop's gain; a real null is filled in by reradiation
_AZIMUTH_SIGMA_RAD = 0.07  # of a bearing against a loop's fitted azimuth
_AZIMUTHS_RAD = np.radians(np.arange(0.0, 360, 2))
_SIDES = np.sign(np.cos(_AZIMUTHS_RAD[:, None] - _AZIMUTHS_RAD))  # a loop's sign, by its azimuth and the bearing
_STATED_ODDS = 10.0  # the logarithm: a few dozen repeated strokes outweigh a statement, and stray ones do not
_WORST_MISFIT = 16.0  # of one sector, which may be shadowed
_ENOUGH_TO_COMPARE = 10  # picks, before and now, to see that a station has been changed


class Antenna(NamedTuple):
    """What is known of a station's antenna and amplifier."""

    gain: float | None  # over the stated one, or else the network's median; negative if it surely inverts everywhere
    loop_azimuth_deg: float | None  # of a single loop's positive lobe


class Patterns(NamedTuple):
    """For each station. Two crossed loops give a whip's strength and a single loop's sign."""

    log_gain: Floats  # NaN until it is learnt
    log_gain_variance: Floats
    azimuth_rad: Floats  # of a single loop's positive lobe, or NaN
    fixed: Floats  # two chances: that it keeps the sign at every bearing, and that it inverts at every one
    sign: Floats  # by bearing too: that of a positive stroke's amplitude, or 0 where it is in doubt
    shading: Floats  # by sector too: the log gain that soil, hills and buildings add to the pattern

    def response(self, station: NDArray[np.intp], bearing_rad: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """For each pick: the pattern's log gain, the variance that a null adds to it, its sign and its shading."""
        cosine = np.nan_to_num(np.cos(bearing_rad - self.azimuth_rad[station]), nan=1.0)
        sign = self.sign[station, _sector(bearing_rad, len(_AZIMUTHS_RAD))]
        return *_lobe(cosine), sign * (np.abs(cosine) > _NULL_DEPTH), self.shading[station, _sector(bearing_rad)]


def _sector(bearing_rad: Floats, sectors: int = SECTORS) -> NDArray[np.intp]:
    return (bearing_rad * (sectors / (2 * np.pi))).astype(np.intp) % sectors


def _lobe(cosine: Floats) -> tuple[Floats, Floats]:
    square = np.maximum(cosine**2, _NULL_DEPTH**2)
    return np.log(square) / 2, _AZIMUTH_SIGMA_RAD**2 * (1 - square) / square


def summarise(stations: int, station: NDArray[np.intp], bearing_rad: Floats, log_gain: Floats, odds: Floats) -> Floats:
    """Picks as records, by station and sector. `odds` is each one's evidence that the station keeps the sign."""
    cell = station * SECTORS + _sector(bearing_rad)
    count = np.bincount(cell, minlength=stations * SECTORS)

    def mean(values: Floats) -> Floats:
        return np.bincount(cell, values, len(count)) / np.maximum(count, 1)

    rough, told = mean(log_gain)[cell], mean(np.abs(odds))
    steady = mean(np.clip(log_gain, rough - _OUTLYING, rough + _OUTLYING))
    columns = count, steady, mean(bearing_rad), mean(odds) / np.maximum(told, 1e-9), told * count
    return np.stack(columns, axis=1, dtype=float).reshape(stations, SECTORS, -1)


def merge(old: Floats, new: Floats) -> Floats:
    weights = [COUNT, COUNT, COUNT, TOLD, TOLD]
    total = (old + new)[..., weights]
    merged = old + (new - old) * new[..., weights] / np.maximum(total, 1e-9)
    merged[..., [COUNT, TOLD]] = np.minimum(total[..., [COUNT, TOLD]], [_SECTOR_MEMORY, _SIGN_MEMORY])
    return merged


def forget_changed(old: Floats, new: Floats) -> None:
    """Of stations that now answer otherwise from the same sectors: someone has turned a knob or swapped two wires."""
    compared = new[..., COUNT] * (old[..., COUNT] >= _ENOUGH_TO_COMPARE)
    differs, total = np.abs(new[..., LOG_GAIN] - old[..., LOG_GAIN]) > _OUTLYING, compared.sum(axis=1)
    old[(total >= _ENOUGH_TO_COMPARE) & ((compared * differs).sum(axis=1) > 0.75 * total)] = 0
    kept = new[..., SIGN] * new[..., TOLD] * np.tanh(old[..., SIGN] * old[..., TOLD])
    old[kept.sum(axis=1) < -_STATED_ODDS, :, TOLD] = 0


def fit_patterns(sectors: Floats, stated_sign: Floats) -> Patterns:
    """Weighs four antennas, equally likely at first: a whip of either sign, crossed loops and a single loop.

    A loop looks like a whip from one side, so what was seen there leaves the sign on the other side in doubt.
    """
    count, log_gain, bearing_rad, sign, told = np.moveaxis(sectors, -1, 0)
    weight, odds, picks = count / (_PICK_SIGMA**2 + count * _PATH_SIGMA**2), sign * told, count.sum(axis=1)
    level, misfit = _level(log_gain, weight)
    stated, expected = np.equal.outer(stated_sign, [1, -1]), np.outer(stated_sign, np.ones(len(_AZIMUTHS_RAD)))
    azimuth_rad, fixed = np.full(len(sectors), np.nan), np.where(stated_sign[:, None], stated, 1 / 4)
    for k in np.flatnonzero(picks).tolist():
        cosine = np.cos(bearing_rad[k] - _AZIMUTHS_RAD[:, None])
        lobe, null_variance = _lobe(cosine)
        widening = 1 + weight[k] * null_variance
        loop_level, loop_misfit = _level(log_gain[k] - lobe, weight[k] / widening)
        crossed = np.sign(cosine) @ odds[k] / 2 - np.log(len(cosine))  # these three are log chances
        single = crossed + (misfit[k] - loop_misfit - np.log(widening).sum(axis=1)) / 2
        whip = odds[k].sum() * np.array([0.5, -0.5]) + stated[k] * _STATED_ODDS
        whip += stated[k] * max((single - crossed).max(), 0)  # hills bend a gain, so only signs overturn a statement
        total = np.logaddexp.reduce(np.concatenate([whip, crossed, single]))
        fixed[k], crossed, single = np.exp(whip - total), np.exp(crossed - total), np.exp(single - total)
        expected[k] = fixed[k, 0] - fixed[k, 1] + (crossed + single) @ _SIDES
        if single.sum() > SURE:
            azimuth_rad[k], level[k] = _AZIMUTHS_RAD[single.argmax()], loop_level[single.argmax()]
    sure, variance = np.sign(expected) * (np.abs(expected) > 2 * SURE - 1), _PICK_SIGMA**2 / np.maximum(picks, 1)
    shading = np.isnan(azimuth_rad[:, None]) * (log_gain - level[:, None]) * weight * _PATH_SIGMA**2
    return Patterns(np.where(picks > 0, level, np.nan), variance, azimuth_rad, fixed, sure, shading)


def _level(log_gain: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Along the last axis: the weighted mean, and the chi-square about it."""
    level = (weight * log_gain).sum(axis=-1) / np.maximum(weight.sum(axis=-1), 1e-9)
    return level, np.minimum(weight * (log_gain - level[..., None]) ** 2, _WORST_MISFIT).sum(axis=-1)
