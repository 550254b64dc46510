"""Random networks, faults and storms through central's core, over simulated days.

Exits 1 if a place is all clear under a storm that has lasted a minute, or too soon after one, or if an acknowledged
trigger is missing.
Prints the share of quiet time for which the place was needlessly unknown.
"""

import argparse
import logging
import math
import sys
import tempfile
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from played_network import PlayedNetwork, PlayedStorm, StationCondition

from hardware_sim.geodesy import moved
from station_daemon.central.config.places import PlaceConfig

STORM_NOTICED_S = 60
_LULL_S = 60  # between two flashes of the sparsest storm, at most
_GPS_WEEK_ROLLOVER_S = 1024 * 7 * 86_400
STATION_FAULTS: dict[str, dict[str, Any]] = {
    "silent": {"hears": 0.0, "noise_per_s": 0.0},
    "deaf": {"hears": 0.0},
    "nearly deaf": {"hears": 0.05},
    "short reach": {"reach_km": 60.0},
    "a second late": {"late_ns": 10**9},
    "100 ms late": {"late_ns": 10**8},
    "7 ms late": {"late_ns": 7 * 10**6},
    "2 s ahead": {"ahead_s": 2},
    "18 s ahead": {"ahead_s": 18},
    "years ahead": {"ahead_s": _GPS_WEEK_ROLLOVER_S},
    "years behind": {"ahead_s": -_GPS_WEEK_ROLLOVER_S},
    "noisy": {"noise_per_s": 60.0},
    "babbling": {"noise_per_s": 700.0},
    "imprecise": {"sigma_ns": 5e6},
    "slow link": {"link_s": 8},
    "very slow link": {"link_s": 25},
    "link down": {"online": False},
    "power cut": {"listens": 0.0, "online": False},
    "gaps": {"listens": 0.3},
    "no position": {"stated": (0.0, 0.0)},
}
# Timing cannot show these in two stations of three: the third's lightning is then like any noise.
_DISGUISED = {"deaf", "nearly deaf", "short reach", "imprecise"}
NETWORK_FAULTS = ("clock", "broker down", "restart", "noise everywhere")


