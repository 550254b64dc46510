"""A field test as its TOML file describes it: stations, weather, faults and limits."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Literal

from hardware_sim.devices import DEVICES
from hardware_sim.devices.receiver import Model
from station_daemon.basics.config import About, SettingError
from station_daemon.basics.utc import NS_PER_S, parse_time
from station_daemon.central.config.central import CentralSettings
from station_daemon.link.wire import STATION_ID

Latitude = Annotated[float, About("degrees north", low=-90, high=90)]
Longitude = Annotated[float, About("degrees east", low=-180, high=180)]
Percent = Annotated[float | None, About("a share in percent", low=0, high=100)]
Ceiling = Annotated[float | None, About("the most that is allowed", low=0)]
FaultKind = Literal[
    "gps_loss", "sensor_unplugged", "link_down", "power_cut", "wrong_second", "stale_leap",
    "broker_restart", "central_restart",
]  # fmt: skip

_NETWORK_FAULTS = ("broker_restart", "central_restart")
_HOLDS_UP_DATA = ("link_down", "power_cut", *_NETWORK_FAULTS)
_FOR_EVER_S = 10**9


def _check_time(key: str, text: str) -> None:
    try:
        parse_time(text)
    except ValueError as error:
        raise SettingError(key, f"is wrong: {error}") from None


@dataclass(frozen=True, kw_only=True)
class SimulatedStation:
    id: Annotated[str, About("the station's name")]
    lat: Latitude
    lon: Longitude
    driver: Literal["counter", "green", "ublox", "ticc"] = "counter"
    oscillator: Literal["tcxo", "crystal"] = "tcxo"
    receiver: Model = "nmea"
    pps_jitter_ns: Annotated[float, About("of the receiver's pulse, rms", low=0, high=1000)] = 15.0
    waveforms: Annotated[bool, About("whether a counter board sends a waveform with each trigger")] = True
    threshold_v_m: Annotated[float, About("the field that trips the comparator", low=0.001, high=100)] = 0.15
    noise_per_s: Annotated[float, About("false triggers", low=0, high=2000)] = 1.0
    delay_ns: Annotated[float, About("of antenna and cable, unknown to the network", low=-1e5, high=1e5)] = 0.0
    gain: Annotated[float, About("over the stated one; negative if the amplifier inverts", low=-10, high=10)] = 1.0
    loop_azimuth_deg: Annotated[float | None, About("of a single loop's positive lobe", low=0, high=360)] = None
    states_full_scale: Annotated[bool, About("whether its config gives full_scale_v_m")] = True
    states_sign: Annotated[bool, About("whether its config gives its true sign; a loop has none")] = True

    def __post_init__(self) -> None:
        if self.id in ("central", "broker", "reader"):
            raise SettingError("id", f"{self.id!r} names another part of the network")
        if not STATION_ID.fullmatch(self.id):
            raise SettingError("id", f"may hold only letters, digits, _, - and ., not {self.id!r}")
        if self.receiver != "nmea" and not DEVICES[self.driver].needs_gpsd:
            raise SettingError("receiver", f"must be left out: a {self.driver} has its own")


@dataclass(frozen=True, kw_only=True)
class Storm:
    lat: Latitude
    lon: Longitude
    flashes_per_min: Annotated[float, About("of all its cells together", low=0, high=60_000)] = 30.0
    cells: Annotated[int, About("how many", low=1, high=1000)] = 1
    spread_km: Annotated[float, About("the cells start within this of lat, lon", low=0, high=20_000)] = 0.0
    radius_km: Annotated[float, About("of a cell: it holds 86% of the flashes", low=0, high=1000)] = 10.0
    speed_km_h: Annotated[float, About("of the cells", low=0, high=10_000)] = 40.0
    heading_deg: Annotated[float, About("where they go, clockwise from north", low=0, high=360)] = 70.0
    cloud_percent: Annotated[float, About("flashes that stay in the cloud, and are weak", low=0, high=100)] = 0.0
    pulses_per_cloud_flash: Annotated[float, About("on average", low=1, high=20)] = 1.0
    cloud_height_km: Annotated[float, About("of cloud pulses, on average", low=0, high=20)] = 0.0

    def __post_init__(self) -> None:
        if self.cells > 1 and not self.spread_km:
            raise SettingError("cells", "needs spread_km, or they all start in one place")


@dataclass(frozen=True, kw_only=True)
class Catalogue:
    file: Annotated[Path, About("strokes as UALF or CSV")]
    start: Annotated[str | None, About("where in the catalogue to begin; else its busiest stretch")] = None
    max_gap_s: Annotated[float | None, About("longer lulls are cut to this", low=0.1)] = None

    def __post_init__(self) -> None:
        if self.start is not None:
            _check_time("start", self.start)


@dataclass(frozen=True, kw_only=True)
class PropagationSettings:
    speed: Annotated[float, About("of the ground wave, over c", low=0.98, high=1.0)] = 1.0
    path_error_ns_per_km: Annotated[float, About("random delay by terrain, rms", low=0, high=100)] = 1.0
    sky_wave: Annotated[bool, About("whether the ionosphere reflects")] = True
    ionosphere: Literal["day", "twilight", "night"] = "twilight"
    conductivity_s_m: Annotated[float | None, About("the soil's median, in S/m", low=1e-4, high=5)] = None
    terrain_ns_per_km: Annotated[float, About("the mean delay by hills", low=0, high=30)] = 0.0


@dataclass(frozen=True, kw_only=True)
class PlannedFault:
    kind: FaultKind
    station: Annotated[str | None, About("where it strikes")] = None
    at_s: Annotated[int, About("seconds into the run; 0 is since power-up", low=0)]
    for_s: Annotated[int | None, About("how long it lasts; else to the end", low=1)] = None

    def __post_init__(self) -> None:
        if self.kind in _NETWORK_FAULTS and self.station is not None:
            raise SettingError("station", f"must be left out: {self.kind} strikes the whole network")
        if self.kind not in _NETWORK_FAULTS and self.station is None:
            raise SettingError("kind", f"{self.kind} needs a station")
        if self.kind in _NETWORK_FAULTS and (self.for_s is None or not self.at_s):
            raise SettingError("kind", f"{self.kind} needs for_s, and an at_s above 0")

    def span_s(self, run_s: int) -> tuple[int, int]:
        """What holds up data is mended when the weather ends, so that backlogs can drain."""
        end_s = self.at_s + (self.for_s or _FOR_EVER_S)
        return self.at_s or -_FOR_EVER_S, min(end_s, run_s) if self.kind in _HOLDS_UP_DATA else end_s


@dataclass(frozen=True, kw_only=True)
class Limits:
    min_found_percent: Percent = None
    min_detected_percent: Percent = None
    max_false_percent: Percent = None
    max_median_error_m: Ceiling = None
    max_p95_error_m: Ceiling = None
    min_in_ellipse_percent: Percent = None
    max_in_ellipse_percent: Percent = None
    max_ambiguous_percent: Percent = None
    max_p95_latency_s: Ceiling = None
    max_lost_percent: Percent = None
    min_right_type_percent: Percent = None
    min_right_polarity_percent: Percent = None
    max_median_current_error_percent: Ceiling = None


@dataclass(frozen=True, kw_only=True)
class Scenario:
    title: Annotated[str, About("for the report")] = ""
    seconds: Annotated[int, About("how long the weather lasts", low=1, high=7 * 86400)]
    seed: Annotated[int, About("of every random choice", low=0)] = 1
    start: Annotated[str, About("the date in simulated time")] = "2026-07-02T10:00:00Z"
    stations: Annotated[tuple[SimulatedStation, ...], About("write three or more [[stations]]")]
    storms: tuple[Storm, ...] = ()
    catalogue: Catalogue | None = None
    propagation: PropagationSettings = field(default_factory=PropagationSettings)
    central: CentralSettings = field(default_factory=CentralSettings)
    faults: tuple[PlannedFault, ...] = ()
    limits: Limits = field(default_factory=Limits)

    def __post_init__(self) -> None:
        _check_time("start", self.start)
        if not "2025" <= self.start.strip() < "2080":
            raise SettingError("start", "must lie in the years 2025 to 2079")
        names = [station.id for station in self.stations]
        if len(names) < 3:
            raise SettingError("stations", f"must be three or more to locate a stroke, not {len(names)}")
        for index, name in enumerate(names):
            if name in names[:index]:
                raise SettingError(f"stations.{index}.id", f"{name!r} is given twice")
        for index, fault in enumerate(self.faults):
            if fault.station not in (None, *names):
                raise SettingError(f"faults.{index}.station", f"{fault.station!r} is not one of {', '.join(names)}")
            if fault.kind == "stale_leap" and self.stations[names.index(fault.station or "")].receiver != "timing":
                raise SettingError(f"faults.{index}.kind", 'stale_leap needs a station with receiver = "timing"')
            if fault.at_s >= self.seconds:
                raise SettingError(f"faults.{index}.at_s", f"is past the end of the run, at {self.seconds} s")

    def central_in(self, state_dir: Path) -> CentralSettings:
        """A real central's table may be pasted in: its archive is never touched, and every trigger is kept."""
        names = tuple(station.id for station in self.stations)
        whole = replace(self.central, keep_triggers_days=365, publish_details=True)  # the demo shows second solutions
        return replace(whole, state_dir=state_dir, allowed_stations=names)

    @property
    def start_s(self) -> int:
        return parse_time(self.start) // NS_PER_S
