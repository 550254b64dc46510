import os
import shutil
import subprocess

import pytest

from station_daemon.enrolment import certificates, membership
from station_daemon.enrolment.invitation import read_invitation
from tests.enrolment.staged import FIXTURES, Machine, replace_in
from tests.support import SFERIC

SETUP = ("setup", "central", "--host", "127.0.0.1")


@pytest.mark.slow
def test_each_command_changes_nothing_the_second_time(server):
    for words in (SETUP, ("invite", "almaty"), ("invite", "reader"), ("retire", "almaty")):
        first, files = server.sferic(*words), server.files()
        second = server.sferic(*words)
        assert server.files() == files
        assert first == second


def test_secrets_are_private_whatever_the_umask_and_reach_no_command_line(roof, monkeypatch, cleanup):
    cleanup.callback(os.umask, os.umask(0))
    monkeypatch.delattr(subprocess, "Popen")  # a program's arguments are open to every user
    said = roof.attempt(*SETUP)
    invited = roof.attempt("invite", "almaty")
    secrets = [
        invited.out.split('"')[-2],
        (roof / "etc/sferic/central-secrets/password").read_text().strip(),
        "PRIVATE",
    ]
    holders = {
        name: mode & 0o777
        for name, (mode, data) in roof.files().items()
        if data and any(secret.encode() in data for secret in secrets)
    }
    assert (len(holders), set(holders.values())) == (4, {0o600})
    assert [secret for secret in secrets if secret in f"{said} {invited.err}"] == []


@pytest.mark.parametrize(
    "name", ["central", "Central", "HomeAssistant", "a/b", "a b", "#", "+", "a\nuser b", "a:b", ""]
)
@pytest.mark.parametrize("command", ["invite", "retire"])
def test_reserved_and_malformed_ids_are_refused(shared_server, command, name):
    assert "a station's id must" in shared_server.refusal(2, command, name)


def test_a_slip_in_an_id_is_caught(server):
    server.sferic("invite", "almaty")
    assert "did you mean almaty?" in server.refusal(2, "retire", "almati")
    assert "only in case" in server.refusal(2, "invite", "Almaty")


def test_the_lists_of_stations_in_the_config_follow(server):
    replace_in(server.config, "[central]\n", '[central]\nallowed_stations = [  # ours\n  "taraz",\n]\n')
    server.sferic("invite", "алматы")
    server.sferic("retire", "алматы")
    assert server.central.central.retired_stations == ("алматы",)
    server.sferic("invite", "алматы")
    assert (server.central.central.allowed_stations, server.central.central.retired_stations) == (
        ("taraz", "алматы"),
        (),
    )
    assert "deny #" not in (server / "etc/mosquitto/sferic.acl").read_text()


def test_a_station_of_a_broker_that_is_run_elsewhere_is_taken_off_the_map(roof):
    assert "--host NAME` first" in roof.refusal(2, "invite", "almaty")
    roof.sferic("setup", "central", "--broker", "mqtt://127.0.0.1")
    assert "no secured broker" in roof.refusal(2, "invite", "almaty")
    assert "remove it there" in roof.sferic("retire", "almaty")
    assert 'retired_stations = ["almaty"]' in (roof / "etc/sferic/central.toml").read_text()
    assert "--force moves it" in roof.refusal(1, *SETUP)


def test_a_new_name_is_used_from_now_on_and_the_old_one_stays_valid(server):
    authority = read_invitation(server.invitation("almaty")).authority
    server.sferic("setup", "central", "--host", "Гроза.example.org.")
    invitation = read_invitation(server.invitation("almaty"))
    assert (invitation.host, invitation.authority) == ("xn--80afm1aj.example.org", authority)
    served = (server / "etc/mosquitto/certs/broker.crt").read_text()
    assert certificates.hosts_of(served) == [invitation.host, "127.0.0.1", "localhost"]
    server.sferic("setup", "central", "--host", "[0::1]")
    assert read_invitation(server.invitation("almaty")).url == f"mqtts://[::1]:{server.port}"


@pytest.mark.parametrize("host", ["", "a:8883", "mqtts://a", "a,DNS:b", "*.a", "a b", "a\nb", "-a", "1.2.3", "a" * 64])
def test_a_host_that_is_no_name_is_refused(roof, host):
    assert "--host must be" in roof.refusal(2, "setup", "central", f"--host={host}")


