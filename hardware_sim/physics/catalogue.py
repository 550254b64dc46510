"""Real lightning, replayed from a weather service's catalogue."""

from collections import defaultdict
from itertools import count
from pathlib import Path

import numpy as np

from hardware_sim.physics.weather import Discharge, FlashesBySecond
from hardware_sim.scenario import Catalogue
from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import NS_PER_S, format_time, parse_time
from station_daemon.formats.read.catalogues import TYPES, read_strokes

_UNKNOWN_CURRENT_KA = -15.0


def read_catalogue(path: Path) -> list[Discharge]:
    """In time order. A current that is absent or 0 becomes a typical one."""
    strokes = read_strokes(path)
    if not len(strokes):
        raise InputError(f"{path}: the catalogue holds no strokes")
    strokes["peak_current_ka"] = np.nan_to_num(strokes["peak_current_ka"])
    return [
        Discharge(time_ns, lat, lon, current_ka or _UNKNOWN_CURRENT_KA, TYPES[kind] == "cloud")
        for time_ns, lat, lon, kind, current_ka, *_ in strokes.tolist()
    ]


def _spread(strokes: list[Discharge], rng: np.random.Generator) -> list[Discharge]:
    """Times rounded to a second or a millisecond would make strokes simultaneous that were not."""
    for step_ns in (NS_PER_S // 10**digits for digits in range(4)):
        if all(stroke.time_ns % step_ns == 0 for stroke in strokes):
            return sorted(stroke._replace(time_ns=stroke.time_ns + int(rng.integers(step_ns))) for stroke in strokes)
    return strokes


def _from_start(catalogue: Catalogue, strokes: list[Discharge]) -> list[Discharge]:
    start_ns = parse_time(catalogue.start) if catalogue.start else strokes[0].time_ns
    if start_ns > strokes[-1].time_ns:
        last = format_time(strokes[-1].time_ns)
        raise InputError(f"{catalogue.file}: the last stroke, at {last}, comes before catalogue.start")
    return [stroke._replace(time_ns=stroke.time_ns - start_ns) for stroke in strokes if stroke.time_ns >= start_ns]


def catalogue_weather(catalogue: Catalogue, seconds: int, rng: np.random.Generator) -> FlashesBySecond:
    """Reads the file at once, so that a bad one is refused before anything starts."""
    strokes = _from_start(catalogue, _spread(read_catalogue(catalogue.file), rng))
    gaps_ns = np.diff([stroke.time_ns for stroke in strokes], prepend=0)
    if catalogue.max_gap_s:
        gaps_ns = np.minimum(gaps_ns, round(min(catalogue.max_gap_s, seconds) * NS_PER_S))
    times_ns = gaps_ns.cumsum()
    if not catalogue.start:
        within_run = np.searchsorted(times_ns, times_ns + seconds * NS_PER_S) - np.arange(len(times_ns))
        times_ns -= times_ns[within_run.argmax()]
    by_second = defaultdict(list)
    for stroke, time_ns in zip(strokes, times_ns.tolist(), strict=True):
        by_second[time_ns // NS_PER_S].append(stroke._replace(time_ns=time_ns))
    return (by_second.pop(second, []) for second in count())
