"""Storms with known truth, stations that spool and resend, and central's core in simulated time."""

import json
from dataclasses import replace

import numpy as np
from pyproj import Geod

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.config.central import CentralSettings
from station_daemon.central.core import Core
from station_daemon.central.failover import Failover
from station_daemon.central.timekeeping import Now
from station_daemon.link import wire
from station_daemon.link.mqtt import Message
from station_daemon.records import LIGHT_M_PER_NS, Trigger, pack_triggers

GEOD = Geod(ellps="WGS84")
EPOCH_S = 1_783_000_000
PLACES = {
    "taraz": (42.8984, 71.3980),
    "balkhash": (46.8481, 74.9950),
    "almaty": (43.2567, 76.9286),
    "shu": (43.6, 73.76),
    "bakanas": (44.81, 76.28),
    "moiynkum": (45.6, 72.1),
}
THREE = dict(list(PLACES.items())[:3])


class Storm:
    """Flashes of about three strokes inside the network. Every station hears every stroke."""

    def __init__(self, seconds, places=PLACES, *, seed=1, per_s=6, noise_per_s=2, delays_ns=(), start_s=EPOCH_S):
        self.rng, self.places, self.start_s, self.delays_ns = (
            np.random.default_rng(seed),
            places,
            start_s,
            dict(delays_ns),
        )
        self.truth = []
        count = int(seconds * noise_per_s)
        self.heard = {name: [*self.rng.integers(0, seconds * NS_PER_S, count) + start_s * NS_PER_S] for name in places}
        for at_s in self.rng.uniform(1, seconds - 2, int(seconds * per_s / 3)):
            lat, lon = self.rng.dirichlet([4, 4, 4]) @ np.array(list(THREE.values()))
            for later_s in np.cumsum(self.rng.uniform(0.02, 0.2, self.rng.integers(1, 6))):
                self.add(start_s * NS_PER_S + int((at_s + later_s) * 1e9), lat + self.rng.normal(0, 0.005), lon)

    def flight_ns(self, name, lat, lon):
        return round(GEOD.inv(lon, lat, *self.places[name][::-1])[2] / LIGHT_M_PER_NS)

    def add(self, time_ns, lat, lon, heard_by=None):
        self.truth.append((time_ns, lat, lon))
        for name in heard_by or self.places:
            error_ns = round(self.rng.normal(self.delays_ns.get(name, 0), 100))
            self.heard[name].append(time_ns + self.flight_ns(name, lat, lon) + error_ns)

    def batch(self, name, second, stream="run1"):
        """What a station sends at the end of a second, counted from the storm's start."""
        start_ns = (self.start_s + second) * NS_PER_S
        times_ns = sorted(t for t in self.heard[name] if start_ns <= t < start_ns + NS_PER_S)
        triggers = pack_triggers(Trigger(t, 10.0, t) for t in times_ns)
        return wire.Batch(stream, second, *self.places[name], 1.0, start_ns, start_ns + NS_PER_S, triggers)

    def missed(self, strokes, within_m=500):
        """The true strokes that are not among these exactly once."""

        def is_it(stroke, time_ns, lat, lon):
            return abs(stroke.time_ns - time_ns) < 5000 and GEOD.inv(lon, lat, stroke.lon, stroke.lat)[2] < within_m

        return [truth for truth in self.truth if sum(is_it(stroke, *truth) for stroke in strokes) != 1]


def shifted(batch, by_s):
    triggers = batch.triggers.copy()
    triggers["time_ns"] += by_s * NS_PER_S
    by_ns = by_s * NS_PER_S
    return replace(batch, start_ns=batch.start_ns + by_ns, end_ns=batch.end_ns + by_ns, triggers=triggers)


def as_message(name, batch):
    return Message(wire.station_topic(name, "triggers"), wire.encode_batch(batch))


class Spools:
    """Each station's batches, until central acknowledges them."""

    def __init__(self):
        self.held = {}

    def add(self, name, batch):
        self.held[name, batch.stream, batch.seq] = as_message(name, batch)
        return self.held[name, batch.stream, batch.seq]

    def hear(self, message):
        if message.topic.endswith("/ack"):
            name, ack = wire.split_topic(message.topic)[0], wire.decode_ack(message.payload)
            for key in list(self.held):
                if key[:2] == (name, ack.stream) and any(first <= key[2] <= last for first, last in ack.ranges):
                    self.held.pop(key, None)


