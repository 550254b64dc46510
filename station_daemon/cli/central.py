"""`sferic central`: subscribe, locate, store, publish and serve the map."""

import argparse
import signal
from pathlib import Path

from station_daemon.basics.config import load
from station_daemon.central.config.central import CentralConfig
from station_daemon.runtime.logs import start_logging
from station_daemon.runtime.privacy import create_files_privately, keep_private

_STATE_FILES = ("archive.sqlite*", "damaged-*.sqlite*", "replaced-*.sqlite", "notified.json")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, required=True, metavar="FILE", help="central's TOML file")


def run(arguments: argparse.Namespace) -> int:
    config = load(arguments.config, CentralConfig)
    start_logging()
    create_files_privately()
    keep_private(arguments.config, config.mqtt.password_file, config.mqtt.key_file)
    keep_private(*(path for to in config.forward for path in (to.mqtt.password_file, to.mqtt.key_file)))
    keep_private(*(recipient.url_file for recipient in config.notify))
    keep_private(*(path for pattern in _STATE_FILES for path in config.central.state_dir.glob(pattern)))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until central can reload, lest an early request end it
    from station_daemon.central.service import Central  # slow to import, so a mistake in the config is told first

    Central(config, arguments.config.absolute()).run()
    return 0
