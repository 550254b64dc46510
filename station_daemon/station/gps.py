"""Reads gpsd through gpsd-py3, adding the timeouts, reconnection and stream of reports that it lacks.

Neither of gpsd's two outputs serves every receiver. A poll returns the fix as it stands, which is half filled or even a
second off for part of each cycle. The stream is complete and prompt, but for a few receivers never shows the fix. So
the stream is used while it shows one, and polls otherwise.
"""

import json
import logging
import select
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import Any

import gpsd

from station_daemon.clock.fixes import LONGEST_PERIOD_S, claims_fix, satellites_of

log = logging.getLogger(__name__)
logging.getLogger("gpsd").setLevel(logging.ERROR)  # this module says the same, with the cure

Report = dict[str, Any]

_POLL_EVERY_S = 0.08  # a poll's delay adds to the receiver's, and the sum must stay under a second
_IDLE_POLL_EVERY_S = 1.0  # beside the stream, polls only show that gpsd and its receiver are there
_OVERDUE_S = 3.0  # after which the stream, or the chosen receiver, is taken to have lost its fix
_STOPPED_S = LONGEST_PERIOD_S + 2.0  # a receiver whose time has not changed for this long has stopped
_LONGEST_LINE = 1 << 17  # gpsd's own limit is 10 kB a report
_MOST_RECEIVERS = 16  # gpsd serves 6
_KEPT_FIELDS = ("mode", "time", "lat", "lon", "status", "leapseconds", "altHAE", "altMSL", "eph", "epx", "epy")
_NO_FIX = {"class": "TPV", "mode": 1}

_NO_RECEIVER = "gpsd has no receiver: check its cable, and DEVICES in /etc/default/gpsd"
_STOPPED = "gpsd's receiver has stopped telling the time: check its cable and power"


class _ReportFilter:
    """Passes on one receiver's reports, and of those only what is news. It does no I/O."""

    def __init__(self, deliver: Callable[[Report], object], now_s: float) -> None:
        self._deliver, self._began_s = deliver, now_s
        self._device: str | None = None
        self._polled_times: dict[str, tuple[object, float]] = {}  # by device: its time, and when that changed
        self._polled: Report = {}  # with the fields that gpsd-py3 drops
        self._last_tpv: tuple[object, ...] = ()
        self._last_count: int | None = None
        self._fixed_s = self._changed_s = self._streamed_fix_s = self._streamed_count_s = self._counted_s = -inf
        self.problem = ""

    def needs_polls(self, now_s: float) -> bool:
        return now_s - self._streamed_fix_s > _OVERDUE_S

    def streamed(self, report: Report, now_s: float) -> None:
        if report["class"] == "TPV" and self._follows(report, _is_timed(report), now_s):
            if _is_timed(report):
                self._streamed_fix_s = now_s
            if not self.needs_polls(now_s):
                self._pass_tpv(report)
        elif report["class"] == "SKY" and report.get("device", "") == self._device and self._pass_sky(report, now_s):
            self._streamed_count_s = now_s

    def choose(self, tpvs: list[Report], skies: list[Report], now_s: float) -> Report:
        """Of the receivers in a poll, the one that is followed."""
        before, self._polled_times = self._polled_times, {}
        self._polled, self._changed_s = {}, -inf
        if self.needs_polls(now_s) and self._device not in [tpv.get("device", "") for tpv in tpvs]:
            self._device = None
        for tpv in tpvs[:_MOST_RECEIVERS]:
            device, said = tpv.get("device", ""), tpv.get("time")
            last, changed_s = before.get(device, (said, -inf))
            self._polled_times[device] = said, (changed_s := changed_s if said == last else now_s)
            if self._follows(tpv, _is_timed(tpv) and now_s - changed_s < _OVERDUE_S, now_s):
                self._polled, self._changed_s = tpv, changed_s
        if now_s - self._streamed_count_s > _STOPPED_S:
            self._pass_sky(next((sky for sky in skies if sky.get("device", "") == self._device), {}), now_s)
        return self._polled

    def polled(self, response: Any, now_s: float) -> None:
        """A poll also returns a fix from any time ago, so one counts only once its time has been seen to change."""
        is_stale = response.mode >= 2 and now_s - self._changed_s > _STOPPED_S
        self.problem = ""
        if not self.needs_polls(now_s):
            return  # gpsd 3.22 streams a Skytraq's fixes, yet tells polls that it has no receiver
        if not self._polled and now_s - self._began_s > _OVERDUE_S:
            self.problem = _NO_RECEIVER
        elif is_stale and now_s - self._began_s > _STOPPED_S:
            self.problem = _STOPPED
        if self.problem or not self._polled:
            self._pass_tpv(_NO_FIX)
        elif not is_stale:
            self._pass_tpv(self._polled | {"mode": response.mode, "time": response.time or None})

    def _follows(self, tpv: Report, has_fix: bool, now_s: float) -> bool:
        """Stay with one receiver for as long as it has a fix."""
        device = tpv.get("device", "")
        if self._device is None or (has_fix and now_s - self._fixed_s > _OVERDUE_S):
            self._device = device
        if has_fix and device == self._device:
            self._fixed_s = now_s
        return bool(device == self._device)

    def _pass_tpv(self, tpv: Report) -> None:
        if claims_fix(tpv) and not _is_timed(tpv):
            return
        report = {"class": "TPV"} | {name: tpv[name] for name in _KEPT_FIELDS if name in tpv}
        report = report if tpv.get("mode") in (2, 3) else _NO_FIX
        second = str(report.get("time"))[:19]  # of a faster receiver, each second's first report is enough
        summary = second, claims_fix(report), report.get("leapseconds"), "lat" in report
        if summary != self._last_tpv:
            self._last_tpv = summary
            self._deliver(report)

    def _pass_sky(self, sky: Report, now_s: float) -> bool:
        """A count of 0 is repeated, since it matters how long that lasts. Returns whether there was a count."""
        count = satellites_of(sky)
        if count is not None and (count != self._last_count or (count == 0 and now_s - self._counted_s > 0.9)):
            self._last_count, self._counted_s = count, now_s
            self._deliver({"class": "SKY", "uSat": count})
        return count is not None


