"""Titles and comments that say how to read a time or a place. Prose cannot be obeyed safely, so it is refused."""

import re
from collections.abc import Iterable
from typing import NamedTuple

_LONGEST_LINE = 1000  # that is looked at

_OFFSET = r"(utc|gmt) ?[+\u2212\u2013-] ?(0?[1-9]\d*|0+:[1-5]\d)(:\d\d)?"
_ZONES = r"(?-i:[CEW]ES?T|MES?Z|[ECMP][SD]T|AK[SD]T|A[ECW][SD]T|NZ[SD]T|[BIJK]ST|MSK|SAST|BRT|BJT|LT|МСК)"  # noqa: RUF001
_REGIONS = r"(?-i:(Africa|America|Asia|Australia|Europe|Pacific|US)/[A-Z][a-z_]+\w*)"
_CLOCKS = "local|summer|standard|daylight|savings?|civil|eastern|central|mountain|pacific|european|beijing|moscow"
_LOCAL = r"time(stamp)?s? (is |are )(\w+ ){0,2}?local"
_ZONE = (
    rf"{_LOCAL}|({_CLOCKS}) time|time ?(zone)?[:= (]+local|{_OFFSET}|{_ZONES}|{_REGIONS}"
    r"|(местно|московско)\w+ врем\w+|время (местное|московское)|ortszeit|lokalzeit|(hora|heure) locale?"
)
_DEGREES = r"(is |are |in |deg\w* |counted |given |measured )*"


class Doubt(NamedTuple):
    """Something that a table's columns leave open, the words that would speak of it, and what to do then."""

    words: str
    advice: str


def _side(axis: str, side: str) -> Doubt:
    words = (
        rf"({axis}\w*[:,]? \(?{_DEGREES}|positive (is |= ?|to the |(north|east) and )?){side}(wards?)?"
        rf"(?![\w,]* ?(is |are |=|\w+ are )? ?neg)|{side}(ern)?[ -]?({axis}\w* )?(is |are |= ?)?positive"
    )
    return Doubt(words, f'if that is so, name the column "{axis} ({side} positive)"')


ZONE = Doubt(_ZONE, 'state the offset in the column\'s name, as in "time (UTC+5)" or "time (UTC)"')
FALSE_UTC = Doubt(_LOCAL, "the cells say UTC, so if they are wrong give them their true offset")
SCALE = Doubt(
    r"gps[ -](system )?(time(scale)?|seconds|epoch)|gpst|(?-i:TAI)"
    r"|(time ?(scale|system|base)[:= ]+|times (are )?in )gps",
    "convert the times to UTC, which GPS time has led by 18 s since 2017 and TAI by 37 s",
)
SIDES = {"lat": _side("lat", "south"), "lon": _side("lon", "west")}
DATUM = Doubt(
    r"nad ?(19)?27|ed ?50|osgb ?(36)?|pulkovo[ -]?(19)?42|(sk|ск)[ -]?42|gcj-?02|bd-?09|tokyo datum|beijing ?(19)?54"
    r"|in radians|d{2,3}\.mm(ss)?(?!\.)",
    "convert the positions to degrees on WGS84",
)

# What is denied, and the zone of the moment at which the file was made, say nothing of the rows.
_ASIDE = re.compile(
    rf"\b(not|no|never|rather than|instead of) (in )?({_ZONE}|{SCALE.words})"
    rf"|\b(exported|generated|created|printed|downloaded|saved)\b.{{0,40}}?\d:\d\d[\d:. ]*([ap]m )?\(?({_ZONE})",
    re.IGNORECASE,
)
_IN_UTC = re.compile(
    r"\b(time(stamp)?s?( ?zone)?[:= (]+(is |are |given |all |in )*|(?<!not )(?<!be )converted (from [\w ]+ )?to )"
    r"(utc|gmt)\s*($|[.,;)]|\((?![+\u2212-]))",
    re.IGNORECASE,
)


def remaining(doubts: Iterable[Doubt], title: Iterable[str]) -> list[Doubt]:
    """A title that says that the times are in UTC may speak of other clocks too."""
    is_utc = any(_IN_UTC.search(line[:_LONGEST_LINE]) for line in title)
    return [doubt for doubt in doubts if not (is_utc and doubt.words in (_ZONE, _LOCAL, SCALE.words))]


def objection(line: str, doubts: Iterable[Doubt]) -> str:
    """Why the rows cannot be read as their columns say, if this line gives a reason."""
    text = _ASIDE.sub("", " ".join(line[:_LONGEST_LINE].split()))
    for doubt in remaining(doubts, [text]):
        if found := re.search(rf"(?i)\b({doubt.words})\b", text):
            return f"this says {found[0]!r}, which the columns do not; {doubt.advice}. Otherwise remove those words"
    return ""
