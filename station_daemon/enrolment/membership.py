"""Letting a station, a reader or another central into the network, and shutting one out."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from station_daemon.basics.config import SettingError
from station_daemon.basics.errors import InputError, JobError
from station_daemon.basics.station_ids import look_alike
from station_daemon.central.config.forward import MOST_STATIONS
from station_daemon.enrolment.changes import Changes
from station_daemon.enrolment.config_edit import set_keys
from station_daemon.enrolment.invitation import Invitation, forward_sheet, login_sheet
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


def _broker(changes: Changes) -> tuple[Logins, str, str]:
    """Its logins, its name, and the certificate of its authority."""
    config, logins = load_config(changes), _logins(changes)
    if logins is None or not (hosts := broker_hosts(changes)):
        raise InputError("this server has no secured broker: run `sferic setup central --host NAME` first")
    authority = certificates_in(changes.read(config.mqtt.ca_file)) if config.mqtt.ca_file else ""
    if config.mqtt.ca_file and not authority:
        raise InputError(f"{changes.path(config.mqtt.ca_file)}, central's mqtt.ca_file, holds no certificate")
    return logins, next((host for host in hosts if host != "localhost"), hosts[0]), authority


def _let_in(changes: Changes, stations: Sequence[str]) -> None:
    settings = load_config(changes).central
    allowed, retired = settings.allowed_stations, settings.retired_stations
    if allowed and (new := [name for name in stations if name not in allowed]):
        set_keys(changes, CONFIG, {"central": {"allowed_stations": [*allowed, *new]}})
    if set(stations) & set(retired):
        set_keys(changes, CONFIG, {"central": {"retired_stations": [name for name in retired if name not in stations]}})


def _refuse_shared(names: Sequence[str], shared: Mapping[str, Sequence[str]]) -> None:
    folded = {name.casefold() for name in names}
    for user, stations in shared.items():
        if user.casefold() in folded:
            raise InputError(f"{user} is the login of another central: give --stations, or choose another id")
        if taken := next((station for station in stations if station.casefold() in folded), None):
            raise InputError(f"the central {user} passes on a station {taken}, and no two stations may share an id")


def invite(changes: Changes, name: str, new_password: bool) -> str:
    """Returns the invitation's text."""
    is_station = _is_station(name, _logins(changes))
    logins, host, authority = _broker(changes)
    _refuse_shared([name], logins.shared())
    if name == "reader":
        logins.keep_places_from_reader()
    port, password = broker_port(changes), _password(logins, name, new_password)
    if not is_station:
        return login_sheet(name, host, port, password, authority)
    logins.set_denied(name, False)
    _let_in(changes, [name])
    return Invitation(id=name, host=host, port=port, password=password, authority=authority).text()


def invite_central(changes: Changes, name: str, stations: Sequence[str], new_password: bool) -> str:
    """Let another central pass on just these stations. Returns the sheet for its operator."""
    logins, host, authority = _broker(changes)
    shared, stations = logins.shared(), list(dict.fromkeys(stations))
    if not 0 < len(stations) <= MOST_STATIONS or name in stations:
        raise InputError(f"--stations must name 1 to {MOST_STATIONS} stations, and not {name} itself")
    own = {user.casefold() for user in (*logins.users(), *logins.readers()) if user not in shared}
    for word in (name, *stations):
        _is_station(word, None)
        if word.casefold() in own:
            raise InputError(f"{word} has a login here already, and no two may share an id")
    _refuse_shared([name, *stations], {user: theirs for user, theirs in shared.items() if user != name})
    port, password = broker_port(changes), _password(logins, name, new_password)
    logins.set_denied(name, False)
    logins.set_shared(name, stations)
    _let_in(changes, stations)
    _take_off_map(changes, [station for station in shared.get(name, ()) if station not in stations])
    return forward_sheet(Invitation(id=name, host=host, port=port, password=password, authority=authority), stations)


def _take_off_map(changes: Changes, stations: Sequence[str]) -> None:
    retired = load_config(changes).central.retired_stations
    if new := [name for name in stations if name not in retired]:
        set_keys(changes, CONFIG, {"central": {"retired_stations": [*retired, *new]}})


def retire(changes: Changes, name: str, force: bool) -> str:
    """Returns what to tell the user."""
    settings, logins = load_config(changes).central, _logins(changes)
    is_station = _is_station(name, logins)
    if logins:
        known = [*logins.users(), *settings.retired_stations, *(settings.allowed_stations or ())]
        for user, stations in logins.shared().items():
            if name == user:
                logins.remove(user)
                logins.set_shared(user, ())
                _take_off_map(changes, stations)
                return f"{name} can no longer log in. Its stations are retired, and their data stays in the archive."
            if name in stations:
                known.append(name)
                logins.set_shared(user, [station for station in stations if station != name])
                if stations == [name]:
                    logins.remove(user)
        if is_station and name not in known and not force:
            near = "".join(f"did you mean {other}? " for other in difflib.get_close_matches(name, known, 1))
            raise InputError(f"{name} has no login: {near}--force retires a station that has a client certificate")
        logins.remove(name)
        logins.set_denied(name, is_station)
    if not is_station:
        return f"{name} can no longer log in."
    _take_off_map(changes, [name])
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
