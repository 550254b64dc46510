"""Judges gpsd's reports: which of them carry a time from satellites, and in which GPS era that time lies."""

from collections.abc import Mapping
from math import inf
from typing import Any

from station_daemon.basics.utc import NS_PER_S, parse_time
from station_daemon.records.edges import Fix

ERA_NS = 1024 * 604_800 * NS_PER_S
EARLIEST_S = 1_577_836_800  # 2020-01-01, so dates run to August 2039. Move it on in a release before then.
LEAST_LEAP_S = 18  # GPS-UTC since 2017, which the satellites send every 12.5 minutes
LONGEST_PERIOD_S = 10  # between a receiver's reports; the slowest in gpsd's test logs takes 5

_NOT_FROM_SATELLITES = (5, 8)  # values of TPV's status: dead reckoning, simulated
_CYCLE_S = 1.5  # within which a healthy receiver completes a half-filled report
_BURST_S = 0.5  # reports this close are of one cycle
_HALF_FILLED_SKY_S = 15.0  # polled on gpsd 3.25, a healthy u-blox M8T was seen to stay at 0 satellites for 8 s
_COASTING_S = 60.0  # longer than a receiver extrapolates its track

_NO_SKY = "the receiver claims a fix but uses no satellites, so its pulse runs free: check the GPS antenna"


def into_era(time_ns: int, earliest_s: int) -> int:
    """GPS counts weeks modulo 1024, and receivers and gpsd both guess the rest. This needs no wall clock."""
    earliest_ns = earliest_s * NS_PER_S
    return earliest_ns + (time_ns - earliest_ns) % ERA_NS


def satellites_of(report: Mapping[str, Any]) -> int | None:
    used, listed = report.get("uSat"), report.get("satellites")
    if type(used) is int:
        return used
    if isinstance(listed, list):
        return sum(isinstance(satellite, dict) and satellite.get("used") is True for satellite in listed)
    return None


def claims_fix(report: Mapping[str, Any]) -> bool:
    return report.get("mode") in (2, 3) and report.get("status") not in _NOT_FROM_SATELLITES


def place_of(report: Mapping[str, Any]) -> tuple[float, float] | None:
    lat, lon = report.get("lat"), report.get("lon")
    return (lat, lon) if isinstance(lat, int | float) and isinstance(lon, int | float) else None


class _SatelliteCount:
    """Healthy receivers show 0 for moments, and those that send no list always do. Only a lasting 0 means no sky."""

    def __init__(self) -> None:
        self.used: int | None = None  # the most in the latest cycle, since gpsd counts up as the list comes in
        self.no_sky_from_s = inf
        self._counted_s = self._most_s = -inf

    def add(self, host_s: float, count: int) -> None:
        if count > 0:
            if count >= (self.used or 0) or host_s - self._most_s > _CYCLE_S:
                self.used, self._most_s = count, host_s
            self._counted_s, self.no_sky_from_s = host_s, inf
        elif self.used is not None:
            wait_s = _HALF_FILLED_SKY_S if host_s - self._counted_s < _BURST_S else _CYCLE_S
            self.no_sky_from_s = min(self.no_sky_from_s, host_s + wait_s)


class GpsdReports:
    """Turns a receiver's TPV and SKY reports into fixes."""

    def __init__(self) -> None:
        self.fault: str | None = None  # why a fix that the receiver claims is not believed
        self._sky = _SatelliteCount()
        self._place: tuple[float, float] | None = None
        self._fixed_s = self._fixed_until_s = self._reckoned_s = -inf

    def has_fix(self, host_s: float) -> bool:
        return host_s < self._fixed_until_s

    def satellites(self, host_s: float) -> int | None:
        """None for a receiver that gives no count."""
        return 0 if host_s >= self._sky.no_sky_from_s else self._sky.used

    def read(self, host_s: float, report: Mapping[str, Any]) -> Fix | None:
        """None for a report that says nothing about time."""
        if (count := satellites_of(report)) is not None:
            self._sky.add(host_s, count)
        if report.get("class", "TPV") != "TPV":
            return None
        fix = self._judge(host_s, report)
        if fix and fix.time_ns is not None:
            self._fixed_s, self._fixed_until_s = host_s, host_s + LONGEST_PERIOD_S + _CYCLE_S
        elif fix:
            self._fixed_until_s = self._fixed_s + _CYCLE_S
        return fix

    def _judge(self, host_s: float, report: Mapping[str, Any]) -> Fix | None:
        if report.get("status") in _NOT_FROM_SATELLITES:
            self._reckoned_s = host_s
        # A Trimble gives its time first, with no status, and only then says that it has lost the satellites.
        if not claims_fix(report) or ("status" not in report and host_s - self._reckoned_s < _CYCLE_S):
            return Fix(host_s)
        time, leap_s, place = report.get("time"), report.get("leapseconds"), place_of(report)
        try:
            time_ns = parse_time(time if isinstance(time, str) else "")
        except ValueError:
            return None
        has_moved, self._place = place and self._place and place != self._place, place or self._place
        if has_moved and host_s > self._sky.no_sky_from_s + _COASTING_S:
            self._sky = _SatelliteCount()  # it still navigates, and has only stopped listing its satellites
        if type(leap_s) is int and leap_s < LEAST_LEAP_S:
            self.fault = (
                f"the receiver takes GPS-UTC to be {leap_s} s, but it has been {LEAST_LEAP_S} s since 2017: after a "
                "cold start it can take 13 minutes to hear the leap count; if this lasts, restart gpsd"
            )
            return Fix(host_s, has_wrong_second=True)
        self.fault = _NO_SKY if host_s >= self._sky.no_sky_from_s else None
        return Fix(host_s) if self.fault else Fix(host_s, time_ns, place)
