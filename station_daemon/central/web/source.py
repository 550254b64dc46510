"""Reads the archive for requests: off the event loop, a few at a time, and once for all who ask the same."""

import asyncio
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from station_daemon.central.archive.reader import ArchiveReader

_T = TypeVar("_T")
SHARED_S = 0.2


class Source:
    def __init__(self, state_dir: Path) -> None:
        self._state_dir = state_dir
        # Apart, so that long searches cannot hold up the live feed or /healthz.
        self._searches, self._look_ups = ThreadPoolExecutor(2), ThreadPoolExecutor(2)
        self._answers: dict[Hashable, asyncio.Future[Any]] = {}

    def _read(self, query: Callable[..., _T], *arguments: Any) -> _T:
        with ArchiveReader(self._state_dir) as reader:  # afresh, since central replaces a damaged archive
            return query(reader, *arguments)

    async def search(self, query: Callable[..., _T], *arguments: Any) -> _T:
        """`query(reader, *arguments)`, which may take seconds."""
        return await asyncio.get_running_loop().run_in_executor(self._searches, self._read, query, *arguments)

    async def look_up(self, query: Callable[..., _T], *arguments: Any) -> _T:
        """Likewise for a quick query."""
        return await asyncio.get_running_loop().run_in_executor(self._look_ups, self._read, query, *arguments)

    async def glance(self, query: Callable[..., _T], *arguments: Hashable) -> _T:
        """A look-up whose answer is shared for a moment, so callers must not change it."""
        loop, key = asyncio.get_running_loop(), (query, arguments)
        if key not in self._answers:
            self._answers[key] = loop.create_task(self.look_up(query, *arguments))
            self._answers[key].add_done_callback(lambda _: loop.call_later(SHARED_S, self._answers.pop, key))
        answer: _T = await asyncio.shield(self._answers[key])
        return answer
