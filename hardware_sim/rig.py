"""One station's hardware: its board, antenna and receiver, and the faults that strike them."""

import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hardware_sim.devices import make_device
from hardware_sim.devices.receiver import LEAP_S, STALE_LEAP_S, Epoch
from hardware_sim.geodesy import moved
from hardware_sim.physics.propagation import Signal
from hardware_sim.scenario import FaultKind, SimulatedStation
from station_daemon.basics.utc import NS_PER_S

BOARD_OFF: frozenset[FaultKind] = frozenset({"sensor_unplugged", "power_cut"})  # USB powers it

_THRESHOLD = 0.05  # of full scale; the antenna's gain makes this the station's threshold
_LINE_DELAY_NS = 2_000_000
_POLL_NS = NS_PER_S // 10
_REPORT_DELAY_S = (0.1, 0.3)
_WANDER_M, _WANDER_S = 1.5, 60.0  # of the receiver's position

Sent = list[tuple[int, bytes | Epoch]]  # with the time at which the host has it


class Trip(NamedTuple):
    """A signal that tripped the comparator."""

    signal: Signal
    by_ground_wave: bool


class Rig:
    def __init__(self, station: SimulatedStation, rng: np.random.Generator) -> None:
        self.station, self._rng = station, rng
        self.device = make_device(
            station.driver, rng, oscillator=station.oscillator, jitter_ns=station.pps_jitter_ns,
            waveforms=station.waveforms, threshold=_THRESHOLD, lat=station.lat, lon=station.lon,
        )  # fmt: skip
        self._is_on = False
        self._wander_m = rng.normal(0, _WANDER_M, 2)

    @property
    def stated_full_scale_v_m(self) -> float | None:
        return self.station.threshold_v_m / _THRESHOLD if self.station.states_full_scale else None

    @property
    def stated_sign(self) -> int | None:
        is_stated = self.station.states_sign and self.station.loop_azimuth_deg is None
        return (-1 if self.station.gain < 0 else 1) if is_stated else None

    def sensor_config(self, port: Path) -> dict[str, object]:
        stated = {"full_scale_v_m": self.stated_full_scale_v_m, "sign": self.stated_sign}
        return {"driver": self.station.driver, "port": port, **stated}

    def play(self, unix_s: int, signals: Sequence[Signal], faults: Collection[FaultKind]) -> tuple[Sent, list[Trip]]:
        """One second, given its signals in time order: what the host is sent, and the signals that tripped."""
        has_fix, wrong_s, model = "gps_loss" not in faults, int("wrong_second" in faults), self.station.receiver
        sent: Sent = []
        if self.device.needs_gpsd and "power_cut" not in faults:
            reported_ns = unix_s * NS_PER_S + round(self._rng.uniform(*_REPORT_DELAY_S) * NS_PER_S)
            leap_s = STALE_LEAP_S if "stale_leap" in faults else LEAP_S
            sent.append((reported_ns, Epoch(unix_s + wrong_s, *self._fixed_place(), has_fix, model, leap_s)))
        if not BOARD_OFF.isdisjoint(faults):
            self._is_on = False
            return sent, []
        self.device.wrong_s = wrong_s
        boot = b"" if self._is_on else self.device.reset(unix_s * NS_PER_S - _POLL_NS)
        self._is_on = True
        pulse = boot + self.device.second(unix_s, has_fix, runs_free=model == "timing")
        lines, tripped = self._listen(unix_s, signals)
        sent += [(time_ns + _LINE_DELAY_NS, data) for time_ns, data in [(unix_s * NS_PER_S, pulse), *lines] if data]
        return sent, tripped

    def _listen(self, unix_s: int, signals: Sequence[Signal]) -> tuple[list[tuple[int, bytes]], list[Trip]]:
        device = self.device
        polls = [(time_ns, None) for time_ns in range(unix_s * NS_PER_S, (unix_s + 1) * NS_PER_S, _POLL_NS)]
        steps: list[tuple[int, Signal | None]] = [*polls, *((signal.time_ns, signal) for signal in signals)]
        lines, tripped = [], []
        for time_ns, signal in sorted(steps, key=lambda step: step[0]):
            if signal is None:
                lines.append((time_ns, device.poll(time_ns)))
                continue
            wave = signal.wave.scaled(self._gain(signal.bearing_deg) * _THRESHOLD / self.station.threshold_v_m)
            lines.append((time_ns, device.hear(time_ns, wave)))
            if device.tripped:
                tripped.append(Trip(signal, by_ground_wave=abs(wave.parts[0].height) > _THRESHOLD))
        return lines, tripped

    def _gain(self, bearing_deg: float | None) -> float:
        """Local noise has no bearing, and is as strong as it was asked to be."""
        if bearing_deg is None:
            return 1.0
        lobe_deg = self.station.loop_azimuth_deg
        return self.station.gain * (1.0 if lobe_deg is None else math.cos(math.radians(bearing_deg - lobe_deg)))

    def _fixed_place(self) -> tuple[float, float]:
        self._wander_m += self._rng.normal(0, _WANDER_M * math.sqrt(2 / _WANDER_S), 2) - self._wander_m / _WANDER_S
        east_m, north_m = self._wander_m.tolist()
        bearing_deg = math.degrees(math.atan2(east_m, north_m))
        return moved(self.station.lat, self.station.lon, bearing_deg, math.hypot(east_m, north_m))
