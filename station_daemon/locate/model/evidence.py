"""The likelihood of some picks as one source's: their times, shapes and amplitudes, and who stayed silent.

The source's place, time and strength are unknown, and are summed out. `source_rates.py` has how often they come.
"""

import math

import numpy as np

from station_daemon.basics.geodesy import WGS84
from station_daemon.locate.jit.compiler import inlined, kernel
from station_daemon.locate.model.ellipsoid import quick_path
from station_daemon.locate.model.fit import ArrivalRow, Arrivals, Fit, determinant
from station_daemon.locate.model.travel import (
    FAR_LOG_RANGE_SIGMA,
    FAR_RANGE_M,
    LATE_FROM_M,
    LATE_UNTIL_M,
    detection_curve,
    late_density_per_m,
    log_attenuation,
    phase_probability,
    travel,
)
from station_daemon.locate.model.workspace import (
    PICKED,
    StationRow,
    Workspace,
    first_arrival,
    has_arrival,
    is_far,
    pick_after,
)
from station_daemon.locate.propagation import GROUND, MULTI_HOP, SKY

MOST_SILENT_STATIONS = 14  # in a row, after which the further ones are taken to be silent too

# A stroke's strength multiplies every station's reach. The prior is Student's t: peak currents have a long tail.
LOG_STRENGTHS = np.linspace(-1.5, 1.8, 12)
STRENGTH_PRIOR = (1 + LOG_STRENGTHS**2 / 2) ** -4.5
STRENGTH_PRIOR /= STRENGTH_PRIOR.sum()
STRENGTHS = np.exp(LOG_STRENGTHS)
_FAR_REACH = 1.15  # over the first station's range: a far stroke that is heard at all is seldom far above threshold
# Far strokes' picks agree closely if every station catches one hop, and badly if not: shares, and scales of error.
_HOP_MIXES = ((0.3, 0.2), (0.45, 1.0), (0.25, 2.0))

_NEAR_FIELD_M = 10e3  # within this the source's size and height matter more than the range
_CHANCE_AMPLITUDE_SIGMA = 1.0  # in log amplitude
_SKY_AMPLITUDE_SIGMA = 0.3  # hops differ in strength
_WEAK_EXCESS, _LOUD_EXCESS, _LOUD_SHARE = 0.5, 2.0, 0.3  # any trigger's mean log field over the threshold: a mixture


@inlined
def mean_detection_probability(station: StationRow, range_m: float) -> float:
    """For a stroke of unknown strength: a quick and cautious stand-in for the curve's mean over STRENGTH_PRIOR."""
    return station.efficiency / (1 + (range_m / (1.2 * station.reach_m)) ** 3)


@inlined
def late_pick_odds(work: Workspace, station: int, origin_m: float, range_m: float) -> float:
    """How much likelier than chance a free pick just after the ground wave is; 0 if there is none."""
    expected_m = origin_m + travel(work.propagation, GROUND, range_m)[0]
    pick = work.picks[pick_after(work, station, expected_m + LATE_FROM_M)]
    if pick.time_m > expected_m + LATE_UNTIL_M or pick.claimed_by:
        return 0.0
    return late_density_per_m(work.propagation, range_m) / pick.chance_per_m


@kernel
def _far_log_density(work: Workspace, count: int, chi2: float) -> float:
    """Stands for exp(-chi2 / 2), and spreads the source over the ring where far storms are."""
    range_m = work.arrivals[0].range_m + 1
    prior = (math.log(FAR_RANGE_M / range_m) / FAR_LOG_RANGE_SIGMA) ** 2
    log_density = -1e30
    for share, scale in _HOP_MIXES:
        log_density = max(
            log_density, math.log(share) - (count - 2) * math.log(scale) - (chi2 - prior) / (2 * scale**2)
        )
    return log_density - prior / 2 - math.log((2 * math.pi) ** 1.5 * FAR_LOG_RANGE_SIGMA * range_m**2)


