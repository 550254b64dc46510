"""The sensor's serial port: opened exclusively, opened again by name, and explained when it fails."""

import errno
import fcntl
import logging
import os
import select
import termios
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import serial

log = logging.getLogger(__name__)

PI_5_GPIO_PORT = Path("/dev/ttyAMA0")  # on earlier Pis, that name is Bluetooth's

_PI_5_DEBUG_UART = "ttyAMA10"
_GATHER_S = 0.04  # between reads, so that a busy sensor costs few wake-ups
_REOPEN_AFTER_SILENCE_S = 60  # every device speaks at least every 15 s


def _open_files(process: Path) -> Iterator[str]:
    for link in (process / "fd").iterdir():
        with suppress(FileNotFoundError):
            yield os.readlink(link)


def other_readers(port: Path) -> list[str]:
    """Other processes that have the port open, of those that this user may see."""
    device, found = os.path.realpath(port), []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            files = set(_open_files(process))
            plays_the_device = device.startswith("/dev/pts/") and not files.isdisjoint({"/dev/ptmx", "/dev/pts/ptmx"})
            if device in files and not plays_the_device and int(process.name) != os.getpid():
                found.append(f"{(process / 'comm').read_text().strip()} (pid {process.name})")
    return found


def explain_held(port: Path, readers: list[str]) -> str:
    holders = ", ".join(readers) or f"another program (`sudo fuser -v {port}` names it)"
    return f"{port} is in use by {holders}: stop it; `sferic setup station` keeps gpsd and ModemManager off the port"


def explain_debug_port(port: Path) -> str:
    """Empty unless this is a link to a Pi 5's debug connector, as /dev/serial0 is there."""
    if port.name == _PI_5_DEBUG_UART or Path(os.path.realpath(port)).name != _PI_5_DEBUG_UART:
        return ""
    return f"{port} is this Pi's debug connector, and pins 8 and 10 are {PI_5_GPIO_PORT}"


def _explain_open(port: Path, error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number == errno.ENOENT:
        present = ", ".join(map(str, sorted(Path("/dev/serial/by-id").glob("*")))) or "none"
        return f"{port} does not exist: plug the sensor in, or correct sensor.port (USB serial devices: {present})"
    if number in (errno.EACCES, errno.EPERM):
        return f"no permission to open {port}: it must belong to the group dialout, and so must this user"
    if number in (errno.EBUSY, errno.EAGAIN):
        return explain_held(port, other_readers(port))
    return f"cannot open {port} as a serial port ({error}): check sensor.port and sensor.baud"


class Sensor:
    """Calls `opened` and `received` from the thread that runs it."""

    def __init__(self, port: Path, baud: int, opened: Callable[[], object], received: Callable[[bytes], object]):
        self.problem = ""
        self.is_open = False
        self.received_bytes = 0
        self._port, self._baud, self._opened, self._received = port, baud, opened, received
        self._outgoing: deque[bytes] = deque(maxlen=100)
        self._must_reset = False

    def send(self, data: bytes) -> None:
        self._outgoing.append(data)

    def reset(self) -> None:
        """Drop DTR and open the port again, which restarts a device built on an Arduino."""
        self._must_reset = True

    def run(self, stopping: threading.Event, heartbeat: Callable[[], object]) -> None:
        while not stopping.is_set():
            heartbeat()
            try:
                line = serial.Serial(str(self._port), self._baud, timeout=0, write_timeout=2, exclusive=True)
            except (OSError, ValueError, termios.error) as error:
                self._set_problem(_explain_open(self._port, error))
            else:
                with line:
                    self._serve(line, stopping, heartbeat)
            stopping.wait(0.5)

    def _serve(self, line: serial.Serial, stopping: threading.Event, heartbeat: Callable[[], object]) -> None:
        try:
            # pyserial's lock binds only programs that ask for it. On a pseudo-terminal this one would outlive us.
            if not os.ttyname(line.fileno()).startswith("/dev/pts/"):
                fcntl.ioctl(line.fileno(), termios.TIOCEXCL)
            self._outgoing.clear()
            self._must_reset = False
            self._opened()
            log.info("opened %s at %d baud", self._port, self._baud)
            self._set_problem(self._sharing())
            self.is_open = True
            self._read(line, stopping, heartbeat)
        except OSError:
            self._set_problem(self._sharing() or f"lost {self._port}: check the sensor's cable and power")
        self.is_open = False

    def _read(self, line: serial.Serial, stopping: threading.Event, heartbeat: Callable[[], object]) -> None:
        heard_s = checked_s = time.monotonic()
        while not stopping.is_set() and time.monotonic() - heard_s < _REOPEN_AFTER_SILENCE_S:
            heartbeat()
            if self._must_reset:
                log.warning("resetting the device on %s", self._port)
                with suppress(OSError):  # a port without that line
                    line.dtr = False
                return
            while self._outgoing:
                line.write(self._outgoing.popleft())
            if select.select([line], [], [], 0.2)[0] and (data := line.read(1 << 16)):
                heard_s = time.monotonic()
                self.received_bytes += len(data)
                self._received(data)
                time.sleep(_GATHER_S)
            if self.problem and heard_s - checked_s > 10:
                checked_s, self.problem = heard_s, self._sharing()

    def _sharing(self) -> str:
        readers = other_readers(self._port)
        return explain_held(self._port, readers) if readers else ""

    def _set_problem(self, problem: str) -> None:
        if problem and problem != self.problem:
            log.warning("%s", problem)
        self.problem = problem
