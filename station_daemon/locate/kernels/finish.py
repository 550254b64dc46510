"""The final fit of each stroke, on exact geodesics, and what each station made of it."""

from typing import NamedTuple

from station_daemon.locate.geodesy import Floats
from station_daemon.locate.kernels.compiler import Row, Rows, entry, inlined, kernel
from station_daemon.locate.kernels.ellipsoid import WGS84, place_at, quick_path
from station_daemon.locate.kernels.evidence import LOG_STRENGTHS, PATIENCE, hearing_log_odds, sky_wave_odds
from station_daemon.locate.kernels.fit import FINAL, Fit, Spread, prediction_m2, record, refine, write_solution
from station_daemon.locate.kernels.pool import Pool, member
from station_daemon.locate.kernels.scene import (
    ABSENT,
    Scene,
    earliest_pick,
    is_picked,
    nearest_free_hit,
    put_pick,
)

# One station's part in one stroke. `trigger` is -1 if it gave no pick, and then the residual is that
# of its nearest free trigger. `predicted_m2` is the variance of the fit's own prediction there.
VISIT = record(
    "range_m east north residual_m variance_m2 predicted_m2 clock_m2 sky_wave_odds log_strength",
    "stroke station trigger",
)


class Results(NamedTuple):
    solutions: Rows
    alternatives: Rows
    visits: Rows


@kernel
def _final_fit(scene: Scene, pool: Pool, candidate: Row) -> Fit:
    for slot in range(candidate.picks):
        hit = member(pool, candidate, slot)
        put_pick(scene, slot, hit)
        pick, station = scene.picks[slot], scene.stations[scene.hits[hit].station]
        pick.floor_m2, pick.growth = station.fit_m2 + scene.hits[hit].variance_m2, station.fit_growth
    return refine(WGS84, scene.picks, candidate.picks, place_at(WGS84, candidate.x, candidate.y, candidate.z), FINAL)


@inlined
def _leverage(fit: Fit, pick: Row) -> tuple[float, float]:
    """How far east and north a metre of error in this pick moves the stroke."""
    east, north = pick.weight * (pick.east - fit.mean_east), pick.weight * (pick.north - fit.mean_north)
    return fit.covariance.ee * east + fit.covariance.en * north, fit.covariance.en * east + fit.covariance.nn * north


@kernel
def _with_calibration_error(picks: Rows, count: int, fit: Fit, doubt: Floats) -> Spread:
    """`doubt` is the covariance of the stations' delays in metres, with the wave's slowness last."""
    ee, en, nn = fit.covariance
    if len(doubt) == 0:
        return fit.covariance
    for one in picks[:count]:
        east, north = _leverage(fit, one)
        for other in picks[:count]:
            shared_m2 = doubt[one.station, other.station] + doubt[-1, -1] * one.range_m * other.range_m
            shared_m2 += doubt[one.station, -1] * other.range_m + doubt[-1, other.station] * one.range_m
            other_east, other_north = _leverage(fit, other)
            ee += east * other_east * shared_m2
            en += east * other_north * shared_m2
            nn += north * other_north * shared_m2
    return Spread(ee, en, nn)


@kernel
def _note_visit(scene: Scene, count: int, fit: Fit, number: int, visit: Row) -> None:
    station = scene.stations[number]
    if is_picked(scene, count, number):
        pick = scene.picks[station.slot]
        hit = scene.hits[pick.hit]
        visit.range_m, visit.east, visit.north = pick.range_m, pick.east, pick.north
        visit.trigger, visit.sky_wave_odds = hit.trigger, 0.0
    else:
        visit.range_m, visit.east, visit.north = quick_path(WGS84, fit.place, station)
        hit = scene.hits[nearest_free_hit(scene, number, fit.origin_m + visit.range_m)]
        visit.trigger, visit.sky_wave_odds = -1, sky_wave_odds(scene, number, fit.origin_m + visit.range_m)
    visit.station, visit.residual_m, visit.clock_m2 = (
        number,
        hit.arrival_m - fit.origin_m - visit.range_m,
        hit.variance_m2,
    )
    visit.variance_m2 = station.fit_m2 + hit.variance_m2 + station.fit_growth * visit.range_m * visit.range_m
    visit.predicted_m2 = prediction_m2(fit, visit)


@kernel
def _note_visits(scene: Scene, count: int, fit: Fit, stroke: int, visits: Rows) -> int:
    hearing_log_odds(scene, count, fit)
    log_strength = 0.0
    for k in range(len(LOG_STRENGTHS)):
        log_strength += LOG_STRENGTHS[k] * scene.by_strength[k]
    noted, silent, unseen = 0, 0, count
    for number in scene.neighbours[scene.picks[earliest_pick(scene, count)].station]:
        if is_picked(scene, count, number):
            silent, unseen = 0, unseen - 1
        elif scene.stations[number].role == ABSENT or scene.stations[number].listening < 0.5:
            continue
        elif silent >= PATIENCE and unseen == 0:
            break
        else:
            silent += 1
        _note_visit(scene, count, fit, number, visits[noted])
        visits[noted].stroke, visits[noted].log_strength = stroke, log_strength
        noted += 1
    return noted


@entry
def finish(scene: Scene, pool: Pool, finds: Rows, doubt: Floats, results: Results) -> int:
    """Gives the number of visits written."""
    noted = 0
    for stroke in range(len(finds)):
        find = finds[stroke]
        count = pool.candidates[find.candidate].picks
        if find.rival >= 0:
            rival = pool.candidates[find.rival]
            fit = _final_fit(scene, pool, rival)
            write_solution(
                fit, _with_calibration_error(scene.picks, rival.picks, fit, doubt), results.alternatives[stroke]
            )
        fit = _final_fit(scene, pool, pool.candidates[find.candidate])
        write_solution(fit, _with_calibration_error(scene.picks, count, fit, doubt), results.solutions[stroke])
        noted += _note_visits(scene, count, fit, stroke, results.visits[noted:])
    return noted
