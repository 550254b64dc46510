"""Wrong clocks, at the three scales on which they show, and what the operator is told of each.

Under 40 s, a station's triggers coincide with a neighbour's at a lag that no path explains. That search is slow, so it
is tried only where a station shares nothing. Whole seconds, the usual fault, are sought far more cheaply and keenly by
`locate/learn/seconds.py`, for files too. Beyond 30 s the dates of its batches show it, with no lightning at all.
"""

import math

import numpy as np

from station_daemon.basics.arrays import Integers
from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.stations.roster import IN_STEP_NS, UP_S, ReportedTimes, RosterEntry
from station_daemon.central.timekeeping import Now, offset_words

_MOST_CORRELATED = 500  # triggers of each station: the work grows with the square
_FURTHEST_OFFSET_NS = 40 * NS_PER_S
_AHEAD_NS = 3 * NS_PER_S  # a link can only delay, so data this far ahead of everyone's has a wrong date
_WRONG_DATE_TOLD_AFTER_S = 10.0


def clock_offset_ns(one_ns: Integers, other_ns: Integers, flight_ns: float) -> int | None:
    """How far `one` is ahead of `other`, if their triggers coincide at one lag alone, which no path explains.

    Periodic interference coincides at many lags, and so gives none.
    """
    bin_ns = max(round(flight_ns), 1_000_000)
    lags_ns = np.subtract.outer(one_ns[-_MOST_CORRELATED:], other_ns[-_MOST_CORRELATED:]).ravel()
    bins, counts = np.unique(lags_ns[np.abs(lags_ns) < _FURTHEST_OFFSET_NS] // bin_ns, return_counts=True)
    if len(bins) < 2:
        return None
    counts[:-1] += counts[1:] * (np.diff(bins) == 1)  # a storm's lags may straddle two bins
    best = int(counts.argmax())
    runner_up = counts[np.abs(bins - bins[best]) > 2].max(initial=1)
    is_clear = counts[best] >= 1.5 * runner_up + 4 * math.sqrt(runner_up)
    offset_ns = int(bins[best] + 1) * bin_ns
    return offset_ns if is_clear and abs(offset_ns) > 2 * bin_ns else None


def date_offset_ns(station: RosterEntry, reported: ReportedTimes | None, now: Now) -> int:
    """How far its newest batch is ahead of the other stations', once that has lasted; else 0."""
    ahead_ns = station.reached_ns - reported.most_ns if reported and now.host_s - station.reached_s < UP_S else 0
    if abs(ahead_ns) <= station.span_ns:  # a replay sends long batches, which come in any order
        ahead_ns = 0
    is_ahead = min(ahead_ns, station.reached_ns - now.utc_ns) > _AHEAD_NS
    if not (is_ahead or abs(ahead_ns) >= IN_STEP_NS) or station.in_step_s is None:
        station.in_step_s = now.host_s
    return ahead_ns if now.host_s - station.in_step_s > _WRONG_DATE_TOLD_AFTER_S else 0


def clock_faults(*, date_ns: int = 0, seconds: int = 0, triggers_ns: int = 0) -> dict[str, str]:
    """By kind, words that say what to check. Each argument is by how much the station is ahead."""
    faults = {}
    if date_ns:
        advice = "check its receiver's date" if date_ns > 0 else "unless it is sending a backlog, its date is wrong"
        faults["out_of_step"] = f"its newest data is {offset_words(date_ns)} the other stations': {advice}"
    if seconds:
        gap, advice = "ahead" if seconds > 0 else "behind", "restart its receiver, and check its leap seconds"
        faults["seconds_off"] = f"its clock is {abs(seconds)} s {gap}, so strokes do without it: {advice}"
    if triggers_ns:
        advice = "check its GPS receiver and its PPS edge"
        faults["mistimed"] = f"its triggers are {offset_words(triggers_ns)} its neighbours': {advice}"
    return faults
