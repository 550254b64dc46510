"""Real programs for the benchmarks: Mosquitto on its default limits, Sferic's daemons, and Chromium."""

import os
import shutil
import sys
import tempfile
import urllib.request
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import psutil
from playwright.sync_api import Browser, Playwright

from hardware_sim.geodesy import around
from hardware_sim.live.configs import Table, write_config
from hardware_sim.live.processes import LOOPBACK, Program, Workshop, accepts, free_port

OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_START_S = 600
_EVERYWHERE_KM = 20_000


def workshop_on_disk(stack: ExitStack) -> Workshop:
    """The usual temporary folder may be in memory."""
    folder = stack.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp"))
    return stack.enter_context(Workshop(Path(folder)))


def start_broker(workshop: Workshop) -> int:
    port, config = free_port(), workshop.folder / "mosquitto.conf"
    config.write_text(f"listener {port} {LOOPBACK}\nallow_anonymous true\n")
    program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin") or sys.exit("install mosquitto first")
    broker = workshop.program("broker", program, "-c", config)
    broker.start()
    broker.wait_until(lambda: accepts(port), 20)
    return port


def start_daemon(
    workshop: Workshop, role: str, broker_port: int, tables: Mapping[str, Table | Sequence[Table]]
) -> tuple[Program, psutil.Process]:
    mqtt = {"url": f"mqtt://{LOOPBACK}:{broker_port}"}
    path = write_config(workshop.folder / f"{role}.toml", {**tables, "mqtt": mqtt})
    program = workshop.python(role, "station_daemon", role, "--config", path)
    program.start()
    program.wait_until(lambda: "connected to the broker" in program.log.read_text(), _START_S)
    return program, next(child for child in psutil.Process().children() if str(path) in child.cmdline())


def spread_places(count: int, radius_km: float, within_km: float = _EVERYWHERE_KM) -> list[Table]:
    """Tables for central's config, spread about 0 N, 0 E."""
    points = around(np.random.default_rng(1), np.zeros((count, 2)), within_km).tolist()
    return [
        {"name": f"Mast {k}", "lat": lat, "lon": lon, "radius_km": radius_km} for k, (lat, lon) in enumerate(points)
    ]


def start_central(workshop: Workshop, broker_port: int, places: Sequence[Table] = ()) -> tuple[psutil.Process, str]:
    """Returns once it is healthy, with its web address. Its archive is in the workshop's `state`."""
    listen = f"{LOOPBACK}:{free_port()}"
    tables = {"central": {"state_dir": "state"}, "web": {"listen": listen}}
    program, process = start_daemon(workshop, "central", broker_port, {**tables, "places": places})

    def is_healthy() -> bool:
        with suppress(OSError), OPENER.open(f"http://{listen}/healthz", timeout=5):
            return True
        return False

    program.wait_until(is_healthy, _START_S)
    return process, f"http://{listen}"


def start_chromium(playwright: Playwright) -> Browser:
    program = shutil.which("chromium") or sys.exit("install chromium first")
    unwanted = ("gpu", "quic", "background-networking", "component-update", "sync")
    return playwright.chromium.launch(executable_path=program, args=[f"--disable-{part}" for part in unwanted])
