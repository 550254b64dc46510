"""Carries central's live notes to the web server's process by a pipe, so that HTTP says what MQTT says on any disk."""

from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import IO

RECEIVED: dict[str, bytes] = {}  # in the web server's process, which has one central


class NoteSender:
    """Only a note's latest text waits, and a thread does the writing: a stuck reader costs central nothing."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe, self._thread = pipe, ThreadPoolExecutor(1, "live notes")
        self._latest: dict[str, bytes] = {}  # replaced and never changed, so the thread needs no lock
        self._written: dict[str, bytes] = {}
        self._is_queued = False

    def send(self, notes: Mapping[str, bytes]) -> None:
        before, self._latest = self._latest, {**self._latest, **notes}
        if self._latest != before and not self._is_queued:
            self._is_queued = True
            self._thread.submit(self._write)  # a broken pipe needs no word: the server is started again

    def close(self) -> None:
        """Call once the reader has ended."""
        self._thread.shutdown()

    def _write(self) -> None:
        self._is_queued = False
        before, self._written = self._written, self._latest
        new = [(name.encode(), text) for name, text in self._written.items() if text != before.get(name)]
        # One line for all, so that a health is never read with the places of another moment.
        rest = memoryview(b"\t".join(map(b"\t".join, new)) + b"\n" if new else b"")
        while rest:
            rest = rest[self._pipe.write(rest) :]


def receive(lines: Iterable[bytes]) -> None:
    """Returns when central has ended. Compact JSON holds neither tabs nor line ends."""
    for line in lines:
        if line.endswith(b"\n"):
            parts = line[:-1].split(b"\t")
            RECEIVED.update(dict(zip(map(bytes.decode, parts[::2]), parts[1::2], strict=True)))
