"""Starts and stops the web server's process. Clients share neither a thread nor a lock with locating."""

import errno
import json
import logging
import os
import socket
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path

from station_daemon.basics.errors import JobError
from station_daemon.central.config.web import WebConfig
from station_daemon.central.web.live_notes import NoteSender

_RESTART_PAUSE_S = 5
_PORT_WAIT_S = 2  # the server of a central that was killed lets go of the port within this
# Or glibc keeps the memory of large answers after their clients have been dropped.
_MALLOC = {"MALLOC_MMAP_THRESHOLD_": str(2**20), "MALLOC_TRIM_THRESHOLD_": str(2**22)}
_log = logging.getLogger(__name__)


def _listen(config: WebConfig, key: str) -> socket.socket:
    host, port = config.addresses[key]
    deadline_s = time.monotonic() + _PORT_WAIT_S
    while True:
        try:
            family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            return socket.create_server((str(address[0]), port), family=family, dualstack_ipv6=host == "::")
        except OSError as error:
            if error.errno != errno.EADDRINUSE or time.monotonic() > deadline_s:
                cause = str(error.strerror).partition(" (")[0].lower()
                address_text = getattr(config, key)
                raise JobError(f"cannot serve the map on {address_text}: {cause}; change {key} under [web]") from None
        time.sleep(0.1)


class WebServer:
    def __init__(self, config: WebConfig, state_dir: Path) -> None:
        self._config, self._state_dir = config, state_dir.absolute()
        self._child: subprocess.Popen[bytes] | None = None
        self._started_s = 0.0
        self._sender: NoteSender | None = None

    def start(self) -> None:
        """Returns at once; connections wait until the child is ready for them."""
        self._started_s = time.monotonic()
        with ExitStack() as stack:
            listeners = [stack.enter_context(_listen(self._config, key)).fileno() for key in self._config.addresses]
            command = [sys.executable, "-P", "-m", "station_daemon.central.web.serve", str(self._state_dir)]
            # The child exits when its standard input closes, as it does however this process ends.
            self._child = subprocess.Popen(
                [*command, *map(str, listeners)],
                0,
                stdin=subprocess.PIPE,
                pass_fds=listeners,
                process_group=0,
                env=_MALLOC | dict(os.environ),
            )
        if self._config.public_listen:
            _log.info("the public map is at http://%s/", self._config.public_listen)
        assert self._child.stdin
        with suppress(BrokenPipeError):  # a tile URL may hold a key, so it stays off the command line
            self._child.stdin.write(json.dumps(asdict(self._config)).encode() + b"\n")
        self._sender = NoteSender(self._child.stdin)

    def tell(self, live_notes: Mapping[str, bytes]) -> None:
        """The server answers from these, in place of the archive's notes."""
        if self._sender:
            self._sender.send(live_notes)

    def _reap(self, child: subprocess.Popen[bytes]) -> None:
        if self._sender:
            self._sender.close()
            self._sender = None
        child.communicate()

    def check(self) -> None:
        """Start the server again if it has died."""
        if self._child and self._child.poll() is not None and time.monotonic() - self._started_s > _RESTART_PAUSE_S:
            _log.warning("the web server ended with status %s; starting it again", self._child.returncode)
            self._reap(self._child)
            try:
                self.start()
            except (JobError, OSError) as error:
                _log.error("%s", error)

    def stop(self) -> None:
        if self._child:
            self._child.kill()  # it only reads, so it has nothing to finish
            self._reap(self._child)
            self._child = None
