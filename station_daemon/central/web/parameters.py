"""A request's query string, checked. Each mistake is an InputError that names the parameter."""

import re
from collections.abc import Iterable
from contextlib import suppress

from starlette.requests import Request

from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import parse_time
from station_daemon.central.archive.reader import EARLIEST_NS, LATEST_NS, Box


class Parameters:
    def __init__(self, request: Request, *known: str) -> None:
        self._given = request.query_params
        for name in self._given:
            if name not in known:
                raise InputError(f"{name[:40]!r} is not a parameter; there are {', '.join(known) or 'none'}")

    def text(self, name: str) -> str:
        return self._given.get(name, "")

    def _time_ns(self, name: str, default_ns: int) -> int:
        if name not in self._given:
            return default_ns
        # In a URL the plus sign of an offset stands for a space.
        text = re.sub(r"(:[\d.,]+) (\d\d(:?\d\d)?)$", r"\1+\2", self._given[name])
        try:
            return max(0, parse_time(text))
        except ValueError as error:
            raise InputError(f"{name}: {error}") from None

    def span_ns(self) -> tuple[int, int]:
        start_ns, end_ns = self._time_ns("from", EARLIEST_NS), self._time_ns("to", LATEST_NS)
        if end_ns < start_ns:
            raise InputError("to is before from")
        return start_ns, end_ns

    def whole_number(self, name: str, default: int, low: int, high: int) -> int:
        return whole_number(name, self._given.get(name, str(default)), low, high)

    def number(self, name: str, low: float, high: float) -> float:
        """`low` if it is not given."""
        with suppress(ValueError):
            if low <= (number := float(self._given.get(name, low))) <= high:
                return number
        raise InputError(f"{name} must be a number from {low} to {high}")

    def choice(self, name: str, choices: Iterable[str]) -> str:
        """Empty if it is not given."""
        if name in self._given and self._given[name] not in (known := list(choices)):
            raise InputError(f"{name} must be {' or '.join(known)}")
        return self.text(name)

    def box(self) -> Box | None:
        if "bbox" not in self._given:
            return None
        try:
            west, south, east, north = map(float, self._given["bbox"].split(","))
        except ValueError:
            raise InputError("bbox must be four numbers: west,south,east,north") from None
        if not (-90 <= south <= north <= 90 and abs(west) <= 180 and abs(east) <= 180):
            raise InputError("bbox is west,south,east,north: longitudes within ±180, latitudes within ±90, south first")
        return Box(south=south, west=west, north=north, east=east)


def whole_number(name: str, text: str, low: int, high: int) -> int:
    if not (re.fullmatch(r"[0-9]{1,19}", text) and low <= int(text) <= high):
        raise InputError(f"{name} must be a whole number from {low} to {high}")
    return int(text)
