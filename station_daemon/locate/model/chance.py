"""What else some picks may be, besides a source at a place that fits them.

Stations that hear the same storms coincide far more often than their noise alone would. If background were the only
rival, two picks of a far stroke and one stranger would pass for a near stroke.
"""

import math

from station_daemon.basics.geodesy import WGS84
from station_daemon.locate.jit.compiler import inlined, kernel
from station_daemon.locate.model.ellipsoid import UnitVector, chord2
from station_daemon.locate.model.evidence import pick_log_odds
from station_daemon.locate.model.fit import ArrivalRow, spare_degrees
from station_daemon.locate.model.travel import LATE_SPAN_M
from station_daemon.locate.model.workspace import Workspace, background_per_m


@inlined
def _lags_m(one: UnitVector, other: UnitVector) -> float:
    """The span of the lags that any source could give two stations."""
    return 2 * WGS84.radius_m * math.sqrt(chord2(one, other)) + LATE_SPAN_M


@inlined
def _lightning_per_m(work: Workspace, arrival: ArrivalRow) -> float:
    """The rate of lightning that is not found, at its station just then. Any burst may be a flash."""
    station = work.stations[arrival.station]
    return work.picks[arrival.pick].chance_per_m - (1 - station.lightning_share) * background_per_m(station)


@kernel
def chance_log_odds(work: Workspace, count: int) -> float:
    """The picks in hand are all background; or of a source that the model does not describe, whose lags may be any.

    If any times would fit, two may also be of one source, and the third a stranger.
    """
    odds, misfit, arrivals = 1.0, work.tuning.misfits, work.arrivals
    arrivals[count] = arrivals[0]  # type: ignore[index]
    for k in range(count):
        station = work.stations[arrivals[k].station]
        lags_m = _lags_m(arrivals[k], arrivals[k + 1])
        misfit *= (station.lightning_share * background_per_m(station)) ** (1 / count) / lags_m ** (1 - 1 / count)
        misfit = min(misfit / work.picks[arrivals[k].pick].chance_per_m, 1e300)
        if spare_degrees(count) == 0:
            pairs_per_m = math.sqrt(_lightning_per_m(work, arrivals[k]) * _lightning_per_m(work, arrivals[k + 1]))
            odds += work.tuning.pairs * pairs_per_m / lags_m * math.exp(pick_log_odds(work, arrivals[k : k + 2]))
    return math.log(odds + misfit)
