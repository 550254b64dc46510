"""One notification service, as Apprise reaches it."""

import hashlib
import re
from contextvars import ContextVar
from typing import Any

from station_daemon.basics.errors import InputError
from station_daemon.basics.text import decode_text
from station_daemon.central.config.notify import NotifyConfig
from station_daemon.central.places.notify.causes import Cause, Fate, gathered_causes
from station_daemon.central.places.notify.priority import with_high_priority
from station_daemon.central.places.notify.wording import Notice
from station_daemon.link.broker import readable_secret

_LONGEST_URL = 4096
PATIENCE_S = 30.0  # to connect, and for the answer. Apprise's 4 s take a slow link for a failure


def _url_of(config: NotifyConfig) -> str:
    if config.url_file is None:
        return config.url or ""
    with readable_secret(config.url_file, "notify.url_file").open("rb") as file:
        content = file.read(_LONGEST_URL + 1)
    try:
        return decode_text(content, str(config.url_file)).strip()
    except InputError:  # its message may quote the secret
        raise InputError(f"notify.url_file {config.url_file} is not UTF-8 text") from None


def _service_of(url: str) -> Any:
    """None if Apprise does not accept the URL."""
    import apprise  # slow to import, and most installs never need it

    # With a time limit, Apprise would send from a pool of threads that dead services can fill.
    asset = apprise.AppriseAsset(
        app_id="Sferic", app_desc="Sferic", image_url_mask="", image_url_logo="", service_timeout=0
    )
    with gathered_causes():
        if (service := apprise.Apprise.instantiate(url, asset=asset)) is not None:
            service.retry = 0  # its own retries would send what is no longer true
            for option, name in (("cto", "socket_connect_timeout"), ("rto", "socket_read_timeout")):
                if not re.search(f"[?&;]{option}=", url, re.IGNORECASE):
                    setattr(service, name, max(PATIENCE_S, getattr(service, name)))
            return service
    return None


class Recipient:
    """A URL often holds a token, so no message and no file gives more of it than its scheme."""

    def __init__(self, config: NotifyConfig, number: int) -> None:
        url, self.config = _url_of(config), config
        self._service: Any = _service_of(url) if len(url) <= _LONGEST_URL else None
        if self._service is None:
            raise InputError(
                f"[[notify]] number {number}: Apprise does not accept its URL; "
                "https://github.com/caronc/apprise/wiki gives the form for each service"
            )
        urgent = _service_of(with_high_priority(url, type(self._service)))
        self._urgent_service = self._service if urgent is None else urgent
        self.name = f"[[notify]] number {number} ({url.partition(':')[0].strip().lower()})"
        self.key = hashlib.sha256(url.encode()).hexdigest()[:16]

    def send(self, notice: Notice, served: set[object]) -> list[Cause]:
        """Returns why it failed, or nothing. Of the URL's targets, those in `served` are skipped, and join it."""
        import apprise

        service = self._urgent_service if notice.is_urgent else self._service
        # Apprise has no public way to keep this from one call to the next. Should the name go, messages still do.
        tracker: ContextVar[Any] = getattr(apprise.plugins.base, "_delivery_tracker", ContextVar("absent"))
        token = tracker.set(served)
        is_sent: object = False
        with gathered_causes() as causes:
            sender = apprise.Apprise(service, asset=service.asset)
            is_sent = sender.notify(notice.body, notice.title, notice.kind, body_format="text")
        tracker.reset(token)
        return [] if is_sent else list(dict.fromkeys(causes)) or [Cause("check each part of its URL", Fate.REFUSED)]
