"""`sferic setup`: write the config and what goes with it, start the service, and check it."""

import argparse
import sys
import time
from contextlib import suppress
from pathlib import Path

from station_daemon.basics.config import SettingError, load
from station_daemon.basics.errors import InputError, JobError
from station_daemon.basics.station_ids import typed_id
from station_daemon.cli import doctor
from station_daemon.drivers import DRIVERS
from station_daemon.enrolment import station
from station_daemon.enrolment.changes import Changes, changing
from station_daemon.enrolment.invitation import read_invitation
from station_daemon.enrolment.tls_text import plain_host
from station_daemon.enrolment.units import (
    close_config,
    commands_left,
    config_path,
    has_systemd,
    run_commands,
    secrets_folder,
    start_commands,
)
from station_daemon.runtime.logs import say
from station_daemon.runtime.privacy import keep_private

_SETTLE_S = 60  # a station with a fix locks in about 20 s
_START_BROKER = ["systemctl enable mosquitto", "systemctl reset-failed mosquitto", "systemctl restart mosquitto"]
_ROLE_OF_FLAG = dict.fromkeys(["host", "renew"], "central") | dict.fromkeys(
    ["invite", "id", "driver", "port"], "station"
)
_CLASHES = [("host", "broker"), ("renew", "broker"), ("invite", "broker"), ("invite", "id")]


def add_root_argument(parser: argparse.ArgumentParser) -> None:
    words = "work on the files under this folder, and touch no service"
    parser.add_argument("--root", type=Path, default=Path("/"), metavar="DIR", help=words)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("role", choices=("station", "central"))
    add_root_argument(parser)
    parser.add_argument("--start", action=argparse.BooleanOptionalAction, help="start the services without asking")
    parser.add_argument("--force", action="store_true", help="replace a unit, rule, station id or broker that differs")
    server = parser.add_argument_group("central")
    server.add_argument("--host", metavar="NAME", help="secure a broker here, which stations reach by this name")
    server.add_argument("--renew", action="store_true", help="renew that broker's certificate")
    roof = parser.add_argument_group("a station")
    roof.add_argument("--invite", type=Path, metavar="FILE", help="the file from `sferic invite`")
    roof.add_argument("--driver", choices=DRIVERS, help="its device; with --invite, found if left out")
    roof.add_argument("--port", type=Path, help="its serial port; with --invite, found if left out")
    by_hand = parser.add_argument_group("with a broker that you run yourself")
    by_hand.add_argument("--broker", metavar="URL", help="such as mqtts://broker.example.org")
    by_hand.add_argument("--id", type=typed_id, help="a station's name in the network")


def _check_flags(arguments: argparse.Namespace) -> None:
    given = {flag for flag, value in vars(arguments).items() if value is not None and value is not False}
    for flag, role in _ROLE_OF_FLAG.items():
        if flag in given and role != arguments.role:
            raise InputError(f"--{flag} is for `sferic setup {role}`")
    for first, second in _CLASHES:
        if given >= {first, second}:
            raise InputError(f"--{first} and --{second} cannot be used together")
    if "host" in given and not plain_host(arguments.host):
        raise InputError("--host must be a DNS name or an IP address, with no port, such as broker.example.org")


def _plan(changes: Changes, arguments: argparse.Namespace) -> tuple[list[str], str]:
    """Returns the commands that start the service, and the user's next step."""
    commands, next_step = [], ""
    if arguments.role == "central":
        from station_daemon.enrolment import server  # a station lacks central's dependencies

        if arguments.host or arguments.renew:
            host = arguments.host and plain_host(arguments.host)
            host = server.set_up_with_broker(changes, host, arguments.renew, arguments.force)
            next_step = f"Open TCP port {server.broker_port(changes)} of {host} to the stations. "
            next_step += "Add each with: sferic invite ID > ID.invite"
        else:
            server.set_up_by_hand(changes, arguments.broker, arguments.force)
    else:
        sensor = station.SensorChoice(arguments.driver, arguments.port and arguments.port.absolute())
        if arguments.invite:
            commands = station.set_up_from(changes, read_invitation(arguments.invite), sensor, arguments.force)
            keep_private(arguments.invite)
            next_step = f"Delete {arguments.invite}, since it holds the station's password."
        else:
            commands = station.set_up_by_hand(changes, arguments.id, arguments.broker, sensor, arguments.force)
    return [*commands, *start_commands(arguments.role)], next_step


