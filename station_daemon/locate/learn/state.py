"""The locator's saved state: its version, its migration, and the checks that it must pass before it is used."""

import base64
import math
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.errors import JobError

STATE_VERSION = 3


def packed(values: NDArray[Any]) -> str:
    return base64.b64encode(zlib.compress(values.astype("<f8").tobytes(), 1)).decode()


def unpacked(text: str) -> NDArray[np.float64]:
    try:
        return np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f8").copy()
    except zlib.error as error:
        raise ValueError(f"an array is damaged: {error}") from None


def _is_finite(value: object) -> bool:
    if isinstance(value, dict | list):
        return all(map(_is_finite, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, float) or math.isfinite(value)


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """The state in today's version. The calibration upgrades and checks its own part."""
    if state["version"] > STATE_VERSION:
        raise JobError(f"the locator's state has version {state['version']}, from a newer Sferic: upgrade")
    if not _is_finite({**state, "calibration": None}):
        raise ValueError("it holds a number that is not finite")
    if state["version"] == 1:
        state = state | dict.fromkeys(("rates", "detection", "ionosphere"), state.get("hearing") or {})
    if state["version"] < 3:  # its rates of near and far strokes, which could blind it, are left unread
        rates, detection = dict(state.get("rates", {})), dict(state.get("detection", {}))
        if detection.get("reach_strokes"):  # a learnt reach was relative to 1,500 km, and is now to 800 km
            detection["network_log_reach"] += math.log(1500 / 800)
        detection.pop("threshold", None)  # which was by another law of attenuation
        state = state | {"rates": rates | {"steady": rates.get("triggers", [])}, "detection": detection}
    return state
