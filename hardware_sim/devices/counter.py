"""A counter board: 32 bits at 100 MHz, with or without a converter."""

import numpy as np

from hardware_sim.devices.base import Device, Parts, sentence
from hardware_sim.devices.oscillator import Oscillator
from hardware_sim.devices.sferic import Sferic, digitise

_HZ, _BITS = 100_000_000, 32
_IDENTITY = sentence(f"VLFID,1,{_HZ},{_BITS},simulated")
_IDENTITY_EVERY_S = 5
_SAMPLE_HZ, _BEFORE, _SAMPLES = 500_000, 64, 128  # as the Pico sends them
_SAMPLE_TIMES_NS = (np.arange(_SAMPLES, dtype=np.float64) - _BEFORE) * 1e9 / _SAMPLE_HZ


class CounterBoard(Device):
    needs_gpsd = True
    dead_ns = (2**16 + 6) * 10  # the loop in firmware/main.py, which is not installed; a test holds the two together

    def __init__(self, rng: np.random.Generator, parts: Parts) -> None:
        super().__init__(rng, parts)
        self._oscillator = Oscillator(parts.oscillator, rng)
        self._seq = 0

    def reset(self, time_ns: int) -> bytes:
        self._oscillator.restart(time_ns)
        self._seq = 0
        return b"\x00\xfeboot\r\n" + _IDENTITY

    def second(self, unix_s: int, fix: bool = True, runs_free: bool = False) -> bytes:
        pulse_ns = self._pulse_ns(unix_s, fix, runs_free)
        pulse = b"" if pulse_ns is None else self._line("VLFPP", pulse_ns)
        return pulse + (b"" if unix_s % _IDENTITY_EVERY_S else _IDENTITY)

    def false_pulse(self, time_ns: int) -> bytes:
        """Interference trips the pulse's input."""
        return self._line("VLFPP", time_ns)

    def _latch(self, time_ns: int, wave: Sferic | None, crossing_ns: int) -> bytes:
        if wave is None or not self._parts.waveforms:
            return self._line("VLFTR", time_ns)
        samples = digitise(wave.levels(_SAMPLE_TIMES_NS + crossing_ns), self._parts.noise, self._rng)
        return self._line("VLFTR", time_ns, f",{_SAMPLE_HZ},{_BEFORE},{samples}")

    def _line(self, tag: str, time_ns: int, rest: str = "") -> bytes:
        seq, self._seq = self._seq, (self._seq + 1) % (1 << 16)
        return sentence(f"{tag},{seq:04X},{self._oscillator.ticks(time_ns, _HZ) % (1 << _BITS):08X}{rest}")
