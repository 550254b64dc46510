"""What a column's name means: which value it holds, or which part of one, and in what unit."""

import re
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from station_daemon.basics.utc import NS_PER_S
from station_daemon.formats.read.cells import plain

DAY_NS = 86_400 * NS_PER_S

_TIME_UNITS = {
    1: "ns|nsecs?|nanos|nanosecs?|nanoseconds?|нс",
    10**3: "us|usecs?|micros|microsecs?|microseconds?|мкс",
    10**6: "ms|msecs?|millis|millisecs?|milliseconds?|мс",
    NS_PER_S: "s|ss|secs?|seconds?|sod|с|сек|секунды",  # noqa: RUF001
    60 * NS_PER_S: "mins?|minutes?|минуты?",
    3600 * NS_PER_S: "hh|hrs?|hours?|часы?",
}
_LENGTH_UNITS = {1.0: "m|meters?|metres?", 1000.0: "km|kilometers?|kilometres?", 1609.344: "mi|miles?"}
_UNITS: dict[str, dict[float, str]] = {  # by the ending of our name: each other unit, as a multiple of ours
    "ns": dict(_TIME_UNITS.items()),
    "m": _LENGTH_UNITS,
    "km": {metres / 1000: spellings for metres, spellings in _LENGTH_UNITS.items()},
    "ka": {1.0: "ka", 0.001: "a"},
    "v_m": {1.0: "vm|vperm", 0.001: "mvm", 1000.0: "kvm"},
    "": {1.0: ""},
}
# Patterns for a name with its spaces and signs taken out, in order of preference.
_SYNONYMS = {
    "station": [
        *("station(id|name|code|no|number)?", "name", "(site|sensor|receiver|detector|node|sta|stn)(id|name|code)?"),
        *("id", "code", "(region)?stations", "станция|название|имя"),
    ],
    "name": ["(place|site|location)?name", "place|location|site|town|city|id|название|имя|место"],
    "amplitude": ["amplitude", "amp|амплитуда"],
    "type": ["(stroke)?type"],
    "cloud": ["cloud(indicator|flag)?"],
    "delay": ["delay", "(cable|antenna|station|receiver|system|total|time)delay|задержка"],
    "peak_current": ["peakcurrent", "current"],
}
_ZONE = r"(?:utc|gmt)(?:(?P<sign>plus|minus)(?P<hours>\d\d?)(?P<minutes>\d\d)?)?"
_TIME_WORD = "timestamp|time|date|unix|epoch|posix|toa|arrival|arr|iso8601|iso|ts|tv|t|время|дата|fecha|hora|zeit"
_TIMED = "trigger|event|stroke|strike|flash|pick|detection"
_TIME = re.compile(
    rf"(?:{_TIMED}|rx|gps(?=date|utc|timeutc))?"
    rf"(?P<core>(?:{_TIME_WORD}|utc(?!plus|minus)|ofday|of|and|frac|fraction|fractional|subsec|subsecond|fine)*?)"
    rf"(?:(?<=time)s)??(?:in)?(?P<unit>{'|'.join(_TIME_UNITS.values())})?"
    rf"(?:ofday|ofsecond|sincemidnight|sinceepoch|since1970|part)?(?:{_ZONE})?"
    r"(?P<format>(?:yyyy|yy|mm|dd){3})?(?P<clock>hhmm(?:ss+f*)?)?"
)
_NAMES_A_TIME = re.compile(f"^(?!(frac|subsec|fine)).*({_TIME_WORD}|utc)")
_CALENDAR = {"year": "year|yr|yyyy|год", "month": "month|mon|mo|месяц", "day": "day|dd|dom|день"}
_CALENDAR |= {"day_of_year": "doy|dayofyear|yday|jday", "zone": "tz|timezone|(utc|gmt|tz)offset(h|hrs?|hours)?"}
# A short name that means something only by its place, as in "y, m, d, h, m, s": by the name before it, what it means.
_FOLLOWERS = {
    "year": {"m": "month", "mm": "month"},
    "month": {"d": "day", "dy": "day"},
    "day": {"mm": "month", "h": "hour"},
    "day_of_year": {"h": "hour"},
    "text": {"h": "hour"},
    "number": {"m": "minute", "mm": "minute", "mi": "minute", "mn": "minute", "sc": "second"},
}
_DEGREES = "(?:decimal|degrees?|degs?|dd|dms|wgs84|градусы|град)*"
_ANGLE = re.compile(
    r"(?:gps|(?P<station>station|site|sensor|receiver|sta)|(?P<stroke>stroke|strike|flash|event))?"
    r"(?P<before>north|south|east|west|[nsew])?"
    rf"{_DEGREES}(?:(?P<lat>latitude?|lat|широта|breite)|longitude?|long?|lng|долгота|länge)"
    rf"{_DEGREES}(?P<rest>.*?){_DEGREES}"
)
_ANGLE_PARTS = {
    "": "|d|(n|north|e|east|сш|вд)(positive)?|(n|e)?(s|south|w|west)negative|negative[sw]|0(to)?360",
    "negative": "(s|south|w|west|юш|зд)(positive)?",
    "minutes": "m|mm|(arc)?(mins?|minutes?)",
    "seconds": "ss|(arc)?(secs?|seconds?)",
    "hemisphere": "ns|ew|we|h|hemi?|hemisphere|dir|direction|ref",
}
_PRIMES = {"'": " min ", "''": " sec ", '"': " sec "}
_HEMISPHERE = re.compile("|ns|ew|we|sn|northsouth|eastwest|h|hemi?|hemisphere|dir|direction|полушарие|сю|вз")


