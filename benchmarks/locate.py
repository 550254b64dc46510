"""`sferic locate` on one core, start-up included, and one fit beside scipy's with pyproj."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyproj import Geod
from scipy.optimize import least_squares

from hardware_sim.geodesy import around, distances_m
from hardware_sim.physics.arrivals import Conditions, arrivals, spread_sites
from station_daemon.basics.arrays import Floats, Records
from station_daemon.basics.geodesy import reduced_vector
from station_daemon.formats.write.outputs import write_sites
from station_daemon.locate.fitting import fit_from_starts
from station_daemon.locate.jit.rows import new_rows
from station_daemon.locate.locator import warm_up
from station_daemon.locate.model.fit import FINAL, SEARCH, ArrivalRow
from station_daemon.locate.propagation import Propagation

GEOD = Geod(ellps="WGS84")
# Run in a small process of its own, as a child's peak memory starts from its parent's.
MEASURE = """
import os, subprocess, sys, time
started = time.perf_counter()
child = subprocess.Popen(sys.argv[2:], stdout=open(sys.argv[1], "w"), stderr=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(time.perf_counter() - started, usage.ru_maxrss / 1024)
sys.exit(status != 0)
"""


class Case(NamedTuple):
    stations: int
    radius_km: float
    cells: int
    conditions: Conditions


PLANET = Conditions(seconds=30, strokes_per_s=200, reach_km=1400, noise_per_s=10, late_share=0.05)
CASES = {
    "planet": Case(500, 20_000, 300, PLANET),
    "severe": Case(12, 500, 12, replace(PLANET, reach_km=600, noise_per_s=50)),
}


def write_case(case: Case, seconds: float, folder: Path) -> int:
    rng, centre = np.random.default_rng(1), (35.0, 20.0)
    sites = spread_sites(rng, centre, case.radius_km, case.stations)
    cells = around(rng, [centre] * case.cells, case.radius_km)
    triggers = arrivals(rng, sites, cells, replace(case.conditions, seconds=seconds)).triggers
    with (folder / "stations.csv").open("w") as file:
        write_sites(sites, "csv", file)
    with (folder / "triggers.csv").open("w") as file:
        file.write("station,time_ns\n")
        rows = triggers[["station", "time_ns"]].tolist()
        file.writelines(f"{sites[station].station},{time_ns}\n" for station, time_ns in rows)
    return len(triggers)


def run_locate(folder: Path, jobs: int, runs: int) -> tuple[float, float, bytes]:
    """The median run's seconds and megabytes, and the output."""
    command = [sys.executable, "-m", "station_daemon", "locate", "triggers.csv", "--stations", "stations.csv"]
    command += ["--path-error", "0", "--format", "csv", "--jobs", str(jobs)]
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, cores[:jobs])
    measure = [sys.executable, "-c", MEASURE, "strokes.csv", *command]
    results = sorted(tuple(map(float, subprocess.check_output(measure, cwd=folder).split())) for _ in range(runs))
    os.sched_setaffinity(0, cores)
    return results[runs // 2][0], results[runs // 2][1], (folder / "strokes.csv").read_bytes()


def time_case(name: str, runs: int) -> None:
    elapsed_s = []
    with tempfile.TemporaryDirectory() as scratch:
        for seconds in (30, 300):
            count = write_case(CASES[name], seconds, Path(scratch))
            took_s, peak_mb, output = run_locate(Path(scratch), 1, runs)
            elapsed_s.append(took_s)
            strokes = len(output.splitlines()) - 1
            print(
                f"{name}, {seconds} s: {count:,} triggers to {strokes:,} strokes in {took_s:.2f} s, "
                f"{seconds / took_s:.0f} times real time, {peak_mb:.0f} MB"
            )
        print(f"{name}: ten times the input takes {elapsed_s[1] / elapsed_s[0]:.1f} times as long")
        took_s, _, shared_output = run_locate(Path(scratch), 2, runs)
        print(f"{name}, 300 s, --jobs 2: {took_s:.2f} s, {'the same' if shared_output == output else 'OTHER'} strokes")


def fit_repeatedly(picks: Records, start: Floats, repeats: int) -> tuple[float, float]:
    starts, rows = np.tile(start, (repeats, 1)), np.broadcast_to(picks, (repeats, len(picks)))
    for effort in (SEARCH, FINAL):
        found = fit_from_starts(Propagation(), rows, starts, effort)[0]
        starts = np.column_stack([found[axis] for axis in "xyz"])
    return found["lat"][0], found["lon"][0]


def time_one_fit() -> None:
    """Eight picks from 7 km off: quick geodesics, then exact, as the locator does. Scipy is given the Jacobian."""
    rng, source, start = np.random.default_rng(1), (47.5, 68.5), (47.55, 68.55)
    lat, lon = around(rng, [(47, 68)] * 8, 600).T
    arrival_m = distances_m(source, np.column_stack([lat, lon])) + rng.normal(0, 300, 8)
    picks = new_rows(ArrivalRow, 8)
    picks["x"], picks["y"], picks["z"] = reduced_vector(lat, lon)
    picks["time_m"], picks["floor_m2"] = arrival_m, 300.0**2

    def residuals(x: Floats) -> Floats:
        return np.asarray((GEOD.inv(np.full(8, x[1]), np.full(8, x[0]), lon, lat)[2] + x[2] - arrival_m) / 300)

    def jacobian(x: Floats) -> Floats:
        bearing = np.radians(GEOD.inv(np.full(8, x[1]), np.full(8, x[0]), lon, lat)[0])
        north, east = -111_200 * np.cos(bearing), -111_500 * np.cos(np.radians(x[0])) * np.sin(bearing)
        return np.column_stack([north, east, np.ones(8)]) / 300

    start_vector = np.array(reduced_vector(*start))
    fit_repeatedly(picks, start_vector, 1)
    started_s = time.perf_counter()
    ours = fit_repeatedly(picks, start_vector, 20_000)
    ours_us = (time.perf_counter() - started_s) / 20_000 * 1e6
    started_s = time.perf_counter()
    theirs = [least_squares(residuals, [*start, 0], jacobian).x for _ in range(300)][-1]
    theirs_us = (time.perf_counter() - started_s) / 300 * 1e6
    print(
        f"one fit: {ours_us:.1f} us, scipy with pyproj {theirs_us:.0f} us, {theirs_us / ours_us:.0f} times as long; "
        f"they differ by {distances_m(ours, theirs[:2])[0]:.2f} m"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    runs = parser.parse_args().runs
    warm_up(print)
    time_one_fit()
    for name in CASES:
        time_case(name, runs)


if __name__ == "__main__":
    main()
