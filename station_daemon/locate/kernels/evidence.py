"""The odds that some picks are a stroke and not chance.

odds = density of strokes here x volume that the fit allows x, for each station, the likelihood of
what it did (a pick, a sky wave or silence) over that of chance. The stroke's strength is unknown,
and is summed out.
"""

import math

import numpy as np

from station_daemon.locate.kernels.compiler import Row, inlined, kernel
from station_daemon.locate.kernels.ellipsoid import WGS84, quick_path
from station_daemon.locate.kernels.fit import Fit, determinant
from station_daemon.locate.kernels.scene import PICKED, Scene, earliest_pick, hit_after, is_picked

SKY_WAVE_FROM_M, SKY_WAVE_UNTIL_M = 3e3, 75e3  # 10 to 250 microseconds after the ground wave
SKY_WAVE_SPAN_M = SKY_WAVE_UNTIL_M - SKY_WAVE_FROM_M
PATIENCE = 14  # silent stations in a row, after which the further ones are taken to be silent too
STEEPNESS = 6  # the chance of being in reach is 1 / (1 + (range / (reach x strength)) ** STEEPNESS)

LOG_STRENGTHS = np.linspace(-1.5, 1.8, 12)
_STRENGTH_PRIOR = (1 + LOG_STRENGTHS**2 / 2) ** -4.5  # Student's t: peak currents have a long tail
_STRENGTH_PRIOR /= _STRENGTH_PRIOR.sum()
_FADE = np.exp(-STEEPNESS * LOG_STRENGTHS)


@inlined
def _remoteness(station: Row, range_m: float) -> float:
    square = range_m * range_m / (station.reach_m * station.reach_m)
    return float(square * square * square)


@inlined
def hearing_chance(station: Row, range_m: float) -> float:
    """For a stroke of unknown strength."""
    ratio = range_m / (1.2 * station.reach_m)
    return float(station.efficiency / (1 + ratio * ratio * ratio))


@inlined
def stroke_density(scene: Scene, nearest: Row, range_m: float) -> float:
    """Strokes a square metre, a metre of time, at this range from the first station to hear."""
    ratio = range_m / nearest.near_m
    return float(scene.weather.strokes_per_m / (nearest.area_m2 * (1 + ratio * ratio)))


@inlined
def sky_wave_odds(scene: Scene, station: int, expected_m: float) -> float:
    """How much likelier than chance a free trigger just after the ground wave is; 0 if there is none."""
    hit = scene.hits[hit_after(scene, station, expected_m + SKY_WAVE_FROM_M)]
    if hit.arrival_m > expected_m + SKY_WAVE_UNTIL_M or hit.claimed:
        return 0.0
    return float(scene.weather.late_share / (SKY_WAVE_SPAN_M * scene.stations[station].chance_per_m))


@kernel
def timing_log_odds(scene: Scene, count: int, fit: Fit) -> float:
    """The odds from the picks' times alone."""
    first = scene.picks[earliest_pick(scene, count)]
    odds = stroke_density(scene, scene.stations[first.station], first.range_m)
    odds *= (2 * math.pi) ** 1.5 * math.sqrt(determinant(fit.covariance) / fit.weight)
    log_odds = -fit.chi2 / 2
    for k in range(count):
        pick = scene.picks[k]
        on_time = (1 - scene.weather.late_share) * math.sqrt(pick.weight / (2 * math.pi))
        odds *= on_time / scene.hits[pick.hit].chance_per_m
        if odds > 1e200:
            log_odds, odds = log_odds + math.log(odds), 1.0
    return log_odds + math.log(odds)


@inlined
def _weigh(scene: Scene, station: Row, range_m: float, if_unheard: float, if_heard: float) -> None:
    remoteness, swing = _remoteness(station, range_m), station.efficiency * (if_heard - if_unheard)
    for k in range(len(_FADE)):
        scene.by_strength[k] *= if_unheard + swing / (1 + remoteness * _FADE[k])


@inlined
def _rescale(scene: Scene) -> float:
    total = 1e-300
    for k in range(len(_FADE)):
        total += scene.by_strength[k]
    for k in range(len(_FADE)):
        scene.by_strength[k] /= total
    return math.log(total)


@kernel
def hearing_log_odds(scene: Scene, count: int, fit: Fit) -> float:
    """The odds from who heard and who did not. Leaves the strength's distribution in the scene."""
    for k in range(len(_FADE)):
        scene.by_strength[k] = _STRENGTH_PRIOR[k]
    log_odds, silent, unseen, weighed = 0.0, 0, count, 0
    for number in scene.neighbours[scene.picks[earliest_pick(scene, count)].station]:
        station = scene.stations[number]
        if is_picked(scene, count, number):
            _weigh(scene, station, scene.picks[station.slot].range_m, 0.0, 1.0)
            silent, unseen = 0, unseen - 1
        elif station.role >= PICKED:
            range_m = quick_path(WGS84, fit.place, station).range_m
            late = sky_wave_odds(scene, number, fit.origin_m + range_m)
            _weigh(scene, station, range_m, 1.0, 1 - station.listening + late)
            silent += 1
        else:
            continue
        if silent >= PATIENCE and unseen == 0:
            break
        weighed += 1
        if weighed % 24 == 0:  # or a long product would underflow
            log_odds += _rescale(scene)
    return log_odds + _rescale(scene)
