"""`sferic tune`: watch the comparator while its threshold is set."""

import argparse
import logging
import shutil
import sys
import time
from collections.abc import Generator
from contextlib import closing, suppress
from math import inf
from pathlib import Path

from station_daemon.basics.config import load
from station_daemon.basics.errors import InputError, JobError
from station_daemon.cli.doctor import is_running
from station_daemon.clock.recent import WINDOW_S, Activity
from station_daemon.records.edges import Waveform
from station_daemon.station.checks import tuning_problem
from station_daemon.station.config import StationConfig
from station_daemon.station.local_socket import ask_daemon
from station_daemon.station.sensing import trial
from station_daemon.station.tuning_screen import describe

_Readings = Generator[tuple[Activity, str], None, None]  # one a second, each with what keeps it from being used

_HOME, _CLEAR_LINE, _CLEAR_BELOW = "\x1b[H", "\x1b[K", "\x1b[J"
_LONGEST_REPORT_S = 60  # a TICC's start and a window, twice over


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, required=True, metavar="FILE", help="the station's TOML file")
    parser.add_argument("--seconds", type=float, metavar="N", help="stop after this long, and not at Ctrl-C")


def _from_daemon(state_dir: Path) -> _Readings:
    while answer := ask_daemon(state_dir, "activity"):
        (*counts, waveforms), problem = answer
        waveforms = [(age_s, Waveform(bytes.fromhex(samples), *rest)) for age_s, (samples, *rest) in waveforms]
        yield Activity._make([*counts, waveforms]), problem
    raise JobError(
        "the station's daemon has stopped or does not answer: run `sudo systemctl restart sferic-station`, "
        "which it also needs after an upgrade"
    )


def _from_port(config: StationConfig) -> _Readings:
    next_s = time.monotonic() + 1
    with closing(trial(config)) as turns:
        for sensing in turns:
            if time.monotonic() >= next_s:
                yield sensing.timing.activity(), tuning_problem(sensing)
                next_s = time.monotonic() + 1


def run(arguments: argparse.Namespace) -> int:
    if arguments.seconds is not None and not arguments.seconds > 0:
        raise InputError("--seconds must be more than 0")
    config = load(arguments.config, StationConfig)
    logging.getLogger("station_daemon").setLevel(logging.ERROR)  # the screen says it all
    is_live, has_daemon = sys.stdout.isatty(), is_running(config.station.state_dir)
    title = f"Station {config.station.id}, read from {'its running daemon' if has_daemon else 'its port'}."
    deadline_s = time.monotonic() + (arguments.seconds or (inf if is_live else _LONGEST_REPORT_S))
    readings = _from_daemon(config.station.state_dir) if has_daemon else _from_port(config)
    lines: list[str] = []
    problem = ""
    with closing(readings), suppress(KeyboardInterrupt):
        for activity, problem in readings:
            columns, rows = shutil.get_terminal_size()
            lines = describe(activity, problem, config.sensor.full_scale_v_m, max(40, columns))
            if is_live:
                screen = [f"{title} Ctrl-C ends.", "", *lines][: rows - 1]
                print(_HOME + "".join(f"{_CLEAR_LINE}{line}\n" for line in screen), end=_CLEAR_BELOW, flush=True)
            is_complete = problem or activity.span_s >= WINDOW_S
            if time.monotonic() > deadline_s or (is_complete and not is_live and not arguments.seconds):
                break
    if not is_live:
        print(title, "", *lines, sep="\n")
    return 1 if problem else 0
