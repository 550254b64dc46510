"""A whole network on this machine: a broker, central, and a station, port and gpsd for each site."""

import json
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from hardware_sim.live.configs import Table, write_config
from hardware_sim.live.gpsd import Gpsd, start_gpsd
from hardware_sim.live.own_broker import borrowed, login_of
from hardware_sim.live.player import Player
from hardware_sim.live.ports import Port
from hardware_sim.live.processes import LOOPBACK, Program, Workshop
from hardware_sim.live.server import CentralProcess, start_broker
from hardware_sim.live.sockets import Relay
from hardware_sim.progress import say
from hardware_sim.rig import Rig
from hardware_sim.scenario import FaultKind
from hardware_sim.scoring.outcome import LIVE_WINDOWS, RunResult, read_outcome
from hardware_sim.simulated import run_simulated
from hardware_sim.world import Trouble, World
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.health import Health, StationState
from station_daemon.link import wire
from station_daemon.link.broker import MqttConfig
from station_daemon.link.mqtt import Link, Message

_STATIONS_START_S, _LONGEST_DRAIN_S = 90, 90
_ENDED_FOR_S = 30


class LiveNetwork:
    """Everything started is stopped by `stack`. Without `own_broker` the embedded one runs.

    A `prelude` is played first, in simulated time, into the archive that central then opens. The world's weather
    then goes on from where it has got to.
    """

    def __init__(
        self,
        world: World,
        stack: ExitStack,
        *,
        own_broker: MqttConfig | None = None,
        places: Sequence[PlaceConfig] = (),
        keep: Path | None = None,
        prelude: World | None = None,
    ) -> None:
        if own_broker:
            stack.enter_context(borrowed(own_broker, world.scenario))
        self.world = world
        self.published_ns: dict[str, int] = {}
        self.news: deque[tuple[str, dict[str, Any]]] = deque(maxlen=10_000)  # topics and payloads from central
        self._workshop = Workshop(keep)
        self._relays: dict[str, Relay] = {}
        self._struck: dict[tuple[FaultKind, str | None], Program] = {}  # by the fault that kills it
        self._may_be_ended: list[Program] = []
        self._ports: dict[str, Port] = {}
        self._gpsds: dict[str, Gpsd] = {}
        self._plumbing = stack.enter_context(ExitStack())  # outlasts the programs, so that they stop cleanly
        stack.enter_context(self._workshop)
        self._weather_from_s = prelude.scenario.start_s if prelude else None
        if prelude:
            run_simulated(prelude, self._workshop.folder)
        if own_broker:
            self._broker = own_broker
        else:
            self._struck["broker_restart", None], self._broker = start_broker(self._workshop)
        settings = world.scenario.central_in(self._workshop.folder / "central")
        self._central = CentralProcess(self._workshop, settings, self._mqtt_table("central"), "simulated", places)
        self._struck["central_restart", None], self.map_url = self._central.program, self._central.map_url
        for rig in world.rigs.values():
            self._add_station(rig)
        self._player = Player(world, self._ports, self._gpsds)
        topics = [wire.STROKES_TOPIC, wire.RETRACTIONS_TOPIC, f"{wire.ROOT_TOPIC}/places/+"]
        self._reader = Link(login_of(self._broker, "reader"), "sferic-sim-reader", topics, on_message=self._heard)
        self._reader.start()
        stack.callback(self._reader.stop)

    @property
    def run_s(self) -> int:
        """How many seconds of weather have been played."""
        return self._player.next_s - (self.world.origin_s or self._player.next_s)

    def start(self) -> None:
        """Play a calm sky until central is ready and the stations are locked; then the weather begins."""
        self._central.wait_until_ready(self.play_second)
        for _ in range(_STATIONS_START_S):
            if not (absent := self._absent(self._look()[1], -1)):
                now_s = self._player.next_s
                return self.world.begin(now_s, now_s - (self._weather_from_s or now_s))
            self.play_second()
        raise self._struck["power_cut", min(absent)].failure(f"was not up after {_STATIONS_START_S} s")

    def invite_failures(self) -> None:
        """From now on, a program that the user ends is a fault like those of a scenario, and not the end of the run."""
        self._may_be_ended = list(self._struck.values())
        say(f"To try a failure, end a program from another terminal. It is started again after {_ENDED_FOR_S} s.")
        for program in self._may_be_ended:
            say(f"  kill {program.pid:<8}# {program.name}")

    def play_second(self) -> None:
        self._player.play_second(self._suffer)
        self._workshop.check(self._may_be_ended)
        for fault, program in self._struck.items():
            if program in self._may_be_ended and program.was_ended:
                program.kill()
                self.world.add_fault(*fault, self.run_s, _ENDED_FOR_S)
                say(f"** {program.name} has ended. The rest goes on, and it is started again in {_ENDED_FOR_S} s.")

    def finish(self, quiet_s: int) -> RunResult:
        """End the weather, and play on until central has stored and located nothing more for `quiet_s`."""
        world = self.world
        world.end(self.run_s)
        stored: deque[object] = deque(maxlen=quiet_s)
        for _ in range(_LONGEST_DRAIN_S):
            self.play_second()
            health, stations = self._look()
            is_settled = health and health.pending_windows <= LIVE_WINDOWS and not self._absent(stations, self.run_s)
            stored.append(sum(station.triggers for station in stations) if is_settled else object())
            if stored.count(stored[0]) == quiet_s:
                break
        else:
            say(f"The network had not caught up {_LONGEST_DRAIN_S} s after the weather ended; scoring it as it is.")
        return read_outcome(world.scenario, world.truth, dict(self.published_ns), self._central.state_dir, live=True)

    def _look(self) -> tuple[Health | None, list[StationState]]:
        return self._central.look() if self._reader.connected else (None, [])

    def _absent(self, stations: Sequence[StationState], run_s: int) -> set[str]:
        return self.world.sound_stations(run_s) - {station.station for station in stations if station.up}

    def _heard(self, message: Message) -> None:
        if message.payload:
            fields = json.loads(message.payload)
            if message.topic == wire.STROKES_TOPIC:
                self.published_ns.setdefault(fields["id"], self._player.now_ns())
            self.news.append((message.topic, fields))

    def _suffer(self, trouble: Trouble) -> None:
        for fault, program in self._struck.items():
            if fault in trouble:
                program.kill()
            elif program.pid is None:
                program.start()
                if program in self._may_be_ended:
                    say(f"** {program.name} is starting again. To end it once more: kill {program.pid}")
        # After a restart the others wait for the reader, or it would miss what central has held back.
        broker_is_up = ("broker_restart", None) not in trouble and self._reader.connected
        for name, relay in self._relays.items():
            relay.set_up(broker_is_up and ("link_down", name) not in trouble)

    def _mqtt_table(self, user: str) -> Table:
        """Through a relay, if a fault has to cut this link."""
        login, faults = login_of(self._broker, user), self.world.scenario.faults
        if any(f.kind == "broker_restart" or (f.kind, f.station) == ("link_down", user) for f in faults):
            relay = self._relays[user] = Relay(login.host, login.port)
            self._plumbing.callback(relay.close)
            login = replace(login, url=f"mqtt://{LOOPBACK}:{relay.port}")
        return asdict(login)

    def _add_station(self, rig: Rig) -> None:
        name, workshop = rig.station.id, self._workshop
        port = self._ports[name] = self._plumbing.enter_context(Port(workshop.folder / f"tty-{name}"))
        tables: dict[str, Table] = {
            "station": {"id": name, "state_dir": workshop.folder / "stations" / name},
            "sensor": rig.sensor_config(port.path),
            "mqtt": self._mqtt_table(name),
        }
        if rig.device.needs_gpsd:
            gpsd = self._gpsds[name] = start_gpsd(workshop, name)
            self._plumbing.callback(gpsd.close)
            tables["gpsd"] = {"host": LOOPBACK, "port": gpsd.port}
        config = write_config(workshop.folder / f"station-{name}.toml", tables)
        words = "station", "--config", config
        self._struck["power_cut", name] = workshop.python(f"station {name}", "station_daemon", *words)
