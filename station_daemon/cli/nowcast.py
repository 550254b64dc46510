"""`sferic nowcast`: replay the forecast over a file of strokes."""

import argparse
import sys
from collections.abc import Iterator

import numpy as np

from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import format_time
from station_daemon.formats.read.catalogues import read_strokes
from station_daemon.formats.read.inputs import add_date_order, read_places
from station_daemon.formats.write.rows import ROW_FORMATS, write_rows
from station_daemon.nowcast.chance import ChanceModel, outlook
from station_daemon.nowcast.nowcaster import both_solutions, by_minute, sources_of
from station_daemon.nowcast.sphere import to_points

_COLUMNS = ("time", "time_ns", "place", "chance", "arrival")
_NEGLIGIBLE = 0.001


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("strokes", help="a table of time, lat and lon, an export or UALF; - for standard input")
    parser.add_argument("--places", required=True, metavar="FILE", help="a table of name, lat, lon and radius_km")
    add_date_order(parser)
    parser.add_argument("--format", choices=ROW_FORMATS, default="table")


def _rows(arguments: argparse.Namespace) -> Iterator[tuple[str, int, str, float, str | None]]:
    places, strokes = read_places(arguments.places), read_strokes(arguments.strokes, arguments.date_order)
    model = ChanceModel()
    lat, lon, radii_km = np.array([(place.lat, place.lon, place.radius_km) for place in places]).T
    centres = to_points(lat, lon)
    for now_ns, patches in by_minute(*both_solutions(strokes)):
        forecast, time = outlook(sources_of(patches, model), centres, radii_km, model), format_time(now_ns)
        for index in np.flatnonzero(forecast.chance >= _NEGLIGIBLE).tolist():
            chance = round(float(forecast.chance[index]), 3)
            yield time, now_ns, places[index].name, chance, forecast.arrival(index, now_ns)


def run(arguments: argparse.Namespace) -> int:
    if arguments.strokes == arguments.places == "-":
        raise InputError("only one of the two files can be standard input")
    write_rows(_COLUMNS, _rows(arguments), arguments.format, sys.stdout)
    return 0
