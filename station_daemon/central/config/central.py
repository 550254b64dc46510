"""Central's config file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from station_daemon.basics.config import About, SettingError
from station_daemon.central.config.forward import ForwardConfig, check_forwards
from station_daemon.central.config.notify import NotifyConfig, check_recipients
from station_daemon.central.config.places import PlaceConfig, check_places
from station_daemon.central.config.web import WebConfig
from station_daemon.link.broker import MqttConfig
from station_daemon.link.wire import STATION_ID
from station_daemon.locate.tuning import DEFAULT_TUNING


@dataclass(frozen=True, kw_only=True)
class CentralSettings:
    state_dir: Annotated[Path, About("The folder of the archive.", installed=Path("/var/lib/sferic-central"))] = Path(
        "state/central"
    )
    allowed_stations: Annotated[
        tuple[str, ...] | None,
        About("Accept only these stations; else any that the broker lets in.", example=("almaty", "taraz", "balkhash")),
    ] = None
    retired_stations: Annotated[
        tuple[str, ...], About("Refuse these stations and take them off the map. Their data stays.", example=("shu",))
    ] = ()
    keep_triggers_days: Annotated[
        float, About("How long raw triggers are kept. Strokes are kept for good.", low=0.01, high=36500)
    ] = 30.0
    calibrate: Annotated[bool, About("Learn station delays, wave speed and path error from the storms.")] = True
    speed: Annotated[float, About("The wave's speed over c, until it is learnt.", low=0.9, high=1.1)] = 1.0
    path_error_ns_per_km: Annotated[
        float, About("The timing error that grows with the path, until it is learnt.", low=0, high=1000)
    ] = 3.0
    sigma_ns: Annotated[
        float, About("How well a station times a stroke, beyond its clock's own error.", low=1, high=100_000)
    ] = 1000.0
    min_probability: Annotated[
        float, About("The least probability of a stroke that is published.", low=0.01, high=1)
    ] = DEFAULT_TUNING.min_probability
    publish_details: Annotated[
        bool, About("Put picks, ellipses and second solutions on MQTT. Its readers can then find the stations' roofs.")
    ] = False

    def __post_init__(self) -> None:
        if self.allowed_stations == ():
            raise SettingError("allowed_stations", "is empty, which lets no station in: leave it out to allow all")
        for key, names in (("allowed_stations", self.allowed_stations), ("retired_stations", self.retired_stations)):
            for name in names or ():
                if not STATION_ID.fullmatch(name):
                    raise SettingError(key, f"holds {name!r}, which is not a station id")


@dataclass(frozen=True, kw_only=True)
class CentralConfig:
    central: CentralSettings = field(default_factory=CentralSettings)
    mqtt: MqttConfig
    web: WebConfig = field(default_factory=WebConfig)
    places: Annotated[tuple[PlaceConfig, ...], About("Places to warn of lightning: one table each.")] = ()
    notify: Annotated[tuple[NotifyConfig, ...], About("Where to send notifications: one table each.")] = ()
    forward: Annotated[tuple[ForwardConfig, ...], About("Other centrals to share stations with: one table each.")] = ()

    def __post_init__(self) -> None:
        check_places(self.places)
        check_forwards(self.forward, self.mqtt)
        check_recipients(self.notify, self.places)
