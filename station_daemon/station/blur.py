"""Takes the station's position out of what it records, and leaves all that dates a trigger. It does no I/O.

Only what is known to be safe passes: a damaged line, or another device on the port, may hold the position too.
"""

import re
import struct
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from station_daemon.basics.geodesy import short_distance_m
from station_daemon.clock.fixes import place_of
from station_daemon.drivers import green
from station_daemon.drivers.base import Lines, Options, checksum, sentences

if TYPE_CHECKING:
    from station_daemon.drivers.ublox import UbloxDriver

_DECIMALS = 1  # of a degree: about 10 km
_SAME_SITE_M = 1000.0
_SAFE_REPORT_FIELDS = ("class", "mode", "time", "status", "leapseconds", "uSat", "eph", "epx", "epy")
_SAFE_TAGS = ("BLSIG", "BLSEQ", "BD", "BM", "L")  # a Green's triggers
_PLAIN_LINE = re.compile(rb"(#|Firmware)[ -#%-~]*|[ -#%-+\--~]*")  # a TICC's, or a banner: no $, and no list of fields
_MASKED = re.compile(rb"(^[A-Z]{1,5}(?=,))|[^,*]")  # all but a tag and the separators
_SOLUTION, _SOLUTION_PLACE = b"\x01\x07", slice(30, 46)  # u-blox's NAV-PVT: longitude, latitude and two heights
_DAMAGED_FRAME = b"\xb5\x62\x05\x01\x02\x00\x00\x00\x00\x00"


def _masked(text: bytes) -> bytes:
    return _MASKED.sub(lambda found: found[1] or b"?", text)


def _angle(degrees: float, width: int, sides: str) -> tuple[str, str]:
    whole, minutes_e6 = divmod(round(abs(degrees) * 60e6), 60 * 10**6)
    return f"{whole:0{width}}{minutes_e6 / 1e6:09.6f}", sides[degrees < 0]


class Blur:
    """Gives a device's bytes back a whole line or frame at a time, which is when a driver acts on them."""

    def __init__(self, driver: str) -> None:
        self._driver = driver
        self._anchor: tuple[float, float] | None = None
        self._ublox: UbloxDriver | None
        self.port_opened()

    def port_opened(self) -> None:
        self._lines, self._ublox = Lines(), None
        if self._driver == "ublox":
            from station_daemon.drivers.ublox import UbloxDriver  # slow to import

            self._ublox = UbloxDriver(Options())

    def gpsd(self, report: Mapping[str, Any]) -> dict[str, Any]:
        safe = {name: report[name] for name in _SAFE_REPORT_FIELDS if name in report}
        if place := place_of(report):
            safe["lat"], safe["lon"] = self._moved(*place)
        return safe

    def serial(self, data: bytes) -> bytes:
        if self._ublox is None:
            return b"".join(self._line(line) + b"\r\n" for line in self._lines.feed(data))
        frames = b"".join(map(self._frame, self._ublox.frames(data)))
        return _DAMAGED_FRAME * self._ublox.counts.pop("damaged_frames", 0) + frames

    def _moved(self, lat: float, lon: float) -> tuple[float, float]:
        """The first fix at a site goes to round degrees, and the rest keep their offsets, which the clock needs."""
        if not (abs(lat) <= 90 and abs(lon) <= 180):
            return 0.0, 0.0  # which the survey ignores as well
        if self._anchor is None or short_distance_m(*self._anchor, lat, lon) > _SAME_SITE_M:
            self._anchor = lat, lon
        lat, lon = (round(at, _DECIMALS) + now - at for at, now in zip(self._anchor, (lat, lon), strict=True))
        return round(max(-90, min(lat, 90)), 9), round((lon + 180) % 360 - 180, 9)

    def _line(self, line: bytes) -> bytes:
        if _PLAIN_LINE.fullmatch(line):
            return line
        noise, *parts = line.split(b"$")
        return b"$".join([_masked(noise), *map(self._sentence, parts)])

    def _sentence(self, part: bytes) -> bytes:
        if part.startswith(b"VLF"):  # a counter board knows no position
            return part
        if (text := next(sentences(b"$" + part, Counter()), None)) is None:
            return _masked(part)
        tag, *fields = text.split(",")
        body = text.encode() if tag in _SAFE_TAGS else _masked(text.encode())
        if form := green.SECOND_FORMS.get((tag, len(fields))):
            body = ",".join([tag, *self._second(dict(zip(form.split(), fields, strict=True))).values()]).encode()
        return b"%s*%02X" % (body, checksum(body))

    def _second(self, named: dict[str, str]) -> dict[str, str]:
        safe = {name: "" if name in ("lat", "lon", "altitude") else text for name, text in named.items()}
        with suppress(ValueError):
            lat, lon = self._moved(*green.place_of(named))
            (safe["lat"], safe["north"]), (safe["lon"], safe["east"]) = _angle(lat, 2, "NS"), _angle(lon, 3, "EW")
        return safe

    def _frame(self, frame: bytes) -> bytes:
        from pyubx2 import calc_checksum  # slow to import

        if frame[2:4] != _SOLUTION:
            return frame
        moved = bytearray(frame)
        lon_e7, lat_e7, *_ = struct.unpack("<4i", frame[_SOLUTION_PLACE])
        lat, lon = self._moved(lat_e7 / 1e7, lon_e7 / 1e7)
        moved[_SOLUTION_PLACE] = struct.pack("<4i", round(lon * 1e7), round(lat * 1e7), 0, 0)
        return bytes(moved[:-2] + calc_checksum(moved[2:-2]))
