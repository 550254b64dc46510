"""Plays receivers' logs through a real gpsd into a real station, and counts those that date its triggers.

A log has no timing of its own. So it is first fed to gpsd a few bytes at a time, to learn which packets belong to
which epoch. Its longest steady fix is then played in real time, beside a counter board with two triggers a second.
"""

import argparse
import json
import re
import socket
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from hardware_sim.devices import make_device
from hardware_sim.live.configs import write_config
from hardware_sim.live.gpsd import RealGpsd, find_gpsd
from hardware_sim.live.ports import Port
from hardware_sim.live.processes import LOOPBACK, Workshop, free_port
from station_daemon.basics.utc import NS_PER_S, parse_time
from station_daemon.clock.fixes import EARLIEST_S, claims_fix, into_era
from station_daemon.station.recording import Replay

STEADY_S, STEADY_EPOCHS, LONGEST_GAP_S = 5, 5, 10  # what counts as a steady fix
PLAYED_S = 30
SETTLING_S = 2  # after the second epoch; the triggers before that need not be dated
CHUNK_BYTES, MOST_BYTES = 32, 300_000
LATENCY_S, BYTES_PER_S = 0.1, 960  # of the receiver's output, which is sent faster if an epoch would not fit


@dataclass
class LogEpoch:
    time_ns: int
    has_fix: bool = False
    packets: list[bytes] = field(default_factory=list)


def exchange(client: socket.socket, request: bytes, answer: bytes) -> list[bytes]:
    client.sendall(request)
    said = b""
    while not (answer in said and said.endswith(b"\n")):
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)  # or each of gpsd's short writes waits 40 ms
        if not (data := client.recv(1 << 16)):
            raise ConnectionError("gpsd has stopped")
        said += data
    return said.splitlines(keepends=True)


def epochs_of(log: bytes, gpsd: RealGpsd) -> Iterator[LogEpoch]:
    """An epoch begins when gpsd learns a later time. Where its packets disagree by a second, the last stands."""
    epoch, latest_ns = LogEpoch(0), 0
    with socket.create_connection((LOOPBACK, gpsd.port), timeout=60) as client:
        exchange(client, b'?WATCH={"enable":true,"raw":1,"json":true};', b'"WATCH"')
        for start in range(0, min(len(log), MOST_BYTES), CHUNK_BYTES):
            gpsd.send(log[start : start + CHUNK_BYTES])
            lines = exchange(client, b"?VERSION;", b'"VERSION"')
            if all(line[:1] in b"{#" for line in lines):
                continue
            lines += exchange(client, b"?POLL;", b'"POLL"')
            echoed = [line for line in lines if line[:1] not in b"{#"]
            poll = json.loads(next(line for line in lines if b'"POLL"' in line))
            streamed = [json.loads(line) for line in lines if line.startswith(b'{"class":"TPV"')]
            tpv = (poll["tpv"] or streamed[-1:] or [{}])[0]
            with suppress(KeyError, ValueError):
                if not -NS_PER_S <= (time_ns := parse_time(tpv["time"])) - latest_ns <= 0:
                    yield epoch
                    epoch, latest_ns = LogEpoch(time_ns), time_ns
                epoch.time_ns = time_ns
            epoch.has_fix |= claims_fix(tpv)
            for line in echoed:
                epoch.packets.append(
                    bytes.fromhex(line.decode()) if re.fullmatch(rb"([0-9a-f]{2})+\s*", line) else line
                )
    yield epoch


def steady_run(epochs: list[LogEpoch]) -> range:
    """The longest stretch of epochs that all have a fix, cut to the time that is played."""
    best, best_s, first = range(0), 0.0, 1
    for k, (before, epoch) in enumerate(pairwise(epochs), 1):
        if not (before.has_fix and 0 < epoch.time_ns - before.time_ns <= LONGEST_GAP_S * NS_PER_S):
            first = k
        seconds = (epoch.time_ns - epochs[first].time_ns) / NS_PER_S
        if epoch.has_fix and best_s < seconds <= PLAYED_S and seconds >= STEADY_S and k - first + 1 >= STEADY_EPOCHS:
            best, best_s = range(first, k + 1), seconds
    return best


def receiver_output(epochs: list[LogEpoch]) -> Iterator[tuple[int, bytes]]:
    """Each packet with the time at which its last byte arrives."""
    period_s = min(1.0, float(np.median(np.diff([epoch.time_ns for epoch in epochs]))) / NS_PER_S)
    for epoch in epochs:
        sent = np.cumsum([len(packet) for packet in epoch.packets])
        bytes_per_s = max(BYTES_PER_S, sent[-1] / (0.6 * period_s))
        for packet, size in zip(epoch.packets, sent, strict=True):
            yield epoch.time_ns + round((LATENCY_S + size / bytes_per_s) * NS_PER_S), packet


