"""UALF, the weather services' lightning format: a line of 25 fields for each stroke."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from station_daemon.basics.utc import NS_PER_S, format_time
from station_daemon.records.columns import STROKE_COLUMNS, Columns, values_of

_log = logging.getLogger(__name__)

_WRITTEN = (
    *("time_ns", "lat", "lon", "peak_current_ka", "stations"),
    *("azimuth_deg", "semi_major_m", "semi_minor_m", "chi2", "type"),
)
_SPACES = str.maketrans("-T:", "   ")
_LONGEST_AXIS_M, _MOST_CHI2, _MOST_KA, _MOST_COUNT = 50_000.0, 999.99, 9999, 99  # the format's ranges


def as_ualf(chunks: Iterable[Columns]) -> Iterator[str]:
    """UALF has no empty field and room for one place. A notice counts the strokes that it cannot show truly."""
    lacks: Counter[str] = Counter()
    for chunk in chunks:
        is_sharp = chunk["semi_major_m"] <= _LONGEST_AXIS_M
        lacks["left out, since UALF cannot show an axis over 50 km"] += (~is_sharp & ~chunk["ambiguous"]).sum()
        lacks["left out, since UALF cannot show a second solution and the other formats do"] += chunk["ambiguous"].sum()
        columns = {name: chunk[name][is_sharp & ~chunk["ambiguous"]] for name in (*_WRITTEN, "current_assumed")}
        strokes = zip(*(values_of(STROKE_COLUMNS[name], columns[name]) for name in _WRITTEN), strict=True)
        yield "".join([_line(*stroke) for stroke in strokes])
        lacks["of unknown current, which UALF shows as 0"] += np.isnan(columns["peak_current_ka"]).sum()
        lacks["whose current has an assumed scale, which UALF cannot show"] += columns["current_assumed"].sum()
        lacks["of unknown type, which UALF shows as strokes to ground"] += (columns["type"] == 0).sum()
    for what, count in (+lacks).items():
        _log.warning("strokes %s: %d", what, count)


def _line(time_ns: int, lat: float, lon: float, current_ka: float | None, stations: int, *fit: Any) -> str:
    azimuth_deg, major_m, minor_m, chi2, kind = fit
    major_km, minor_km, chi2 = major_m / 1000, min(major_m, minor_m) / 1000, min(_MOST_CHI2, chi2)
    azimuth_deg = azimuth_deg % 180 if math.isfinite(azimuth_deg) else 0  # a circle has none
    whole_ka = round(math.copysign(min(max(abs(current_ka), 1), _MOST_KA), current_ka)) if current_ka else 0
    sensors, freedom = min(stations, _MOST_COUNT), min(stations - 3, _MOST_COUNT)
    return (
        f"0 {format_time(time_ns)[:19].translate(_SPACES)} {time_ns % NS_PER_S} {lat:.6f} {lon:.6f} {whole_ka} 0 "
        f"{sensors} {freedom} {azimuth_deg:.2f} {major_km:.3f} {minor_km:.3f} {chi2:.2f} "
        f"0.0 0.0 0.0 {kind == 'cloud':d} 0 0 1\n"  # no rise, fall or slope; located by timing, not by angle or signal
    )
