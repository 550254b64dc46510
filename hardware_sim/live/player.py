"""Plays a world in real time onto pseudo-terminals and gpsds."""

import time
from collections.abc import Callable, Mapping

from hardware_sim.live.gpsd import Gpsd
from hardware_sim.live.ports import Port
from hardware_sim.rig import BOARD_OFF
from hardware_sim.world import Output, Trouble, World
from station_daemon.basics.utc import NS_PER_S

_PREPARE_NS = NS_PER_S // 20  # each second is worked out this long before it begins, so that its pulse is on time
_ANSWER_EVERY_S = 0.05


class Player:
    """True time starts at the host's, and then ignores any step in it."""

    def __init__(self, world: World, ports: Mapping[str, Port], gpsds: Mapping[str, Gpsd]) -> None:
        self._world, self._ports, self._gpsds = world, ports, gpsds
        self._offset_ns = time.time_ns() - time.monotonic_ns()
        self._waiting: list[Output] = []
        self.next_s = self.now_ns() // NS_PER_S + 1

    def now_ns(self) -> int:
        return time.monotonic_ns() + self._offset_ns

    def play_second(self, suffer: Callable[[Trouble], object] = lambda _: None) -> None:
        """Returns just before the next one is due."""
        trouble, outputs = self._world.play(self.next_s)
        start_ns, end_ns = self.next_s * NS_PER_S, (self.next_s + 1) * NS_PER_S - _PREPARE_NS
        self.next_s += 1
        self._waiting = sorted([*self._waiting, *outputs], key=lambda output: output.time_ns)[::-1]
        self._send_until(start_ns)
        suffer(trouble)
        for name, port in self._ports.items():
            port.unplug() if any((kind, name) in trouble for kind in BOARD_OFF) else port.plug()
        self._send_until(end_ns)

    def _send_until(self, end_ns: int) -> None:
        while self._waiting and self._waiting[-1].time_ns < end_ns:
            time_ns, name, data = self._waiting.pop()
            self._wait(time_ns)
            if isinstance(data, bytes):
                self._ports[name].write(data)
            else:
                self._gpsds[name].report(data)
        self._wait(end_ns)

    def _wait(self, until_ns: int) -> None:
        while (left_ns := until_ns - self.now_ns()) > 0:
            for name, port in self._ports.items():
                if request := port.read():
                    port.write(self._world.rigs[name].device.receive(request))
            time.sleep(min(left_ns / NS_PER_S, _ANSWER_EVERY_S))
