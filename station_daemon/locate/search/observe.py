"""What each station made of each accepted stroke: the arrivals for the final fit, and the silences to learn from."""

from station_daemon.basics.geodesy import WGS84
from station_daemon.locate.jit.compiler import entry, kernel
from station_daemon.locate.jit.rows import Rows
from station_daemon.locate.model.ellipsoid import quick_path
from station_daemon.locate.model.evidence import (
    LOG_STRENGTHS,
    MOST_SILENT_STATIONS,
    detection_log_odds,
    late_pick_odds,
    mean_source_level,
)
from station_daemon.locate.model.fit import Arrivals, Fit, prediction_m2
from station_daemon.locate.model.solution import SolutionRow
from station_daemon.locate.model.travel import travel, variance_m2
from station_daemon.locate.model.workspace import (
    ABSENT,
    CandidateRow,
    Pool,
    Workspace,
    first_arrival,
    has_arrival,
    is_far,
    nearest_free_pick,
    refit,
)
from station_daemon.locate.propagation import GROUND
from station_daemon.locate.search.pool import take_in_hand

NO_PHASE = -1


class ObservationRow:
    """One listening station's part in one stroke. If it gave no arrival, the residual is its nearest free pick's."""

    range_m: float
    residual_m: float
    variance_m2: float
    predicted_m2: float  # the variance of the fit's own prediction there
    late_odds: float
    log_strength: float
    stroke: int
    station: int
    phase: int


class StrengthRow:
    """A stroke's size, as logarithms."""

    from_detection: float  # of the factor on the stations' reach, by who heard it
    from_amplitudes: float  # of the field times the range; NaN if no station measured one


@kernel
def _observe_station(work: Workspace, count: int, fit: Fit, number: int, row: ObservationRow) -> None:
    station = work.stations[number]
    row.range_m, east, north = quick_path(WGS84, fit.place, station)
    row.station, row.predicted_m2 = number, prediction_m2(fit, east, north)
    if has_arrival(work, count, number):
        arrival = work.arrivals[station.slot]
        row.phase, row.residual_m, row.variance_m2 = arrival.phase, arrival.residual_m, 1 / arrival.weight
        row.late_odds = 0.0
        return
    expected_m = fit.origin_m + travel(work.propagation, GROUND, row.range_m)[0]
    pick = work.picks[nearest_free_pick(work, number, expected_m)]
    floor_m2 = station.floor_m2 + pick.variance_m2
    row.phase, row.residual_m = NO_PHASE, pick.time_m - expected_m
    row.variance_m2 = variance_m2(work.propagation, GROUND, floor_m2, station.path_variance, row.range_m)
    row.late_odds = late_pick_odds(work, number, fit.origin_m, row.range_m)


@kernel
def _observe_stations(work: Workspace, count: int, fit: Fit, rows: Rows[ObservationRow]) -> int:
    noted, silent, unseen = 0, 0, count
    for number in work.neighbours[first_arrival(work, count).station]:
        if has_arrival(work, count, number):
            silent, unseen = 0, unseen - 1
        elif work.stations[number].role == ABSENT or work.stations[number].listening < 0.5:
            continue
        elif silent >= MOST_SILENT_STATIONS and unseen == 0:
            break
        else:
            silent += 1
        _observe_station(work, count, fit, number, rows[noted])
        noted += 1
    return noted


@kernel
def _hand_over(work: Workspace, count: int, arrivals: Arrivals) -> None:
    """In time order. The floor is left as the trigger's own variance, and `pick` as the trigger's index."""
    for given in work.arrivals[:count]:
        pick, rank = work.picks[given.pick], 0
        for other in work.arrivals[:count]:
            rank += int(work.picks[other.pick].trigger < pick.trigger)
        arrival = arrivals[rank]
        arrival.x, arrival.y, arrival.z, arrival.time_m = given.x, given.y, given.z, given.time_m
        arrival.station, arrival.phase, arrival.range_m = given.station, given.phase, given.range_m
        arrival.pick, arrival.floor_m2 = pick.trigger, pick.variance_m2
        arrival.height_m, arrival.height_error = given.height_m, given.height_error


@entry
def observe(
    work: Workspace,
    pool: Pool,
    candidates: Rows[CandidateRow],
    strokes: int,
    solutions: Rows[SolutionRow],
    strengths: Rows[StrengthRow],
    arrivals: Arrivals,
    observations: Rows[ObservationRow],
) -> int:
    """The first `strokes` candidates are observed by every station. Gives the number of observations written."""
    noted = handed = 0
    for k, solution in enumerate(solutions):
        count, place = take_in_hand(work, pool, candidates[k], False)
        fit = refit(work, count, place)
        solution.x, solution.y, solution.z = fit.place.x, fit.place.y, fit.place.z
        solution.first_arrival, solution.arrivals = handed, count
        _hand_over(work, count, arrivals[handed:])
        handed += count
        detection_log_odds(work, count, fit)
        for step in range(len(LOG_STRENGTHS)):
            strengths[k].from_detection += LOG_STRENGTHS[step] * work.scratch[step]
        strengths[k].from_amplitudes = mean_source_level(work, work.arrivals[:count])[0]
        if k < strokes and not is_far(work):
            first, noted = noted, noted + _observe_stations(work, count, fit, observations[noted:])
            for row in observations[first:noted]:
                row.stroke, row.log_strength = k, strengths[k].from_detection
    return noted
