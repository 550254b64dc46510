"""Setting up a station: its config, login, unit, udev rule and gpsd."""

import re
from pathlib import Path
from typing import NamedTuple

from station_daemon.basics.config import render
from station_daemon.basics.errors import JobError
from station_daemon.drivers import make_driver
from station_daemon.enrolment.changes import Changes
from station_daemon.enrolment.config_edit import Tables, set_keys
from station_daemon.enrolment.invitation import Invitation
from station_daemon.enrolment.logins import check_station_id
from station_daemon.enrolment.ports import NMEA, Finding, built_in_ports, device_of, identify, serial_ports
from station_daemon.enrolment.tls_text import certificates_in
from station_daemon.enrolment.units import (
    DEVICE_PATH,
    USERS_OWN,
    config_path,
    install_gpsd_hotplug,
    install_udev_rule,
    install_unit,
    mqtt_keys,
    secrets_folder,
)
from station_daemon.runtime.logs import say
from station_daemon.station.config import UNSET_PORT, StationConfig
from station_daemon.station.sensor import explain_debug_port

CONFIG = config_path("station")

_UNSET_ID = "my-station"
_GPSD_DEFAULTS = Path("/etc/default/gpsd")
_RECEIVERS = (NMEA, "ublox")


class SensorChoice(NamedTuple):
    """What the user said. The rest is found."""

    driver: str | None
    port: Path | None


def _uses_local_gpsd(config: StationConfig) -> bool:
    return make_driver(config.sensor.driver).named_by == "gpsd" and config.gpsd.host in ("127.0.0.1", "localhost")


def _note_debug_ports(changes: Changes, config: StationConfig) -> None:
    receivers = _shell_variable(changes.read(_GPSD_DEFAULTS), "DEVICES").split() if _uses_local_gpsd(config) else []
    for port, file in [(config.sensor.port, CONFIG), *((Path(name), _GPSD_DEFAULTS) for name in receivers)]:
        if port.is_absolute() and (note := explain_debug_port(changes.path(port))):
            changes.report.append(f"{note}: if the device is on those pins, correct {file}")


def _install_files(changes: Changes, force: bool) -> list[str]:
    """Returns the commands that put the udev rules to use."""
    install_unit(changes, "station", force)
    config = changes.load(CONFIG, StationConfig)
    _note_debug_ports(changes, config)
    port = config.sensor.port
    if port == UNSET_PORT or not DEVICE_PATH.fullmatch(str(port)):
        changes.report.append("no udev rule yet: set sensor.port to a device under /dev, and run this again")
        return []
    install_udev_rule(changes, port, force)
    if _uses_local_gpsd(config):
        install_gpsd_hotplug(changes, force)
    return ["udevadm control --reload", "udevadm trigger --subsystem-match=tty"]


def set_up_by_hand(changes: Changes, name: str | None, url: str | None, given: SensorChoice, force: bool) -> list[str]:
    """The config, unit and udev rule, with no login. Returns the commands to run before the service starts."""
    name = name or _UNSET_ID
    if not changes.exists(CONFIG):
        check_station_id(name)
    sensor = {"driver": given.driver or "counter", "port": given.port or UNSET_PORT}
    tables = {"station": {"id": name}, "sensor": sensor, "mqtt": mqtt_keys("station", name, url)}
    changes.offer(CONFIG, render(StationConfig, tables), False, USERS_OWN)
    return _install_files(changes, force)


class _PortSearch:
    """Listens to the ports once, and only when it is asked something."""

    def __init__(self, changes: Changes) -> None:
        self._changes = changes
        self._findings: dict[Path, Finding] = {}

    def _look_at(self, ports: list[Path]) -> list[Finding]:
        if new := [port for port in ports if port not in self._findings]:
            say(f"Listening to {len(new)} serial port{'s' * (len(new) > 1)}, which can take half a minute.")
            for finding in identify(self._changes, new):
                self._findings[finding.port] = finding
                say(f"  {finding}")
        return [self._findings[port] for port in ports]

    def sensor(self, given: SensorChoice) -> Finding:
        findings = self._look_at([given.port] if given.port else serial_ports(self._changes))
        if given.driver:
            sensors = [found for found in findings if found.kind == given.driver]
        else:
            sensors = [found for found in findings if found.kind not in (None, *_RECEIVERS)]
            others = [found for found in findings if found.kind or found.port not in built_in_ports(self._changes)]
            # Beside any other device, a u-blox is more likely the receiver of a board that does not answer.
            if [found.kind for found in others] == ["ublox"]:
                say("The u-blox is the only device, so it is taken to be the sensor, with the comparator on EXTINT.")
                sensors = others
        if len(sensors) > 1:
            raise JobError(f"there are {len(sensors)} sensors: choose one with --port")
        if not sensors:
            held = any("gpsd" in found.problem for found in findings)
            cure = "run `systemctl stop gpsd.socket gpsd`" if held else "check its cable, power and firmware"
            raise JobError(f"found no sensor: {cure}, or give both --port and --driver")
        return sensors[0]

    def receiver(self, sensor: Path) -> Path | None:
        taken = device_of(self._changes, sensor).resolve()
        ports = [port for port in serial_ports(self._changes) if self._changes.path(port).resolve() != taken]
        receivers = [found for found in self._look_at(ports) if found.kind in _RECEIVERS or "gpsd" in found.problem]
        return receivers[0].port if len(receivers) == 1 else None


