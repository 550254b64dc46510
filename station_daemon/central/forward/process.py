"""Starts and stops the forwarding process. It shares neither a thread nor a lock with locating, and only reads."""

import json
import logging
import pickle
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from station_daemon.central.config.forward import ForwardConfig
from station_daemon.central.forward.queues import Progress

log = logging.getLogger(__name__)

_RESTART_PAUSE_S = 5.0
_STUCK_S = 60.0


def _talk(child: "subprocess.Popen[bytes]", orders: bytes, reports: deque[Progress]) -> None:
    assert child.stdin and child.stdout
    with suppress(BrokenPipeError), child.stdin:
        child.stdin.write(orders)
    with child.stdout, suppress(ValueError):  # a kill can cut the last line
        for line in child.stdout:
            reports.append(Progress(*json.loads(line)))
    child.wait()


class Forwarder:
    def __init__(self, state_dir: Path, own_id: str) -> None:
        self._state_dir, self._own_id = state_dir.absolute(), own_id
        self._child: subprocess.Popen[bytes] | None = None
        self._reports: deque[Progress] = deque()
        self._heard_s = 0.0

    def take(self, forwards: Sequence[ForwardConfig]) -> list[Progress]:
        """Keep the process running, and give what it has reported. `stop` it if the config or the archive changes."""
        now_s = time.monotonic()
        if self._reports:
            self._heard_s = now_s
            return [self._reports.popleft() for _ in range(len(self._reports))]
        if self._child is None and forwards:
            self._start(forwards)
        elif self._child and now_s - self._heard_s > (_STUCK_S if self._child.poll() is None else _RESTART_PAUSE_S):
            self.stop()
            problem = "the process that forwards has failed, and is started again: see central's log"
            return [Progress([], [], {forward.name: (False, problem) for forward in forwards})]
        return []

    def _start(self, forwards: Sequence[ForwardConfig]) -> None:
        if time.monotonic() < self._heard_s:
            return
        command = [sys.executable, "-P", "-m", "station_daemon.central.forward.send"]
        try:
            self._child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, process_group=0)
        except OSError as error:
            log.error("cannot start the process that forwards: %s", error.strerror)
            self._heard_s = time.monotonic() + _RESTART_PAUSE_S
            return
        self._heard_s, orders = time.monotonic(), pickle.dumps((self._state_dir, self._own_id, forwards))
        threading.Thread(target=_talk, args=(self._child, orders, self._reports), name="forward", daemon=True).start()

    def stop(self) -> None:
        """What it has yet to report is forgotten, since another archive has other rows. That is only sent again."""
        if self._child:
            self._child.kill()
        self._child, self._reports = None, deque()
