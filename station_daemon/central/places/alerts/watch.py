"""Every place's warning state, and the messages that keep subscribers up to date with it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from station_daemon.basics.utc import NS_PER_S, format_time
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.places.alerts import discovery
from station_daemon.central.places.alerts.nearness import StrokeSolutions, keys_of
from station_daemon.central.places.alerts.place import PlaceVisibility, PlaceWatch
from station_daemon.central.places.alerts.unseen import UnseenSpan, UnseenTime
from station_daemon.central.places.forecast import PlaceOutlook
from station_daemon.link.mqtt import Message
from station_daemon.records import Stroke

STATE_VERSION = 3
_REVIEW_NS = NS_PER_S  # a new warning does not wait for this
_REPEAT_NS = discovery.REPEAT_S * NS_PER_S
_LATEST_NS = 2**62  # or a damaged time could not be saved again
_UNSEEN = PlaceVisibility(0.0, "central has only just begun to watch this place")


def _area(place: PlaceConfig) -> tuple[float, float, float]:
    return place.lat, place.lon, place.radius_km


def _times_ns(state: Any, place_id: str) -> list[int]:
    """How far a place was judged, the end of its doubt, and then the start and end of each unseen span."""
    if state["version"] > 2:
        times = state["watched"][place_id]
    else:  # which kept only the outages' length, and in version 1 for all places together
        old = state["watched"][place_id] if state["version"] > 1 else [state["watched_ns"], *state["outage"], 0]
        watched_ns, outage_ns, resumed_ns, doubt_until_ns = old
        times = [watched_ns, doubt_until_ns, resumed_ns - outage_ns, resumed_ns]
    return [min(max(int(each_ns), 0), _LATEST_NS) for each_ns in times]


class Watch:
    """`state()` holds no strokes: after a restart, `add` those of the last `lookback_ns`.

    A state that cannot be read raises the usual error of whatever does not fit.
    """

    def __init__(self, places: Sequence[PlaceConfig], state: Any = None) -> None:
        self.reports: dict[str, dict[str, Any]] = {}  # each place's last payload
        self.outlooks: Mapping[str, PlaceOutlook] = {}
        self.lag_ns = 0  # by which strokes come later than usual; they count for that much longer
        self._places: dict[str, PlaceWatch] = {}
        self._removed: set[str] = set()
        self._connected = False
        self._reviewed_ns = self._repeated_ns = 0
        self.configure(places)
        if state is not None:
            self._restore(state)

    def configure(self, places: Sequence[PlaceConfig]) -> None:
        """A place that is new or has changed has no strokes until they are added again."""
        before, self._places = self._places, {}
        for place in places:
            known = before.get(place.id)
            if known and known.place == place:
                self._places[place.id] = known
            else:
                watch = self._places[place.id] = PlaceWatch(place)
                if known and _area(known.place) == _area(place):
                    watch.unseen, watch.doubt_until_ns = known.unseen, known.doubt_until_ns
                    if place.id in self.reports:
                        watch.resume(self.reports[place.id])
        self._removed = (self._removed | before.keys()) - self._places.keys()
        self.reports = {place_id: report for place_id, report in self.reports.items() if place_id in self._places}
        self.lookback_ns = max((place.all_clear_ns for place in places), default=0)
        self.announce()

    def _restore(self, state: Any) -> None:
        if state["version"] > STATE_VERSION:
            raise ValueError(f"it has version {state['version']}, from a newer Sferic")
        self._removed = {*map(str, state["removed"]), *(str(r["id"]) for r in state["places"])} - self._places.keys()
        for report in state["places"]:
            watch = self._places.get(report["id"])
            if watch and _area(watch.place) == (report["lat"], report["lon"], report["radius_km"]):
                judged_ns, watch.doubt_until_ns, *edges_ns = _times_ns(state, report["id"])
                spans = (UnseenSpan(*span) for span in zip(edges_ns[::2], edges_ns[1::2], strict=True))
                watch.unseen = UnseenTime(judged_ns, (span for span in spans if span.start_ns < span.end_ns))
                watch.resume(report)

    @property
    def places(self) -> Iterable[PlaceWatch]:
        return self._places.values()

    def state(self) -> dict[str, Any]:
        return {
            "version": STATE_VERSION,
            "watched": {
                place_id: [watch.unseen.judged_ns, watch.doubt_until_ns]
                + [edge_ns for span in watch.unseen.spans for edge_ns in span[:2]]
                for place_id, watch in self._places.items()
            },
            "places": list(self.reports.values()),
            "removed": sorted(self._removed),
        }

    def add(self, strokes: Sequence[Stroke], now_ns: int) -> None:
        """New and revised strokes. Each counts from its own time: an old one raises nothing."""
        self.retract(stroke.id for stroke in strokes if stroke.revision)  # a revision may have moved one away
        recent = [stroke for stroke in strokes if stroke.time_ns > now_ns - self.lag_ns - self.lookback_ns]
        if not (recent and self._places):
            return
        solutions = StrokeSolutions(recent)
        for watch in self._places.values():
            was_warning = watch.is_warning
            watch.add(solutions.hits(watch.place), now_ns)
            if watch.is_warning and not was_warning:
                self._reviewed_ns = 0

    def add_doubtful(self, window: int, strokes: Sequence[Stroke], now_ns: int) -> None:
        """A window's strokes that were too unlikely to publish. Together they count as the likeliest."""
        if not (strokes and self._places):
            return
        solutions, keys = StrokeSolutions(strokes), keys_of(stroke.id for stroke in strokes).tolist()
        probabilities = {key: stroke.probability or 0 for key, stroke in zip(keys, strokes, strict=True)}
        for watch in self._places.values():
            if len(hits := solutions.hits(watch.place)):
                watch.add_doubtful(window, hits, max(probabilities[key] for key in hits["key"].tolist()), now_ns)
                self._reviewed_ns = 0

    def retract(self, stroke_ids: Iterable[str]) -> None:
        if len(keys := keys_of(stroke_ids)):
            for watch in self._places.values():
                watch.remove(keys)

    def doubt(self, place_id: str, until_ns: int) -> None:
        """Hold a place's all-clear back."""
        self._places[place_id].doubt(until_ns)

    def see(self, visibility: Mapping[str, PlaceVisibility], now_ns: int) -> None:
        """By the place's id. One that is left out cannot be seen."""
        for place_id, watch in self._places.items():
            was_in_view = watch.is_in_view
            watch.follow(visibility.get(place_id, _UNSEEN), now_ns)
            if watch.is_in_view != was_in_view:
                self._reviewed_ns = 0

    def distrust_past(self) -> None:
        """A fault is found some time after it began, so the places that it blinds may have been blind already."""
        for watch in self._places.values():
            if not watch.is_in_view:
                watch.unseen = UnseenTime()

    def set_reading_back(self, is_reading_back: bool) -> None:
        """While earlier strokes are being added, a place that was not all clear already does not become so."""
        for place_id, watch in self._places.items():
            was_clear = self.reports.get(place_id, {}).get("state") == "all_clear" and watch.is_in_view
            watch.is_reading_back = is_reading_back and not was_clear

    def announce(self) -> None:
        """Have the next step send everything: the broker or Home Assistant may have forgotten it."""
        self._announcing = True

    def step(self, now_ns: int, connected: bool) -> list[Message]:
        """What to publish now."""
        self._announcing |= connected != self._connected
        self._connected = connected
        if not self._announcing and abs(now_ns - self._reviewed_ns) < _REVIEW_NS:
            return []
        self._reviewed_ns = now_ns
        everything = self._announcing or abs(now_ns - self._repeated_ns) >= _REPEAT_NS
        messages = [message for watch in self._places.values() if (message := self._review(watch, now_ns, everything))]
        if self._announcing:
            messages += [message for place_id in sorted(self._removed) for message in discovery.removals(place_id)]
            messages += [message for watch in self._places.values() for message in discovery.announcements(watch.place)]
            if connected:
                self._removed.clear()
        if everything:
            self._announcing, self._repeated_ns = False, now_ns
            messages.append(discovery.ONLINE)  # last, or a state retained from before a crash would show as current
        return messages

    def _review(self, watch: PlaceWatch, now_ns: int, even_if_unchanged: bool) -> Message | None:
        place_id = watch.place.id
        watch.expire(now_ns - self.lag_ns)
        outlook = self.outlooks.get(place_id, PlaceOutlook())
        if not (watch.is_in_view or outlook.approaching):
            outlook = PlaceOutlook(cell=outlook.cell)  # a low chance must not reassure where nothing can be seen
        report = watch.report(now_ns) | outlook._asdict()
        if not even_if_unchanged and report.items() <= self.reports[place_id].items():
            return None
        self.reports[place_id] = report | {"time": format_time(now_ns)}
        return discovery.state_message(self.reports[place_id])
