"""Cuts a station's triggers into batches whose spans join up for as long as its clock keeps dating."""

from collections import deque
from collections.abc import Iterable

from station_daemon.basics.utc import NS_PER_S
from station_daemon.clock.survey import Position
from station_daemon.link.wire import MAX_STRAY_NS, Batch
from station_daemon.records import Trigger, pack_triggers

Span = tuple[int, int]  # since_ns, until_ns

_TRIGGERS_PER_BATCH = 2000  # with every field at its longest, within the wire's limit on a payload
_QUIET_NS = 60 * NS_PER_S  # after which an empty batch is numbered, so that central learns of it through any outage
_LONGEST_NS = 120 * NS_PER_S  # of a batch's span, within the wire's limit
_MAX_HELD = 20_000  # while the position is unknown


class Batcher:
    """Its batches have no stream yet, and a seq of 0 where they are to be numbered."""

    def __init__(self, full_scale_v_m: float | None = None, sign: int | None = None) -> None:
        self.dropped_without_position = 0
        self._calibration = full_scale_v_m, sign
        self._held: deque[Trigger] = deque(maxlen=_MAX_HELD)
        self._listening: Span | None = None
        self._position = Position(0.0, 0.0, 0.0)  # replaced before the first batch
        self._start_ns = 0  # where the next batch starts
        self._last_end_ns = 0  # the end of the last batch or heartbeat

    def add(self, triggers: list[Trigger], listening: Span | None, position: Position | None) -> list[Batch]:
        self.dropped_without_position += max(0, len(self._held) + len(triggers) - _MAX_HELD)
        self._held.extend(triggers)
        if position is None:
            return []
        self._position, batches = position, []
        waiting = sorted(self._held, key=lambda trigger: trigger.time_ns)
        self._held.clear()
        if self._listening is None or listening is None or listening[0] != self._listening[0]:
            since_ns, until_ns = listening or (2**63, 0)
            is_new = [since_ns - MAX_STRAY_NS <= trigger.time_ns <= until_ns + MAX_STRAY_NS for trigger in waiting]
            batches = self._end_span([trigger for trigger, new in zip(waiting, is_new, strict=True) if not new])
            waiting = [trigger for trigger, new in zip(waiting, is_new, strict=True) if new]
            self._start_ns = self._last_end_ns = since_ns
        self._listening = listening
        return batches + (self._continue_span(waiting, listening[1]) if listening else [])

    def _end_span(self, triggers: list[Trigger]) -> list[Batch]:
        if self._listening and (triggers or self._listening[1] > self._start_ns):
            return self._numbered(triggers, self._listening[1])
        if triggers:
            self._start_ns = triggers[0].time_ns
            return self._numbered(triggers, triggers[-1].time_ns + 1)
        return []

    def _continue_span(self, triggers: list[Trigger], until_ns: int) -> list[Batch]:
        if triggers or until_ns - self._start_ns >= _QUIET_NS:
            return self._numbered(triggers, until_ns)
        new_second = until_ns // NS_PER_S > self._last_end_ns // NS_PER_S
        if new_second or until_ns - self._last_end_ns > NS_PER_S // 2:
            return [self._batch(None, [], until_ns)]
        return []

    def _numbered(self, triggers: list[Trigger], until_ns: int) -> list[Batch]:
        """Batches up to `until_ns`, each within the wire's limits whatever the triggers' times."""
        batches = []
        if triggers and triggers[0].time_ns < self._start_ns - MAX_STRAY_NS:
            self._start_ns = triggers[0].time_ns
        if triggers and triggers[-1].time_ns > until_ns + MAX_STRAY_NS:
            until_ns = triggers[-1].time_ns + 1
        until_ns = max(until_ns, self._start_ns)
        while True:
            next_ns = min(triggers[0].time_ns, until_ns) if triggers else until_ns
            if next_ns - self._start_ns >= _LONGEST_NS:
                self._start_ns = next_ns  # claims no listening over a gap that the clock did not cover
            end_ns = min(until_ns, self._start_ns + _LONGEST_NS)
            count = sum(end_ns == until_ns or t.time_ns < end_ns for t in triggers[:_TRIGGERS_PER_BATCH])
            if count == _TRIGGERS_PER_BATCH < len(triggers):
                end_ns = min(end_ns, max(triggers[count].time_ns, self._start_ns))
            batches.append(self._batch(0, triggers[:count], end_ns))
            triggers, self._start_ns = triggers[count:], end_ns
            if not triggers and end_ns == until_ns:
                return batches

    def _batch(self, seq: int | None, triggers: Iterable[Trigger], end_ns: int) -> Batch:
        lat, lon, sigma_m = self._position
        self._last_end_ns = end_ns
        return Batch("", seq, lat, lon, sigma_m, self._start_ns, end_ns, pack_triggers(triggers), *self._calibration)
