"""What stations and central say to each other: topics, payloads and their limits.

Decoding trusts nothing and raises only PayloadError. It ignores unknown fields, so that either end can be the newer.
"""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from types import NoneType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.station_ids import StationIdPattern
from station_daemon.basics.utc import NS_PER_S, format_time, parse_time
from station_daemon.records import SIGNS, Site, Trigger, Triggers, new_triggers, timing_sigma_ns
from station_daemon.records.fields import TIME, UNKNOWN_NS, Field, fields_of

ROOT_TOPIC = "sferic/v1"
STROKES_TOPIC = f"{ROOT_TOPIC}/strokes"
RETRACTIONS_TOPIC = f"{ROOT_TOPIC}/retractions"

MAX_PAYLOAD_BYTES = 256 * 1024
MAX_STATUS_BYTES = 16 * 1024
MAX_NESTING = 16
MAX_TRIGGERS = 5000  # in one batch
MAX_SPAN_NS = 3600 * NS_PER_S  # of one batch
MAX_STRAY_NS = NS_PER_S // 10  # how far outside its batch's span a pick may lie
MAX_SEQ = 2**53 - 1  # what any JSON reader holds exactly
MAX_ERROR = 1e9  # of a sigma, in nanoseconds or metres

_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False)

STATION_ID = StationIdPattern()
STATION_ID_RULE = "must be 1 to 64 letters, digits, _ . or -, and start with a letter or digit"
_STREAM = re.compile(r"[0-9A-Za-z_-]{1,64}")
_CAUSE = re.compile(r"[a-z][a-z0-9_]{0,39}")

_FULL_SCALE = fields_of(Site)["full_scale_v_m"]


def _payload_name(row: Field) -> str:
    stem = row.name.removesuffix("_ns")
    if row.dtype == TIME:
        return f"{stem}_offset_ns"
    if row.wire_step_ns:
        return f"{stem}_{row.wire_step_ns}ns"
    return "clock_sigma_ns" if row.name == "sigma_ns" else row.name


# A batch has `offset_ns` and `sigma_ns`, which is of the clock and the pick together, and may have these columns.
OPTIONAL_COLUMNS = {_payload_name(row): row for row in fields_of(Trigger).values() if row.name != "time_ns"}


class PayloadError(ValueError):
    """A refused payload. `cause` is one word to count it by: size, syntax, nesting or field."""

    def __init__(self, cause: str, message: str) -> None:
        super().__init__(message)
        self.cause = cause


@dataclass(frozen=True, slots=True, eq=False)
class Batch:
    """A station listened over [start_ns, end_ns), and these are its triggers. A heartbeat has no seq or triggers."""

    stream: str
    seq: int | None
    lat: float
    lon: float
    position_sigma_m: float
    start_ns: int
    end_ns: int
    triggers: Triggers  # their `station` is unset
    full_scale_v_m: float | None = None
    sign: int | None = None


@dataclass(frozen=True, slots=True)
class Ack:
    """Central has durably stored the batches of `stream` in these inclusive ranges of seq."""

    stream: str
    ranges: tuple[tuple[int, int], ...] = ()
    central: str = ""  # which one; empty from an older release


@dataclass(frozen=True, slots=True)
class Status:
    """A station's health. Its last will is `Status(online=False)`."""

    online: bool
    version: str = ""
    driver: str = ""
    lat: float | None = None
    lon: float | None = None
    position_sigma_m: float | None = None
    clock: str = ""
    sigma_ns: float | None = None
    satellites: int | None = None
    triggers_per_s: float = 0.0
    backlog_triggers: int = 0
    spool_bytes: int = 0
    dropped: Mapping[str, int] = field(default_factory=dict)  # by cause, since the daemon started
    problems: tuple[str, ...] = ()  # in words that say what to do


def station_topic(station: str, leaf: str) -> str:
    """`leaf` is triggers, status or ack. The station "+" stands for all."""
    return f"{ROOT_TOPIC}/stations/{station}/{leaf}"


def split_topic(topic: str) -> tuple[str, str]:
    """The station and the leaf of a station's topic."""
    station, _, leaf = topic.removeprefix(f"{ROOT_TOPIC}/stations/").partition("/")
    if not STATION_ID.fullmatch(station) or topic != station_topic(station, leaf):
        raise PayloadError("field", "the topic does not hold a valid station id")
    return station, leaf


def seq_ranges(seqs: Iterable[int]) -> tuple[tuple[int, int], ...]:
    """The fewest inclusive ranges that hold just these numbers."""
    ranges: list[tuple[int, int]] = []
    for seq in sorted(set(seqs)):
        ranges.append((ranges.pop()[0] if ranges and ranges[-1][1] == seq - 1 else seq, seq))
    return tuple(ranges)


def _dump(fields: Mapping[str, Any]) -> bytes:
    present = {name: value for name, value in fields.items() if value is not None}
    return _ENCODER.encode(present).encode()


def _rounded(values: NDArray[Any], digits: int) -> list[float]:
    """To significant digits, and with no ".0", since a station's link may be paid for by the byte."""
    numbers = [float(f"{value:.{digits}g}") for value in values.tolist()]
    return [int(number) if number.is_integer() else number for number in numbers]


