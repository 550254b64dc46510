import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from station_daemon.basics.config import toml_value
from station_daemon.basics.errors import InputError
from station_daemon.enrolment.invitation import login_sheet, read_invitation
from tests.enrolment.staged import FIXTURES, SENSOR, replace_in

INVITATION = FIXTURES / "invitation-v1.toml"
TEXT, PASSWORD = INVITATION.read_text(), "not-a-real-password"
SETUP = ("setup", "station", "--invite", INVITATION)


def changed(key, value):
    return re.sub(rf'^{key} = (""".*?"""|[^\n]*)', lambda _: f"{key} = {toml_value(value)}", TEXT, flags=re.M | re.S)


def test_an_invitation_of_version_1_sets_a_station_up_and_again_changes_nothing(roof):
    assert PASSWORD not in roof.sferic(*SETUP, *SENSOR)
    mqtt, files = roof.station.mqtt, roof.files()
    assert (roof.station.station.id, mqtt.username, mqtt.url) == ("almaty", "almaty", "mqtts://broker.example.org:8883")
    assert (mqtt.password_file.read_text(), mqtt.password_file.stat().st_mode & 0o777) == (f"{PASSWORD}\n", 0o600)
    assert mqtt.ca_file.read_text() in TEXT
    roof.sferic(*SETUP)
    assert roof.files() == files


def test_a_station_that_exists_keeps_its_settings_and_its_name(roof):
    roof.sferic("setup", "station", "--id", "taraz", "--broker", "mqtt://127.0.0.1", *SENSOR)
    replace_in(roof / "etc/sferic/station.toml", "#cable_delay_ns = 0", "cable_delay_ns = 50  # ten metres")
    assert "--force renames it" in roof.refusal(1, *SETUP)
    roof.sferic(*SETUP, "--force")
    assert (roof.station.station.id, roof.station.mqtt.tls, roof.station.sensor.driver) == ("almaty", True, "green")
    roof.sferic(*SETUP, "--driver", "ublox", "--port", "/dev/serial0")
    assert 'SYMLINK=="serial0"' in (roof / "etc/udev/rules.d/99-sferic.rules").read_text()
    assert "cable_delay_ns = 50  # ten metres" in (roof / "etc/sferic/station.toml").read_text()


BAD = {
    "not an invitation": "",
    "another version": changed("sferic_invitation", 2) + "more = 1\n",
    "is over 64,000 bytes": TEXT + "#" * 64_000,
    "more than 16 parts": TEXT + "a." * 20_000 + "a = 1",
    "not valid TOML": TEXT + "a = " + "[" * 20_000,
    "password is missing": TEXT[: TEXT.index("password =")],
    "line 4: id must not be central": changed("id", "central"),
    "id must be 1 to 64": changed("id", "../../x"),
    "host must be": changed("host", 'a"\n[sensor]\nport = "/etc/shadow'),
    "port must be at most": changed("port", 70_000),
    "password must be": changed("password", f"{PASSWORD}\nb"),
    "authority is not a certificate": TEXT.replace("MIIB", "AAAA"),
    r"'\x1b[2J' is not a setting": TEXT + '"\\u001b[2J" = 1',
    "not a station's invitation": login_sheet("homeassistant", "a", 1, PASSWORD, ""),
}


@pytest.mark.parametrize("words", BAD)
def test_a_bad_invitation_is_refused_without_showing_its_password(roof, tmp_path, words):
    (tmp_path / "bad").write_text(BAD[words])
    message = roof.refusal(2, "setup", "station", "--invite", tmp_path / "bad", *SENSOR)
    assert words in message
    assert PASSWORD not in message


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_invitation_survives_mail_and_windows(tmp_path, encoding):
    (tmp_path / "mailed").write_bytes(TEXT.replace("\n", " \r\n  ").encode(encoding))
    assert read_invitation(tmp_path / "mailed").text() == TEXT


@settings(max_examples=60)
@given(st.sampled_from(["id", "host", "password", "authority"]), st.text() | st.text("ab.:%$`\"'\\\n /", max_size=6))
def test_whatever_an_invitation_holds_is_refused_or_harmless(tmp_path_factory, key, value):
    path = Path(tmp_path_factory.getbasetemp(), "any.invite")
    path.write_text(changed(key, value))
    try:
        invitation = read_invitation(path)
    except InputError:
        return
    assert re.fullmatch(r"(?:[\w.:-]|[^\0-\xa0\s])+", invitation.id + invitation.host)
    assert re.fullmatch(r"\S+", invitation.password)


def test_a_port_whose_name_would_break_out_of_the_udev_rule_gets_none(roof):
    assert "no udev rule" in roof.sferic(*SETUP, "--driver", "green", "--port", '/dev/a", RUN+="/bin/true')
    assert not (roof / "etc/udev").exists()
