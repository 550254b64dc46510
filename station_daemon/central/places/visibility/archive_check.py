"""Rules out a stroke at a place, for a time when it could not be seen, from the stations that were listening then.

Two stations cannot locate a stroke, but one at the place would have tripped both at a known lag. A backlog adds a third
lag, which chance almost never matches.
"""

import time
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import pairwise

import numpy as np

from station_daemon.basics.arrays import Integers
from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.writer import Archive
from station_daemon.central.places.visibility.lag_gates import LagGates
from station_daemon.central.stations import coincidence
from station_daemon.locate.expected import ENOUGH
from station_daemon.locate.windows import MARGIN_NS, windows_touching
from station_daemon.records import FEWEST_STATIONS, Triggers, timing_sigma_ns

_MOST_STATIONS = 4  # more would add chance coincidences faster than strokes
_FLIGHT_NS = 10_000_000  # between any two stations that hear one place

Doubt = tuple[int, str]  # until when a stroke cannot be ruled out, and why


def _clock_words(time_ns: int) -> str:
    return time.strftime("%H:%M:%S UTC", time.gmtime(time_ns // NS_PER_S))


class ArchiveCheck:
    """What the archive holds of a short span, read once for all places."""

    def __init__(self, archive: Archive, start_ns: int, end_ns: int, sound_from_ns: Mapping[int, int]) -> None:
        """`sound_from_ns` is, by site, the time before which its triggers are no evidence."""
        self._archive, self._sound_from_ns = archive, sound_from_ns
        self._bounds_ns = start_ns - 2 * _FLIGHT_NS, end_ns + 2 * _FLIGHT_NS
        self._expired_ns = archive.restored("expired", int) or 0  # coverage may outlast its triggers
        self._coverage = archive.coverage(*self._bounds_ns)

    @cached_property
    def _triggers(self) -> Triggers:
        return self._archive.triggers_between(*self._bounds_ns)

    def last_doubt(self, gates: LagGates, start_ns: int, end_ns: int) -> Doubt | None:
        """None if nothing struck the place between these times."""
        listened = [
            (row, max(from_ns + _FLIGHT_NS, self._expired_ns, self._sound_from_ns.get(site, 0)), until_ns - _FLIGHT_NS)
            for row, site in enumerate(gates.stations.site.tolist())
            for from_ns, until_ns in self._coverage.get(site, ())
        ]
        edges_ns = {start_ns, end_ns, *(edge for span in listened for edge in span[1:] if start_ns < edge < end_ns)}
        for until_ns, from_ns in pairwise(sorted(edges_ns, reverse=True)):
            rows = [row for row, first_ns, last_ns in listened if first_ns <= from_ns and until_ns <= last_ns]
            if doubt := self._doubt(gates, rows[:_MOST_STATIONS], from_ns, until_ns):
                return doubt
        return None

    def _doubt(self, gates: LagGates, rows: list[int], from_ns: int, until_ns: int) -> Doubt | None:
        """For a time in which just these stations listened."""
        needed = next((count for count in (FEWEST_STATIONS, 2) if gates.heard_share(rows, count) >= ENOUGH), None)
        if needed is None:
            return until_ns, self._why_no_evidence(from_ns, until_ns)
        doubts = [
            (time_ns + 1, f"stations heard what may have been a stroke here at {_clock_words(time_ns)}")
            for time_ns in self._last_coincidences_ns(gates, rows, needed, from_ns, until_ns)
        ]
        seconds = range(from_ns // NS_PER_S, until_ns // NS_PER_S + 1)
        for table, second in self._archive.damaged:  # met as the triggers were read, if not before
            if table == "triggers" and isinstance(second, int) and second in seconds:
                lost_ns = min((second + 1) * NS_PER_S, until_ns)
                doubts.append((lost_ns, f"the triggers of {_clock_words(lost_ns)} are damaged in the archive"))
        return max((doubt for doubt in doubts if doubt[0] > from_ns), default=None)

    def _why_no_evidence(self, from_ns: int, until_ns: int) -> str:
        spans = (span for its in self._coverage.values() for span in its)
        if any(first_ns < until_ns - 2 * _FLIGHT_NS and last_ns > from_ns + _FLIGHT_NS for first_ns, last_ns in spans):
            return f"too few sound stations listened before {_clock_words(until_ns)} to rule out a stroke here"
        return (
            f"a stroke before {_clock_words(until_ns)} cannot be ruled out, since the archive has nothing from then: "
            "no station was listening, or a backup was restored"
        )

    def _last_coincidences_ns(
        self, gates: LagGates, rows: list[int], needed: int, from_ns: int, until_ns: int
    ) -> Iterator[int]:
        """When last `needed` of these stations triggered at the place's lags, for each that may lead them."""
        trains = {row: self._train(gates, row) for row in rows}
        for index, row in enumerate(rows[: len(rows) - needed + 1]):
            times_ns, sigma_ns = trains[row]
            times_ns = times_ns[slice(*np.searchsorted(times_ns, (from_ns, until_ns)))]
            agreeing = np.ones(len(times_ns), np.int64)
            for other in rows[index + 1 :]:
                other_ns, other_sigma_ns = trains[other]
                slack_ns = round(3 * np.hypot(sigma_ns, other_sigma_ns))  # a clock may have been worse then than now
                low_ns, high_ns = gates.low_ns[row, other] - slack_ns, gates.high_ns[row, other] + slack_ns
                agreeing += coincidence.has_trigger(other_ns, times_ns + low_ns, times_ns + high_ns)
            for time_ns in times_ns[agreeing >= needed][::-1].tolist():
                if not self._is_located(gates, row, time_ns):
                    yield time_ns
                    break

    def _train(self, gates: LagGates, row: int) -> tuple[Integers, float]:
        """A station's arrivals, and the largest error that they state."""
        its = self._triggers.compress(self._triggers["station"] == gates.stations.site[row])
        return its["time_ns"] - round(gates.stations.delay_ns[row]), float(np.max(timing_sigma_ns(its), initial=0))

    def _is_located(self, gates: LagGates, row: int, time_ns: int) -> bool:
        """Whether a trigger is a pick of a well-placed stroke, which warns or not on its own account."""
        time_ns += round(gates.stations.delay_ns[row])
        return any(
            stroke.semi_major_m <= gates.place.max_error_m and any(pick.time_ns == time_ns for pick in stroke.picks)
            for window in windows_touching(time_ns - MARGIN_NS, time_ns)
            for stroke in self._archive.window(window)
        )
