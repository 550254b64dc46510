"""Reads the archive for requests: off the event loop, a few at a time, and once for all who ask the same."""

import asyncio
from collections.abc import Callable, Generator, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from station_daemon.basics.errors import JobError
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.health import Health
from station_daemon.central.web import live_notes

_T = TypeVar("_T")
SHARED_S = 0.2
_MAX_SHARED = 200


class _NotesAlone(ArchiveReader):
    """Answers from central's live notes while the archive cannot be opened, and raises that error for all else."""

    def __init__(self, error: JobError) -> None:
        self.path, self.damaged, self._error = Path(), set(), error

    def __getattr__(self, name: str) -> Any:  # the database, or what would have been read from it
        raise self._error

    def restored(self, name: str, build: Callable[[Any], _T]) -> _T | None:
        return super().restored(name, build) if name in self.newer_notes else None

    def close(self) -> None:
        pass


class ArchiveQueries:
    def __init__(self, open_reader: Callable[[], ArchiveReader]) -> None:
        self._open_reader = open_reader
        # Apart, so that searches cannot hold up the live feed, and nothing can hold up /healthz.
        self._searches, self._look_ups, self._checks = map(ThreadPoolExecutor, (2, 2, 1))
        self._answers: dict[Hashable, asyncio.Future[Any]] = {}

    def _read(self, query: Callable[..., _T], *arguments: Any) -> _T:
        """Opens the archive afresh, since central replaces a damaged archive."""
        notes = dict(live_notes.RECEIVED)
        try:
            reader = self._open_reader()
        except JobError as error:
            if not notes:
                raise
            reader = _NotesAlone(error)
        reader.newer_notes = notes
        with reader:
            return query(reader, *arguments)

    async def _run(self, threads: ThreadPoolExecutor, query: Callable[..., _T], *arguments: Any) -> _T:
        return await asyncio.get_running_loop().run_in_executor(threads, self._read, query, *arguments)

    async def _shared(self, threads: ThreadPoolExecutor, query: Callable[..., _T], *arguments: Hashable) -> _T:
        loop, key = asyncio.get_running_loop(), (query, arguments)
        if key not in self._answers:
            self._answers[key] = loop.create_task(self._run(threads, query, *arguments))
            self._answers[key].add_done_callback(lambda _: loop.call_later(SHARED_S, self._answers.pop, key))
        answer: _T = await asyncio.shield(self._answers[key])
        return answer

    async def search(self, query: Callable[..., _T], *arguments: Any) -> _T:
        """`query(reader, *arguments)`, which may take seconds."""
        return await self._run(self._searches, query, *arguments)

    async def look_up(self, query: Callable[..., _T], *arguments: Any) -> _T:
        """A quick query."""
        return await self._run(self._look_ups, query, *arguments)

    async def glance(self, query: Callable[..., _T], *arguments: Hashable) -> _T:
        """A look-up whose answer is shared for a moment, so callers must not change it."""
        if len(self._answers) > _MAX_SHARED:  # a shared query outlives its clients, so those must not pile up
            return await self.look_up(query, *arguments)
        return await self._shared(self._look_ups, query, *arguments)

    def stream(self, query: Callable[[ArchiveReader], Iterable[_T]]) -> Generator[_T, None, None]:
        """Reads as it is iterated, in the thread that does so."""
        with self._open_reader() as reader:
            yield from query(reader)

    async def health(self) -> Health:
        return await self._shared(self._checks, ArchiveReader.health)
