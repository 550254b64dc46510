"""A place's `detection`, against the share of strokes there that the locator then publishes.

Each network first listens to its noise. Flashes then strike the place: a lone one each time, with all memory of the
last one gone, or one a minute. The stations hear as the locator assumes, so this checks the odds and not the reach.
"""

import argparse
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import NamedTuple

import numpy as np

from hardware_sim.geodesy import around, distances_m
from hardware_sim.physics.arrivals import spread_sites
from station_daemon.basics.utc import NS_PER_S
from station_daemon.locate.expected import Conditions
from station_daemon.locate.locator import Locator
from station_daemon.records import LIGHT_M_PER_NS, STORM_CELL_M, Solution, Stroke, Triggers, join_triggers, new_triggers

MOST_OFF = 0.1
CENTRE, REACH_M, STROKES_A_FLASH = (47.0, 68.0), 800e3, 3.7


class Case(NamedTuple):
    stations: int
    noise_per_s: float
    waveforms: bool
    lone: bool
    away_km: float


class Trial:
    def __init__(self, case: Case, seed: int) -> None:
        self.case, self.rng = case, np.random.default_rng([seed, case.stations])
        self.sites = spread_sites(self.rng, CENTRE, 220, case.stations)
        self.homes = np.array([(site.lat, site.lon) for site in self.sites])
        self.place = self.homes.mean(axis=0) + np.array([case.away_km / 111.2, 0])

    def _triggers(self, station: np.ndarray, time_s: np.ndarray, size: np.ndarray, width_ns: float) -> Triggers:
        """`size` is over the threshold."""
        time_ns, spread = np.rint(time_s * NS_PER_S).astype(np.int64), self.rng.lognormal(0, 0.25, (2, len(station)))
        shapes = {
            "amplitude": size / 30,
            "rise_ns": 5000 * spread[0],
            "width_ns": width_ns * spread[1],
            "pick_sigma_ns": 200,
        }
        return new_triggers(
            len(station), station=station, time_ns=time_ns, sigma_ns=10, **(shapes if self.case.waveforms else {})
        )

    def noise(self, first_s: int, seconds: int) -> Triggers:
        count = self.rng.poisson(self.case.noise_per_s * seconds * self.case.stations)
        time_s, size = first_s + self.rng.uniform(-0.5, seconds - 0.5, count), np.exp(self.rng.exponential(0.5, count))
        return self._triggers(self.rng.integers(self.case.stations, size=count), time_s, size, 7000)

    def flash(self, start_s: float) -> tuple[np.ndarray, Triggers]:
        rng = self.rng
        count = rng.geometric(1 / STROKES_A_FLASH)
        time_s = start_s + rng.random() + np.cumsum(rng.lognormal(np.log(0.06), 0.7, count))
        places = around(rng, around(rng, [self.place], 8).repeat(count, axis=0), 1.5)
        range_m = np.column_stack([distances_m(places, home) for home in self.homes])
        remoteness = range_m / (REACH_M * rng.lognormal(0, 0.5, (count, 1)))
        stroke, station = np.nonzero(rng.random(range_m.shape) < 0.93 / (1 + remoteness**6))
        path_m = range_m[stroke, station]
        error_ns = rng.normal(0, np.hypot(500, 0.002 * path_m)) + 0.008 * path_m
        size = np.maximum(
            rng.lognormal(0, 0.2, len(stroke)) * np.exp((REACH_M - path_m) / 1e6) / remoteness[stroke, station], 1
        )
        return time_s, self._triggers(
            station, time_s[stroke] + (path_m / LIGHT_M_PER_NS + error_ns) / NS_PER_S, size, 21_000
        )

    def play(self, locator: Locator, first_s: int, seconds: int, *lightning: Triggers) -> Iterator[float]:
        """The times of the strokes that are published at the place."""
        triggers = join_triggers([self.noise(first_s, seconds + 1), *lightning])
        for window in range(first_s, first_s + seconds):
            for stroke in locator.locate(window, triggers, np.ones(self.case.stations), picks=False):
                fixes: list[Stroke | Solution] = [stroke, stroke.alt or stroke]
                for fix in fixes:
                    miss_m = distances_m(self.place, (fix.lat, fix.lon))[0]
                    if fix.semi_major_m < STORM_CELL_M and miss_m < 1e4 + 4 * fix.semi_major_m:
                        yield fix.time_ns / NS_PER_S

    def run(self, flashes: int) -> tuple[float, float]:
        locator, said, published = Locator(self.sites, calibrate=True), [], []
        list(self.play(locator, 0, 40))
        state = locator.state()
        for first_s in range(40, 40 + 60 * flashes, 60):
            locator = Locator(calibrate=True, state=state) if self.case.lone else locator
            list(self.play(locator, first_s, 1))
            points = around(self.rng, [self.place] * 6, 8)
            said.append(
                locator.expected_detection(Conditions())(points[:, 0], points[:, 1], STORM_CELL_M).published.mean()
            )
            time_s, triggers = self.flash(first_s + 1)
            found_s = np.array([-1.0, *self.play(locator, first_s + 1, 4, triggers)])
            published += [np.abs(found_s - each_s).min() < 1e-3 for each_s in time_s]
            list(self.play(locator, first_s + 5, 0 if self.case.lone else 55))
        return float(np.mean(said)), float(np.mean(published))


def _run(job: tuple[Case, int, int]) -> tuple[float, float]:
    return Trial(*job[:2]).run(job[2])


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--flashes", type=int, default=120, help="lone ones in each case; a storm has a third as many")
    parser.add_argument("--stations", type=int, nargs="+", default=[3, 4, 6, 8])
    parser.add_argument("--noise", type=float, nargs="+", default=[1, 10, 50, 200])
    arguments = parser.parse_args()
    cases = [
        Case(*each) for each in product(arguments.stations, arguments.noise, (False, True), (True, False), (0, 250))
    ]
    jobs = [(case, arguments.seed, arguments.flashes // (1 if case.lone else 3)) for case in cases]
    offs = []
    with ProcessPoolExecutor() as workers:
        for case, (said, published) in zip(cases, workers.map(_run, jobs), strict=True):
            offs.append(said - published)
            print(
                f"{case}: detection {said:.2f}, published {published:.2f}",
                "(SHORT)" * (abs(offs[-1]) > MOST_OFF),
                flush=True,
            )
    within = sum(abs(off) <= MOST_OFF for off in offs)
    print(
        f"{within} of {len(offs)} within {MOST_OFF}; detection is from {-min(offs):.2f} under to {max(offs):.2f} over"
    )
    return within == len(offs)


if __name__ == "__main__":
    sys.exit(not main())