def play(epochs: list[LogEpoch], run: range, gpsd: RealGpsd, workshop: Workshop, recording: Path) -> list[int]:
    """Returns the true times of the triggers."""
    board = make_device("counter", np.random.default_rng(1))
    seconds = range(epochs[run[0]].time_ns // NS_PER_S, epochs[run[-1]].time_ns // NS_PER_S + 1)
    # Each second's triggers differ from the next's, so that a wrong second shows in every one of them.
    truth_ns = [s * NS_PER_S + part * NS_PER_S // 4 + s % 1000 * 10_000 for s in seconds[:-1] for part in (1, 3)]
    with Port(workshop.folder / "tty") as port:
        config = workshop.folder / "station.toml"
        write_config(config, {
            "station": {"id": "bench", "state_dir": "state"}, "sensor": {"driver": "counter", "port": port.path},
            "gpsd": {"port": gpsd.port}, "mqtt": {"url": f"mqtt://{LOOPBACK}:{free_port()}"},
        })  # fmt: skip
        recording.unlink(missing_ok=True)
        station = workshop.python("station", "station_daemon", "station", "--config", config, "--record", recording)
        station.start()
        station.wait_until(lambda: recording.exists() and '"gpsd"' in recording.read_text(), 120)
        gpsd.send(b"".join(packet for epoch in epochs[: run[0]] for packet in epoch.packets)[-20_000:])
        port.write(board.reset((seconds[0] - 1) * NS_PER_S))
        steps = [(time_ns, "receiver", packet) for time_ns, packet in receiver_output(epochs[run.start : run.stop])]
        steps += [(second * NS_PER_S, "pulse", b"") for second in seconds]
        steps += [(time_ns, "trigger", b"") for time_ns in truth_ns]
        zero_s = time.monotonic() + 3
        for time_ns, what, packet in sorted(steps, key=lambda step: step[0]):
            time.sleep(max(0.0, zero_s + (time_ns - seconds[0] * NS_PER_S) / NS_PER_S - time.monotonic()))
            if what == "receiver":
                gpsd.send(packet)
            else:
                port.write(board.second(time_ns // NS_PER_S) if what == "pulse" else board.trigger(time_ns))
        time.sleep(0.5)
        station.ask_to_stop()
        station.kill(after_s=30)
    return [into_era(time_ns, EARLIEST_S) for time_ns in truth_ns]


def judge(recording: Path, truth_ns: list[int], settled_ns: int) -> tuple[str, str]:
    """The outcome, and its details."""
    replay = Replay(recording.name, recording.read_text().splitlines())
    dated_ns = [trigger.time_ns for trigger in replay.triggers()]
    status = replay.timings[-1].status()
    errors_ns = np.abs(np.array(dated_ns, np.int64)[:, None] - truth_ns)
    details = f"{len(dated_ns)} of {len(truth_ns)} dated {status.dropped or ''}"
    if wrong := int(np.sum(errors_ns.min(axis=1) > 1000)):
        return "WRONG TIMES", f"{wrong} wrong; {details}"
    if dated_ns and np.all((errors_ns <= 1000).any(axis=0)[np.array(truth_ns) > settled_ns]):
        return "locked", details
    if status.receiver_fault and not dated_ns:
        return "refused", status.receiver_fault
    return "GAPS" if dated_ns else "NO LOCK", details


def try_log(path: Path, program: str, keep: Path | None) -> str:
    with Workshop() as workshop, closing(RealGpsd(workshop, "first", program)) as gpsd:
        epochs = list(epochs_of(path.read_bytes(), gpsd))
    outcome, details = "no steady fix", ""
    if run := steady_run(epochs):
        with ExitStack() as stack:
            workshop = stack.enter_context(Workshop())
            gpsd = stack.enter_context(closing(RealGpsd(workshop, "second", program)))
            recording = (keep or workshop.folder).resolve() / f"{path.stem}.jsonl"
            truth_ns = play(epochs, run, gpsd, workshop, recording)
            settled_ns = into_era(epochs[run[1]].time_ns, EARLIEST_S) + SETTLING_S * NS_PER_S
            outcome, details = judge(recording, truth_ns, settled_ns)
    print(f"{path.stem:32} {outcome:14} {details}", flush=True)
    return outcome


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", nargs="+", type=Path, help="logs, or folders of *.log such as gpsd's test/daemon")
    parser.add_argument("--gpsd", default=find_gpsd(), help="the program")
    parser.add_argument("--at-once", type=int, default=16)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="leave the stations' recordings there")
    arguments = parser.parse_args()
    paths = [log for path in arguments.logs for log in (sorted(path.glob("*.log")) if path.is_dir() else [path])]
    with ThreadPoolExecutor(arguments.at_once) as pool:
        outcomes = Counter(pool.map(lambda path: try_log(path, arguments.gpsd, arguments.keep), paths))
    print(f"{len(paths)} logs:", ", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common()))


if __name__ == "__main__":
    main()
