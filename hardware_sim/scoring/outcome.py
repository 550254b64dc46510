"""What truly happened in a run, beside what central made of it."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hardware_sim.physics.weather import Discharge
from hardware_sim.scenario import Scenario
from hardware_sim.scoring.matching import Match, pair_up
from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.health import StationState
from station_daemon.records import Stroke

LIVE_WINDOWS = 4  # central always has a few seconds still to locate; more than this is a backlog

_SAME_TRIGGER_NS = 1_000_000  # a pick on the sky wave is late, but not lost
_ENOUGH_STATIONS = 4
_EARLY_NS = NS_PER_S // 10  # before the weather began: no error of time comes near this


@dataclass
class Truth:
    """Kept as the weather plays. A station hears a stroke if it trips the comparator while the station works."""

    origin_ns: int = 0  # when the weather began
    strokes: list[Discharge] = field(default_factory=list)  # in time order
    hearers: dict[Discharge, int] = field(default_factory=lambda: defaultdict(int))  # of its ground wave
    heard_ns: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))


@dataclass(frozen=True)
class StationResult:
    stored_ns: NDArray[np.int64]  # its triggers in central's archive
    heard: int
    lost: int  # heard, but not in the archive
    used: int  # heard, and a pick of some stroke
    state: StationState | None


@dataclass(frozen=True)
class RunResult:
    scenario: Scenario
    live: bool
    truth: Truth
    matches: list[Match]
    false: list[Stroke]
    latencies_s: list[float]  # of each match, until it was first published
    stations: dict[str, StationResult]

    def audible(self, stroke: Discharge) -> bool:
        """Whether enough working stations heard its ground wave that it should be found."""
        return self.truth.hearers.get(stroke, 0) >= self.enough_stations

    @property
    def enough_stations(self) -> int:
        return min(_ENOUGH_STATIONS, len(self.scenario.stations))

    def run_s(self, time_ns: int) -> float:
        return (time_ns - self.truth.origin_ns) / NS_PER_S


def _stored_ns(archive: ArchiveReader, since_ns: int) -> dict[str, list[int]]:
    names = [site.station for site in archive.sites()]
    stored_ns = defaultdict(list)
    for triggers in archive.triggers():
        for time_ns, site in triggers[triggers["time_ns"] >= since_ns][["time_ns", "station"]].tolist():
            stored_ns[names[site]].append(time_ns)
    return stored_ns


def _count_among(heard_ns: list[int], sorted_ns: NDArray[np.int64]) -> int:
    times_ns = np.array(heard_ns, np.int64)
    first, last = (np.searchsorted(sorted_ns, times_ns + side * _SAME_TRIGGER_NS) for side in (-1, 1))
    return int(np.count_nonzero(first < last))


def read_outcome(
    scenario: Scenario, truth: Truth, published_ns: Mapping[str, int], state_dir: Path, *, live: bool
) -> RunResult:
    """Judge central's archive. `published_ns` tells when each stroke's id was first seen on MQTT."""
    since_ns = truth.origin_ns - _EARLY_NS  # the archive may hold an earlier run too
    with ArchiveReader(state_dir) as archive:
        strokes = [stroke for stroke in archive.strokes(picks=True) if stroke.time_ns >= since_ns]
        stored = _stored_ns(archive, since_ns)
        states = {state.station: state for state in archive.stations()}
    matches, false = pair_up(strokes, truth.strokes)
    picked = [pick for stroke in strokes for pick in stroke.picks]
    stations = {}
    for name in (station.id for station in scenario.stations):
        heard_ns, stored_ns = truth.heard_ns[name], np.array(stored[name], np.int64)
        picked_ns = np.array(sorted(pick.time_ns for pick in picked if pick.station == name), np.int64)
        lost, used = len(heard_ns) - _count_among(heard_ns, stored_ns), _count_among(heard_ns, picked_ns)
        stations[name] = StationResult(stored_ns, len(heard_ns), lost, used, states.get(name))
    latencies_s = [
        (published_ns[match.stroke.id] - match.truth.time_ns) / NS_PER_S
        if match.stroke.id in published_ns
        else math.inf
        for match in matches
    ]
    return RunResult(scenario, live, truth, matches, false, latencies_s, stations)
