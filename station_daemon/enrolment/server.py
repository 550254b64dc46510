"""Setting up the server: central's config and unit, and a secured Mosquitto beside it."""

import re
from datetime import UTC, datetime, timedelta
from importlib.util import find_spec
from pathlib import Path

from station_daemon.basics.config import SYSTEM_FOLDER, render
from station_daemon.basics.errors import InputError, JobError
from station_daemon.central.config.central import CentralConfig
from station_daemon.enrolment import certificates
from station_daemon.enrolment.changes import Changes
from station_daemon.enrolment.config_edit import set_keys
from station_daemon.enrolment.logins import BROKER_CONF, Logins, broker_owner, broker_setting, new_password
from station_daemon.enrolment.units import UNSET_BROKER, USERS_OWN, config_path, install_unit, mqtt_keys, shipped

CONFIG = config_path("central")
BROKER_LINK = Path("/etc/mosquitto/conf.d/sferic.conf")

_ACCESS_LIST = Path("/etc/mosquitto/sferic.acl")
_AUTHORITY_FOLDERS = (SYSTEM_FOLDER / "authority", Path("/root/sferic-ca"))  # the second is the manual way's
_LOCAL_HOSTS = ("localhost", "127.0.0.1", "::1")
_ACCESS_SETTING = re.compile(r"^[ \t]*(listener|port|allow_anonymous|password_file|acl_file|\w*plugin)\s", re.MULTILINE)


def load_config(changes: Changes) -> CentralConfig:
    if not changes.exists(CONFIG):
        raise InputError(f"there is no {changes.path(CONFIG)}: run `sferic setup central --host NAME` first")
    return changes.load(CONFIG, CentralConfig)


def broker_port(changes: Changes) -> int:
    port = broker_setting(changes, "listener").split()[0]
    if not (port.isascii() and port.isdigit() and 0 < int(port) < 2**16):
        raise InputError(f"{changes.path(BROKER_CONF)}: the first listener must be the TCP port for passwords")
    return int(port)


def broker_hosts(changes: Changes) -> list[str]:
    """The names in the broker's certificate. Invitations use the first."""
    certificate = changes.read(Path(broker_setting(changes, "certfile")))
    return certificates.hosts_of(certificate) if certificate else []


def _install_files(changes: Changes, force: bool) -> None:
    if find_spec("numba") is None:  # or the unit would only fail at its start
        raise ModuleNotFoundError(name="numba")
    install_unit(changes, "central", force)
    changes.offer(BROKER_CONF, shipped("mosquitto.conf"), False, USERS_OWN)
    if not changes.exists(_ACCESS_LIST):  # Mosquitto warns of one that is not its own
        owner = broker_owner(changes)
        changes.write(_ACCESS_LIST, shipped("mosquitto.acl"), 0o600 if owner else 0o644, owner)


def set_up_by_hand(changes: Changes, url: str | None, force: bool) -> None:
    """The config, the unit and the broker's settings, with no certificate or login."""
    changes.offer(CONFIG, render(CentralConfig, {"mqtt": mqtt_keys("central", "central", url)}), False, USERS_OWN)
    _install_files(changes, force)


def _refuse_a_broker_in_use(changes: Changes) -> None:
    folder = changes.path(BROKER_CONF.parent)
    for path in [folder / "mosquitto.conf", *sorted(folder.glob("conf.d/*.conf"))]:
        if found := _ACCESS_SETTING.search(changes.read(path)):
            raise JobError(
                f"{path} sets {found[1]}, so this Mosquitto has other users, whom Sferic's logins would shut out: "
                "remove that setting, or use that broker with --broker, or go on with --force"
            )


def _authority(changes: Changes, renew: bool) -> tuple[str, str] | None:
    """Its certificate and key. None if the broker's certificate comes from an authority that is not here."""
    served = changes.read(Path(broker_setting(changes, "certfile")))
    folder = next((found for found in _AUTHORITY_FOLDERS if changes.exists(found / "ca.key")), _AUTHORITY_FOLDERS[0])
    certificate, key = changes.read(folder / "ca.crt"), changes.read(folder / "ca.key")
    if served and not (key and certificate and certificates.is_signed_by(served, certificate)):
        return None
    if not key:
        changes.private_folder(folder)
        changes.write(folder / "ca.key", key := certificates.new_key(), 0o600)
    broker_end = datetime.now(UTC) + timedelta(certificates.BROKER_DAYS)
    if not certificate or (renew and certificates.end_of(certificate) < broker_end):
        if certificate:
            date = certificates.end_of(certificate).date()
            changes.report.append(f"The stations' copy of the authority ends on {date}: invite each again before then.")
        changes.write(folder / "ca.crt", certificate := certificates.authority_certificate(key))
    return certificate, key