class TimePart(NamedTuple):
    """A column that gives a time, or part of one."""

    kind: str  # number, text, year, month, day, day_of_year or zone
    unit_ns: int = 0
    offset_ns: int = 0  # of the zone that its name states
    date_order: str = ""  # that its name states, as in "Date (dd/mm/yyyy)"
    is_bare: bool = False  # its name is only a unit, such as "min", and so may mean something else
    is_hhmmss: bool = False  # its name says that digits with no colon are a time of day


def words_of(name: str) -> list[str]:
    """ "Time (µs)" as time and us; "stationID" as station and id."""
    name = plain(name[:200]).replace("\u03bc", "u")
    name = re.sub(r"""(?:(?<=[a-zA-Z]) ?|[(\[])(''?|")(?:$|[)\]])""", lambda mark: _PRIMES[mark[1]], name)
    name = re.sub(r"(?<=[(\[/,])\s*-([SW])\b", r" \1 negative ", name)  # as in "lon (+E/-W)"
    name = re.sub(r"(?i)(?<=utc|gmt) ?([-+])(?=\d)", lambda sign: " plus " if sign[1] == "+" else " minus ", name)
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def spelling_of(name: str) -> str:
    return "".join(words_of(name))


def _key_of(spelling: str, patterns: dict[float, str] | dict[int, str] | dict[str, str]) -> float | str | None:
    return next((key for key, pattern in patterns.items() if re.fullmatch(pattern, spelling)), None)


def _stem_and_unit(column: str) -> tuple[list[str], str]:
    """The patterns of one of our names without its unit, and that unit."""
    stem, unit = re.split(r"(?:_(v_m|ns|km|m|ka))?$", column, maxsplit=1)[:2]
    return _SYNONYMS.get(stem, [stem.replace("_", "")]), unit or ""


def find_column(spellings: Sequence[str], column: str) -> tuple[int, float] | None:
    """The index of the column that we know by this name, and what turns its unit into ours."""
    patterns, unit = _stem_and_unit(column)
    for pattern in patterns:
        likely = [index for index, spelling in enumerate(spellings) if re.match(pattern, spelling)]  # few to compile
        for (scale, unit_pattern), index in product(_UNITS[unit].items(), likely):
            if re.fullmatch(f"({pattern})(in)?({unit_pattern})", spellings[index]):
                return index, scale
    return None


def lacks_unit(spelling: str, column: str) -> bool:
    """Whether this is surely that column, but with no unit or one that we do not know."""
    patterns, unit = _stem_and_unit(column)
    return unit in ("ns", "m", "km", "v_m") and bool(re.fullmatch(f"({'|'.join(patterns)})(\\D{{0,2}}|deg)", spelling))


