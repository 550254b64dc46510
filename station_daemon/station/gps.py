"""The one adapter around gpsd-py3, which has no timeouts or reconnection and trusts whatever gpsd answers."""

import json
import logging
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TextIO

import gpsd

from station_daemon.clock.fixes import has_fix

log = logging.getLogger(__name__)
logging.getLogger("gpsd").setLevel(logging.ERROR)  # this module says the same, with the cure

Report = dict[str, Any]

_POLL_EVERY_S = 0.08
_STALE_S = 3.0  # a receiver whose report has not changed for this long has stopped
_LONGEST_LINE = 1 << 17
_HIDDEN_FIELDS = ("status", "leapseconds", "altHAE", "altMSL", "eph", "epx", "epy")  # dropped or zeroed by gpsd-py3


class _PollStream:
    """Stands between gpsd-py3 and its connection. Shows it polls only, and in each only one receiver."""

    def __init__(self, stream: TextIO) -> None:
        self.write, self.flush, self.close = stream.write, stream.flush, stream.close
        self.tpv: Report = {}
        self.sky: Report = {}
        self.fresh = False  # seen to change lately; a poll also returns a fix from any time ago
        self._stream = stream
        self._receivers: dict[str, tuple[Report, float]] = {}  # the last TPV of each, and when it changed

    def readline(self) -> str:
        for _ in range(100):
            line = self._stream.readline(_LONGEST_LINE)
            if not line:
                raise ConnectionError("it closed the connection")
            packet = json.loads(line)
            if packet["class"] == "POLL":
                self._choose(packet.get("tpv", []) if packet.get("active") else [], packet.get("sky", []))
                used = [{"used": bool(satellite.get("used"))} for satellite in self.sky.get("satellites", [])]
                tpv = {"mode": 0} | self.tpv
                return json.dumps({"class": "POLL", "active": 1, "tpv": [tpv], "sky": [{"satellites": used}]})
        raise ConnectionError("it does not answer polls")

    def _choose(self, tpvs: list[Report], skies: list[Report]) -> None:
        """Stay with one receiver for as long as it has a fix."""
        now_s, before, self._receivers = time.monotonic(), self._receivers, {}
        for tpv in tpvs:
            last, changed_s = before.get(tpv.get("device", ""), (tpv, -_STALE_S))
            self._receivers[tpv.get("device", "")] = tpv, changed_s if tpv.get("time") == last.get("time") else now_s
        fresh = [tpv for tpv, changed_s in self._receivers.values() if now_s - changed_s < _STALE_S]
        chosen = self.tpv.get("device")
        self.tpv = max(fresh or tpvs, key=lambda tpv: (has_fix(tpv), tpv.get("device") == chosen), default={})
        self.sky = next((sky for sky in skies if sky.get("device") == self.tpv.get("device")), {})
        self.fresh = bool(fresh)


def _guarded_tpv(response: Any, stream: _PollStream) -> Report:
    """Time only with a live fix, as gpsd's text since a datetime cannot hold second 60; never a made-up 0, 0."""
    if not (stream.fresh and has_fix(stream.tpv) and isinstance(response.time, str) and response.time):
        return {"class": "TPV", "mode": 1}
    report = {"class": "TPV", "mode": response.mode, "time": response.time}
    lat, lon = response.position()
    if {"lat", "lon"} <= stream.tpv.keys() and (lat, lon) != (0, 0) and abs(lat) <= 90 and abs(lon) <= 180:
        report |= {"lat": lat, "lon": lon}
    return report | {name: stream.tpv[name] for name in _HIDDEN_FIELDS if name in stream.tpv}


class Gps:
    """Polls gpsd, and delivers each new TPV and count of satellites. gpsd-py3 allows one of these in a process."""

    def __init__(self, host: str, port: int, deliver: Callable[[Report], object], timeout_s: float = 3.0) -> None:
        self.problem = ""
        self.connected = self.has_fix = False
        self._host, self._port, self._deliver, self._timeout_s = host, port, deliver, timeout_s

    def run(self, stopping: threading.Event, heartbeat: Callable[[], object]) -> None:
        while not stopping.is_set():
            heartbeat()
            try:
                self._poll(self._connect(), stopping, heartbeat)
            except Exception as error:  # gpsd-py3 raises bare ones
                self.connected = self.has_fix = False
                known = isinstance(error, OSError)
                cause = (getattr(error, "strerror", None) or error) if known else "no answer in gpsd's protocol"
                self._set_problem(
                    f"cannot talk to gpsd at {self._host}:{self._port} ({cause}): "
                    "start it with `systemctl enable --now gpsd`, or correct [gpsd] in the config"
                )
            finally:
                _disconnect()
            stopping.wait(0.5)

    def _connect(self) -> _PollStream:
        alarm = threading.Timer(self._timeout_s, _hang_up)
        alarm.daemon = True
        alarm.start()
        try:
            gpsd.connect(self._host, self._port)
        finally:
            alarm.cancel()
        gpsd.gpsd_socket.settimeout(self._timeout_s)
        gpsd.gpsd_stream = stream = _PollStream(gpsd.gpsd_stream)
        return stream

    def _poll(self, stream: _PollStream, stopping: threading.Event, heartbeat: Callable[[], object]) -> None:
        delivered: dict[str, Report] = {}
        settled_s = time.monotonic() + _STALE_S
        while not stopping.is_set():
            heartbeat()
            response = gpsd.get_current()
            tpv = _guarded_tpv(response, stream)
            self.connected, self.has_fix = True, "time" in tpv
            reports = [{"class": "SKY", "uSat": stream.sky.get("uSat", response.sats_valid)}]
            if stream.fresh or time.monotonic() > settled_s or not has_fix(stream.tpv):
                reports.append(tpv)
            for report in reports:
                if report != delivered.get(report["class"]):
                    delivered[report["class"]] = report
                    self._deliver(report)
            if self.has_fix or time.monotonic() > settled_s:
                self._set_problem(_receiver_problem(stream))
            time.sleep(_POLL_EVERY_S)

    def _set_problem(self, problem: str) -> None:
        if problem and problem != self.problem:
            log.warning("%s", problem)
        self.problem = problem


def _receiver_problem(stream: _PollStream) -> str:
    if not stream.tpv:
        return "gpsd has no receiver: check its cable, and DEVICES in /etc/default/gpsd"
    if has_fix(stream.tpv) and not stream.fresh:
        return "gpsd's receiver has stopped telling the time: check its cable and power"
    return ""


def _hang_up() -> None:
    with suppress(OSError, AttributeError):
        gpsd.gpsd_socket.shutdown(socket.SHUT_RDWR)


def _disconnect() -> None:
    for resource in (gpsd.gpsd_stream, gpsd.gpsd_socket):
        with suppress(OSError, AttributeError):
            resource.close()
    gpsd.gpsd_stream = gpsd.gpsd_socket = None
