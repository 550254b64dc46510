"""Runs the port and gpsd on threads of their own, and passes what they see through Timing on the caller's.

The threads only note the time and queue, so a slow card delays triggers but cannot shift a host time.
"""

import queue
import threading
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any

from station_daemon.clock.survey import Position
from station_daemon.records import Trigger
from station_daemon.runtime.service import Service
from station_daemon.station.config import StationConfig
from station_daemon.station.gps import GpsdClient
from station_daemon.station.place import choose_position
from station_daemon.station.recording import RecordingWriter
from station_daemon.station.sensor import Sensor
from station_daemon.station.timing import Timing

_Step = Callable[[float], list[Trigger]]


class Sensing:
    def __init__(self, config: StationConfig, survey: dict[str, Any] | None = None) -> None:
        self.config, settings = config, config.sensor
        self.timing = Timing(
            settings.driver,
            cable_delay_ns=settings.cable_delay_ns,
            holdover_limit_ns=settings.holdover_limit_ns,
            pps_channel=settings.pps_channel,
            survey=survey,
        )
        self.recording: RecordingWriter | None = None
        self.sensor = Sensor(
            settings.port,
            settings.baud or self.timing.baud,
            opened=lambda: self._queue(self._opened),
            received=lambda data: self._queue(lambda host_s: self._serial(host_s, data)),
        )
        self.gps: GpsdClient | None = None
        if self.timing.needs_gpsd:
            host, port = config.gpsd.host, config.gpsd.port
            self.gps = GpsdClient(host, port, lambda report: self._queue(lambda host_s: self._gpsd(host_s, report)))
        self._steps: queue.SimpleQueue[tuple[float, _Step]] = queue.SimpleQueue()
        self._in_order = threading.Lock()
        self._news, self._stopping = threading.Event(), threading.Event()

    @property
    def position(self) -> Position | None:
        return choose_position(self.config.station, self.timing.position)[0]

    def start(self, service: Service) -> None:
        sensor_beat = service.heartbeat("sensor", 30)
        service.spawn("sensor", lambda: self.sensor.run(self._stopping, sensor_beat))
        if gps := self.gps:
            gps_beat = service.heartbeat("gpsd")
            service.spawn("gpsd", lambda: gps.run(self._stopping, gps_beat))

    def stop(self) -> None:
        self._stopping.set()

    def wake(self) -> None:
        """End the wait in `triggers`, from any thread."""
        self._news.set()

    def triggers(self, wait_s: float) -> Iterator[list[Trigger]]:
        """What each piece of input released; `timing.listening` belongs to it until the next is taken."""
        self._news.wait(wait_s)
        self._queue(self.timing.tick)
        self._news.clear()
        for _ in range(self._steps.qsize()):
            host_s, step = self._steps.get()
            yield step(host_s)
        if data := self.timing.to_device():
            self.sensor.send(data)
        if self.timing.wants_reset():
            self.sensor.reset()

    def _queue(self, step: _Step) -> None:
        with self._in_order:
            self._steps.put((time.monotonic(), step))
        self._news.set()

    def _opened(self, host_s: float) -> list[Trigger]:
        if self.recording:
            self.recording.port_opened(host_s)
        self.timing.port_opened(host_s)
        return []

    def _serial(self, host_s: float, data: bytes) -> list[Trigger]:
        if self.recording:
            self.recording.serial(host_s, data)
        return self.timing.serial(host_s, data)

    def _gpsd(self, host_s: float, report: dict[str, Any]) -> list[Trigger]:
        if self.recording:
            self.recording.gpsd(host_s, report)
        return self.timing.gpsd(host_s, report)


def trial(config: StationConfig) -> Generator[Sensing, None, None]:
    """Sensing without a daemon, for `doctor` and `tune`. It yields after each turn, until a signal ends it."""
    service, sensing = Service(), Sensing(config)
    sensing.start(service)
    try:
        while not service.stopping:
            for _ in sensing.triggers(0.1):
                service.feed()
            yield sensing
    finally:
        sensing.stop()