def _sensor_keys(search: _PortSearch, given: SensorChoice, old: StationConfig | None) -> dict[str, object]:
    if given.driver and given.port:
        return given._asdict()
    if old and old.sensor.port != UNSET_PORT:  # a running station holds its port, so it could not be found again
        known = SensorChoice(given.driver or old.sensor.driver, given.port or old.sensor.port)
        if known == (old.sensor.driver, old.sensor.port):
            return {}
    found = search.sensor(given)
    assert found.kind
    is_usual = found.baud == make_driver(found.kind).baud and not (old and old.sensor.baud)
    return {"driver": found.kind, "port": found.port} | ({} if is_usual else {"baud": found.baud})


def _shell_variable(text: str, name: str) -> str:
    values = re.findall(rf"""^{name}=["']?([^"'\n]*)""", text, re.MULTILINE)
    return values[-1] if values else ""


def _with_shell_variable(text: str, name: str, value: str) -> str:
    changed, count = re.subn(rf"^{name}=.*", lambda _: f'{name}="{value}"', text, flags=re.MULTILINE)
    return changed if count else f'{text.rstrip()}\n{name}="{value}"\n'.lstrip()


def _set_up_gpsd(changes: Changes, search: _PortSearch, config: StationConfig) -> list[str]:
    """Returns the commands that start it. A receiver that the user has named there stays."""
    if not _uses_local_gpsd(config):
        return []
    if not (changes.is_staged or changes.exists(_GPSD_DEFAULTS)):
        raise JobError(f"the {config.sensor.driver} driver needs gpsd: run `apt install gpsd`")
    text = changes.read(_GPSD_DEFAULTS)
    if not _shell_variable(text, "DEVICES"):
        if receiver := search.receiver(config.sensor.port):
            text = _with_shell_variable(_with_shell_variable(text, "DEVICES", str(receiver)), "USBAUTO", "false")
        else:
            changes.report.append(f"cannot tell which port has the GPS receiver: set DEVICES in {_GPSD_DEFAULTS}")
    if "-n" not in (options := _shell_variable(text, "GPSD_OPTIONS").split()):  # keeps the fix between clients
        text = _with_shell_variable(text, "GPSD_OPTIONS", " ".join([*options, "-n"]))
    changes.write(_GPSD_DEFAULTS, text)
    return ["systemctl enable gpsd", "systemctl restart gpsd"]


def set_up_from(changes: Changes, invitation: Invitation, given: SensorChoice, force: bool) -> list[str]:
    """Returns the commands to run before the service starts."""
    old = changes.load(CONFIG, StationConfig) if changes.exists(CONFIG) else None
    if old and old.station.id not in (invitation.id, _UNSET_ID) and not force:
        raise JobError(
            f"this is the station {old.station.id}, and the invitation is for {invitation.id}: --force renames it"
        )
    search, mqtt = _PortSearch(changes), mqtt_keys("station", invitation.id, invitation.url)
    changes.write(secrets_folder("station") / "password", f"{invitation.password}\n", 0o600)
    if invitation.authority:
        changes.write(secrets_folder("station") / "ca.crt", certificates_in(invitation.authority))
    else:
        del mqtt["ca_file"]
    tables: Tables = {"station": {"id": invitation.id}, "sensor": _sensor_keys(search, given, old), "mqtt": mqtt}
    if old:
        set_keys(changes, CONFIG, tables)
    else:
        changes.write(CONFIG, render(StationConfig, tables))
    return [*_install_files(changes, force), *_set_up_gpsd(changes, search, changes.load(CONFIG, StationConfig))]
