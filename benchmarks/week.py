"""Central's memory over a simulated week: six stations, a place, and storms near and far that come and go.

Exits 1 if it has grown by more than 2% since the end of the second day.
"""

import argparse
import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
from played_network import PlayedNetwork, PlayedStorm, StationCondition

from hardware_sim.geodesy import moved
from station_daemon.central.config.places import PlaceConfig

CENTRE = 47.0, 8.0
MOST_GROWTH = 0.02
_STORMS = ((0.15, 0, 300), (0.5, 1300, 3000))  # the share of the hours that have one, and its least and most km


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=7)
    days, rng, sizes_mb = parser.parse_args().days, np.random.default_rng(1), []
    logging.disable(logging.WARNING)
    sites = {f"s{k}": moved(*CENTRE, 60 * k, rng.uniform(120e3, 250e3)) for k in range(6)}
    places = [PlaceConfig(name="Field", lat=CENTRE[0], lon=CENTRE[1])]
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        network = PlayedNetwork(Path(folder), sites, places)
        for station in network.stations.values():
            station.condition = StationCondition(noise_per_s=0.5)
        for day in range(1, days + 1):
            for _ in range(24):
                ranges_km = [rng.uniform(least, most) for share, least, most in _STORMS if rng.random() < share]
                network.storms = [PlayedStorm(*moved(*CENTRE, rng.uniform(0, 360), 1e3 * km)) for km in ranges_km]
                network.play(3600)
                for station in network.stations.values():
                    station.acknowledged_ns.clear()  # the player's own record
            sizes_mb.append(psutil.Process().memory_info().rss / 1e6)
            print(f"day {day}: {sizes_mb[-1]:.1f} MB, {network.core.health.counters['strokes']:,} strokes", flush=True)
        network.core.abandon()
    return int(sizes_mb[-1] > (1 + MOST_GROWTH) * sizes_mb[:2][-1])


if __name__ == "__main__":
    sys.exit(main())
