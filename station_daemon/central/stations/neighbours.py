"""What a station's neighbours show of it: whether it hears their lightning, how far, and in step with them.

A deaf station looks like a quiet sky, and with three stations nothing is located without it. So this counts raw
coincidences, not strokes: of the discharges that two neighbours share, a sound station joins most.
"""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from station_daemon.basics.arrays import Integers
from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.stations import coincidence
from station_daemon.central.stations.clocks import clock_faults, clock_offset_ns
from station_daemon.central.stations.coincidence import Coincidences
from station_daemon.central.stations.history import SPAN_S, RecentTriggers, TriggerTrain
from station_daemon.central.stations.models import StationModels, flight_ns
from station_daemon.locate.expected import reach_for_share
from station_daemon.locate.propagation import Propagation

_REFERENCES = 4
_TRIALS_KEPT = 100.0
_TRIALS_TO_JUDGE = 25.0
_DEAF_SHARE = 0.08  # a station that hears 30% falls this low in 25 trials once in a hundred times
_FORGOTTEN_AFTER_S = 7200.0  # the time constant, which runs only while the station triggers
_SILENCE_S, _SILENCE_TRIGGERS = 15.0, 30.0  # a steady background that stops for both of these has been lost
_STEADY_S, _STEADY_PAUSE = 20.0, 10.0  # steady triggers last this long, and never pause for this many mean intervals
_BACKGROUND_SHARE = 0.6  # of its triggers must be its own, or they may be the weak strokes of a storm
_REVIVED_TRIGGERS = 5
_BABBLING_PER_S, _BABBLING_RATIO = 30.0, 8.0  # over its neighbours' rate, so that a storm over all is not taken for it
_ALWAYS_BABBLING_PER_S = 200.0
_IMPRECISE_SHARE = 0.5
_GAPS_S = 15.0  # in a minute: more than a link's stall

_CHECK_FRONT_END = "check its antenna, amplifier and threshold"


@dataclass(slots=True)
class StationEvidence:
    """A trial is a discharge that two neighbours heard together while the station listened."""

    trials: float = 0.0
    joined: float = 0.0  # the trials in which it triggered too; both are net of chance
    range_m: float | None = None  # from it to the trials that were located
    counted_ns: int = 0
    checked_ns: int = 0
    steady_per_s: float = 0.0  # when last it triggered steadily with no storm about
    last_trigger_ns: int = 0
    was_silent: bool = False
    offset_ns: int = 0  # by which its triggers are ahead of a neighbour's
    offset_is_its_own: bool = False  # and not possibly the neighbour's
    offset_found_ns: int = 0
    is_babbling: bool = False

    @classmethod
    def of_deaf_station(cls) -> "StationEvidence":
        return cls(trials=2 * _TRIALS_TO_JUDGE)

    @property
    def share(self) -> float | None:
        """Of its neighbours' lightning that it hears. None until there has been enough."""
        return min(max(self.joined / self.trials, 0.0), 1.0) if self.trials >= _TRIALS_TO_JUDGE else None

    @property
    def is_deaf(self) -> bool:
        return self.share is not None and self.share < _DEAF_SHARE

    def reach_m(self) -> float:
        """The most that its share allows. The locator cannot learn this where three stations must all hear."""
        if self.share is None or self.range_m is None:
            return math.inf
        share = self.share + 2 * math.sqrt(self.share * (1 - self.share) / self.trials)
        if share > 0.8:  # near the efficiency of a sound station
            return math.inf
        return reach_for_share(self.range_m, share)

    def has_lost_background(self, recent: RecentTriggers, site: int) -> bool:
        """Whether its steady triggers have been missing for longer than chance allows."""
        silent_s = min(recent.quiet_s[site], recent.listened_s[site])
        if not recent.triggers[site] and silent_s > SPAN_S / 2:
            silent_s = (recent.located_ns[site] - self.last_trigger_ns) / NS_PER_S
        return bool(silent_s >= _SILENCE_S and silent_s * self.steady_per_s >= _SILENCE_TRIGGERS)


