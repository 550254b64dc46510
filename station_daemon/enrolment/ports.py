"""Finding out what is on each serial port, by listening to it."""

import re
import select
import termios
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import serial

from station_daemon.drivers import DRIVERS, make_driver
from station_daemon.drivers.base import Lines, sentences
from station_daemon.enrolment.changes import Changes
from station_daemon.enrolment.units import DEVICE_PATH
from station_daemon.station.sensor import PI_5_GPIO_PORT, other_readers

NMEA = "nmea"  # a GPS receiver that no driver reads
GPIO_PORT = Path("/dev/serial0")  # a Raspberry Pi's pins 8 and 10, but a Pi 5's debug connector
LISTEN_S = 15.0  # a counter board with no pulse speaks every 10 s, and a TICC takes 12 s to start

_BAUDS = (115_200, 9600, 38_400, 4800, 19_200, 57_600)
_AT_EACH_BAUD_S = 2.2  # a whole second's report, wherever in it listening began
_MOST_PORTS = 32
_COMPATIBLE = Path("/proc/device-tree/compatible")
_PI_5_CHIP = b"brcm,bcm2712"  # also of the Pi 500 and Compute Module 5
_NMEA_SENTENCE = re.compile(r"(G[A-Z]|BD)[A-Z]{3},")
_UBX_SYNC = b"\xb5\x62"
_UBX_RATE_POLL = _UBX_SYNC + b"\x06\x08\x00\x00\x0e\x30"  # changes nothing, and any u-blox accepts or refuses it


class Finding(NamedTuple):
    port: Path
    kind: str | None  # a driver's name, or NMEA
    baud: int | None = None
    problem: str = ""  # why there is no kind

    def __str__(self) -> str:
        names = {NMEA: "a GPS receiver", "ublox": "a u-blox receiver"}
        return f"{self.port}: {names.get(self.kind, f'a {self.kind} device') if self.kind else self.problem}"


class _Recogniser:
    """Gives the same bytes to every driver."""

    def __init__(self) -> None:
        self._drivers = {name: make_driver(name) for name in DRIVERS}
        self._lines = Lines()
        self.heard_nmea = False

    def feed(self, data: bytes) -> str | None:
        for line in self._lines.feed(data):
            if line.startswith(b"#") and b"TICC" in line:  # its banner, which comes even if it then cannot count
                return "ticc"
            self.heard_nmea |= any(map(_NMEA_SENTENCE.match, sentences(line, Counter())))
        for driver in self._drivers.values():
            driver.feed(time.monotonic(), data)
        return next((name for name, driver in self._drivers.items() if driver.counts["frames"]), None)


def _listen(line: serial.Serial, deadline_s: float) -> tuple[str | None, bool]:
    """What is heard at the line's present speed, and whether any byte came. Only a GPS receiver is written to."""
    recogniser, heard, polled = _Recogniser(), False, False
    while (left_s := deadline_s - time.monotonic()) > 0 and select.select([line], [], [], left_s)[0]:
        data = line.read(4096)
        if kind := recogniser.feed(data):
            return kind, True
        is_receiver = not polled and (recogniser.heard_nmea or _UBX_SYNC + b"\x01" in data)
        if is_receiver:
            line.write(_UBX_RATE_POLL)
        if is_receiver or not heard:
            deadline_s = time.monotonic() + _AT_EACH_BAUD_S
        heard, polled = True, polled or is_receiver
    return NMEA if recogniser.heard_nmea else None, heard


def _identify(port: Path, device: Path) -> Finding:
    """The port stays open throughout, since opening it resets a TICC."""
    if readers := other_readers(device):
        return Finding(port, None, problem=f"in use by {', '.join(readers)}")
    deadline_s, any_bytes = time.monotonic() + LISTEN_S, False
    try:
        with serial.Serial(str(device), _BAUDS[0], timeout=0, write_timeout=2, exclusive=True) as line:
            for tried, baud in enumerate(cycle(_BAUDS), 1):
                line.baudrate = baud
                kind, heard = _listen(line, max(deadline_s, time.monotonic() + _AT_EACH_BAUD_S * any_bytes))
                any_bytes |= heard
                if kind:
                    return Finding(port, kind, baud)
                if not any_bytes or (tried > len(_BAUDS) and time.monotonic() > deadline_s):
                    break
    except (OSError, ValueError, termios.error) as error:
        return Finding(port, None, problem=f"cannot be read ({error})")
    return Finding(port, None, problem="speaks no format that Sferic knows" if any_bytes else "silent")


def device_of(changes: Changes, port: Path) -> Path:
    """A port that the user named is looked for under the root first."""
    return changes.path(port) if changes.exists(port) else port


def built_in_ports(changes: Changes) -> list[Path]:
    """A Pi's own serial ports, which are there whether or not anything is wired to them."""
    is_pi_5 = changes.exists(_COMPATIBLE) and _PI_5_CHIP in changes.path(_COMPATIBLE).read_bytes()
    return [PI_5_GPIO_PORT, GPIO_PORT] if is_pi_5 else [GPIO_PORT]


def serial_ports(changes: Changes) -> list[Path]:
    """USB serial devices and a Pi's own ports, each once, under the name that is likeliest to last."""
    patterns = ["serial/by-id/*", "ttyACM*", "ttyUSB*", *(port.name for port in built_in_ports(changes))]
    ports: dict[Path, Path] = {}
    for device in (found for pattern in patterns for found in sorted(changes.path(Path("/dev")).glob(pattern))):
        if DEVICE_PATH.fullmatch(str(port := "/" / device.relative_to(changes.root))):
            ports.setdefault(device.resolve(), port)
    return list(ports.values())[:_MOST_PORTS]


def identify(changes: Changes, ports: list[Path]) -> list[Finding]:
    with ThreadPoolExecutor(max(1, len(ports))) as pool:
        return list(pool.map(lambda port: _identify(port, device_of(changes, port)), ports))
