import random
from collections import deque

import pytest

from station_daemon.link import wire
from station_daemon.link.delivery import WINDOW_BATCHES
from station_daemon.station.outbox import Outbox
from station_daemon.station.spool import Spool
from tests.support.batches import START_S, batch_of, triggers_in

LIVE_FROM = 10_000


class Network:
    """A station that hears ten triggers a second, a link and a central, in simulated time."""

    def __init__(self, folder, backlog, bytes_per_s=1e7, delay_s=0.1, loss=0.0):
        self.spool = Spool(folder, 10**9, durable=False)
        for second in range(backlog):
            self.spool.append(batch_of(second))
        self.outbox = Outbox(self.spool)
        self.bytes_per_s, self.delay_s, self.loss, self.random = bytes_per_s, delay_s, loss, random.Random(1)
        self.refused, self.central_up = set(), True
        self.arrived_s, self.sent, self.most_in_transit = {}, 0, 0
        self._step, self._busy_until_s, self._transit = 0, 0.0, deque()

    def run(self, seconds):
        for self._step in range(self._step, self._step + seconds * 20):  # noqa: B020
            now_s, second = self._step / 20, LIVE_FROM + self._step // 20
            if self._step % 20 == 0:
                listening = (START_S + LIVE_FROM) * 10**9, (START_S + second + 1) * 10**9
                self.outbox.add(triggers_in(second, 10), listening, (43.0, 76.0, 1.0))
            for payload in self.outbox.due(now_s):
                self._busy_until_s = max(self._busy_until_s, now_s) + len(payload) / self.bytes_per_s
                self._transit.append((self._busy_until_s + self.delay_s, payload))
                self.sent += 1
            self.most_in_transit = max(self.most_in_transit, len(self._transit))
            while self._transit and self._transit[0][0] <= now_s:
                self._arrive(self._transit.popleft()[1], now_s)
        self._step += 1

    def _arrive(self, payload, now_s):
        if not self.central_up or self.random.random() < self.loss:
            return
        if stream := wire.decode_probe(payload):
            self.outbox.acknowledge(wire.encode_ack(wire.Ack(stream)), now_s)
        elif (batch := wire.decode_batch(payload)).seq not in self.refused:
            self.arrived_s.setdefault(batch.start_ns // 10**9 - START_S, now_s)
            self.outbox.acknowledge(wire.encode_ack(wire.Ack(batch.stream, ((batch.seq, batch.seq),))), now_s)

    def live_delays_s(self):
        return [at_s - (second - LIVE_FROM) for second, at_s in self.arrived_s.items() if second >= LIVE_FROM]


@pytest.mark.slow
def test_live_goes_first_and_the_backlog_follows_in_a_bounded_window(tmp_path):
    network = Network(tmp_path, backlog=3000)
    network.run(10)
    assert list(network.arrived_s)[:3] == [LIVE_FROM, 0, 1]
    assert (network.spool.triggers, network.sent) == (0, 3000 + 10 + 1)
    assert network.most_in_transit <= WINDOW_BATCHES + 2


def test_the_files_of_many_short_runs_drain_in_one_pass(tmp_path):
    for second in range(100):
        spool = Spool(tmp_path, 10**9, durable=False)
        spool.append(batch_of(second))
        spool.close()
    network = Network(tmp_path, backlog=0)
    network.run(2)
    assert (network.spool.triggers, network.sent) == (0, 100 + 2 + 1)


@pytest.mark.slow
def test_on_a_slow_link_the_backlog_hardly_delays_live_batches(tmp_path):
    network = Network(tmp_path, backlog=1500, bytes_per_s=8000, delay_s=0.6)
    network.run(80)
    assert network.spool.triggers == 0
    assert max(network.live_delays_s()[10:]) < 1.6
    assert network.sent < 1.05 * len(network.arrived_s)


@pytest.mark.parametrize("link", [{"loss": 0.3}, {"delay_s": 8}], ids=["lossy", "distant"])
def test_a_bad_link_delivers_everything(tmp_path, link):
    network = Network(tmp_path, backlog=300, **link)
    network.run(200)
    assert network.arrived_s.keys() >= {*range(300), *range(LIVE_FROM, LIVE_FROM + 180)}
    assert network.sent < 1.7 * len(network.arrived_s)


def test_a_silent_central_is_only_probed_and_its_return_is_noticed_at_once(tmp_path):
    network = Network(tmp_path, backlog=0)
    network.central_up = False
    network.run(300)
    assert network.sent < 300 + 150 + 10
    assert network.outbox.central_is_silent(300)
    network.central_up = True
    network.run(5)
    assert (network.spool.triggers, network.outbox.central_is_silent(305)) == (0, False)


def test_batches_that_central_never_takes_do_not_block_the_rest(tmp_path):
    network = Network(tmp_path, backlog=400)
    network.refused = set(range(200))
    network.run(60)
    assert network.spool.triggers == 2000


def with_backlog(folder):
    spool = Spool(folder, 10**9, durable=False)
    for second in range(3):
        spool.append(batch_of(second))
    return spool, Outbox(spool)


def seqs_due(outbox, *times_s):
    payloads = [payload for now_s in times_s for payload in outbox.due(now_s)]
    return [wire.decode_batch(payload).seq for payload in payloads if not wire.decode_probe(payload)]


def test_a_backlog_is_not_sent_again_and_again_to_a_silent_central(tmp_path):
    assert seqs_due(with_backlog(tmp_path)[1], *range(100)) == [0, 1, 2]


def test_what_was_in_flight_goes_again_soon_after_a_new_connection(tmp_path):
    outbox = with_backlog(tmp_path)[1]
    assert seqs_due(outbox, 0) == [0, 1, 2]
    outbox.reconnected()
    assert seqs_due(outbox, 1.5) == [0, 1, 2]


def test_an_acknowledgement_of_another_run_does_not_pass_for_this_ones(tmp_path):
    outbox = with_backlog(tmp_path)[1]
    assert seqs_due(outbox, 0) == [0, 1, 2]
    outbox.acknowledge(wire.encode_ack(wire.Ack("another", ((0, 2),))), 0.1)
    assert seqs_due(outbox, 1.5) == []
