"""Integer nanoseconds of Unix UTC, to and from text. No absolute time passes through a float."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache

NS_PER_S = 1_000_000_000

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_BEFORE_A_LEAP = ("-06-30T23:59:59", "-12-31T23:59:59")
_ISO = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)"
    r"(?:[T ](\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?)?"
    r" ?(?:Z|UTC|([+-])([01]\d|2[0-3])(?::?([0-5]\d))?)?",
    re.ASCII | re.IGNORECASE,
)


@lru_cache(maxsize=256)
def _whole_second(unix_s: int) -> str:
    return f"{_EPOCH + timedelta(seconds=unix_s):%Y-%m-%dT%H:%M:%S}"


def format_time(time_ns: int) -> str:
    """RFC 3339 with nine digits."""
    unix_s, fraction_ns = divmod(time_ns, NS_PER_S)
    return f"{_whole_second(unix_s)}.{fraction_ns:09d}Z"


@lru_cache(maxsize=256)  # every station's batch names the same two seconds
def parse_time(text: str) -> int:
    """ISO 8601 as nanoseconds; UTC unless it has an offset. Second 60 opens the next minute.

    Only where it can be a leap second does it repeat 59, as a receiver's Unix time does.
    """
    found = _ISO.fullmatch(text.strip())
    if not found:
        raise ValueError(f"{text[:60]!r} is not an ISO 8601 time such as 2026-07-02T10:00:00.000123456Z")
    year, month, day, hour, minute, second = (int(field or 0) for field in found.groups()[:6])
    fraction, sign, offset_h, offset_min = found.groups()[6:]
    try:
        moment = datetime(year, month, day, hour, minute, 59 if second == 60 else second, tzinfo=UTC)
    except ValueError as error:
        raise ValueError(f"{text!r} is not a real time: {error}") from None
    offset_s = (int(offset_h or 0) * 3600 + int(offset_min or 0) * 60) * (-1 if sign == "-" else 1)
    unix_s = (moment - _EPOCH) // timedelta(seconds=1) - offset_s
    if second == 60 and abs(unix_s) < 10**10 and not _whole_second(unix_s).endswith(_BEFORE_A_LEAP):
        unix_s += 1
    time_ns = unix_s * NS_PER_S + (int((fraction or "")[:10].ljust(10, "0")) + 5) // 10
    if abs(time_ns) >= 9 * 10**18:  # leaves headroom in 64 bits
        raise ValueError(f"{text!r} is outside the years 1685 to 2254")
    return time_ns
