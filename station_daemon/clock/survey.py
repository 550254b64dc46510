"""Averages a station's fixes into its position, and notices when it has been moved."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from math import isfinite, remainder, sqrt
from typing import Any, NamedTuple

from station_daemon.basics.errors import InputError
from station_daemon.basics.geodesy import short_distance_m

_VERSION = 1
_FIX_SIGMA_M = 2.5  # the least believed of one fix, on each axis
_FLOOR_M = 0.7  # what no averaging removes
_INDEPENDENT_FIXES = 1800  # a fix's error lasts about half an hour
_NEAR_M, _FAR_M = 30.0, 1000.0  # a sound fix is seldom further off than the first
_NEAR_MOVE_FIXES, _FAR_MOVE_FIXES = 300, 5  # multipath can carry fixes off for minutes, but not that far
_DOUBT_FIXES = 2  # in a row away from home; one alone is an outlier


class Position(NamedTuple):
    lat: float
    lon: float
    sigma_m: float


@dataclass
class _Average:
    lat: float
    lon: float
    fixes: int = 1
    squares_m2: float = 0.0

    @property
    def scatter_m(self) -> float:
        return max(_FIX_SIGMA_M, sqrt(self.squares_m2 / (2 * self.fixes)))

    def distance_m(self, lat: float, lon: float) -> float:
        return short_distance_m(self.lat, self.lon, lat, lon)

    def holds(self, lat: float, lon: float) -> bool:
        return self.distance_m(lat, lon) < max(_NEAR_M, 5 * self.scatter_m)

    def add(self, lat: float, lon: float) -> None:
        self.squares_m2 += self.distance_m(lat, lon) ** 2 * self.fixes / (self.fixes + 1)
        self.fixes += 1
        self.lat += (lat - self.lat) / self.fixes
        self.lon = remainder(self.lon + remainder(lon - self.lon, 360) / self.fixes, 360)


def _is_on_earth(lat: float, lon: float) -> bool:
    return abs(lat) <= 90 and abs(lon) <= 180 and (lat, lon) != (0, 0)


class Survey:
    def __init__(self, state: Mapping[str, Any] | None = None) -> None:
        self._home = _restore(state) if state else None
        self._elsewhere: _Average | None = None  # the unbroken run of fixes away from home
        self.moves = 0

    @property
    def position(self) -> Position | None:
        home, elsewhere = self._home, self._elsewhere
        if home is None:
            return None
        sigma_m = max(_FLOOR_M, home.scatter_m / sqrt(1 + home.fixes / _INDEPENDENT_FIXES))
        if elsewhere and elsewhere.fixes >= _DOUBT_FIXES:
            sigma_m = home.distance_m(elsewhere.lat, elsewhere.lon)
        return Position(home.lat, home.lon, sigma_m)

    def state(self) -> dict[str, Any] | None:
        return {"version": _VERSION, **asdict(self._home)} if self._home else None

    def add(self, lat: float, lon: float) -> None:
        """Take in one fix a second."""
        if not _is_on_earth(lat, lon):
            return
        if self._home is None:
            self._home = _Average(lat, lon)
        elif self._home.holds(lat, lon):
            self._home.add(lat, lon)
            self._elsewhere = None
        elif self._elsewhere and self._elsewhere.holds(lat, lon):
            self._elsewhere.add(lat, lon)
            needed = _FAR_MOVE_FIXES if self._home.distance_m(lat, lon) > _FAR_M else _NEAR_MOVE_FIXES
            if self._elsewhere.fixes >= min(needed, self._home.fixes):
                self.moves += self._home.fixes >= needed  # else the first fixes were poor
                self._home, self._elsewhere = self._elsewhere, None
        else:
            self._elsewhere = _Average(lat, lon)


def _restore(state: Mapping[str, Any]) -> _Average:
    try:
        version = int(state["version"])
        if version <= _VERSION:
            home = _Average(float(state["lat"]), float(state["lon"]), int(state["fixes"]), float(state["squares_m2"]))
    except (KeyError, TypeError, ValueError, OverflowError):
        raise InputError("the saved survey is damaged") from None
    if version > _VERSION:
        raise InputError(f"the saved survey is of version {version}, from a newer Sferic: upgrade this one")
    if not (_is_on_earth(home.lat, home.lon) and home.fixes > 0 and isfinite(home.squares_m2) and home.squares_m2 >= 0):
        raise InputError("the saved survey is damaged")
    return home
