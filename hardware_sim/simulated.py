"""A field test in simulated time: the real drivers, clocks, spools, wire format and central, with no sockets."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

from hardware_sim.devices import receiver
from hardware_sim.progress import progress_bar
from hardware_sim.rig import BOARD_OFF, Rig
from hardware_sim.scoring.outcome import LIVE_WINDOWS, RunResult, read_outcome
from hardware_sim.world import WARM_UP_S, Output, Trouble, World
from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.core import Core
from station_daemon.central.timekeeping import Now
from station_daemon.link import wire
from station_daemon.link.mqtt import Message
from station_daemon.records import Trigger
from station_daemon.station.outbox import Outbox
from station_daemon.station.spool import Spool
from station_daemon.station.timing import Timing

_STEP_NS = NS_PER_S // 10  # a message takes one step through the broker
_QUIET_S, _LONGEST_DRAIN_S = 6, 300  # after the weather
_SPOOL_BYTES = 2**30


class _SimulatedDaemon:
    """A station from power-up to power cut."""

    def __init__(self, rig: Rig, folder: Path, survey: dict[str, Any] | None, earliest_s: int) -> None:
        self.timing = Timing(rig.station.driver, survey=survey, earliest_s=earliest_s)
        self.spool = Spool(folder / rig.station.id, _SPOOL_BYTES, durable=False)
        self.outbox = Outbox(self.spool, rig.stated_full_scale_v_m, rig.stated_sign)
        self._device = rig.device
        self._is_plugged = self._is_connected = False

    def set_up(self, host_s: float, *, plugged: bool, connected: bool) -> None:
        if plugged and not self._is_plugged:
            self.timing.port_opened(host_s)
        if connected and not self._is_connected:
            self.outbox.reconnected()
        self._is_plugged, self._is_connected = plugged, connected

    def take(self, host_s: float, data: bytes | receiver.Epoch) -> None:
        if isinstance(data, bytes):
            triggers = self.timing.serial(host_s, data)
        else:
            triggers = [trigger for report in receiver.reports(data) for trigger in self.timing.gpsd(host_s, report)]
        if triggers:
            self._keep(triggers)

    def step(self, host_s: float) -> list[bytes]:
        """The payloads that it publishes."""
        self._keep(self.timing.tick(host_s))
        if (request := self.timing.to_device()) and self._is_plugged:
            self.take(host_s, self._device.receive(request))
        self.spool.upkeep(host_s)
        return self.outbox.due(host_s) if self._is_connected else []

    def acknowledge(self, payload: bytes, host_s: float) -> None:
        if self._is_connected:
            self.outbox.acknowledge(payload, host_s)

    def _keep(self, triggers: list[Trigger]) -> None:
        self.outbox.add(triggers, self.timing.listening, self.timing.position)


class _SimulatedNetwork:
    def __init__(self, world: World, folder: Path, boot_s: int) -> None:
        self.published_ns: dict[str, int] = {}
        self.settings = world.scenario.central_in(folder / "central")
        self._world, self._folder, self._boot_s = world, folder / "stations", boot_s
        self._daemons: dict[str, _SimulatedDaemon] = {}
        self._surveys: dict[str, dict[str, Any] | None] = {}
        self._core: Core | None = None
        self._broker_is_up = True
        self._outputs: dict[int, list[Output]] = defaultdict(list)  # by step
        self._to_central: list[Message] = []

    def play(self, unix_s: int) -> None:
        trouble, outputs = self._world.play(unix_s)
        self._suffer(trouble, self._now(unix_s * NS_PER_S))
        for output in outputs:
            self._outputs[output.time_ns // _STEP_NS].append(output)
        for start_ns in range(unix_s * NS_PER_S, (unix_s + 1) * NS_PER_S, _STEP_NS):
            for time_ns, name, data in sorted(self._outputs.pop(start_ns // _STEP_NS, []), key=lambda out: out.time_ns):
                if daemon := self._daemons.get(name):
                    daemon.take(self._now(time_ns).host_s, data)
            self._exchange(self._now(start_ns + _STEP_NS))

    def is_drained(self) -> bool:
        backlog = any(daemon.spool.triggers for daemon in self._daemons.values())
        return not backlog and self._core is not None and self._core.health.pending_windows <= LIVE_WINDOWS

    def close(self, unix_s: int) -> None:
        for daemon in self._daemons.values():
            daemon.spool.close()
        if self._core:
            self._core.close(self._now(unix_s * NS_PER_S))

    def _now(self, time_ns: int) -> Now:
        return Now(time_ns, (time_ns - self._boot_s * NS_PER_S) / NS_PER_S)

    def _suffer(self, trouble: Trouble, now: Now) -> None:
        self._broker_is_up = ("broker_restart", None) not in trouble
        if ("central_restart", None) not in trouble:
            self._core = self._core or Core(self.settings, now, durable=False)
        elif self._core:
            self._core.abandon()
            self._core = None
        for name, rig in self._world.rigs.items():
            faults = {kind for kind, station in trouble if station == name}
            if "power_cut" in faults:
                self._cut_power(name)
                continue
            if name not in self._daemons:
                self._daemons[name] = _SimulatedDaemon(rig, self._folder, self._surveys.get(name), self._boot_s - 86400)
            connected = self._broker_is_up and "link_down" not in faults
            self._daemons[name].set_up(now.host_s, plugged=BOARD_OFF.isdisjoint(faults), connected=connected)

    def _cut_power(self, name: str) -> None:
        """What the clock still held is lost; what was spooled is taken to have reached the card."""
        if daemon := self._daemons.pop(name, None):
            self._surveys[name] = daemon.timing.survey_state()
            daemon.spool.close()

    def _exchange(self, now: Now) -> None:
        if self._core:
            for message in self._to_central if self._broker_is_up else ():
                self._core.receive(message, now)
            for message in self._core.step(now, connected=self._broker_is_up):
                if self._broker_is_up:
                    self._deliver(message, now)
        self._to_central = [
            Message(wire.station_topic(name, "triggers"), payload)
            for name, daemon in self._daemons.items()
            for payload in daemon.step(now.host_s)
        ]

    def _deliver(self, message: Message, now: Now) -> None:
        if message.topic == wire.STROKES_TOPIC:
            self.published_ns.setdefault(json.loads(message.payload)["id"], now.utc_ns)
        elif message.topic.endswith("/ack") and (daemon := self._daemons.get(wire.split_topic(message.topic)[0])):
            daemon.acknowledge(message.payload, now.host_s)


def run_simulated(world: World, folder: Path) -> RunResult:
    """Spools and central's archive go in `folder`."""
    scenario = world.scenario
    network = _SimulatedNetwork(world, folder, scenario.start_s - WARM_UP_S)
    world.begin(scenario.start_s)
    quiet_s = 0
    with progress_bar(world.seconds) as show_progress:
        for run_s in range(-WARM_UP_S, scenario.seconds + _LONGEST_DRAIN_S):
            network.play(scenario.start_s + run_s)
            show_progress(run_s, len(world.truth.strokes), len(network.published_ns))
            quiet_s = quiet_s + 1 if run_s >= world.seconds and network.is_drained() else 0
            if quiet_s == _QUIET_S:
                break
    network.close(scenario.start_s + run_s + 1)
    return read_outcome(scenario, world.truth, network.published_ns, network.settings.state_dir, live=False)
