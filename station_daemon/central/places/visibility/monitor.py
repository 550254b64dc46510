"""For each place, the evidence that a stroke there would have been located, or the reason why there is none."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from station_daemon.basics.arrays import Integers
from station_daemon.basics.geodesy import distance_bearing
from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.places.alerts.place import PlaceVisibility
from station_daemon.central.places.alerts.watch import Watch
from station_daemon.central.places.visibility.area import visible_area
from station_daemon.central.places.visibility.lag_gates import LagGates
from station_daemon.central.places.visibility.place_check import PlaceCheck
from station_daemon.central.places.visibility.predictions import Predictions
from station_daemon.central.stations.history import SPAN_S, RecentTriggers, WindowHistory
from station_daemon.central.stations.models import StationModels
from station_daemon.central.stations.roster import Roster
from station_daemon.central.stations.usable import UsableStations
from station_daemon.central.strokes.live_locator import Found, LiveLocator
from station_daemon.locate.expected import ENOUGH, Conditions, DetectionShares
from station_daemon.locate.windows import window_of
from station_daemon.records import FEWEST_STATIONS

_USUAL_LAG_NS = 3 * NS_PER_S
_BURST_HELD_NS = 180 * NS_PER_S  # a sparse storm shows only now and then
_PLACES_AT_ONCE = 50  # each takes about a millisecond
_REVIEWS_A_ROUND = 8  # at most, however many the places are: a round must be well within the history's span
_MOST_NAMED = 3
_BLIND_POINTS = 2  # that a place may have, since the line through two of three stations is always blind


def _listed(words: Sequence[str]) -> str:
    words = [*words[:_MOST_NAMED], *([f"{len(words) - _MOST_NAMED} more"] if len(words) > _MOST_NAMED else [])]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


class VisibilityMonitor:
    def __init__(self, archive: ArchiveReader, roster: Roster, locator: LiveLocator, watch: Watch) -> None:
        self.stations = UsableStations(archive, roster)
        self.places: dict[str, PlaceVisibility] = {}  # by id
        self.is_settled = False  # the history is long enough for the checks
        self._sites, self._locator, self._watch = roster.sites, locator, watch
        self._history, self._next_place = WindowHistory(), 0
        self._predictions = Predictions()
        self._drawn_for: StationModels | None = None
        self._gates: dict[str, LagGates] = {}
        self._searched_ns = 0  # how far every usable station's data has been searched
        self._unlocated: dict[str, list[int]] = {}
        self._spells_ns: dict[str, tuple[int, int]] = {}  # when such lightning was first and last found

    def remember(self, found: Found, now_ns: int) -> list[int]:
        """Returns the recent windows that are evidence. One that was not searched is none, unless too few listened."""
        sites, added = {row.name: row.site for row in self._sites.rows}, []
        for window, (triggers, listening, strokes, _) in found.items():
            is_evidence = listening.any() and (strokes is not None or np.count_nonzero(listening) < FEWEST_STATIONS)
            if is_evidence and abs(window - window_of(now_ns)) <= SPAN_S:
                self._history.add(window, triggers, listening, strokes or (), sites)
                added.append(window)
        return added

    def review(self, now_ns: int, host_s: float) -> None:
        """Bring `places` up to date, and keep those in doubt that may have lightning that cannot be located."""
        recent, places = self._history.recent(now_ns, len(self._sites.rows)), [w.place for w in self._watch.places]
        usable = self.stations.review(recent, self._locator.reports(), self._locator.propagation, now_ns, host_s)
        before_ns, self._searched_ns = self._searched_ns, int(recent.located_ns[usable.site].min(initial=now_ns))
        self._watch.lag_ns = max(0, now_ns - self._searched_ns - _USUAL_LAG_NS)
        self.is_settled = bool(recent.listened_s.max(initial=0) >= SPAN_S / 2)
        conditions = Conditions(usable.listening, recent.clock_sigma_ns[usable.site], usable.reach_m)
        self._detection = partial(self._locator.expected_detection, usable.site, conditions)
        for place in self._predictions.renew(places, usable, self._detection, host_s):
            self._gates.pop(place.id, None)
        for _ in range(min(len(places), max(_PLACES_AT_ONCE, len(places) // _REVIEWS_A_ROUND))):
            self._examine(places[self._next_place % len(places)], recent, now_ns)
            self._next_place += 1
        unbroken_ns = recent.unbroken_from_ns(self._searched_ns)
        self.places = {place.id: self._judge(place, usable, unbroken_ns, before_ns) for place in places}

    def _examine(self, place: PlaceConfig, recent: RecentTriggers, now_ns: int) -> None:
        self._unlocated[place.id] = []
        if self._predictions.of[place].shares.placed.max() > 0.01:
            gates = self.gates(place)
            join_share = self.stations.join_share(gates.stations.site[:FEWEST_STATIONS])
            self._unlocated[place.id] = PlaceCheck(gates, recent).hearing_sites(join_share)
        if self._unlocated[place.id]:
            self._watch.doubt(place.id, self._doubt_until_ns(place, now_ns))

    def _doubt_until_ns(self, place: PlaceConfig, now_ns: int) -> int:
        """It counts as a stroke would, unless it is a passing burst at one station: far storms often give those."""
        first_ns, last_ns = self._spells_ns.get(place.id, (0, 0))
        first_ns = first_ns if abs(now_ns - last_ns) < _BURST_HELD_NS else now_ns
        self._spells_ns[place.id] = first_ns, now_ns
        is_burst = len(self._unlocated[place.id]) == 1 and now_ns - first_ns <= SPAN_S * NS_PER_S
        return now_ns + (min(place.all_clear_ns, _BURST_HELD_NS) if is_burst else place.all_clear_ns)

    def gates(self, place: PlaceConfig) -> LagGates:
        """Only for a place that some station can hear."""
        if place.id not in self._gates:
            self._gates[place.id] = LagGates(place, self._predictions.of[place].stations, self._locator.propagation)
        return self._gates[place.id]

    def changed_area(self) -> Callable[[], dict[str, Any]] | None:
        """A job for any thread, which gives the note for the map. None if the last one still holds."""
        if (usable := self._predictions.stations) is None or usable is self._drawn_for:
            return None
        self._drawn_for = usable
        return partial(visible_area, usable, self._detection())

    def _judge(
        self, place: PlaceConfig, usable: StationModels, unbroken_ns: Integers, before_ns: int
    ) -> PlaceVisibility:
        shares = self._predictions.of[place].shares
        detection = float(shares.published.mean())
        if shares.published[_BLIND_POINTS] < ENOUGH:
            return PlaceVisibility(detection, self._why_unseen(place, *self._predictions.of[place]))
        names = [self._sites.rows[site].station for site in self._unlocated.get(place.id, ())]
        if len(names) > 1:
            return PlaceVisibility(0.0, f"{_listed(names)} hear lightning that cannot be located, and it may be here")
        if names:
            return PlaceVisibility(0.0, f"only {names[0]} hears what may be lightning, so its neighbours may be deaf")
        if (from_ns := int(unbroken_ns[usable.site].max())) > before_ns:  # a gap, but perhaps not at its own stations
            from_ns = int(unbroken_ns[self.gates(place).stations.site].max())
        return PlaceVisibility(detection, "", from_ns, self._searched_ns)

    def _why_unseen(self, place: PlaceConfig, shares: DetectionShares, usable: StationModels) -> str:
        heard, placed, _ = (each[_BLIND_POINTS] for each in shares)
        range_m = usable.range_m(place.lat, place.lon)
        nearest = usable.take(np.argsort(range_m)[:FEWEST_STATIONS])
        if placed >= ENOUGH:
            noisy = nearest.site[nearest.noise_per_s > nearest.noise_per_s.max() / 4]
            names = _listed([self._sites.rows[site].station for site in noisy])
            return f"a stroke here could not be told from far storms, or from the noise at {names}"
        if len(usable.site) < FEWEST_STATIONS:
            count = ("no station", "only 1 station", "only 2 stations")[len(usable.site)]
            cause, within_m = f"{count} can be used, and locating needs {FEWEST_STATIONS}", math.inf
        else:
            within_m = 2 * float(np.sort(range_m)[FEWEST_STATIONS - 1])
            # Stations on one roof count as one, so they may all hear and still be too few.
            if heard >= ENOUGH or np.sum((range_m < usable.reach_m / 2) & (usable.listening > 0.8)) >= FEWEST_STATIONS:
                cause = "the stations that hear this place are too close together, or in a line, to place a stroke here"
            elif nearest.listening.max() < 0.8:  # as after a start, when none is to blame
                cause = "the stations have been listening for too little of the time"
            elif nearest.listening.min() < 0.8:
                name = self._sites.rows[nearest.site[nearest.listening.argmin()]].station
                cause = f"{name} has been listening for too little of the time"
            else:
                cause = f"fewer than {FEWEST_STATIONS} stations can hear this far"
        missing = self._missing(place, within_m)
        return f"{cause}: {missing}" if missing else cause

    def _missing(self, place: PlaceConfig, within_m: float) -> str:
        """The nearest stations that cannot be counted on, and why."""
        rows = [row for name in self.stations.exclusions if (row := self._sites.current(name))]
        range_m = distance_bearing(place.lat, place.lon, [row.lat for row in rows], [row.lon for row in rows])[0]
        names = [rows[index].station for index in np.argsort(range_m)[:_MOST_NAMED] if range_m[index] <= within_m]
        return _listed([f"{name} {self.stations.exclusions[name]}" for name in names])
