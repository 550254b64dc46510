"""The real central behind a real Mosquitto, with up to 500 simulated stations and the map open in Chromium.

Prints loss, latency, processor time, memory over time and the archive's growth. Exits 1 if central does not keep up.
"""

import argparse
import json
import math
import selectors
import sys
import time
from collections import deque
from contextlib import ExitStack
from typing import Any

import numpy as np
import planet
import psutil
from playwright.sync_api import Page, sync_playwright
from raw_mqtt import Connection
from servers import spread_places, start_broker, start_central, start_chromium, workshop_on_disk

from station_daemon.basics.utc import NS_PER_S, parse_time
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.link import wire

LATENCY_S, CORE_SHARE, MEMORY_MB = 1.3, 1 / 3, 1000
_SENT_AFTER_S, _SENT_OVER_S = 0.02, 0.1  # when after the pulse the stations' batches leave
_RESEND_S = 4
_BACKLOG_IN_FLIGHT = 10
_DRAIN_S = 120
_LEARNING_S = 60  # in which a new network fits its calibration many times over


class Network:
    """The stations, which resend what goes unacknowledged, and one subscriber to the strokes."""

    def __init__(self, port: int, stations: int, stack: ExitStack) -> None:
        self._names = [f"s{index:03d}" for index in range(stations)]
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


def open_map(address: str, stack: ExitStack) -> Page:
    browser = start_chromium(stack.enter_context(sync_playwright()))
    page = browser.new_page(viewport={"width": 1920, "height": 1080})
    page.goto(address)
    return page


def usage(central: psutil.Process) -> tuple[float, float, float, float]:
    """Processor seconds of central and of its web server, then their megabytes."""
    (web,) = central.children()
    own_s, web_s = (process.cpu_times().user + process.cpu_times().system for process in (central, web))
    return own_s, web_s, central.memory_info().rss / 1e6, web.memory_info().rss / 1e6


def play(
    world: planet.Planet, network: Network, central: psutil.Process, start_s: int, live: range
) -> tuple[float, float]:
    """The seconds before the live ones are a backlog. Returns the most megabytes, and central's share of a core."""
    for second in range(live.start):
        network.hold(second, world.payloads(start_s, second))
    every_s, peak_mb, before = max(1, len(live) // 10), 0.0, usage(central)
    processor_s = []
    print("second  central_cpu  web_cpu  central_MB  web_MB  unacknowledged")
    for played_s, second in enumerate(live, 1):
        payloads = world.payloads(start_s, second)
        for first in range(0, len(payloads), group := math.ceil(len(payloads) / 10)):
            network.listen(start_s + second + 1 + _SENT_AFTER_S + _SENT_OVER_S * first / len(payloads))
            for index in range(first, min(first + group, len(payloads))):
                network.send(index, second, payloads[index])
        network.listen(start_s + second + 1.9)
        for index in range(second % 10, len(payloads), 10):
            network.send_status(index)
        network.resend()
        now = usage(central)
        peak_mb = max(peak_mb, now[2] + now[3])
        processor_s.append(now[0])
        if played_s % every_s == 0:
            own, web = ((now[which] - before[which]) / every_s for which in (0, 1))
            print(f"{played_s:6}  {own:11.0%}  {web:7.0%}  {now[2]:10.0f}  {now[3]:6.0f}  {network.spooled:14}")
            before = now
    return peak_mb, float(np.diff(processor_s[min(_LEARNING_S, len(live) // 2) :]).mean())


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


def report(
    world: planet.Planet, network: Network, reader: ArchiveReader, start_s: int, live: range, most_s: float
) -> bool:
    seconds, live_from_ns = live.stop, (start_s + live.start) * NS_PER_S
    sent = sum(int(world.counts[second % planet.PERIOD_S].sum()) for second in range(seconds))
    stored = sum(map(len, reader.triggers()))
    strokes = {stroke.id: stroke.time_ns for stroke in reader.strokes()}
    latencies_s = [network.latencies_s.get(name, np.inf) for name, at_ns in strokes.items() if at_ns >= live_from_ns]
    median_s, p95_s, worst_s = np.quantile(latencies_s or [np.inf], [0.5, 0.95, 1], method="higher")
    unheard, health = len(strokes.keys() - network.latencies_s), reader.health()
    found = share_found(world, np.array(list(strokes.values())), start_s, seconds)
    print(f"triggers: {sent / seconds:.0f} a second; {sent} sent, {sent - stored} not stored")
    print(f"batches resent: {network.resent}")
    print(f"strokes: {len(strokes) / seconds:.0f} a second; {found:.1%} found of those with six clean picks")
    print(f"published: all but {unheard}; {health.counters.get('revisions', 0)} revisions")
    print(f"latency: median {median_s:.2f} s, 95% {p95_s:.2f} s, worst {worst_s:.2f} s")
    print(f"archive: {health.archive_bytes / seconds * 86_400 / 1e9:.1f} GB a day, raw triggers included")
    return stored == sent and not unheard and not health.pending_windows and p95_s <= most_s


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--scale", type=float, default=1.0, help="times 200 strokes and some 7,000 triggers a second")
    parser.add_argument("--outage", type=int, default=0, metavar="SECONDS", help="begin with this much backlog")
    parser.add_argument("--places", type=int, default=150, help="to watch")
    parser.add_argument("--stations", type=int, default=planet.STATIONS)
    parser.add_argument("--latency", type=float, default=LATENCY_S, help="allowed for 95%% of strokes")
    parser.add_argument("--core-share", type=float, default=CORE_SHARE, help="for central without its web server")
    arguments = parser.parse_args()
    world = planet.make(arguments.scale, stations=arguments.stations)
    with ExitStack() as stack:
        workshop = workshop_on_disk(stack)
        port = start_broker(workshop)
        places = spread_places(arguments.places, 16.0, planet.radius_km(arguments.stations))
        central, address = start_central(workshop, port, places)
        network, page = Network(port, arguments.stations, stack), open_map(address, stack)
        reader = stack.enter_context(ArchiveReader(workshop.folder / "state"))
        live = range(arguments.outage, arguments.outage + arguments.seconds)
        start_s = int(time.time()) + 2 - live.start
        peak_mb, core_share = play(world, network, central, start_s, live)
        feed = page.evaluate("document.body.dataset.feed")
        drain(network, reader)
        kept_up = report(world, network, reader, start_s, live, arguments.latency)
    kept_up &= peak_mb < MEMORY_MB and feed == "live" and core_share <= arguments.core_share
    print(f"processor: {core_share:.1%} of a core after the first minute, without the web server")
    print(f"memory: at most {peak_mb:.0f} MB; the map's feed at the end: {feed}")
    print("central kept up" if kept_up else "central did NOT keep up")
    return int(not kept_up)


if __name__ == "__main__":
    sys.exit(main())
