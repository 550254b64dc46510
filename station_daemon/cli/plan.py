"""`sferic plan`: the accuracy and ambiguity that a layout of stations would give."""

import argparse
import sys
from pathlib import Path

from station_daemon.basics.errors import InputError
from station_daemon.cli.physics import add_path_error_argument, chosen_wave, tell, within
from station_daemon.formats.read.inputs import read_network
from station_daemon.planning import picture as drawing  # first, so that a missing extra is named by matplotlib
from station_daemon.planning.accuracy import USUAL_NOISE_PER_S, Layout
from station_daemon.planning.area import Area, area_around, suggest_station
from station_daemon.planning.summary import Plan, write_geojson, write_summary


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--stations", required=True, metavar="FILE", help="station, lat, lon, and optional sigma_ns, position_sigma_m")
    add("--range", type=within(1, 10_000), default=1000.0, metavar="KM", help="how far a station hears (default 1000)")
    noise = "each station's triggers a second that are no lightning (default %(default)g)"
    add("--noise", type=within(0.01, 1000), default=USUAL_NOISE_PER_S, metavar="PER_S", help=noise)
    add_path_error_argument(parser)
    edges = ("SOUTH", "WEST", "NORTH", "EAST")
    add("--area", type=float, nargs=4, metavar=edges, help="the area that matters (default: around the stations)")
    add("--picture", type=Path, metavar="FILE", help="a .png, .svg or .pdf (default with the table: sferic-plan.png)")
    add("--format", choices=["table", "geojson"], default="table", help="of standard output (default table)")


def run(arguments: argparse.Namespace) -> int:
    picture = arguments.picture or (Path("sferic-plan.png") if arguments.format == "table" else None)
    if picture and picture.suffix.lower() not in drawing.PICTURE_SUFFIXES:
        raise InputError(f"--picture {picture}: the name must end in one of {', '.join(drawing.PICTURE_SUFFIXES)}")
    if picture and not picture.parent.is_dir():
        raise InputError(f"--picture {picture}: there is no folder {picture.parent}")
    network = _network(arguments)
    area = _area(*arguments.area) if arguments.area else area_around(network.sites, network.range_km)
    plan = Plan(network, area, suggest_station(network, area, drawing.is_land))
    (write_geojson if arguments.format == "geojson" else write_summary)(plan, sys.stdout)
    if picture:
        sys.stdout.flush()
        drawing.draw_plan(plan, picture)
        tell(f"drew {picture}")
    return 0


def _network(arguments: argparse.Namespace) -> Layout:
    sites, saved = read_network(arguments.stations)
    if len({(site.lat, site.lon) for site in sites}) < 2:
        raise InputError(f"{arguments.stations}: one place is no layout; give three, or two to be shown a third")
    return Layout(sites, arguments.range, chosen_wave(None, arguments.path_error, saved)[1], arguments.noise)


def _area(south: float, west: float, north: float, east: float) -> Area:
    """From WEST eastward to EAST, which may cross the date line."""
    if not -90 <= south < north <= 90:
        raise InputError("--area is SOUTH WEST NORTH EAST, with SOUTH below NORTH and both within 90 degrees")
    if not (-180 <= west <= 360 and -180 <= east <= 360) or west == east:
        raise InputError("--area is SOUTH WEST NORTH EAST, with two different longitudes from -180 to 360")
    start = (west + 180) % 360 - 180
    return Area(south, start, north, start + ((east - west) % 360 or 360))
