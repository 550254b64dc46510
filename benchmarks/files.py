"""How fast triggers are read and strokes are written, in processor time."""

import argparse
import logging
import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from station_daemon.basics.utc import format_time
from station_daemon.formats.read.inputs import read_triggers
from station_daemon.formats.write.outputs import FORMATS, write_strokes
from station_daemon.records import Pick, Site, Stroke

START_NS = 1_782_986_400 * 10**9
SITES = [Site(f"s{index:03}", 0.0, 0.0) for index in range(500)]
SPELLINGS: dict[str, tuple[str, Callable[[str, int], str]]] = {
    "time_ns": ("station,time_ns", lambda station, ns: f"{station},{ns}"),
    "ISO time, sigma": ("station,time,sigma_ns", lambda station, ns: f"{station},{format_time(ns)},8.5"),
    "padded, row by row": ("station , time_ns", lambda station, ns: f"{station} , {ns}"),
}


def report(what: str, count: int, job: Callable[[], object]) -> None:
    best_s = float("inf")
    for _ in range(3):
        started_s = time.process_time()
        job()
        best_s = min(best_s, time.process_time() - started_s)
    print(f"{what:<36}{count:>9,} rows {best_s:7.3f} s {count / best_s:>12,.0f} a second")


def measure_reading(count: int) -> None:
    random = np.random.default_rng(1)
    times_ns = (START_NS + random.integers(1, 300_000, count).cumsum()).tolist()
    stations = [SITES[index].station for index in random.integers(len(SITES), size=count)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "triggers.csv")
        for name, (header, spell) in SPELLINGS.items():
            path.write_text("\n".join([header, *map(spell, stations, times_ns)]))
            report(f"read triggers: {name}", count, lambda: list(read_triggers(path, SITES)))


def measure_writing(count: int) -> None:
    picks = tuple(Pick(site.station, START_NS, 12.345, 100.0) for site in SITES[:6])
    strokes = [
        Stroke(str(n), START_NS + n * 5_000_001, 43 + n / 1e6, 76 - n / 1e6, 6, 123.456, 45.678, 12.3, 2.5, picks=picks)
        for n in range(count)
    ]
    with open(os.devnull, "w") as nowhere:
        for format in FORMATS:
            report(f"write strokes: {format}", count, partial(write_strokes, strokes, format, nowhere))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--triggers", type=int, default=200_000)
    parser.add_argument("--strokes", type=int, default=20_000)
    arguments = parser.parse_args()
    logging.disable()  # UALF's notices
    measure_reading(arguments.triggers)
    measure_writing(arguments.strokes)


if __name__ == "__main__":
    main()
