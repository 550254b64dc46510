"""How many times faster than real time a field test of six stations runs: the demo's network and weather."""

import argparse
import tempfile
import time
from pathlib import Path

from hardware_sim.cli import demo_network as demo
from hardware_sim.progress import say
from hardware_sim.simulated import run_simulated
from hardware_sim.world import World
from station_daemon.locate.locator import warm_up

LEAST_SPEED = 50


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600, help="of weather")
    seconds = parser.parse_args().seconds
    warm_up(say)
    with tempfile.TemporaryDirectory() as folder:
        wall_s, cpu_s = time.perf_counter(), time.process_time()
        outcome = run_simulated(World(demo.scenario(seconds)), Path(folder))
        wall_s, cpu_s = time.perf_counter() - wall_s, time.process_time() - cpu_s
    triggers = sum(len(station.stored_ns) for station in outcome.stations.values())
    print(f"{len(outcome.stations)} stations with waveforms, {seconds} s, {triggers:,} triggers")
    print(f"located {len(outcome.matches):,} of {len(outcome.truth.strokes):,} strokes")
    print(
        f"{seconds / wall_s:.0f} times real time ({seconds / cpu_s:.0f} by CPU time); at least {LEAST_SPEED} is asked"
    )
    return int(seconds / wall_s < LEAST_SPEED)


if __name__ == "__main__":
    raise SystemExit(main())
