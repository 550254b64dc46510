"""Checks a caller's arrays, which no file reader has seen, and hands them to the locator."""

import math
import sys
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from station_daemon.locate import solve as solver
from station_daemon.locate.locator import warm_up
from station_daemon.locate.stream import Summary, locate_stream
from station_daemon.records import TRIGGER_DTYPE, Site, Stroke


def _check(sites: Sequence[Site], speed: float, path_error_ns_per_km: float) -> None:
    if len({site.station for site in sites}) != len(sites) or len(sites) < 3:
        raise ValueError("sites must be three or more, each with its own name")
    for site in sites:
        if not (abs(site.lat) <= 90 and abs(site.lon) <= 360):
            raise ValueError(f"site {site.station!r}: {site.lat}, {site.lon} is no latitude and longitude")
        errors = (site.sigma_ns, site.position_sigma_m)
        if not (math.isfinite(site.delay_ns) and all(0 <= error < math.inf for error in errors)):
            raise ValueError(f"site {site.station!r}: its delay and errors must be finite, and no error negative")
    if not (0.9 <= speed <= 1.1 and 0 <= path_error_ns_per_km <= 1000):
        raise ValueError("speed, a share of c, must be from 0.9 to 1.1, and path_error_ns_per_km from 0 to 1000")


def _integers(times_ns: ArrayLike, count: int) -> NDArray[np.int64]:
    times = np.asarray(times_ns)
    if times.size and times.dtype.kind not in "iu":
        raise ValueError("times_ns must be integers: a float holds today's date to only 238 ns")
    if times.shape != (count,):
        raise ValueError(f"there are {count} stations but {times.size} times")
    return times.astype(np.int64)


def solve(
    sites: Sequence[Site],
    times_ns: ArrayLike,
    *,
    speed: float = 1.0,
    path_error_ns_per_km: float = 3.0,
    sphere_km: float | None = None,
) -> solver.Event:
    """Every place and time that explains one arrival at each site. `sphere_km` replaces WGS84 with a sphere."""
    _check(sites, speed, path_error_ns_per_km)
    if sphere_km is not None and not 6000 <= sphere_km <= 7000:
        raise ValueError("sphere_km must be from 6000 to 7000")
    times = _integers(times_ns, len(sites)).tolist()
    return solver.solve(sites, times, speed=speed, path_error_ns_per_km=path_error_ns_per_km, sphere_km=sphere_km)


def _tell(message: str) -> None:
    print(f"sferic: {message}", file=sys.stderr)


def locate(
    sites: Sequence[Site],
    stations: ArrayLike,
    times_ns: ArrayLike,
    sigmas_ns: ArrayLike = 0.0,
    *,
    speed: float = 1.0,
    path_error_ns_per_km: float = 3.0,
    calibrate: bool = False,
) -> list[Stroke]:
    """The strokes among triggers in any order, each given by its station's name, its time and its clock's error."""
    _check(sites, speed, path_error_ns_per_km)
    names, which = np.unique(np.asarray(stations, str), return_inverse=True)
    numbers = {site.station: number for number, site in enumerate(sites)}
    if unknown := [name for name in names.tolist() if name not in numbers]:
        raise ValueError(f"station {unknown[0]!r} is not among the sites")
    triggers = np.zeros(len(which), TRIGGER_DTYPE)
    triggers["station"] = np.array([numbers[name] for name in names.tolist()], int)[which]
    triggers["time_ns"], triggers["sigma_ns"] = _integers(times_ns, len(triggers)), sigmas_ns
    if not np.all(np.isfinite(triggers["sigma_ns"]) & (triggers["sigma_ns"] >= 0)):
        raise ValueError("sigmas_ns must be finite and not negative")
    warm_up(_tell)
    ordered, summary = triggers[np.argsort(triggers["time_ns"], kind="stable")], Summary()
    strokes = list(
        locate_stream(
            [ordered],
            sites,
            speed=speed,
            path_error_ns_per_km=path_error_ns_per_km,
            calibrate=calibrate,
            summary=summary,
        )
    )
    for fault in summary.faults():
        _tell(fault)
    return strokes