class Rig:
    STEP_S = 0.05

    def __init__(self, folder, storm, *, places=(), wall_offset_s=0, **settings):
        self.storm, self.places, self.wall_offset_s = storm, places, wall_offset_s
        self.settings = CentralSettings(state_dir=folder, **{"sigma_ns": 100, "calibrate": False, **settings})
        self.spools, self.published, self.steps, self.second = Spools(), [], 0, 0
        self.core = None
        self.restart()

    @property
    def host_s(self):
        """Since the storm's start; it begins as the first batches are sent."""
        return 1 + self.steps * self.STEP_S

    @property
    def now(self):
        return Now((self.storm.start_s + self.wall_offset_s) * NS_PER_S + round(self.host_s * 1e9), self.host_s)

    def restart(self):
        if self.core:
            self.core.abandon()
        self.core = Core(self.settings, self.now, self.places, durable=False)

    def receive(self, message):
        self.core.receive(message, self.now)

    def _step(self, link):
        return self.core.step(self.now, **link)

    def step(self, **link):
        messages = self._step(link)
        self.steps += 1
        for message in messages:
            self.spools.hear(message)
            self.published.append((self.host_s, message))
        return messages

    def wait(self, seconds, **link):
        for _ in range(round(seconds / self.STEP_S)):
            self.step(**link)

    def send(self, name, batch):
        self.receive(self.spools.add(name, batch))

    def play(self, seconds, *, offline=(), alter=lambda name, batch: batch, **link):
        """Stations send each second's batch, and then a few from their spools."""
        for _ in range(seconds):
            for name in self.storm.places:
                backlog = [message for key, message in self.spools.held.items() if key[0] == name]
                live = self.spools.add(name, alter(name, self.storm.batch(name, self.second)))
                for message in [] if name in offline else [live, *backlog[:8]]:
                    self.receive(message)
            self.second += 1
            self.wait(1, **link)

    def settle(self):
        self.wait(6)
        assert (self.core.health.pending_windows, self.core.health.unpublished) == (0, 0)

    def json(self, topic):
        return [json.loads(message.payload) for _, message in self.published if message.topic == topic]

    def read(self, question):
        with ArchiveReader(self.settings.state_dir) as reader:
            return question(reader)

    def strokes(self):
        return self.read(lambda reader: list(reader.strokes(picks=True)))

    def stored_times(self):
        return self.read(stored_times)

    def station(self, name):
        return next(state for state in self.read(ArchiveReader.stations) if state.station == name)


class FailoverRig(Rig):
    """With central's answer to the archive's faults."""

    def restart(self):
        if self.core:
            self.core.abandon()
        self.cores, self._received = Failover(self.settings, self.now, self.places, durable=False), []
        self.core = self.cores.core

    def receive(self, message):
        self._received.append(message)

    def _step(self, link):
        received, self._received = self._received, []
        messages, self.core = self.cores.step(received, self.now, **link), self.cores.core
        return messages


def stored_times(reader):
    times, sites = {}, reader.sites()
    for triggers in reader.triggers():
        for time_ns, site in triggers[["time_ns", "station"]].tolist():
            times.setdefault(sites[site].station, []).append(time_ns)
    return times


def heard_times(storm):
    return {name: sorted(times) for name, times in storm.heard.items()}


def essence(strokes):
    """Each stroke's picks and those of its flash's first stroke: all but ids, which depend on the order of events."""
    picks = {stroke.id: frozenset(pick[:2] for pick in stroke.picks) for stroke in strokes}
    return [(picks[stroke.id], picks[stroke.flash]) for stroke in strokes]


def subscriber_view(messages):
    """The revision of each stroke that a subscriber is left with."""
    view = {}
    for message in messages:
        if message.topic == wire.STROKES_TOPIC:
            fields = json.loads(message.payload)
            assert fields["revision"] >= view.get(fields["id"], 0)
            view[fields["id"]] = fields["revision"]
        elif message.topic == wire.RETRACTIONS_TOPIC:
            view.pop(json.loads(message.payload)["id"], None)
    return view
