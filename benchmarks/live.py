"""The real central behind a real Mosquitto, with 500 simulated stations and a client that polls as the map does.

Prints loss, latency, processor time, memory over time and the archive's growth. Exits 1 if central does not keep up.
"""

import argparse
import json
import os
import selectors
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections import deque
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import planet
import psutil

from station_daemon import wire
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.utc import NS_PER_S, format_time, parse_time

LATENCY_S, MEMORY_MB = 2.0, 1000
_SENT_AFTER_S, _SENT_OVER_S = 0.02, 0.1  # when after the pulse the stations' batches leave
_RESEND_S = 4
_BACKLOG_IN_FLIGHT = 10
_DRAIN_S = 120
_PUBLISH = 0x30
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def _text(text: str) -> bytes:
    return len(text).to_bytes(2) + text.encode()


def _packet(kind: int, body: bytes) -> bytes:
    length, head = len(body), [kind]
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    return bytes([*head, length]) + body


class Connection:
    """Just enough MQTT at QoS 0. Five hundred full clients would take the processor that is being measured."""

    def __init__(self, port: int, name: str, topic: str) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port))
        self.socket.sendall(_packet(0x10, _text("MQTT") + b"\x04\x02\x00\x00" + _text(name)))
        self.socket.sendall(_packet(0x82, b"\x00\x01" + _text(topic) + b"\x00"))
        self._unread = b""

    def publish(self, topic: str, payload: bytes) -> None:
        self.socket.sendall(_packet(_PUBLISH, _text(topic) + payload))

    def payloads(self) -> list[bytes]:
        data, at, found = self._unread + self.socket.recv(2**20), 0, []
        with suppress(IndexError):
            while True:
                body, length = at + 1, 0
                for shift in (0, 7, 14, 21):
                    body, length = body + 1, length | (data[body] & 127) << shift
                    if data[body - 1] < 128:
                        break
                if body + length > len(data):
                    break
                if data[at] & 0xF0 == _PUBLISH:
                    found.append(data[body + 2 + int.from_bytes(data[body : body + 2]) : body + length])
                at = body + length
        self._unread = data[at:]
        return found


class Network:
    """The stations, which resend what goes unacknowledged, and one subscriber to the strokes."""

    def __init__(self, port: int, stack: ExitStack) -> None:
        self._names = [f"s{index:03d}" for index in range(planet.STATIONS)]
        self._links = [Connection(port, name, wire.station_topic(name, "ack")) for name in self._names]
        self._spools: list[dict[int, tuple[bytes, float]]] = [{} for _ in self._names]
        self._selector = selectors.DefaultSelector()
        listener = Connection(port, "listener", wire.STROKES_TOPIC)
        for index, link in [*enumerate(self._links), (None, listener)]:
            self._selector.register(stack.enter_context(link.socket), selectors.EVENT_READ, (link, index))
        self._backlogs: list[deque[tuple[int, bytes]]] = [deque() for _ in self._names]
        self.latencies_s: dict[str, float] = {}
        self.resent = 0

    @property
    def spooled(self) -> int:
        return sum(map(len, self._spools)) + sum(map(len, self._backlogs))

    def hold(self, seq: int, payloads: list[bytes]) -> None:
        """Add a second to every station's backlog, which follows as acknowledgements come."""
        for backlog, payload in zip(self._backlogs, payloads, strict=True):
            backlog.append((seq, payload))

    def send(self, index: int, seq: int, payload: bytes) -> None:
        self._spools[index][seq] = payload, time.time()
        self._links[index].publish(wire.station_topic(self._names[index], "triggers"), payload)

    def send_status(self, index: int) -> None:
        status = wire.Status(True, "0.1.0", "counter", clock="locked", sigma_ns=9.0, satellites=9, triggers_per_s=14.0)
        self._links[index].publish(wire.station_topic(self._names[index], "status"), wire.encode_status(status))

    def resend(self) -> None:
        due_s = time.time() - _RESEND_S
        for index, spool in enumerate(self._spools):
            for seq, payload in [(seq, payload) for seq, (payload, sent_s) in spool.items() if sent_s < due_s][:4]:
                self.resent += 1
                self.send(index, seq, payload)

    def listen(self, until_s: float) -> None:
        while (left_s := until_s - time.time()) > 0:
            time.sleep(min(left_s, 0.01))
            for key, _ in self._selector.select(0):
                link, index = key.data
                for fields in map(json.loads, link.payloads()):
                    if index is None:
                        self.latencies_s.setdefault(fields["id"], time.time() - parse_time(fields["time"]) / 1e9)
                    else:
                        self._acknowledged(index, fields["ranges"])

    def _acknowledged(self, index: int, ranges: list[list[int]]) -> None:
        spool, backlog = self._spools[index], self._backlogs[index]
        for seq in [seq for seq in spool if any(first <= seq <= last for first, last in ranges)]:
            del spool[seq]
        while backlog and len(spool) < _BACKLOG_IN_FLIGHT:
            self.send(index, *backlog.popleft())


