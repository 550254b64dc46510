import json
import queue
import re
import socket
import threading
from contextlib import suppress

import pytest

from hardware_sim.devices import receiver
from station_daemon.station import gps as gps_module
from station_daemon.station.gps import GpsdClient
from tests.support import wait_until
from tests.support.gpsd import Gpsd

pytestmark = pytest.mark.filterwarnings("ignore:The 'warn' method:DeprecationWarning:gpsd")

NO_FIX = {"class": "TPV", "mode": 1}


class Adapter:
    """The adapter on its thread, polling quickly."""

    def __init__(self, port, cleanup, timeout_s=30):
        self.reports, self.turns, stopping = [], 0, threading.Event()
        self.gps = GpsdClient("127.0.0.1", port, self.reports.append, timeout_s)
        thread = threading.Thread(target=self.gps.run, args=(stopping, self._turned))
        thread.start()
        cleanup.callback(thread.join)
        cleanup.callback(stopping.set)

    def _turned(self):
        self.turns += 1

    def catch_up(self, polls=3):
        until = self.turns + polls
        wait_until(lambda: self.turns >= until)

    def tpvs(self):
        return [report for report in self.reports if report["class"] == "TPV"]


class ScriptedGpsd:
    """Answers each poll with the next reply, and goes on with the last. A reply of None hangs up."""

    def __init__(self, replies, cleanup):
        self.replies = queue.SimpleQueue()
        for reply in replies:
            self.replies.put(reply)
        self._server = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with suppress(OSError):
            while True:
                with self._server.accept()[0] as client, suppress(OSError), client.makefile("rb") as requests:
                    self._answer(client, requests)

    def _answer(self, client, requests):
        client.sendall(b'{"class":"VERSION"}\n')
        requests.readline()
        client.sendall(b'{"class":"DEVICES","devices":[]}\n{"class":"WATCH"}\n')
        reply = ""
        for request in requests:
            if request.startswith(b"?POLL"):
                if (reply := reply if self.replies.empty() else self.replies.get()) is None:
                    return
                client.sendall(reply.encode())


def fix(second, **changes):
    tpv = {"class": "TPV", "mode": 3, "time": f"2026-06-30T23:59:{second:02d}.000Z", "lat": 43.25, "lon": 76.92}
    return {name: value for name, value in (tpv | changes).items() if value is not None}


def poll(*tpvs, sky=()):
    return json.dumps({"class": "POLL", "active": len(tpvs), "tpv": tpvs, "sky": sky}) + "\n"


@pytest.fixture(autouse=True)
def quick_polls(monkeypatch):
    monkeypatch.setattr(gps_module, "_POLL_EVERY_S", 0.002)
    monkeypatch.setattr(gps_module, "_IDLE_POLL_EVERY_S", 0.002)


def played(replies, cleanup, **options):
    server = ScriptedGpsd(replies, cleanup)
    adapter = Adapter(server.port, cleanup, **options)
    wait_until(server.replies.empty)
    adapter.catch_up()
    return adapter


@pytest.mark.parametrize(
    ("reply", "expected"),
    [
        pytest.param(poll(fix(2)), fix(2), id="empty sky"),
        pytest.param(poll(), NO_FIX, id="no active device"),
        pytest.param(poll(fix(2, lat=None, lon=None)), fix(2, lat=None, lon=None), id="no position"),
        pytest.param(poll(fix(2, lat=0, lon=0)), fix(2, lat=0, lon=0), id="position 0, 0, which the survey ignores"),
        pytest.param(poll(fix(2, time=None)), fix(3), id="no time"),
        pytest.param(poll(fix(60)), fix(60), id="second 60"),
        pytest.param(poll(fix(2, mode=1)), NO_FIX, id="time without a fix"),
        pytest.param(poll(fix(2, mode=None)), NO_FIX, id="no mode"),
        pytest.param(poll(fix(2, status=5)), fix(2, status=5), id="dead reckoning"),
        pytest.param(poll(fix(2, status=8)), fix(2, status=8), id="simulated"),
        pytest.param(poll(fix(2, status=7, leapseconds=18)), fix(2, status=7, leapseconds=18), id="hidden fields"),
        pytest.param('{"class":"DEVICE"}\n' + poll(fix(2)), fix(2), id="another class"),
    ],
)
def test_each_fault_of_the_client_library_is_guarded(reply, expected, cleanup):
    assert played([poll(fix(0)), poll(fix(1)), reply, poll(fix(3))], cleanup).tpvs()[:2] == [fix(1), expected]


@pytest.mark.slow
@pytest.mark.parametrize("fault", [None, "not JSON\n", "[]\n", '{"class":"POLL","active":1,"tpv":7}\n', ""])
def test_it_connects_again_after_a_closed_garbled_or_silent_gpsd(fault, cleanup):
    adapter = played([fault, poll(fix(0)), poll(fix(1))], cleanup, timeout_s=1)
    assert wait_until(adapter.tpvs)[0] == fix(1)


def test_a_server_that_never_greets_times_out(cleanup):
    server = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    adapter = Adapter(server.getsockname()[1], cleanup, timeout_s=0.1)
    assert "cannot talk to gpsd" in wait_until(lambda: adapter.gps.problem)


