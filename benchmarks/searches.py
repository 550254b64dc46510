"""With two million simulated strokes stored: the map's first view and /healthz, while others search the archive."""

import argparse
import socket
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import psutil
from archive import fill, first_view
from servers import OPENER

from hardware_sim.live.processes import LOOPBACK, free_port
from station_daemon.central.config.web import WebConfig
from station_daemon.central.web.process import WebServer

RARE = "/api/v1/flashes?bbox=0,0,1,1"
LOADS = {  # the requests, and whether their clients hang up
    "nothing else": ([], False),
    "2 searches that were hung up": ([RARE] * 2, True),
    "4 downloads that were hung up": ([f"{RARE}&format=csv"] * 4, True),
    "20 searches and 4 downloads": ([RARE, "/api/v1/strokes?limit=10000"] * 10 + [f"{RARE}&format=csv"] * 4, False),
}


def seconds_for(url: str) -> float:
    began_s = time.perf_counter()
    try:
        OPENER.open(url, timeout=300).read()
    except OSError as error:
        if getattr(error, "code", None) != 503:  # as /healthz answers, with no central running
            raise
    return time.perf_counter() - began_s


def measure(state_dir: Path, end_s: int, name: str) -> None:
    port, (paths, hang_up) = free_port(), LOADS[name]
    address, server = f"http://{LOOPBACK}:{port}", WebServer(WebConfig(listen=f"{LOOPBACK}:{port}"), state_dir)
    with ExitStack() as stack:
        server.start()
        stack.callback(server.stop)
        first_view(address, end_s)
        clients = [stack.enter_context(socket.create_connection((LOOPBACK, port))) for _ in paths]
        for client, path in zip(clients, paths, strict=True):
            client.sendall(f"GET {path} HTTP/1.1\r\nHost: {LOOPBACK}\r\n\r\n".encode())
        time.sleep(0.3)
        for client in clients * hang_up:
            client.close()
        health_s, began_s = seconds_for(f"{address}/healthz"), time.perf_counter()
        first_view(address, end_s)
        view_s, busy = time.perf_counter() - began_s, psutil.Process().children()[0].cpu_percent(0.5)
        print(f"{name:32} first view {view_s:6.2f} s, /healthz {health_s:5.2f} s, then {busy:3.0f}% of a core")
        if not paths:
            print(f"{RARE} alone takes {seconds_for(address + RARE):.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--strokes", type=int, default=2_000_000)
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        _, end_s = fill(state_dir := Path(folder, "state"), parser.parse_args().strokes)
        for name in LOADS:
            measure(state_dir, end_s, name)


if __name__ == "__main__":
    main()
