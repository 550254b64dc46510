"""The forecast in live central: the archive's strokes in, and notes for the map and each place's outlook out."""

import secrets
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.arrays import Floats
from station_daemon.basics.geodesy import distance_bearing, vectors_of
from station_daemon.basics.utc import format_time
from station_daemon.central.archive.packing import columns_of
from station_daemon.central.archive.writer import Archive
from station_daemon.central.config.places import PlaceConfig
from station_daemon.nowcast.cells import Cell, CellTracker
from station_daemon.nowcast.chance import LEADS_MIN, MINUTE_NS, ChanceModel, Sources, outlook
from station_daemon.nowcast.checks import LATE_MIN, Checks, Sees, nowhere
from station_daemon.nowcast.nowcaster import HISTORY_MIN, Nowcast, Nowcaster, both_solutions
from station_daemon.nowcast.sphere import to_lat_lon, to_points
from station_daemon.records import Stroke

_EVERY_S = 10.0
_MINUTES_READ_AT_ONCE = 15  # after a restart, newest first
_WIDEST_ELLIPSE_M = 25_000.0  # a stroke placed worse than this says little about where its cell is
# The forecast is public, and pairs of solutions would give the stations' places. So the second is rounded to this,
# after a secret shift that changes by the hour.
_MIRROR_STEP_DEG = 0.05
_MOST_SOURCES_SERVED = 10_000
_APPROACHING_FROM, _APPROACHING_UNTIL = 0.3, 0.15  # two levels, so that the flag does not flap
_FURTHEST_CELL_KM = 150.0  # beyond a place's radius: over an hour away for the fastest storms


class PlaceOutlook(NamedTuple):
    """The fields that a place's payload gains."""

    chance: float | None = None
    arrival: str | None = None
    approaching: bool = False
    cell: dict[str, Any] | None = None


