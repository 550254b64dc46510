"""`sferic nowcast`: replay the forecast over a file of strokes."""

import argparse
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import format_time
from station_daemon.formats.read.catalogues import read_strokes
from station_daemon.formats.read.inputs import add_date_order, read_places
from station_daemon.formats.write.rows import ROW_FORMATS, write_rows
from station_daemon.nowcast.chance import AHEAD_MIN, FITTED_RADIUS_KM, outlook
from station_daemon.nowcast.nowcaster import both_solutions, by_minute
from station_daemon.nowcast.record import Record
from station_daemon.nowcast.sphere import to_points

_COLUMNS = ("time", "time_ns", "place", "chance", "arrival")
_NEGLIGIBLE = 0.001


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("strokes", help="a table of time, lat and lon, an export or UALF; - for standard input")
    parser.add_argument("--places", required=True, metavar="FILE", help="a table of name, lat, lon and radius_km")
    add_date_order(parser)
    parser.add_argument("--format", choices=ROW_FORMATS, default="table")


def _record_lines(summary: dict[str, Any]) -> Iterator[str]:
    if not summary["cases"]:
        yield f"The forecast could not check itself, which takes over {AHEAD_MIN} minutes of lightning."
        return
    yield (
        f"The forecast checked {summary['cases']:,} of its own chances, at points near the lightning, "
        f"from {summary['first_day']} to {summary['last_day']}."
    )
    yield f"A stroke came within {FITTED_RADIUS_KM:g} km in {summary['struck']:,} of them."
    yield f"{'chances':>11}  {'cases':>9}  {'forecast':>8}  {'came true':>9}"
    for band in summary["bands"]:
        if band["cases"]:
            span = f"{100 * band['from']:.0f} to {band['to']:.0%}"
            yield f"{span:>11}  {band['cases']:>9,}  {band['mean_chance']:>8.0%}  {band['came_true']:>9.0%}"
    if summary["skill"] is None:
        yield "These are too few to measure its skill against the range ring."
    else:
        yield f"Its skill against the range ring is {summary['skill']:+.2f}, where 0 is as good and 1 is perfect."


def run(arguments: argparse.Namespace) -> int:
    if arguments.strokes == arguments.places == "-":
        raise InputError("only one of the two files can be standard input")
    places, strokes = read_places(arguments.places), read_strokes(arguments.strokes, arguments.date_order)
    lat, lon, radii_km = np.array([(place.lat, place.lon, place.radius_km) for place in places]).T
    centres, record = to_points(lat, lon), Record()
    last_ns = int(strokes["time_ns"].max()) if len(strokes["time_ns"]) else 0

    def rows() -> Iterator[tuple[str, int, str, float, str | None]]:
        nonlocal record
        for now_ns, nowcast in by_minute(*both_solutions(strokes)):
            if now_ns <= last_ns:  # the file does not say that the sky was quiet after its end
                record = nowcast.record
            forecast, time = outlook(nowcast.sources, centres, radii_km, nowcast.model), format_time(now_ns)
            for index in np.flatnonzero(forecast.chance >= _NEGLIGIBLE).tolist():
                chance = round(float(forecast.chance[index]), 3)
                yield time, now_ns, places[index].name, chance, forecast.arrival(index, now_ns)

    write_rows(_COLUMNS, rows(), arguments.format, sys.stdout)
    sys.stdout.flush()
    print(*_record_lines(record.summary()), sep="\n", file=sys.stderr)
    return 0
