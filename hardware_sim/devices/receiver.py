"""What a GPS receiver says once a second: as NMEA or TSIP, and as gpsd passes it on."""

import struct
from datetime import UTC, datetime
from functools import reduce
from math import radians
from operator import xor
from typing import Any, Literal, NamedTuple

# nmea: a common receiver. terse: one that sends only RMC and GGA, so that gpsd counts no satellites.
# timing: a surveyed Trimble, which without the sky still claims its fix and lets its pulse run free.
Model = Literal["nmea", "terse", "timing"]

LEAP_S, STALE_LEAP_S = 18, 16  # GPS-UTC today, and in firmware from before 2015
_GPS_EPOCH_S, _WEEK_S = 315_964_800, 604_800
_OVERDETERMINED_CLOCK, _CLOCK_FIX = 7, 5  # TSIP's codes for a surveyed receiver
_HEIGHT_M = 500.0
# Number, elevation, azimuth and signal strength.
_SATELLITES = [(3, 71, 20, 46), (7, 52, 95, 44), (9, 33, 160, 41), (14, 58, 230, 45),
               (17, 24, 280, 38), (22, 41, 330, 42), (28, 17, 55, 35), (30, 29, 195, 39)]  # fmt: skip


class Epoch(NamedTuple):
    """One second's report. Without `valid` the receiver has lost the sky, and only guesses the time."""

    unix_s: int
    lat: float
    lon: float
    valid: bool
    model: Model = "nmea"
    leap_s: int = LEAP_S  # as the receiver believes; only a timing receiver tells gpsd

    @property
    def said(self) -> datetime:
        return datetime.fromtimestamp(self.unix_s + LEAP_S - self.leap_s, UTC)


def _sentence(body: str) -> bytes:
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n".encode()


def _angle(degrees: float, digits: int, sides: str) -> str:
    whole, steps = divmod(round(abs(degrees) * 60e5), 60 * 10**5)
    return f"{whole:0{digits}d}{steps / 1e5:08.5f},{sides[degrees < 0]}"


def nmea(epoch: Epoch) -> bytes:
    clock, date = f"{epoch.said:%H%M%S}.00", f"{epoch.said:%d%m%y}"
    kept = 2 if epoch.model == "terse" else None
    if not epoch.valid:
        lost = [f"GPRMC,{clock},V,,,,,,,{date},,,N", f"GPGGA,{clock},,,,,0,00,99.99,,,,,,", "GPGSA,A,1" + "," * 15]
        return b"".join(map(_sentence, lost[:kept]))
    place = f"{_angle(epoch.lat, 2, 'NS')},{_angle(epoch.lon, 3, 'EW')}"
    used = ",".join(f"{satellite[0]:02d}" for satellite in _SATELLITES)
    views = ["{:02d},{:02d},{:03d},{:02d}".format(*satellite) for satellite in _SATELLITES]
    bodies = [
        f"GPRMC,{clock},A,{place},0.0,0.0,{date},,,A",
        f"GPGGA,{clock},{place},1,08,1.0,{_HEIGHT_M},M,0.0,M,,",
        f"GPGSA,A,3,{used},,,,,1.8,1.0,1.5",
        f"GPGSV,2,1,08,{','.join(views[:4])}",
        f"GPGSV,2,2,08,{','.join(views[4:])}",
    ]
    return b"".join(map(_sentence, bodies[:kept]))


def _tsip_packet(body: bytes) -> bytes:
    return b"\x10" + body.replace(b"\x10", b"\x10\x10") + b"\x10\x03"


def _tsip(epoch: Epoch) -> list[bytes]:
    """Trimble's primary timing packet (8F-AB), its supplement (8F-AC), the satellites in use (6D) and in view (5C)."""
    week, of_week_s = divmod(epoch.unix_s - _GPS_EPOCH_S + LEAP_S, _WEEK_S)
    year, month, day, hour, minute, second = epoch.said.timetuple()[:6]
    used = bytes(satellite[0] for satellite in _SATELLITES if epoch.valid)
    place = radians(epoch.lat), radians(epoch.lon), _HEIGHT_M
    bodies = [
        struct.pack(">2BIHh6BH", 0x8F, 0xAB, of_week_s, week, epoch.leap_s, 3, second, minute, hour, day, month, year),
        struct.pack(">5B32x3d8x", 0x8F, 0xAC, _OVERDETERMINED_CLOCK, 0, 100, *place),
        struct.pack(">2B4f", 0x6D, len(used) << 4 | _CLOCK_FIX, 0, 0, 0, 1) + used,
    ]
    for channel, (number, elevation, azimuth, strength) in enumerate(_SATELLITES):
        view = strength * epoch.valid, of_week_s, radians(elevation), radians(azimuth)
        bodies.append(struct.pack(">5B4f4x", 0x5C, number, channel << 3, 1, 1, *view))
    return [_tsip_packet(body) for body in bodies]


def output(epoch: Epoch) -> bytes:
    """What the receiver sends to gpsd."""
    return b"".join(_tsip(epoch)) if epoch.model == "timing" else nmea(epoch)


def tpv(epoch: Epoch) -> dict[str, Any]:
    report = {"class": "TPV", "mode": 1, "time": f"{epoch.said:%Y-%m-%dT%H:%M:%S}.000Z"}
    if epoch.valid or epoch.model == "timing":
        report |= {"mode": 3, "lat": epoch.lat, "lon": epoch.lon, "altHAE": _HEIGHT_M}
    return report | ({"status": 7, "leapseconds": epoch.leap_s} if epoch.model == "timing" else {})


def sky(epoch: Epoch) -> dict[str, Any]:
    seen = 0 if epoch.model == "terse" else len(_SATELLITES)
    return {"class": "SKY", "nSat": seen, "uSat": seen if epoch.valid else 0}


def reports(epoch: Epoch) -> list[dict[str, Any]]:
    """What a client of gpsd sees in that second. gpsd clears a timing receiver's fix at its first packet."""
    half_filled = [{"class": "TPV", "mode": 1}] if epoch.model == "timing" else []
    return [*half_filled, tpv(epoch), sky(epoch)]
