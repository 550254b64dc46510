"""The storm cell that is nearest to each place."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from station_daemon.basics.geodesy import distance_bearing, vectors_of
from station_daemon.central.config.places import PlaceConfig
from station_daemon.nowcast.cells import Cell

_FURTHEST_KM = 150.0  # beyond a place's radius: over an hour away for the fastest storms


def nearest_cells(cells: Sequence[Cell], places: Sequence[PlaceConfig]) -> dict[str, dict[str, Any]]:
    """By the id of each place that has one near. Distance and bearing are to the cell's centre."""
    if not (cells and places):
        return {}
    place_at, cell_at = (np.array([(each.lat, each.lon) for each in group]).T for group in (places, cells))
    nearest = (vectors_of(*place_at) @ vectors_of(*cell_at).T).argmax(axis=1)
    distances_m, bearings_deg = distance_bearing(*place_at, *cell_at[:, nearest])
    return {
        place.id: {
            "id": cells[index].id,
            "distance_km": round(distance_m / 1000),
            "bearing_deg": round(bearing_deg) % 360,
            "speed_km_h": cells[index].speed_km_h,
            "heading_deg": cells[index].heading_deg,
            "trend": cells[index].trend,
            "weight": cells[index].weight,
        }
        for place, index, distance_m, bearing_deg in zip(
            places, nearest.tolist(), distances_m.tolist(), bearings_deg.tolist(), strict=True
        )
        if distance_m / 1000 <= place.radius_km + _FURTHEST_KM
    }
