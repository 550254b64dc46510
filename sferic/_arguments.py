"""Checks a caller's records and arrays, and hands DataFrames to the reader of files. pandas is never imported here."""

import os
import sys
from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from station_daemon.basics.utc import parse_time
from station_daemon.formats.read.frames import rendered
from station_daemon.formats.read.inputs import Wave, read_network
from station_daemon.formats.read.sources import FilePath, Rendered
from station_daemon.formats.read.vocabulary import find_column, spelling_of
from station_daemon.records import FEWEST_STATIONS, SIGNS, Site, Triggers, new_triggers
from station_daemon.records.fields import TIME, UNKNOWN_NS

if TYPE_CHECKING:
    from pandas import DataFrame

Sites: TypeAlias = "Sequence[Site] | DataFrame"
Time: TypeAlias = "int | str | datetime | np.datetime64"


def is_frame(table: object) -> bool:
    return isinstance(table, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def checked_network(table: "Sites | FilePath") -> tuple[list[Site], Wave | None]:
    """The stations, and the wave that a file or a DataFrame holds beside their delays."""
    given: Any = table
    if is_frame(table) or isinstance(table, str | os.PathLike):
        sites, wave = read_network(rendered(table, "the DataFrame of stations") if is_frame(table) else given)
    else:
        sites, wave = list(given), None
    if len({site.station for site in sites}) != len(sites) or len(sites) < FEWEST_STATIONS:
        raise ValueError("sites must be three or more, each with its own name")
    for site in sites:
        if isinstance(site.lat, str) or isinstance(site.lon, str) or not (abs(site.lat) <= 90 and abs(site.lon) <= 360):
            raise ValueError(f"site {site.station!r}: {site.lat!r}, {site.lon!r} is no latitude and longitude")
        errors = (site.sigma_ns, site.position_sigma_m, site.full_scale_v_m or 0)
        if not (np.isfinite(site.delay_ns) and all(0 <= error < np.inf for error in errors)):
            raise ValueError(f"site {site.station!r}: its delay and errors must be finite, and no error negative")
        if site.sign not in (None, *SIGNS):
            raise ValueError(f"site {site.station!r}: its sign must be 1, -1 or None, not {site.sign!r}")
    return sites, wave


def check_wave(speed: float | None, path_error_ns_per_km: float | None) -> None:
    if not ((speed is None or 0.9 <= speed <= 1.1) and 0 <= (path_error_ns_per_km or 0) <= 1000):
        raise ValueError("speed, a share of c, must be from 0.9 to 1.1, and path_error_ns_per_km from 0 to 1000")


def time_ns_of(time: Time) -> int:
    """A time without a zone is UTC."""
    if isinstance(time, int | np.integer):
        return int(time)
    if isinstance(time, np.datetime64):
        time = str(np.datetime_as_string(time, "ns"))
    if not isinstance(time, str | datetime):
        raise ValueError(f"{time!r} is not a time: give integer nanoseconds, ISO 8601 text or a datetime")
    return parse_time(time if isinstance(time, str) else time.isoformat())


def checked_times(times: Any, count: int) -> NDArray[np.int64]:
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:  # pandas gives these in UTC when asked this way
        times = times.to_numpy(f"M8[{times.dtype.unit}]")
    array = np.asarray(times)
    if array.shape != (count,):
        raise ValueError(f"there are {count} stations but {array.size} times")
    if array.dtype.kind in "OU":
        array = np.array([time_ns_of(time) for time in array.tolist()], np.int64)
    elif array.dtype.kind == "M":
        if np.datetime_data(array.dtype)[0] not in ("ns", "us"):
            raise ValueError(f"times of the type {array.dtype} are too coarse: light goes 300 km in a millisecond")
        array = array.astype(TIME)
    elif count and array.dtype.kind not in "iu":
        raise ValueError("times_ns must be integers or datetimes: a float holds today's date to only 238 ns")
    times_ns = array.astype(np.int64)
    if len(missing := np.flatnonzero(times_ns == UNKNOWN_NS)):
        raise ValueError(f"time number {missing[0]} is missing")
    return times_ns


def trigger_table(frame: Any, times: Any, sigmas_ns: ArrayLike) -> Rendered:
    """`times` replace the table's own, and `sigmas_ns` stand in where it has none."""
    frame = frame.drop(columns="edge_ns", errors="ignore")  # locating does not use it, and gaps make floats of it
    if times is not None:
        frame = frame.drop(columns=["time", "time_ns"], errors="ignore").assign(
            time_ns=checked_times(times, len(frame))
        )
    elif "time" in frame and "time_ns" not in frame and frame["time"].dtype.kind in "iu":
        frame = frame.rename(columns={"time": "time_ns"})
    if np.any(sigmas_ns) and not find_column([spelling_of(str(name)) for name in frame.columns], "sigma_ns"):
        frame = frame.assign(sigma_ns=sigmas_ns)
    return rendered(frame, "the DataFrame of triggers")


def checked_triggers(sites: Sequence[Site], stations: Any, times: Any, sigmas_ns: ArrayLike) -> Triggers:
    """`stations` is a name for each time."""
    if times is None:
        raise ValueError("give times_ns, or a table of triggers with a column 'time' or 'time_ns'")
    names, which = np.unique(np.asarray(stations, str), return_inverse=True)
    numbers = {site.station: number for number, site in enumerate(sites)}
    if unknown := [name for name in names.tolist() if name not in numbers]:
        raise ValueError(f"station {unknown[0]!r} is not among the sites")
    if not np.all(np.isfinite(sigmas_ns) & np.greater_equal(sigmas_ns, 0)):
        raise ValueError("sigmas_ns must be finite and not negative")
    return new_triggers(
        len(which),
        station=np.array([numbers[name] for name in names.tolist()], int)[which],
        time_ns=checked_times(times, len(which)),
        sigma_ns=sigmas_ns,
    )
