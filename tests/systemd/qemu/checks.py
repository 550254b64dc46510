"""What a network must survive under a real systemd. Each check starts where the one before it ended."""

import json
import re
import shlex
import time

from station_daemon.basics.utc import NS_PER_S, format_time, parse_time
from tests.support import SFERIC, Child, run_sferic
from tests.systemd.manual import commands, needs_the_internet
from tests.systemd.qemu.guest import wait_for
from tests.systemd.qemu.image import BROKER
from tests.systemd.qemu.storm import IN_THE_GUEST, LAT, LON

BOARD = "/dev/serial/by-id/usb-QEMU_QEMU_USB_SERIAL_board-if00-port0"
RECEIVER = BOARD.replace("board", "receiver")
CENTRAL_CONFIG = "/etc/sferic/central.toml"


class Network:
    def __init__(self, server, station, storm, folder, cleanup):
        self.server, self.station, self.storm, self.folder, self.cleanup = server, station, storm, folder, cleanup
        self.units = {server: "sferic-central", station: "sferic-station"}

    def property(self, guest, name):
        return guest.run(f"systemctl show --value -p {name} {self.units[guest]}")

    def has_logged(self, guest, words):
        return guest.succeeds(f"journalctl -b -u {self.units[guest]} | grep -m1 {shlex.quote(words)}")

    def api(self, route, key):
        done = self.server.attempt(f"curl -sSf 'http://127.0.0.1:8080/api/v1/{route}'")
        return None if done.returncode else json.loads(done.stdout)[key]

    def true_strokes(self, from_ns, to_ns=None):
        """Those in the archive. Each needs all three stations, so it shows that the one in the guest works."""
        span = f"from={format_time(from_ns)}" + (f"&to={format_time(to_ns)}" if to_ns else "")
        stored = self.api(f"strokes?{span}", "strokes") or []
        return {self.storm.true_stroke(parse_time(one["time"]), one["lat"], one["lon"]) for one in stored} - {None}

    def wait_for_a_new_stroke(self):
        now_ns = time.time_ns()
        wait_for("a new stroke", lambda: self.true_strokes(now_ns))

    def wait_for_boots(self):
        for guest in self.units:
            guest.wait_for_boot()


def _follow(guest, heading):
    return "\n".join(guest.run(line, typed="y\n") for line in commands(heading) if not needs_the_internet(line))


def the_server_is_set_up_as_the_manual_says(net):
    said = _follow(net.server, "Set up the server")
    assert "[Y/n]" in said and re.search(r"ok +locating", said), said
    assert not net.has_logged(net.server, "compiling the locator"), "central could not use its cache"
    for name, port in net.storm.ports.items():
        root, invitation = net.folder / name, net.folder / f"{name}.invite"
        invitation.write_text(net.server.run(f"sferic invite {name}"))
        sensor = ["--driver", "green", "--port", port.path]
        run_sferic("setup", "station", "--invite", invitation, "--root", root, *sensor).check_returncode()
        config = root / "etc/sferic/station.toml"
        config.write_text(config.read_text().replace(f"{BROKER}:8883", f"localhost:{net.server.broker_port}"))
        net.cleanup.enter_context(Child([*SFERIC, "station", "--config", config], net.folder / f"{name}.log"))


def the_station_is_set_up_as_the_manual_says(net):
    said = _follow(net.station, "Set up a station")
    assert re.search(rf"ok +port +{BOARD}", said) and re.search(r"ok +central +acknowledged", said), said
    assert f'DEVICES="{RECEIVER}"' in net.station.run("cat /etc/default/gpsd")


def a_stroke_is_stored(net):
    net.wait_for_a_new_stroke()


def tune_reads_the_sandboxed_daemon(net):
    assert "read from its running daemon" in net.station.run("sferic tune --config /etc/sferic/station.toml")


def the_sandbox_gives_the_port_and_the_credentials_and_no_more(net):
    for guest, unit in net.units.items():
        pid, secrets = net.property(guest, "MainPID"), f"{unit.removeprefix('sferic-')}-secrets"
        user = guest.run(f"stat -c %u /proc/{pid}")
        assert user != "0"
        inside = f"nsenter -t {pid} -m -S {user} -G {user}"
        guest.run(f"{inside} test -r /run/credentials/{unit}.service/{secrets}_password")
        guest.run(f"{inside} test -w /var/lib/{unit}/")
        for barred in (f"-r /etc/sferic/{secrets}/password", "-r /etc/sferic/authority/ca.key", "-w /run/lock"):
            guest.run(f"{inside} test ! {barred}")
        guest.run(f"runuser -u nobody -- test ! -r /etc/sferic/{unit.removeprefix('sferic-')}.toml")
    net.station.run(f"ls -l /proc/{net.property(net.station, 'MainPID')}/fd | grep $(readlink -f {BOARD})")


def the_udev_rule_marks_the_sensor_alone_and_it_can_be_replugged(net):
    net.storm.board.pulled_out = True
    wait_for("the port to go", lambda: not net.station.succeeds(f"test -e {BOARD}"))
    net.storm.board.pulled_out = False
    net.wait_for_a_new_stroke()
    marked = ["ID_MM_DEVICE_IGNORE=1" in net.station.run(f"udevadm info {port}") for port in (BOARD, RECEIVER)]
    assert marked == [True, False]
    assert net.property(net.station, "NRestarts") == "0"