@kernel
def timing_log_density(work: Workspace, count: int, fit: Fit) -> float:
    """Of the picks' times, at a rate of one source a metre of time and, if near, a square metre."""
    log_density = _far_log_density(work, count, fit.chi2) if is_far(work) else -fit.chi2 / 2
    density = (2 * math.pi) ** 1.5 * math.sqrt(determinant(fit.covariance) / fit.weight)
    for arrival in work.arrivals[:count]:
        density *= phase_probability(work.propagation, arrival.phase, arrival.range_m)
        density *= math.sqrt(arrival.weight / (2 * math.pi))
        if density < 1e-200:
            log_density, density = log_density + math.log(density + 1e-300), 1.0
    return log_density + math.log(density)


@inlined
def due_loudness(work: Workspace, station: StationRow, range_m: float) -> float:
    """The logarithm of a median stroke's field over the station's threshold."""
    loss_per_m = work.window.loss_per_m
    return log_attenuation(station.reach_m, loss_per_m) - log_attenuation(range_m + _NEAR_FIELD_M, loss_per_m)


@kernel
def _loudness_odds(work: Workspace, arrivals: Arrivals) -> tuple[float, float]:
    """For a stroke and for a pulse. Sparks and far strokes barely pass the threshold; near strokes are loud."""
    tuning, measured, seen, due = work.tuning, 0, 0.0, 0.0
    for arrival in arrivals:
        station, log_field = work.stations[arrival.station], work.picks[arrival.pick].log_field
        if arrival.phase != SKY and not math.isnan(log_field):
            measured, seen = measured + 1, seen + max(log_field - station.log_threshold, 0.0)
            due += due_loudness(work, station, arrival.range_m)
    if not measured:
        return 1.0, 1.0
    seen, due, odd = seen / measured, due / measured, tuning.loudness_outliers
    weak, strong = (1 - _LOUD_SHARE) / _WEAK_EXCESS, _LOUD_SHARE / _LOUD_EXCESS
    by_chance = weak * math.exp(-seen / _WEAK_EXCESS) + strong * math.exp(-min(seen / _LOUD_EXCESS, 50.0))
    if arrivals[0].phase == MULTI_HOP:
        odds = odd + (1 - odd) * math.exp(-seen / _WEAK_EXCESS) / _WEAK_EXCESS / by_chance
        return odds, odds
    scale = (1 - odd) * 0.375 / tuning.strength_sigma / by_chance  # Student's t, with four degrees
    stroke = (seen - max(due, _WEAK_EXCESS)) / tuning.strength_sigma
    pulse = (seen - max(due - tuning.pulse_weakness, _WEAK_EXCESS)) / tuning.strength_sigma
    return odd + scale * (1 + stroke**2 / 4) ** -2.5, odd + scale * (1 + pulse**2 / 4) ** -2.5


@kernel
def pick_log_odds(work: Workspace, arrivals: Arrivals) -> float:
    """The odds from the picks' shapes and amplitudes, over their rates of chance."""
    log_odds, odds = _amplitude_log_odds(work, arrivals), 1.0
    as_stroke, as_pulse = _loudness_odds(work, arrivals)
    for arrival in arrivals:
        pick = work.picks[arrival.pick]
        odds /= pick.chance_per_m
        if arrival.phase == GROUND:
            as_stroke, as_pulse = as_stroke * pick.as_stroke, as_pulse * pick.as_pulse
        else:
            odds *= pick.as_sky
        if odds > 1e200:
            scale = as_stroke + as_pulse
            log_odds, odds = log_odds + math.log(odds * scale), 1.0
            as_stroke, as_pulse = as_stroke / scale, as_pulse / scale
    return log_odds + math.log(odds * (as_stroke + work.tuning.pulse_share * (as_pulse - as_stroke)) + 1e-300)


@inlined
def _source_level(work: Workspace, arrival: ArrivalRow) -> tuple[float, float]:
    """The logarithm of the source's size by this arrival's amplitude, and its variance."""
    sky_sigma, loss_per_m = (0.0, work.window.loss_per_m) if arrival.phase == GROUND else (_SKY_AMPLITUDE_SIGMA, 0.0)
    level = work.picks[arrival.pick].log_field + log_attenuation(arrival.range_m + _NEAR_FIELD_M, loss_per_m)
    return level, work.stations[arrival.station].amplitude_sigma ** 2 + sky_sigma**2


