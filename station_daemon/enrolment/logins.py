"""Who may use the broker: Mosquitto's password file and access list, and the passwords that were issued."""

import base64
import hashlib
import pwd
import re
import secrets
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from station_daemon.basics.config import SYSTEM_FOLDER, SettingError
from station_daemon.basics.errors import InputError
from station_daemon.enrolment.changes import Changes, Owner
from station_daemon.station.config import StationSettings

BROKER_CONF = Path("/etc/mosquitto/sferic.conf")
RESERVED_IDS = ("central", "reader", "homeassistant")  # the shipped access list gives these more than a station has

# Kept so that inviting a station again gives the same file, and does not lock the running station out.
_ISSUED = SYSTEM_FOLDER / "authority/passwords"
_ISSUED_HEADER = "# Sferic passwords, version 1\n"
_ROUNDS, _SALT_BYTES = 101, 12  # as mosquitto_passwd; the passwords are random, so more rounds would add nothing
_HASH = re.compile(r"\$7\$([1-9]\d{0,5})\$([A-Za-z0-9+/]{16}|[A-Za-z0-9+/]{86}==)\$.+")  # the longer salt is 2.1's
_RETIRED = "\n# Retired: this also shuts out a client certificate.\nuser {}\ntopic deny #\n"
# Its own name is denied, or the patterns would make it a station too.
_SHARER = "\n# Another central, which passes these stations on.\nuser {0}\ntopic deny sferic/v1/stations/{0}/#\n"
_SHARED = "topic write sferic/v1/stations/{0}/triggers\ntopic read sferic/v1/stations/{0}/ack\n"
_SHARER_BLOCK = re.compile(r"\n# Another central, which passes these stations on\.\nuser (.+)\n((?:topic .*\n)*)")
_PLACES_RULE = "topic read sferic/v1/places/#\n"
_READER_WITH_PLACES = re.compile(rf"# Reads results\. .*\nuser reader\n(?:topic .*\n){{4}}{_PLACES_RULE}")  # until 0.2


def check_station_id(name: str) -> None:
    StationSettings(id=name)
    if name.casefold() in RESERVED_IDS:
        raise SettingError("id", f"must not be {name}, which is reserved: so are {', '.join(RESERVED_IDS)}")


def new_password() -> str:
    return secrets.token_hex(16)


def _hashed(password: str, salt: bytes, rounds: int = _ROUNDS) -> str:
    """Made here, since mosquitto_passwd takes a password only from its command line or a terminal."""
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, rounds)
    return f"$7${rounds}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"


def _entries(text: str) -> dict[str, str]:
    pairs = (line.partition(":") for line in text.split("\n") if ":" in line and not line.startswith("#"))
    return {user.strip(): value.strip() for user, _, value in pairs}


def _with_entry(text: str, user: str, value: str | None) -> str:
    lines = [line for line in text.split("\n") if line and user not in _entries(line)]
    return "".join(f"{line}\n" for line in [*lines, *([f"{user}:{value}"] if value else [])])


def broker_owner(changes: Changes) -> Owner | None:
    """Mosquitto's user, by the staged system's own list if it has one."""
    if changes.is_staged and (users := changes.read(Path("/etc/passwd"))):
        found = re.search(r"^mosquitto:[^:]*:(\d+):(\d+):", users, re.MULTILINE)
        return (int(found[1]), int(found[2])) if found else None
    with suppress(KeyError):
        user = pwd.getpwnam("mosquitto")
        return user.pw_uid, user.pw_gid
    return None


def broker_setting(changes: Changes, name: str) -> str:
    """The first value of a setting in the broker's conf, which its user may have changed."""
    found = re.search(rf"^[ \t]*(?:plugin_opt_)?{name}[ \t]+(\S.*?)[ \t]*$", changes.read(BROKER_CONF), re.MULTILINE)
    if not found or (name.endswith("file") and not found[1].startswith("/")):
        raise InputError(f"{changes.path(BROKER_CONF)} must set {name}, as the shipped mosquitto.conf does")
    return found[1]


class Logins:
    def __init__(self, changes: Changes) -> None:
        self._changes = changes
        self._hashes, self._access_list = (Path(broker_setting(changes, key)) for key in ("password_file", "acl_file"))

    def users(self) -> list[str]:
        return list(_entries(self._changes.read(self._hashes)))

    def readers(self) -> list[str]:
        """The users whom the access list lets read strokes or warnings."""
        sections = re.split(r"^[ \t]*user[ \t]+(.+?)[ \t]*$", self._changes.read(self._access_list), flags=re.MULTILINE)
        reads = re.compile(r"^[ \t]*topic[ \t]+(?:read\w*[ \t]+)?sferic/(?:v1/)?(?:strokes|places|#)", re.MULTILINE)
        return [user for user, rules in zip(sections[1::2], sections[2::2], strict=True) if reads.search(rules)]

    def accepts(self, user: str, password: str) -> bool:
        found = _HASH.fullmatch(_entries(self._changes.read(self._hashes)).get(user, ""))
        return found is not None and found[0] == _hashed(password, base64.b64decode(found[2]), int(found[1]))

    def issued(self, user: str) -> str | None:
        """The user's password, if it was made here and still holds."""
        password = _entries(self._changes.read(_ISSUED)).get(user)
        return password if password and self.accepts(user, password) else None

    def issue(self, user: str) -> str:
        password = new_password()
        self._changes.private_folder(_ISSUED.parent)
        text = self._changes.read(_ISSUED) or _ISSUED_HEADER
        self._changes.write(_ISSUED, _with_entry(text, user, password), 0o600)
        self.admit(user, password)
        return password

    def admit(self, user: str, password: str) -> None:
        if not self.accepts(user, password):
            hashed = _hashed(password, secrets.token_bytes(_SALT_BYTES))
            text = _with_entry(self._changes.read(self._hashes), user, hashed)
            self._changes.write(self._hashes, text, 0o600, broker_owner(self._changes))

    def remove(self, user: str) -> None:
        for path in (self._hashes, _ISSUED):
            if user in _entries(text := self._changes.read(path)):
                self._changes.write(path, _with_entry(text, user, None))

    def keep_places_from_reader(self) -> None:
        """Mends the list of an earlier release. A login in use is left alone, since its warnings would fall silent."""
        text = self._changes.read(self._access_list)
        if (found := _READER_WITH_PLACES.search(text)) and "reader" not in self.users():
            block = found[0].replace("Reads results", "Reads strokes and cells").removesuffix(_PLACES_RULE)
            self._changes.write(self._access_list, text.replace(found[0], block))

    def shared(self) -> dict[str, list[str]]:
        """The stations that each other central may pass on."""
        blocks = _SHARER_BLOCK.findall(self._changes.read(self._access_list))
        return {user: re.findall(r"topic write sferic/v1/stations/(.+)/triggers", rules) for user, rules in blocks}

    def set_shared(self, user: str, stations: Sequence[str]) -> None:
        text = _SHARER_BLOCK.sub(lambda found: found[0] * (found[1] != user), self._changes.read(self._access_list))
        block = _SHARER.format(user) + "".join(map(_SHARED.format, stations)) if stations else ""
        self._changes.write(self._access_list, text + block)

    def set_denied(self, station: str, denied: bool) -> None:
        text, block = self._changes.read(self._access_list), _RETIRED.format(station)
        if (block in text) != denied:
            self._changes.write(self._access_list, text + block if denied else text.replace(block, ""))
