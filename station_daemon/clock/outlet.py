"""Hands out dated triggers together with the span of unbroken listening that they belong to."""

from collections import Counter, deque
from dataclasses import dataclass, field
from typing import NamedTuple

from station_daemon.records import Trigger

_STRAY_NS = 500_000  # by which an edge may precede what has been passed on; far more than a new pulse corrects


class Shape(NamedTuple):
    """What a trigger's waveform adds to its edge."""

    offset_ns: int = 0
    sigma_ns: float | None = None
    amplitude: float | None = None
    clipped: bool = False
    rise_ns: float | None = None
    width_ns: float | None = None


@dataclass
class _Span:
    since_ns: int
    until_ns: int
    triggers: list[Trigger] = field(default_factory=list)


class Outlet:
    def __init__(self, cable_delay_ns: float) -> None:
        self.counts: Counter[str] = Counter()
        self.dropped: Counter[str] = Counter()  # triggers, by cause
        self.listening: tuple[int, int] | None = None
        self.is_open = False
        self._delay_ns = round(cable_delay_ns)
        self._spans: deque[_Span] = deque()

    def drop(self, cause: str, triggers: int = 1) -> None:
        if triggers:
            self.dropped[cause] += triggers

    def open(self, since_ns: int) -> None:
        self._spans.append(_Span(since_ns, since_ns))
        self.is_open = True

    def close(self) -> None:
        self.is_open = False

    def add(self, edge_ns: int, sigma_ns: float, shape: Shape) -> None:
        span = self._spans[-1]
        if edge_ns < span.until_ns - _STRAY_NS:
            self.drop("out_of_order")  # that time has been reported as complete
            return
        edge_ns -= self._delay_ns
        trigger = Trigger(
            time_ns=edge_ns + shape.offset_ns,
            sigma_ns=sigma_ns,
            edge_ns=edge_ns,
            pick_sigma_ns=shape.sigma_ns,
            amplitude=shape.amplitude,
            clipped=shape.clipped,
            rise_ns=shape.rise_ns,
            width_ns=shape.width_ns,
        )
        span.triggers.append(trigger)
        self.counts["triggers"] += 1

    def advance(self, until_ns: int) -> None:
        span = self._spans[-1]
        span.until_ns = max(span.until_ns, until_ns)

    def take(self) -> list[Trigger]:
        """The triggers of the oldest span with news, which `listening` then is. A later span waits a call."""
        while self._spans:
            span = self._spans[0]
            is_news = span.until_ns > span.since_ns and (span.since_ns, span.until_ns) != self.listening
            if is_news or span.triggers:
                triggers, span.triggers, self.listening = span.triggers, [], (span.since_ns, span.until_ns)
                return sorted(triggers, key=lambda trigger: trigger.time_ns)
            if len(self._spans) == 1:
                break
            self._spans.popleft()
        return []

    def take_all(self) -> list[Trigger]:
        return [trigger for _ in range(len(self._spans)) for trigger in self.take()]
