"""Carries central's live notes to the web server's process by a pipe, so that HTTP says what MQTT says on any disk."""

import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import IO

RECEIVED: dict[str, bytes] = {}  # in the web server's process, which has one central


class NoteSender:
    """Only a note's latest text waits, and a thread does the writing: a stuck reader costs central nothing."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe, self._changed = pipe, threading.Condition()
        self._given: dict[str, bytes] = {}
        self._waiting: dict[str, bytes] = {}
        self._is_closed = False
        self._thread = threading.Thread(target=self._write, name="live notes", daemon=True)
        self._thread.start()

    def send(self, notes: Mapping[str, bytes]) -> None:
        if new := {name: text for name, text in notes.items() if text != self._given.get(name)}:
            self._given |= new
            with self._changed:
                self._waiting |= new
                self._changed.notify()

    def close(self) -> None:
        """Call once the reader has ended."""
        with self._changed:
            self._is_closed = True
            self._changed.notify()
        self._thread.join()

    def _write(self) -> None:
        with suppress(BrokenPipeError):
            while not self._is_closed:
                with self._changed:
                    self._changed.wait_for(lambda: self._waiting or self._is_closed)
                    notes, self._waiting = self._waiting, {}
                # One line for all, so that a health is never read with the places of another moment.
                line = b"\t".join(part for name, text in notes.items() for part in (name.encode(), text))
                rest = memoryview(line + b"\n" if notes else b"")
                while rest:
                    rest = rest[self._pipe.write(rest) :]


def receive(lines: Iterable[bytes]) -> None:
    """Returns when central has ended. Compact JSON holds neither tabs nor line ends."""
    for line in lines:
        if line.endswith(b"\n"):
            parts = line[:-1].split(b"\t")
            RECEIVED.update(dict(zip(map(bytes.decode, parts[::2]), parts[1::2], strict=True)))