def is_count(name: str) -> bool:
    """A column "strokes" has the same spelling as "stroke_s", but holds no seconds."""
    return bool(re.fullmatch(f"(?i)({_TIMED})s", name))


def time_parts(spellings: Sequence[str]) -> dict[int, TimePart]:
    parts: dict[int, TimePart] = {}
    for index, spelling in enumerate(spellings):
        if spelling == "y" and spellings[index + 1 : index + 2] in (["m"], ["mm"], ["mo"]):
            spelling = "year"
        elif index - 1 in parts and (parts[index - 1].kind != "number" or parts[index - 1].unit_ns > NS_PER_S):
            spelling = _FOLLOWERS.get(parts[index - 1].kind, {}).get(spelling, spelling)
        if part := _time_part(spelling):
            parts[index] = part
    return parts


def _time_part(spelling: str) -> TimePart | None:
    if kind := _key_of(spelling, _CALENDAR):
        return TimePart(str(kind))
    found = _TIME.fullmatch(spelling)
    if not found or not (found["unit"] or found["format"] or found["clock"] or _NAMES_A_TIME.search(spelling)):
        return None
    offset_s = (int(found["hours"] or 0) * 60 + int(found["minutes"] or 0)) * (-60 if found["sign"] == "minus" else 60)
    order = {"d": "dmy", "m": "mdy"}.get((found["format"] or " ")[0], "")
    unit_ns = int(_key_of(found["unit"] or "", _TIME_UNITS) or 0)
    kind = "number" if unit_ns else "text"
    return TimePart(kind, unit_ns, offset_s * NS_PER_S, order, not found["core"], bool(found["clock"]))


def angle_parts(spellings: Sequence[str], axis: str, *, of_station: bool) -> dict[str, int]:
    """By part, the columns of lat or lon. The degrees are under "", or under "negative" if they run south or west."""
    foreign = "e|east|w|west|вд|зд" if axis == "lat" else "n|north|south|сш|юш"
    own, other = ("station", "stroke") if of_station else ("stroke", "station")
    matches = {index: found for index, found in enumerate(map(_ANGLE.fullmatch, spellings)) if found}
    matches = {index: found for index, found in matches.items() if bool(found["lat"]) == (axis == "lat")}
    matches = (  # beside station_lat, a plain lat is something else's
        {index: found for index, found in matches.items() if found[own]}
        or {index: found for index, found in matches.items() if not found[other]}
        or ({} if of_station else matches)
    )
    rests = {index: (found["before"] or "") + found["rest"] for index, found in matches.items()}
    rests = {index: rest for index, rest in rests.items() if not re.fullmatch(foreign, rest)}
    minutes = [index for index, rest in rests.items() if _key_of(rest, _ANGLE_PARTS) == "minutes"]
    parts: dict[str, int] = {}
    # Beside minutes, lat_deg is their degrees. Otherwise the plainest name is the one to read.
    for index in sorted(rests, key=lambda index: len(spellings[index]) * (-1 if minutes else 1)):
        part = "seconds" if rests[index] == "s" and index - 1 in minutes else _key_of(rests[index], _ANGLE_PARTS)
        if part is not None and (axis, rests[index], part) != ("lon", "s", "negative"):
            parts.setdefault(str(part), index)
    if list(parts) == ["hemisphere"]:  # "lat (N/S)" is then the latitude itself
        return {"": parts["hemisphere"]}
    return parts


def may_name_angle_part(spelling: str, part: str) -> bool:
    """Whether a column that follows whole degrees could be their minutes, or those minutes' seconds."""
    return bool(re.fullmatch(f"|(lat|lon)?({_ANGLE_PARTS[part]}|{part[0]})(lat|lon)?", spelling))


def may_name_hemisphere(spelling: str) -> bool:
    return _HEMISPHERE.fullmatch(spelling) is not None


def is_foreign_word(spelling: str) -> bool:
    """Whether this name has a meaning for a time or a place that a wrong code page would hide."""
    is_angle = any(angle_parts([spelling], axis, of_station=False) for axis in ("lat", "lon"))
    return not spelling.isascii() and bool(is_angle or _time_part(spelling) or may_name_hemisphere(spelling))
