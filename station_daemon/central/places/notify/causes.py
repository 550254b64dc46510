"""Why Apprise failed, in words of Sferic's own.

Its plugins and urllib3 quote tokens, topics and whole URLs in their warnings, in forms that no pattern could find. So
none of their text is logged.
"""

import logging
import re
import smtplib
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from typing import NamedTuple


class Fate(Enum):
    """What became of a message that failed."""

    UNREACHED = auto()
    REFUSED = auto()
    UNSURE = auto()  # it may have arrived
    IN_PART = auto()  # some have it, and Apprise cannot send it to the rest alone


class Cause(NamedTuple):
    words: str
    fate: Fate


_STATUS = re.compile(r"\berror=([1-5]\d\d)\b")
_GATEWAY_TIMEOUT = "504"
_causes: ContextVar[list[Cause]] = ContextVar("causes")


def _was_connecting(error: BaseException | None) -> bool:
    """requests gives one kind of error for a connection that was never made, and for one cut after the request."""
    while error:
        if any(frame.f_code.co_name == "connect" for frame, _ in traceback.walk_tb(error.__traceback__)):
            return True
        error = error.__context__
    return False


def _cause_of(record: logging.LogRecord) -> Cause | None:
    error = sys.exception()  # a plugin logs while it handles one
    if isinstance(error, smtplib.SMTPResponseException | smtplib.SMTPRecipientsRefused):
        return Cause("the mail server refused it", Fate.REFUSED)
    if isinstance(error, OSError) and not isinstance(error, ValueError):  # an answer that is not JSON is both
        if _was_connecting(error):
            return Cause("the connection failed", Fate.UNREACHED)
        return Cause("no answer came", Fate.UNSURE)
    text = record.getMessage() if record.levelno >= logging.WARNING else ""
    if status := _STATUS.search(text):
        fate = Fate.UNSURE if status[1] == _GATEWAY_TIMEOUT else Fate.REFUSED
        return Cause(f"it answered with status {status[1]}", fate)
    if text.startswith("SMTP recipient"):
        return Cause("the mail server refused one of its addresses", Fate.IN_PART)
    return None


def _listen(record: logging.LogRecord) -> bool:
    if cause := _cause_of(record):
        _causes.get([]).append(cause)
    return False


for _name in ("apprise", "urllib3"):
    logging.getLogger(_name).propagate = False
    logging.getLogger(_name).addHandler(logging.NullHandler())
logging.getLogger("apprise").addFilter(_listen)
logging.getLogger("apprise").setLevel(logging.DEBUG)  # at which alone it speaks of a mail server's errors


@contextmanager
def gathered_causes() -> Iterator[list[Cause]]:
    """Of this thread's failures. An exception becomes one too, since its text may quote the URL."""
    causes: list[Cause] = []
    token = _causes.set(causes)
    try:
        yield causes
    except Exception as error:
        causes.append(Cause(f"Apprise raised {type(error).__name__}", Fate.UNSURE))
    finally:
        _causes.reset(token)
