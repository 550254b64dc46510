"""The simulated counter board is deaf for as long as the Pico, and the score does not blame that on the software."""

import numpy as np

from hardware_sim.devices import make_device
from hardware_sim.devices.sferic import typical_sferic
from hardware_sim.physics.propagation import Signal
from hardware_sim.rig import Rig
from hardware_sim.scenario import SimulatedStation
from station_daemon.basics.utc import NS_PER_S
from tests.firmware.pio import CYCLE_NS, DEAF_CYCLES

DEAD_NS = DEAF_CYCLES * CYCLE_NS  # tests/firmware/test_pio.py holds the firmware's program to this


def latched(times_ns):
    board = make_device("counter", np.random.default_rng(1))
    board.reset(times_ns[0] - NS_PER_S)
    return [bool(board.trigger(time_ns)) for time_ns in times_ns]


def test_the_board_is_deaf_for_as_long_as_the_firmware_and_a_missed_edge_does_not_prolong_that():
    assert latched([0, DEAD_NS - 1, DEAD_NS, DEAD_NS + 1]) == [True, False, True, False]


def test_a_wave_in_the_dead_time_does_not_count_as_heard():
    rig = Rig(SimulatedStation(id="a", lat=60, lon=5), np.random.default_rng(1))
    signals = [Signal(NS_PER_S + us * 1000, typical_sferic(1, 100)) for us in (1000, 1600, 1700)]
    sent, tripped = rig.play(1, signals, ())
    assert [trip.signal for trip in tripped] == [signals[0], signals[2]]
    assert sum(data.count(b"VLFTR") for _, data in sent if isinstance(data, bytes)) == 2
