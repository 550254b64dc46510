"""Child programs that can be killed and started again, and that never outlive the simulator."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from station_daemon.basics.errors import JobError

LOOPBACK = "127.0.0.1"
_STOP_S = 6.0
_WHEN_ENDED = (0, 130, -signal.SIGHUP, -signal.SIGINT, -signal.SIGKILL, -signal.SIGTERM)  # any other status is a crash
_handed_out: set[int] = set()


def free_port(preferred: int = 0) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, preferred))
        except OSError:
            probe.bind((LOOPBACK, 0))
        port: int = probe.getsockname()[1]
    if port in _handed_out:  # its owner may not have bound it yet
        return free_port()
    _handed_out.add(port)
    return port


def accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


class Program:
    def __init__(self, name: str, words: Sequence[str], log: Path, group: int, env: Mapping[str, str]) -> None:
        self.name, self.log = name, log
        self._words, self._group, self._env = words, group, env
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        if self._process is None:
            with self.log.open("ab") as log:
                self._process = subprocess.Popen(
                    self._words, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=self._env,
                    process_group=self._group,
                )  # fmt: skip

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    @property
    def was_ended(self) -> bool:
        """By somebody else, as with `kill`."""
        return self._process is not None and self._process.poll() in _WHEN_ENDED

    def ask_to_stop(self) -> None:
        if self._process:
            self._process.terminate()

    def kill(self, after_s: float = 0.0) -> None:
        if self._process:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(after_s)
            self._process.kill()
            self._process.wait()
            self._process = None

    def failure(self, what: str) -> JobError:
        last_words = "\n".join(self.log.read_text(errors="replace").splitlines()[-12:])
        return JobError(f"{self.name} {what}. The end of its log:\n{last_words}")

    def check(self, may_be_ended: bool = False) -> None:
        if self._process and self._process.poll() is not None and not (may_be_ended and self.was_ended):
            raise self.failure(f"stopped with status {self._process.returncode}")

    def wait_until(self, ready: Callable[[], bool], timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        while not ready():
            self.check()
            if time.monotonic() > deadline:
                raise self.failure(f"was not ready after {timeout_s:.0f} s")
            time.sleep(0.1)


class Workshop:
    """A folder and a process group. A reaper clears both if the simulator is killed before it can.

    With `keep`, that folder is used and left in place.
    """

    def __init__(self, keep: Path | None = None) -> None:
        self.folder = (keep or Path(tempfile.mkdtemp(prefix="sferic-sim-"))).resolve()
        self._scratch = [] if keep else [str(self.folder)]
        self._programs: list[Program] = []
        reaper = [sys.executable, "-I", str(Path(__file__).with_name("reaper.py")), *self._scratch]
        self._reaper = subprocess.Popen(
            reaper, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, process_group=0
        )

    def program(self, name: str, *words: object, **env: str) -> Program:
        """A program not yet started. It does not inherit a service manager's notify socket."""
        inherited = {key: value for key, value in os.environ.items() if not key.startswith(("NOTIFY_", "WATCHDOG_"))}
        log = self.folder / f"{name.replace(' ', '-')}.log"
        self._programs.append(Program(name, [str(word) for word in words], log, self._reaper.pid, inherited | env))
        return self._programs[-1]

    def python(self, name: str, module: str, *words: object) -> Program:
        return self.program(name, sys.executable, "-P", "-m", module, *words, OPENBLAS_NUM_THREADS="1")

    def check(self, may_be_ended: Collection[Program] = ()) -> None:
        for program in self._programs:
            program.check(program in may_be_ended)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        deadline = time.monotonic() + _STOP_S
        for program in self._programs:
            program.ask_to_stop()
        for program in self._programs:
            program.kill(after_s=max(0.0, deadline - time.monotonic()))
        os.killpg(self._reaper.pid, signal.SIGKILL)  # with any child of a child
        self._reaper.communicate()
        for folder in self._scratch:
            shutil.rmtree(folder, ignore_errors=True)
