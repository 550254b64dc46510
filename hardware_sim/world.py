"""A scenario's weather, hardware and faults, a second at a time. Simulated time and live runs both play it."""

from bisect import insort
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from hardware_sim.devices.receiver import Epoch
from hardware_sim.devices.sferic import SPARK_NS, Sferic, Wavelet
from hardware_sim.physics.catalogue import catalogue_weather
from hardware_sim.physics.propagation import Paths, Signal
from hardware_sim.physics.weather import Discharge, FlashesBySecond, storm_weather
from hardware_sim.rig import Rig
from hardware_sim.scenario import FaultKind, Scenario, SimulatedStation
from hardware_sim.scoring.outcome import Truth
from station_daemon.basics.utc import NS_PER_S

WARM_UP_S = 20  # in which a station locks

Trouble = frozenset[tuple[FaultKind, str | None]]  # each fault in force, with its station

_DEAFENING: tuple[FaultKind, ...] = ("gps_loss", "sensor_unplugged", "power_cut", "wrong_second", "stale_leap")
# Around such a fault a station is not counted on: for triggers still waiting to be dated, and to lock again.
_BEFORE_FAULT_S, _RECOVERY_S = 3, 15
_NOISE_MEAN_EXCESS = 0.4  # over the threshold


class Output(NamedTuple):
    """Bytes from a station's board, or its receiver's report."""

    time_ns: int
    station: str
    data: bytes | Epoch


class Second(NamedTuple):
    trouble: Trouble
    outputs: list[Output]  # none is earlier than this second, but some may be later


class World:
    """Calm until `begin`, so that stations can lock first. The seed gives the same weather whenever that is."""

    def __init__(self, scenario: Scenario, renew_cells_s: int | None = None) -> None:
        stations = scenario.stations
        self.scenario, self.truth = scenario, Truth()
        self.origin_s: int | None = None
        self.seconds = scenario.seconds
        storms, catalogue, self._waves, self._noise, *rigs = map(
            np.random.default_rng, np.random.SeedSequence(scenario.seed).spawn(4 + len(stations))
        )
        self._weathers: list[FlashesBySecond] = [storm_weather(scenario.storms, storms, renew_cells_s)]
        if scenario.catalogue:
            self._weathers.append(catalogue_weather(scenario.catalogue, scenario.seconds, catalogue))
        self._paths = Paths(stations, scenario.propagation, self._waves)
        self.rigs = {station.id: Rig(station, rng) for station, rng in zip(stations, rigs, strict=True)}
        self._signals: dict[tuple[str, int], list[Signal]] = defaultdict(list)  # by station and second of arrival
        self._spans = [(fault.kind, fault.station, *fault.span_s(scenario.seconds)) for fault in scenario.faults]

    def begin(self, unix_s: int, weather_age_s: int = 0) -> None:
        """The weather's first `weather_age_s` are passed over, as having happened already."""
        self.origin_s, self.truth.origin_ns = unix_s, unix_s * NS_PER_S
        self._weathers = [islice(weather, weather_age_s, None) for weather in self._weathers]
        self._weather_age_ns = weather_age_s * NS_PER_S

    def end(self, run_s: int) -> None:
        """Cut the weather short. Flashes that have begun are played out."""
        self.seconds = min(self.seconds, run_s)

    def add_fault(self, kind: FaultKind, station: str | None, start_s: int, for_s: int) -> None:
        self._spans.append((kind, station, start_s, start_s + for_s))

    def trouble(self, run_s: int) -> Trouble:
        return frozenset((kind, station) for kind, station, start_s, end_s in self._spans if start_s <= run_s < end_s)

    def sound_stations(self, run_s: int) -> set[str]:
        """The stations that no fault of their own troubles at this time."""
        return set(self.rigs) - {station for _, station in self.trouble(run_s)}

    def play(self, unix_s: int) -> Second:
        """Call it for each second in turn."""
        run_s = -1 if self.origin_s is None else unix_s - self.origin_s
        if 0 <= run_s < self.seconds:
            self._strike(unix_s)
        trouble, deaf = self.trouble(run_s), self._not_counted_on(run_s)
        outputs: list[Output] = []
        for name, rig in self.rigs.items():
            signals = self._signals.pop((name, unix_s), [])
            if 0 <= run_s < self.seconds:
                signals += self._noise_at(rig.station, unix_s)
            faults = {kind for kind, station in trouble if station == name}
            sent, tripped = rig.play(unix_s, sorted(signals, key=lambda signal: signal.time_ns), faults)
            outputs += [Output(time_ns, name, data) for time_ns, data in sent]
            for signal, by_ground_wave in () if name in deaf else tripped:
                if signal.stroke:
                    self.truth.hearers[signal.stroke] += by_ground_wave
                    self.truth.heard_ns[name].append(signal.time_ns)
        return Second(trouble, outputs)

    def _discharges(self, unix_s: int) -> Iterator[Discharge]:
        """Of the flashes that begin in this second."""
        for relative in (stroke for weather in self._weathers for stroke in next(weather)):
            if (run_ns := relative.time_ns - self._weather_age_ns) < self.seconds * NS_PER_S:
                yield relative._replace(time_ns=run_ns + self.truth.origin_ns)

    def _strike(self, unix_s: int) -> None:
        for stroke in self._discharges(unix_s):
            insort(self.truth.strokes, stroke)
            for station, signal in zip(self.scenario.stations, self._paths.signals(stroke), strict=True):
                if station.id in self.rigs:
                    self._signals[station.id, signal.time_ns // NS_PER_S].append(signal)

    def _noise_at(self, station: SimulatedStation, unix_s: int) -> Iterator[Signal]:
        rng = self._noise
        for _ in range(rng.poisson(station.noise_per_s)):
            field_v_m = station.threshold_v_m * (1.05 + rng.exponential(_NOISE_MEAN_EXCESS))
            time_ns = unix_s * NS_PER_S + int(rng.integers(NS_PER_S))
            yield Signal(
                time_ns, Sferic((Wavelet.at(0.0, field_v_m if rng.random() < 0.5 else -field_v_m, *SPARK_NS),))
            )

    def _not_counted_on(self, run_s: int) -> set[str | None]:
        return {
            station
            for kind, station, start_s, end_s in self._spans
            if kind in _DEAFENING and start_s - _BEFORE_FAULT_S <= run_s < end_s + _RECOVERY_S
        }
