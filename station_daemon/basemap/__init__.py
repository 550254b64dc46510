"""A small world map from Natural Earth (public domain), for the web map and for pictures."""

import gzip
import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

CREDIT = "Made with Natural Earth"
DATA_FILE = Path(__file__).with_name("natural_earth.json.gz")
FORMAT_VERSION = 1
STEPS_PER_DEGREE = 100

Paths = tuple[NDArray[np.float64], ...]


class Town(NamedTuple):
    name: str
    lat: float
    lon: float
    rank: int  # 0 is a world city, 7 a small town


@dataclass(frozen=True, slots=True)
class Basemap:
    """Each path has rows of (lon, lat) in degrees, within -180 to 180; none crosses the date line."""

    land: Paths  # closed rings, holes included (the Caspian): fill them as one path
    lakes: Paths  # closed rings, likewise
    borders: Paths
    towns: tuple[Town, ...]  # the most important first


@cache
def load() -> Basemap:
    extract = json.loads(gzip.decompress(DATA_FILE.read_bytes()))
    land, lakes, borders = (
        tuple(np.reshape(steps, (-1, 2)).cumsum(axis=0) / STEPS_PER_DEGREE for steps in extract[layer])
        for layer in ("land", "lakes", "borders")
    )
    return Basemap(land, lakes, borders, tuple(Town(*town) for town in extract["towns"]))


def within(paths: Paths, west: float, south: float, east: float, north: float) -> Paths:
    """The paths that may show in a box. Across the date line give `east` past 180: longitudes then follow it."""
    return tuple(
        path + np.array([turn, 0.0])
        for path in paths
        if path[:, 1].max() >= south and path[:, 1].min() <= north
        for turn in (-360.0, 0.0, 360.0)
        if path[:, 0].max() + turn >= west and path[:, 0].min() + turn <= east
    )
