"""The file that `sferic invite` writes and `sferic setup station` reads.

It travels by mail, chat and memory stick, so the reader trusts nothing in it.
"""

import re
import ssl
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from station_daemon.basics.config import About, SettingError, load_text, parse_toml, read_text, toml_value
from station_daemon.basics.errors import InputError
from station_daemon.enrolment.logins import check_station_id
from station_daemon.enrolment.tls_text import certificates_in, plain_host

VERSION = 1
_MOST_BYTES = 64_000  # one from `sferic invite` has about 1,000
_PASSWORD = re.compile(r"[!-~]{1,256}")
_LOGIN_SHEET = "# Sferic login for"


@dataclass(frozen=True, kw_only=True)
class Invitation:
    sferic_invitation: int = VERSION
    id: Annotated[str, About("the station's id")]
    host: Annotated[str, About("the broker's name")]
    port: Annotated[int, About("the broker's port", low=1, high=65535)]
    password: Annotated[str, About("the station's password")]
    authority: str = ""  # in PEM; empty if the system's authorities know the broker

    def __post_init__(self) -> None:
        check_station_id(self.id)
        if plain_host(self.host) != self.host:
            raise SettingError("host", "must be a DNS name in lower case, or an IP address")
        if not _PASSWORD.fullmatch(self.password):
            raise SettingError("password", "must be 1 to 256 ASCII characters with no space")
        if self.authority:
            try:
                ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=certificates_in(self.authority))
            except (ssl.SSLError, ValueError):
                raise SettingError("authority", "is not a certificate: copy the file again") from None

    @property
    def url(self) -> str:
        return f"mqtts://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"

    def text(self) -> str:
        """The password comes last, so that a file which was cut short cannot pass for whole."""
        keys = ["sferic_invitation", "id", "host", "port"]
        return (
            "# An invitation to a Sferic network. It holds a password, so keep it private.\n"
            "# On the station, run: sferic setup station --invite THIS-FILE\n"
            + "".join(f"{key} = {toml_value(getattr(self, key))}\n" for key in keys)
            + f'authority = """\n{certificates_in(self.authority)}"""\npassword = {toml_value(self.password)}\n'
        )


def read_invitation(path: Path) -> Invitation:
    text = read_text(path, _MOST_BYTES)
    if text.lstrip().startswith(_LOGIN_SHEET):
        raise InputError(f"{path} is the login of a program or of another central, and not a station's invitation")
    version = parse_toml(text, path).get("sferic_invitation")
    if type(version) is not int:
        raise InputError(f"{path} is not an invitation: make one on the server with `sferic invite ID > FILE`")
    if version != VERSION:
        raise InputError(f"{path} is an invitation of another version than {VERSION}: upgrade Sferic on this station")
    return load_text(text, path, Invitation)


def forward_sheet(login: Invitation, stations: Sequence[str]) -> str:
    """For the operator of a central that is to pass stations on. Like a reader's sheet, it is also the CA file."""
    name = re.sub(r"[^\w.-]", "_", login.host)[:50]
    files = {"password_file": f"central-secrets/{name}.password"}
    files |= {"ca_file": f"central-secrets/{name}.login"} if login.authority else {}
    keys = "".join(f"{key} = {toml_value(v)}\n" for key, v in {"url": login.url, "username": login.id, **files}.items())
    return (
        f"{_LOGIN_SHEET} the central {login.id}. It holds a password, so keep it private.\n\n"
        f"Save this file as /etc/sferic/central-secrets/{name}.login,\n"
        f"and the password alone as /etc/sferic/{files['password_file']}.\n"
        "Add these tables to the end of /etc/sferic/central.toml, and run: systemctl restart sferic-central\n\n"
        f"[[forward]]\nname = {toml_value(name)}\nstations = {toml_value(list(stations))}\n[forward.mqtt]\n{keys}\n"
        f"Password: {login.password}\n\n{login.authority}"
    )


def login_sheet(user: str, host: str, port: int, password: str, authority: str) -> str:
    """For a program that reads results, in the words of Home Assistant's MQTT form.

    Readers of PEM skip the text before a certificate, so the sheet also serves as the authority's file. Home
    Assistant must not be given it: its diagnostics, which people attach to bug reports, show the uploaded file whole.
    """
    fields = {"Broker": host, "Port": str(port), "Username": user, "Password": password}
    if user == "homeassistant":
        fields["Other settings"] = "open this section, which older releases call Advanced options"
        fields["Broker certificate validation"] = "Custom" if authority else "Auto"
        if authority:
            fields["Upload custom CA certificate file"] = "a file with only the certificate below, and not this file"
        fields |= {"Ignore broker certificate validation": "off", "MQTT transport": "TCP"}
    else:
        fields["TLS"] = "on, with this file as the CA file" if authority else "on"
    lines = "".join(f"{name}: {value}\n" for name, value in fields.items())
    return f"{_LOGIN_SHEET} {user}. It holds a password, so keep it private.\n\n{lines}\n{authority}"
