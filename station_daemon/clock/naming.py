"""Decides which UTC second each pulse began: the offset from a lock's local seconds to Unix time.

A pulse says when a second began but not which one, and the report that names it comes later by an unknown delay.
A wrong name puts every trigger a whole second out while its sigma still looks good, so the clock never guesses.

Every report votes for an offset. A late one votes too low and none should vote too high, so the highest recent vote
wins once enough agree. From then on each second waits for its own report. One that disagrees holds the triggers
back until either the old name is confirmed or a new one is elected, as after a leap second.
"""

from collections import deque
from datetime import date, timedelta
from functools import lru_cache
from itertools import pairwise
from math import floor, inf
from typing import NamedTuple

from station_daemon.basics.utc import NS_PER_S
from station_daemon.clock.counter_run import HOST_RATE_ERROR
from station_daemon.clock.fixes import LONGEST_PERIOD_S
from station_daemon.records.edges import Fix

_REPORT_SLACK_S = 1.5  # past a receiver's period: one missed report, and jitter
_MISSED_S = 3  # a jump of the reported time that lost reports explain, whenever it is seen
_CYCLE_S = 0.9  # within which a report is of the same cycle as the last
_SERIAL_DELAY_S = 0.025  # by which a pulse's line may trail its report
_SEVERAL_SECONDS = 1.5  # what a stall let through in one burst is one observation
_SETTLED_REPORTS = 30  # enough to have seen the least delay


class LockedPulse(NamedTuple):
    """A pulse that the lock has accepted."""

    second: int  # local
    host_s: float  # when it was read
    zero_host_s: float  # when the host would have read second zero with the least delay
    lag_s: float  # for which the device itself may have held it
    label_ns: int | None  # from a device that names its pulses


class _Report(NamedTuple):
    second: int  # Unix
    seen_s: float  # on the host's clock; for a labelled pulse, its local second


def _follows(report: _Report, last: _Report) -> bool:
    gap_s = report.second - last.second
    return 0 < gap_s <= _MISSED_S or (0 < gap_s <= LONGEST_PERIOD_S and abs(report.seen_s - last.seen_s - gap_s) < 1)


@lru_cache(maxsize=4)
def _next_possible_leap_s(unix_day: int) -> int:
    epoch = date(1970, 1, 1)
    day = epoch + timedelta(days=unix_day)  # not by the C library, whose time ends in 2038 on a 32-bit Pi
    year, month = (day.year, 7) if day.month < 7 else (day.year + 1, 1)
    return (date(year, month, 1) - epoch).days * 86_400