def _certify_broker(changes: Changes, host: str, renew: bool) -> str | None:
    """Returns the authority's certificate, if it is this network's own."""
    certificate_path, key_path = (Path(broker_setting(changes, name)) for name in ("certfile", "keyfile"))
    hosts, owner = broker_hosts(changes), broker_owner(changes)
    authority = _authority(changes, renew)
    if authority is None:
        if renew or host not in hosts:
            raise JobError(
                f"{changes.path(certificate_path)} was signed by an authority whose key is not in "
                f"{_AUTHORITY_FOLDERS[0]}: get a new one for {host} from there, or remove it to start a new authority"
            )
        return None
    if not (key := changes.read(key_path)):
        changes.write(key_path, key := certificates.new_key(), 0o600, owner)
    if renew or hosts[:1] != [host] or changes.is_planned(key_path):
        hosts = list(dict.fromkeys([host, *hosts, "localhost"]))  # stations that use an earlier name keep working
        changes.write(certificate_path, certificates.broker_certificate(key, hosts, *authority))
    for_client_certificates = certificate_path.with_name("ca.crt")
    if _is_replaceable(changes.read(for_client_certificates), authority[0]):
        changes.write(for_client_certificates, authority[0])
    return authority[0]


def _is_replaceable(copy: str, authority: str) -> bool:
    """Unless the user has put other authorities in that file."""
    return not copy or (copy.count("BEGIN CERTIFICATE") == 1 and certificates.is_signed_by(copy, authority))


def _point_central_at_broker(changes: Changes, host: str, authority: str | None, force: bool) -> None:
    keys = mqtt_keys("central", "central", f"mqtts://localhost:{broker_port(changes)}")
    if not changes.exists(CONFIG):
        if authority is None:
            raise JobError("the broker has a certificate from another authority: set central up with --broker")
        changes.write(CONFIG, render(CentralConfig, {"mqtt": keys}))
    mqtt = load_config(changes).mqtt
    is_ours = mqtt.tls and mqtt.host in (*_LOCAL_HOSTS, *broker_hosts(changes))
    if not (is_ours or force or mqtt.url == UNSET_BROKER):
        raise JobError(f"central uses the broker {mqtt.url}: --force moves it to {host}, where stations must follow")
    if not (is_ours and (mqtt.password_file or mqtt.cert_file)):
        set_keys(changes, CONFIG, {"mqtt": keys})
        mqtt = load_config(changes).mqtt
    if authority and mqtt.ca_file and (force or _is_replaceable(changes.read(mqtt.ca_file), authority)):
        changes.write(mqtt.ca_file, authority)
    if mqtt.password_file and mqtt.username:
        if not (password := changes.read(mqtt.password_file).strip("\n")):
            changes.write(mqtt.password_file, f"{(password := new_password())}\n", 0o600)
        Logins(changes).admit(mqtt.username, password)


def set_up_with_broker(changes: Changes, host: str | None, renew: bool, force: bool) -> str:
    """Returns the broker's name. Without `host`, it is the one that the broker has."""
    if not (changes.is_staged or broker_owner(changes)):
        raise JobError("Mosquitto is not installed: run `apt install mosquitto`")
    _install_files(changes, force)
    host = host or next(iter(broker_hosts(changes)), None)
    if host is None:
        raise InputError("there is no certificate to renew: run `sferic setup central --host NAME` first")
    if not (force or changes.exists(BROKER_LINK)):
        _refuse_a_broker_in_use(changes)
    _point_central_at_broker(changes, host, _certify_broker(changes, host, renew), force)
    changes.link(BROKER_LINK, f"../{BROKER_CONF.name}")  # last, since Mosquitto would not start on a part of this
    return host
