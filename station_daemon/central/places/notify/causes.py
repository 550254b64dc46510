"""Why Apprise failed, in words of Sferic's own.

Its plugins and urllib3 quote tokens, topics and whole URLs in their warnings, in forms that no pattern could find. So
none of their text is logged.
"""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_STATUS = re.compile(r"\berror=([1-5]\d\d)\b")
_UNREACHED = re.compile(r"\bconnection error\b", re.IGNORECASE)
_causes: ContextVar[list[str]] = ContextVar("causes")


class _Listener(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        text, causes = record.getMessage(), _causes.get([])
        if status := _STATUS.search(text):
            causes.append(f"it answered with status {status[1]}")
        elif _UNREACHED.search(text):
            causes.append("the connection failed")


for _name in ("apprise", "urllib3"):
    logging.getLogger(_name).propagate = False
    logging.getLogger(_name).addHandler(_Listener(logging.WARNING))


@contextmanager
def gathered_causes() -> Iterator[list[str]]:
    """Of this thread's failures. An exception becomes one too, since its text may quote the URL."""
    causes: list[str] = []
    token = _causes.set(causes)
    try:
        yield causes
    except Exception as error:
        causes.append(f"Apprise raised {type(error).__name__}")
    finally:
        _causes.reset(token)
