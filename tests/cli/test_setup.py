import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from station_daemon.basics.config import load
from station_daemon.central.config.central import CentralConfig
from station_daemon.cli.main import main
from station_daemon.station.config import StationConfig
from tests.support import need_program

SHIPPED = Path(__file__).parents[2] / "systemd"
PORT = "/dev/serial/by-id/usb-Pico_E66-if00"


def setup(root, *words):
    return main(["setup", *words, "--root", str(root)])


@pytest.mark.slow
@pytest.mark.parametrize(("role", "kind"), [("station", StationConfig), ("central", CentralConfig)])
def test_the_units_are_sound_and_confined_and_the_config_loads(tmp_path, role, kind):
    analyze = need_program("systemd-analyze")
    assert setup(tmp_path, role) == 0
    installed = tmp_path / f"etc/systemd/system/sferic-{role}.service"
    for unit in (SHIPPED / installed.name, installed):
        verify = subprocess.run([analyze, "verify", unit], capture_output=True, text=True)
        assert (verify.returncode, verify.stdout + verify.stderr) == (0, "")
        security = subprocess.run([analyze, "security", "--offline=true", unit], capture_output=True, text=True)
        assert float(re.search(r"exposure level for \S+ ([\d.]+)", security.stdout)[1]) <= 2.0

    *command, config = shlex.split(re.search(r"ExecStart=(.*)", installed.read_text())[1])
    assert command[0] == sys.executable
    assert subprocess.run([*command[:-1], "--help"], cwd="/", capture_output=True).returncode == 0
    secrets = load(f"{tmp_path}{config}", kind).mqtt.password_file.parent
    assert secrets.stat().st_mode & 0o777 == 0o700
    assert f"LoadCredential={secrets.name}:/{secrets.relative_to(tmp_path)}\n" in installed.read_text()
    assert f'#state_dir = "/var/lib/sferic-{role}"' in Path(f"{tmp_path}{config}").read_text()
    assert f"StateDirectory=sferic-{role}\n" in installed.read_text()


@pytest.mark.parametrize(("port", "match"), [(PORT, f'SYMLINK=="{PORT[5:]}"'), ("/dev/ttyACM0", 'KERNEL=="ttyACM0"')])
def test_the_flags_reach_the_config_and_the_udev_rule(tmp_path, port, match):
    setup(tmp_path, "station", "--id", "taraz", "--driver", "ticc", "--port", port, "--broker", "mqtt://127.0.0.1")
    config = load(tmp_path / "etc/sferic/station.toml", StationConfig)
    assert (config.station.id, config.sensor.driver, config.sensor.port) == ("taraz", "ticc", Path(port))
    assert (config.mqtt.url, config.mqtt.password_file) == ("mqtt://127.0.0.1", None)
    assert match in (tmp_path / "etc/udev/rules.d/99-sferic.rules").read_text()


def test_nothing_is_overwritten_unasked_and_a_config_never(tmp_path):
    config, unit = tmp_path / "etc/sferic/station.toml", tmp_path / "etc/systemd/system/sferic-station.service"
    setup(tmp_path, "station")
    assert not (tmp_path / "etc/udev").exists()
    edited = config.read_text().replace("/dev/serial/by-id/YOUR-SENSOR", PORT)
    config.write_text(edited)
    unit.write_text("mine")
    setup(tmp_path, "station", "--id", "other")
    assert (config.read_text(), unit.read_text()) == (edited, "mine")
    assert PORT[5:] in (tmp_path / "etc/udev/rules.d/99-sferic.rules").read_text()
    setup(tmp_path, "station", "--id", "other", "--force")
    assert (config.read_text(), "Type=notify" in unit.read_text()) == (edited, True)


@pytest.mark.parametrize("flag", ["--id", "--broker"])
def test_a_bad_flag_is_named_and_nothing_is_written(tmp_path, capsys, flag):
    assert setup(tmp_path, "station", flag, "a/b") == 2
    assert f"sferic: {flag} must be" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("role", ["station", "central"])
def test_only_root_and_the_service_can_read_a_config_new_or_old(tmp_path, capsys, role):
    config, secrets = tmp_path / f"etc/sferic/{role}.toml", tmp_path / f"etc/sferic/{role}-secrets"
    unit = tmp_path / f"etc/systemd/system/sferic-{role}.service"
    setup(tmp_path, role)
    assert config.stat().st_mode & 0o777 == 0o600

    shutil.rmtree(f"{unit}.d")
    unit.write_text("an earlier release's")
    config.chmod(0o644)
    secrets.chmod(0o755)
    capsys.readouterr()
    setup(tmp_path, role)
    assert [path.stat().st_mode & 0o777 for path in (config, secrets)] == [0o600, 0o700]
    group = re.search(r"SupplementaryGroups=(.*)", Path(f"{unit}.d/config-group.conf").read_text())[1]
    left = rf"groupadd .* {group}\n.*chgrp {group} /etc/sferic/{role}.toml\n.*chmod g\+r(.*\n)+.*restart sferic-{role}"
    assert re.search(left, capsys.readouterr().out)

    config.chmod(0o640)
    setup(tmp_path, role)
    assert config.stat().st_mode & 0o777 == 0o640
