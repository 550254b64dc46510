"""A pseudo-terminal behind a name that stays the same, as udev gives a USB serial device."""

import os
import tty
from pathlib import Path
from typing import Self

from station_daemon.basics.errors import InputError

_BUFFER_BYTES = 1 << 16


class Port:
    """The device's end of a serial line. The host opens `path`. Nothing here blocks."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._ends: tuple[int, int] | None = None
        self._unsent = b""
        self.plug()

    def plug(self) -> None:
        if self._ends:
            return
        if self.path.is_symlink() and not self.path.exists():
            self.path.unlink()  # left by a run that was killed
        if self.path.exists():
            raise InputError(f"{self.path} exists already: give the simulated port a name that is free")
        device, host = os.openpty()
        tty.setraw(host)
        os.set_blocking(device, False)
        self._ends = device, host  # holding the host's end keeps the line up while no program has it open
        self.path.symlink_to(os.ttyname(host))

    def unplug(self) -> None:
        if self._ends:
            self.path.unlink(missing_ok=True)
            for end in self._ends:
                os.close(end)
            self._ends, self._unsent = None, b""

    def write(self, data: bytes) -> None:
        """Send bytes to the host. What it has no room for goes with the next write, or overruns as on a UART."""
        if not self._ends:
            return
        self._unsent = (self._unsent + data)[-_BUFFER_BYTES:]
        try:
            self._unsent = self._unsent[os.write(self._ends[0], self._unsent) :]
        except BlockingIOError:
            self._unsent = b""  # nobody is reading

    def read(self) -> bytes:
        """What the host has sent since the last call."""
        try:
            return os.read(self._ends[0], _BUFFER_BYTES) if self._ends else b""
        except BlockingIOError:
            return b""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.unplug()
