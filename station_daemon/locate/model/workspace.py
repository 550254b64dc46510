"""What the search of one window works on: stations, their picks, the arrivals in hand, and the candidates."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.arrays import Floats, Integers, Records
from station_daemon.locate.jit.compiler import inlined, kernel
from station_daemon.locate.jit.rows import Rows
from station_daemon.locate.model.ellipsoid import SurfacePoint
from station_daemon.locate.model.fit import LIFT_M, SEARCH, ArrivalRow, Arrivals, Fit, earliest, refine
from station_daemon.locate.propagation import GROUND, MULTI_HOP, Propagation
from station_daemon.locate.tuning import Tuning

_UNKNOWN_HEIGHT_ERROR = 0.6  # where no waveform tells a stroke from a pulse in the cloud

SCOUTED_M = 1.5e6  # 5 ms, by which the search's quick pass leads its thorough one

# A station's roles, each able to do all that the one before can.
ABSENT, WATCHED, PICKED = range(3)


class StationRow:
    x: float
    y: float
    z: float
    floor_m2: float  # a pick's variance in the search, which allows for what is not yet learnt
    path_variance: float
    amplitude_sigma: float  # of the logarithm of its amplitudes, about what the range predicts
    reach_m: float
    efficiency: float
    listening: float  # the chance that it was up
    steady_per_m: float  # its rate of triggers, but for bursts
    lightning_share: float  # of its triggers, those that some source explained
    blur_us: float  # the sharpest front that its receiver passes
    log_threshold: float  # the weakest field that it reports
    unassociated: float  # picks of this window that no stroke explains
    role: int
    picks: int
    first_pick: int
    slot: int  # of its arrival in the candidate in hand, if it has one
    shed: int


class PickRow:
    """A trigger, less its station's delay."""

    time_m: float
    variance_m2: float
    log_field: float  # from its amplitude; NaN if that is unknown
    rise_us: float  # likewise
    width_us: float
    as_stroke: float  # how much likelier its shape is from a return stroke than from any trigger,
    as_pulse: float  # from a pulse in the cloud,
    as_sky: float  # and from a sky wave
    station: int
    trigger: int
    chance_per_m: float  # the rate of chance triggers about it
    claimed_by: int  # one more than the event that has taken it
    leftover_of: int  # likewise, of an event whose wave front passed its station just then,
    lag_m: float  # and this long before
    is_used: int  # by the solution that some event has chosen
    best_candidate: int
    far_candidate: int


class SearchWindow(NamedTuple):
    span_m: float  # of the window and its margins
    first_seed_m: float
    last_seed_m: float
    loss_per_m: float  # of the ground wave's peak


Neighbours = NDArray[np.int32]


class Workspace(NamedTuple):
    window: SearchWindow
    propagation: Propagation
    tuning: Tuning
    stations: Rows[StationRow]
    neighbours: Neighbours  # for each station, all stations, nearest first
    picks: Rows[PickRow]  # by station, then time; a sentinel stands before and after each station's
    first_in_slice: Integers  # for each station and slice of time, the first pick not before it
    arrivals: Arrivals
    scratch: Floats


class CandidateRow:
    """A source that would explain some picks."""

    x: float
    y: float
    z: float
    far: int
    predicted_per_m: float  # once it is past: the rate of later sources that it stands for
    ee: float  # its covariance
    en: float
    nn: float
    seed_m: float
    first_m: float  # of its picks
    log_timing: float  # the density of its picks' times, for a unit rate of sources
    log_marks: float  # the odds from all else about its picks, over their rates of chance
    log_odds: float  # against chance
    lone_share: float  # of those odds, that do not come from its flash
    is_settled: int  # whether most of its rate comes from plain sources in its own cell
    probability: float
    is_plain: int  # whether it could be nothing else: near with one solution, or far by more than its repeats
    placed: int  # whether its fit is a place, and not a mere bearing
    first_member: int
    members: int
    signature: int  # the same for the same picks and phases
    challenges_due: int  # how many more triples may try its picks


class MemberRow:
    time_m: float
    station: int
    pick: int
    phase: int


class PoolUseRow:
    candidates: int
    members: int
    seed_m: float  # how far the search has come


