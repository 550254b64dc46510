"""The test aimed at one place: lightning there that cannot be located.

A place fixes the lags between its stations to about 100 microseconds, so a coincidence there is far less likely to be
chance than one anywhere on the map. Two stations are enough to doubt the quiet.
"""

import math
from itertools import combinations

import numpy as np

from station_daemon.basics.arrays import Flags, Integers
from station_daemon.basics.geodesy import distance_bearing
from station_daemon.central.places.visibility.lag_gates import LagGates
from station_daemon.central.stations import coincidence
from station_daemon.central.stations.history import RecentTriggers
from station_daemon.records import FEWEST_STATIONS

_PAIRED_STATIONS = 4  # and all of a place's stations, while nothing shows that three of them hear
_PICKS_THAT_SHOW_HEARING = 3
_FEWEST_PAIRS = 4
_ELSEWHERE_SHARE = 0.15  # if a third station puts this share of the pairs elsewhere, the rest are from there too
_LONE_TRIGGERS = 6  # two flashes


class PlaceCheck:
    def __init__(self, gates: LagGates, recent: RecentTriggers) -> None:
        self._place, self._sites, self._recent = gates.place, gates.stations.site, recent
        self._low_ns, self._high_ns, self._flight_ns = gates.low_ns, gates.high_ns, gates.flight_ns
        self._per_s = (recent.triggers_per_s * (1 - recent.picks / np.maximum(recent.triggers, 1)))[self._sites]
        self._trains = list(map(recent.train, self._sites, gates.stations.delay_ns))
        self._unexplained = [train.unexplained() for train in self._trains]

    def hearing_sites(self, join_share: float) -> list[int]:
        """The sites that hear what may be lightning at the place.

        `join_share` is how often a third station has been hearing what two others heard.
        """
        sites, recent = self._sites, self._recent
        counts = recent.triggers[sites]
        if np.count_nonzero(counts) == 1 and counts.max() >= _LONE_TRIGGERS:  # nothing shows that the others can hear
            return [int(sites[counts.argmax()])]
        do_hear = np.count_nonzero(recent.picks[sites] >= _PICKS_THAT_SHOW_HEARING) >= FEWEST_STATIONS
        paired = list(combinations(range(min(len(sites), _PAIRED_STATIONS) if do_hear else len(sites)), 2))
        unlocated = next((pair for pair in paired if self._is_unlocated(pair, join_share)), None)
        return [int(sites[row]) for row in unlocated or (() if do_hear else self._hearing_alone())]

    def _hearing_alone(self) -> list[int]:
        """The stations whose triggers come in flashes that no other station shares."""
        trains, per_s, rows = self._trains, self._per_s, range(len(self._trains))
        return [
            row
            for row in rows
            if coincidence.has_flashes(self._unexplained[row], per_s[row])
            and not any(
                coincidence.shared(trains[row], trains[other], self._flight_ns[row, other], per_s[other]).excess
                for other in rows
                if other != row
            )
        ]

    def _is_unlocated(self, pair: tuple[int, int], join_share: float) -> bool:
        """Whether two stations fire together at the place's lag, with nothing to show that the source is elsewhere."""
        one, other = pair
        first, second = self._trains[one], self._trains[other]
        ones, others = coincidence.pairs(first.time_ns, second.time_ns, self._low_ns[pair], self._high_ns[pair])
        same = first.stroke[ones] == second.stroke[others]
        lat, lon, picks = self._recent.strokes[first.stroke[ones[same]]].T
        if np.count_nonzero(picks <= FEWEST_STATIONS) < _FEWEST_PAIRS:  # no others can be open, and most cases end here
            return False
        times_ns = np.array([first.time_ns[ones[same]], second.time_ns[others[same]]])
        thirds = [row for row in range(len(self._trains)) if row not in pair]
        fits_place: Flags = np.zeros(len(picks), bool)
        for third in thirds:
            from_ns, until_ns = (times_ns + lags_ns[pair, third, None] for lags_ns in (self._low_ns, self._high_ns))
            fits_place |= coincidence.has_trigger(self._unexplained[third], from_ns.max(axis=0), until_ns.min(axis=0))
        is_outside = distance_bearing(self._place.lat, self._place.lon, lat, lon)[0] > self._place.radius_km * 1000
        # Three picks always fit somewhere, also when one station's clock is wrong.
        is_open = (picks == 0) | (fits_place & is_outside & (picks == FEWEST_STATIONS))
        joined = max((self._joins(pair, times_ns[:, is_open & ~fits_place], third) for third in thirds), default=0.0)
        elsewhere, remaining = np.sum(~is_open & is_outside) + joined, is_open.sum() - joined
        width_ns, per_s = self._high_ns[pair] - self._low_ns[pair], self._per_s[other]
        chance = coincidence.chance_pairs(self._unexplained[one], self._unexplained[other], width_ns, per_s)
        if remaining < _FEWEST_PAIRS or not coincidence.is_significant(remaining, chance):
            return False
        # Far storms at the limit of a station's reach give runs of pairs that it misses.
        is_long_run = (1 - join_share) ** (remaining - chance) < 1e-3 or fits_place.sum() > remaining / 2
        return bool(is_long_run and elsewhere < _ELSEWHERE_SHARE * (elsewhere + remaining - chance))

    def _joins(self, pair: tuple[int, int], times_ns: Integers, third: int) -> float:
        """How many of these pairs a third station shares at any lag that a source could give, net of chance."""
        each = coincidence.joins(self._unexplained[third], self._per_s[third], times_ns, self._flight_ns[pair, third])
        joins, chance = (float(column.sum()) for column in each)
        return joins - chance if joins > chance + 3 * math.sqrt(chance) else 0.0
