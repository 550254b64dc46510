"""Strokes that are too unlikely to publish. They show on the map alone: subscribers would take them for real."""

from collections.abc import Iterable
from typing import Any

from station_daemon.basics.utc import format_time, parse_time
from station_daemon.locate.locator import SHOWN_PROBABILITY
from station_daemon.locate.windows import window_of
from station_daemon.records import Stroke

_MOST_KEPT, _KEPT_S = 500, 1800


class DoubtfulStrokes:
    def __init__(self, saved: Iterable[dict[str, Any]] = ()) -> None:
        self._rows: dict[int, list[dict[str, Any]]] = {}  # by window
        self._noted: list[dict[str, Any]] = list(saved)
        for row in self._noted:
            self._rows.setdefault(window_of(parse_time(row["time"])), []).append(row)

    def replace(self, window: int, strokes: Iterable[Stroke]) -> None:
        """A window that is located again replaces itself, so one that late data has made sure is doubtful no more."""
        self._rows[window] = [
            {
                "time": format_time(stroke.time_ns),
                "lat": round(stroke.lat, 4),
                "lon": round(stroke.lon, 4),
                "semi_major_m": round(min(stroke.semi_major_m, 2e7), 0),
            }
            for stroke in strokes
            if (stroke.probability or 0) > SHOWN_PROBABILITY
        ]

    def changed_note(self, now_ns: int) -> list[dict[str, Any]] | None:
        """None if the last one still holds."""
        newest = window_of(now_ns)
        self._rows = {
            window: rows for window, rows in sorted(self._rows.items()) if rows and abs(newest - window) <= _KEPT_S
        }
        before, self._noted = self._noted, [row for rows in self._rows.values() for row in rows][-_MOST_KEPT:]
        return None if self._noted == before else self._noted
