"""One window's triggers, arranged for the search. A trigger so arranged is a hit."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.locate.geodesy import Floats
from station_daemon.locate.kernels.compiler import Row, Rows, inlined, kernel
from station_daemon.locate.kernels.fit import record

# Roles, each able to do all that the one before can.
ABSENT, WATCHED, PICKED, SEEDING = range(4)

STATION = record(
    "x y z"
    " gate_m2 gate_growth"  # a pick's variance while searching, which allows for what is not yet learnt
    " fit_m2 fit_growth"  # and in the final fit
    " reach_m efficiency listening"
    " area_m2 near_m"  # strokes are expected over this area, and thin out beyond this distance
    " past_triggers past_m"  # background heard before this window, and over how long
    " chance_per_m unexplained",
    "role hits first_hit slot shed",
)
HIT = record("arrival_m variance_m2 chance_per_m", "station trigger claimed best_candidate")
ARRIVAL = record("arrival_m variance_m2", "station")
_BURST_M = 300e3  # a millisecond


class Weather(NamedTuple):
    span_m: float  # of the window and its margins
    first_seed_m: float
    last_seed_m: float
    strokes_per_m: float
    late_share: float


class Scene(NamedTuple):
    weather: Weather
    stations: Rows
    neighbours: NDArray[np.int64]  # for each station, all stations, nearest first
    hits: Rows  # by station, then time; a sentinel stands before and after each station's
    first_in_slice: NDArray[np.int64]  # for each station and slice of time, the first hit not before it
    picks: Rows  # of the candidate in hand
    by_strength: Floats  # its likelihood for each strength of stroke


@inlined
def _slice_of(scene: Scene, arrival_m: float) -> int:
    slices = scene.first_in_slice.shape[1]
    return int(max(0.0, min(arrival_m / scene.weather.span_m * slices, slices - 1.0)))


@inlined
def hit_after(scene: Scene, station: int, arrival_m: float) -> int:
    hit = int(scene.first_in_slice[station, _slice_of(scene, arrival_m)])
    while scene.hits[hit].arrival_m < arrival_m:
        hit += 1
    return hit


@inlined
def nearest_free_hit(scene: Scene, station: int, arrival_m: float) -> int:
    """A sentinel, endlessly far away, if the station has none."""
    after = hit_after(scene, station, arrival_m)
    before = after - 1
    while scene.hits[after].claimed:
        after += 1
    while scene.hits[before].claimed:
        before -= 1
    return before if arrival_m - scene.hits[before].arrival_m < scene.hits[after].arrival_m - arrival_m else after


@inlined
def background_per_m(station: Row, unexplained: float, span_m: float) -> float:
    """The rate of chance triggers, from the station's past and from this window."""
    return float((station.past_triggers + max(unexplained, 0.0) + 0.2) / (station.past_m + span_m))


@kernel
def _rate_hits(scene: Scene, station: Row) -> None:
    """Within a burst a coincidence is as cheap as the burst is dense."""
    hits, usual = scene.hits, station.hits / scene.weather.span_m * 2 * _BURST_M
    low = high = station.first_hit
    for k in range(station.first_hit, station.first_hit + station.hits):
        while hits[low].arrival_m < hits[k].arrival_m - _BURST_M:
            low += 1
        while hits[high].arrival_m < hits[k].arrival_m + _BURST_M:
            high += 1
        others = high - low - 1
        bursting = others > 2 + usual + 4 * math.sqrt(usual)
        hits[k].chance_per_m = others / (2 * _BURST_M) if bursting else station.chance_per_m


@kernel
def arrange(scene: Scene, arrivals: Rows, by_time: NDArray[np.int64]) -> None:
    """Fill the scene from arrivals in time order, and note in `by_time` which hit each became."""
    free = 0
    for station in scene.stations:
        station.first_hit = station.slot = free + 1
        free += station.hits + 2
        scene.hits[station.first_hit - 1].arrival_m, scene.hits[free - 1].arrival_m = -1e30, 1e30
        station.chance_per_m = background_per_m(station, float(station.hits), scene.weather.span_m)
    for k in range(len(arrivals)):
        station = scene.stations[arrivals[k].station]
        by_time[k], hit = station.slot, scene.hits[station.slot]
        station.slot += 1
        hit.arrival_m, hit.variance_m2 = arrivals[k].arrival_m, arrivals[k].variance_m2
        hit.station, hit.trigger, hit.best_candidate = arrivals[k].station, k, -1
    for number in range(len(scene.stations)):
        station = scene.stations[number]
        _rate_hits(scene, station)
        first, end = station.first_hit, station.first_hit + station.hits
        for piece in range(scene.first_in_slice.shape[1]):
            while first < end and _slice_of(scene, scene.hits[first].arrival_m) < piece:
                first += 1
            scene.first_in_slice[number, piece] = first


@inlined
def put_pick(scene: Scene, slot: int, hit: int) -> None:
    pick, number = scene.picks[slot], scene.hits[hit].station
    station = scene.stations[number]
    pick.x, pick.y, pick.z, pick.station, pick.hit = station.x, station.y, station.z, number, hit
    pick.arrival_m = scene.hits[hit].arrival_m
    pick.floor_m2, pick.growth = station.gate_m2 + scene.hits[hit].variance_m2, station.gate_growth
    station.slot = slot


@inlined
def is_picked(scene: Scene, count: int, station: int) -> bool:
    slot = scene.stations[station].slot
    return bool(slot < count and scene.picks[slot].station == station)


@kernel
def earliest_pick(scene: Scene, count: int) -> int:
    first = 0
    for k in range(1, count):
        if scene.picks[k].arrival_m < scene.picks[first].arrival_m:
            first = k
    return first