@kernel
def mean_source_level(work: Workspace, arrivals: Arrivals) -> tuple[float, float]:
    """The weighted mean of the arrivals' levels, and its weight, which is 0 if none has an amplitude."""
    total = weight = 0.0
    for arrival in arrivals:
        if not math.isnan(work.picks[arrival.pick].log_field):
            level, variance = _source_level(work, arrival)
            total, weight = total + level / variance, weight + 1 / variance
    return (total / weight if weight else math.nan), weight


@kernel
def _amplitude_log_odds(work: Workspace, arrivals: Arrivals) -> float:
    """The odds from whether amplitudes fall with range. Each is held against the mean of the others."""
    mean, weight = mean_source_level(work, arrivals)
    log_odds, outliers = 0.0, work.tuning.amplitude_outliers
    for arrival in arrivals:
        if not math.isnan(work.picks[arrival.pick].log_field):
            level, variance = _source_level(work, arrival)
            share = 1 - 1 / (variance * weight)
            if share > 1e-6:
                peak = max(_CHANCE_AMPLITUDE_SIGMA / math.sqrt(variance), 1.0)
                likelihood = peak * math.exp(-((level - mean) ** 2) / (2 * variance * share))
                log_odds += share * math.log(outliers + (1 - outliers) * likelihood)
    return log_odds


@inlined
def _weigh(work: Workspace, efficiency: float, reaches: float, if_unheard: float, if_heard: float) -> None:
    swing = efficiency * (if_heard - if_unheard)
    for k in range(len(STRENGTHS)):
        work.scratch[k] *= if_unheard + swing * detection_curve(reaches, STRENGTHS[k])


@inlined
def _rescale(work: Workspace) -> float:
    total = 1e-300
    for k in range(len(STRENGTHS)):
        total += work.scratch[k]
    for k in range(len(STRENGTHS)):
        work.scratch[k] /= total
    return math.log(total)


@inlined
def _odd_reach_probability(work: Workspace, count: int) -> float:
    """Even an odd stroke must be strong enough for its furthest station."""
    least = 1.0
    for arrival in work.arrivals[:count]:
        least = min(least, mean_detection_probability(work.stations[arrival.station], arrival.range_m))
    return least


@kernel
def detection_log_odds(work: Workspace, count: int, fit: Fit) -> float:
    """The odds from who heard and who did not. Leaves the strength's distribution in the scratch."""
    for k in range(len(STRENGTHS)):
        work.scratch[k] = STRENGTH_PRIOR[k]
    first, far = first_arrival(work, count), is_far(work)
    log_odds, silent, unseen, weighed, if_odd, passed = 0.0, 0, count, 0, work.tuning.odd_strokes, 0.0
    for number in work.neighbours[first.station]:
        station = work.stations[number]
        reach_m = _FAR_REACH * first.range_m + 1 if far else station.reach_m
        if has_arrival(work, count, number):
            _weigh(work, station.efficiency, work.arrivals[station.slot].range_m / reach_m, 0.0, 1.0)
            silent, unseen = 0, unseen - 1
            if_odd *= (count - unseen) / (count - unseen + passed + 1)  # Laplace's rule of succession
        elif station.role >= PICKED:
            range_m = quick_path(WGS84, fit.place, station).range_m
            late = 0.0 if far else late_pick_odds(work, number, fit.origin_m, range_m)
            _weigh(work, station.efficiency, range_m / reach_m, 1.0, 1 - station.listening + late)
            silent += 1
            if unseen:
                if_odd *= 1 - station.listening * (count - unseen + 1) / (count - unseen + passed + 2)
                passed += station.listening
        else:
            continue
        if silent >= MOST_SILENT_STATIONS and unseen == 0:
            break
        weighed += 1
        if weighed % 24 == 0:  # or a long product would underflow
            log_odds += _rescale(work)
    log_odds += _rescale(work)
    return log_odds if far else max(log_odds, math.log(if_odd * _odd_reach_probability(work, count) + 1e-300))
