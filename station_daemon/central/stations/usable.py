"""Which stations can be counted on just now, with a model of each, and what is wrong with the others."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.reader import LATEST_NS, ArchiveReader
from station_daemon.central.archive.store import SiteRow
from station_daemon.central.stations.history import RecentTriggers
from station_daemon.central.stations.models import StationModels
from station_daemon.central.stations.neighbours import NeighbourCheck, StationEvidence, faults
from station_daemon.central.stations.roster import Roster
from station_daemon.central.timekeeping import MAX_LAG_NS
from station_daemon.locate.propagation import Propagation
from station_daemon.records import FEWEST_STATIONS, LIGHT_M_PER_NS, StationReport

_CHECK_EVERY_NS = 8 * NS_PER_S
_CHECKS_AT_ONCE = 16  # each takes a millisecond or two
_SOUND_PICKS, _SOUND_PATIENCE = 10, 4  # a station with so many recent picks waits this much longer for its turn
_USELESS = {"deaf": "is deaf", "mistimed": "is out of step", "imprecise": "has an imprecise clock"}


def _not_hearing(saved_stations: Any) -> list[str]:
    return [str(state["station"]) for state in saved_stations if {"deaf", "mistimed"} & {*state["faults"]}]


def _by_site(saved_times: Any) -> dict[int, int]:
    return {int(site): min(int(time_ns), LATEST_NS) for site, time_ns in saved_times}


class UsableStations:
    def __init__(self, archive: ArchiveReader, roster: Roster) -> None:
        self._roster = roster
        # Those that missed lightning before a restart have yet to show that they hear.
        deaf = map(roster.sites.current, archive.restored("stations", _not_hearing) or ())
        self._evidence = {row.site: StationEvidence.of_deaf_station() for row in deaf if row}
        # By site: when last it was faulty, which voids all that it sent before.
        self.sound_from_ns = archive.restored("sound_from", _by_site) or {}
        self.has_new_fault = False  # at the last review
        self._faulty: set[int] = set()  # sites, as they were when last they sent
        self._shed: dict[int, tuple[int, float]] = {}  # by site: the locator's count, and when it was read
        self.findings: dict[str, dict[str, str]] = {}  # by station and kind, words that say what to check
        self.exclusions: dict[str, str] = {}  # by station, why it is not counted on

    def join_share(self, sites: Iterable[int]) -> float:
        """How often the worst of these has been hearing what two others heard. A new station is taken to be sound."""
        shares = [share for site in sites if (share := self._evidence[site].share) is not None]
        return min(max(min(shares, default=0.9), 0.2), 0.9)

    def review(
        self,
        recent: RecentTriggers,
        reports: Mapping[str, StationReport],
        wave: Propagation,
        now_ns: int,
        host_s: float,
    ) -> StationModels:
        """`reports` are the locator's, by site name."""
        up = self._roster.up(host_s)
        self.findings, self.exclusions = {}, dict.fromkeys(self._roster.stations.keys() - up, "is down")
        rows = [row for name in sorted(up) if (row := self._roster.sites.current(name))]
        stations = self._models(rows, [reports[row.name] for row in rows], recent, host_s)
        is_current = np.abs(now_ns - recent.located_ns[stations.site]) <= MAX_LAG_NS
        evidence = [self._evidence.setdefault(row.site, StationEvidence()) for row in rows]
        self._check_some(stations.take(np.flatnonzero(is_current)), recent, wave, now_ns)
        were_faulty = set(self._faulty)
        for row, its, noise, current in zip(rows, evidence, stations.noise_per_s, is_current, strict=True):
            found = faults(its, recent, row.site, noise)
            if self._judge(row.station, found, reports[row.name], its, current):
                self._faulty.add(row.site)
            elif current:
                self._faulty.discard(row.site)
        self.has_new_fault = not self._faulty <= were_faulty
        self.sound_from_ns |= dict.fromkeys(self._faulty, int(recent.located_ns.max(initial=0)) or now_ns)
        stations = stations._replace(reach_m=np.minimum(stations.reach_m, [each.reach_m() for each in evidence]))
        return stations.take(np.flatnonzero([row.station not in self.exclusions for row in rows]))

    def _models(
        self, rows: list[SiteRow], reports: list[StationReport], recent: RecentTriggers, host_s: float
    ) -> StationModels:
        site = np.array([row.site for row in rows], np.int64)
        lat, lon, position_m = np.reshape([(row.lat, row.lon, row.position_sigma_m) for row in rows], (-1, 3)).T
        learnt = [(r.delay_ns, r.sigma_ns, r.reach_km * 1000, r.efficiency, r.background_per_s) for r in reports]
        delay_ns, sigma_ns, reach_m, efficiency, noise_per_s = np.reshape(learnt, (-1, 5)).T
        sigma_ns = np.sqrt(sigma_ns**2 + recent.clock_sigma_ns[site] ** 2 + (position_m / LIGHT_M_PER_NS) ** 2)
        shed_per_s = [self._shed_per_s(row.site, r.shed_triggers, host_s) for row, r in zip(rows, reports, strict=True)]
        searched = 1 - np.minimum(shed_per_s / np.maximum(recent.triggers_per_s[site], 1), 1)
        if len(site) < FEWEST_STATIONS:  # the locator is idle, so no trigger is explained
            noise_per_s = recent.triggers_per_s[site]
        listening = recent.availability[site] * searched
        return StationModels(site, lat, lon, delay_ns, sigma_ns, reach_m, efficiency, noise_per_s, listening)

    def _shed_per_s(self, site: int, shed_triggers: int, host_s: float) -> float:
        """Of a site's triggers that the locator left unsearched, to bound its work, since the last review."""
        before, before_s = self._shed.get(site, (shed_triggers, host_s))
        self._shed[site] = shed_triggers, host_s
        return (shed_triggers - before) / max(host_s - before_s, 1.0)

    def _check_some(self, stations: StationModels, recent: RecentTriggers, wave: Propagation, now_ns: int) -> None:
        evidence = [self._evidence[site] for site in stations.site.tolist()]
        waited_ns = np.array([abs(now_ns - each.checked_ns) for each in evidence], np.int64)
        urgency = np.where(recent.picks[stations.site] < _SOUND_PICKS, waited_ns, waited_ns / _SOUND_PATIENCE)
        for row in np.argsort(-urgency)[:_CHECKS_AT_ONCE]:
            if waited_ns[row] >= _CHECK_EVERY_NS:
                NeighbourCheck(stations, row, wave, recent).update(evidence[row], now_ns)

    def _judge(
        self, name: str, found: dict[str, str], report: StationReport, evidence: StationEvidence, is_current: bool
    ) -> bool:
        """Returns whether it is faulty, and not merely absent."""
        known = self._roster.stations[name].faults
        if report.seconds_off or "out_of_step" in known:  # which is named already, and explains the rest
            self.exclusions[name], found = "is out of step", {}
        elif report.misplaced_m:
            self.exclusions[name], found = "is misplaced", {}
        elif kind := next((kind for kind in _USELESS if kind in found), None):
            self.exclusions[name] = _USELESS[kind]
        elif evidence.offset_ns:
            self.exclusions[name] = "disagrees with a neighbour on the time"
        is_faulty = name in self.exclusions or "babbling" in found or "chatter" in known
        if not is_current:
            words = "is babbling" if "babbling" in found else "has no recent data that has been located"
            self.exclusions.setdefault(name, words)
        if found:
            self.findings[name] = found
        return is_faulty
