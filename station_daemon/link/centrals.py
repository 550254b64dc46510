"""Which centrals answer a station, and so whose acknowledgement a batch needs.

Through bridged brokers a second central can answer, and nothing in MQTT says which is the station's own. So a batch is
released only once all that are known have it. One that stops answering while another goes on is given up in the end,
since it may have been replaced.
"""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from station_daemon.link.wire import Ack

_VERSION = 1
_MOST_CENTRALS, _MOST_STREAMS, _MOST_RANGES = 8, 1000, 256  # a range that is forgotten is only sent again
_HOUR_S = 3600
_PATIENCE_S, _LONG_PATIENCE_S = _HOUR_S, 14 * 24 * _HOUR_S
_ABSENT_S = 10.0
_TOGETHER_S = 60.0  # those that first answer within this are equally senior
_LONGEST_PAUSE_S = 120.0  # between the acknowledgements of a quiet station; a longer one is the link's outage

_Ranges = tuple[tuple[int, int], ...]


@dataclass
class _Central:
    is_senior: bool  # it answered first, or took the place of one that did
    had_company: bool = False  # it went on answering beside another, which therefore did not replace it
    absent_s: float = 0.0  # for how long others have answered without it
    is_behind: bool = False  # another has answered since it last did
    stored: dict[str, _Ranges] = field(default_factory=dict)  # by stream, while there are several centrals

    @property
    def is_absent(self) -> bool:
        return self.absent_s > _ABSENT_S

    @property
    def patience_s(self) -> float:
        return _LONG_PATIENCE_S if self.is_senior and self.had_company else _PATIENCE_S


def _joined(ranges: Iterable[tuple[int, int]]) -> _Ranges:
    joined: list[tuple[int, int]] = []
    for first, last in sorted(ranges):
        if joined and first <= joined[-1][1] + 1:
            joined[-1] = joined[-1][0], max(last, joined[-1][1])
        else:
            joined.append((first, last))
    return tuple(joined[-_MOST_RANGES:])


def _common(ack: Ack, centrals: Iterable[_Central]) -> Ack:
    ranges = ack.ranges
    for central in centrals:
        pairs = ((max(a, c), min(b, d)) for a, b in ranges for c, d in central.stored.get(ack.stream, ()))
        ranges = tuple((first, last) for first, last in pairs if first <= last)
    return replace(ack, ranges=ranges)


def _named(names: Iterable[str]) -> str:
    return " and ".join(name or "(of an older release)" for name in names)


class Centrals:
    def __init__(self, saved: str = "") -> None:
        """Raises ValueError if `saved` is not what `self.saved` once was."""
        self._known: dict[str, _Central] = {}
        self._first_s, self._last_s = -math.inf, math.inf
        if saved:
            try:
                state = json.loads(saved)
                if state["version"] != _VERSION:
                    raise ValueError("it is from a newer Sferic")
                for name, its in state["centrals"].items():
                    absent_s = int(its["absent_hours"]) * _HOUR_S
                    self._known[name] = _Central(bool(its["senior"]), bool(its["had_company"]), absent_s)
            except (LookupError, TypeError, AttributeError, OverflowError):
                raise ValueError("it is damaged") from None
        self.saved = saved  # changes seldom: keep it for the next run

    @property
    def absent(self) -> list[str]:
        return [name for name, central in self._known.items() if central.is_absent]

    @property
    def is_replacement(self) -> bool:
        """Whether nothing shows that two centrals have run at once."""
        return not any(central.had_company for central in self._known.values())

    def finding(self) -> str:
        """What is odd, and what to do. Empty while one central answers."""
        if self.is_replacement and not self.absent:
            return ""
        present, absent = _named(name for name in self._known if name not in self.absent), self.absent
        if not absent:
            return (
                f"centrals {present} both acknowledge this station, so each batch waits for both: "
                "remove the bridge between their brokers, and share stations with [[forward]]"
            )
        patience = "14 days" if any(self._known[name].patience_s > _PATIENCE_S for name in absent) else "an hour"
        return (
            f"central {present} acknowledges, but {_named(absent)} has stopped, and batches are kept for it for "
            f"{patience}: start it, unless it was replaced or is another network's"
        )

    def hear(self, ack: Ack, now_s: float) -> tuple[Ack, Ack]:
        """The parts of an acknowledgement that every central has, and that all but the absent ones have."""
        pause_s, self._last_s = min(max(0.0, now_s - self._last_s), _LONGEST_PAUSE_S), now_s
        if self._known.keys() == {ack.central}:
            return ack, ack
        central = self._known.get(ack.central) or self._admit(ack.central, now_s)
        central.had_company |= central.is_behind
        central.is_behind, central.absent_s = False, 0.0
        ack = replace(ack, ranges=_joined(ack.ranges))
        if ack.ranges:
            central.stored[ack.stream] = _joined([*central.stored.pop(ack.stream, ()), *ack.ranges])
            if len(central.stored) > _MOST_STREAMS:
                del central.stored[next(iter(central.stored))]
        for name, other in list(self._known.items()):
            if other is not central:
                other.absent_s += pause_s * other.is_behind
                other.is_behind = True
                if other.absent_s > other.patience_s:
                    self._give_up(name)
        self._save()
        others = [other for other in self._known.values() if other is not central]
        return _common(ack, others), _common(ack, (other for other in others if not other.is_absent))

    def is_kept_for_absent(self, stream: str, seq: int) -> bool:
        """Whether all that answer have a batch, so that sending it again would be in vain."""
        present = [central for central in self._known.values() if not central.is_absent]
        return len(present) < len(self._known) and bool(_common(Ack(stream, ((seq, seq),)), present).ranges)

    def _admit(self, name: str, now_s: float) -> _Central:
        if not self._known:
            self._first_s = now_s
        if len(self._known) >= _MOST_CENTRALS:
            self._give_up(min(self._known, key=lambda n: self._known[n].patience_s - self._known[n].absent_s))
        succeeds = any(central.is_senior and central.is_absent for central in self._known.values())
        self._known[name] = _Central(is_senior=succeeds or now_s - self._first_s < _TOGETHER_S)
        return self._known[name]

    def _give_up(self, name: str) -> None:
        del self._known[name]
        has_senior = any(central.is_senior for central in self._known.values())
        for central in self._known.values():
            central.is_senior |= not has_senior
            central.had_company &= len(self._known) > 1

    def _save(self) -> None:
        centrals = {
            name: {"senior": its.is_senior, "had_company": its.had_company, "absent_hours": int(its.absent_s / _HOUR_S)}
            for name, its in self._known.items()
        }
        self.saved = json.dumps({"version": _VERSION, "centrals": centrals})
