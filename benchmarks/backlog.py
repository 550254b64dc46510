"""A real station drains a spool of 1,000,000 triggers into the real central, through Mosquitto on default limits.

Prints the progress and both programs' memory. Exits 1 unless every trigger is stored exactly once.
"""

import argparse
import os
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import psutil
from numpy.typing import NDArray

from hardware_sim.live.processes import LOOPBACK, Program, Workshop, accepts, free_port
from station_daemon import wire
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.station.spool import Spool
from station_daemon.utc import NS_PER_S


def fill_spool(folder: Path, triggers: int, per_s: int) -> NDArray[np.int64]:
    """An outage that ends now. Returns the triggers' times."""
    seconds, rng = triggers // per_s, np.random.default_rng(1)
    starts_ns = (int(time.time()) - seconds + np.arange(seconds)) * NS_PER_S
    slot_ns = NS_PER_S // per_s
    times_ns: NDArray[np.int64] = starts_ns[:, None] + np.arange(per_s) * slot_ns
    times_ns += rng.integers(0, slot_ns, times_ns.shape)
    spool, rows = Spool(folder, 10**10, durable=False), np.zeros(per_s, wire.BATCH_DTYPE)
    for start_ns, rows["time_ns"] in zip(starts_ns.tolist(), times_ns, strict=True):
        rows["sigma_ns"], rows["amplitude"] = rng.uniform(6, 90, per_s), rng.uniform(-1, 1, per_s)
        spool.append(wire.Batch("", 0, 43.2567, 76.9286, 1.0, start_ns, start_ns + NS_PER_S, rows))
    spool.close()
    return times_ns.ravel()


def start_broker(workshop: Workshop) -> str:
    """Returns the [mqtt] table that reaches it."""
    port, config = free_port(), workshop.folder / "mosquitto.conf"
    config.write_text(f"listener {port} {LOOPBACK}\nallow_anonymous true\n")
    program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin") or sys.exit("install mosquitto first")
    broker = workshop.program("broker", program, "-c", config)
    broker.start()
    broker.wait_until(lambda: accepts(port), 20)
    return f'[mqtt]\nurl = "mqtt://{LOOPBACK}:{port}"\n'


def start_daemon(workshop: Workshop, role: str, config: str) -> tuple[Program, psutil.Process]:
    path = workshop.folder / f"{role}.toml"
    path.write_text(config)
    program = workshop.python(role, "station_daemon", role, "--config", path)
    program.start()
    program.wait_until(lambda: "connected to the broker" in program.log.read_text(), 600)
    return program, next(child for child in psutil.Process().children() if str(path) in child.cmdline())


def watch(workshop: Workshop, spool: Path, files: int, daemons: list[psutil.Process]) -> float:
    """Print a row for each tenth of the spool that goes. Returns the seconds taken."""
    began_s, next_tenth = time.monotonic(), 0
    print("drained  seconds  station_MB  central_MB")
    while next_tenth <= 10:
        workshop.check()
        if (tenth := 10 * (files - len(list(spool.glob("*.v1")))) // files) >= next_tenth:
            station_mb, central_mb = (daemon.memory_info().rss / 1e6 for daemon in daemons)
            print(f"{tenth / 10:7.0%}  {time.monotonic() - began_s:7.1f}  {station_mb:10.1f}  {central_mb:10.1f}")
            next_tenth = tenth + 1
        time.sleep(0.1)
    return time.monotonic() - began_s


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--triggers", type=int, default=1_000_000)
    parser.add_argument("--per-second", type=int, default=20, help="the trigger rate during the outage")
    arguments = parser.parse_args()
    with Workshop() as workshop:
        spool = workshop.folder / "state/station/spool"
        spooled_ns = fill_spool(spool, arguments.triggers, arguments.per_second)
        sizes = [path.stat().st_size for path in spool.iterdir()]
        print(f"spooled {len(spooled_ns):,} triggers in {sum(sizes) / 1e6:.1f} MB")
        mqtt = start_broker(workshop)
        central_program, central = start_daemon(
            workshop, "central", f'{mqtt}[web]\nlisten = "{LOOPBACK}:{free_port()}"'
        )
        no_hardware = f'[sensor]\ndriver = "green"\nport = "absent"\n[station]\nid = "almaty"\n{mqtt}'
        _, station = start_daemon(workshop, "station", no_hardware)
        seconds = watch(workshop, spool, len(sizes), [station, central])
        central_program.kill()
        with ArchiveReader(workshop.folder / "state/central") as archive:
            stored_ns = np.concatenate([triggers["time_ns"] for triggers in archive.triggers()])
    exact = np.array_equal(stored_ns, spooled_ns)
    print(f"stored {len(stored_ns):,} in {seconds:.0f} s, {'each exactly once' if exact else 'NOT AS SPOOLED'}")
    return 0 if exact else 1


if __name__ == "__main__":
    sys.exit(main())