def gpsd_gets_its_receiver_back_after_a_drop_out(net):
    net.storm.receiver.pulled_out = True
    wait_for("the loss to be noticed", lambda: net.has_logged(net.station, "gpsd has no receiver"))
    net.storm.receiver.pulled_out = False
    is_open = f"ls -l /proc/$(systemctl show --value -p MainPID gpsd)/fd | grep $(readlink -e {RECEIVER})"
    wait_for("gpsd to open it", lambda: net.station.succeeds(is_open))
    net.wait_for_a_new_stroke()


def a_reload_adds_a_place_and_a_bad_config_keeps_it(net):
    pid = net.property(net.server, "MainPID")
    net.server.run(f"""printf '[[places]]\\nname = "Lake"\\nlat = {LAT}\\nlon = {LON}\\n' >> {CENTRAL_CONFIG}""")
    net.server.run("systemctl reload sferic-central")
    wait_for("a warning", lambda: [place["state"] for place in net.api("places", "places") or []] == ["warning"])
    net.server.run(f"echo 'radios = 1' >> {CENTRAL_CONFIG}; systemctl reload sferic-central")
    wait_for("the mistake to be named", lambda: net.has_logged(net.server, "places.radios is not a setting"))
    net.server.run(f"sed -i /^radios/d {CENTRAL_CONFIG}; systemctl reload sferic-central")
    assert (len(net.api("places", "places")), net.property(net.server, "MainPID")) == (1, pid)


def the_watchdog_restarts_a_frozen_daemon_and_no_other(net):
    for guest in net.units:
        assert net.property(guest, "NRestarts") == "0"
        guest.run(f"kill -STOP {net.property(guest, 'MainPID')}")
    for guest in net.units:
        wait_for("the watchdog", lambda guest=guest: net.has_logged(guest, "Watchdog timeout"))
    net.wait_for_a_new_stroke()
    assert [net.property(guest, "NRestarts") for guest in net.units] == ["1", "1"]


def both_come_back_after_a_reboot(net):
    for guest in net.units:
        guest.reboot()
    net.wait_for_boots()
    net.wait_for_a_new_stroke()
    for guest in net.units:
        assert guest.run("systemctl --failed --no-legend") == ""


def a_power_cut_loses_neither_the_archive_nor_the_spool(net):
    """The server goes first, so that some triggers are only on the station's disk when its own power is cut."""
    stored = net.true_strokes(0)
    net.server.kill()
    cut_ns = time.time_ns()
    time.sleep(60)
    net.station.kill()
    for guest in net.units:
        guest.start()
    net.wait_for_boots()
    wait_for("the strokes of the outage", lambda: net.true_strokes(cut_ns, cut_ns + 60 * NS_PER_S))
    assert stored and stored <= net.true_strokes(0)
    net.wait_for_a_new_stroke()


def setting_up_again_and_renewing_keep_the_station_working(net):
    serial = f"openssl s_client -connect {BROKER}:8883 </dev/null 2>/dev/null | openssl x509 -noout -serial"
    before = net.station.run(serial)
    assert re.search(r"ok +certificates", net.server.run("sferic setup central --renew"))
    assert net.station.run(serial) != before
    said = net.station.run(f"sferic setup station --invite {IN_THE_GUEST}.invite --start")
    assert not re.search("^(wrote|changed)", said, re.MULTILINE), said
    net.wait_for_a_new_stroke()


def retiring_shuts_the_connected_station_out_and_keeps_its_strokes(net):
    stored, pid = net.true_strokes(0), net.property(net.server, "MainPID")
    net.server.run(f"sferic retire {IN_THE_GUEST}")
    wait_for("the refusal", lambda: net.has_logged(net.station, "the broker refused the login"))
    wait_for("the map", lambda: {one["station"] for one in net.api("stations", "stations")} == set(net.storm.ports))
    assert stored <= net.true_strokes(0)
    assert net.property(net.server, "MainPID") == pid


def no_log_holds_a_password(net):
    for guest in net.units:
        assert guest.run("journalctl | grep -c 'connected to the broker'") != "0"
        logs = "(journalctl -o export; cat /var/log/mosquitto/*; ps axww) 2>&1"
        passwords = "<(cat /etc/sferic/*-secrets/password; grep -oh '[0-9a-f]\\{32\\}' /root/*.invite)"
        assert guest.attempt(f"{logs} | grep -acFf {passwords}").stdout == "0\n"


CHECKS = [
    the_server_is_set_up_as_the_manual_says,
    the_station_is_set_up_as_the_manual_says,
    a_stroke_is_stored,
    tune_reads_the_sandboxed_daemon,
    the_sandbox_gives_the_port_and_the_credentials_and_no_more,
    the_udev_rule_marks_the_sensor_alone_and_it_can_be_replugged,
    gpsd_gets_its_receiver_back_after_a_drop_out,
    a_reload_adds_a_place_and_a_bad_config_keeps_it,
    the_watchdog_restarts_a_frozen_daemon_and_no_other,
    both_come_back_after_a_reboot,
    a_power_cut_loses_neither_the_archive_nor_the_spool,
    setting_up_again_and_renewing_keep_the_station_working,
    retiring_shuts_the_connected_station_out_and_keeps_its_strokes,
    no_log_holds_a_password,
]
