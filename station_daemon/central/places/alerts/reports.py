"""What becomes of a published place when central falls silent, alike on MQTT and HTTP."""

from collections.abc import Mapping
from typing import Any

from station_daemon.basics.utc import NS_PER_S, parse_time


def unseen(report: Mapping[str, Any], reason: str, now_ns: int) -> dict[str, Any]:
    """A place's payload as it must stand once central no longer watches. A warning runs its time."""
    blind: dict[str, Any] = {"reason": reason, "detection": 0.0, "all_clear_at": None, "cell": None}
    blind |= {"chance": None, "arrival": None, "approaching": False}
    last = report["last_stroke"]
    if last and now_ns - parse_time(last) < report["all_clear_minutes"] * 60 * NS_PER_S:
        return {**report, **blind}
    lapsed = dict.fromkeys(("strokes", "ground_strokes", "nearest_km", "bearing_deg", "last_stroke"))
    return {**report, **blind, **lapsed, "state": "unknown"}
