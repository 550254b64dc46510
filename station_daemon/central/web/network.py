"""The state of central, its stations and the places, as the API gives it. Nothing stale passes for current."""

import time
from typing import Any

from station_daemon.basics.utc import NS_PER_S, format_time
from station_daemon.central import public
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.config.web import WebConfig
from station_daemon.central.health import StationState
from station_daemon.central.places.alerts.reports import unseen
from station_daemon.central.timekeeping import SavedClock
from station_daemon.records import FEWEST_STATIONS

_SILENT_NS = 90 * NS_PER_S
_FEW_SATELLITES = 4
_LARGE_BACKLOG = 1000
_STATUS_FIELDS = ("version", "driver", "clock", "satellites", "backlog_triggers", "dropped")


def _clock_offset_ns(reader: ArchiveReader) -> int:
    saved = reader.restored("clock", SavedClock.of)
    return saved.offset_now_ns(time.time_ns()) if saved else 0


def stations_time_ns(reader: ArchiveReader) -> int:
    """The present, which this machine's clock may have wrong."""
    return time.time_ns() + _clock_offset_ns(reader)


def status(reader: ArchiveReader, config: WebConfig) -> dict[str, Any]:
    health, now_ns = reader.health(), time.time_ns()
    problem = health.problem(now_ns)
    stations_up = 0 if problem else health.stations_up
    if not problem and stations_up < FEWEST_STATIONS:
        count = ("no station is", "only 1 station is", "only 2 stations are")[stations_up]
        problem = f"{count} up, and locating needs {FEWEST_STATIONS}"
    found = {
        "time": format_time(stations_time_ns(reader)),
        "locating": not problem,
        "problem": problem,
        "stations_up": stations_up,
        "clock_fault": health.clock_fault or None,
    }
    return public.status(found) if config.public else found


def _why_down(state: StationState, now_ns: int) -> str:
    if state.status and not state.status.get("online"):
        return "It has left the broker. Check its power and its link; triggers dated meanwhile will follow."
    if state.last_heard_ns is None or now_ns - state.last_heard_ns > _SILENT_NS:
        return "It has fallen silent. Check its power and its link, then run sferic doctor on it."
    return "It is sending no dated triggers. Unless it has just started, run sferic doctor on it."


def _advice(state: StationState, now_ns: int) -> list[str]:
    said = state.status or {}
    advice = [*state.faults.values(), *said.get("problems", ())]
    if not state.up:
        return advice or [_why_down(state, now_ns)]
    if said.get("satellites") is not None and said["satellites"] < _FEW_SATELLITES:
        advice.append("It uses few satellites. Give its GPS antenna a wider view of the sky.")
    if (said.get("backlog_triggers") or 0) > _LARGE_BACKLOG:
        advice.append("It is sending a backlog. If that does not shrink, check its link.")
    return advice


def _rounded(value: float | None, decimals: int) -> float | None:
    return None if value is None else round(value, decimals)


def _station(state: StationState, now_ns: int, offset_ns: int, central_problem: str | None) -> dict[str, Any]:
    said, report = state.status or {}, state.report
    advice = [] if central_problem else _advice(state, now_ns)
    sigma_ns = report.delay_sigma_ns if report else None
    return {
        "station": state.station,
        "lat": said.get("lat") if state.lat is None else state.lat,
        "lon": said.get("lon") if state.lon is None else state.lon,
        "state": "unknown" if central_problem else "down" if not state.up else "attention" if advice else "up",
        "advice": advice,
        "faults": [] if central_problem else sorted(state.faults),
        "last_heard": None if state.last_heard_ns is None else format_time(state.last_heard_ns + offset_ns),
        "triggers_per_s": None if central_problem else round(state.triggers_per_s, 2),
        "delay_ns": round(report.delay_ns, 1) if report and sigma_ns is not None else None,
        "delay_sigma_ns": _rounded(sigma_ns, 1),
        "gain": report and _rounded(report.gain, 3),
        "loop_azimuth_deg": report and _rounded(report.loop_azimuth_deg, 1),
        "polarity": (report and report.polarity) or None,
        "clock_sigma_ns": said.get("sigma_ns"),
        **{name: said.get(name) if said.get("online") else None for name in _STATUS_FIELDS},
    }


def stations(reader: ArchiveReader, config: WebConfig) -> list[dict[str, Any]]:
    now_ns = time.time_ns()
    problem, offset_ns = reader.health().problem(now_ns), _clock_offset_ns(reader)
    states = sorted(reader.stations(), key=lambda state: state.station)
    found = [_station(state, now_ns, offset_ns, problem) for state in states]
    return public.stations(found) if config.public else found


def places(reader: ArchiveReader, config: WebConfig) -> list[dict[str, Any]]:
    """Just as central last published them, for as long as it is there to renew them."""
    if config.public:
        return []
    published: list[dict[str, Any]] = (reader.note("alerts") or {}).get("places", [])
    if silence := reader.health().silence(time.time_ns()):
        now_ns = stations_time_ns(reader)
        return [unseen(place, silence, now_ns) for place in published]
    return published
