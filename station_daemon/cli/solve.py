"""`sferic solve`: one event, explained."""

import argparse
import json
import sys
from functools import partial
from typing import Any

from station_daemon.basics.errors import InputError, JobError
from station_daemon.basics.utc import NS_PER_S, format_time
from station_daemon.cli.physics import add_wave_arguments, chosen_wave, tell, within
from station_daemon.cli.swapped import solve_unless_swapped
from station_daemon.formats.read.inputs import add_date_order, read_event
from station_daemon.formats.write.rows import Cell, json_fields, write_rows
from station_daemon.locate.solve import Answer, Event, announce_solver, solve

_COLUMNS = ("lat", "lon", "time_ns", "semi_major_m", "semi_minor_m", "azimuth_deg", "chi2", "range_km", "plausible")
_BASELINE_COLUMNS = ("first", "second", "difference_ns", "travel_ns", "margin_ns", "holds")
_PICK_COLUMNS = ("station", "residual_ns", "sigma_ns", "phase")
_DATES_FROM_NS = 10**17  # 1973; smaller times have an origin of their own
_MOST_BASELINES_SHOWN = 6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="a table of station, lat, lon and a time; - for standard input")
    parser.add_argument("--sphere", type=within(6000, 7000), metavar="KM", help="a sphere of this radius, not WGS84")
    add_wave_arguments(parser)
    add_date_order(parser)
    parser.add_argument("--format", choices=("table", "csv", "json"), default="table")


def _row(answer: Answer) -> tuple[Cell, ...]:
    fix = answer.solution
    ellipse = round(fix.semi_major_m, 2), round(fix.semi_minor_m, 2), round(fix.azimuth_deg, 4)
    quality = round(answer.chi2, 3), round(answer.range_m / 1e3, 3), answer.plausible
    return round(fix.lat, 7), round(fix.lon, 7), fix.time_ns, *ellipse, *quality


def _pick_rows(answer: Answer) -> list[tuple[Cell, ...]]:
    return [
        (pick.station, round(pick.residual_ns, 1) + 0.0, round(pick.sigma_ns, 1), pick.phase) for pick in answer.picks
    ]


def _baseline_rows(event: Event) -> list[tuple[Cell, ...]]:
    """Tightest first."""
    return [
        (b.first, b.second, round(b.difference_ns), round(b.travel_ns), round(b.travel_ns - b.difference_ns), b.holds)
        for b in sorted(event.baselines, key=lambda b: b.travel_ns - b.difference_ns)
    ]


def _document(event: Event) -> dict[str, Any]:
    solutions = [
        {
            **json_fields(_COLUMNS, _row(answer)),
            "picks": [json_fields(_PICK_COLUMNS, row) for row in _pick_rows(answer)],
        }
        for answer in event.answers
    ]
    baselines = [json_fields(_BASELINE_COLUMNS, row) for row in _baseline_rows(event)]
    return {"explanation": event.explanation, "solutions": solutions, "baselines": baselines}


def _when(time_ns: int) -> str:
    if time_ns >= _DATES_FROM_NS:
        return format_time(time_ns)
    seconds, fraction_ns = divmod(abs(time_ns), NS_PER_S)
    return f"{'-' * (time_ns < 0)}{seconds}.{fraction_ns:09d} s"


def _print_answer(number: int, answer: Answer) -> None:
    fix = answer.solution
    print(f"\nSolution {number}: {'plausible' if answer.plausible else 'not plausible'}")
    print(f"  place        {abs(fix.lat):.6f} {'NS'[fix.lat < 0]}, {abs(fix.lon):.6f} {'EW'[fix.lon < 0]}")
    print(f"  time         {_when(fix.time_ns)}")
    print(f"  range        {answer.range_m / 1e3:,.1f} km from the nearest station")
    print(f"  50% ellipse  {fix.semi_major_m:,.0f} by {fix.semi_minor_m:,.0f} m, azimuth {fix.azimuth_deg:.0f} degrees")
    if len(answer.picks) > 3:
        print(f"  chi-square   {answer.chi2:.2f}, degrees of freedom {len(answer.picks) - 3}\n")
        write_rows(_PICK_COLUMNS, _pick_rows(answer), "table", sys.stdout)


def _print_event(event: Event) -> None:
    print(event.explanation)
    for number, answer in enumerate(event.answers, 1):
        _print_answer(number, answer)
    tightest = " The tightest pairs:" if len(event.baselines) > _MOST_BASELINES_SHOWN else ""
    print(f"\nNo pair's times may differ by more than the wave's travel between them.{tightest}")
    write_rows(_BASELINE_COLUMNS, _baseline_rows(event)[:_MOST_BASELINES_SHOWN], "table", sys.stdout)


def run(arguments: argparse.Namespace) -> int:
    sites, times_ns, saved = read_event(arguments.file, arguments.date_order)
    if len(sites) < 3:
        raise InputError(f"{arguments.file}: an event needs at least three stations, and this has {len(sites)}")
    announce_solver(tell)
    speed, path_error = chosen_wave(arguments.speed, arguments.path_error, saved)
    fit = partial(solve, times_ns=times_ns, speed=speed, path_error_ns_per_km=path_error, sphere_km=arguments.sphere)
    event = solve_unless_swapped(arguments.file, sites, fit)
    solved = any(answer.plausible for answer in event.answers)
    if arguments.format == "json":
        print(json.dumps(_document(event), indent=2))
    elif arguments.format == "csv":
        write_rows(_COLUMNS, map(_row, event.answers), "csv", sys.stdout)
        if not solved:
            raise JobError(event.explanation)
    else:
        _print_event(event)
    return 0 if solved else 1
