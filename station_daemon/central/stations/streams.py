"""Tells two stations under one id from one that restarts or moves: their streams cover the same time."""

from dataclasses import dataclass
from typing import NamedTuple

from station_daemon.basics.geodesy import short_distance_m
from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.stations.sites import SAME_SITE_M, is_vague
from station_daemon.link.wire import Batch

_MOST_STREAMS = 6
_REMEMBERED_S = 120.0  # a broker lets only one of the two in at a time
_OVERLAP_NS = NS_PER_S // 2
_OVERLAP_AT_ONE_PLACE_NS = 20 * NS_PER_S  # a restart can put a clock back by the leap seconds


@dataclass(slots=True)
class _Stream:
    start_ns: int  # of the first batch that was seen
    newest: Batch
    first_heard_s: float
    heard_s: float = 0.0


class Twins(NamedTuple):
    """What a batch has to do with another station of the same id."""

    words: str
    is_second: bool  # the other one stands for the id
    is_at_other_roof: bool


def _is_apart(one: Batch, other: Batch) -> bool:
    return short_distance_m(one.lat, one.lon, other.lat, other.lon) > SAME_SITE_M


def _overlap(one: _Stream, other: _Stream) -> bool:
    overlap_ns = min(one.newest.end_ns, other.newest.end_ns) - max(one.start_ns, other.start_ns)
    if overlap_ns <= _OVERLAP_NS:
        return False
    differ = is_vague(one.newest) != is_vague(other.newest) or _is_apart(one.newest, other.newest)
    both_go_on = min(one.heard_s, other.heard_s) > max(one.first_heard_s, other.first_heard_s)
    return differ or (both_go_on and overlap_ns > _OVERLAP_AT_ONE_PLACE_NS)


class Streams:
    """Those that have lately come under one id, in the order in which they were first heard."""

    def __init__(self) -> None:
        self._streams: dict[str, _Stream] = {}

    def note(self, batch: Batch, host_s: float) -> Twins | None:
        streams = self._streams
        own = streams.get(batch.stream) or streams.setdefault(batch.stream, _Stream(batch.start_ns, batch, host_s))
        own.heard_s = host_s
        if batch.end_ns >= own.newest.end_ns:
            own.newest = batch
        if len(streams) == 1:
            return None
        self._streams = streams = {name: s for name, s in streams.items() if host_s - s.heard_s < _REMEMBERED_S}
        twins = [stream for stream in streams.values() if stream is own or _overlap(own, stream)]
        if len(streams) > _MOST_STREAMS:
            del streams[min(streams, key=lambda name: streams[name].newest.end_ns)]
        if len(twins) == 1:
            return None
        twins.sort(key=lambda stream: is_vague(stream.newest))  # a copied card doubts the position that came with it
        ahead = twins[: [stream is own for stream in twins].index(True)]
        first, second = (stream.newest for stream in twins[:2])
        where = f"at {first.lat:.5f}, {first.lon:.5f}"
        where = f"{where} and at {second.lat:.5f}, {second.lon:.5f}" if _is_apart(first, second) else f"both as {where}"
        words = f"two stations send under this id, {where}, as when a card is copied: invite one under an id of its own"
        return Twins(words, bool(ahead), any(not _is_apart(batch, stream.newest) for stream in ahead))
