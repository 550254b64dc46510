"""The map over a large, busy archive: time to the first view, and frame times with 50,000 strokes, in Chromium.

Ten million strokes take about 1.2 GB in the temporary folder.
"""

import argparse
import os
import sqlite3
import statistics
import tempfile
import threading
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
from playwright.sync_api import Browser, CDPSession, Page, sync_playwright
from servers import start_chromium

from hardware_sim.live.processes import LOOPBACK, free_port
from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive import packing
from station_daemon.central.archive.store import SiteRow
from station_daemon.central.archive.writer import Archive
from station_daemon.central.config.web import WebConfig
from station_daemon.central.health import Health
from station_daemon.central.web.process import WebServer
from station_daemon.records import Pick
from station_daemon.records.ids import SERIAL_BITS

PER_SECOND = 200
STATIONS = ("a", "b", "c", "d")
VIEW = "#5.5/46/72"
STORMS = np.random.default_rng(1).uniform((42, 58), (50, 86), (40, 2))

DRAWN_AT_MS = """async () => {
    while (document.body.dataset.feed !== "live") await new Promise(requestAnimationFrame);
    await new Promise(requestAnimationFrame);
    await new Promise(requestAnimationFrame);
    return performance.now();
}"""
TIME_THE_DRAWING = """async () => {
    const { prototype } = (await import("./map/stroke-layer.js")).StrokeLayer, { draw } = prototype;
    window.drawsMs = [];
    prototype.draw = function (...given) {
        const startMs = performance.now();
        draw.apply(this, given);
        drawsMs.push(performance.now() - startMs);
    };
}"""
# A drag that moves on every frame, to and fro over 600 pixels.
FRAMES_OF_A_DRAG_MS = """async () => {
    const map = document.getElementById("map"), framesMs = [];
    const send = (type, x) => map.dispatchEvent(new MouseEvent(type, { clientX: x, clientY: 400, bubbles: true }));
    send("mousedown", 600);
    for (let step = 0, lastMs = await new Promise(requestAnimationFrame); step < 240; step++) {
        send("mousemove", 600 + 300 * Math.sin(step / 20));
        const nowMs = await new Promise(requestAnimationFrame);
        framesMs.push(nowMs - lastMs);
        lastMs = nowMs;
    }
    send("mouseup", 600);
    return framesMs;
}"""


def second_of_strokes(second: int) -> packing.Rows:
    random = np.random.default_rng(second)
    rows = packing.STROKES.new(PER_SECOND)
    rows["key"] = rows["flash"] = (second << SERIAL_BITS) + np.arange(PER_SECOND)
    rows["time_ns"] = second * NS_PER_S + np.sort(random.integers(0, NS_PER_S // 2, PER_SECOND))
    rows["lat"], rows["lon"] = random.normal(random.choice(STORMS, PER_SECOND), 0.3).T
    rows["stations"], rows["alt_lat"] = len(STATIONS), np.nan
    return rows


def fill(folder: Path, strokes: int) -> None:
    """Writes the tables directly, and without picks, which the map does not read: central would take hours."""
    with Archive(folder, durable=False) as archive, archive.transaction():
        for number, name in enumerate(STATIONS):
            archive.put_site(SiteRow(number, name, name, 45, 70 + number, 1, 0, 0))
    seconds = range(int(time.time()) - strokes // PER_SECOND, int(time.time()))
    with closing(sqlite3.connect(archive.path)) as database, database:
        database.execute("PRAGMA journal_mode = OFF")
        rows = ((second, PER_SECOND, packing.STROKES.pack(second_of_strokes(second))) for second in seconds)
        database.executemany("INSERT INTO strokes VALUES (?, ?, ?)", rows)
        minutes = ((second // 60, 60 * PER_SECOND) for second in seconds[:-60:60])
        database.executemany("INSERT INTO minutes VALUES (?, ?)", minutes)


def keep_storing(folder: Path, done: threading.Event) -> None:
    with Archive(folder, durable=False) as archive:
        while not done.is_set():
            second = int(time.time())
            picks = tuple(Pick(name, second * NS_PER_S, 0, 100) for name in STATIONS)
            strokes = [replace(stroke, picks=picks) for stroke in packing.unpack_strokes(second_of_strokes(second))]
            with archive.transaction():
                archive.put_window(second, strokes, PER_SECOND)
                archive.add_changes(strokes, [])
                archive.put_note("health", Health(time.time_ns(), True, True, len(STATIONS)))
            done.wait(1 - time.time() % 1)


def open_map(browser: Browser, url: str) -> tuple[Page, float]:
    """With an empty cache. Also gives the milliseconds until the strokes were on the screen."""
    page = browser.new_page(viewport={"width": 1920, "height": 1080})
    page.goto(url, wait_until="domcontentloaded")
    return page, page.evaluate(DRAWN_AT_MS)


def main_thread_s(devtools: CDPSession) -> float:
    metrics = devtools.send("Performance.getMetrics")["metrics"]
    return float(next(metric["value"] for metric in metrics if metric["name"] == "ThreadTime"))


def spread(values_ms: list[float]) -> str:
    return f"median {statistics.median(values_ms):.0f} ms, 95% {np.percentile(values_ms, 95):.0f} ms"


def measure(browser: Browser, url: str, visits: int) -> None:
    first_views_ms = []
    for _ in range(1 + visits):
        page, drawn_ms = open_map(browser, url)
        first_views_ms.append(drawn_ms)
        page.close()
    print(f"first view of the last 24 h: {spread(first_views_ms[1:])}")  # the first waits for the server to start
    page, _ = open_map(browser, url)
    print(f"the page says: {page.inner_text('#notice')}")
    page.evaluate(TIME_THE_DRAWING)
    devtools = page.context.new_cdp_session(page)
    devtools.send("Performance.enable")
    before_s = main_thread_s(devtools)
    frames_ms = page.evaluate(FRAMES_OF_A_DRAG_MS)
    frame_cpu_ms = 1000 * (main_thread_s(devtools) - before_s) / len(frames_ms)
    draws_ms = page.evaluate("drawsMs")
    print(f"frames while dragging: {spread(frames_ms)}, {1000 / statistics.mean(frames_ms):.0f} a second")
    print(f"CPU time of the page's own thread: {frame_cpu_ms:.1f} ms a frame")
    print(f"drawing the strokes, {len(draws_ms)} times in {len(frames_ms)} frames: {spread(draws_ms)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--strokes", type=int, default=10_000_000)
    parser.add_argument("--visits", type=int, default=7)
    arguments = parser.parse_args()
    config = WebConfig(listen=f"{LOOPBACK}:{free_port()}")
    with tempfile.TemporaryDirectory() as name, sync_playwright() as playwright:
        fill(Path(name), arguments.strokes)
        os.sync()  # or writing it out competes with what is measured
        print(f"{arguments.strokes:,} strokes stored, and {PER_SECOND} more a second; 1920 x 1080, no GPU")
        server, done = WebServer(config, Path(name)), threading.Event()
        storing = threading.Thread(target=keep_storing, args=(Path(name), done))
        storing.start()
        try:
            server.start()
            browser = start_chromium(playwright)
            measure(browser, f"http://{config.listen}/?minutes=1440{VIEW}", arguments.visits)
        finally:
            done.set()
            storing.join()
            server.stop()


if __name__ == "__main__":
    main()
