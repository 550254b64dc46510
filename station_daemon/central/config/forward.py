"""The [[forward]] tables of central's config."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from station_daemon.basics.config import About, SettingError
from station_daemon.link.broker import MqttConfig
from station_daemon.link.wire import STATION_ID, STATION_ID_RULE

MOST_FORWARDS = 8  # each stores its own copy of every batch
MOST_STATIONS = 2000  # as many as a central takes


@dataclass(frozen=True, kw_only=True)
class ForwardConfig:
    name: Annotated[str, About("Your name for the other central. Its queue is kept under it.", example="bergen")]
    stations: Annotated[
        tuple[str, ...], About("The stations to pass on. It learns where they stand.", example=("almaty", "taraz"))
    ]
    queue_limit_mb: Annotated[
        float, About("The most that waits in the archive for it. The oldest then goes.", low=1, high=1e6)
    ] = 2000.0
    mqtt: Annotated[MqttConfig, About("Its broker, and the login that its operator gave you.")]

    def __post_init__(self) -> None:
        if not STATION_ID.fullmatch(self.name):
            raise SettingError("name", STATION_ID_RULE)
        if not 0 < len(self.stations) <= MOST_STATIONS:
            raise SettingError("stations", f"must name 1 to {MOST_STATIONS} stations")
        for name in self.stations:
            if not STATION_ID.fullmatch(name):
                raise SettingError("stations", f"holds {name!r}, which is not a station id")


def check_forwards(forwards: Sequence[ForwardConfig], own: MqttConfig) -> None:
    if len(forwards) > MOST_FORWARDS:
        raise SettingError("forward", f"has {len(forwards)} tables, and the limit is {MOST_FORWARDS}")
    for index, forward in enumerate(forwards):
        if any(forward.name == earlier.name for earlier in forwards[:index]):
            raise SettingError(f"forward.{index}.name", "is the name of an earlier table")
        if (forward.mqtt.host, forward.mqtt.port) == (own.host, own.port):
            raise SettingError(f"forward.{index}.mqtt.url", "is this central's own broker: give the other central's")
