"""The real station daemon's CPU and memory at 200 triggers a second, with a broker, gpsd and acknowledgements."""

import argparse
import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from hardware_sim.devices import make_device, receiver
from hardware_sim.live.configs import write_config
from hardware_sim.live.gpsd import BuiltInGpsd
from hardware_sim.live.ports import Port
from hardware_sim.live.processes import LOOPBACK, Workshop, accepts, free_port
from station_daemon.basics.utc import NS_PER_S
from station_daemon.link import wire
from station_daemon.link.broker import MqttConfig
from station_daemon.link.mqtt import Link, Message

LAT, LON = 43.2567, 76.9286
WARM_UP_S = 10
CASES = {
    "counter": ("counter", False),
    "waveforms": ("counter", True),
    **{driver: (driver, False) for driver in ("green", "ticc", "ublox")},  # these are held to their own top rates
}


class Acknowledger:
    """Stands in for central, and counts the triggers that reach it."""

    def __init__(self, url: str) -> None:
        self.times_ns: set[int] = set()
        self.link = Link(MqttConfig(url=url), "bench", [wire.station_topic("bench", "triggers")], on_message=self._take)

    def _take(self, message: Message) -> None:
        if stream := wire.decode_probe(message.payload):
            ack = wire.Ack(stream)
        else:
            batch = wire.decode_batch(message.payload)
            self.times_ns.update(batch.triggers["time_ns"].tolist())
            if batch.seq is None:
                return
            ack = wire.Ack(batch.stream, ((batch.seq, batch.seq),))
        self.link.publish(wire.station_topic("bench", "ack"), wire.encode_ack(ack))


def cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def peak_mb(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) * 1024 / 1e6


def play(case: str, port: Port, gpsd: BuiltInGpsd, rate: int) -> Iterator[int]:
    """Sends each line at its own moment, and yields each second as it begins."""
    rng, start_s = np.random.default_rng(1), int(time.time()) + 1
    device = make_device(CASES[case][0], rng, waveforms=CASES[case][1], lat=LAT, lon=LON)
    port.write(device.reset(time.time_ns()))
    for second in range(start_s, sys.maxsize):
        time.sleep(max(0.0, second - time.time()))
        port.write(device.second(second))
        yield second
        for k, time_ns in enumerate(sorted(rng.integers(10**5, NS_PER_S - 10**5, rate) + second * NS_PER_S)):
            time.sleep(max(0.0, time_ns / NS_PER_S - time.time()))
            port.write(device.receive(port.read()) + device.sferic(int(time_ns), rng.uniform(0.06, 0.9)))
            if k == rate // 5:
                gpsd.report(receiver.Epoch(second, LAT, LON, valid=True))


def start_station(stack: ExitStack, folder: Path, driver: str, port: Port, gpsd_port: int, url: str) -> int:
    tables: dict[str, dict[str, object]] = {
        "station": {"id": "bench", "state_dir": folder / "state"},
        "sensor": {"driver": driver, "port": port.path},
        "gpsd": {"port": gpsd_port},
        "mqtt": {"url": url},
    }
    config = write_config(folder / "station.toml", tables)
    words = [sys.executable, "-m", "station_daemon", "station", "--config", str(config)]
    station = stack.enter_context(subprocess.Popen(words, stderr=subprocess.DEVNULL))
    stack.callback(station.terminate)
    return station.pid


def measure(case: str, seconds: int, rate: int) -> str:
    with ExitStack() as stack:
        workshop, broker_port, gpsd = stack.enter_context(Workshop()), free_port(), BuiltInGpsd()
        stack.callback(gpsd.close)
        broker = workshop.python("broker", "hardware_sim.live.broker", broker_port)
        broker.start()
        broker.wait_until(lambda: accepts(broker_port), 60)
        central = Acknowledger(url := f"mqtt://{LOOPBACK}:{broker_port}")
        central.link.start()
        stack.callback(central.link.stop)
        port = stack.enter_context(Port(workshop.folder / "tty"))
        pid = start_station(stack, workshop.folder, CASES[case][0], port, gpsd.port, url)
        ticking = zip(range(WARM_UP_S + seconds + 3), play(case, port, gpsd, rate), strict=False)
        (begin_s, before_s), *_, (end_s, after_s) = [(second, cpu_s(pid)) for _, second in ticking][WARM_UP_S:-2]
        arrived = sum(begin_s <= time_ns // NS_PER_S < end_s for time_ns in list(central.times_ns))
        return f"{case:10} {arrived / seconds:10.1f} {100 * (after_s - before_s) / seconds:11.2f} {peak_mb(pid):8.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=["counter", "waveforms", "ublox"])
    parser.add_argument("--seconds", type=int, default=20)
    parser.add_argument("--rate", type=int, default=200, help="sferics a second")
    arguments = parser.parse_args()
    print("device     triggers/s  % of a core  peak MB")
    for case in arguments.cases:
        print(measure(case, arguments.seconds, arguments.rate), flush=True)


if __name__ == "__main__":
    main()
