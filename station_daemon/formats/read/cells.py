"""One cell of a table as a name, a number, an angle or a time. A bad cell raises ValueError with the cause."""

import re
import unicodedata
from decimal import Decimal

from station_daemon.basics.utc import NS_PER_S
from station_daemon.formats.guard import unguarded

LARGEST_TIME_NS = 9 * 10**18
ROUNDING_ADVICE = "go back to the original file, and have the spreadsheet import this column as text"

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?", re.ASCII | re.IGNORECASE)
_ONE_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ ',.])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_SEXAGESIMAL = re.compile(
    r"(\d+)\s*[-°: ]\s*(?:(\d+)\s*[-': ]\s*(\d+(?:\.\d+)?)\s*(?:\"|'')?|(\d+(?:\.\d+)?)\s*'?)", re.ASCII
)
_IN_LETTERS = re.compile(r"(\d+)d ?([\d.]+)m(?: ?([\d.]+)s)?")
_NMEA_ANGLE = re.compile(r"(\d{2,3})(\d\d\.\d+)", re.ASCII)  # ddmm.mmmm, which always comes with a hemisphere
_KEPT_AS_TEXT = re.compile(r"""'(.*)|="(.*)\"""")  # how people stop a spreadsheet from rounding a long number
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00ba\u02da\u2032\u2019\u00b4\u2033\u201d", "--°°'''\"\"")
_HEMISPHERES = {
    "N": "n|north|с(?:\\.? ?ш)?",  # noqa: RUF001
    "S": "s|south|ю(?:\\.? ?ш)?",
    "E": "e|east|в(?:\\.? ?д)?",
    "W": "w|west|з(?:\\.? ?д)?",
}
_HEMISPHERE = f"(?:{'|'.join(_HEMISPHERES.values())})\\.?"
_WITH_HEMISPHERE = re.compile(rf"({_HEMISPHERE})([\s\d+-].*)|(.*[\s\d°'\"])({_HEMISPHERE})", re.IGNORECASE)
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0", "истина", "wahr", "vrai"), True)
_FLAGS |= dict.fromkeys(("false", "f", "no", "n", "0", "0.0", "ложь", "falsch", "faux"), False)
_UNIT_NAMES = {1: "ns", 10**3: "us", 10**6: "ms", NS_PER_S: "s"}


def is_given(text: str) -> bool:
    """R writes NA for an empty cell, and other programs have their own words."""
    return text.lower() not in ("", "nan", "na", "n/a", "null", "none")


def parse_name(text: str) -> str:
    if not (text := tidy_name(text)):
        raise ValueError("is empty")
    if any(unicodedata.category(letter) == "Cc" for letter in text):
        raise ValueError("holds a line break, a tab or another control character")
    return text


def tidy_name(text: str) -> str:
    return unicodedata.normalize("NFC", unguarded(text).replace("\u00a0", " "))


def plain(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFKC", text.translate(_TYPOGRAPHY))


def _number_text(text: str, unit: str, decimal_comma: bool) -> str:
    """The number as Python spells it. `decimal_comma` says that the file is known to write 0,5 for a half."""
    text = _KEPT_AS_TEXT.sub(r"\1\2", text) if text.startswith(("'", "=")) else text
    text = plain(text).removesuffix(unit).rstrip()
    if one_group := _ONE_GROUP.fullmatch(text):
        if (one_group[1] == ",") != decimal_comma:
            whole, decimal = text.replace(one_group[1], ""), text.replace(",", ".")
            raise ValueError(f"could be {whole} or {float(decimal):g}; write it with no thousands separator")
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"is not a number of {unit}" if unit else "is not a number")
    return text


def parse_number(text: str, unit: str = "", decimal_comma: bool = False) -> float:
    return float(_number_text(text, unit, decimal_comma))


def parse_whole_number(text: str) -> int:
    if not re.fullmatch(r"\d{1,9}([.,]0*)?", text, re.ASCII):
        raise ValueError("is not a whole number")
    return int(re.split("[.,]", text)[0])


def parse_flag(text: str) -> bool:
    """What is not known is false."""
    if is_given(text) and text.lower() not in _FLAGS:
        raise ValueError("is not true, false, 1 or 0")
    return _FLAGS.get(text.lower(), False)


def hemisphere_of(text: str) -> str:
    """N, S, E or W, from a letter, a word or the Russian abbreviation. Otherwise empty."""
    return next((side for side, names in _HEMISPHERES.items() if re.fullmatch(f"(?i)({names})\\.?", text)), "")


def parse_latitude(text: str) -> float:
    degrees = _parse_angle(text, "NS")
    if abs(degrees) > 90:
        raise ValueError("is past 90 degrees; are latitude and longitude swapped, or not in degrees?")
    return degrees


def parse_longitude(text: str) -> float:
    degrees = _parse_angle(text, "EW")
    if not -180 <= degrees <= 360:
        raise ValueError("is outside -180 to 360 degrees")
    return round(degrees - 360, 12) if degrees > 180 else degrees


def _parse_angle(text: str, hemispheres: str) -> float:
    """Decimal degrees, or degrees, minutes and seconds; signed, or with a hemisphere before or after."""
    text = plain(text).replace(",", ".")
    if "d" in text:  # or the s of 43d15m24s would be taken for south
        text = _IN_LETTERS.sub(lambda found: " ".join(filter(None, found.groups())), text)
    letter = ""
    if found := _WITH_HEMISPHERE.fullmatch(text):
        letter, text = hemisphere_of(found[1] or found[4]), (found[2] or found[3]).strip()
        if letter not in hemispheres:
            raise ValueError(f"has {letter} for {' or '.join(hemispheres)}; are latitude and longitude swapped?")
        if text.startswith("-"):
            raise ValueError("has both a minus sign and a hemisphere; keep one")
    sign = -1 if text.startswith("-") or letter == hemispheres[1] else 1
    text = text[1:] if text.startswith(("+", "-")) else text
    if letter and (nmea := _NMEA_ANGLE.fullmatch(text)):
        text = f"{nmea[1]} {nmea[2]}"
    if parts := _SEXAGESIMAL.fullmatch(text):
        minutes, seconds = float(parts[2] or parts[4]), float(parts[3] or 0)
        if max(minutes, seconds) >= 60:
            raise ValueError("has 60 or more minutes or seconds")
        return sign * (int(parts[1]) + minutes / 60 + seconds / 3600)
    text = text.removesuffix("°").removesuffix("deg").rstrip()
    if text.startswith(("+", "-")) or not _NUMBER.fullmatch(text):
        raise ValueError(f"is not an angle such as 43.2567 or 43°15'24\"{hemispheres[0]}")
    return sign * float(text)


def parse_duration_ns(text: str, ns_per_unit: int = 1, decimal_comma: bool = False) -> int:
    """A number of some unit as exact nanoseconds."""
    number = _number_text(text, _UNIT_NAMES.get(ns_per_unit, ""), decimal_comma)
    value = Decimal(number)
    time_ns = round(value * ns_per_unit)
    if "e" in number.lower():
        last_digit_ns = 10 ** Decimal(value.as_tuple().exponent) * ns_per_unit
        is_short_float = "e-" in number and abs(time_ns) < 100_000  # as Python and R print 0.00005
        if last_digit_ns > 10 and time_ns and not is_short_float:
            raise ValueError(f"has been rounded, as a spreadsheet does to long numbers; {ROUNDING_ADVICE}")
    if abs(time_ns) >= LARGEST_TIME_NS:
        raise ValueError("is too large for a time; is it in the unit that the column names?")
    return time_ns


def is_a_float_in_full(text: str) -> bool:
    """Whether a 64-bit float would give just these digits for a Unix time in seconds."""
    text = text.replace(",", ".")
    decimals = len(text.partition(".")[2])
    return bool(re.fullmatch(r"\d{10}\.\d+", text)) and f"{float(text):.{decimals}f}" == text