class Naming:
    """For a device that labels each pulse with its second."""

    _window, _quorum = 2, 2

    def __init__(self) -> None:
        self._reports: deque[_Report] = deque(maxlen=self._window)
        self.forget()

    def forget(self) -> None:
        """The lock has ended, and its local seconds with it."""
        self._reports.clear()
        self._unname()

    def pulse(self, pulse: LockedPulse) -> None:
        if pulse.label_ns is not None:
            self._reports.append(_Report(pulse.label_ns // NS_PER_S, pulse.second))
            self._judge()

    def named_until_s(self, host_s: float) -> float:
        """The local time up to which the offset can be relied on."""
        if self.offset_s is None:
            return -inf
        if self._in_doubt or self._expects_report(host_s):
            return self._confirmed_s + 1 - self.offset_s
        return _next_possible_leap_s(self._confirmed_s // 86_400) - self.offset_s

    def _unname(self) -> None:
        self.offset_s: int | None = None
        self.named_from_s = -inf  # local time before this had another name, or one in doubt
        self._confirmed_s = 0
        self._in_doubt = False

    def _expects_report(self, host_s: float) -> bool:
        return False

    def _vote(self, report: _Report) -> int:
        return report.second - round(report.seen_s)

    def _agrees(self, report: _Report) -> bool:
        return self._vote(report) == self.offset_s

    def _is_enough(self, voters: list[_Report]) -> bool:
        return len(voters) >= self._quorum

    def _judge(self) -> None:
        self._in_doubt = not self._agrees(self._reports[-1])
        if not self._in_doubt:
            self._confirmed_s = self._reports[-1].second
            return
        highest = max(map(self._vote, self._reports))
        voters = [report for report in self._reports if self._vote(report) == highest]
        if highest != self.offset_s and self._is_enough(voters):
            self._elect(highest, voters)

    def _elect(self, offset_s: int, voters: list[_Report]) -> None:
        if self.offset_s is not None:
            self.named_from_s = voters[0].second - offset_s
        self.offset_s, self._confirmed_s = offset_s, voters[-1].second
        self._in_doubt = voters[-1] != self._reports[-1]


class GivenNaming(Naming):
    """For a device's raw output, which has no reports: the user says when its first pulse was."""

    def __init__(self, first_pulse_s: int) -> None:
        super().__init__()
        self._first_pulse_s: int | None = first_pulse_s

    def pulse(self, pulse: LockedPulse) -> None:
        if self._first_pulse_s is not None:
            self.offset_s, self._first_pulse_s = self._first_pulse_s, None

    def named_until_s(self, host_s: float) -> float:
        return -inf if self.offset_s is None else inf


class ReportedNaming(Naming):
    """For reports that come by another way than the pulses, up to a second after them."""

    _window, _quorum = 6, 3

    def __init__(self) -> None:
        super().__init__()
        self._fixed_since_s = inf  # by the host's clock
        self._reported_s = -inf
        self._period_s = 1  # between the receiver's reports
        self._claims_no_fix = False

    def forget(self) -> None:
        self._unname()  # the reports are still good
        self._pulses: deque[LockedPulse] = deque(maxlen=2 * LONGEST_PERIOD_S)
        self._agreed = 0
        self._least_latency_s = inf  # the host's time of a report less the time in it

    def had_fix(self, host_s: float) -> bool:
        """Whether a pulse at that time is known to follow GPS."""
        return self._fixed_since_s <= host_s and self._expects_report(host_s)

    def report(self, fix: Fix) -> None:
        had_no_fix, self._claims_no_fix = self._claims_no_fix, fix.time_ns is None
        if fix.has_wrong_second:
            self._reports.clear()
            self._unname()
        if fix.time_ns is None:
            return
        second, fraction_ns = divmod(fix.time_ns, NS_PER_S)
        if self._reports and second == self._reports[-1].second - 1 and fix.host_s - self._reported_s < _CYCLE_S:
            self._reports.pop()  # the messages of one cycle disagree, and its last word stands
        if self._reports and second == self._reports[-1].second:
            return  # gpsd repeats its last fix for as long as it has no newer
        report = _Report(second, fix.host_s - fraction_ns / NS_PER_S)
        if self._reports and not _follows(report, self._reports[-1]):
            self._reports.clear()
        if not self._reports or (had_no_fix and second - self._reports[-1].second > self._period_s):
            self._fixed_since_s = fix.host_s
        self._reported_s = fix.host_s
        self._reports.append(report)
        gaps_s = sorted(later.second - earlier.second for earlier, later in pairwise(self._reports))
        self._period_s = gaps_s[(len(gaps_s) - 1) // 2] if gaps_s else 1
        if self.offset_s is not None:
            self._judge()

    def pulse(self, pulse: LockedPulse) -> None:
        self._pulses.append(pulse)
        if self.offset_s is None and self._reports and pulse.host_s - self._pulses[0].host_s >= _SEVERAL_SECONDS:
            self._judge()

    def _expects_report(self, host_s: float) -> bool:
        """Many receivers show no fix for a part of each cycle, so that counts only once the next fix is due."""
        return host_s < self._reported_s + self._period_s + (0.0 if self._claims_no_fix else _REPORT_SLACK_S)

    def _vote(self, report: _Report) -> int:
        return report.second - floor(report.seen_s - self._pulses[-1].zero_host_s + _SERIAL_DELAY_S)

    def _agrees(self, report: _Report) -> bool:
        """A settled name lasts while the reports keep their pace, even if a storm backs the serial line up."""
        latency_s = report.seen_s - report.second
        keeps_pace = self._agreed >= _SETTLED_REPORTS and abs(latency_s - self._least_latency_s) < 0.5
        if not keeps_pace and not super()._agrees(report):
            return False
        leak_s = HOST_RATE_ERROR * abs(report.second - self._confirmed_s)
        self._agreed, self._least_latency_s = self._agreed + 1, min(self._least_latency_s + leak_s, latency_s)
        return True

    def _is_enough(self, voters: list[_Report]) -> bool:
        is_lasting = super()._is_enough(voters) and voters[-1].seen_s - voters[0].seen_s >= _SEVERAL_SECONDS
        return is_lasting and any(map(self._followed_its_pulse, voters))

    def _followed_its_pulse(self, report: _Report) -> bool:
        """An overloaded host reads everything late. A report then votes for a pulse that has not been read yet."""
        second = report.second - self._vote(report)
        return any(pulse.second == second and pulse.host_s - pulse.lag_s <= report.seen_s for pulse in self._pulses)

    def _elect(self, offset_s: int, voters: list[_Report]) -> None:
        super()._elect(offset_s, voters)
        self._agreed, self._least_latency_s = 0, inf
