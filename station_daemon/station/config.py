"""A station's config file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

from station_daemon.basics.config import About, SettingError
from station_daemon.basics.station_ids import typed_id
from station_daemon.drivers import DRIVERS
from station_daemon.link.broker import MqttConfig
from station_daemon.link.wire import STATION_ID, STATION_ID_RULE
from station_daemon.records import SIGNS

UNSET_PORT = Path("/dev/serial/by-id/YOUR-SENSOR")


@dataclass(frozen=True, kw_only=True)
class StationSettings:
    id: Annotated[str, About("The station's name in the network: letters, digits, _ . and -.", example="almaty")]
    state_dir: Annotated[
        Path, About("The folder of the spool and the surveyed position.", installed=Path("/var/lib/sferic-station"))
    ] = Path("state/station")
    lat: Annotated[
        float | None, About("The antenna's latitude; else it is surveyed from GPS.", low=-90, high=90, example=43.2567)
    ] = None
    lon: Annotated[float | None, About("Its longitude.", low=-180, high=180, example=76.9286)] = None
    spool_limit_mb: Annotated[
        float, About("The most that waits for central. Past it the oldest triggers go.", low=1, high=10_000)
    ] = 500

    def __post_init__(self) -> None:
        if not STATION_ID.fullmatch(self.id):
            # Not mended in silence, since the id must equal the login byte for byte.
            recode = f"must be in Unicode's form NFC, which looks the same: copy it from here, {typed_id(self.id)}"
            raise SettingError("id", recode if STATION_ID.fullmatch(typed_id(self.id)) else STATION_ID_RULE)
        if (self.lat is None) != (self.lon is None):
            raise SettingError(*(("lon", "needs lat") if self.lat is None else ("lat", "needs lon")))
        if self.lat == self.lon == 0:
            raise SettingError("lat", "and lon are both 0: leave them out to survey the position")


@dataclass(frozen=True, kw_only=True)
class SensorSettings:
    driver: Annotated[str, About(f"The kind of device: {', '.join(DRIVERS)}.", example="counter")]
    port: Annotated[Path, About("Its serial port. A name under /dev/serial/by-id stays the same.", example=UNSET_PORT)]
    baud: Annotated[
        int | None, About("The port's speed; else the driver's usual one.", low=300, high=4_000_000, example=115200)
    ] = None
    cable_delay_ns: Annotated[
        float, About("The sensor's cable delay less the GPS antenna's: about 5 ns a metre.", low=-1e6, high=1e6)
    ] = 0
    holdover_limit_ns: Annotated[
        float, About("Without a fix, dating stops when the clock's sigma passes this.", low=1, high=1e6)
    ] = 1000
    pps_channel: Annotated[Literal["A", "B"], About("For a ticc, the channel that has the GPS pulse.")] = "A"
    full_scale_v_m: Annotated[
        float | None,
        About("The field that gives an amplitude of 1, in V/m, for peak currents.", low=1e-6, high=1e6, example=5),
    ] = None
    sign: Annotated[
        int | None, About("1 if a positive stroke gives a positive amplitude, else -1. Not for loops.", example=1)
    ] = None

    def __post_init__(self) -> None:
        if self.driver not in DRIVERS:
            raise SettingError("driver", f"must be one of {', '.join(DRIVERS)}, not {self.driver!r}")
        if self.sign not in (None, *SIGNS):
            raise SettingError("sign", f"must be 1 or -1, not {self.sign}; leave it out if it is not known")


@dataclass(frozen=True, kw_only=True)
class GpsdSettings:
    host: Annotated[str, About("gpsd's IPv4 address or name.")] = "127.0.0.1"
    port: Annotated[int, About("Its TCP port.", low=1, high=65535)] = 2947


@dataclass(frozen=True, kw_only=True)
class StationConfig:
    station: StationSettings
    sensor: SensorSettings
    gpsd: Annotated[GpsdSettings, About("Only the counter and ticc drivers need gpsd.")] = field(
        default_factory=GpsdSettings
    )
    mqtt: MqttConfig