def faults(evidence: StationEvidence, recent: RecentTriggers, site: int, noise_per_s: float) -> dict[str, str]:
    """By kind, words that say what to check."""
    found: dict[str, str] = {}
    if evidence.offset_ns:
        found = clock_faults(triggers_ns=evidence.offset_ns * evidence.offset_is_its_own)
    elif evidence.has_lost_background(recent, site):
        found["deaf"] = f"it used to trigger steadily, and has stopped altogether: {_CHECK_FRONT_END}"
    elif evidence.is_deaf:
        found["deaf"] = f"it misses lightning that its neighbours hear: {_CHECK_FRONT_END}, then its clock and position"
    if evidence.is_babbling or noise_per_s > _ALWAYS_BABBLING_PER_S:
        found["babbling"] = (
            f"it gives {noise_per_s:.0f} triggers a second that are no lightning: "
            "raise its threshold, or find the interference"
        )
    if recent.imprecise_share[site] > _IMPRECISE_SHARE:
        found["imprecise"] = "it dates its triggers too roughly to locate with: check its GPS antenna and its PPS wire"
    if recent.missed_s[site] > _GAPS_S and "babbling" not in found and _only_one_missed(recent, site):
        found["gaps"] = "it has not been listening all the time: check its GPS fix, its sensor's cable and its link"
    return found


def _only_one_missed(recent: RecentTriggers, site: int) -> bool:
    """A gap that most stations share is central's."""
    return bool(np.median(recent.missed_s[recent.listened_s > 0]) < recent.missed_s[site] / 2)


