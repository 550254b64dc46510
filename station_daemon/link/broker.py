"""The broker's address and login: the [mqtt] table, its secrets, and why a login fails, in plain words."""

import os
import ssl
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from station_daemon.basics.config import About, SettingError
from station_daemon.basics.errors import InputError
from station_daemon.basics.text import decode_text

BY_THE_CLOCK = "by this machine's clock"
NOT_YET_VALID = "is not valid yet"
SET_THE_CLOCK = "set the clock, with `timedatectl set-ntp true` or `date -s`"
RENEW = "run `sferic setup central --renew` on the server"

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_HOLD_TEXT_SECRETS = ("mqtt.password_file", "mqtt.key_file", "notify.url_file")


@dataclass(frozen=True, kw_only=True)
class MqttConfig:
    url: Annotated[
        str,
        About("The broker: mqtts://HOST[:PORT] with TLS, or mqtt:// without.", example="mqtts://broker.example.org"),
    ]
    username: Annotated[str | None, About("The name to log in with.", example="almaty")] = None
    password_file: Annotated[Path | None, About("A file that holds the password.", example="password")] = None
    ca_file: Annotated[
        Path | None,
        About("The authority that signed the broker's certificate; else the system's.", example="ca.crt"),
    ] = None
    cert_file: Annotated[Path | None, About("A client certificate to log in with.", example="client.crt")] = None
    key_file: Annotated[Path | None, About("The key of the client certificate.", example="client.key")] = None

    def __post_init__(self) -> None:
        if "@" in self.url or "?" in self.url:
            raise SettingError("url", "must not hold a login: use username and password_file")
        try:
            parts = urlsplit(self.url)
            sound = parts.scheme in _PORTS and self.host.encode("idna") and self.port and parts.path in ("", "/")
        except ValueError:
            sound = False
        if not sound:
            raise SettingError("url", "must be mqtts://HOST[:PORT] or mqtt://HOST[:PORT]")
        for name in ("ca_file", "cert_file", "key_file"):
            if getattr(self, name) and not self.tls:
                raise SettingError(name, "needs a url that starts mqtts://")
        if self.key_file and not self.cert_file:
            raise SettingError("key_file", "needs cert_file")
        if self.password_file and not self.username:
            raise SettingError("password_file", "needs username")

    @property
    def tls(self) -> bool:
        return urlsplit(self.url).scheme == "mqtts"

    @property
    def host(self) -> str:
        return urlsplit(self.url).hostname or ""

    @property
    def port(self) -> int:
        parts = urlsplit(self.url)
        return parts.port or _PORTS[parts.scheme]


def readable_secret(path: Path, key: str) -> Path:
    """systemd hands a service its own copy of root's secrets: by name, or as FOLDER_NAME for a whole folder."""
    if credentials := os.environ.get("CREDENTIALS_DIRECTORY"):
        copies = (Path(credentials, name) for name in (f"{path.parent.name}_{path.name}", path.name))
        path = next((copy for copy in copies if os.path.exists(copy)), path)
    try:
        path.open("rb").close()
    except OSError as error:
        # A name that leads to no file may be the secret itself, put under the wrong key.
        may_be_secret = key in _HOLD_TEXT_SECRETS and not isinstance(error, PermissionError)
        raise InputError(f"cannot read {key}{'' if may_be_secret else f' {path}'}: {error.strerror}") from None
    return path


def read_password(config: MqttConfig) -> str | None:
    if config.password_file is None:
        return None
    path = readable_secret(config.password_file, "mqtt.password_file")
    try:
        return decode_text(path.read_bytes(), str(path)).strip("\r\n")
    except InputError:  # its message may quote the secret
        raise InputError(f"mqtt.password_file {path} is not UTF-8 text") from None


def tls_context(config: MqttConfig) -> ssl.SSLContext:
    authority = config.ca_file and readable_secret(config.ca_file, "mqtt.ca_file")
    try:
        context = ssl.create_default_context(cafile=authority)
    except ssl.SSLError:
        raise InputError(f"mqtt.ca_file {config.ca_file} is not a PEM certificate") from None
    if config.cert_file:
        key = config.key_file and readable_secret(config.key_file, "mqtt.key_file")
        try:
            context.load_cert_chain(readable_secret(config.cert_file, "mqtt.cert_file"), key, password="")
        except ssl.SSLError:
            raise InputError("mqtt.cert_file and key_file must be a PEM certificate and its unencrypted key") from None
    return context


def explain_date(finding: str, cure: str) -> str:
    """A certificate's dates are judged by the host's clock, which a Pi has no battery for."""
    today = time.strftime("%Y-%m-%d", time.gmtime())
    return f"{BY_THE_CLOCK}, which says {today}, {finding}: {SET_THE_CLOCK}; if it is right, {cure}"


def explain_certificate(error: ssl.SSLCertVerificationError) -> str:
    for words, state in (("not yet valid", NOT_YET_VALID), ("expired", "has expired")):
        if words in error.verify_message:
            return explain_date(f"the broker's certificate {state}", RENEW)
    if "mismatch" in error.verify_message:
        advice = "mqtt.url must use a name that is in the certificate"
    else:
        advice = "set mqtt.ca_file to the authority that signed it"
    return f"the broker's certificate is not trusted ({error.verify_message.rstrip('.')}): {advice}"


def explain_hang_up(config: MqttConfig, detail: str) -> str:
    """Why a connection ended before the broker accepted it."""
    if "CERTIFICATE_REQUIRED" in detail:
        return "the broker wants a client certificate: set mqtt.cert_file and key_file"
    if "CERTIFICATE_EXPIRED" in detail:
        return "by the server's clock, mqtt.cert_file has expired: check that clock, or issue a new certificate"
    if "ALERT" in detail and any(word in detail for word in ("CERTIFICATE", "UNKNOWN_CA", "DECRYPT_ERROR")):
        return "the broker refused the client certificate: check who signed mqtt.cert_file, and the server's clock"
    if config.cert_file:
        advice = "check that this port speaks TLS, and that the broker accepts the client certificate"
    elif config.tls:
        advice = "check that this port speaks TLS, and whether it wants a client certificate"
    else:
        advice = "if this port speaks TLS, start mqtt.url with mqtts://"
    return f"the broker at {config.host}:{config.port} hung up before the login: {advice}"
