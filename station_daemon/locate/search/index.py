"""Indexes a window's picks by station and time, and gives each its rate of chance and the odds of its shape."""

import math

from station_daemon.basics.arrays import Integers
from station_daemon.locate.jit.compiler import inlined, kernel
from station_daemon.locate.jit.rows import Rows
from station_daemon.locate.model.travel import M_PER_S
from station_daemon.locate.model.workspace import (
    PickRow,
    StationRow,
    Workspace,
    background_per_m,
    pick_after,
    slice_of,
)

_BURSTS_M = (900e3, 30_000e3)  # 3 ms for ringing and trains of pulses, and 100 ms for flashes and sparks
_MAINS_JITTER_M = 300e3
_MAINS_HALF_CYCLES_M = (2998e3, 2498e3)  # at 50 and 60 Hz
_FEWEST_MAINS_PICKS, _MOST_MAINS_PICKS = 20, 150  # in a window: beyond that, chance fills the half-cycles
RINGING = 1.5  # a receiver's narrowest pulse, over its sharpest front


@kernel
def _is_on_the_mains(work: Workspace, pick: PickRow) -> bool:
    """Whether its station also triggered in three of the four half-cycles around it."""
    for period_m in _MAINS_HALF_CYCLES_M:
        missed = 0
        for step in (-1, 1, -2, 2):
            due_m = pick.time_m + step * period_m
            missed += int(
                work.picks[pick_after(work, pick.station, due_m - _MAINS_JITTER_M)].time_m > due_m + _MAINS_JITTER_M
            )
            if missed > 1:
                break
        if missed <= 1:
            return True
    return False


@kernel
def _rate_picks(work: Workspace, station: StationRow) -> None:
    """Within a burst a coincidence is as cheap as the burst is dense. Sparks on one grid coincide at every station."""
    picks = work.picks[station.first_pick - 1 : station.first_pick + station.picks + 1]
    for pick in picks[1:-1]:
        is_spark = _FEWEST_MAINS_PICKS <= station.picks <= _MOST_MAINS_PICKS and _is_on_the_mains(work, pick)
        pick.chance_per_m = max(background_per_m(station), is_spark * work.tuning.mains_per_s / M_PER_S)
    for burst_m in _BURSTS_M:
        low, high, usual = 0, 0, station.steady_per_m * 2 * burst_m
        for pick in picks[1:-1]:
            while picks[low].time_m < pick.time_m - burst_m:
                low += 1
            while picks[high].time_m < pick.time_m + burst_m:
                high += 1
            excess = work.tuning.bursts * (high - low - 1 - usual - 2 * math.sqrt(usual))
            pick.chance_per_m = max(pick.chance_per_m, background_per_m(station) + excess / (2 * burst_m))


@inlined
def _shape_density(pick: PickRow, blur_us: float, rise_us: float, width_us: float, sigma: float) -> float:
    """Student's t in the logarithms, about a source's shape as this receiver would blur it."""
    rise = math.log(pick.rise_us / math.hypot(rise_us, blur_us)) / sigma
    width = math.log(pick.width_us / math.hypot(width_us, RINGING * blur_us)) / sigma
    return float((1 + (rise * rise + width * width) / 6) ** -4 / (sigma * sigma))


@kernel
def _weigh_shape(work: Workspace, pick: PickRow) -> None:
    """Half of all triggers are taken to look like pulses, as sparks do. Sky waves vary twice as much as the rest."""
    pick.as_stroke = pick.as_pulse = pick.as_sky = 1.0
    if not math.isnan(pick.rise_us):
        tuning, blur_us = work.tuning, work.stations[pick.station].blur_us
        stroke = _shape_density(pick, blur_us, tuning.stroke_rise_us, tuning.stroke_width_us, tuning.shape_sigma)
        pulse = _shape_density(pick, blur_us, tuning.pulse_rise_us, tuning.pulse_width_us, tuning.shape_sigma)
        sky = _shape_density(pick, blur_us, tuning.sky_rise_us, tuning.sky_width_us, 2 * tuning.shape_sigma)
        scale, odd = (1 - tuning.shape_outliers) / (pulse / 2 + stroke / 4 + sky / 4), tuning.shape_outliers
        pick.as_stroke, pick.as_pulse, pick.as_sky = odd + scale * stroke, odd + scale * pulse, odd + scale * sky


@kernel
def index_picks(work: Workspace, in_time_order: Rows[PickRow], by_time: Integers) -> None:
    """Fill the workspace, and note in `by_time` where each pick went."""
    free = 0
    for station in work.stations:
        station.first_pick = station.slot = free + 1
        free += station.picks + 2
        work.picks[station.first_pick - 1].time_m, work.picks[free - 1].time_m = -1e30, 1e30
    for k, given in enumerate(in_time_order):
        station = work.stations[given.station]
        by_time[k], pick = station.slot, work.picks[station.slot]
        station.slot += 1
        pick.time_m, pick.variance_m2, pick.log_field = given.time_m, given.variance_m2, given.log_field
        pick.rise_us, pick.width_us = given.rise_us, given.width_us
        pick.station, pick.trigger, pick.best_candidate, pick.far_candidate = given.station, k, -1, -1
        _weigh_shape(work, pick)
    for number, station in enumerate(work.stations):
        first, end = station.first_pick, station.first_pick + station.picks
        for piece in range(work.first_in_slice.shape[1]):
            while first < end and slice_of(work, work.picks[first].time_m) < piece:
                first += 1
            work.first_in_slice[number, piece] = first
        _rate_picks(work, station)
