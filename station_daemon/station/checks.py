"""A station's health step by step, in words. The daemon's status and `sferic doctor` both come from here."""

import time

from station_daemon.basics.utc import NS_PER_S
from station_daemon.link.broker import BY_THE_CLOCK, NOT_YET_VALID, RENEW, SET_THE_CLOCK
from station_daemon.runtime.checkup import Check, Verdict, check
from station_daemon.station.place import choose_position
from station_daemon.station.sensing import Sensing
from station_daemon.station.sensor import explain_debug_port
from station_daemon.station.timing import TimingStatus

STARTING = Check("daemon", Verdict.UNKNOWN, "it has only just started: try again in a moment")

_DAMAGED_SHARE = 0.05  # a sound cable damages next to none; a second reader takes half
_WRONG_CLOCK_S = 60  # well over the seconds for which triggers may be held back
_NO_PULSE = "no pulse per second: check its wire from the receiver; many send none until they have a fix"
_NO_FIX = "no GPS fix: give the antenna a clear view of the sky; a cold start can take 15 minutes"


def _port(sensing: Sensing) -> Check:
    sensor = sensing.sensor
    return check("port", sensor.problem, sensor.is_open and f"{sensing.config.sensor.port} is open")


def _lines(sensing: Sensing, status: TimingStatus) -> Check:
    frames, damaged = status.counts.get("frames", 0), status.counts.get("damaged_frames", 0)
    problem = ""
    if not sensing.sensor.is_open:
        return check("sensor lines", "", "")
    if status.fault:
        problem = status.fault
    elif status.state == "no_data" and sensing.sensor.received_bytes and not frames:
        driver = sensing.config.sensor.driver
        problem = f"bytes arrive, but none in the {driver} driver's format: check sensor.driver and sensor.baud"
    elif status.state == "no_data":
        usual = "check its power and firmware, and that sensor.port is not another device"
        problem = f"the sensor is silent: {explain_debug_port(sensing.config.sensor.port) or usual}"
    elif damaged > 10 + _DAMAGED_SHARE * frames:
        problem = "many lines are damaged: check the cable, and that no other program reads the port"
    details = "".join(f", {name} {value}" for name, value in status.details.items())
    return check("sensor lines", problem, f"{frames} sound, {damaged} damaged{details}")


def _pulse(status: TimingStatus, heard: bool) -> Check:
    jitter = "" if status.jitter_ns is None else f", jitter {status.jitter_ns:.0f} ns"
    pulses = status.counts.get("pulses", 0)
    found = f"{pulses} pulses{jitter}" if pulses else "the device keeps its own"
    return check("PPS", heard and status.state == "no_pulse" and _NO_PULSE, heard and found)


def _gpsd(sensing: Sensing) -> Check:
    if sensing.gps is None:
        return check("gpsd", "", f"the {sensing.config.sensor.driver} driver needs none")
    address = sensing.config.gpsd
    return check("gpsd", sensing.gps.problem, sensing.gps.connected and f"{address.host}:{address.port}")


def _fix(sensing: Sensing, status: TimingStatus, known: bool) -> Check:
    position, problem = choose_position(sensing.config.station, sensing.timing.position)
    if not known:
        return check("fix", "", "")
    if not status.has_fix:
        return check("fix", status.receiver_fault or _NO_FIX, "")
    if position is None:
        return check("fix", "the receiver gives no position: set station.lat and lon", "")
    satellites = "" if status.satellites is None else f", {status.satellites} satellites"
    near = f"near {position.lat:.1f}, {position.lon:.1f}"  # any local user can ask, and reports get posted
    return check("fix", problem, f"{near}, known to {position.sigma_m:.0f} m{satellites}")


def _clock(status: TimingStatus, inputs_sound: bool) -> Check:
    sigma = "" if status.sigma_ns is None else f", sigma {status.sigma_ns:.0f} ns"
    problems = {
        "acquiring": "the clock has not locked: if this lasts, the pulse and the time come from different receivers, "
        "or the pulse is unsteady",
        "holdover": "the clock is in holdover, with a growing error: check the pulse's wire and the GPS antenna",
    }
    if status.state == "locked":
        return check("clock", "", f"locked{sigma}")
    return check("clock", inputs_sound and problems.get(status.state, _NO_FIX), "")


def sensing_checks(sensing: Sensing) -> list[Check]:
    status = sensing.timing.status()
    heard = sensing.sensor.is_open and status.state != "no_data"
    gpsd = _gpsd(sensing)
    fix = _fix(sensing, status, known=gpsd.verdict is Verdict.OK if sensing.gps else heard)
    inputs = [_port(sensing), _lines(sensing, status), _pulse(status, heard), gpsd, fix]
    return [*inputs, _clock(status, all(step.verdict is Verdict.OK for step in inputs))]


def _judge_clock(refusal: str, ahead_s: float) -> str:
    finding, is_early = refusal.partition(": ")[0], NOT_YET_VALID in refusal
    if (-ahead_s if is_early else ahead_s) < _WRONG_CLOCK_S:
        return f"{finding}, and GPS bears that out: {RENEW}"
    off_s = abs(ahead_s)
    amount = f"{off_s / 86_400:,.0f} days" if off_s > 2 * 86_400 else f"{off_s / 60:,.0f} min"
    return f"{finding}, but that clock is {amount} {'behind' if is_early else 'ahead of'} GPS: {SET_THE_CLOCK}"


def with_gps_date(checks: list[Check], sensing: Sensing) -> list[Check]:
    """Where a certificate was refused for its dates, GPS tells whether it or the host's clock is at fault."""
    listening = sensing.timing.listening
    if listening is None or sensing.timing.status().state != "locked":
        return checks
    ahead_s = (time.time_ns() - listening[1]) / NS_PER_S
    return [
        step._replace(words=_judge_clock(step.words, ahead_s)) if step.words.startswith(BY_THE_CLOCK) else step
        for step in checks
    ]


def tuning_problem(sensing: Sensing) -> str:
    """What keeps the comparator's edges from being seen. Only a device that dates them itself needs a fix for that."""
    status = sensing.timing.status()
    steps = [_port(sensing)]
    if status.fault or not sensing.timing.may_be_starting:
        steps.append(_lines(sensing, status))
        if sensing.timing.dates_own_edges and status.satellites is not None:  # it has sent a solution
            steps.append(_fix(sensing, status, known=not status.has_fix))
    return next((step.words for step in steps if step.verdict is Verdict.FAILED), "")


def is_settled(checks: list[Check]) -> bool:
    """Whether waiting longer could change nothing: each step has passed, or stands behind one that failed outright."""
    verdicts = {step.step: step.verdict for step in checks}
    dependants = {
        "port": ("port", "sensor lines", "PPS", "clock"),
        "gpsd": ("gpsd", "fix", "clock"),
        "broker": ("broker", "central"),
    }
    blocked = {step for cause, steps in dependants.items() if verdicts[cause] is Verdict.FAILED for step in steps}
    return all(verdict is Verdict.OK or step in blocked for step, verdict in verdicts.items())
