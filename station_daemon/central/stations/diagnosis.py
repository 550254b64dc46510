"""What is wrong with each station, gathered into the states that the map, the metrics and `doctor` show."""

from collections.abc import Mapping

from station_daemon.central.health import StationState
from station_daemon.central.stations.clocks import clock_faults, date_offset_ns
from station_daemon.central.stations.roster import UP_S, Roster
from station_daemon.central.timekeeping import Now
from station_daemon.records import StationReport

_RENEWED_FAULT_SHOWN_S = 12.0  # of those that each review finds afresh; reviews are at most 10 s apart
_MOVE_BELIEVED_S = 10.0  # by when a second station of the same id would have shown itself
_CHATTER = "it triggers so often that some triggers are left out: raise its threshold, or find the interference"


def diagnose(
    roster: Roster, reports: Mapping[str, StationReport], findings: Mapping[str, Mapping[str, str]], now: Now
) -> list[StationState]:
    """Bring every station's faults and rate up to date.

    `reports` are the locator's, by site name. `findings` are the faults that show in triggers, by station and kind.
    """
    roster.forget_strangers(now.host_s)
    roster.update_rates(now.host_s)
    reported, up = roster.reported(now.host_s, UP_S), roster.up(now.host_s)
    states = []
    for name, station in sorted(roster.stations.items()):
        site = roster.sites.current(name)
        report = reports.get(site.name) if site else None
        station.faults = {kind: fault for kind, fault in station.faults.items() if fault.until_s > now.host_s}
        if station.move and now.host_s - station.move[1] >= _MOVE_BELIEVED_S:
            station.report_fault("moved", station.move[0], now.host_s)
            station.move = None
        found = clock_faults(date_ns=date_offset_ns(station, reported, now))
        found |= _faults_in(report) if report else {}
        for kind, words in (found | dict(findings.get(name, {}))).items():
            station.report_fault(kind, words, now.host_s, _RENEWED_FAULT_SHOWN_S)
        if report and report.shed_triggers > station.shed_triggers:
            station.report_fault("chatter", _CHATTER, now.host_s)
        station.shed_triggers = report.shed_triggers if report else 0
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


def _faults_in(report: StationReport) -> dict[str, str]:
    faults = clock_faults(seconds=report.seconds_off)
    if report.misplaced_m:
        words = f"its timing puts it about {report.misplaced_m:.0f} m from its stated position: check its lat and lon"
        faults["misplaced"] = words
    if report.polarity == "contradicted":
        words = "repeated strokes, which are negative, contradict its sensor.sign: correct it, or remove it for a loop"
        faults["wrong_sign"] = words
    return faults
