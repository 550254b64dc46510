"""What a restart of one of three stations costs a place, and whether a flash can hide in it. In simulated time.

A restart costs either some seconds or, if the two other stations cannot rule a stroke out, the whole all-clear time.
Exits 1 if the place is all clear after a flash that both of those stations heard.
"""

import argparse
import logging
import statistics
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from played_network import PlayedNetwork, PlayedStorm, StationCondition

from hardware_sim.geodesy import moved
from station_daemon.central.config.places import PlaceConfig

SITES = {"taraz": (42.8984, 71.3980), "balkhash": (46.8481, 74.9950), "almaty": (43.2567, 76.9286)}
PLACE = PlaceConfig(name="Field", lat=44.3, lon=74.4, all_clear_minutes=0.6)
RESTART_S, JUDGED_S = 12, 15  # the second is after the station's return
USUAL_WAIT_S = 1800
# Each station's noise a second, and the ranges of a storm from the place in km.
WEATHERS = {
    "fair, 1 noise trigger a second": (1.0, None),
    "fair, 3 a second": (3.0, None),
    "fair, 10 a second": (10.0, None),
    "3 a second and a storm 100 to 1,500 km away": (3.0, (100, 1500)),
}


def _restart(network: PlayedNetwork, name: str, strokes: int) -> list[str]:
    """The place's states from the start of a restart, half-way through which a flash has so many strokes."""
    station = network.stations[name]
    sound, station.condition = station.condition, replace(station.condition, listens=0)
    states = network.play(RESTART_S // 2)
    if strokes:
        network.flash(PlayedStorm(PLACE.lat, PLACE.lon), strokes)
    states += network.play(RESTART_S // 2)
    station.condition = sound
    return states + network.play(JUDGED_S)


def _measure(noise_per_s: float, ranges_km: tuple[float, float] | None, restarts: int, seed: int) -> tuple[str, int]:
    rng, costs_s, held, early, skipped = np.random.default_rng(seed), [], 0, 0, 0
    with tempfile.TemporaryDirectory() as folder:
        network = PlayedNetwork(Path(folder), SITES, [PLACE], seed)
        for station in network.stations.values():
            station.condition = StationCondition(noise_per_s=noise_per_s)
        for trial in range(restarts + restarts // 4):
            if ranges_km:
                where = moved(PLACE.lat, PLACE.lon, rng.uniform(0, 360), rng.uniform(*ranges_km) * 1000)
                network.storms = [PlayedStorm(*where, flashes_per_s=0.5, radius_km=30)]
            if not any(network.play(1) == ["all_clear"] for _ in range(120)):
                skipped += 1
                continue
            strokes = int(rng.geometric(1 / 3.7)) if trial >= restarts else 0
            states = _restart(network, str(rng.choice(list(SITES))), strokes)
            if strokes:
                early += "all_clear" in states[RESTART_S:]
            elif states[-1] == "all_clear":
                costs_s.append(len(states) - states.count("all_clear"))
            else:
                held += 1
        network.core.abandon()
    mean_s = (sum(costs_s) + held * USUAL_WAIT_S) / (len(costs_s) + held)
    words = (
        f"{len(costs_s)} cost a median of {statistics.median(costs_s or [0]):.0f} s and {held} the whole wait; "
        f"with one a day and 30 minutes to wait, {mean_s / 86_400:.2%} of quiet time is unknown; "
        f"{early} of {restarts // 4} hidden flashes gave an early all-clear"
    )
    return words + (f"; {skipped} were left out, as the place was not clear beforehand" if skipped else ""), early


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--restarts", type=int, default=100, help="in each weather")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    any_early = 0
    for weather, (noise_per_s, ranges_km) in WEATHERS.items():
        words, early = _measure(noise_per_s, ranges_km, arguments.restarts, arguments.seed)
        print(f"{weather}: {words}", flush=True)
        any_early |= bool(early)
    return any_early


if __name__ == "__main__":
    sys.exit(main())
