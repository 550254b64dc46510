"""One place: its recent strokes, the time in which it was not seen, and the state that follows from both."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.utc import format_time, parse_time
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.places.alerts.nearness import HIT_DTYPE, NO_HITS, Hits
from station_daemon.central.places.alerts.unseen import UnseenTime
from station_daemon.central.timekeeping import MAX_LAG_NS

_DOUBTS_JOINED_S = 120


class PlaceVisibility(NamedTuple):
    detection: float  # the share of the strokes there that would be located now
    reason: str = ""  # why the place cannot be seen; empty if it can
    unbroken_from_ns: int = 0  # its stations' data has been searched, without a gap, from then
    searched_ns: int = 0  # until then


class PlaceWatch:
    def __init__(self, place: PlaceConfig) -> None:
        self.place, self.unseen = place, UnseenTime()
        self.doubt_until_ns = 0  # what may have been a stroke holds the all-clear back until then
        self.is_reading_back = False  # earlier strokes are still to come from the archive
        self._hits = self._saved_hit = NO_HITS
        self._visibility = PlaceVisibility(0.0, "central has just started")
        self._doubts: dict[int, float] = {}  # by window, the probability of its likeliest unpublished stroke here

    @property
    def is_warning(self) -> bool:
        return bool(len(self._hits) or len(self._saved_hit))

    @property
    def is_in_view(self) -> bool:
        return not self._visibility.reason

    @property
    def unseen_clear_ns(self) -> int:
        """When the latest stroke that may have been missed would stop counting."""
        return self.unseen.latest.end_ns + self.place.all_clear_ns

    def resume(self, report: Mapping[str, Any]) -> None:
        """Keep up the warning of a saved report, until the strokes behind it have been read back."""
        if report["state"] == "warning":
            distance_m, bearing_deg = min(abs(report["nearest_km"]) * 1000, 2e7), report["bearing_deg"] % 360
            hit = (0, parse_time(report["last_stroke"]), distance_m, bearing_deg, False)
            self._saved_hit = np.array([hit], HIT_DTYPE)

    def add(self, hits: Hits, now_ns: int) -> None:
        if len(hits):
            hits["time_ns"] = np.minimum(hits["time_ns"], now_ns)
            self.remove(hits["key"])
            self._hits = np.concatenate([self._hits, hits])
            self._saved_hit = self._saved_hit[self._saved_hit["time_ns"] > hits["time_ns"].max()]

    def add_doubtful(self, window: int, hits: Hits, probability: float, now_ns: int) -> None:
        """Each holds the all-clear back for as long as it is worth. They warn once one is likelier real than not."""
        self._doubts = {each: p for each, p in self._doubts.items() if abs(each - window) < _DOUBTS_JOINED_S}
        self._doubts[window] = probability
        self.doubt(min(int(hits["time_ns"].max()), now_ns) + round(self.place.all_clear_ns * min(2 * probability, 1)))
        if math.prod(1 - p for p in self._doubts.values()) < 0.5:
            self.add(hits, now_ns)

    def doubt(self, until_ns: int) -> None:
        self.doubt_until_ns = max(until_ns, self.doubt_until_ns)

    def remove(self, keys: NDArray[np.int64]) -> None:
        if len(self._hits) and len(keys):
            self._hits = self._hits[~np.isin(self._hits["key"], keys)]

    def expire(self, now_ns: int) -> None:
        if self.is_warning:
            self._hits = self._hits[self._hits["time_ns"] > now_ns - self.place.all_clear_ns]
            self._saved_hit = self._saved_hit[abs(now_ns - self._saved_hit["time_ns"]) < self.place.all_clear_ns]

    def follow(self, visibility: PlaceVisibility, now_ns: int) -> None:
        if not visibility.reason:
            if self.unseen.judged_ns > now_ns + MAX_LAG_NS:  # the stations' time has gone back
                self.unseen = UnseenTime()
            from_ns = visibility.unbroken_from_ns if self.is_in_view else visibility.searched_ns
            self.unseen.see(from_ns, visibility.searched_ns)
            self.doubt_until_ns = min(self.doubt_until_ns, now_ns + self.place.all_clear_ns)
        self._visibility = visibility

    def _why_not_clear(self, now_ns: int) -> str | None:
        if self._visibility.reason:
            return self._visibility.reason
        if self.is_warning:
            return None
        if self.is_reading_back:
            return "central is still reading the recent strokes from its archive"
        if now_ns < self.doubt_until_ns:
            return "there may have been a stroke here, but it was too doubtful to report"
        return self.unseen.reason if now_ns < self.unseen_clear_ns else None

    def report(self, now_ns: int) -> dict[str, Any]:
        """The place's payload, but for its forecast and time."""
        place, reason = self.place, self._why_not_clear(now_ns)
        hits = self._hits if len(self._hits) else self._saved_hit
        state = "warning" if len(hits) else "unknown" if reason else "all_clear"
        nearest = hits[hits["distance_m"].argmin()] if len(hits) else None
        last_ns = int(max(hits["time_ns"].max(), self._saved_hit["time_ns"].max(initial=0))) if len(hits) else None
        clear_ns = max(self.unseen_clear_ns, self.doubt_until_ns, last_ns + place.all_clear_ns if last_ns else 0)
        return {
            "id": place.id,
            "name": place.name,
            "lat": place.lat,
            "lon": place.lon,
            "radius_km": place.radius_km,
            "all_clear_minutes": place.all_clear_minutes,
            "state": state,
            "reason": reason,
            "detection": round(self._visibility.detection, 2),
            "strokes": None if state == "unknown" else len(hits),
            "ground_strokes": None if state == "unknown" else int(np.count_nonzero(hits["is_ground"])),
            "nearest_km": None if nearest is None else round(float(nearest["distance_m"]) / 1000, 1),
            "bearing_deg": None if nearest is None else round(float(nearest["bearing_deg"])) % 360,
            "last_stroke": None if last_ns is None else format_time(last_ns),
            "all_clear_at": format_time(clear_ns) if self.is_in_view and clear_ns > now_ns else None,
        }
