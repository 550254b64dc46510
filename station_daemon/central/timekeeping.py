"""Central's sense of time. Stations have GPS and central may not, so it doubts its own clock when they agree."""

import logging
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from station_daemon.basics.utc import NS_PER_S

log = logging.getLogger(__name__)

# The oldest that a station's newest data may be and still count as current. It is under the 18 s of GPS time less UTC.
MAX_LAG_NS = 15 * NS_PER_S
_STEADY_WITHIN_NS, _STEADY_FOR_S = 3 * NS_PER_S, 6.0  # reports come once a second, over links that jitter
_TOLD_AFTER_S = 5.0  # after an outage, live batches overtake the backlog within this
_STEP_NS = 10 * NS_PER_S
_DAY_NS = 86_400 * NS_PER_S
WRONG_DATE_NS = 365 * _DAY_NS  # a station this far behind is not catching up


class Now(NamedTuple):
    """Waits use `host_s`, which is monotonic. `utc_ns` is central's own clock, which may be wrong."""

    utc_ns: int
    host_s: float


@dataclass(frozen=True, slots=True)
class SavedClock:
    time_ns: int  # the stations' time, when this was saved
    offset_ns: int  # by which that was ahead of central's clock

    @classmethod
    def of(cls, stored: Any) -> Self:
        saved = cls(int(stored["time_ns"]), int(stored["offset_ns"]))
        if not (0 < saved.time_ns < 2**62 and abs(saved.offset_ns) < 2**62):
            raise ValueError("it is no time")
        return saved

    def offset_now_ns(self, utc_ns: int) -> int:
        """Central's clock may have been set since. The earliest time that can be true ends no warning too soon."""
        least_ns = self.time_ns - utc_ns
        offset_ns = min((each for each in (0, self.offset_ns) if each > least_ns - _STEP_NS), default=least_ns)
        return offset_ns if abs(offset_ns) > _STEP_NS else 0


class NetworkClock:
    """Central's clock, corrected to the stations' time if that differs from it and runs at the same pace.

    A backlog or a fast replay does not keep pace, so its old strokes are never taken for present ones.
    """

    def __init__(self, now: Now, saved: SavedClock | None = None) -> None:
        self.fault = ""
        self._offset_ns = saved.offset_now_ns(now.utc_ns) if saved else 0
        self._confirmed_ns = saved.time_ns if saved else 0  # when last the stations bore the time out
        self._is_confirmed = False  # in this run
        self._own_origin_ns = _own_origin_ns(now)
        self._differs_since_s: float | None = None
        self._steady = 0, now.host_s  # a difference, and since when it has held
        self._origin_ns = self._origin(now)

    def time_ns(self, now: Now) -> int:
        return now.utc_ns + self._offset_ns

    def saved(self, now: Now) -> SavedClock | None:
        """None while there is nothing better to save than before."""
        return SavedClock(self.time_ns(now), self._offset_ns) if self._is_confirmed else None

    def hold_steady(self, now: Now) -> None:
        """Call before each use. Once the stations have given the time, setting central's clock does not move it."""
        step_ns, self._own_origin_ns = _own_origin_ns(now) - self._own_origin_ns, _own_origin_ns(now)
        if abs(step_ns) > _STEP_NS and (self._is_confirmed or self._offset_ns):
            self._offset_ns -= step_ns
            if abs(self._offset_ns) <= MAX_LAG_NS:
                self.fault, self._offset_ns = "", 0
            else:
                self._tell(self._offset_ns)
        elif self._offset_ns and not self.fault:
            self._tell(self._offset_ns)

    def _is_borne_out(self, stations_ns: int, now: Now) -> bool:
        """One or two stations cannot set the time, but they can choose between central's clock and the last run's."""
        is_own = abs(stations_ns - now.utc_ns) <= MAX_LAG_NS
        return is_own or abs(stations_ns - self._confirmed_ns) < _DAY_NS < abs(self.time_ns(now) - stations_ns)

    def follow(self, stations_ns: int | None, are_enough: bool, now: Now) -> None:
        """Call every second with the time that most stations have reached, and whether enough are up to locate."""
        if stations_ns is None or not (are_enough or self._is_borne_out(stations_ns, now)):
            self._differs_since_s, self._steady = None, (0, now.host_s)
            self.fault = self.fault if self._offset_ns else ""
            return
        if abs(stations_ns - self.time_ns(now)) <= MAX_LAG_NS:
            self._is_confirmed, self._confirmed_ns = True, stations_ns
        ahead_ns = stations_ns - now.utc_ns
        if abs(ahead_ns - self._steady[0]) > _STEADY_WITHIN_NS:
            self._steady = ahead_ns, now.host_s
        if abs(ahead_ns) <= MAX_LAG_NS - (_STEADY_WITHIN_NS if self._offset_ns else 0):
            self.fault, self._offset_ns, self._differs_since_s = "", 0, None
            return
        if self._differs_since_s is None:
            self._differs_since_s = now.host_s
        if now.host_s - self._steady[1] >= _STEADY_FOR_S and abs(ahead_ns - self._offset_ns) > _STEADY_WITHIN_NS:
            self._offset_ns = ahead_ns
        if now.host_s - self._differs_since_s >= _TOLD_AFTER_S:
            self._tell(self._steady[0])

    def has_stepped(self, now: Now) -> bool:
        """Whether `time_ns` has jumped since the last call, by a correction or because central's clock was set."""
        before_ns, self._origin_ns = self._origin_ns, self._origin(now)
        return abs(self._origin_ns - before_ns) > _STEP_NS

    def _origin(self, now: Now) -> int:
        return _own_origin_ns(now) + self._offset_ns

    def _tell(self, ahead_ns: int) -> None:
        advice = "set that clock" if ahead_ns > 0 else "unless this is a replay, set that clock or check the links"
        words = f"the stations' time is {offset_words(ahead_ns)} central's clock: {advice}"
        if not self.fault:
            log.warning("%s", words)
        self.fault = words


def _own_origin_ns(now: Now) -> int:
    return now.utc_ns - round(now.host_s * NS_PER_S)


def duration_words(duration_ns: float) -> str:
    seconds = duration_ns / NS_PER_S
    for unit, length_s in (("weeks", 604_800), ("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length_s:
            return f"{seconds / length_s:.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 0.995 else f"{seconds * 1000:.0f} ms"


def offset_words(ahead_ns: float) -> str:
    return f"{duration_words(abs(ahead_ns))} {'ahead of' if ahead_ns > 0 else 'behind'}"