class Soak:
    """One network. Faults and storms begin and end at random, on average once in `episode_s`."""

    def __init__(self, folder: Path, seed: int, episode_s: float) -> None:
        self._rng = rng = np.random.default_rng(seed)
        self._episode_s = episode_s
        centre, count = (rng.uniform(-60, 60), rng.uniform(-180, 180)), int(rng.choice([3, 3, 4, 5, 6, 8]))
        size_km = rng.uniform(80, 350)
        bearings = (np.arange(count) + rng.uniform(-0.25, 0.25, count)) * 360 / count + rng.uniform(0, 360)
        sites = {f"s{k}": moved(*centre, b, size_km * rng.uniform(0.7, 1.2) * 1000) for k, b in enumerate(bearings)}
        self._where = moved(*centre, rng.uniform(0, 360), size_km * rng.uniform(0, 0.4) * 1000)
        place = PlaceConfig(name="Field", lat=self._where[0], lon=self._where[1], all_clear_minutes=episode_s / 120)
        self.network = PlayedNetwork(folder, sites, [place], seed)
        self._sound = {
            name: StationCondition(
                hears=rng.uniform(0.85, 1), reach_km=rng.uniform(900, 1800), noise_per_s=rng.choice([0.2, 1, 3, 6])
            )
            for name in sites
        }
        self._faults: dict[str, tuple[str, int]] = {}  # by station, or "" for the network: the kind, and its end
        self._storms: dict[str, tuple[PlayedStorm, int, int]] = {}  # by where: the storm, its start and its end
        self._clear_from_s = 0  # the earliest all-clear that the last storm allows
        self._stormy_s = self._faulty_s = self._blind_s = 0  # when last each held
        self.seconds: Counter[str] = Counter()
        self.false_all_clears: list[str] = []

    def run(self, seconds: int) -> None:
        for _ in range(seconds):
            self._change_faults()
            self._change_storms()
            self._score(self.network.play(1)[0])

    def _begins(self, per_episode: float) -> int:
        """The end of something that begins this second, or 0 if nothing does."""
        if self._rng.random() >= per_episode / self._episode_s:
            return 0
        return self.network.second + STORM_NOTICED_S + math.ceil(self._rng.exponential(self._episode_s / 2))

    def _change_faults(self) -> None:
        network, rng = self.network, self._rng
        self._faults = {name: fault for name, fault in self._faults.items() if fault[1] > network.second}
        kinds = [kind for name, (kind, _) in self._faults.items() if name]
        if len(kinds) < 2 and (end_s := self._begins(0.8)):
            kind = str(rng.choice(list(STATION_FAULTS)))
            if not (kinds and len(self._sound) == 3 and _DISGUISED & {kind, *kinds}):
                self._faults[str(rng.choice(list(self._sound)))] = kind, end_s
        if "" not in self._faults and (end_s := self._begins(0.2)):
            self._faults[""] = str(rng.choice(NETWORK_FAULTS)), end_s
            if self._faults[""][0] == "restart":
                self._faults[""] = "restart", network.second + 1
                network.restart()
            network.clock_error_s = int(rng.choice([-86_400, -600, -30, 30, 3600]))
        kind = self._faults.get("", ("", 0))[0]
        network.clock_error_s *= kind == "clock"
        network.connected = kind != "broker down"
        for name, station in network.stations.items():
            condition = (
                replace(self._sound[name], noise_per_s=40.0) if kind == "noise everywhere" else self._sound[name]
            )
            station.condition = replace(condition, **STATION_FAULTS.get(self._faults.get(name, ("", 0))[0], {}))

    def _change_storms(self) -> None:
        rng, second = self._rng, self.network.second
        self._storms = {where: storm for where, storm in self._storms.items() if storm[2] > second}
        for where, ranges_km, per_episode in (
            ("here", (0, 5), 0.4),
            ("near", (80, 600), 0.5),
            ("far", (1300, 3000), 2),
        ):
            if where not in self._storms and (end_s := self._begins(per_episode)):
                lat, lon = moved(*self._where, rng.uniform(0, 360), rng.uniform(*ranges_km) * 1000)
                flashes_per_s = float(np.exp(rng.uniform(np.log(0.15), np.log(1.5))))
                storm = PlayedStorm(lat, lon, flashes_per_s, radius_km=100 if where == "far" else 10)
                self._storms[where] = storm, second, end_s
        self.network.storms = [storm for storm, _, _ in self._storms.values()]

    def _score(self, state: str) -> None:
        second, kinds = self.network.second, {name: kind for name, (kind, _) in self._faults.items()}
        if "here" in self._storms:
            self._stormy_s = second
            if second - self._storms["here"][1] >= STORM_NOTICED_S:
                self.seconds.update(["storm", f"storm {state}"])
                # Its last flash may have been some time before its end.
                self._clear_from_s = second + max(1, round(self.network.places[0].all_clear_minutes * 60) - _LULL_S)
        if state == "all_clear" and second < self._clear_from_s:
            self.seconds["early"] += 1
            self.false_all_clears.append(f"second {second}, with {kinds}")
        if kinds:
            self._faulty_s = second
        if "" in kinds or len(self._sound) - len(kinds) < 3:
            self._blind_s = second
        # A place is rightly not clear for its all-clear time after a storm, or after it could not be seen.
        waited_s = self.network.places[0].all_clear_minutes * 60 + 15
        if second - max(self._stormy_s, self._blind_s) > waited_s:
            group = "sound" if second - self._faulty_s > waited_s else "faulty"
            self.seconds.update([group, f"{group} {state}"])
            if state != "all_clear":
                self.seconds[f"why: {state}: {self.network.place()['reason']}"] += 1


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=24)
    parser.add_argument("--hours", type=float, default=2.0, help="simulated, for each network")
    parser.add_argument("--episode", type=float, default=600.0, metavar="SECONDS", help="between faults, on average")
    parser.add_argument("--seed", type=int, default=1, help="of the first network")
    parser.add_argument("--reasons", action="store_true", help="list why each place was needlessly not clear")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    total: Counter[str] = Counter()
    for seed in range(arguments.seed, arguments.seed + arguments.networks):
        with tempfile.TemporaryDirectory() as folder:
            soak = Soak(Path(folder), seed, arguments.episode)
            soak.run(round(arguments.hours * 3600))
            seconds, stations = soak.seconds, soak.network.stations.values()
            seconds.update(missing=soak.network.missing_triggers(), acked=sum(len(s.acknowledged_ns) for s in stations))
            soak.network.core.abandon()
        print(f"seed {seed}, {len(stations)} stations: {_summary(seconds)}", *soak.false_all_clears[:1], flush=True)
        for key, count in seconds.most_common() if arguments.reasons else ():
            if key.startswith("why"):
                print(f"  {count:5} s {key}")
        total += seconds
    print(f"{arguments.networks * arguments.hours / 24:.1f} days in all: {_summary(total)}")
    return int(bool(total["early"] or total["missing"]))


def _summary(seconds: Counter[str]) -> str:
    def quiet(group: str) -> str:
        unknown, warning = (seconds[f"{group} {state}"] / max(seconds[group], 1) for state in ("unknown", "warning"))
        return f"{seconds[group]} s, {unknown:.1%} unknown, {warning:.1%} warning"

    return (
        f"under a storm {seconds['storm']} s, {seconds['storm unknown']} unknown; "
        f"{seconds['early']} s all clear under one or too soon after; "
        f"{seconds['missing']} of {seconds['acked']} acknowledged triggers missing; "
        f"quiet and sound {quiet('sound')}; quiet with a fault that leaves three sound stations {quiet('faulty')}"
    )


if __name__ == "__main__":
    sys.exit(main())
