"""Reads the archive for requests: off the event loop, a few at a time, and once for all who ask the same."""

import asyncio
from collections.abc import Callable, Generator, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from starlette.exceptions import HTTPException

from station_daemon.basics.errors import JobError
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.health import Health
from station_daemon.central.web import live_notes
from station_daemon.central.web.turns import Turn

_T = TypeVar("_T")
SHARED_S = 0.2
_MAX_SHARED = 200
MAX_SEARCHES = 100  # at work or waiting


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
        # Apart, so that no kind of request can queue ahead of another.
        self._searches, self._views, self._look_ups, self._feeds, self._checks = map(
            ThreadPoolExecutor, (4, 1, 2, 1, 1)
        )
        self._searching = 0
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

    async def _in_turns(self, threads: ThreadPoolExecutor, turn: Turn, query: Callable[[ArchiveReader], _T]) -> _T:
        def read(reader: ArchiveReader) -> _T:
            reader.before_chunk = turn.give_way
            with turn.taken():
                return query(reader)

        try:
            return await self._run(threads, read)
        finally:
            turn.cancel()  # which ends the work, if it is its client that has gone

    async def search(self, query: Callable[[ArchiveReader], _T]) -> _T:
        """A query that may take seconds."""
        if self._searching >= MAX_SEARCHES:
            raise HTTPException(503, f"{MAX_SEARCHES} searches are under way: try again", {"Retry-After": "30"})
        self._searching += 1
        try:
            return await self._in_turns(self._searches, Turn(), query)
        finally:
            self._searching -= 1

    async def view(self, query: Callable[[ArchiveReader], _T]) -> _T:
        """For the map, ahead of all searches. It must read no more than a map can show."""
        return await self._in_turns(self._views, Turn(is_urgent=True), query)

    async def look_up(self, query: Callable[..., _T], *arguments: Any) -> _T:
        """A quick query."""
        return await self._run(self._look_ups, query, *arguments)

    async def glance(self, query: Callable[..., _T], *arguments: Hashable) -> _T:
        """A look-up whose answer is shared for a moment, so callers must not change it."""
        return await self._shared_if_room(self._look_ups, query, *arguments)

    async def follow(self, query: Callable[..., _T], *arguments: Hashable) -> _T:
        """A glance for a stream, which may be far behind and ask without pause."""
        return await self._shared_if_room(self._feeds, query, *arguments)

    async def _shared_if_room(self, threads: ThreadPoolExecutor, query: Callable[..., _T], *arguments: Hashable) -> _T:
        if len(self._answers) > _MAX_SHARED:  # a shared query outlives its clients, so those must not pile up
            return await self._run(threads, query, *arguments)
        return await self._shared(threads, query, *arguments)

    def stream(self, query: Callable[[ArchiveReader], Iterable[_T]], turn: Turn) -> Generator[_T, None, None]:
        """Reads as it is iterated, in the thread that does so, which must have taken the turn."""
        with self._open_reader() as reader:
            reader.before_chunk = turn.give_way
            yield from query(reader)

    async def health(self) -> Health:
        return await self._shared(self._checks, ArchiveReader.health)
