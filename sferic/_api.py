"""Hands a caller's arrays, files or archive to the locator."""

import os
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

from numpy.typing import ArrayLike

from sferic._arguments import (
    Sites,
    Time,
    check_wave,
    checked_network,
    checked_times,
    checked_triggers,
    is_frame,
    time_ns_of,
    trigger_table,
)
from sferic._results import CalibrationResult, Strokes
from station_daemon.basics.background import AT_ONCE
from station_daemon.basics.errors import InputError, JobError
from station_daemon.central.archive.reader import EARLIEST_NS, LATEST_NS, ArchiveReader
from station_daemon.cli.physics import chosen_wave, tell
from station_daemon.cli.swapped import refuse_swapped, solve_unless_swapped
from station_daemon.formats.read.dates import DATE_ORDERS
from station_daemon.formats.read.inputs import Wave, read_triggers
from station_daemon.formats.read.ordering import in_time_order
from station_daemon.locate import solve as solver
from station_daemon.locate.locator import warm_up
from station_daemon.locate.stream import Summary, locate_stream
from station_daemon.locate.tuning import DEFAULT_TUNING, Tuning
from station_daemon.records import Site, Triggers

if TYPE_CHECKING:
    from pandas import DataFrame

FilePath = str | os.PathLike[str]

_SLICES_AT_ONCE = 32  # that an executor is given, of about 10 MB each


class _Options(TypedDict, total=False):
    speed: float | None
    path_error_ns_per_km: float | None
    calibrate: bool | None
    min_probability: float
    picks: bool
    executor: Executor | None


def solve(
    sites: Sites,
    times_ns: ArrayLike,
    *,
    speed: float | None = None,
    path_error_ns_per_km: float | None = None,
    sphere_km: float | None = None,
) -> solver.Event:
    """Every place and time that explains one arrival at each site. `sphere_km` replaces WGS84 with a sphere."""
    check_wave(speed, path_error_ns_per_km)
    if sphere_km is not None and not 6000 <= sphere_km <= 7000:
        raise ValueError("sphere_km must be from 6000 to 7000")
    with _as_value_errors():
        checked, saved = checked_network(sites)
        times = checked_times(times_ns, len(checked)).tolist()
        speed, path_error = chosen_wave(speed, path_error_ns_per_km, saved)
        fit = partial(solver.solve, times_ns=times, speed=speed, path_error_ns_per_km=path_error, sphere_km=sphere_km)
        return solve_unless_swapped("sites", checked, fit)


def _locate(in_order: Iterable[Triggers], sites: Sequence[Site], wave: Wave | None, options: _Options) -> Strokes:
    given: dict[str, Any] = {**options, "executor": options.get("executor") or AT_ONCE}
    check_wave(options.get("speed"), options.get("path_error_ns_per_km"))
    tuning = Tuning(min_probability=given.pop("min_probability", DEFAULT_TUNING.min_probability))
    warm_up(tell)
    summary = Summary()
    strokes = Strokes(
        locate_stream(in_order, sites, learnt=wave, tuning=tuning, summary=summary, jobs=_SLICES_AT_ONCE, **given)
    )
    for fault in summary.faults():
        tell(fault)
    if summary.calibrated:
        strokes.calibration = CalibrationResult(summary.learnt(sites), summary.speed, summary.path_error_ns_per_km)
    return strokes


def _locate_unordered(batches: Iterable[Triggers], sites: list[Site], wave: Wave | None, options: _Options) -> Strokes:
    with in_time_order(batches) as (_, in_order):
        warm_up(tell)
        refuse_swapped("sites", sites, in_order)
        return _locate(in_order, sites, wave, options)


def locate(
    sites: Sites,
    stations: "ArrayLike | DataFrame",
    times_ns: ArrayLike | None = None,
    sigmas_ns: ArrayLike = 0.0,
    **options: Unpack[_Options],
) -> Strokes:
    """The strokes among triggers in any order: a table, or each one's station, time and clock error."""
    with _as_value_errors():
        checked, wave = checked_network(sites)
        if is_frame(stations):
            batches = read_triggers(trigger_table(stations, times_ns, sigmas_ns), checked)
        else:
            batches = iter([checked_triggers(checked, stations, times_ns, sigmas_ns)])
        return _locate_unordered(batches, checked, wave, options)


@contextmanager
def _as_value_errors() -> Iterator[None]:
    try:
        yield
    except (InputError, JobError) as error:
        raise ValueError(str(error)) from None


def locate_files(
    sites: "Sites | FilePath", *triggers: FilePath, date_order: str = "", **options: Unpack[_Options]
) -> Strokes:
    """As `sferic locate`. The triggers pass through in bounded memory."""
    if date_order not in ("", *DATE_ORDERS):
        raise ValueError(f"date_order must be {' or '.join(DATE_ORDERS)}")
    with _as_value_errors():
        checked, wave = checked_network(sites)
        return _locate_unordered(read_triggers(triggers, checked, date_order), checked, wave, options)


def _span_ns(start: "Time | None", end: "Time | None") -> tuple[int, int]:
    span_ns = EARLIEST_NS if start is None else time_ns_of(start), LATEST_NS if end is None else time_ns_of(end)
    if span_ns[0] >= span_ns[1]:
        raise ValueError("end must be later than start")
    return max(span_ns[0], EARLIEST_NS), min(span_ns[1], LATEST_NS)


def read_archive(
    state_dir: FilePath, start: "Time | None" = None, end: "Time | None" = None, *, picks: bool = False
) -> Strokes:
    """The strokes that central has stored, from `start` up to `end`. Central may be running."""
    with _as_value_errors(), ArchiveReader(Path(state_dir)) as archive:
        return Strokes(archive.strokes(*_span_ns(start, end), picks=picks))


def locate_archive(
    state_dir: FilePath, start: "Time | None" = None, end: "Time | None" = None, **options: Unpack[_Options]
) -> Strokes:
    """Locate an archive's raw triggers afresh, starting from what central has learnt. The archive is not changed."""
    with _as_value_errors(), ArchiveReader(Path(state_dir)) as archive:
        span_ns, sites, learnt = _span_ns(start, end), checked_network(archive.sites())[0], archive.note("calibration")
        if span_ns[0] < (archive.note("expired") or EARLIEST_NS):
            tell("the earliest triggers of this span are past keep_triggers_days, and are gone")
        wave = (learnt["speed"], learnt["path_error_ns_per_km"]) if learnt else None
        # A station that joins meanwhile is not among these sites.
        batches = (part[part["station"] < len(sites)] for part in archive.triggers(*span_ns))
        return _locate(batches, sites, wave, options)