def fetch(url: str) -> Any:
    with OPENER.open(url, timeout=30) as response:
        return json.load(response)


class MapClient(threading.Thread):
    def __init__(self, address: str) -> None:
        super().__init__(daemon=True)
        self._address, self.stopping, self.strokes = address, threading.Event(), 0

    def run(self) -> None:
        after, turn = fetch(f"{self._address}/map/view")["last_change"], 0
        while not self.stopping.wait(0.5):
            changes = fetch(f"{self._address}/map/changes?after={after}")
            after, self.strokes, turn = changes["last_change"], self.strokes + len(changes["dots"]["lat"]), turn + 1
            if turn % 2 == 0:
                fetch(f"{self._address}/map/network")
            if turn % 6 == 0:
                span = [format_time(time.time_ns() - back_s * NS_PER_S) for back_s in (3600, 0)]
                fetch(f"{self._address}/map/counts?from={span[0]}&to={span[1]}")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def start_central(folder: Path, port: int, stack: ExitStack) -> tuple[psutil.Process, str]:
    """Returns once it is healthy, with its web address."""
    listen, config = f"127.0.0.1:{free_port()}", folder / "central.toml"
    config.write_text(
        f'[central]\nstate_dir = "state"\n[mqtt]\nurl = "mqtt://127.0.0.1:{port}"\n[web]\nlisten = "{listen}"\n'
    )
    central = stack.enter_context(
        subprocess.Popen([sys.executable, "-m", "station_daemon", "central", "--config", config])
    )
    stack.callback(central.terminate)
    while central.poll() is None:
        with suppress(OSError), OPENER.open(f"http://{listen}/healthz", timeout=5):
            return psutil.Process(central.pid), f"http://{listen}"
        time.sleep(0.2)
    sys.exit("central did not start")


def start_broker(folder: Path, stack: ExitStack) -> int:
    port, config = free_port(), folder / "mosquitto.conf"
    config.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\n")
    program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin") or sys.exit("install mosquitto first")
    broker = stack.enter_context(subprocess.Popen([program, "-c", config], stderr=subprocess.DEVNULL))
    stack.callback(broker.terminate)
    return port


def usage(central: psutil.Process) -> tuple[float, float, float, float]:
    """Processor seconds of central and of its web server, then their megabytes."""
    (web,) = central.children()
    own_s, web_s = (process.cpu_times().user + process.cpu_times().system for process in (central, web))
    return own_s, web_s, central.memory_info().rss / 1e6, web.memory_info().rss / 1e6


