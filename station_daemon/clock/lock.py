"""Finds the true pulses among the false, and turns counts into seconds since the first of them."""

from collections.abc import Sequence
from itertools import combinations
from math import sqrt

from station_daemon.basics.utc import NS_PER_S
from station_daemon.clock.filter import FilterBank
from station_daemon.records.edges import Timebase

_WORST_RATE_ERROR = 300e-6  # real Green boards run up to 114 ppm fast, and a crystal's heat adds to that
_CHAIN_TOLERANCE_NS = 2000.0  # between two intervals: twenty times the jitter of a poor receiver
_GATE_SIGMAS = 5.5  # Gaussian jitter passes this once in ten months


def find_chain(timebase: Timebase, pulses: Sequence[int], length: int) -> tuple[int, ...] | None:
    """The newest pulse and earlier ones, two or three in all, that lie whole seconds apart at one steady rate."""
    newest = pulses[-1]
    ticks_a_second: dict[int, float] = {}
    for pulse in reversed(pulses[:-1]):
        seconds = round((newest - pulse) / timebase.hz)
        if seconds > 0 and abs((newest - pulse) / seconds / timebase.hz - 1) < _WORST_RATE_ERROR:
            ticks_a_second[pulse] = (newest - pulse) / seconds
    tolerance = (_CHAIN_TOLERANCE_NS + 2 * timebase.step_ns) * timebase.hz / NS_PER_S
    for earlier in combinations(ticks_a_second, length - 1):
        apart = length == 2 or earlier[0] - earlier[1] > timebase.hz / 2
        if apart and abs(ticks_a_second[earlier[0]] - ticks_a_second[earlier[-1]]) <= tolerance:
            return (*reversed(earlier), newest)
    return None


class PpsLock:
    """A counter tied to the pulses. Its local time is true time since the first pulse of the chain."""

    def __init__(self, timebase: Timebase, bank: FilterBank, chain: Sequence[int]) -> None:
        self._timebase, self._bank, self._origin = timebase, bank, chain[0]
        self._ns_per_tick = NS_PER_S / timebase.hz
        self._step_variance = timebase.step_ns**2 / 12 + 1 / 12  # the counter's, and that of whole nanoseconds
        self.second = round((chain[1] - chain[0]) / timebase.hz)  # of the latest pulse
        self.estimate = bank.start(self.second, self._phase_ns(chain[1], self.second))
        for ticks in chain[2:]:
            self._take(ticks, round((ticks - chain[0]) / timebase.hz))

    def accept(self, ticks: int) -> bool:
        """Take in a pulse, if it comes where one is expected."""
        ahead = round(self._since_pulse_s(ticks))
        if ahead < 1:
            return False
        innovation_ns = self._phase_ns(ticks, self.second + ahead) - self.estimate.phase_after(ahead)
        sigma_ns = sqrt(self.estimate.variance_after(ahead) + self.estimate.jitter_ns**2)
        if abs(innovation_ns) > _GATE_SIGMAS * sigma_ns + self._timebase.step_ns:
            return False
        self._take(ticks, self.second + ahead)
        return True

    def is_near_a_second(self, ticks: int) -> bool:
        """As even a pulse that runs free is."""
        seconds = self._since_pulse_s(ticks)
        return abs(seconds - round(seconds)) < 1e-3

    def date(self, ticks: int) -> tuple[int, float]:
        """An edge's local time and its sigma, in ns."""
        seconds = self._since_pulse_s(ticks)
        since_ns = round(seconds * (NS_PER_S - self.estimate.drift_ns * seconds / 2))
        return self.second * NS_PER_S + since_ns, self.sigma_ns(seconds)

    def sigma_ns(self, since_pulse_s: float) -> float:
        return sqrt(self.estimate.variance_after(since_pulse_s) + self._step_variance)

    def _since_pulse_s(self, ticks: int) -> float:
        return (self._phase_ns(ticks, self.second) - self.estimate.phase_ns) / (NS_PER_S + self.estimate.rate_ns)

    def _phase_ns(self, ticks: int, second: int) -> float:
        return (ticks - self._origin - second * self._timebase.hz) * self._ns_per_tick

    def _take(self, ticks: int, second: int) -> None:
        self.estimate = self._bank.update(second - self.second, self._phase_ns(ticks, second))
        self.second = second
