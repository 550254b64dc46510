"""The places that users want warnings for."""

import re
import unicodedata
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

from station_daemon.basics.config import About, SettingError
from station_daemon.basics.utc import NS_PER_S
from station_daemon.records import STORM_CELL_M

_MAX_NAME = 64
_MAX_PLACES = 2000


@dataclass(frozen=True, kw_only=True)
class PlaceConfig:
    name: Annotated[str, About("Shown on the map and in Home Assistant", example="Airfield")]
    lat: Annotated[float, About("Degrees north", low=-90, high=90, example=43.35)]
    lon: Annotated[float, About("Degrees east", low=-180, high=180, example=77.04)]
    radius_km: Annotated[float, About("Warn of strokes that may be this near", low=0.1, high=1000)] = 16.0
    all_clear_minutes: Annotated[float, About("How long a warning outlasts its last stroke", low=0.1, high=360)] = 30.0
    cloud_pulses: Annotated[bool, About("Also warn of lightning that is known to have stayed in the cloud")] = True

    def __post_init__(self) -> None:
        if not self.name.strip() or len(self.name) > _MAX_NAME:
            raise SettingError("name", f"must have 1 to {_MAX_NAME} characters")

    @cached_property
    def id(self) -> str:
        """The name as topics and Home Assistant allow it. A checksum stands for letters outside ASCII."""
        name = unicodedata.normalize("NFKD", self.name.strip().lower())
        words = re.findall(r"[a-z0-9]+", "".join(letter for letter in name if not unicodedata.combining(letter)))
        if not (words and name.isascii()):
            words.append(f"{zlib.crc32(name.encode()):08x}")
        return "_".join(words)

    @property
    def max_error_m(self) -> float:
        """The largest semi-major axis at which a stroke still tells of this place."""
        return max(self.radius_km * 1000, STORM_CELL_M)

    @property
    def all_clear_ns(self) -> int:
        return round(self.all_clear_minutes * 60 * NS_PER_S)


def check_places(places: Sequence[PlaceConfig]) -> None:
    if len(places) > _MAX_PLACES:
        raise SettingError("places", f"are {len(places)}, and central watches at most {_MAX_PLACES}")
    names: dict[str, str] = {}
    for place in places:
        if place.id in names:
            raise SettingError("places", f"{names[place.id]!r} and {place.name!r} are too alike: rename one")
        names[place.id] = place.name
