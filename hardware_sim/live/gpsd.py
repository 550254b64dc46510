"""A simulated receiver as the station sees it: through a real gpsd, or a stand-in that speaks its protocol."""

import json
import os
import re
import shutil
import socket
from typing import Any

from hardware_sim.devices import receiver
from hardware_sim.live.processes import LOOPBACK, Workshop, accepts, free_port
from hardware_sim.live.sockets import Listener, send_now

_DEVICE = {"class": "DEVICE", "path": "/dev/simulated", "driver": "NMEA0183", "bps": 9600}
_SHARED_MEMORY_KEY = "0x53464552"  # not that of the machine's own gpsd; one for all, since gpsd may leave it behind
_COMMAND = re.compile(rb"\?(\w+)(?:=(\{.*?\}))?")


def find_gpsd() -> str | None:
    return shutil.which("gpsd", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/usr/local/sbin"]))


def _lines(*reports: dict[str, Any]) -> bytes:
    return b"".join(json.dumps(report).encode() + b"\r\n" for report in reports)


class RealGpsd:
    """Feeds a receiver's output to a gpsd of its own, over TCP."""

    def __init__(self, workshop: Workshop, name: str, program: str, port: int = 0) -> None:
        self.port = port or free_port()
        self._feed = Listener(self._ignore_probes)
        source = f"tcp://{LOOPBACK}:{self._feed.port}"
        words = [program, "-N", "-n", "-b", "-S", self.port, source]
        self._program = workshop.program(f"gpsd {name}", *words, GPSD_SHM_KEY=_SHARED_MEMORY_KEY)
        self._program.start()
        self._program.wait_until(lambda: bool(self._feed.clients) and accepts(self.port), 20)
        self.close = self._feed.close

    @staticmethod
    def _ignore_probes(client: socket.socket) -> None:
        while client.recv(4096):
            pass

    def report(self, epoch: receiver.Epoch) -> None:
        self.send(receiver.output(epoch))

    def send(self, data: bytes) -> None:
        """Bytes from the receiver."""
        for client in list(self._feed.clients):
            send_now(client, data)


class BuiltInGpsd:
    """Answers WATCH, POLL, DEVICES and VERSION as gpsd does."""

    def __init__(self, port: int = 0) -> None:
        self._latest: list[dict[str, Any]] = []
        self._watchers: set[socket.socket] = set()
        listener = Listener(self._serve, port)
        self.port, self.close = listener.port, listener.close

    def report(self, epoch: receiver.Epoch) -> None:
        reports = [report | {"device": _DEVICE["path"]} for report in receiver.reports(epoch)]
        self._latest = reports[-2:]
        for client in list(self._watchers):
            send_now(client, _lines(*reports))

    def _serve(self, client: socket.socket) -> None:
        client.sendall(_lines(*self._answer(b"VERSION", b"")))
        try:
            with client.makefile("rb") as requests:
                for line in requests:
                    for command, options in _COMMAND.findall(line):
                        client.sendall(_lines(*self._answer(command, options)))
                        if command == b"WATCH" and _wants_reports(options):
                            self._watchers.add(client)
                        elif command == b"WATCH":
                            self._watchers.discard(client)
        finally:
            self._watchers.discard(client)

    def _answer(self, command: bytes, options: bytes) -> list[dict[str, Any]]:
        devices = {"class": "DEVICES", "devices": [_DEVICE]}
        latest = self._latest
        answers: dict[bytes, list[dict[str, Any]]] = {
            b"VERSION": [{"class": "VERSION", "release": "sferic-sim", "proto_major": 3, "proto_minor": 14}],
            b"DEVICES": [devices],
            b"WATCH": [devices, {"class": "WATCH", "enable": True, "json": _wants_reports(options)}],
            b"POLL": [{"class": "POLL", "active": len(latest[:1]), "tpv": latest[:1], "sky": latest[1:]}],
        }
        return answers.get(command, [{"class": "ERROR", "message": f"Unrecognized request '{command.decode()}'"}])


def _wants_reports(options: bytes) -> bool:
    return b'"json":true' in options.replace(b" ", b"")


Gpsd = RealGpsd | BuiltInGpsd


def start_gpsd(workshop: Workshop, name: str, port: int = 0) -> Gpsd:
    program = find_gpsd()
    return RealGpsd(workshop, name, program, port) if program else BuiltInGpsd(port)
