"""The clock of a device that latches a counter.

An edge waits twice: for the next pulse, which gives its local time, and for the name of its second.
"""

from bisect import insort
from collections import deque
from math import inf
from operator import itemgetter

from station_daemon.basics.utc import NS_PER_S
from station_daemon.clock.counter_run import CounterRun
from station_daemon.clock.filter import FilterBank
from station_daemon.clock.lock import PpsLock, find_chain
from station_daemon.clock.naming import LockedPulse, Naming, ReportedNaming
from station_daemon.clock.outlet import Outlet
from station_daemon.clock.picks import shape_of
from station_daemon.records.edges import Edge, Event, Fix, Pulse, Restart, Timebase

_CANDIDATE_S, _MAX_CANDIDATES = 4.5, 24  # pulses that may yet form a chain
_HOLD_S, _MAX_HELD = 20, 50_000  # how long and how many edges wait for a lock or a name: 2,500 a second
_PULSE_DUE_S = 2.5  # one pulse missed, and the next overdue
_QUIET_S = 2.0  # after which edges stop waiting for a pulse that no later edge shows to be missing


class CountedClock:
    def __init__(self, outlet: Outlet, naming: Naming, holdover_limit_ns: float) -> None:
        self._outlet, self._naming, self._limit_ns = outlet, naming, holdover_limit_ns
        self._timebase: Timebase | None = None
        self._run: CounterRun | None = None
        self._lock: PpsLock | None = None
        self._candidates: deque[tuple[int, Pulse]] = deque(maxlen=_MAX_CANDIDATES)
        self._edges: deque[tuple[int, Edge]] = deque()  # by ticks
        self._dated: deque[tuple[int, float, Edge]] = deque()  # by local ns, with sigma
        self._gapless_from_ticks = 0  # ticks since which no edge was dropped
        self._since_ns = self._until_ns = 0  # the local time whose edges are all dated
        self._offset_s: int | None = None  # of the outlet's open span
        self._host_s = self._pulse_host_s = self._fix_host_s = -inf
        self._pulse_has_fix = self._has_expired = self._fix_is_lost = False
        self.jitter_ns: float | None = None  # as last learnt

    @property
    def state(self) -> str:
        if self._lock and self._outlet.is_open:
            return "holdover" if self._holdover_s() else "locked"
        if self._host_s - self._pulse_host_s > _PULSE_DUE_S:
            return "no_fix" if self._fix_is_lost and self._host_s - self._fix_host_s > 1 else "no_pulse"
        return "acquiring" if self._pulse_has_fix else "no_fix"

    @property
    def sigma_ns(self) -> float | None:
        return self._lock.sigma_ns(self._holdover_s()) if self._lock else None

    def hear(self, host_s: float) -> None:
        """Bytes have come from the device."""
        self._host_s = host_s
        if self._run and not self._run.hear(host_s):
            self.handle(Restart())

    def handle(self, event: Event) -> None:
        if isinstance(event, Edge):
            self._edge(event)
        elif isinstance(event, Pulse):
            self._pulse(event)
        elif isinstance(event, Fix):
            self._fix_is_lost = event.time_ns is None
            if not self._fix_is_lost:
                self._fix_host_s = event.host_s
            if isinstance(self._naming, ReportedNaming):
                self._naming.report(event)
                self._release()
        elif isinstance(event, Restart | Timebase):
            self._outlet.counts["restarts"] += self._run is not None
            self.flush()
            if isinstance(event, Timebase):
                self._timebase, self._bank = event, FilterBank(event.step_ns)

    def tick(self, host_s: float) -> None:
        self._host_s = host_s
        if self._lock:
            if self._edges and self._quiet_s() > _QUIET_S and not self._is_disputed():
                self._date_all()
            elif not self._edges and self._holdover_s() and self._lock.sigma_ns(self._holdover_s()) > self._limit_ns:
                self._expire()
        self._release()

    def flush(self) -> None:
        """The counter's run has ended: date what can be dated, and drop the rest."""
        if self._lock and self._edges and not self._is_disputed():
            self._date_all()
        cause = self._drop_cause()
        self._unlock()
        self._outlet.drop(cause, len(self._edges))
        self._edges.clear()
        self._candidates.clear()
        self._run = None

    def _place(self, host_s: float, wrapped: int) -> int:
        assert self._timebase
        ticks = self._run.place(host_s, wrapped) if self._run else None
        if ticks is None:
            if self._run and self._lock:  # the count may have broken at any edge since the last pulse
                self._drop_edges_before(self._run.latest + 1, "clock_step")
            self.handle(Restart())
            self._run = CounterRun(self._timebase, host_s, wrapped)
            ticks = self._gapless_from_ticks = wrapped
        return ticks

    def _edge(self, edge: Edge) -> None:
        ticks = self._place(edge.host_s, edge.ticks)
        if self._edges and ticks < self._edges[-1][0]:
            insort(self._edges, (ticks, edge), key=itemgetter(0))
        else:
            self._edges.append((ticks, edge))
        self._hold_over()

    def _pulse(self, pulse: Pulse) -> None:
        ticks = self._place(pulse.host_s, pulse.ticks)
        self._outlet.counts["pulses"] += 1
        self._pulse_host_s, self._pulse_has_fix = pulse.host_s, self._follows_gps(pulse, ticks)
        if self._pulse_has_fix and self._lock and self._lock.accept(ticks):
            self._outlet.counts["false_pulses"] += len(self._candidates)
            self._candidates.clear()
            self._name(ticks, pulse)
            self._date_until(self._lock.second * NS_PER_S)
            return
        if self._pulse_has_fix:
            self._candidates.append((ticks, pulse))
            self._acquire()
        elif pulse.fix and self._lock and not self._lock.is_near_a_second(ticks):  # a reset that gave no other sign
            self._drop_edges_before(self._edges[-1][0] + 1 if self._edges else ticks, "clock_step")
            self._unlock()
        self._hold_over()

    def _follows_gps(self, pulse: Pulse, ticks: int) -> bool:
        assert self._run
        if isinstance(self._naming, ReportedNaming):
            return self._naming.had_fix(self._run.host_s(ticks))
        return pulse.fix is None or pulse.fix.time_ns is not None

    def _name(self, ticks: int, pulse: Pulse) -> None:
        assert self._lock and self._run and self._timebase
        self.jitter_ns = self._lock.estimate.jitter_ns
        second = round(self._lock.date(ticks)[0] / NS_PER_S)
        zero_host_s, label_ns = self._run.host_s(ticks) - second, pulse.fix.time_ns if pulse.fix else None
        self._naming.pulse(LockedPulse(second, pulse.host_s, zero_host_s, self._timebase.pulse_lag_s, label_ns))

    def _acquire(self) -> None:
        """Lock on to a chain of the pulses that no lock has taken. One that rivals a lock means a step."""
        assert self._timebase
        self._forget_old_candidates()
        pulses = dict(self._candidates)
        is_labelled = self._lock is None and all(pulse.fix for pulse in pulses.values())
        chain = pulses and find_chain(self._timebase, list(pulses), 2 if is_labelled else 3)
        if not chain:
            return
        if self._lock:
            self._outlet.counts["clock_steps"] += 1
            self._unlock()
            self._drop_edges_before(chain[0], "clock_step")
            self._bank = FilterBank(self._timebase.step_ns)  # what it had learnt did not foresee this
        self._lock = lock = PpsLock(self._timebase, self._bank, chain)
        self._candidates.clear()
        for ticks in chain:
            self._name(ticks, pulses[ticks])
        cause = "holdover_expired" if self._has_expired else "acquiring"
        back_s = next((s for s in range(_HOLD_S) if lock.sigma_ns(-s - 1) > self._limit_ns), _HOLD_S)
        self._drop_edges_before(chain[-1] - back_s * self._timebase.hz, cause)
        self._since_ns = self._until_ns = lock.date(self._gapless_from_ticks)[0]
        self._has_expired = False
        self._date_until(lock.second * NS_PER_S)

    def _forget_old_candidates(self) -> None:
        assert self._timebase and self._run
        while self._candidates and self._run.latest - self._candidates[0][0] > _CANDIDATE_S * self._timebase.hz:
            self._candidates.popleft()
            self._outlet.counts["false_pulses"] += 1

    def _is_disputed(self) -> bool:
        """Whether pulses with a fix have lately come where the lock expected none, so the lock may be wrong."""
        self._forget_old_candidates()
        return bool(self._candidates)

    def _hold_over(self) -> None:
        """Date the whole seconds whose pulse is overdue, and bound what waits."""
        assert self._timebase and self._run
        if self._lock:
            overdue_s = int(self._lock.date(self._run.latest)[0] / NS_PER_S - self._timebase.pulse_lag_s)
            if overdue_s > self._lock.second and overdue_s * NS_PER_S > self._until_ns and not self._is_disputed():
                self._date_until(overdue_s * NS_PER_S)
        oldest = self._run.latest - _HOLD_S * self._timebase.hz
        if self._edges and (self._edges[0][0] < oldest or len(self._edges) > _MAX_HELD):
            cause = self._drop_cause()
            self._unlock()
            self._drop_edges_before(max(oldest, self._edges[0][0] + 1), cause)

    def _drop_edges_before(self, ticks: int, cause: str) -> None:
        while self._edges and self._edges[0][0] < ticks:
            self._edges.popleft()
            self._outlet.drop(cause)
        self._gapless_from_ticks = max(self._gapless_from_ticks, ticks)

    def _drop_cause(self) -> str:
        if self._lock:
            return "clock_step"
        if self._has_expired:
            return "holdover_expired"
        return self.state if self.state in ("no_pulse", "no_fix") else "acquiring"

    def _date_all(self) -> None:
        assert self._lock
        self._date_until(self._lock.date(self._edges[-1][0])[0] + 1)

    def _date_until(self, until_ns: int) -> None:
        """Give local times to the edges before that time, or to those within the holdover limit."""
        assert self._lock
        while self._edges:
            local_ns, sigma_ns = self._lock.date(self._edges[0][0])
            if local_ns >= until_ns or sigma_ns > self._limit_ns:
                break
            self._gapless_from_ticks, edge = self._edges.popleft()
            self._dated.append((local_ns, sigma_ns, edge))
            self._until_ns = max(self._until_ns, local_ns + 1)
        ahead_s = until_ns / NS_PER_S - self._lock.second
        if ahead_s > 0 and self._lock.sigma_ns(ahead_s) > self._limit_ns:
            self._expire()
            return
        is_stuck = self._edges and self._lock.date(self._edges[0][0])[0] < until_ns
        if is_stuck or self._lock.sigma_ns(0) > self._limit_ns:
            self._skip_to(until_ns)
        self._until_ns = max(self._until_ns, until_ns)
        self._release()

    def _skip_to(self, until_ns: int) -> None:
        """The pulses are coming, but have not yet brought the sigma under a strict limit."""
        assert self._lock
        while self._edges and self._lock.date(self._edges[0][0])[0] < until_ns:
            self._drop_edges_before(self._edges[0][0] + 1, "acquiring")
        self._drop_dated_before(until_ns, "acquiring")
        self._outlet.close()

    def _expire(self) -> None:
        assert self._run
        self._unlock()
        self._has_expired = True
        self._gapless_from_ticks = self._edges[0][0] if self._edges else self._run.latest

    def _unlock(self) -> None:
        self._release(is_last=True)
        self._outlet.drop("second_unknown", len(self._dated))
        self._dated.clear()
        self._outlet.close()
        self._naming.forget()
        self._lock = self._offset_s = None

    def _release(self, is_last: bool = False) -> None:
        """Pass on the triggers whose second has a name that can be relied on."""
        if not self._lock:
            return
        if self._naming.offset_s != self._offset_s:
            self._outlet.counts["second_changes"] += self._offset_s is not None
            self._drop_dated_before(self._naming.named_from_s * NS_PER_S, "second_changed")
            self._outlet.close()
            self._offset_s = self._naming.offset_s
        named_s = self._naming.named_until_s(inf if is_last else self._host_s)
        until_ns = int(max(self._since_ns, min(self._until_ns, named_s * NS_PER_S)))
        if self._offset_s is not None and until_ns > self._since_ns:
            self._pass_on(until_ns, self._offset_s * NS_PER_S)
        oldest_ns = self._until_ns - _HOLD_S * NS_PER_S
        if until_ns < oldest_ns or len(self._dated) > _MAX_HELD:
            self._drop_dated_before(oldest_ns if until_ns < oldest_ns else self._until_ns, "second_unknown")
            self._outlet.close()

    def _pass_on(self, until_ns: int, offset_ns: int) -> None:
        if not self._outlet.is_open:
            self._outlet.open(self._since_ns + offset_ns)
        while self._dated and self._dated[0][0] < until_ns:
            local_ns, sigma_ns, edge = self._dated.popleft()
            self._outlet.add(local_ns + offset_ns, sigma_ns, shape_of(edge))  # a second's picks in one go are cheaper
        self._outlet.advance(until_ns + offset_ns)

    def _drop_dated_before(self, local_ns: float, cause: str) -> None:
        while self._dated and self._dated[0][0] < local_ns:
            self._dated.popleft()
            self._outlet.drop(cause)
        self._since_ns = int(max(self._since_ns, local_ns))

    def _quiet_s(self) -> float:
        assert self._run
        return self._host_s - self._run.host_s(self._run.latest)

    def _holdover_s(self) -> float:
        """How long the lock has been without a pulse, if that is longer than usual."""
        assert self._lock and self._run and self._timebase
        seconds = self._lock.date(self._run.latest)[0] / NS_PER_S + self._quiet_s() - self._lock.second
        return seconds if seconds > 1.2 + self._timebase.pulse_lag_s else 0.0