class NeighbourCheck:
    """One station, row 0, against its nearest neighbours in the other rows."""

    def __init__(self, stations: StationModels, row: int, wave: Propagation, recent: RecentTriggers) -> None:
        range_m = stations.range_m(stations.lat[row], stations.lon[row])
        range_m[row] = -1
        self._stations = near = stations.take(np.argsort(range_m)[: 1 + _REFERENCES])
        self._recent, self._usual_reach_m = recent, float(np.median(stations.reach_m))
        self._baseline_m = near.range_m(near.lat, near.lon)
        self._flight_ns, self._per_s = flight_ns(wave, self._baseline_m), recent.triggers_per_s[near.site]
        self._trains: list[TriggerTrain] = list(map(recent.train, near.site, near.delay_ns))

    def update(self, evidence: StationEvidence, now_ns: int) -> None:
        references = range(1, len(self._trains))
        shared = max((self._coincide(0, reference).excess for reference in references), default=0.0)
        self._follow_background(evidence, shared, now_ns)
        # Two stations on one roof share their interference, which is no lightning.
        pairs = {
            (one, other): pair
            for one, other in combinations(references, 2)
            if self._baseline_m[one, other] > 0.1 * self._baseline_m[0, one]
            and (pair := self._coincide(one, other)).excess
        }
        if pairs:
            self._count_trials(evidence, *max(pairs.items(), key=lambda each: each[1].excess))
        if shared:
            evidence.offset_ns = 0
        else:
            self._seek_offset(evidence, {row for rows in pairs for row in rows}, now_ns)

    def _follow_background(self, evidence: StationEvidence, shared: float, now_ns: int) -> None:
        """`shared` of its triggers are a neighbour's too. Those are lightning, which may stop at any time."""
        recent, site, times_ns = self._recent, self._stations.site[0], self._trains[0].time_ns
        rate, others = self._stations.noise_per_s[0], self._stations.noise_per_s[1:]
        usual = float(np.median(others)) if len(others) else math.inf
        evidence.is_babbling = bool(rate > max(_BABBLING_PER_S, _BABBLING_RATIO * usual))
        elapsed_s, evidence.checked_ns = min(abs(now_ns - evidence.checked_ns) / NS_PER_S, SPAN_S), now_ns
        if not len(times_ns):
            evidence.was_silent |= bool(recent.listened_s[site] > SPAN_S / 2)
            return
        kept = math.exp(-elapsed_s / _FORGOTTEN_AFTER_S)
        if evidence.was_silent and len(times_ns) >= _REVIVED_TRIGGERS:  # it has been mended
            kept, evidence.was_silent, evidence.counted_ns = 0.0, False, int(times_ns[0])
        evidence.trials, evidence.joined = evidence.trials * kept, evidence.joined * kept
        if times_ns[-1] != evidence.last_trigger_ns:
            evidence.last_trigger_ns = int(times_ns[-1])
            lasted_s, longest_pause_s = np.ptp(times_ns) / NS_PER_S, np.diff(times_ns).max(initial=0) / NS_PER_S
            is_steady = lasted_s >= _STEADY_S and longest_pause_s * len(times_ns) < _STEADY_PAUSE * lasted_s
            own = len(times_ns) - max(shared, recent.picks[site])
            is_background = is_steady and own > _BACKGROUND_SHARE * len(times_ns) and not evidence.is_babbling
            is_background = is_background and not coincidence.has_flashes(self._trains[0].unexplained(), rate)
            evidence.steady_per_s = own / lasted_s if is_background else 0.0

    def _coincide(self, one: int, other: int) -> Coincidences:
        return coincidence.shared(
            self._trains[one], self._trains[other], self._flight_ns[one, other], self._per_s[other]
        )

    def _count_trials(self, evidence: StationEvidence, rows: tuple[int, int], pair: Coincidences) -> None:
        first_ns = pair.times_ns[0]
        is_new = (first_ns > evidence.counted_ns) & self._recent.was_listening(self._stations.site[0], first_ns)
        if not is_new.any():
            return
        in_reach, range_m = self._ranges(rows, pair.stroke[is_new])
        if not in_reach:
            return
        own_ns, flights_ns = self._trains[0].time_ns, self._flight_ns[0, rows]
        joins, chance_joins = coincidence.joins(own_ns, self._per_s[0], pair.times_ns[:, is_new], flights_ns)
        real_share = pair.excess / len(pair.stroke)
        evidence.trials += real_share * float(np.sum(1 - chance_joins))
        evidence.joined += float(np.sum(joins - chance_joins))
        kept = min(1.0, _TRIALS_KEPT / max(evidence.trials, 1.0))
        evidence.trials, evidence.joined = evidence.trials * kept, evidence.joined * kept
        evidence.counted_ns, evidence.range_m = int(first_ns[is_new][-1]), range_m

    def _ranges(self, rows: tuple[int, int], stroke: Integers) -> tuple[bool, float | None]:
        """Whether a sound station would have heard these discharges, and their range if enough were located."""
        located = stroke[stroke >= 0]
        if len(located) <= _DEAF_SHARE * len(stroke):
            return bool(self._baseline_m[0, rows].max() < self._usual_reach_m), None
        lat, lon, _ = self._recent.strokes[located].T
        ranges_m = np.median(self._stations.range_m(lat, lon), axis=0)
        # Before reaches are learnt, only the neighbours' own ranges show how far a station can be expected to hear.
        is_near = ranges_m[0] < 2 * ranges_m[list(rows)].max() or not len(self._trains[0].time_ns)
        return bool(is_near and ranges_m[0] < self._usual_reach_m), float(ranges_m[0])

    def _seek_offset(self, evidence: StationEvidence, in_step: set[int], now_ns: int) -> None:
        if abs(now_ns - evidence.offset_found_ns) > _FORGOTTEN_AFTER_S * NS_PER_S:
            evidence.offset_ns = 0
        rows = sorted(range(1, len(self._trains)), key=lambda row: (row not in in_step, not self._per_s[row]))
        for row in rows[:2]:
            times_ns = self._trains[0].time_ns, self._trains[row].time_ns
            if offset_ns := clock_offset_ns(*times_ns, self._flight_ns[0, row]):
                evidence.offset_ns, evidence.offset_is_its_own = offset_ns, row in in_step
                evidence.offset_found_ns = now_ns
                return
