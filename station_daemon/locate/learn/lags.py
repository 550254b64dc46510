"""Coincidences between two stations, by the whole seconds between them."""

from station_daemon.basics.arrays import Integers
from station_daemon.locate.jit.compiler import entry


@entry
def count_lags(
    phase_ns: Integers, second: Integers, starts: Integers, pairs: Integers, flight_ns: Integers, counts: Integers
) -> None:
    """Triggers are sorted by station, then by phase within their second. No lag is the middle column."""
    furthest = counts.shape[1] // 2
    for row in range(len(pairs)):
        one, other = pairs[row, 0], pairs[row, 1]
        low, end = starts[other], starts[other + 1]
        for k in range(starts[one], starts[one + 1]):
            while low < end and phase_ns[low] < phase_ns[k] - flight_ns[row]:
                low += 1
            for near in range(low, end):
                if phase_ns[near] > phase_ns[k] + flight_ns[row]:
                    break
                lag = second[k] - second[near]
                if abs(lag) <= furthest:
                    counts[row, furthest + lag] += 1
