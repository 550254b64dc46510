"""A storm that never ends, played to one station's USB ports in the guest and to two pseudo-terminals."""

import socket
import threading
import time
from collections import deque
from contextlib import suppress

from hardware_sim.devices.receiver import nmea
from hardware_sim.live.player import Player
from hardware_sim.live.ports import Port
from hardware_sim.scenario import Scenario, SimulatedStation, Storm
from hardware_sim.world import World

IN_THE_GUEST = "almaty"
ON_THE_HOST = {"taraz": (42.8984, 71.3980), "balkhash": (46.8481, 74.9950)}
LAT, LON = 44.3, 74.4

_STALE_S = 2  # what a device has not been able to send by then, it drops


class UsbSerial:
    """The device's end of qemu's USB serial adapter, which is plugged in while its socket is connected."""

    def __init__(self, path):
        self.path, self.pulled_out = path, False
        self._socket, self._unsent = None, deque()

    def plug(self):
        if self.pulled_out:
            self.unplug()
        elif self._socket is None:
            self._socket = socket.socket(socket.AF_UNIX)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1)  # a UART keeps no history either
            self._socket.setblocking(False)
            if self._socket.connect_ex(str(self.path)):
                self.unplug()

    def unplug(self):
        if self._socket:
            self._socket.close()
        self._socket = None

    def write(self, data):
        self._unsent.append((time.monotonic(), data))
        self.read()

    def read(self):
        """Sends what waits. Neither device obeys the host."""
        while self._unsent and self._unsent[0][0] < time.monotonic() - _STALE_S:
            self._unsent.popleft()
        try:
            with suppress(BlockingIOError):
                while self._socket and self._unsent:
                    self._socket.send(self._unsent[0][1])
                    self._unsent.popleft()
            with suppress(BlockingIOError):
                if self._socket and not self._socket.recv(4096):
                    self.unplug()
        except OSError:
            self.unplug()
        return b""

    def report(self, fix):
        self.plug()
        self.write(nmea(fix))


class EndlessStorm:
    def __init__(self, folder):
        quiet = {"threshold_v_m": 0.05, "noise_per_s": 0}
        stations = [SimulatedStation(id=IN_THE_GUEST, lat=43.2567, lon=76.9286, waveforms=False, **quiet)]
        stations += [
            SimulatedStation(id=id, lat=lat, lon=lon, driver="green", **quiet) for id, (lat, lon) in ON_THE_HOST.items()
        ]
        storm = Storm(lat=LAT, lon=LON, flashes_per_min=15, speed_km_h=0)
        self._world = World(Scenario(seconds=86_400, stations=tuple(stations), storms=(storm,)))
        self.board, self.receiver = UsbSerial(folder / "board"), UsbSerial(folder / "receiver")
        self.ports = {name: Port(folder / f"tty-{name}") for name in ON_THE_HOST}
        player = Player(self._world, {IN_THE_GUEST: self.board, **self.ports}, {IN_THE_GUEST: self.receiver})
        self._world.begin(player.next_s)
        threading.Thread(target=self._play, args=[player], daemon=True).start()

    def _play(self, player):
        while True:
            player.play_second()

    def true_stroke(self, time_ns, lat, lon):
        """The one that a located stroke stands for, to within 50 us and about 5 km."""
        near = (true for true in self._world.truth.strokes if abs(true.time_ns - time_ns) < 50_000)
        return next((true for true in near if abs(true.lat - lat) < 0.05 and abs(true.lon - lon) < 0.06), None)
