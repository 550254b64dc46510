"""Storm cells: connected groups of recent lightning, which keep their identity from one forecast to the next."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from station_daemon.basics.arrays import Floats, Integers
from station_daemon.basics.geodesy import east_north
from station_daemon.nowcast.sphere import NEIGHBOUR_STEPS, box_keys, carried, group_means, to_lat_lon

Trend = Literal["new", "growing", "steady", "fading"]

CELL_MIN = 10  # lightning older than this is not part of a cell
_LINK_KM = 8.0  # lightning in touching cubes of this size is one cell; an ordinary cell is about 10 km across
_FEWEST_FLASHES = 2.5
_MOST_CELLS = 2000  # the busiest are kept
_MARGIN_KM = 2.0
_ANGLES_RAD = np.linspace(0, 2 * np.pi, 16, endpoint=False)
_DIRECTIONS = np.stack([np.sin(_ANGLES_RAD), np.cos(_ANGLES_RAD)], axis=-1)
_TRACK_STEP_MIN, _TRACK_POINTS = 5, 13  # an hour
AHEAD_STEPS_MIN = (10, 20, 30)


class Patches(NamedTuple):
    """Recent lightning: single strokes or, under a busy sky, those of one minute and a few kilometres."""

    struck: Floats  # where it was
    points: Floats  # where it has drifted to by now
    velocities_km_h: Floats  # NaN where the drift is not known
    ages_min: Floats
    strokes: Floats
    flashes: Floats  # how many it counts as, if it was here
    weights: Floats  # the chance that it was here, and not at its other solution


@dataclass(frozen=True, slots=True)
class Cell:
    """Places are [lat, lon]."""

    id: str
    lat: float
    lon: float
    outline: list[list[float]]
    speed_km_h: float | None
    heading_deg: float | None  # towards
    trend: Trend
    strokes_per_min: float
    track: list[list[float]]  # oldest first
    ahead: list[list[float]]  # at AHEAD_STEPS_MIN; empty if the motion is not known
    weight: float = 1.0  # the mean of its patches'


def connected_groups(points: Floats) -> Integers:
    """Numbers the groups of points whose cubes touch, from 0."""
    keys, boxes = np.unique(box_keys(points, _LINK_KM), return_inverse=True)
    wanted = keys + NEIGHBOUR_STEPS[:, None]
    found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    step, one = np.nonzero(keys[found] == wanted)
    other, roots = found[step, one], np.arange(len(keys))
    while (roots[one] != roots[other]).any():
        np.minimum.at(roots, np.maximum(roots[one], roots[other]), np.minimum(roots[one], roots[other]))
        while (roots != roots[roots]).any():
            roots = roots[roots]
    groups: Integers = np.unique(roots, return_inverse=True)[1][boxes]
    return groups


def _outlines(points: Floats, groups: Integers, centres: Floats) -> Floats:
    """The polygon of tangents around each group, with a margin. `groups` is sorted."""
    axes = east_north(centres)
    offsets_km = np.einsum("nij,nj->ni", axes[groups], points - centres[groups])
    starts = np.searchsorted(groups, np.arange(len(centres)))
    reach_km = np.maximum.reduceat(offsets_km @ _DIRECTIONS.T, starts) + _MARGIN_KM
    corners = np.linalg.inv(np.stack([_DIRECTIONS, np.roll(_DIRECTIONS, -1, axis=0)], axis=1))
    corners_km = np.einsum("dij,ndj->ndi", corners, np.stack([reach_km, np.roll(reach_km, -1, axis=1)], axis=-1))
    return to_lat_lon(centres[:, None] + corners_km @ axes)


def _trend(later: float, earlier: float) -> Trend:
    """From the flashes in the two halves of CELL_MIN. A change counts beyond two standard errors and a quarter."""
    if not earlier:
        return "new"
    if abs(later - earlier) < max(2 * math.sqrt(later + earlier), (later + earlier) / 8):
        return "steady" if later else "fading"
    return "growing" if later > earlier else "fading"


class CellTracker:
    def __init__(self) -> None:
        self._keys, self._ids = np.empty(0, np.int64), np.empty(0, str)  # the cubes struck so far, and their cells
        self._tracks: dict[str, dict[int, list[float]]] = {}  # by cell, and by the step of the track

    def cells(self, patches: Patches, now_min: float) -> list[Cell]:
        patches, groups = self._group(patches)
        if not len(groups):
            self._keys = self._keys[:0]
            return []
        ones, is_later = np.ones(len(groups)), patches.ages_min < CELL_MIN / 2
        centres, sizes = group_means(groups, patches.points, ones)
        velocities_km_h = group_means(groups, patches.velocities_km_h, ones)[0]
        later, strokes = (
            np.bincount(groups, patches.flashes * is_later),
            np.bincount(groups, patches.strokes * is_later),
        )
        earlier = np.bincount(groups, patches.flashes * ~is_later)
        weights = (np.bincount(groups, patches.weights) / sizes).round(2).tolist()
        ahead = carried(centres[:, None], velocities_km_h[:, None], np.array(AHEAD_STEPS_MIN)[:, None])
        ids = self._identify(patches.struck, groups, now_min)
        self._extend_tracks(ids, patches, groups, now_min)
        columns = to_lat_lon(centres), _outlines(patches.points, groups, centres), to_lat_lon(ahead), velocities_km_h
        cells = []
        for k, (centre, outline, path, (east, north)) in enumerate(
            zip(*(column.round(4).tolist() for column in columns), strict=True)
        ):
            is_known = not math.isnan(east)
            cells.append(
                Cell(
                    id=ids[k],
                    lat=centre[0],
                    lon=centre[1],
                    outline=outline,
                    speed_km_h=round(math.hypot(east, north)) if is_known else None,
                    heading_deg=round(math.degrees(math.atan2(east, north))) % 360 if is_known else None,
                    trend=_trend(later[k], earlier[k]),
                    strokes_per_min=round(float(strokes[k]) / (CELL_MIN / 2), 1),
                    track=list(self._tracks[ids[k]].values()),
                    ahead=path if is_known else [],
                    weight=weights[k],
                )
            )
        return cells

    @staticmethod
    def _group(patches: Patches) -> tuple[Patches, Integers]:
        """The patches that belong to cells, and their cells' numbers: busiest first, and sorted."""
        recent = np.flatnonzero(patches.ages_min < CELL_MIN)
        groups = connected_groups(patches.points[recent])
        sizes = np.bincount(groups, patches.flashes[recent])
        ranks = np.argsort(np.argsort(-sizes, kind="stable"))[groups]
        kept = np.flatnonzero((sizes[groups] >= _FEWEST_FLASHES) & (ranks < _MOST_CELLS))
        kept = kept[np.argsort(ranks[kept], kind="stable")]
        return Patches(*(column[recent[kept]] for column in patches)), ranks[kept]

    def _identify(self, struck: Floats, groups: Integers, now_min: float) -> list[str]:
        """A cell is the earlier one that it shares most lightning with. After a split, the larger part keeps the id."""
        keys, first = np.unique(box_keys(struck, _LINK_KM / 2), return_index=True)
        _, here, before = np.intersect1d(keys, self._keys, assume_unique=True, return_indices=True)
        shared = Counter(zip(groups[first[here]].tolist(), self._ids[before].tolist(), strict=True))
        inherited: dict[int, str] = {}
        taken: set[str] = set()
        for (group, earlier_id), _ in shared.most_common():
            if group not in inherited and earlier_id not in taken:
                inherited[group] = earlier_id
                taken.add(earlier_id)
        ids = [inherited.get(group) or f"c{round(now_min * 60):x}-{group}" for group in range(groups[-1] + 1)]
        self._keys, self._ids = keys, np.array(ids)[groups[first]]
        return ids

    def _extend_tracks(self, ids: list[str], patches: Patches, groups: Integers, now_min: float) -> None:
        """A point of a track is the mean place of the cell's lightning in one step of time."""
        steps = ((now_min - patches.ages_min) // _TRACK_STEP_MIN).astype(np.int64)
        first_step, span = int(steps.min()), int(np.ptp(steps)) + 1
        pairs, members = np.unique(groups * span + steps - first_step, return_inverse=True)
        places = to_lat_lon(group_means(members, patches.struck, np.ones(len(members)))[0]).round(4).tolist()
        tracks = {cell_id: self._tracks.get(cell_id, {}) for cell_id in ids}
        for pair, place in zip(pairs.tolist(), places, strict=True):
            track, step = tracks[ids[pair // span]], first_step + pair % span
            if step not in track or step * _TRACK_STEP_MIN >= now_min - CELL_MIN:  # else it has lost patches to age
                track[step] = place
        self._tracks = {cell_id: dict(sorted(track.items())[-_TRACK_POINTS:]) for cell_id, track in tracks.items()}