def test_a_fix_of_unknown_age_is_never_passed_on(cleanup, monkeypatch):
    monkeypatch.setattr(gps_module, "_STOPPED_S", 0.1)
    adapter = played([poll(fix(0))], cleanup)
    assert "stopped telling the time" in wait_until(lambda: adapter.gps.problem)
    assert adapter.tpvs() == [NO_FIX]


def test_of_two_receivers_it_stays_with_one_until_that_loses_its_fix():
    def near(second, mode=3):
        return fix(second, device="a", mode=mode)

    def far(second, mode=3):
        return fix(second, device="b", lat=10.0, mode=mode)

    seen = []
    reports = gps_module._ReportFilter(seen.append, 0.0)
    for second in range(9):
        for tpv in (far(second, 1 if second < 2 else 3), near(second, 3 if second < 4 else 1)):
            reports.streamed(tpv, second)
    assert [tpv.get("lat") for tpv in seen] == [43.25] * 4 + [None, 10.0, 10.0]


def streamed(*reports):
    return "".join(json.dumps(report) + "\n" for report in reports)


def test_polls_are_ignored_while_the_stream_shows_a_fix(cleanup):
    """An Ashtech's poll is a second ahead for part of each cycle."""
    replies = [streamed(fix(k), {"class": "SKY", "uSat": 8}) + poll(fix(k + 2), sky=[{"uSat": 0}]) for k in range(4)]
    reports = played(replies, cleanup).reports
    assert reports == [fix(0), {"class": "SKY", "uSat": 8}, fix(1), fix(2), fix(3)]


def test_polls_serve_a_receiver_whose_stream_never_shows_its_fix(cleanup):
    """As gpsd 3.22 does with a Furuno."""
    replies = [streamed(fix(k, mode=1)) + poll(fix(k)) for k in range(4)]
    assert played(replies, cleanup).tpvs() == [fix(1), fix(2), fix(3)]


def test_a_receiver_that_polls_never_show_is_not_called_missing(cleanup):
    """As gpsd 3.22 does with a Skytraq in its binary mode."""
    replies = [
        streamed(fix(k, device="a")) + poll() + streamed({"class": "SKY", "device": "a", "uSat": 8}) for k in (0, 1)
    ]
    adapter = played(replies, cleanup)
    assert (adapter.reports, adapter.gps.problem) == ([fix(0), {"class": "SKY", "uSat": 8}, fix(1)], "")


def test_a_fast_receiver_gives_one_report_a_second(cleanup):
    tenths = [fix(0, time=f"2026-06-30T23:59:0{k / 10:.3f}Z") for k in range(25)]
    assert played([streamed(*tenths) + poll(tenths[-1]), poll(tenths[-1])], cleanup).tpvs() == tenths[::10]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["nmea", "terse", "timing"])
def test_the_simulated_receivers_reach_the_clock_through_a_real_gpsd_as_they_do_without(model, tmp_path, cleanup):
    gpsd = cleanup.enter_context(Gpsd(tmp_path))
    adapter = Adapter(gpsd.port, cleanup)
    wait_until(lambda: adapter.gps.connected)
    for second, (valid, leap_s) in enumerate([(True, 16)] * 4 + [(True, 18)] * 6 + [(False, 18)] * 3):
        epoch = receiver.Epoch(1_783_000_000 + second, 43.25, 76.92, valid, model, leap_s)
        gpsd.feed(receiver.output(epoch))
        adapter.catch_up()
        if second in (3, 9, 12):
            last, expected = {report["class"]: report for report in adapter.reports}, receiver.tpv(epoch)
            fields = ["mode", "leapseconds", *(["time"] if valid else [])]
            assert [last["TPV"].get(name) for name in fields] == [expected.get(name) for name in fields]
            assert last["SKY"]["uSat"] == receiver.sky(epoch)["uSat"] or expected["mode"] == 1


def test_satellites_are_counted_from_either_field(cleanup):
    skies = [{"uSat": 7}, {"satellites": [{"used": True}, {"used": False}, {}]}]
    adapter = played([poll(fix(0), sky=[sky]) for sky in skies], cleanup)
    assert [report["uSat"] for report in adapter.reports if report["class"] == "SKY"] == [7, 1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gps-m8n.nmea", "gps-power-up.nmea", "gps-rollover.nmea"])
def test_real_logs_through_a_real_gpsd(name, shared_data, tmp_path, cleanup):
    log = (shared_data / name).read_bytes()
    gpsd = cleanup.enter_context(Gpsd(tmp_path))
    adapter = Adapter(gpsd.port, cleanup)
    wait_until(lambda: adapter.gps.connected)
    for cycle in re.split(rb"(?=\$G.RMC)", log):
        gpsd.feed(cycle)
        adapter.catch_up()
    valid = re.findall(rb"\$G.RMC,(\d{6})[\d.]*,A,|\$G.GGA,(\d{6})[\d.]*(?:,[^,]*){4},[12],", log)
    seconds_with_a_fix = {(rmc or gga).decode() for rmc, gga in valid}
    fixes = [tpv for tpv in adapter.tpvs() if tpv != NO_FIX]
    assert adapter.gps.connected
    assert fixes
    assert all(tpv["mode"] >= 2 and abs(tpv.get("lat", 90)) > 1 for tpv in fixes)
    assert {tpv["time"][11:19].replace(":", "") for tpv in fixes} <= seconds_with_a_fix
