"""`sferic invite`: make a login, and write to standard output one file with all that its user needs."""

import argparse
import os
import stat
import sys
from contextlib import suppress

from station_daemon.basics.station_ids import typed_id
from station_daemon.cli.setup import add_root_argument
from station_daemon.enrolment.changes import changing
from station_daemon.enrolment.membership import invite, invite_central, put_into_effect


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "id", type=typed_id, metavar="ID", help="a station's id, homeassistant, reader, or a name for another central"
    )
    parser.add_argument(
        "--stations",
        nargs="+",
        type=typed_id,
        metavar="STATION",
        help="make ID the login of another central, which passes these on",
    )
    parser.add_argument("--new-password", action="store_true", help="make its earlier invitations useless")
    add_root_argument(parser)


def _write_privately(text: str) -> None:
    with suppress(OSError):  # a memory stick has no permissions
        if stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode):
            os.fchmod(sys.stdout.fileno(), 0o600)
    print(text, end="", flush=True)


def run(arguments: argparse.Namespace) -> int:
    with changing(arguments.root) as changes:
        if arguments.stations:
            stations = [name for word in arguments.stations for name in word.split(",") if name]
            text = invite_central(changes, arguments.id, stations, arguments.new_password)
        else:
            text = invite(changes, arguments.id, arguments.new_password)
        put_into_effect(changes, lambda: _write_privately(text))
    return 0
