"""With ten million simulated strokes stored: the time of the map's first view, and of an hour's export.

Times are the best of a few runs, with the archive in the page cache; exports include the command's start.
"""

import argparse
import gzip
import json
import os
import resource
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import numpy as np
from servers import OPENER, start_broker, start_central, workshop_on_disk

from hardware_sim.geodesy import around
from station_daemon.basics.utc import NS_PER_S, format_time
from station_daemon.central.archive import packing
from station_daemon.central.archive.database import FILE_NAME, open_for_writing
from station_daemon.central.archive.reader import NS_PER_MINUTE
from station_daemon.records import Pick, Solution, Stroke
from station_daemon.records.ids import SERIAL_BITS

HOUR_S = 3600
FULL_RATE = 200
SLOW_HOURS = (10, 50)  # strokes a second in the first hours; the rest are at the full rate
_PICKS = 8
_USUAL_ENVIRONMENT = {**os.environ, "PYTHONUNBUFFERED": "", "PYTHONDONTWRITEBYTECODE": ""}


def _picks(rng: np.random.Generator, strokes: int) -> bytes:
    picks = [
        Pick("site", int(rng.integers(NS_PER_S)), rng.normal(0, 1e3), 1e3, amplitude=rng.uniform(-1, 1))
        for _ in range(strokes * _PICKS)
    ]
    return packing.pack_picks(0, [Stroke("", 0, 0, 0, 0, 0, 0, 0, 0, picks=tuple(picks))], {"site": 0})


def _strokes(rng: np.random.Generator, window: int, count: int) -> bytes:
    rows = packing.STROKES.new(count)
    rows["key"] = (window << SERIAL_BITS) + np.arange(count)
    rows["flash"] = rows["key"] - np.arange(count) % 3
    rows["time_ns"] = window * NS_PER_S + np.sort(rng.integers(0, NS_PER_S * 3 // 4, count))
    rows["lat"], rows["lon"] = around(rng, np.zeros((count, 2)), 20_000).T
    rows["stations"] = _PICKS
    for name, most in (("semi_major_m", 2000), ("semi_minor_m", 300), ("azimuth_deg", 180), ("chi2", 12)):
        rows[name] = rng.uniform(0, most, count)
    rows["alt_lat"] = rows["alt_lon"] = np.nan
    rows["peak_current_ka"], rows["type"] = -rng.lognormal(2.7, 0.7, count), rng.integers(0, 3, count)
    ambiguous = np.flatnonzero(rng.random(count) < 0.005)
    for name in Solution._fields:
        rows[f"alt_{name}"][ambiguous] = rows[name][ambiguous]
    return packing.STROKES.pack(rows)


def fill(state_dir: Path, strokes: int) -> tuple[int, int]:
    """Writes the rows as central packs them, but in bulk. Returns their span in seconds, which ends now."""
    rng = np.random.default_rng(1)
    rates = [rate for rate in SLOW_HOURS for _ in range(HOUR_S)]
    rates += [FULL_RATE] * max(HOUR_S, (strokes - sum(rates)) // FULL_RATE)
    picks, start_s = {rate: _picks(rng, rate) for rate in set(rates)}, int(time.time()) - len(rates)
    state_dir.mkdir()
    with closing(open_for_writing(state_dir / FILE_NAME, durable=False)) as database:
        run = database.execute
        run("PRAGMA journal_mode = OFF")
        run("BEGIN")
        run("INSERT INTO sites VALUES (0, 'site', 'site', 45, 70, 1, 0, 0, NULL, NULL)")
        for window, rate in enumerate(rates, start_s):
            run("INSERT INTO strokes VALUES (?, ?, ?)", (window, rate, _strokes(rng, window, rate)))
            run("INSERT INTO picks VALUES (?, ?)", (window, picks[rate]))
            minute = window * NS_PER_S // NS_PER_MINUTE
            run("INSERT INTO minutes VALUES (?1, ?2) ON CONFLICT DO UPDATE SET strokes = strokes + ?2", (minute, rate))
        database.commit()
    print(f"{sum(rates):,} strokes in {(state_dir / FILE_NAME).stat().st_size / 1e9:.2f} GB")
    return start_s, start_s + len(rates)


def first_view(address: str, end_s: int) -> str:
    """What the page asks for on opening, one request after another."""
    span = f"from={format_time((end_s - HOUR_S) * NS_PER_S)}&to={format_time(end_s * NS_PER_S)}"
    bodies = []
    for path in (f"view?{span}", f"counts?{span}", "network", "settings", "basemap"):
        request = urllib.request.Request(f"{address}/map/{path}", headers={"Accept-Encoding": "gzip"})
        with OPENER.open(request, timeout=60) as response:
            bodies.append(gzip.decompress(response.read()) if response.headers["Content-Encoding"] else response.read())
    return f"{len(json.loads(bodies[0])['dots']['lat']):,} strokes"


def export(config: Path, start_s: int, format: str) -> str:
    span = ["--from", format_time(start_s * NS_PER_S), "--to", format_time((start_s + HOUR_S) * NS_PER_S)]
    command = [sys.executable, "-m", "station_daemon", "export", "--config", str(config), "--format", format, *span]
    before, output = resource.getrusage(resource.RUSAGE_CHILDREN), config.with_name("export")
    output.unlink(missing_ok=True)
    with output.open("wb") as file:
        subprocess.run(command, stdout=file, stderr=subprocess.DEVNULL, env=_USUAL_ENVIRONMENT, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    busy_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return f"{output.stat().st_size / 1e6:.0f} MB, {busy_s:.2f} s of processor"


def measure(name: str, work: Callable[[], str], runs: int) -> None:
    results = []
    for _ in range(runs):
        began_s = time.perf_counter()
        detail = work()
        results.append((time.perf_counter() - began_s, detail))
    print("{:48} {:6.2f} s  ({})".format(name, *min(results)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--strokes", type=int, default=10_000_000)
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    with ExitStack() as stack:
        workshop = workshop_on_disk(stack)
        folder = workshop.folder
        start_s, end_s = fill(folder / "state", arguments.strokes)
        central, address = start_central(workshop, start_broker(workshop))
        print(f"central is ready after {sum(central.cpu_times()[:2]):.1f} s of processor")
        measure("the map's first view", partial(first_view, address, end_s), arguments.runs)
        for hour, rate in enumerate((*SLOW_HOURS, FULL_RATE)):
            for format in ("csv", "geojson", "jsonl", *["ualf"] * (hour == 0)):
                work = partial(export, folder / "central.toml", start_s + hour * HOUR_S, format)
                measure(f"an hour at {rate} a second ({rate * HOUR_S:,}) as {format}", work, arguments.runs)


if __name__ == "__main__":
    main()
