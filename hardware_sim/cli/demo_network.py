"""The demo's network and weather, and its running commentary."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from hardware_sim.physics.weather import Discharge
from hardware_sim.scenario import Scenario, SimulatedStation, Storm
from hardware_sim.scoring.matching import candidates
from hardware_sim.world import Second, World
from station_daemon.basics.utc import NS_PER_S, format_time, parse_time
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.places.notify.changes import condition_of
from station_daemon.central.places.notify.wording import chance_words
from station_daemon.link import wire
from station_daemon.records import Solution, Stroke

RENEW_CELLS_S = 3600
PRELUDE_S, _LONGEST_PRELUDE_S = 720, 1500
_PRELUDE_ENDS_BEFORE_S = 10  # its stations play on for a few seconds, and must not overlap the live ones
_UNTIL_INTERRUPTED_S = 10**8

STATIONS = (
    SimulatedStation(id="taraz", lat=42.8984, lon=71.3980),  # the first three are those of Shpadi et al. 2021
    SimulatedStation(id="balkhash", lat=46.8481, lon=74.9950),
    SimulatedStation(id="almaty", lat=43.2567, lon=76.9286),
    SimulatedStation(id="taldykorgan", lat=45.0156, lon=78.3739, oscillator="crystal"),
    SimulatedStation(id="karakol", lat=42.4907, lon=78.3936, oscillator="crystal", pps_jitter_ns=30),
    SimulatedStation(id="moiynkum", lat=44.2853, lon=72.9397),
)
_carried = partial(Storm, heading_deg=80, speed_km_h=60, cloud_percent=30)  # one wind steers them all
STORMS = (  # after the prelude, the first is over Qapshaghay and the second is 12 minutes short of Manas's circle
    _carried(lat=43.84, lon=76.82, flashes_per_min=24, radius_km=12),
    _carried(lat=42.97, lon=73.82, flashes_per_min=36, radius_km=9),
    _carried(lat=44.88, lon=74.24, flashes_per_min=24, cells=3, spread_km=110, radius_km=10),
)
PLACES = (
    PlaceConfig(name="Manas airport", lat=43.061, lon=74.478, radius_km=20, all_clear_minutes=1),
    PlaceConfig(name="Qapshaghay", lat=43.876, lon=77.069, radius_km=16, all_clear_minutes=1),
    PlaceConfig(name="Medeu", lat=43.157, lon=77.059, radius_km=16, all_clear_minutes=1),
)

HEADING = f"{'time (UTC)':<20}{'located':<19}{'truth':<19}{'kA':>5}{'error':>10}{'ellipse':>10}{'stations':>10}"


def scenario(seconds: int | None = None) -> Scenario:
    return Scenario(seconds=seconds or _UNTIL_INTERRUPTED_S, stations=STATIONS, storms=STORMS)


class Prelude(World):
    """The demo's weather from some minutes ago until now, since a forecast needs a past to find the motion in."""

    def __init__(self) -> None:
        start = format_time((int(time.time()) - PRELUDE_S) * NS_PER_S)
        super().__init__(replace(scenario(_LONGEST_PRELUDE_S), start=start), RENEW_CELLS_S)
        self.seconds = PRELUDE_S  # until it shows how far the clock has gone on meanwhile

    def play(self, unix_s: int) -> Second:
        run_s = unix_s - self.scenario.start_s
        if run_s == self.seconds - 1 and unix_s < time.time() - _PRELUDE_ENDS_BEFORE_S:
            self.seconds = min(self.seconds + 1, _LONGEST_PRELUDE_S)
        return super().play(unix_s)


def _stroke(fields: dict[str, Any]) -> Stroke:
    shape = ("lat", "lon", "semi_major_m", "semi_minor_m", "azimuth_deg")
    alt = None
    if fields["ambiguous"]:
        alt = Solution(parse_time(fields["alt_time"]), *(_number(fields[f"alt_{name}"]) for name in shape))
    lat, lon, major_m, minor_m, azimuth_deg = (_number(fields[name]) for name in shape)
    time_ns = parse_time(fields["time"])
    return Stroke(fields["id"], time_ns, lat, lon, fields["stations"], major_m, minor_m, azimuth_deg, 0.0, alt)


def _number(value: float | None) -> float:
    return float("inf") if value is None else value  # JSON has no infinity for an unbounded ellipse


def _stroke_line(fields: dict[str, Any], truths: Sequence[Discharge]) -> str:
    stroke = _stroke(fields)
    beside = f"{'none: a false stroke':<34}"
    remark = "  or a second solution" * stroke.ambiguous
    for match in candidates(stroke, truths)[:1]:
        place = f"{match.truth.lat:.4f} {match.truth.lon:.4f}"
        beside = f"{place:<19}{match.truth.current_ka:>+5.0f}{match.error_m:>8,.0f} m"
        remark = "  by its second solution" if match.is_second else remark
    located = f"{fields['time'][11:-1]:<20}{f'{stroke.lat:.4f} {stroke.lon:.4f}':<19}"
    return f"{located}{beside}{stroke.semi_major_m:>8,.0f} m{stroke.stations:>10}{remark}"


class Commentary:
    def __init__(self, truths: Sequence[Discharge]) -> None:
        self._truths = truths
        self._told: set[str] = set()
        self._states: dict[str, str] = {}

    def line(self, topic: str, fields: dict[str, Any]) -> str | None:
        """What to say of a message from central, if it is news."""
        if topic == wire.RETRACTIONS_TOPIC:
            return f"Stroke {fields['id']} is retracted."
        if topic != wire.STROKES_TOPIC:
            return self._place_line(fields)
        if fields["id"] in self._told:
            return None
        self._told.add(fields["id"])
        return _stroke_line(fields, self._truths)

    def _place_line(self, fields: dict[str, Any]) -> str | None:
        state = "approaching" if condition_of(fields) == "approaching" else fields["state"]
        before, self._states[fields["id"]] = self._states.get(fields["id"], "unknown"), state
        if state == before:
            return None
        if state == "approaching":
            return f"** {fields['name']}: lightning is approaching, {chance_words(fields['chance'])} within 30 minutes"
        if state == "warning" and fields["nearest_km"] is not None:
            return f"** {fields['name']}: warning, lightning {fields['nearest_km']:.0f} km away"
        return f"** {fields['name']}: {state.replace('_', ' ')}"