def play(world: planet.Planet, network: Network, central: psutil.Process, start_s: int, live: range) -> float:
    """The seconds before the live ones are a backlog. Returns the most megabytes in use."""
    for second in range(live.start):
        network.hold(second, world.payloads(start_s, second))
    every_s, peak_mb, before = max(1, len(live) // 10), 0.0, usage(central)
    print("second  central_cpu  web_cpu  central_MB  web_MB  unacknowledged")
    for played_s, second in enumerate(live, 1):
        payloads = world.payloads(start_s, second)
        for first in range(0, planet.STATIONS, 50):
            network.listen(start_s + second + 1 + _SENT_AFTER_S + _SENT_OVER_S * first / planet.STATIONS)
            for index in range(first, first + 50):
                network.send(index, second, payloads[index])
        network.listen(start_s + second + 1.9)
        for index in range(second % 10, planet.STATIONS, 10):
            network.send_status(index)
        network.resend()
        now = usage(central)
        peak_mb = max(peak_mb, now[2] + now[3])
        if played_s % every_s == 0:
            own, web = ((now[which] - before[which]) / every_s for which in (0, 1))
            print(f"{played_s:6}  {own:11.0%}  {web:7.0%}  {now[2]:10.0f}  {now[3]:6.0f}  {network.spooled:14}")
            before = now
    return peak_mb


def drain(network: Network, reader: ArchiveReader) -> None:
    began_s = time.time()
    network.listen(began_s + 5)
    while time.time() < began_s + _DRAIN_S:
        if not (network.spooled or reader.health().pending_windows or reader.health().unpublished):
            return
        network.resend()
        network.listen(time.time() + 1)


def share_found(world: planet.Planet, found_ns: Any, start_s: int, seconds: int) -> float:
    """Of the strokes with six clean picks, those that have a located one within 30 microseconds."""
    due_ns = np.concatenate([world.due_ns + lap * NS_PER_S for lap in range(0, seconds, planet.PERIOD_S)])
    due_ns = due_ns[due_ns < (seconds - 1) * NS_PER_S] + start_s * NS_PER_S
    return float(np.mean(np.searchsorted(found_ns, due_ns - 30_000) < np.searchsorted(found_ns, due_ns + 30_000)))


def report(world: planet.Planet, network: Network, reader: ArchiveReader, start_s: int, live: range) -> bool:
    seconds, live_from_ns = live.stop, (start_s + live.start) * NS_PER_S
    sent = sum(int(world.counts[second % planet.PERIOD_S].sum()) for second in range(seconds))
    stored = sum(map(len, reader.triggers()))
    strokes = {stroke.id: stroke.time_ns for stroke in reader.strokes()}
    latencies_s = [network.latencies_s.get(name, np.inf) for name, at_ns in strokes.items() if at_ns >= live_from_ns]
    median_s, p95_s, worst_s = np.quantile(latencies_s or [np.inf], [0.5, 0.95, 1], method="higher")
    unheard, health = len(strokes.keys() - network.latencies_s), reader.health()
    found = share_found(world, np.array(list(strokes.values())), start_s, seconds)
    print(
        f"triggers: {sent / seconds:.0f} a second; {sent} sent, {sent - stored} lost; {network.resent} batches resent"
    )
    print(f"strokes: {len(strokes) / seconds:.0f} a second; {found:.1%} found of those with six clean picks")
    print(f"published: all but {unheard}; {health.counters.get('revisions', 0)} revisions")
    print(f"latency: median {median_s:.2f} s, 95% {p95_s:.2f} s, worst {worst_s:.2f} s")
    print(f"archive: {health.archive_bytes / seconds * 86_400 / 1e9:.1f} GB a day, raw triggers included")
    return stored == sent and not unheard and not health.pending_windows and p95_s <= LATENCY_S


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--scale", type=float, default=1.0, help="times 200 strokes and some 7,000 triggers a second")
    parser.add_argument("--outage", type=int, default=0, metavar="SECONDS", help="begin with this much backlog")
    arguments = parser.parse_args()
    world = planet.make(arguments.scale)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp")))  # /tmp may be in memory
        port = start_broker(folder, stack)
        central, address = start_central(folder, port, stack)
        network, viewer = Network(port, stack), MapClient(address)
        reader = stack.enter_context(ArchiveReader(folder / "state"))
        viewer.start()
        live = range(arguments.outage, arguments.outage + arguments.seconds)
        start_s = int(time.time()) + 2 - live.start
        peak_mb = play(world, network, central, start_s, live)
        drain(network, reader)
        map_lived = viewer.is_alive()
        viewer.stopping.set()
        viewer.join()
        kept_up = report(world, network, reader, start_s, live) and peak_mb < MEMORY_MB and map_lived
    print(f"memory: at most {peak_mb:.0f} MB; the map was given {viewer.strokes} strokes")
    print("central kept up" if kept_up else "central did NOT keep up")
    return int(not kept_up)


if __name__ == "__main__":
    sys.exit(main())
