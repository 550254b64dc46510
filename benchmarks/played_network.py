"""Stations with faults, storms and central's core, in one process and in simulated time. The truth uses pyproj."""

import json
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import Geod

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.config.central import CentralSettings
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.core import Core
from station_daemon.central.timekeeping import Now
from station_daemon.link import wire
from station_daemon.link.mqtt import Message
from station_daemon.records import LIGHT_M_PER_NS, new_triggers

GEOD = Geod(ellps="WGS84")
START_S = 1_783_000_000
_SKY_WAVE_FROM_M = 1200e3
_RESEND_EVERY_S, _RESENT_AT_ONCE = 4, 60


@dataclass(frozen=True)
class StationCondition:
    """The defaults are those of a sound station."""

    hears: float = 1.0  # this share of the strokes in reach
    reach_km: float = 1500.0  # of a median stroke
    noise_per_s: float = 3.0
    sigma_ns: float = 10.0  # that it states and has
    jitter_ns: float = 0.0  # that it has and does not state
    late_ns: int = 0  # its triggers' times, but not its batches'
    ahead_s: int = 0  # its whole clock
    link_s: int = 0  # that its messages take
    listens: float = 1.0  # this share of the seconds
    online: bool = True
    stated: tuple[float, float] | None = None  # its position, if not the true one


@dataclass(frozen=True)
class PlayedStorm:
    lat: float
    lon: float
    flashes_per_s: float = 0.3
    strokes_a_flash: float = 3.7
    radius_km: float = 10.0


@dataclass
class PlayedStation:
    lat: float
    lon: float
    condition: StationCondition = field(default_factory=StationCondition)
    coming_ns: list[int] = field(default_factory=list)
    spool: dict[int, tuple[bytes, list[int]]] = field(default_factory=dict)  # by seq: the payload and its times
    acknowledged_ns: list[int] = field(default_factory=list)


