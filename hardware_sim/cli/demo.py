"""`sferic-sim demo`: a whole simulated network on this machine."""

import argparse
from contextlib import ExitStack

from hardware_sim.cli import demo_network as demo
from hardware_sim.cli.common import first_interrupt, open_browser, stop_on_signals, whole_number
from hardware_sim.live.gpsd import find_gpsd
from hardware_sim.live.network import LiveNetwork
from hardware_sim.progress import say
from hardware_sim.scoring.outcome import RunResult
from hardware_sim.scoring.score import score, score_table
from hardware_sim.world import World
from station_daemon.basics.errors import JobError
from station_daemon.locate.locator import warm_up

_QUIET_S = 3
_PRELUDE_FROM_S = 60  # a shorter demo is a check of the install, and should be quick


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seconds", type=whole_number(1), metavar="N", help="of weather (default: until Ctrl-C)")
    parser.add_argument("--no-browser", action="store_true", help="print the map's address, but do not open it")


def _watch(network: LiveNetwork) -> RunResult:
    commentary = demo.Commentary(network.world.truth.strokes)

    def tell() -> None:
        while network.news:
            if line := commentary.line(*network.news.popleft()):
                print(line, flush=True)

    print(demo.HEADING, flush=True)
    with first_interrupt() as interrupted:
        while network.run_s < network.world.seconds and not interrupted.is_set():
            network.play_second()
            tell()
        outcome = network.finish(_QUIET_S)
    tell()
    return outcome


def run(arguments: argparse.Namespace) -> int:
    world = World(demo.scenario(arguments.seconds), demo.RENEW_CELLS_S)
    stop_on_signals()
    gpsd = "real gpsds" if find_gpsd() else "a stand-in for gpsd"
    say(f"Starting a broker, central and {len(world.rigs)} stations in Central Asia, on simulated boards and {gpsd}.")
    prelude = None
    if world.seconds >= _PRELUDE_FROM_S:
        warm_up(say)
        say(f"The storms' last {demo.PRELUDE_S // 60} minutes are played first, as fast as this machine can.")
        prelude = demo.Prelude()
    with ExitStack() as stack:
        network = LiveNetwork(world, stack, places=demo.PLACES, prelude=prelude)
        network.start()
        url = f"{network.map_url}?minutes=20"
        say(f"The map is at {url}")
        say('There, press "Pick on map" and tap just east of a storm, to see the forecast and the thunder for a place.')
        network.invite_failures()
        say("Ctrl-C ends the demo and shows its score.\n")
        if not arguments.no_browser:
            open_browser(url)
        outcome = _watch(network)
    print(f"\nScore of {world.seconds:,} s of simulated lightning\n\n{score_table(score(outcome))}")
    if not outcome.matches and any(map(outcome.audible, outcome.truth.strokes)):
        raise JobError("no stroke was located")
    return 0