def _is_timed(tpv: Report) -> bool:
    return claims_fix(tpv) and isinstance(tpv.get("time"), str)


class _GpsdConnection:
    """Takes the place of gpsd-py3's stream, so that streamed reports and the answers to its polls share one socket."""

    def __init__(self, link: socket.socket, reports: _ReportFilter, timeout_s: float) -> None:
        self._link, self._reports, self._timeout_s = link, reports, timeout_s
        self._unread = b""

    def write(self, request: str) -> None:
        self._link.sendall(request.encode())

    def flush(self) -> None:
        """Nothing is buffered."""

    def close(self) -> None:
        self._link.close()

    def readline(self) -> str:
        """The answer to a poll. gpsd-py3 raises on an idle receiver or an empty sky, so it is shown neither."""
        poll = self.listen(self._timeout_s)
        if poll is None:
            raise ConnectionError("it does not answer polls")
        tpvs = poll.get("tpv", []) if poll.get("active") else []
        tpv = self._reports.choose(tpvs, poll.get("sky", []), time.monotonic())
        return json.dumps({"class": "POLL", "active": 1, "tpv": [{"mode": 0} | tpv], "sky": [{}]})

    def listen(self, seconds: float) -> Report | None:
        """Pass on streamed reports for that long, or until the answer to a poll, which is returned."""
        deadline_s = time.monotonic() + seconds
        while line := self._line(deadline_s):
            report: Report = json.loads(line)
            if report["class"] == "POLL":
                return report
            self._reports.streamed(report, time.monotonic())
        return None

    def _line(self, deadline_s: float) -> bytes:
        while b"\n" not in self._unread:
            if len(self._unread) > _LONGEST_LINE:
                raise ConnectionError("it sent an endless line")
            left_s = deadline_s - time.monotonic()
            if left_s < -self._timeout_s or not select.select([self._link], [], [], max(0.0, left_s))[0]:
                return b""
            if not (data := self._link.recv(1 << 16)):
                raise ConnectionError("it closed the connection")
            self._unread += data
        line, _, self._unread = self._unread.partition(b"\n")
        return line + b"\n"


class GpsdClient:
    """Delivers each new TPV and count of satellites. gpsd-py3 allows one of these in a process."""

    def __init__(self, host: str, port: int, deliver: Callable[[Report], object], timeout_s: float = 3.0) -> None:
        self.problem = ""
        self.connected = False
        self._host, self._port, self._deliver, self._timeout_s = host, port, deliver, timeout_s

    def run(self, stopping: threading.Event, heartbeat: Callable[[], object]) -> None:
        while not stopping.is_set():
            heartbeat()
            try:
                self._serve(stopping, heartbeat)
            except Exception as error:  # gpsd-py3 raises bare ones
                self.connected = False
                known = isinstance(error, OSError)
                cause = (getattr(error, "strerror", None) or error) if known else "no answer in gpsd's protocol"
                self._set_problem(
                    f"cannot talk to gpsd at {self._host}:{self._port} ({cause}): "
                    "start it with `systemctl enable --now gpsd`, or correct [gpsd] in the config"
                )
            finally:
                _disconnect()
            stopping.wait(0.5)

    def _connect(self, reports: _ReportFilter) -> _GpsdConnection:
        alarm = threading.Timer(self._timeout_s, _hang_up)
        alarm.daemon = True
        alarm.start()
        try:
            gpsd.connect(self._host, self._port)
        finally:
            alarm.cancel()
        gpsd.gpsd_socket.settimeout(self._timeout_s)
        gpsd.gpsd_stream.close()
        gpsd.gpsd_stream = connection = _GpsdConnection(gpsd.gpsd_socket, reports, self._timeout_s)
        connection.write('?WATCH={"enable":true,"json":true}\n')
        return connection

    def _serve(self, stopping: threading.Event, heartbeat: Callable[[], object]) -> None:
        reports = _ReportFilter(self._deliver, time.monotonic())
        connection, polled_s = self._connect(reports), -inf
        while not stopping.is_set():
            heartbeat()
            now_s = time.monotonic()
            if reports.needs_polls(now_s) or now_s - polled_s > _IDLE_POLL_EVERY_S:
                reports.polled(gpsd.get_current(), time.monotonic())
                self.connected, polled_s = True, now_s
                self._set_problem(reports.problem)
            connection.listen(_POLL_EVERY_S if reports.needs_polls(now_s) else _IDLE_POLL_EVERY_S / 2)

    def _set_problem(self, problem: str) -> None:
        if problem and problem != self.problem:
            log.warning("%s", problem)
        self.problem = problem


def _hang_up() -> None:
    with suppress(OSError, AttributeError):
        gpsd.gpsd_socket.shutdown(socket.SHUT_RDWR)


def _disconnect() -> None:
    for resource in (gpsd.gpsd_stream, gpsd.gpsd_socket):
        with suppress(OSError, AttributeError):
            resource.close()
    gpsd.gpsd_stream = gpsd.gpsd_socket = None