def test_a_mosquitto_with_other_users_and_a_strangers_certificate_are_left_alone(server):
    (server / "etc/mosquitto/conf.d/sferic.conf").unlink()
    (server / "etc/mosquitto/conf.d/home.conf").write_text("listener 1883\n")
    assert "home.conf sets listener" in server.refusal(1, *SETUP)
    server.secure("--force")
    shutil.rmtree(server / "etc/sferic/authority")
    server.secure()
    assert "whose key is not in" in server.refusal(1, "setup", "central", "--renew")


def test_passwords_of_version_1_are_handed_out_again(server):
    shutil.copy(FIXTURES / "passwords-v1", server / "etc/sferic/authority/passwords")
    shutil.copy(FIXTURES / "passwords-v1.hashed", server / "etc/mosquitto/sferic.passwords")  # by mosquitto_passwd
    assert read_invitation(server.invitation("almaty")).password == "not-a-real-password"


@pytest.mark.slow
def test_a_failure_at_any_file_undoes_all_and_a_power_cut_is_mended_by_running_again(tmp_path, monkeypatch):
    real_replace = os.replace
    for count in range(100):
        machine, cut, left = Machine(tmp_path / f"{count}"), tmp_path / f"cut-{count}", iter(range(count, -99, -1))

        def replace(source, target, machine=machine, cut=cut, left=left):
            if next(left) == 0:
                shutil.copytree(machine.root, cut, symlinks=True)
                raise OSError(28, "No space left on device")
            real_replace(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", replace)
            if machine.attempt(*SETUP).status == 0:
                break
        assert machine.files() == {}
        (mended := Machine(cut)).sferic(*SETUP)
        authority = (mended / "etc/sferic/central-secrets/ca.crt").read_text()
        assert certificates.is_signed_by((mended / "etc/mosquitto/certs/broker.crt").read_text(), authority)
        assert (mended / "etc/mosquitto/sferic.passwords").read_text().startswith("central:")
        assert len(mended.files()) == len(Machine(tmp_path / "cut-0").files())
    assert count > 10


def test_a_broker_that_cannot_be_told_undoes_a_retirement(server, monkeypatch):
    server.sferic("invite", "almaty")
    monkeypatch.setattr(membership, "has_systemd", lambda _: True)
    monkeypatch.setattr(membership, "_RELOAD_BROKER", "false")
    monkeypatch.setattr(membership, "_RELOAD_CENTRAL", "true")
    assert "`false` failed" in server.refusal(1, "retire", "almaty")


@pytest.mark.slow
def test_invitations_at_once_are_all_kept_and_one_that_cannot_be_written_is_not(server, tmp_path):
    def invite(name, path):
        with open(path, "w") as file:
            return subprocess.Popen([*SFERIC, "invite", name, "--root", server.root], stdout=file)

    running = [invite(name, tmp_path / name) for name in "abc"] + [invite("d", "/dev/full")]
    assert [process.wait() == 0 for process in running] == [True, True, True, False]
    assert sorted(line[0] for line in (server / "etc/mosquitto/sferic.passwords").read_text().split()) == [*"abcc"]
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("is_in_use", [False, True])
def test_an_earlier_access_list_gives_the_places_to_no_new_reader(server, is_in_use):
    if is_in_use:
        server.sferic("invite", "reader")
    access_list = shutil.copy(FIXTURES / "mosquitto-0.1.acl", server / "etc/mosquitto/sferic.acl")
    server.sferic("invite", "reader")
    reader, home_assistant = access_list.read_text().split("user reader")[1].split("user homeassistant")
    assert ("places" in reader, "strokes" in reader, "places" in home_assistant) == (is_in_use, True, True)


def test_a_password_that_mosquitto_2_1_hashed_is_recognised(server):
    (server / "etc/mosquitto/sferic.passwords").write_text((FIXTURES / "passwords-2.1.hashed").read_text())
    server.central.mqtt.password_file.write_text("not-a-real-password\n")
    before = server.files()
    assert server.secure().files() == before


def test_logins_are_kept_for_a_broker_that_was_moved_to_the_plugins_of_2_1(server):
    for name in ("password_file", "acl_file"):
        plugin = f"global_plugin /usr/lib/mosquitto_{name}.so\nplugin_opt_{name}"
        replace_in(server / "etc/mosquitto/sferic.conf", f"\n{name}", f"\n{plugin}")
    server.secure().sferic("invite", "almaty")
    assert "almaty:" in (server / "etc/mosquitto/sferic.passwords").read_text()
