"""A file of any length, made a piece at a time as the client takes it."""

import asyncio
import threading
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor

from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from station_daemon.central.web.responses import NO_STORE
from station_daemon.central.web.turns import Turn

MEDIA_TYPES = {"csv": "text/csv; charset=utf-8", "geojson": "application/geo+json"}
MAX_DOWNLOADS = 4  # each keeps a thread, the archive's files and some megabytes of strokes

_slots = threading.Semaphore(MAX_DOWNLOADS)


class Download(Response):
    """A failure before the first piece is answered with its cause. A later one breaks the connection."""

    def __init__(self, name: str, format: str, read: Callable[[Turn], Generator[str, None, None]]) -> None:
        self._turn = Turn()
        self._pieces = read(self._turn)
        self.status_code, self.media_type = 200, MEDIA_TYPES[format]
        disposition = f'attachment; filename="sferic-{name}.{format}"'
        self.init_headers(NO_STORE | {"Content-Disposition": disposition})

    def _next_piece(self) -> str | None:
        with self._turn.taken():
            return next(self._pieces, None)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if not _slots.acquire(blocking=False):
            raise HTTPException(503, f"{MAX_DOWNLOADS} downloads are under way: try again", {"Retry-After": "30"})
        loop, thread = asyncio.get_running_loop(), ThreadPoolExecutor(1)
        try:
            piece = await loop.run_in_executor(thread, self._next_piece)
            await send({"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers})
            while piece is not None and scope["method"] != "HEAD":
                await send({"type": "http.response.body", "body": piece.encode(), "more_body": True})
                piece = await loop.run_in_executor(thread, self._next_piece)
            await send({"type": "http.response.body"})
        finally:
            self._turn.cancel()
            thread.submit(self._pieces.close).add_done_callback(lambda _: _slots.release())
            thread.shutdown(wait=False)
