"""`sferic notify`: send a test message to each of the config's recipients."""

import argparse
import sys
from pathlib import Path

from station_daemon.basics.config import load
from station_daemon.basics.errors import InputError
from station_daemon.central.config.central import CentralConfig
from station_daemon.central.places.notify.notifier import recipients_of
from station_daemon.central.places.notify.wording import TEST_NOTICE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, required=True, metavar="FILE", help="central's TOML file")


def run(arguments: argparse.Namespace) -> int:
    recipients = recipients_of(load(arguments.config, CentralConfig).notify)
    if not recipients:
        raise InputError(f"{arguments.config} has no [[notify]] table, so there is nobody to send to")
    failures = 0
    for recipient in recipients:
        causes = recipient.send(TEST_NOTICE, set())
        print(f"{recipient.name}: {'FAILED' if causes else 'sent'}", flush=True)
        failures += bool(causes)
        for cause in causes:
            print(f"  {cause.words}", file=sys.stderr)
    return int(failures > 0)
