"""One notification service, as Apprise reaches it."""

import hashlib

from station_daemon.basics.errors import InputError
from station_daemon.basics.text import decode_text
from station_daemon.central.config.notify import NotifyConfig
from station_daemon.central.places.notify.causes import gathered_causes
from station_daemon.central.places.notify.wording import Notice
from station_daemon.link.broker import readable_secret

_LONGEST_URL = 4096


def _url_of(config: NotifyConfig) -> str:
    if config.url_file is None:
        return config.url or ""
    with readable_secret(config.url_file, "notify.url_file").open("rb") as file:
        content = file.read(_LONGEST_URL + 1)
    try:
        return decode_text(content, str(config.url_file)).strip()
    except InputError:  # its message may quote the secret
        raise InputError(f"notify.url_file {config.url_file} is not UTF-8 text") from None


class Recipient:
    """A URL often holds a token, so no message and no file gives more of it than its scheme."""

    def __init__(self, config: NotifyConfig, number: int) -> None:
        import apprise  # slow to import, and most installs never need it

        url, self.config = _url_of(config), config
        asset = apprise.AppriseAsset(app_id="Sferic", app_desc="Sferic", image_url_mask="", image_url_logo="")
        service = None
        with gathered_causes():
            service = apprise.Apprise.instantiate(url, asset=asset) if len(url) <= _LONGEST_URL else None
        if service is None:
            raise InputError(
                f"[[notify]] number {number}: Apprise does not accept its URL; "
                "https://github.com/caronc/apprise/wiki gives the form for each service"
            )
        self._apprise = apprise.Apprise(service, asset=asset)
        self.name = f"[[notify]] number {number} ({url.partition(':')[0].strip().lower()})"
        self.key = hashlib.sha256(url.encode()).hexdigest()[:16]

    def send(self, notice: Notice) -> str:
        """Returns why it failed, or nothing. It waits, by default up to 4 s to connect and 4 s for the answer."""
        with gathered_causes() as causes:
            if self._apprise.notify(notice.body, notice.title, notice.kind, body_format="text"):
                return ""
        return causes[0] if causes else "check each part of its URL"