class PlayedNetwork:
    """Change `stations`, `storms`, `clock_error_s` and `connected` between calls of `play`."""

    def __init__(
        self, folder: Path, sites: dict[str, tuple[float, float]], places: Sequence[PlaceConfig], seed: int = 1
    ) -> None:
        self.stations = {name: PlayedStation(*where) for name, where in sites.items()}
        self.storms: list[PlayedStorm] = []
        self.clock_error_s, self.connected, self.second = 0, True, 0
        self.retained: dict[str, bytes] = {}
        self.settings, self.places = CentralSettings(state_dir=folder), places
        self._rng = np.random.default_rng(seed)
        self._on_the_way: deque[tuple[int, Message]] = deque()
        self.core = Core(self.settings, self.now(), places, durable=False)

    def now(self, part_s: float = 0.0) -> Now:
        seconds = START_S + self.clock_error_s + self.second
        return Now(seconds * NS_PER_S + round(part_s * NS_PER_S), self.second + part_s)

    def restart(self) -> None:
        self.core.abandon()
        self.core = Core(self.settings, self.now(), self.places, durable=False)

    def place(self, number: int = 0) -> dict[str, Any]:
        return dict(json.loads(self.retained[f"{wire.ROOT_TOPIC}/places/{self.places[number].id}"]))

    def play(self, seconds: int) -> list[str]:
        """Returns the first place's state after each second."""
        states = []
        for _ in range(seconds):
            for storm in self.storms:
                for _ in range(self._rng.poisson(storm.flashes_per_s)):
                    self.flash(storm, self._rng.geometric(1 / storm.strokes_a_flash))
            for name, station in self.stations.items():
                self._send(name, station)
            self.second += 1
            self._deliver()
            states.append(self.place()["state"])
        return states

    def flash(self, storm: PlayedStorm, strokes: int) -> None:
        rng, stations = self._rng, self.stations.values()
        lon, lat, _ = GEOD.fwd(storm.lon, storm.lat, rng.uniform(0, 360), storm.radius_km * 1e3 * rng.random() ** 0.5)
        times_ns = (START_S + self.second) * NS_PER_S + np.cumsum(
            [rng.integers(NS_PER_S), *rng.integers(30_000_000, 100_000_000, strokes - 1)]
        )
        strengths = np.exp(rng.normal(0, 0.45, strokes))
        for station in stations:
            range_m, condition = GEOD.inv(lon, lat, station.lon, station.lat)[2], station.condition
            heard = range_m < condition.reach_km * 1e3 * strengths * np.exp(rng.normal(0, 0.15, strokes))
            heard &= rng.random(strokes) < condition.hears
            error_ns = rng.normal(0, np.hypot(condition.sigma_ns, 200 + range_m / 1e3) + condition.jitter_ns, strokes)
            error_ns += rng.normal(60_000, 10_000, strokes) * (range_m > _SKY_WAVE_FROM_M)
            arrivals_ns = times_ns + np.rint(range_m / LIGHT_M_PER_NS + error_ns).astype(np.int64) + condition.late_ns
            station.coming_ns += arrivals_ns[heard].tolist()

    def _send(self, name: str, station: PlayedStation) -> None:
        condition, start_ns = station.condition, (START_S + self.second) * NS_PER_S
        times_ns = [time_ns for time_ns in station.coming_ns if start_ns <= time_ns < start_ns + NS_PER_S]
        station.coming_ns = [time_ns for time_ns in station.coming_ns if time_ns >= start_ns + NS_PER_S]
        times_ns += (start_ns + self._rng.integers(NS_PER_S, size=self._rng.poisson(condition.noise_per_s))).tolist()
        payloads = [payload for payload, _ in station.spool.values()] if self.second % _RESEND_EVERY_S == 0 else []
        if len(payloads) > _RESENT_AT_ONCE:
            payloads = [payloads[index] for index in np.sort(self._rng.permutation(len(payloads))[:_RESENT_AT_ONCE])]
        if self._rng.random() < condition.listens:
            ahead_ns = condition.ahead_s * NS_PER_S
            times_ns, start_ns = sorted(time_ns + ahead_ns for time_ns in times_ns), start_ns + ahead_ns
            triggers = new_triggers(len(times_ns), time_ns=times_ns, edge_ns=times_ns, sigma_ns=condition.sigma_ns)
            lat, lon = condition.stated or (station.lat, station.lon)
            batch = wire.Batch("run", self.second, lat, lon, 1.0, start_ns, start_ns + NS_PER_S, triggers)
            station.spool[self.second] = wire.encode_batch(batch), times_ns
            payloads.insert(0, station.spool[self.second][0])
        if condition.online:
            topic, due_s = wire.station_topic(name, "triggers"), self.second + 1 + condition.link_s
            self._on_the_way.extend((due_s, Message(topic, payload)) for payload in payloads)

    def _deliver(self) -> None:
        for _ in range(len(self._on_the_way)):
            due_s, message = self._on_the_way.popleft()
            if due_s > self.second:
                self._on_the_way.append((due_s, message))
            elif self.connected:
                self.core.receive(message, self.now(0.05))
        for step in range(10):
            for message in self.core.step(self.now(0.05 + 0.4 * min(step, 1) + 0.05 * step), connected=self.connected):
                if message.retain:  # also while the link is down, as the map would show it
                    self.retained[message.topic] = message.payload
                elif message.topic.endswith("/ack"):
                    self._acknowledge(self.stations[wire.split_topic(message.topic)[0]], message.payload)
            if step and not self.core.busy:
                return

    def _acknowledge(self, station: PlayedStation, payload: bytes) -> None:
        ranges = wire.decode_ack(payload).ranges
        for seq in [seq for seq in station.spool if any(first <= seq <= last for first, last in ranges)]:
            station.acknowledged_ns += station.spool.pop(seq)[1]

    def missing_triggers(self) -> int:
        """Of those acknowledged, how many are neither among the archive's triggers nor set aside."""
        kept: dict[str, set[int]] = {name: set() for name in self.stations}
        with ArchiveReader(self.settings.state_dir) as reader:
            names = [row.station for row in reader.site_rows()]
            for triggers in reader.triggers():
                for site, time_ns in zip(triggers["station"].tolist(), triggers["time_ns"].tolist(), strict=True):
                    kept[names[site]].add(time_ns)
            for _, name, _, payload in reader.kept_aside():
                kept[name].update(wire.decode_batch(payload).triggers["time_ns"].tolist())
        return sum(len(set(station.acknowledged_ns) - kept[name]) for name, station in self.stations.items())

    def faults(self) -> dict[str, dict[str, str]]:
        """Of the stations that have any, as the map would show them."""
        with ArchiveReader(self.settings.state_dir) as reader:
            return {state.station: state.faults for state in reader.stations() if state.faults}
