"""A station's hardware in real time: a counter board on a pseudo-terminal, and a receiver behind a real gpsd."""

import threading
import time
from collections import deque

import numpy as np

from hardware_sim.devices import make_device
from hardware_sim.devices.receiver import Epoch, output
from hardware_sim.live.ports import Port
from tests.support.batches import START_S
from tests.support.gpsd import Gpsd

LAT, LON = 43.2567, 76.9286
BOOT_NOISE = b"\xff\x00rst:0x1 (POWERON_RESET)\r\n$VLF"

_STEPS_PER_S = 20


def write_station_config(folder, url, port, gpsd_port, name="almaty"):
    path = folder / f"{name}.toml"
    path.write_text(
        f'[station]\nid = "{name}"\nstate_dir = "{name}"\n[sensor]\ndriver = "counter"\nport = "{port}"\n'
        f'[gpsd]\nport = {gpsd_port}\n[mqtt]\nurl = "{url}"\n'
    )
    return path


class Roof:
    """Its date is not the host's. `played_ns` holds the true time of every trigger, twenty a second."""

    def __init__(self, folder, name="almaty", model="nmea"):
        self.gpsd, self.port, self.played_ns = Gpsd(folder), Port(folder / f"tty-{name}"), []
        self._folder, self._name, self._model = folder, name, model
        self._board = make_device("counter", np.random.default_rng(1))
        self._chores, self._stopping = deque([self._power_up]), threading.Event()
        self._player = threading.Thread(target=self._play, daemon=True)
        self._player.start()

    def config(self, url):
        return write_station_config(self._folder, url, self.port.path, self.gpsd.port, self._name)

    def unplug(self):
        self._chores.append(lambda _: (self.port.write(b"$VLFTR,00"), self.port.unplug()))

    def plug(self):
        self._chores.append(self._power_up)

    def _power_up(self, time_ns):
        self.port.plug()
        self.port.write(BOOT_NOISE + self._board.reset(time_ns))

    def _play(self):
        began_s, step = time.monotonic(), 0
        while not self._stopping.wait(began_s + step / _STEPS_PER_S - time.monotonic()):
            time_ns = START_S * 10**9 + step * 10**9 // _STEPS_PER_S
            while self._chores:
                self._chores.popleft()(time_ns)
            if step % _STEPS_PER_S == 0:
                self.port.write(self._board.second(time_ns // 10**9))
            if step % _STEPS_PER_S == 3:
                self.gpsd.feed(output(Epoch(time_ns // 10**9, LAT, LON, True, self._model)))
            self.played_ns.append(time_ns + 1_000_003 + step * 7919 % 1_000_000)
            self.port.write(self._board.trigger(self.played_ns[-1]))
            step += 1

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._player.join()
        self.port.unplug()
        self.gpsd.__exit__()