NEAR_FIELDS = "x", "y", "z", "ee", "en", "nn", "predicted_per_m", "is_plain"
EarlierSources = tuple[Records, Records, Floats]  # the last fields of a Pool


class Pool(NamedTuple):
    """The candidates of one window, in the order of their seeds' times, and the sources of earlier windows."""

    candidates: Rows[CandidateRow]
    members: Rows[MemberRow]
    used: Rows[PoolUseRow]  # one row
    earlier: Rows[CandidateRow]  # the far ones, and the near ones whose flash may go on
    earlier_members: Rows[MemberRow]
    earlier_near: Floats  # all the near ones, by rising z: a row for each of NEAR_FIELDS


@inlined
def span_of(candidate: CandidateRow) -> slice:
    """Where its members are."""
    return slice(candidate.first_member, candidate.first_member + candidate.members)


@inlined
def slice_of(work: Workspace, time_m: float) -> int:
    slices = work.first_in_slice.shape[1]
    return int(max(0.0, min(time_m / work.window.span_m * slices, slices - 1.0)))


@inlined
def pick_after(work: Workspace, station: int, time_m: float) -> int:
    pick = int(work.first_in_slice[station, slice_of(work, time_m)])
    while work.picks[pick].time_m < time_m:
        pick += 1
    return pick


@inlined
def nearest_free_pick(work: Workspace, station: int, time_m: float) -> int:
    """A sentinel, endlessly far away, if the station has none."""
    after = pick_after(work, station, time_m)
    before = after - 1
    while work.picks[after].claimed_by:
        after += 1
    while work.picks[before].claimed_by:
        before -= 1
    return before if time_m - work.picks[before].time_m < work.picks[after].time_m - time_m else after


@inlined
def background_per_m(station: StationRow) -> float:
    """The triggers of sources that are found are no strangers to a stroke: those sources compete for them."""
    return (1 - station.lightning_share) * station.steady_per_m


@inlined
def put_arrival(work: Workspace, slot: int, pick: int, phase: int) -> None:
    arrival, number = work.arrivals[slot], work.picks[pick].station
    station = work.stations[number]
    arrival.x, arrival.y, arrival.z = station.x, station.y, station.z
    arrival.station, arrival.pick, arrival.phase, arrival.time_m = number, pick, phase, work.picks[pick].time_m
    arrival.floor_m2, arrival.path_variance = station.floor_m2 + work.picks[pick].variance_m2, station.path_variance
    station.slot = slot


@inlined
def has_arrival(work: Workspace, count: int, station: int) -> bool:
    slot = work.stations[station].slot
    return slot < count and work.arrivals[slot].station == station


@inlined
def first_arrival(work: Workspace, count: int) -> ArrivalRow:
    return work.arrivals[earliest(work.arrivals[:count])]


@inlined
def is_far(work: Workspace) -> bool:
    """A far stroke's arrivals are all MULTI_HOP, and no other stroke has any."""
    return work.arrivals[0].phase == MULTI_HOP


@kernel
def pulse_probability(work: Workspace, count: int) -> float:
    """That the arrivals in hand are of a pulse in the cloud, by their shapes. NaN if none has a shape."""
    odds, shaped = work.tuning.pulse_share / (1 - work.tuning.pulse_share), False
    for arrival in work.arrivals[:count]:
        pick = work.picks[arrival.pick]
        if arrival.phase == GROUND and not math.isnan(pick.rise_us):
            odds, shaped = min(odds * pick.as_pulse / pick.as_stroke, 1e30), True
    return odds / (1 + odds) if shaped else math.nan


@kernel
def refit(work: Workspace, count: int, start: SurfacePoint) -> Fit:
    """A source's lift goes as the square of its height, so that is what a doubt about its kind scales."""
    pulse, height_m = pulse_probability(work, count), 1e3 * work.tuning.pulse_height_km
    error = _UNKNOWN_HEIGHT_ERROR if math.isnan(pulse) else math.sqrt(pulse * (1.2 - pulse))
    for arrival in work.arrivals[:count]:
        arrival.height_m = 0.0 if math.isnan(pulse) else height_m * math.sqrt(pulse)
        arrival.height_error = error * (height_m / LIFT_M) ** 2
    return refine(work.propagation, work.arrivals[:count], start, SEARCH)
