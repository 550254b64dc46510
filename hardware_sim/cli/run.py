"""`sferic-sim run`: a simulated field test, scored against its truth."""

import argparse
import os
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from hardware_sim.cli.common import claim_folder, stop_on_signals, whole_number
from hardware_sim.live.network import LiveNetwork
from hardware_sim.live.own_broker import read_broker
from hardware_sim.progress import progress_bar, say
from hardware_sim.scenario import Scenario
from hardware_sim.scoring.outcome import RunResult
from hardware_sim.scoring.score import score, score_table, verdict
from hardware_sim.simulated import run_simulated
from hardware_sim.world import World
from station_daemon.basics.config import load, read_text
from station_daemon.basics.errors import InputError
from station_daemon.locate.locator import warm_up

_QUIET_S = 6  # longer than a station waits before it sends a backlog again


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", type=Path, metavar="SCENARIO.toml", help="the network, weather, faults and limits")
    parser.add_argument("--seed", type=whole_number(0), metavar="N", help="instead of the scenario's")
    parser.add_argument("--report", type=Path, metavar="FILE", help="the HTML report (default: SCENARIO.html, here)")
    parser.add_argument("--live", action="store_true", help="in real time, through real processes and serial ports")
    parser.add_argument("--broker", metavar="URL|FILE", help="with --live: your own broker, or a file with its [mqtt]")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the archive, and any logs, in this new folder")


def _check_outputs(report: Path, arguments: argparse.Namespace) -> None:
    """Before the run, so that a slip does not waste it."""
    if report.is_dir() or not os.access(report if report.exists() else report.parent, os.W_OK):
        raise InputError(f"cannot write the report to {report}: give another --report")
    if report.exists() and report.samefile(arguments.scenario):
        raise InputError(f"the report would replace the scenario {report}: give another --report")
    claim_folder(arguments.keep)


def _live(world: World, arguments: argparse.Namespace) -> RunResult:
    own_broker = read_broker(arguments.broker) if arguments.broker else None
    with ExitStack() as stack:
        say(f"Starting central and {len(world.rigs)} stations.")
        network = LiveNetwork(world, stack, own_broker=own_broker, keep=arguments.keep)
        network.start()
        say(f"The weather begins. The map is at {network.map_url}")
        with progress_bar(world.seconds) as show_progress:
            while network.run_s < world.seconds:
                network.play_second()
                show_progress(network.run_s, len(world.truth.strokes), len(network.published_ns))
        say("Waiting for the last triggers.")
        return network.finish(_QUIET_S)


def _simulated(world: World, keep: Path | None) -> RunResult:
    warm_up(say)
    with tempfile.TemporaryDirectory(prefix="sferic-sim-") as scratch:
        began_s = time.monotonic()
        outcome = run_simulated(world, keep or Path(scratch))
    took_s = time.monotonic() - began_s
    say(f"Simulated {world.seconds:,} s in {took_s:.1f} s, {world.seconds / took_s:.0f} times real time.")
    return outcome


def run(arguments: argparse.Namespace) -> int:
    if arguments.broker and not arguments.live:
        raise InputError("--broker needs --live: simulated time uses no broker")
    path: Path = arguments.scenario
    scenario, source = load(path, Scenario), read_text(path)
    if arguments.seed is not None:
        scenario = replace(scenario, seed=arguments.seed)
    world, report = World(scenario), arguments.report or Path(f"{path.stem}.html")
    _check_outputs(report, arguments)
    stop_on_signals()
    outcome = _live(world, arguments) if arguments.live else _simulated(world, arguments.keep)
    figures, title = score(outcome), scenario.title or path.stem
    from hardware_sim.scoring.report.page import render_report  # slow to import, so a mistake is told first

    report.write_text(render_report(outcome, figures, title, source), encoding="utf-8")
    print(f"{title} (simulated, seed {scenario.seed})\n\n{score_table(figures)}\n\n{verdict(figures)}.")
    say(f"The report is in {report}")
    return int(any(figure.missed for figure in figures))