def _encode_column(row: Field, triggers: Triggers) -> list[Any] | None:
    """A value that central would refuse the batch for goes as unknown."""
    values = triggers[row.name]
    if row.dtype == "?":
        return np.flatnonzero(values).tolist() or None
    if row.dtype == TIME:
        is_known = (values != UNKNOWN_NS) & (abs(values - triggers["time_ns"]) <= MAX_STRAY_NS)
        numbers = (values - triggers["time_ns"]).tolist()
    else:
        is_known = (values >= row.low) & (values <= row.high)
        steps = np.rint(values / row.wire_step_ns) if row.wire_step_ns else values
        numbers = _rounded(steps, 9 if row.wire_step_ns else 4 if row.name == "amplitude" else 3)
    if not is_known.any():
        return None
    return [number if known else None for number, known in zip(numbers, is_known.tolist(), strict=True)]


def encode_batch(batch: Batch) -> bytes:
    triggers = batch.triggers
    fields: dict[str, Any] = {
        "stream": batch.stream,
        "seq": batch.seq,
        "lat": round(batch.lat, 7),
        "lon": round(batch.lon, 7),
        "position_sigma_m": round(batch.position_sigma_m, 2),
        "full_scale_v_m": batch.full_scale_v_m,
        "sign": batch.sign,
        "start": format_time(batch.start_ns),
        "end": format_time(batch.end_ns),
    }
    if len(triggers):
        fields["offset_ns"] = (triggers["time_ns"] - batch.start_ns).tolist()
        fields["sigma_ns"] = _rounded(np.fmin(timing_sigma_ns(triggers), MAX_ERROR), 3)
        fields |= {name: _encode_column(row, triggers) for name, row in OPTIONAL_COLUMNS.items()}
        if not fields["pick_sigma_ns"]:
            del fields["clock_sigma_ns"]  # it is the whole of sigma_ns
    return _dump(fields)


def encode_ack(ack: Ack) -> bytes:
    return _dump({"stream": ack.stream, "ranges": ack.ranges, "central": ack.central or None})


def encode_status(status: Status) -> bytes:
    return _dump(asdict(status) if status.online else {"online": False})


def encode_probe(stream: str) -> bytes:
    """Sent on the triggers topic to ask whether central listens. It answers `Ack(stream)` and stores nothing."""
    return _dump({"stream": stream, "probe": True})


def _too_deep(fields: dict[str, Any]) -> bool:
    level: list[Any] = [fields]
    for _ in range(MAX_NESTING):
        inner = (item for outer in level for item in (outer.values() if isinstance(outer, dict) else outer))
        level = [item for item in inner if isinstance(item, dict | list)]
    return bool(level)


def _load(payload: bytes, max_bytes: int = MAX_PAYLOAD_BYTES) -> dict[str, Any]:
    if len(payload) > max_bytes:
        raise PayloadError("size", f"the payload is over {max_bytes} bytes")
    try:
        fields = json.loads(payload.decode())
    except RecursionError:
        raise PayloadError("nesting", f"the payload is nested over {MAX_NESTING} deep") from None
    except ValueError:
        raise PayloadError("syntax", "the payload is not JSON") from None
    if not isinstance(fields, dict):
        raise PayloadError("syntax", "the payload is not a JSON object")
    if payload.count(b"[") + payload.count(b"{") > MAX_NESTING and _too_deep(fields):
        raise PayloadError("nesting", f"the payload is nested over {MAX_NESTING} deep")
    return fields


def _require(sound: object, name: str) -> None:
    if not sound:
        raise PayloadError("field", f"{name} is missing, of the wrong type or out of range")


def _number(value: Any, name: str, low: float, high: float) -> float:
    _require(type(value) in (int, float) and low <= value <= high, name)
    return float(value)


def _count(value: Any, name: str) -> int:
    _require(type(value) is int and 0 <= value <= MAX_SEQ, name)
    return int(value)


def _words(value: Any, name: str, length: int) -> str:
    _require(isinstance(value, str), name)
    return "".join(letter if letter.isprintable() else " " for letter in value[:length])


def _stream(fields: dict[str, Any], key: str = "stream") -> str:
    _require(isinstance(fields.get(key), str) and _STREAM.fullmatch(fields[key]), key)
    return str(fields[key])


def _time(value: Any, name: str) -> int:
    _require(isinstance(value, str) and len(value) <= 40, name)
    try:
        return parse_time(value)
    except ValueError:
        raise PayloadError("field", f"{name} is not an RFC 3339 time") from None


def _column(values: Any, name: str, kinds: set[type], low: float, high: float) -> list[Any]:
    _require(isinstance(values, list) and set(map(type, values)) <= kinds, name)
    _require(all(value is None or low <= value <= high for value in values), name)
    return list(values)


