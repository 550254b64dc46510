"""From a few picks to all that agree with them."""

import math

from station_daemon.locate.kernels.compiler import inlined, kernel
from station_daemon.locate.kernels.ellipsoid import WGS84, Place, quick_path
from station_daemon.locate.kernels.evidence import PATIENCE, SKY_WAVE_FROM_M, SKY_WAVE_SPAN_M, hearing_chance
from station_daemon.locate.kernels.fit import SEARCH, Fit, prediction_m2, refine
from station_daemon.locate.kernels.scene import PICKED, Scene, earliest_pick, is_picked, nearest_free_hit, put_pick

GATE_SIGMAS = 4.0
_TRIPLE_PATIENCE = 8  # most triples are chance, and are given up sooner


@inlined
def _is_ground_wave(scene: Scene, hit: int, range_m: float, residual_m: float, variance_m2: float) -> bool:
    """Whether a hit is likelier this stroke's ground wave than its sky wave or chance."""
    if residual_m * residual_m > GATE_SIGMAS * GATE_SIGMAS * variance_m2:
        return False
    width_m = math.sqrt(2 * math.pi * variance_m2)
    heard = hearing_chance(scene.stations[scene.hits[hit].station], range_m)
    otherwise = (1 - heard) * scene.hits[hit].chance_per_m
    if residual_m > SKY_WAVE_FROM_M:
        otherwise += heard * scene.weather.late_share / (SKY_WAVE_SPAN_M + width_m)
    return bool(heard * math.exp(-residual_m * residual_m / (2 * variance_m2)) > otherwise * width_m)


@kernel
def _gather(scene: Scene, count: int, fit: Fit) -> tuple[int, Fit]:
    """Add the hits that the fit predicts, working outward, and refit whenever one tells much."""
    silent, fitted = 0, count
    for number in scene.neighbours[scene.picks[earliest_pick(scene, count)].station]:
        station = scene.stations[number]
        if station.role < PICKED:
            continue
        if is_picked(scene, count, number):
            silent = 0
            continue
        path = quick_path(WGS84, fit.place, station)
        hit = nearest_free_hit(scene, number, fit.origin_m + path.range_m)
        own_m2 = station.gate_m2 + scene.hits[hit].variance_m2 + station.gate_growth * path.range_m * path.range_m
        predicted_m2 = prediction_m2(fit, path)
        residual_m = scene.hits[hit].arrival_m - fit.origin_m - path.range_m
        if _is_ground_wave(scene, hit, path.range_m, residual_m, own_m2 + predicted_m2):
            put_pick(scene, count, hit)
            count, silent = count + 1, 0
            if predicted_m2 > own_m2:
                fit, fitted = refine(WGS84, scene.picks, count, fit.place, SEARCH), count
        else:
            silent += 1
            if silent >= (_TRIPLE_PATIENCE if count == 3 else PATIENCE):
                break
    return count, fit if fitted == count else refine(WGS84, scene.picks, count, fit.place, SEARCH)


@kernel
def _prune(scene: Scene, count: int, fit: Fit) -> tuple[int, Fit]:
    """Drop, worst first, the picks that the others would not have let in."""
    while count > 3:
        worst, worst_chi2 = -1, 0.0
        for k in range(count):
            pick = scene.picks[k]
            freedom = 1 - pick.weight * prediction_m2(fit, pick)
            chi2 = pick.weight * pick.residual_m * pick.residual_m / max(freedom, 1e-9)
            if freedom > 1e-3 and chi2 > max(worst_chi2, 4.0):
                residual_m, variance_m2 = pick.residual_m / freedom, 1 / (pick.weight * freedom)
                if not _is_ground_wave(scene, pick.hit, pick.range_m, residual_m, variance_m2):
                    worst, worst_chi2 = k, chi2
        if worst < 0:
            break
        count -= 1
        put_pick(scene, worst, scene.picks[count].hit)
        fit = refine(WGS84, scene.picks, count, fit.place, SEARCH)
    return count, fit


@inlined
def is_consistent(count: int, fit: Fit) -> bool:
    return fit.chi2 < GATE_SIGMAS * GATE_SIGMAS + 3 * count


@kernel
def grow(scene: Scene, count: int, start: Place) -> tuple[int, Fit]:
    """The picks in hand and all that agree with them; none if they do not agree among themselves."""
    fit = refine(WGS84, scene.picks, count, start, SEARCH)
    for _ in range(3):
        if not is_consistent(count, fit):
            break
        gathered, fit = _gather(scene, count, fit)
        if gathered == count:
            break
        count, fit = _prune(scene, gathered, fit)
    return count if is_consistent(count, fit) else 0, fit
