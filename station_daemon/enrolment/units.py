"""The systemd units and the udev rule, and the commands that put them to use."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import station_daemon
from station_daemon.basics.config import SYSTEM_FOLDER
from station_daemon.basics.errors import JobError
from station_daemon.enrolment.changes import Changes
from station_daemon.link.broker import MqttConfig
from station_daemon.runtime.logs import say
from station_daemon.station.config import UNSET_PORT

# What udev allows in a device's name. None of it means anything in a rule, or inside a shell's quotes.
DEVICE_PATH = re.compile(r"/dev/[\w#+.:=@/-]+")
UNSET_BROKER = "mqtts://broker.example.org"
USERS_OWN = "edit it to change it"

_PACKAGE = Path(station_daemon.__file__).parent
_HIDDEN_FOLDERS = ("/home", "/root", "/tmp", "/var/tmp")  # by the units' sandbox
_DIFFERS = "it differs; --force replaces it"


def config_path(role: str) -> Path:
    return SYSTEM_FOLDER / f"{role}.toml"


def secrets_folder(role: str) -> Path:
    """The unit hands its files to the service as credentials."""
    return SYSTEM_FOLDER / f"{role}-secrets"


def mqtt_keys(role: str, user: str, url: str | None) -> dict[str, object]:
    """The [mqtt] table. With TLS, it names a password and the network's own authority."""
    url, folder = url or UNSET_BROKER, secrets_folder(role).name
    login = {"username": user, "password_file": f"{folder}/password", "ca_file": f"{folder}/ca.crt"}
    return {"url": url, **(login if MqttConfig(url=url).tls else {})}


def shipped(name: str) -> str:
    """From the wheel, or from the checkout of an editable install."""
    in_wheel = _PACKAGE / "systemd" / name
    return (in_wheel if in_wheel.exists() else _PACKAGE.parent / "systemd" / name).read_text()


def _quoted(path: Path | str) -> str:
    return '"' + str(path).replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%") + '"'


def install_unit(changes: Changes, role: str, force: bool) -> None:
    folders = {Path(sys.prefix), Path(sys.base_prefix), _PACKAGE.parent}
    hidden = {folder for folder in folders if any(map(folder.is_relative_to, _HIDDEN_FOLDERS))}
    outermost = sorted(folder for folder in hidden if hidden.isdisjoint(folder.parents))
    binds = "".join(f"BindReadOnlyPaths={_quoted(folder)}\n" for folder in outermost)
    start = f"{binds}ExecStart={_quoted(sys.executable)} -m station_daemon"
    unit = shipped(f"sferic-{role}.service").replace("ExecStart=/usr/bin/env sferic", start)
    changes.private_folder(secrets_folder(role))
    changes.offer(Path(f"/etc/systemd/system/sferic-{role}.service"), unit, force, _DIFFERS)


def close_config(changes: Changes, role: str) -> list[str]:
    """Keep the config from other users. Returns the commands that open it to the service alone.

    A credential would not do, since a reload must see the file's new text. A drop-in also serves a unit that is kept.
    """
    group, config = f"sferic-{role}-config", config_path(role)
    drop_in = f"# Lets the service read {config}, which other users cannot.\n[Service]\nSupplementaryGroups={group}\n"
    changes.write(Path(f"/etc/systemd/system/sferic-{role}.service.d/config-group.conf"), drop_in)
    changes.keep_private(config)
    return [f"/usr/sbin/groupadd --system --force {group}", f"chgrp {group} {config}", f"chmod g+r {config}"]


def install_udev_rule(changes: Changes, port: Path, force: bool) -> None:
    """A rule that differs only in its port was not edited by the user, and follows the config."""
    name = port.relative_to("/dev")
    match = f'KERNEL=="{name}"' if len(name.parts) == 1 and name.name.startswith("tty") else f'SYMLINK=="{name}"'
    path, template = Path("/etc/udev/rules.d/99-sferic.rules"), shipped("99-sferic.rules")
    unset = f'SYMLINK=="{UNSET_PORT.relative_to("/dev")}"'
    is_ours = re.sub(r'(KERNEL|SYMLINK)=="[^"]*"', unset, changes.read(path)) == template
    changes.offer(path, template.replace(unset, match), force or is_ours, _DIFFERS)


def install_gpsd_hotplug(changes: Changes, force: bool) -> None:
    for folder, name in (("systemd/system", "sferic-gpsd@.service"), ("udev/rules.d", "98-sferic-gpsd.rules")):
        changes.offer(Path("/etc", folder, name), shipped(name), force, _DIFFERS)


def start_commands(role: str) -> list[str]:
    return ["systemctl daemon-reload", f"systemctl enable sferic-{role}", f"systemctl restart sferic-{role}"]


def has_systemd(changes: Changes) -> bool:
    """Whether the files are those of this machine's own running services."""
    return not changes.is_staged and Path("/run/systemd/system").is_dir()


def run_commands(commands: list[str]) -> None:
    """Their output is kept from standard output, which may be an invitation."""
    for command in commands:
        say(f"running   {command}")
        words = shlex.split(command)
        done = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False)
        if done.returncode:
            raise JobError(f"`{command}` failed: {' '.join(done.stderr.split())}")


def commands_left(commands: list[str]) -> str:
    return "\n".join(f"  sudo {command}" for command in commands)
