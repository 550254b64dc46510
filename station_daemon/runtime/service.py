"""Being a systemd service: readiness, the watchdog, signals, worker threads and one instance at a time."""

import fcntl
import logging
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from station_daemon.basics.errors import JobError
from station_daemon.runtime.storage import open_folder

log = logging.getLogger(__name__)

_STEADY_S = 600  # a run this long ends the back-off
_LONGEST_BACK_OFF_S = 120


class Service:
    """Make one on the main thread. Its loop runs `while not service.stopping`, and calls `feed` on every turn."""

    def __init__(self) -> None:
        self.stopping = False  # a plain flag, since a signal handler must take no lock
        self._address = os.environ.pop("NOTIFY_SOCKET", "")  # children must not speak for us
        self._feed_every_s = int(os.environ.get("WATCHDOG_USEC", 0)) / 4e6
        self._next_feed_s = 0.0
        self._deadlines_s: dict[str, float] = {}
        self._failure: BaseException | None = None
        self._status = ""
        runtime = os.environ.get("RUNTIME_DIRECTORY")
        self._starts_file = Path(runtime, "starts") if runtime else None
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._stop)
        self._back_off()

    def _stop(self, *_: object) -> None:
        self.stopping = True
        if self._starts_file:
            with suppress(OSError):
                self._starts_file.unlink()

    def _back_off(self) -> None:
        """Wait longer after each run that soon failed. systemd can do this itself only from version 254."""
        if self._starts_file is None:
            return
        failures = 0
        with suppress(OSError, ValueError):
            count, started_s = self._starts_file.read_text().split()
            failures = int(count) + 1 if time.monotonic() - float(started_s) < _STEADY_S else 0
        delay_s = min(2 ** min(failures, 10) - 1, _LONGEST_BACK_OFF_S)
        resume_s = time.monotonic() + delay_s
        with suppress(OSError):
            self._starts_file.write_text(f"{failures} {resume_s}")
        if delay_s:
            log.warning("waiting %d s, as the last run failed soon after it started", delay_s)
        while time.monotonic() < resume_s and not self.stopping:
            time.sleep(0.1)

    def notify(self, text: str) -> None:
        if self._address:
            address = "\0" + self._address[1:] if self._address[0] == "@" else self._address
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto(text.encode(), socket.MSG_DONTWAIT, address)

    def ready(self) -> None:
        self.notify("READY=1")

    def status(self, text: str) -> None:
        """The line that `systemctl status` shows."""
        if text != self._status:
            self._status = text
            self.notify(f"STATUS={' '.join(text.split())}")

    def heartbeat(self, name: str, max_silence_s: float = 90) -> Callable[[], None]:
        """A function for a work loop to call on every turn. While one falls silent, the watchdog goes unfed."""

        def beat() -> None:
            self._deadlines_s[name] = time.monotonic() + max_silence_s

        beat()
        return beat

    def spawn(self, name: str, work: Callable[[], object]) -> threading.Thread:
        """Start a thread whose exception is raised again by `feed`, and so ends the process."""

        def run() -> None:
            try:
                work()
            except BaseException as error:
                self._failure = error

        thread = threading.Thread(target=run, name=name, daemon=True)
        thread.start()
        return thread

    def feed(self) -> None:
        if self._failure:
            raise self._failure
        now_s = time.monotonic()
        if stuck := [name for name, deadline_s in list(self._deadlines_s.items()) if now_s > deadline_s]:
            log.error("the %s loop is stuck, so the watchdog goes unfed", stuck[0])
        elif self._feed_every_s and now_s >= self._next_feed_s:
            self._next_feed_s = now_s + self._feed_every_s
            self.notify("WATCHDOG=1")


def _try_lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextmanager
def claim_state_dir(folder: Path) -> Iterator[None]:
    """Create the folder and lock it against a second instance. The lock is on the folder, so a full disk is no bar."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            descriptor = stack.enter_context(open_folder(folder))
        except OSError as error:
            raise JobError(f"cannot use state_dir {folder}: {error.strerror}") from None
        deadline_s = time.monotonic() + 1  # `is_claimed` holds the lock for a moment
        while not _try_lock(descriptor, fcntl.LOCK_EX):
            if time.monotonic() > deadline_s:
                raise JobError(f"another sferic is running with state_dir {folder}")
            time.sleep(0.05)
        yield


def is_claimed(folder: Path) -> bool:
    """Whether a daemon is running with this state folder."""
    with suppress(FileNotFoundError, NotADirectoryError), open_folder(folder) as descriptor:
        return not _try_lock(descriptor, fcntl.LOCK_SH)
    return False
