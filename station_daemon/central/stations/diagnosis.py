"""What is wrong with each station, gathered into the states that the map, the metrics and `doctor` show."""

from collections.abc import Mapping

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.health import StationState
from station_daemon.central.stations.roster import IN_STEP_NS, UP_S, ReportedTimes, Roster, RosterEntry
from station_daemon.central.stations.sites import Sites
from station_daemon.central.timekeeping import Now, offset_words
from station_daemon.records import StationReport

_BEHIND_SHOWN_AFTER_S = 10.0
_RENEWED_FAULT_SHOWN_S = 12.0  # of those that each review finds afresh; reviews are at most 10 s apart
_RATE_PERIOD_S = 10.0
_AHEAD_NS = 3 * NS_PER_S  # a link can only delay, so data this far ahead of everyone's has a wrong date


class Diagnosis:
    def __init__(self, roster: Roster, sites: Sites) -> None:
        self._roster, self._sites = roster, sites
        self._rated_s: float | None = None

    def review(
        self, reports: Mapping[str, StationReport], findings: Mapping[str, Mapping[str, str]], now: Now
    ) -> list[StationState]:
        """Bring every station's faults and rate up to date.

        `reports` are the locator's, by site name. `findings` are the faults that show in triggers, by station and kind.
        """
        roster = self._roster
        roster.forget_strangers(now.host_s)
        self._update_rates(now.host_s)
        reported, up = roster.reported(now.host_s, UP_S), {station.name for station in roster.up(now.host_s)}
        states = []
        for name, station in sorted(roster.stations.items()):
            site = self._sites.current(name)
            report = reports.get(site.name) if site else None
            station.faults = {kind: fault for kind, fault in station.faults.items() if fault.until_s > now.host_s}
            _check_step(station, reported, now)
            if report:
                _check_report(station, report, now.host_s)
            for kind, words in findings.get(name, {}).items():
                station.report_fault(kind, words, now.host_s, _RENEWED_FAULT_SHOWN_S)
            states.append(
                StationState(
                    station=name,
                    lat=site.lat if site else None,
                    lon=site.lon if site else None,
                    up=name in up,
                    last_heard_ns=station.heard_ns,
                    triggers_per_s=station.triggers_per_s,
                    triggers=station.triggers,
                    refused=station.refused,
                    faults={kind: fault.words for kind, fault in station.faults.items()},
                    status=station.status,
                    report=report,
                )
            )
        return states

    def _update_rates(self, host_s: float) -> None:
        if self._rated_s is None:
            self._rated_s = host_s
        elif host_s - self._rated_s >= _RATE_PERIOD_S:
            for station in self._roster.stations.values():
                station.triggers_per_s = round(station.live_triggers / (host_s - self._rated_s), 2)
                station.live_triggers = 0
            self._rated_s = host_s


def _check_step(station: RosterEntry, reported: ReportedTimes | None, now: Now) -> None:
    ahead_ns = station.reached_ns - reported.most_ns if reported and now.host_s - station.reached_s < UP_S else 0
    if abs(ahead_ns) <= station.span_ns:  # a replay sends long batches, which come in any order
        ahead_ns = 0
    is_ahead = min(ahead_ns, station.reached_ns - now.utc_ns) > _AHEAD_NS
    if not (is_ahead or abs(ahead_ns) >= IN_STEP_NS) or station.in_step_s is None:
        station.in_step_s = now.host_s
    elif now.host_s - station.in_step_s > _BEHIND_SHOWN_AFTER_S:
        advice = "check its receiver's date" if ahead_ns > 0 else "unless it is sending a backlog, its date is wrong"
        words = f"its newest data is {offset_words(ahead_ns)} the other stations': {advice}"
        station.report_fault("out_of_step", words, now.host_s, _RENEWED_FAULT_SHOWN_S)


def _check_report(station: RosterEntry, report: StationReport, host_s: float) -> None:
    if report.seconds_off:
        gap = f"{abs(report.seconds_off)} s {'ahead' if report.seconds_off > 0 else 'behind'}"
        words = f"its clock is {gap}, so strokes do without it: restart its receiver, and check its leap seconds"
        station.report_fault("seconds_off", words, host_s, _RENEWED_FAULT_SHOWN_S)
    if report.misplaced_m:
        words = f"its timing puts it about {report.misplaced_m:.0f} m from its stated position: check its lat and lon"
        station.report_fault("misplaced", words, host_s, _RENEWED_FAULT_SHOWN_S)
    if report.polarity == "contradicted":
        words = "repeated strokes, which are negative, contradict its sensor.sign: correct it, or remove it for a loop"
        station.report_fault("wrong_sign", words, host_s, _RENEWED_FAULT_SHOWN_S)
    if report.shed_triggers > station.shed_triggers:
        words = "it triggers so often that some triggers are left out: raise its threshold, or find the interference"
        station.report_fault("chatter", words, host_s)
    station.shed_triggers = report.shed_triggers
