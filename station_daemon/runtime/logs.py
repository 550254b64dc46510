"""Logging for a daemon: one line a message, priorities that journald reads, and no repeats."""

import logging
import os
import sys
import time
from collections import Counter
from collections.abc import Callable

_QUIET_S = 600
_MAX_SAME = 3
_MAX_ALIKE = 20  # messages from one line of code, in one quiet period
_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3, logging.CRITICAL: 2}


def say(words: str) -> None:
    """A command's remark to its user, apart from its output."""
    print(words, file=sys.stderr, flush=True)


class NoRepeats(logging.Filter):
    """Holds repeats back for ten minutes, and then says how many there were.

    A message may recur a few times if its module has said something else between, or a recovery would go untold.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._clock = clock
        self._periods: dict[tuple[str, int], tuple[float, list[str]]] = {}
        self._held: Counter[tuple[str, int]] = Counter()
        self._latest: dict[str, str] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        source, text, now_s = (record.pathname, record.lineno), record.getMessage(), self._clock()
        began_s, said = self._periods.get(source, (float("-inf"), []))
        if now_s - began_s >= _QUIET_S:
            self._periods[source] = now_s, [text]
            if held := self._held.pop(source, 0):
                record.msg, record.args = f"{text} ({held} more like this were not logged)", ()
        elif text == self._latest[record.pathname] or said.count(text) >= _MAX_SAME or len(said) >= _MAX_ALIKE:
            self._held[source] += 1
            return False
        else:
            said.append(text)
        self._latest[record.pathname] = text
        return True


class _Formatter(logging.Formatter):
    def __init__(self, journal: bool) -> None:
        super().__init__()
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        # Text from the network must not start a line of its own, or steer a terminal.
        lines = ["".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in record.getMessage())]
        if record.exc_info:
            lines += self.formatException(record.exc_info).splitlines()
        if self._journal:
            prefix = f"<{_PRIORITIES.get(record.levelno, 6)}>"
        else:
            prefix = f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime(record.created))} {record.levelname.lower()}: "
        return "\n".join(prefix + line for line in lines)


def _writes_to_journal() -> bool:
    stream = os.environ.get("JOURNAL_STREAM")
    return stream is not None and stream == f"{os.fstat(2).st_dev}:{os.fstat(2).st_ino}"


def start_logging() -> None:
    """Send Sferic's own news, and libraries' warnings, to standard error."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(_writes_to_journal()))
    handler.addFilter(NoRepeats())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("station_daemon").setLevel(logging.INFO)
    logging.raiseExceptions = False  # a log on a full disk is no reason for tracebacks
