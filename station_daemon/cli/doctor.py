"""`sferic doctor`: check a station or a central step by step, and say how to mend what fails."""

import argparse
import logging
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from station_daemon.basics.config import load, parse_toml, read_text
from station_daemon.basics.errors import JobError
from station_daemon.enrolment.expiry import check_certificates
from station_daemon.runtime.checkup import Check, Verdict, check
from station_daemon.runtime.logs import say
from station_daemon.runtime.service import is_claimed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, required=True, metavar="FILE", help="a station's or central's TOML file")
    parser.add_argument(
        "--seconds", type=float, default=20, metavar="N", help="how long to try a daemon's parts if it is not running"
    )


class Examination(NamedTuple):
    role: str
    running: bool
    checks: list[Check]


def is_running(state_dir: Path) -> bool:
    try:
        return is_claimed(state_dir)
    except PermissionError:
        raise JobError(f"cannot look into {state_dir}: run this with sudo") from None


def _announce(running: bool, seconds: float, tell: Callable[[str], object]) -> None:
    trial = f"The daemon is not running: trying its parts for up to {seconds:g} s."
    tell("The daemon is running: reading its state." if running else trial)


def examine(path: Path, seconds: float, tell: Callable[[str], object] = lambda _: None) -> Examination:
    logging.getLogger("station_daemon").setLevel(logging.ERROR)  # the checks say it all
    if parse_toml(read_text(path), path).keys() & {"station", "sensor", "gpsd"}:
        from station_daemon.station import doctor
        from station_daemon.station.config import StationConfig

        station = load(path, StationConfig)
        role, mqtt, running = "station", station.mqtt, is_running(station.station.state_dir)
        _announce(running, doctor.longest_wait_s(station, seconds), tell)
        checks = doctor.examine(station, running, seconds)
    else:
        from station_daemon.central.config.central import CentralConfig
        from station_daemon.cli import doctor_central

        central = load(path, CentralConfig)
        role, mqtt, running = "central", central.mqtt, is_running(central.central.state_dir)
        _announce(running, seconds, tell)
        checks = doctor_central.examine(central, running, seconds)
    return Examination(role, running, [check("config", "", str(path)), *check_certificates(mqtt, role), *checks])


def is_well(checks: list[Check]) -> bool:
    return all(step.verdict in (Verdict.OK, Verdict.WARNING) for step in checks)


def show(checks: list[Check]) -> None:
    width = max(len(step.step) for step in checks)
    for step in checks:
        print(f"{step.verdict:8} {step.step:{width}}  {step.words}", flush=True)


def run(arguments: argparse.Namespace) -> int:
    role, running, checks = examine(arguments.config, arguments.seconds, say)
    show(checks)
    if not is_well(checks):
        return 1
    verdict = "All is well." if all(step.verdict is Verdict.OK for step in checks) else "It works, but see the warning."
    print(verdict if running else f"{verdict} Start it with: sudo systemctl enable --now sferic-{role}")
    return 0