def _wants_start(changes: Changes, arguments: argparse.Namespace) -> bool:
    if not has_systemd(changes):
        if arguments.start:
            raise InputError("--start needs a running systemd, and cannot be used with --root")
        return False
    if arguments.start is not None or arguments.renew:
        return arguments.start is not False
    if not ((arguments.host or arguments.invite) and sys.stdin.isatty()):
        return False
    services = "Mosquitto and central" if arguments.host else "the station"
    print(f"Start {services} now, and at every boot? [Y/n] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().lower().strip(" ") in ("\n", "y\n", "yes\n")


def _apply_with_broker(changes: Changes, first: list[str]) -> None:
    """If Mosquitto will not start on the new files, it gets its old ones back."""
    try:
        changes.apply(lambda: run_commands([*first, *_START_BROKER]))
    except JobError as error:
        with suppress(JobError):
            run_commands(_START_BROKER[1:])
        raise JobError(f"{error} See also /var/log/mosquitto/mosquitto.log. No file was changed.") from None


def is_locating(config: Path) -> bool:
    """By central's own report, so that asking disturbs nothing."""
    from station_daemon.central.archive.reader import ArchiveReader
    from station_daemon.central.config.central import CentralConfig

    with suppress(InputError, JobError), ArchiveReader(load(config, CentralConfig).central.state_dir) as archive:
        health = archive.health()
        return health is not None and not health.problem(time.time_ns())
    return False


def _check_service(role: str) -> bool:
    """Whether it came up well. Central's stations are not part of setting it up."""
    say(f"Waiting up to {_SETTLE_S} s for it to settle, then running `sferic doctor`.")
    deadline_s = time.monotonic() + _SETTLE_S
    # Until then doctor would try central's login, and so throw it off the broker again and again.
    while role == "central" and not is_locating(config_path(role)) and time.monotonic() < deadline_s:
        time.sleep(1)
    while True:
        checks = doctor.examine(config_path(role), seconds=5).checks
        is_well = doctor.is_well([step for step in checks if not step.step.startswith("station")])
        if is_well or time.monotonic() > deadline_s:
            doctor.show(checks)
            return is_well
        time.sleep(2)


def run(arguments: argparse.Namespace) -> int:
    _check_flags(arguments)
    role, has_broker = arguments.role, bool(arguments.host or arguments.renew)
    with changing(arguments.root) as changes:
        try:
            commands, next_step = _plan(changes, arguments)
        except SettingError as error:
            raise InputError(f"--{error.key.replace('url', 'broker')} {error.problem}") from None
        sharing, start = close_config(changes, role), _wants_start(changes, arguments)
        # At once where it can be, so that a service which is already enabled survives a reboot.
        at_once, commands = (sharing, commands) if has_systemd(changes) else ([], [*sharing, *commands])
        if start and has_broker:
            _apply_with_broker(changes, at_once)
        else:
            changes.apply(lambda: run_commands(at_once))
    print(*changes.report, sep="\n", flush=True)
    check_again = f"sferic doctor --config {config_path(role)}"
    if start:
        if role == "central":
            say("Central's first start compiles the locator, which can take a few minutes.")
        run_commands(commands)
        if not _check_service(role):
            raise JobError(f"the {role} is set up and running, but not yet well: mend that, then run `{check_again}`")
    else:
        first = (
            "To start it" if next_step else f"Check the config, put its [mqtt] files in {secrets_folder(role)}, then"
        )
        print(f"\n{first}:\n{commands_left([*_START_BROKER * has_broker, *commands, check_again])}")
    if next_step and not arguments.renew:
        print(f"\n{next_step}")
    return 0
