"""From a few picks to all that agree with them, each with its phase.

A pick joins if it is likelier as this stroke's than as chance or a late pick. A fixed gate would not do: at a noisy
station, or far from a vague fit, some trigger always lies within it.
"""

import math

from station_daemon.basics.geodesy import WGS84
from station_daemon.locate.jit.compiler import inlined, kernel
from station_daemon.locate.model.ellipsoid import Geodesic, SurfacePoint, quick_path
from station_daemon.locate.model.evidence import MOST_SILENT_STATIONS, mean_detection_probability
from station_daemon.locate.model.fit import GATE_SIGMAS, Fit, is_consistent, lift_error_m, prediction_m2, redundancy
from station_daemon.locate.model.travel import (
    LATE_FROM_M,
    LATE_SPAN_M,
    late_density_per_m,
    phase_probability,
    travel,
    variance_m2,
)
from station_daemon.locate.model.workspace import (
    PICKED,
    Workspace,
    first_arrival,
    has_arrival,
    is_far,
    nearest_free_pick,
    put_arrival,
    refit,
)
from station_daemon.locate.propagation import GROUND, MULTI_HOP, SKY

RARE_PHASE = 0.02  # a phase less likely than this is not sought, which spares networks that never hear it
_MOST_SILENT_FOR_A_TRIPLE = 8  # most triples are chance, and are given up sooner


@inlined
def _phase_odds(work: Workspace, pick: int, phase: int, range_m: float, residual_m: float, total_m2: float) -> float:
    """That a pick is this phase of the stroke, against being late or chance."""
    if residual_m * residual_m > GATE_SIGMAS * GATE_SIGMAS * total_m2:
        return 0.0
    width_m, station = math.sqrt(2 * math.pi * total_m2), work.stations[work.picks[pick].station]
    heard = 0.5 if phase == MULTI_HOP else mean_detection_probability(station, range_m)
    otherwise = (1 - heard) * work.picks[pick].chance_per_m
    if phase == SKY or (phase == GROUND and residual_m > LATE_FROM_M):
        otherwise += heard * late_density_per_m(work.propagation, range_m) * LATE_SPAN_M / (LATE_SPAN_M + width_m)
    likelihood = math.exp(-residual_m * residual_m / (2 * total_m2)) / width_m
    return heard * phase_probability(work.propagation, phase, range_m) * likelihood / otherwise


@inlined
def _seek(work: Workspace, fit: Fit, number: int, phase: int, path: Geodesic) -> tuple[int, float, bool]:
    """A station's nearest pick to a phase, its odds, and whether it would tell the fit much."""
    station, slant_m = work.stations[number], math.sqrt(path.range_m**2 + work.arrivals[0].height_m ** 2)
    expected_m = fit.origin_m + travel(work.propagation, phase, slant_m)[0]
    pick = nearest_free_pick(work, number, expected_m)
    floor_m2 = station.floor_m2 + work.picks[pick].variance_m2 + lift_error_m(work.arrivals[0], path.range_m) ** 2
    own_m2 = variance_m2(work.propagation, phase, floor_m2, station.path_variance, path.range_m)
    predicted_m2 = prediction_m2(fit, path.east, path.north)
    odds = _phase_odds(work, pick, phase, path.range_m, work.picks[pick].time_m - expected_m, own_m2 + predicted_m2)
    return pick, odds, predicted_m2 > own_m2


@kernel
def _gather(work: Workspace, count: int, fit: Fit) -> tuple[int, Fit]:
    """Add the picks that the fit predicts, working outward, and refit whenever one tells much."""
    silent, fitted, far = 0, count, is_far(work)
    for number in work.neighbours[first_arrival(work, count).station]:
        station = work.stations[number]
        if station.role < PICKED:
            continue
        if has_arrival(work, count, number):
            silent = 0
            continue
        path, phase = quick_path(WGS84, fit.place, station), MULTI_HOP if far else GROUND
        pick, odds, is_informative = _seek(work, fit, number, phase, path)
        if not far and phase_probability(work.propagation, SKY, path.range_m) > RARE_PHASE:
            sky_pick, sky_odds, is_sky_informative = _seek(work, fit, number, SKY, path)
            if sky_odds > odds and (odds < 1 or sky_pick == pick):
                pick, odds, is_informative, phase = sky_pick, sky_odds, is_sky_informative, SKY
        if odds > 1:
            put_arrival(work, count, pick, phase)
            count, silent = count + 1, 0
            if is_informative:
                fit, fitted = refit(work, count, fit.place), count
        else:
            silent += 1
            if silent >= (_MOST_SILENT_FOR_A_TRIPLE if count == 3 else MOST_SILENT_STATIONS):
                break
    return count, fit if fitted == count else refit(work, count, fit.place)


@kernel
def _prune(work: Workspace, count: int, fit: Fit) -> tuple[int, Fit]:
    """Drop, worst first, the arrivals that the others would not have let in."""
    while count > 3:
        worst, worst_chi2 = -1, 4.0
        for k in range(count):
            arrival = work.arrivals[k]
            shown = redundancy(fit, arrival)
            chi2 = arrival.weight * arrival.residual_m * arrival.residual_m / max(shown, 1e-9)
            if shown > 1e-3 and chi2 > worst_chi2:
                residual_m, total_m2 = arrival.residual_m / shown, 1 / (arrival.weight * shown)
                if _phase_odds(work, arrival.pick, arrival.phase, arrival.range_m, residual_m, total_m2) <= 1:
                    worst, worst_chi2 = k, chi2
        if worst < 0:
            break
        count -= 1
        put_arrival(work, worst, work.arrivals[count].pick, work.arrivals[count].phase)
        fit = refit(work, count, fit.place)
    return count, fit


@kernel
def grow(work: Workspace, count: int, start: SurfacePoint) -> tuple[int, Fit]:
    """The arrivals in hand and all that agree with them; none if they do not agree among themselves."""
    fit = refit(work, count, start)
    for _ in range(3):
        if not is_consistent(count, fit.chi2):
            break
        gathered, fit = _gather(work, count, fit)
        if gathered == count:
            break
        count, fit = _prune(work, gathered, fit)
    return count if is_consistent(count, fit.chi2) else 0, fit
