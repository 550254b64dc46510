"""The server's side of a live run: the embedded broker and the unmodified central."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import partial

from hardware_sim.live.configs import Table, write_config
from hardware_sim.live.processes import LOOPBACK, Program, Workshop, accepts, free_port
from hardware_sim.progress import say
from station_daemon.basics.errors import InputError, JobError
from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.config.central import CentralSettings
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.health import Health, StationState
from station_daemon.link.broker import MqttConfig

_MAP_PORT = 8080
_BROKER_START_S, _CENTRAL_START_S = 120, 900
_PATIENT_AFTER_S = 12
_FRESH_NS = 3 * NS_PER_S


def start_broker(workshop: Workshop) -> tuple[Program, MqttConfig]:
    port = free_port()
    broker = workshop.python("broker", "hardware_sim.live.broker", port)
    broker.start()
    broker.wait_until(partial(accepts, port), _BROKER_START_S)
    return broker, MqttConfig(url=f"mqtt://{LOOPBACK}:{port}")


class CentralProcess:
    """`source` is the word that the map shows in place of LIVE."""

    def __init__(
        self,
        workshop: Workshop,
        settings: CentralSettings,
        mqtt: Table,
        source: str,
        places: Sequence[PlaceConfig] = (),
    ) -> None:
        self.state_dir, self._web_port = settings.state_dir, free_port(_MAP_PORT)
        self.map_url = f"http://{LOOPBACK}:{self._web_port}/"
        config = write_config(
            workshop.folder / "central.toml",
            {
                "central": asdict(settings),
                "mqtt": mqtt,
                "web": {"listen": f"{LOOPBACK}:{self._web_port}", "source": source},
                "places": [asdict(place) for place in places],
            },
        )
        self.program = workshop.python("central", "station_daemon", "central", "--config", config)
        self.program.start()

    def look(self) -> tuple[Health | None, list[StationState]]:
        """Central's health, if it is locating just now, and its stations."""
        with suppress(InputError, JobError), ArchiveReader(self.state_dir) as archive:  # it may not exist yet
            health, now_ns = archive.health(), time.time_ns()
            if health.running and health.broker_connected and now_ns - health.heartbeat_ns < _FRESH_NS:
                return health, archive.stations()
        return None, []

    def wait_until_ready(self, pass_second: Callable[[], object]) -> None:
        for waited_s in range(_CENTRAL_START_S):
            pass_second()
            self.program.check()
            if self.look()[0] and accepts(self._web_port):
                return
            if waited_s == _PATIENT_AFTER_S:
                say("Central is still starting. If it has to compile its locator, that takes a minute or so, once.")
        raise self.program.failure(f"was not ready after {_CENTRAL_START_S} s")
