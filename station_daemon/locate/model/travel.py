"""How long each phase takes, how well that is known, and how likely it is to be what a station picks.

This is the only place that knows. The ground wave's functions also take arrays.
"""

import math

import numpy as np

from station_daemon.locate.jit.compiler import inlined
from station_daemon.locate.propagation import GROUND, SKY, Propagation, Values
from station_daemon.records import LIGHT_M_PER_NS

US, M_PER_S = 1e3 * LIGHT_M_PER_NS, 1e9 * LIGHT_M_PER_NS  # metres of light in a microsecond, and in a second

# The detection curve's power. The field falls faster than 1/range, and a threshold is soft over a factor of about 2.
STEEPNESS = 6

# One hop is too steep to trigger a station that is nearer, and passes under the horizon of one that is further.
ONE_HOP_FROM_M, ONE_HOP_UNTIL_M = 250e3, 2400e3
# A pick that is late by 10 to 250 us may still be the stroke's: a later half-cycle, or a sky wave.
LATE_FROM_M, LATE_UNTIL_M = 3e3, 75e3
LATE_SPAN_M = LATE_UNTIL_M - LATE_FROM_M

# Each further hop spans about 1,700 km and adds about 20 km of path. Not knowing their number, the delay is a line
# through that staircase, and its error is that of rounding to a step, with a margin for picks that are two steps out.
_MULTI_HOP_SLOWNESS, _MULTI_HOP_SIGMA_M = 1.012, 8e3
_MULTI_HOP_SLOWNESS_SIGMA = 0.007  # stations that all hear the same hop see no staircase at all
# A plane wave gives a bearing and no range. Most sferics from outside a network come from this far.
FAR_RANGE_M, FAR_LOG_RANGE_SIGMA = 2500e3, 0.45


@inlined
def detection_curve(range_m: Values, reach_m: Values | float) -> Values:
    """The chance that a wave is still above the threshold: a half at `reach_m`."""
    return 1 / (1 + (range_m / reach_m) ** STEEPNESS)


@inlined
def log_attenuation(range_m: Values, loss_per_m: float) -> Values:
    """How far a wave's peak has fallen, but for a constant: it spreads, and the ground takes its toll."""
    loss: Values = np.log(range_m) + loss_per_m * range_m
    return loss


@inlined
def ground_variance_m2(floor_m2: Values | float, path_variance: Values | float, range_m: Values) -> Values:
    return floor_m2 + path_variance * range_m * range_m


@inlined
def one_hop(propagation: Propagation, range_m: float) -> tuple[float, float, float]:
    """The length of a ray that is mirrored once, and its derivatives by the range and by the mirror's height."""
    radius_m, height_m = propagation.earth.radius_m, propagation.ionosphere_m
    half_angle, top_m = range_m / (2 * radius_m), radius_m + height_m
    sag = 1 - math.cos(half_angle)
    leg_m = math.sqrt(height_m * height_m + 2 * radius_m * top_m * sag)
    return 2 * leg_m, top_m * math.sin(half_angle) / leg_m, 2 * (height_m + radius_m * sag) / leg_m


@inlined
def travel(propagation: Propagation, phase: int, range_m: float) -> tuple[float, float]:
    """The travel time, and its derivative by the range."""
    if phase == SKY:
        length_m, slope, _ = one_hop(propagation, range_m)
        return length_m, slope
    slowness = 1 / propagation.speed if phase == GROUND else _MULTI_HOP_SLOWNESS
    return slowness * range_m, slowness


@inlined
def sky_error_m(propagation: Propagation, phase: int, range_m: float) -> float:
    """The error of a sky wave's travel time that neighbouring paths share."""
    if phase == SKY:
        return one_hop(propagation, range_m)[2] * propagation.ionosphere_sigma_m
    return 0.0 if phase == GROUND else _MULTI_HOP_SLOWNESS_SIGMA * range_m


@inlined
def variance_m2(propagation: Propagation, phase: int, floor_m2: float, path_variance: float, range_m: float) -> float:
    if phase == GROUND:
        return ground_variance_m2(floor_m2, path_variance, range_m)
    if phase == SKY:
        return ground_variance_m2(floor_m2, path_variance, range_m) + sky_error_m(propagation, phase, range_m) ** 2
    return floor_m2 + _MULTI_HOP_SIGMA_M**2


@inlined
def phase_probability(propagation: Propagation, phase: int, range_m: float) -> float:
    """That a station which hears a stroke at this range picks this phase."""
    ground = detection_curve(range_m, propagation.ground_wave_range_m)
    if phase == GROUND:
        return (1 - propagation.late_share) * ground
    return 0.0 if phase == SKY and not ONE_HOP_FROM_M < range_m < ONE_HOP_UNTIL_M else 1 - ground


@inlined
def late_density_per_m(propagation: Propagation, range_m: float) -> float:
    """Of picks that are late by no modelled phase. Within one hop's range, one sky wave in ten is taken to be so."""
    sky = 1 - detection_curve(range_m, propagation.ground_wave_range_m)
    return (propagation.late_share + sky * (0.1 if range_m < ONE_HOP_UNTIL_M else 1.0)) / LATE_SPAN_M
