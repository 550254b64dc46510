"""JSON as flat records: one document or many, a record a line, or a saved stream of messages."""

import io
import json
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain
from typing import Any

from station_daemon.basics.errors import InputError
from station_daemon.basics.text import LONGEST_JSON, is_json
from station_daemon.formats.read.sources import lines_of
from station_daemon.formats.read.table import Reading
from station_daemon.formats.read.vocabulary import angle_parts, spelling_of

_LISTS = ("features", "strokes", "flashes", "values")  # of GeoJSON, our API's pages and SMHI
_OWN_GEOJSON = '{"type":"FeatureCollection","features":[\n'
# What stands before a payload: the topic, from `mosquitto_sub -v`, or a field of a server-sent event.
_LABEL = re.compile(r"(?P<topic>(?:[\w.-]+/)*sferic/v1/\S+) |(?P<field>event|data|id|retry|): ?")
_OF_STROKES = re.compile(r"(.*/v1/)?(stroke|retraction)s?")
_BETWEEN_VALUES = re.compile(r"[\s,]*")  # \s covers the record separator of GeoJSON sequences
_WGS84 = re.compile(r".*\b(CRS84h?|4326|4979|4258|4269|4283|7844)")  # and ETRS89, NAD83 and GDA, within 2 m of it


def is_document(head: str) -> bool:
    return is_json(head) or _is_messages(head)


def _is_messages(head: str) -> bool:
    return bool(_LABEL.match(head.lstrip()[:1000])) and ("{" in head or "sferic/v1/" in head)


def records(name: str, head: str, pieces: Iterator[str], reading: Reading) -> Iterator[dict[str, str]]:
    """A line that holds none gives an empty one, so that records that have a line each keep its number."""
    number, has_more = 0, False
    for value in _values(name, head, pieces):
        page = value if isinstance(value, dict) else {}
        listed = next((page[key] for key in _LISTS if isinstance(page.get(key), list)), value)
        has_more = bool(page.get("cursor", has_more))
        for record in (listed or [None]) if isinstance(listed, list) else [value]:
            number += 1
            try:
                row = {} if record is None else _flat(record, page.get("crs"))
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
            except (AttributeError, LookupError, TypeError, ValueError):
                raise InputError(f"{name}, line {number}: this is neither a JSON object nor a GeoJSON point") from None
            if record and not row:
                reading.say(name, "features without a position are skipped")
            yield row
    if has_more:
        reading.say(name, "the last page has a cursor, so the server holds more; ask it for format=csv to get them all")


def _values(name: str, head: str, pieces: Iterator[str]) -> Iterator[Any]:
    decode = json.JSONDecoder(parse_float=str).raw_decode  # as text, a time keeps every digit
    for number, text in enumerate(_texts(name, head, pieces), 1):
        at = 0
        try:
            while (gap := _BETWEEN_VALUES.match(text, at)) and gap.end() < len(text):
                value, at = decode(text, gap.end())
                yield value
        except json.JSONDecodeError as error:
            raise InputError(f"{name}, line {number + error.lineno - 1}: this is not JSON: {error.msg}") from None
        except (RecursionError, ValueError):
            raise InputError(f"{name}, line {number}: this JSON is nested too deep, or has too long a number") from None
        if not at:
            yield None


def _texts(name: str, head: str, pieces: Iterator[str]) -> Iterable[str]:
    """Each line's JSON where the lines can be read apart, so that memory stays flat. Otherwise the whole."""
    first, pieces = head.lstrip().partition("\n")[0], chain([head], pieces)
    if head.startswith(_OWN_GEOJSON):
        return _features(name, lines_of(pieces))
    if _is_messages(head):
        return _payloads(lines_of(pieces))
    if first.count("{") + first.count("[") == first.count("}") + first.count("]"):
        return lines_of(pieces)
    whole = io.StringIO()
    for piece in pieces:
        if whole.write(piece) and whole.tell() > LONGEST_JSON:
            raise InputError(f"{name}: this JSON is too large to read whole; give it as CSV or JSON Lines")
    return [whole.getvalue()]


def _features(name: str, lines: Iterable[str]) -> Iterator[str]:
    number, line = 0, ""
    for number, line in enumerate(lines, 1):  # noqa: B007
        yield "" if line in (_OWN_GEOJSON.strip(), "]}") else line
    if line != "]}":
        raise InputError(f"{name}, line {number}: the file is cut short")


def _payloads(lines: Iterable[str]) -> Iterator[str]:
    """Places, storm cells and stations have positions too, so only strokes and retractions are let through."""
    kind = ""
    for line in lines:
        if label := _LABEL.match(line):
            kind = line[label.end() :] if label["field"] == "event" else label["topic"] or kind
            is_wanted = (label["topic"] or label["field"] == "data") and _OF_STROKES.fullmatch(kind)
            line = line[label.end() :] if is_wanted else ""
        yield line


@lru_cache(maxsize=1024)
def _is_position(key: str) -> bool:
    return any(angle_parts([spelling_of(key)], axis, of_station=False) for axis in ("lat", "lon"))


def _flat(record: Any, crs: Any) -> dict[str, str]:
    if record.get("type") == "Feature":
        record = _placed(record["properties"] or {}, record["geometry"], crs["properties"]["name"] if crs else "4326")
    plain = {key: "" if value is None else value for key, value in record.items() if not isinstance(value, list | dict)}
    return {key: " ".join(str(value).split()) for key, value in plain.items()}


def _placed(properties: dict[str, Any], geometry: Any, crs: str) -> dict[str, Any]:
    """A feature is at its point, or without one on WGS84 where its properties say. One that is nowhere is empty."""
    points = geometry and geometry["coordinates"]
    if points and _WGS84.fullmatch(crs):
        is_one = geometry["type"] == "MultiPoint" and (len(points) == 1 or properties.get("ambiguous"))
        lon, lat = map(float, (points[0] if is_one else points)[:2])
        return {**{key: value for key, value in properties.items() if not _is_position(key)}, "lat": lat, "lon": lon}
    if any(_is_position(key) and value not in (None, "") for key, value in properties.items()):
        return properties
    if points:
        raise InputError(f"its positions are in {crs[:60]!r}; save it in WGS84, which is EPSG:4326")
    return {}