def _decode_column(values: Any, name: str, row: Field, triggers: Triggers) -> None:
    if row.dtype == "?":
        triggers[row.name][_column(values, name, {int}, 0, len(triggers) - 1)] = True
        return
    _require(isinstance(values, list) and len(values) == len(triggers), name)
    if row.dtype == TIME:
        offsets_ns = _column(values, name, {int, NoneType}, -MAX_STRAY_NS, MAX_STRAY_NS)
        pairs = zip(triggers["time_ns"].tolist(), offsets_ns, strict=True)
        triggers[row.name] = [UNKNOWN_NS if offset_ns is None else time_ns + offset_ns for time_ns, offset_ns in pairs]
    else:
        step = row.wire_step_ns or 1
        steps = _column(values, name, {int, float, NoneType}, row.low / step, row.high / step)
        known = triggers[row.name].tolist()
        triggers[row.name] = [old if new is None else new * step for old, new in zip(known, steps, strict=True)]


def _triggers(fields: dict[str, Any], start_ns: int, span_ns: int) -> Triggers:
    offsets_ns = _column(fields.get("offset_ns", []), "offset_ns", {int}, -MAX_STRAY_NS, span_ns + MAX_STRAY_NS)
    if len(offsets_ns) > MAX_TRIGGERS:
        raise PayloadError("size", f"the batch has over {MAX_TRIGGERS} triggers")
    sigmas_ns = _column(fields.get("sigma_ns", []), "sigma_ns", {int, float}, 0, MAX_ERROR)
    _require(len(sigmas_ns) == len(offsets_ns), "sigma_ns")
    _require("clock_sigma_ns" in fields or "pick_sigma_ns" not in fields, "clock_sigma_ns")
    times_ns = [start_ns + offset_ns for offset_ns in offsets_ns]
    triggers = new_triggers(len(times_ns), time_ns=times_ns, sigma_ns=sigmas_ns)
    for name in OPTIONAL_COLUMNS.keys() & fields:
        _decode_column(fields[name], name, OPTIONAL_COLUMNS[name], triggers)
    return triggers


def decode_batch(payload: bytes) -> Batch:
    fields = _load(payload)
    start_ns, end_ns = _time(fields.get("start"), "start"), _time(fields.get("end"), "end")
    _require(0 <= end_ns - start_ns <= MAX_SPAN_NS, "end")
    _require("seq" in fields or not fields.get("offset_ns"), "seq")
    scale, sign = fields.get("full_scale_v_m"), fields.get("sign")
    _require(sign is None or (type(sign) in (int, float) and sign in SIGNS), "sign")
    return Batch(
        stream=_stream(fields),
        seq=_count(fields["seq"], "seq") if "seq" in fields else None,
        lat=_number(fields.get("lat"), "lat", -90, 90),
        lon=_number(fields.get("lon"), "lon", -180, 180),
        position_sigma_m=_number(fields.get("position_sigma_m"), "position_sigma_m", 0, MAX_ERROR),
        start_ns=start_ns,
        end_ns=end_ns,
        triggers=_triggers(fields, start_ns, end_ns - start_ns),
        full_scale_v_m=None if scale is None else _number(scale, "full_scale_v_m", _FULL_SCALE.low, _FULL_SCALE.high),
        sign=sign and int(sign),
    )


def decode_probe(payload: bytes) -> str | None:
    """The stream of a probe, or None at once for any other payload."""
    if len(payload) > 200 or b'"probe"' not in payload:
        return None
    fields = _load(payload)
    return _stream(fields) if fields.get("probe") is True else None


def decode_ack(payload: bytes) -> Ack:
    fields = _load(payload)
    pairs: Any = fields.get("ranges")
    _require(isinstance(pairs, list) and all(isinstance(pair, list) and len(pair) == 2 for pair in pairs), "ranges")
    ranges = tuple((_count(first, "ranges"), _count(last, "ranges")) for first, last in pairs)
    return Ack(_stream(fields), ranges, _stream(fields, "central") if "central" in fields else "")


def decode_status(payload: bytes) -> Status:
    fields = {name: value for name, value in _load(payload, MAX_STATUS_BYTES).items() if value is not None}
    dropped, problems = fields.get("dropped", {}), fields.get("problems", [])
    _require(isinstance(fields.get("online"), bool), "online")
    _require(isinstance(dropped, dict) and len(dropped) <= 64 and all(map(_CAUSE.fullmatch, dropped)), "dropped")
    _require(isinstance(problems, list), "problems")
    ranges = {"lat": (-90, 90), "lon": (-180, 180), "position_sigma_m": (0, MAX_ERROR)}
    ranges |= {"sigma_ns": (0, MAX_ERROR), "triggers_per_s": (0, 1e9)}
    known: dict[str, Any] = {name: _number(fields[name], name, *ranges[name]) for name in ranges.keys() & fields}
    known |= {
        name: _count(fields[name], name) for name in fields.keys() & {"satellites", "backlog_triggers", "spool_bytes"}
    }
    known |= {name: _words(fields[name], name, 40) for name in fields.keys() & {"version", "driver", "clock"}}
    return Status(
        online=fields["online"],
        dropped={cause: _count(count, "dropped") for cause, count in dropped.items()},
        problems=tuple(_words(problem, "problems", 300) for problem in problems[:10]),
        **known,
    )
