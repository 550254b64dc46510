"""Recent strokes, each weighed as its share of a flash, since networks differ in how many of those they find."""

from typing import NamedTuple, Self

import numpy as np

from station_daemon.basics.arrays import Floats, Integers
from station_daemon.nowcast.sphere import gathered, group_means

_FLASH_KM, _FLASH_MIN = 15.0, 2 / 60  # strokes count less and less as one flash, up to this far apart
_MOST_BETWEEN = 100  # strokes elsewhere, between two of one flash; it bounds the work
_PATCH_KM = 3.0
_MOST_APART = 300  # in a minute; more strokes than this are gathered into patches


class Lightning(NamedTuple):
    """A row is one solution of one stroke or, under a busy sky, a patch of them."""

    points: Floats
    times_min: Floats
    flashes: Floats  # how many it counts as
    strokes: Floats
    weights: Floats  # the chance that it was here, and not at its other solution

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        return cls(*map(np.concatenate, zip((np.empty((0, 3)), *[np.empty(0)] * 4), *parts, strict=True)))

    def take(self, rows: Integers | slice) -> Self:
        return type(self)(*(column[rows] for column in self))

    def between(self, start_min: float, end_min: float) -> Self:
        """Of single strokes, which are in order of time."""
        return self.take(slice(*np.searchsorted(self.times_min, [start_min, end_min])))

    def likelier(self) -> Self:
        """Without the mirror images."""
        return self if (self.weights >= 0.5).all() else self.take(np.flatnonzero(self.weights >= 0.5))


def _flashes(strokes: Lightning) -> Floats:
    """Strokes of one place and moment count as their weights together, up to 1. They are in order of time."""
    (x, y, z), times_min, weights = strokes.points.T.copy(), strokes.times_min, strokes.weights
    together = weights.copy()
    for step in range(1, min(len(x), _MOST_BETWEEN + 1)):
        apart = ((times_min[step:] - times_min[:-step]) / _FLASH_MIN) ** 2
        if apart.min() >= 1:
            break
        apart += sum((axis[step:] - axis[:-step]) ** 2 for axis in (x, y, z)) / _FLASH_KM**2
        sameness = np.maximum(1 - apart, 0)
        together[step:] += sameness * weights[:-step]
        together[:-step] += sameness * weights[step:]
    return weights / np.maximum(together, 1)


class RecentLightning:
    """Minutes are counted from the origin of the strokes' times."""

    def __init__(self) -> None:
        self.strokes: dict[int, Lightning] = {}  # by minute
        self._weighed: dict[int, tuple[Lightning, Lightning]] = {}  # single strokes, and patches

    def put(self, minute: int, times_min: Floats, points: Floats, weights: Floats) -> None:
        for touched in (minute - 1, minute, minute + 1):  # a flash may straddle two minutes
            self._weighed.pop(touched, None)
        self.strokes.pop(minute, None)
        if len(rows := np.flatnonzero(weights > 0)):
            strokes = Lightning(points, times_min, weights, np.ones(len(points)), weights)
            self.strokes[minute] = strokes.take(rows[np.argsort(times_min[rows], kind="stable")])

    def keep(self, minutes: range) -> None:
        self.strokes = {minute: held for minute, held in self.strokes.items() if minute in minutes}
        self._weighed = {minute: held for minute, held in self._weighed.items() if minute in minutes}

    def of(self, first: int, last: int, *, as_patches: bool = False) -> Lightning:
        """These minutes, and those between them."""
        held = [minute for minute in range(first, last + 1) if minute in self.strokes]
        self._weighed |= {minute: self._weigh(minute) for minute in held if minute not in self._weighed}
        return Lightning.joined(*(self._weighed[minute][as_patches] for minute in held))

    def _weigh(self, minute: int) -> tuple[Lightning, Lightning]:
        own = self.strokes[minute]
        before, after = (
            self.strokes.get(other, own.take(slice(0))).between(minute - _FLASH_MIN, minute + 1 + _FLASH_MIN)
            for other in (minute - 1, minute + 1)
        )
        flashes = _flashes(Lightning.joined(before, own, after))[len(before.points) :][: len(own.points)]
        own = own._replace(flashes=flashes)
        if len(flashes) <= _MOST_APART:
            return own, own
        patches = gathered(own.points, _PATCH_KM, _MOST_APART)
        means, totals = group_means(patches, np.column_stack([own.points, own.times_min - minute]), flashes)
        weights, strokes = group_means(patches, own.weights[:, None], own.strokes)
        return own, Lightning(means[:, :3], minute + means[:, 3], totals, strokes, weights[:, 0])
