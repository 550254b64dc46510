"""systemd's end of a notify socket."""

import socket
import uuid
from contextlib import suppress


class NotifySocket:
    """Give `env` to the service; `heard()` is all that it has said."""

    def __init__(self, watchdog_s=1.0):
        name = f"sferic-test-{uuid.uuid4().hex}"
        self.env = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": str(int(watchdog_s * 1e6))}
        self._socket, self._heard = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM), []
        self._socket.bind(f"\0{name}")
        self._socket.setblocking(False)

    def heard(self):
        with suppress(BlockingIOError):
            while True:
                self._heard += self._socket.recv(4096).decode().splitlines()
        return self._heard

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.close()
