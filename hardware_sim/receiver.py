"""What a GPS receiver says once a second: as NMEA, and as gpsd passes it on."""

from datetime import UTC, datetime
from functools import reduce
from operator import xor
from typing import Any, NamedTuple

_HEIGHT_M = 500.0
# Number, elevation, azimuth and signal strength.
_SATELLITES = [(3, 71, 20, 46), (7, 52, 95, 44), (9, 33, 160, 41), (14, 58, 230, 45),
               (17, 24, 280, 38), (22, 41, 330, 42), (28, 17, 55, 35), (30, 29, 195, 39)]  # fmt: skip


class Fix(NamedTuple):
    """One second's report. Without `valid` the receiver has lost the sky, and only guesses the time."""

    unix_s: int
    lat: float
    lon: float
    valid: bool


def _sentence(body: str) -> bytes:
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n".encode()


def _angle(degrees: float, digits: int, sides: str) -> str:
    whole, steps = divmod(round(abs(degrees) * 60e5), 60 * 10**5)
    return f"{whole:0{digits}d}{steps / 1e5:08.5f},{sides[degrees < 0]}"


def nmea(fix: Fix) -> bytes:
    moment = datetime.fromtimestamp(fix.unix_s, UTC)
    clock, date = f"{moment:%H%M%S}.00", f"{moment:%d%m%y}"
    if not fix.valid:
        lost = [f"GPRMC,{clock},V,,,,,,,{date},,,N", f"GPGGA,{clock},,,,,0,00,99.99,,,,,,", "GPGSA,A,1" + "," * 15]
        return b"".join(map(_sentence, lost))
    place = f"{_angle(fix.lat, 2, 'NS')},{_angle(fix.lon, 3, 'EW')}"
    used = ",".join(f"{satellite[0]:02d}" for satellite in _SATELLITES)
    views = ["{:02d},{:02d},{:03d},{:02d}".format(*satellite) for satellite in _SATELLITES]
    bodies = [
        f"GPRMC,{clock},A,{place},0.0,0.0,{date},,,A",
        f"GPGGA,{clock},{place},1,08,1.0,{_HEIGHT_M},M,0.0,M,,",
        f"GPGSA,A,3,{used},,,,,1.8,1.0,1.5",
        f"GPGSV,2,1,08,{','.join(views[:4])}",
        f"GPGSV,2,2,08,{','.join(views[4:])}",
    ]
    return b"".join(map(_sentence, bodies))


def tpv(fix: Fix) -> dict[str, Any]:
    report = {"class": "TPV", "mode": 1, "time": f"{datetime.fromtimestamp(fix.unix_s, UTC):%Y-%m-%dT%H:%M:%S}.000Z"}
    if fix.valid:
        report |= {"mode": 3, "lat": fix.lat, "lon": fix.lon, "altHAE": _HEIGHT_M}
    return report


def sky(fix: Fix) -> dict[str, Any]:
    return {"class": "SKY", "nSat": len(_SATELLITES), "uSat": len(_SATELLITES) if fix.valid else 0}
