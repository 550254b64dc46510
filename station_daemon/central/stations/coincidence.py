"""Counting coincidences between stations' triggers, and telling them from chance. Times are sorted nanoseconds."""

import math
from typing import NamedTuple

import numpy as np

from station_daemon.basics.arrays import Flags, Floats, Integers
from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.stations.history import TriggerTrain

# A test is repeated on fresh data a few times a minute, so chance passes this about once in a few months.
_SIGNIFICANCE = 1e-6
_SIDEBAND_NS = 50_000_000  # wide against a path, and short against a burst of interference
_INTERSTROKE_NS = 15_000_000, 215_000_000  # the strokes of a flash come about 60 ms apart
_BETWEEN_FLASHES_NS = 600_000_000, 1_600_000_000
_FLASHES_SIGNIFICANCE = 1e-5  # passed by chance about once a week at each station, which only delays an all-clear


class Coincidences(NamedTuple):
    times_ns: Integers  # a row for each of two stations
    stroke: Integers  # that explains the first one's trigger
    excess: float  # their number less that of chance; 0 unless it is beyond chance


def is_significant(count: float, expected: float, level: float = _SIGNIFICANCE) -> bool:
    """Whether a Poisson count with this mean is beyond chance. The tail is bounded by a geometric series."""
    if count <= expected + 1:
        return False
    expected = max(expected, 1e-9)
    log_term = count * math.log(expected) - expected - math.lgamma(count + 1)
    return log_term - math.log1p(-expected / (count + 1)) < math.log(level)


def pairs(one_ns: Integers, other_ns: Integers, low_ns: float, high_ns: float) -> tuple[Integers, Integers]:
    """Indexes of each trigger of `one` for which `other` has one between these lags later, and of the first such."""
    first = np.searchsorted(other_ns, one_ns + round(low_ns))
    found = np.flatnonzero(first < np.searchsorted(other_ns, one_ns + round(high_ns), "right"))
    return found, first[found]


def has_trigger(train_ns: Integers, from_ns: Integers, until_ns: Integers) -> Flags:
    return np.searchsorted(train_ns, from_ns) < np.searchsorted(train_ns, until_ns, "right")


def chance_pairs(one_ns: Integers, other_ns: Integers, width_ns: float, other_per_s: float) -> float:
    """How many pairs chance gives in a band of lags. Bursts that two stations share make it more than their rates."""
    edges = np.searchsorted(other_ns, one_ns + np.array([[-2], [-1], [1], [2]]) * _SIDEBAND_NS).sum(axis=1)
    beside = float(edges[1] - edges[0] + edges[3] - edges[2]) / (2 * _SIDEBAND_NS)
    return max(beside, len(one_ns) * other_per_s / NS_PER_S) * width_ns


def shared(one: TriggerTrain, other: TriggerTrain, flight_ns: float, other_per_s: float) -> Coincidences:
    """At all the lags that a source anywhere could give."""
    first, second = pairs(one.time_ns, other.time_ns, -flight_ns, flight_ns)
    chance = chance_pairs(one.time_ns, other.time_ns, 2 * flight_ns, other_per_s)
    excess = len(first) - chance if is_significant(len(first), chance) else 0.0
    return Coincidences(np.array([one.time_ns[first], other.time_ns[second]]), one.stroke[first], excess)


def joins(third_ns: Integers, per_s: float, pairs_ns: Integers, flights_ns: Integers) -> tuple[Flags, Floats]:
    """For each pair, whether a third station triggered within its flights from both, and the chance of that."""
    from_ns, until_ns = (pairs_ns - flights_ns[:, None]).max(axis=0), (pairs_ns + flights_ns[:, None]).min(axis=0)
    return has_trigger(third_ns, from_ns, until_ns), -np.expm1(-per_s * np.maximum(until_ns - from_ns, 0) / NS_PER_S)


def has_flashes(train_ns: Integers, per_s: float) -> bool:
    """Whether one station's triggers come in groups as strokes do. Steady and periodic interference does not."""
    counts = [
        (int(np.diff(np.searchsorted(train_ns, train_ns + np.array([[low], [high]])), axis=0).sum()), high - low)
        for low, high in (_INTERSTROKE_NS, _BETWEEN_FLASHES_NS)
    ]
    (within, within_ns), (beside, beside_ns) = counts
    chance = max(beside / beside_ns, len(train_ns) * per_s / NS_PER_S) * within_ns
    return is_significant(within, chance, _FLASHES_SIGNIFICANCE)
