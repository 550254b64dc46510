"""`sferic retire`: shut a station out and take it off the map. Its data stays."""

import argparse

from station_daemon.basics.station_ids import typed_id
from station_daemon.cli.setup import add_root_argument
from station_daemon.enrolment.changes import changing
from station_daemon.enrolment.membership import put_into_effect, retire


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "id", type=typed_id, metavar="ID", help="a station's id, homeassistant, reader, or another central's login"
    )
    parser.add_argument("--force", action="store_true", help="retire a station that has no password here")
    add_root_argument(parser)


def run(arguments: argparse.Namespace) -> int:
    with changing(arguments.root) as changes:
        outcome = retire(changes, arguments.id, arguments.force)
        put_into_effect(changes)
    print(outcome)
    return 0
