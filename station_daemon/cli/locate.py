"""`sferic locate`: strokes from files of triggers."""

import argparse
import gc
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack
from pathlib import Path

from station_daemon.basics.background import AT_ONCE
from station_daemon.basics.errors import InputError
from station_daemon.cli.physics import add_wave_arguments, tell, within
from station_daemon.cli.swapped import refuse_swapped
from station_daemon.formats.read.inputs import add_date_order, read_network, read_triggers
from station_daemon.formats.read.ordering import in_time_order
from station_daemon.formats.write.outputs import FORMATS, write_sites, write_strokes
from station_daemon.formats.write.rows import Cell, write_rows
from station_daemon.locate.locator import warm_up
from station_daemon.locate.stream import Summary, locate_stream
from station_daemon.locate.tuning import DEFAULT_TUNING, Tuning
from station_daemon.records import StationReport, Triggers

_PROGRESS_EVERY_S = 3.0
_OBJECTS_A_COLLECTION = 100_000  # strokes hold no cycles
_CALIBRATION_DECIMALS = {  # by column; None gives a whole number
    "delay_ns": None,
    "delay_sigma_ns": None,
    "sigma_ns": None,
    "background_per_s": 1,
    "reach_km": None,
    "time_walk_ns": None,
    "gain": 2,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("triggers", nargs="+", help="tables of station and time, in any order; - for standard input")
    parser.add_argument("--stations", required=True, metavar="FILE", help="a table of station, lat and lon")
    add_wave_arguments(parser)
    add_date_order(parser)
    parser.add_argument(
        "--calibrate",
        action=argparse.BooleanOptionalAction,
        help="learn delays, speed and errors, and print them (default: learn unless a given --path-error fits)",
    )
    parser.add_argument("--save-stations", type=Path, metavar="FILE", help="write what was learnt, as a stations file")
    parser.add_argument(
        "--min-probability",
        type=within(0.01, 1),
        default=DEFAULT_TUNING.min_probability,
        metavar="P",
        help="the least probability of a stroke that is reported (default %(default)g)",
    )
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="cores to use; the result is the same")
    parser.add_argument("--format", choices=FORMATS, default="table")


def _with_progress(batches: Iterable[Triggers], words: Callable[[int], str]) -> Iterator[Triggers]:
    """`words` is given the number of triggers so far. Silent for a short run."""
    count, told_s = 0, time.monotonic()
    for batch in batches:
        count += len(batch)
        if time.monotonic() - told_s >= _PROGRESS_EVERY_S:
            told_s = time.monotonic()
            tell(words(count))
        yield batch


def _calibration_row(report: StationReport) -> list[Cell]:
    values = ((getattr(report, name), decimals) for name, decimals in _CALIBRATION_DECIMALS.items())
    return [report.station, *(None if value is None else round(value, decimals) for value, decimals in values)]


def _report_calibration(summary: Summary) -> None:
    if all(report.delay_sigma_ns is None for report in summary.stations):
        if summary.fits_declined:
            tell("nothing was calibrated: no learnt values fitted the strokes better than the given ones")
        else:
            tell("nothing was calibrated: that takes strokes which four or more stations heard")
        return
    if declined := summary.fits_declined:
        tell(f"{declined} of {declined + summary.fits_taken} calibration steps fitted no better, and were not used")
    tell(f"learnt --speed {summary.speed:.6f} --path-error {summary.path_error_ns_per_km:.2f}, and for the stations:")
    write_rows(["station", *_CALIBRATION_DECIMALS], map(_calibration_row, summary.stations), "table", sys.stderr)


def _check(arguments: argparse.Namespace) -> None:
    if arguments.jobs < 1:
        raise InputError("--jobs must be 1 or more")
    inputs = [*arguments.triggers, arguments.stations]
    if inputs.count("-") > 1:
        raise InputError("only one of the files can be standard input")
    if path := arguments.save_stations:
        if arguments.calibrate is False:
            raise InputError("--save-stations has nothing to save with --no-calibrate")
        if not path.parent.is_dir() or path.is_dir():
            raise InputError(f"{path}: --save-stations needs a file name in a folder that exists")
        if path.resolve() in [Path(name).resolve() for name in inputs]:
            raise InputError(f"{path}: --save-stations would overwrite an input; choose another name")


def run(arguments: argparse.Namespace) -> int:
    _check(arguments)
    (sites, learnt), summary = read_network(arguments.stations), Summary()
    if len(sites) < 3:
        raise InputError(f"{arguments.stations}: locating needs at least three stations, and this has {len(sites)}")
    gc.freeze()  # or every collection walks the compiler's objects again
    gc.set_threshold(_OBJECTS_A_COLLECTION)

    def located(_: int) -> str:
        return f"located {summary.triggers / total:.0%} of {total:,} triggers: {summary.strokes:,} strokes so far"

    with ExitStack() as stack:
        read = read_triggers(arguments.triggers, sites, arguments.date_order)
        total, batches = stack.enter_context(in_time_order(_with_progress(read, "read {:,} triggers".format)))
        warm_up(tell, detection=False)
        refuse_swapped(arguments.stations, sites, batches)
        executor: Executor = AT_ONCE
        if arguments.jobs > 1:
            from concurrent.futures import ProcessPoolExecutor  # slow to import

            executor = stack.enter_context(ProcessPoolExecutor(arguments.jobs))
        strokes = locate_stream(
            _with_progress(batches, located),
            sites,
            speed=arguments.speed,
            path_error_ns_per_km=arguments.path_error,
            learnt=learnt,
            calibrate=arguments.calibrate,
            tuning=Tuning(min_probability=arguments.min_probability),
            picks=arguments.format == "jsonl",
            summary=summary,
            executor=executor,
            jobs=arguments.jobs,
        )
        write_strokes(strokes, arguments.format, sys.stdout)
    if arguments.calibrate:
        _report_calibration(summary)
    elif summary.calibrated and arguments.path_error is not None:
        tell("the picks scatter more than their stated errors, so the errors were learnt; --no-calibrate forbids that")
    elif summary.fits_taken:
        tell(f"learnt --speed {summary.speed:.6f} and each station's delay; --calibrate prints them")
    if arguments.save_stations:
        with arguments.save_stations.open("w", encoding="utf-8", newline="") as file:
            write_sites(summary.learnt(sites), "csv", file, (summary.speed, summary.path_error_ns_per_km))
    for fault in summary.faults():
        tell(fault)
    if far := summary.left_out["far_strokes"]:
        tell(f"{far:,} far strokes were heard by sky wave, and left out since they could not be placed")
    doubtful = summary.left_out["doubtful_strokes"]
    tell(f"{summary.strokes:,} strokes from {total:,} triggers; {doubtful:,} more left out as doubtful")
    return 0