class Forecast:
    def __init__(self, archive: Archive) -> None:
        self.outlooks: dict[str, PlaceOutlook] = {}  # by the place's id
        self.cells: list[Cell] = []
        self._archive, self._tracker = archive, CellTracker()
        self._nowcaster = Nowcaster(archive.restored("forecast_checks", Checks))
        self._read: set[int] = set()  # the minutes whose strokes the nowcaster has as they are stored
        self._due_s, self._secret = float("-inf"), secrets.randbits(64)

    def changed(self, strokes: Iterable[Stroke]) -> None:
        """These were stored, revised or retracted."""
        self._read.difference_update({stroke.time_ns // MINUTE_NS for stroke in strokes})

    def step(self, host_s: float, network_ns: int | None, places: Sequence[PlaceConfig], is_sound: bool = True) -> bool:
        """True if it was renewed. `network_ns` is how far the stations have reported, or None while they do not.

        `is_sound` is false while central itself may be missing strokes, or misdating them.
        """
        if network_ns is None:
            self.outlooks, self.cells = {}, []
            self._nowcaster.checks.watch(nowhere)
        elif host_s >= self._due_s:
            self._due_s = host_s + _EVERY_S
            self._read_changes(network_ns // MINUTE_NS)
            is_sound = is_sound and self._archive.count_pending() < 60 * LATE_MIN
            sees = self._archive.restored("visibility", _sight) if is_sound else None
            nowcast, time = self._nowcaster.step(network_ns, sees or nowhere), format_time(network_ns)
            self.cells = self._tracker.cells(nowcast.patches, network_ns / MINUTE_NS)
            self.outlooks = self._outlooks(nowcast, places, network_ns)
            served = _for_browsers(nowcast.sources, nowcast.model)
            with self._archive.transaction():
                self._archive.put_note("forecast", {"time": time, "cells": self.cells})
                self._archive.put_note("forecast_sources", {"time": time, **served})
                if nowcast.has_learnt:
                    self._archive.put_note("forecast_checks", self._nowcaster.checks.state())
            return True
        return False

    def _read_changes(self, now_min: int) -> None:
        wanted = range(now_min, now_min - HISTORY_MIN, -1)
        self._read.intersection_update(wanted)
        for minute in [minute for minute in wanted if minute not in self._read][:_MINUTES_READ_AT_ONCE]:
            strokes = np.concatenate(list(self._archive.chunks(minute * MINUTE_NS, (minute + 1) * MINUTE_NS)))
            columns = columns_of(strokes[strokes["semi_major_m"] <= _WIDEST_ELLIPSE_M])
            shifts = np.random.default_rng([self._secret, minute // 60]).normal(0, _MIRROR_STEP_DEG / 2, 2)
            for name, shift in zip(("alt_lat", "alt_lon"), shifts, strict=True):
                columns[name] = np.round((columns[name] + shift) / _MIRROR_STEP_DEG) * _MIRROR_STEP_DEG
            self._nowcaster.put(minute, *both_solutions(columns))
            self._read.add(minute)

    def _outlooks(self, nowcast: Nowcast, places: Sequence[PlaceConfig], now_ns: int) -> dict[str, PlaceOutlook]:
        lat, lon, radii_km = np.array([(place.lat, place.lon, place.radius_km) for place in places]).reshape(-1, 3).T
        forecast, outlooks = outlook(nowcast.sources, to_points(lat, lon), radii_km, nowcast.model), {}
        cells = nearest_cells(self.cells, places)
        for index, (place, chance) in enumerate(zip(places, forecast.chance.tolist(), strict=True)):
            was_approaching = self.outlooks.get(place.id, PlaceOutlook()).approaching
            approaching = chance >= (_APPROACHING_UNTIL if was_approaching else _APPROACHING_FROM)
            arrival = forecast.arrival(index, now_ns)
            outlooks[place.id] = PlaceOutlook(round(chance, 2), arrival, approaching, cells.get(place.id))
        return outlooks


def _sight(visibility: dict[str, Any]) -> Sees:
    """From the map's grid of expected detection. A point is seen if the four round it are."""
    if not (area := visibility["area"]):
        return nowhere
    is_seen = np.reshape(area["percent"], (area["rows"], area["columns"])) >= visibility["enough_percent"]
    squares = np.pad(is_seen[1:, 1:] & is_seen[1:, :-1] & is_seen[:-1, 1:] & is_seen[:-1, :-1], (0, 1))
    corner, steps = np.array([[area["south"], area["west"]], [area["lat_step"], area["lon_step"]]], float)

    def sees(points: Floats) -> NDArray[np.bool_]:
        indices = np.minimum((to_lat_lon(points) - corner) % 360 // steps, np.subtract(squares.shape, 1))
        return np.asarray(squares[tuple(indices.astype(int).T)])

    return sees


def nearest_cells(cells: Sequence[Cell], places: Sequence[PlaceConfig]) -> dict[str, dict[str, Any]]:
    """By the id of each place that has one near. Distance and bearing are to the cell's centre."""
    if not (cells and places):
        return {}
    place_at, cell_at = (np.array([(each.lat, each.lon) for each in group]).T for group in (places, cells))
    nearest, found = (vectors_of(*place_at) @ vectors_of(*cell_at).T).argmax(axis=1), {}
    ways = np.transpose(distance_bearing(*place_at, *cell_at[:, nearest])).tolist()
    for place, index, (distance_m, bearing_deg) in zip(places, nearest.tolist(), ways, strict=True):
        if distance_m / 1000 <= place.radius_km + _FURTHEST_CELL_KM:
            way = {"distance_km": round(distance_m / 1000), "bearing_deg": round(bearing_deg) % 360}
            own = {name: getattr(cells[index], name) for name in ("speed_km_h", "heading_deg", "trend", "weight")}
            found[place.id] = {"id": cells[index].id, **way, **own}
    return found


def _for_browsers(sources: Sources, model: ChanceModel) -> dict[str, Any]:
    """All that a page needs to work out the chance at a place that it does not disclose."""
    sources = sources.merged(0)  # which is less to send, and does not show each stroke's pair of solutions
    heaviest = np.argsort(-sources.weights, kind="stable")[:_MOST_SOURCES_SERVED]
    columns = to_lat_lon(sources.points).round(3), sources.weights.round(3), sources.velocities_km_h.round()
    constants = model.constants() | {"approaching_from": _APPROACHING_FROM}
    return {"model": constants, "leads_min": LEADS_MIN.tolist(), "sources": np.column_stack(columns)[heaviest].tolist()}
