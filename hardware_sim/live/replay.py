"""A file's triggers as the batches that its stations would have sent. No I/O."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from station_daemon.basics.utc import NS_PER_S
from station_daemon.link import wire
from station_daemon.records import TRIGGER_DTYPE, Site, Triggers

STREAM = "replay"
_LONGEST_SILENCE_TICKS = 5  # a longer one is skipped
_MARGIN_NS = 2 * NS_PER_S  # of listening, before the first trigger and after the last
_TRIGGERS_A_BATCH = 1000


class Tick(NamedTuple):
    """The stations listened over [start_ns, end_ns), and these are their triggers."""

    start_ns: int
    end_ns: int
    triggers: Triggers


def station_ids(sites: Sequence[Site]) -> list[str]:
    """Names as topics allow them, still all different."""
    taken = {site.station for site in sites if wire.STATION_ID.fullmatch(site.station) and site.station != "central"}
    ids = []
    for number, site in enumerate(sites, 1):
        name = site.station
        if name not in taken or name in ids:
            name = re.sub(r"[^\w.-]+", "-", name).strip("-.")[:56] or "station"
            while name in taken or name == "central":
                name = f"{name[:56]}-{number}"
                number += len(sites)
            taken.add(name)
        ids.append(name)
    return ids


def ticks(in_order: Iterable[Triggers], tick_ns: int) -> Iterator[Tick]:
    """Spans of `tick_ns` that join up, except across a long silence."""
    parts, held, start_ns = iter(in_order), np.empty(0, TRIGGER_DTYPE), None
    while True:
        while not len(held) and (part := next(parts, None)) is not None:
            held = part
        next_ns = int(held["time_ns"][0]) if len(held) else None
        if (
            start_ns is None
            or next_ns is None
            or next_ns - start_ns > _LONGEST_SILENCE_TICKS * tick_ns + 2 * _MARGIN_NS
        ):
            if start_ns is not None:
                yield Tick(start_ns, start_ns + _MARGIN_NS, held[:0])
            if next_ns is None:
                return
            start_ns = next_ns // NS_PER_S * NS_PER_S - _MARGIN_NS // 2
        end_ns = start_ns + tick_ns
        while held["time_ns"][-1] < end_ns and (part := next(parts, None)) is not None:
            held = np.concatenate([held, part])
        count = np.searchsorted(held["time_ns"], end_ns)
        yield Tick(start_ns, end_ns, held[:count])
        start_ns, held = end_ns, held[count:]


class PlayedStations:
    """Central has one `sigma_ns` for all stations and no stated delays, so those of the file go into the triggers."""

    def __init__(self, sites: Sequence[Site]) -> None:
        self.sigma_ns = float(np.clip(min(site.sigma_ns for site in sites), 1, 100_000))
        self._sites, self._ids, self._next_seq = sites, station_ids(sites), [0] * len(sites)
        self._delays_ns = np.array([round(site.delay_ns) for site in sites])
        self._extra_variances = np.maximum(np.array([site.sigma_ns for site in sites]) ** 2 - self.sigma_ns**2, 0)
        self._playing: set[int] = set()

    def adjusted(self, triggers: Triggers, shift_ns: int = 0) -> Triggers:
        triggers, stations = triggers.copy(), triggers["station"]
        triggers["time_ns"] += shift_ns - self._delays_ns[stations]
        triggers["sigma_ns"] = np.sqrt(triggers["sigma_ns"] ** 2 + self._extra_variances[stations])
        self._playing.update(np.unique(stations).tolist())
        return triggers

    def batches(self, tick: Tick) -> Iterator[tuple[str, wire.Batch]]:
        """At least one from each station that has any trigger in the file."""
        for index in sorted(self._playing):
            site, own = self._sites[index], tick.triggers[tick.triggers["station"] == index]
            cuts_ns = [tick.start_ns, *own["time_ns"][_TRIGGERS_A_BATCH::_TRIGGERS_A_BATCH].tolist(), tick.end_ns]
            for part in range(len(cuts_ns) - 1):
                triggers = own[part * _TRIGGERS_A_BATCH : (part + 1) * _TRIGGERS_A_BATCH]
                where, seq = (site.lat, site.lon, site.position_sigma_m), self._next_seq[index]
                span_ns = cuts_ns[part], cuts_ns[part + 1]
                stated = site.full_scale_v_m, int(site.sign) if site.sign else None
                yield self._ids[index], wire.Batch(STREAM, seq, *where, *span_ns, triggers, *stated)
                self._next_seq[index] += 1
