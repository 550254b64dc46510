"""Long reads of the archive take turns, a chunk at a time.

Python runs one thread at a time anyway, and a thread that waits for the disk loses some milliseconds to each busy one.
With only one of them at work, any number of searches costs the map one chunk's wait.
"""

import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager

_line: deque["Turn"] = deque()  # the first is at work
_moved = threading.Condition()


class Turn:
    """Of one request."""

    def __init__(self, *, is_urgent: bool = False) -> None:
        self._is_urgent, self._is_cancelled = is_urgent, False

    def cancel(self) -> None:
        """From any thread. The work ends before its next chunk."""
        with _moved:
            self._is_cancelled = True
            _moved.notify_all()

    def _wait(self) -> None:
        _moved.wait_for(lambda: self._is_cancelled or _line[0] is self)
        if self._is_cancelled:
            raise CancelledError

    @contextmanager
    def taken(self) -> Iterator[None]:
        try:
            with _moved:
                _line.insert(1 if self._is_urgent else len(_line), self)
                self._wait()
            yield
        finally:
            with _moved:
                _line.remove(self)
                _moved.notify_all()

    def give_way(self) -> None:
        """Between chunks, while the turn is taken."""
        with _moved:
            if not self._is_urgent:
                _line.rotate(-1)
                _moved.notify_all()
            self._wait()
