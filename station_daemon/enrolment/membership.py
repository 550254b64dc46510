"""Letting a station or a reader into the network, and shutting one out."""

import difflib
from collections.abc import Callable
from contextlib import suppress

from station_daemon.basics.config import SettingError
from station_daemon.basics.errors import InputError, JobError
from station_daemon.basics.station_ids import look_alike
from station_daemon.enrolment.changes import Changes
from station_daemon.enrolment.config_edit import set_keys
from station_daemon.enrolment.invitation import Invitation, login_sheet
from station_daemon.enrolment.logins import BROKER_CONF, Logins, check_station_id
from station_daemon.enrolment.server import CONFIG, broker_hosts, broker_port, load_config
from station_daemon.enrolment.tls_text import certificates_in
from station_daemon.enrolment.units import commands_left, has_systemd, run_commands
from station_daemon.runtime.logs import say

_RELOAD_BROKER = "systemctl try-reload-or-restart mosquitto"  # which also drops a client whose password has gone
_RELOAD_CENTRAL = "systemctl try-reload-or-restart sferic-central"


def _logins(changes: Changes) -> Logins | None:
    """None if central's broker is not one that Sferic's files govern."""
    logins = Logins(changes) if changes.exists(BROKER_CONF) else None
    return logins if logins and logins.users() else None


def _is_station(name: str, logins: Logins | None) -> bool:
    if logins and name != "central" and name in logins.readers():
        return False
    try:
        check_station_id(name)
    except SettingError as error:
        raise InputError(f"a station's id {error.problem}") from None
    return True


def _password(logins: Logins, name: str, renew: bool) -> str:
    if twin := next((user for user in logins.users() if user != name and look_alike(user, name)), None):
        raise InputError(f"there is a login {twin} already, and {name} differs from it only in case or encoding")
    if renew or name not in logins.users():
        return logins.issue(name)
    if password := logins.issued(name):
        return password
    raise JobError(
        f"{name} has a password that was set by hand: --new-password replaces it, and the old one then fails"
    )


def invite(changes: Changes, name: str, new_password: bool) -> str:
    """Returns the invitation's text."""
    config, logins = load_config(changes), _logins(changes)
    is_station = _is_station(name, logins)
    if logins is None or not (hosts := broker_hosts(changes)):
        raise InputError("this server has no secured broker: run `sferic setup central --host NAME` first")
    host = next((host for host in hosts if host != "localhost"), hosts[0])
    authority = certificates_in(changes.read(config.mqtt.ca_file)) if config.mqtt.ca_file else ""
    if config.mqtt.ca_file and not authority:
        raise InputError(f"{changes.path(config.mqtt.ca_file)}, central's mqtt.ca_file, holds no certificate")
    if name == "reader":
        logins.keep_places_from_reader()
    port, password = broker_port(changes), _password(logins, name, new_password)
    if not is_station:
        return login_sheet(name, host, port, password, authority)
    logins.set_denied(name, False)
    allowed, retired = config.central.allowed_stations, config.central.retired_stations
    if allowed and name not in allowed:
        set_keys(changes, CONFIG, {"central": {"allowed_stations": [*allowed, name]}})
    if name in retired:
        set_keys(changes, CONFIG, {"central": {"retired_stations": [other for other in retired if other != name]}})
    return Invitation(id=name, host=host, port=port, password=password, authority=authority).text()


def retire(changes: Changes, name: str, force: bool) -> str:
    """Returns what to tell the user."""
    settings, logins = load_config(changes).central, _logins(changes)
    is_station = _is_station(name, logins)
    if logins:
        known = [*logins.users(), *settings.retired_stations, *(settings.allowed_stations or ())]
        if is_station and name not in known and not force:
            near = "".join(f"did you mean {other}? " for other in difflib.get_close_matches(name, known, 1))
            raise InputError(f"{name} has no login: {near}--force retires a station that has a client certificate")
        logins.remove(name)
        logins.set_denied(name, is_station)
    if not is_station:
        return f"{name} can no longer log in."
    if name not in settings.retired_stations:
        set_keys(changes, CONFIG, {"central": {"retired_stations": [*settings.retired_stations, name]}})
    elsewhere = "" if logins else " Its login is on a broker that Sferic did not set up: remove it there."
    return f"{name} is retired, and its data stays in the archive.{elsewhere}"


def put_into_effect(changes: Changes, then: Callable[[], object] = lambda: None) -> None:
    """Apply the changes, have the services read them, and call `then`. A failure undoes all of it.

    The services are told even if no file changes, in case an earlier run was cut off before it could tell them.
    """
    commands = [_RELOAD_BROKER, _RELOAD_CENTRAL] if _logins(changes) else [_RELOAD_CENTRAL]
    live = commands if has_systemd(changes) else []

    def finish() -> None:
        run_commands(live)
        then()

    try:
        changes.apply(finish)
    except BaseException:
        with suppress(JobError):
            run_commands(live)
        raise
    if not live:
        say(f"If the broker and central are running, have them read the change:\n{commands_left(commands)}")
