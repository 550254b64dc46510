"""How past chances turned out: how often each band of them came true, and their skill against the range ring.

The ring knows only the distance to the nearest recent stroke, and gives the chance that such a distance turned out to
have in the same cases. That hindsight makes it a hard yardstick.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.arrays import Floats

RING_MIN = 10  # the ring looks at the lightning of this long
# A stored tally has a column for each band, and then one for each ring. To change these is to change its version.
_BANDS = (0.0, 0.05, 0.15, 0.3, 0.5, 0.7, 1.0)
_RING_STEP_KM, _RINGS = 2.0, 51
_FIRST_RING = len(_BANDS) - 1
_SHAPE = 4, _FIRST_RING + _RINGS  # the rows are sums of cases, of those struck, of chances and of squared errors

_DAYS_KEPT = 30  # that had cases
_FEWEST_OF_EACH = 100  # cases struck and cases not struck; with fewer, the skill is mostly luck


@dataclass(frozen=True, slots=True)
class Record:
    days: Mapping[str, Floats] = field(default_factory=dict)  # a tally for each date

    @classmethod
    def of(cls, state: dict[str, Any]) -> Self:
        days = {day: np.array(tally, float).reshape(_SHAPE) for day, tally in state.items()}
        if not all((tally >= 0).all() for tally in days.values()):
            raise ValueError("the forecast's record is damaged")
        return cls(days)

    def state(self) -> dict[str, Any]:
        return {day: tally.round(4).tolist() for day, tally in self.days.items()}

    def adding(self, day: str, chances: Floats, rings_km: Floats, struck: NDArray[np.bool_]) -> Self:
        if not len(chances):
            return self
        tally = np.array(self.days.get(day, np.zeros(_SHAPE)))
        sums = np.column_stack([np.ones(len(chances)), struck, chances, (chances - struck) ** 2])
        np.add.at(tally.T, np.digitize(chances, _BANDS[1:-1]), sums)
        np.add.at(tally.T, _FIRST_RING + np.minimum(rings_km / _RING_STEP_KM, _RINGS - 1).astype(int), sums)
        others = [(other, held) for other, held in self.days.items() if other != day]
        return type(self)(dict([*others, (day, tally)][-_DAYS_KEPT:]))

    def summary(self) -> dict[str, Any]:
        """What users are shown. It holds no place."""
        bands, rings = np.split(sum(self.days.values(), np.zeros(_SHAPE)), [_FIRST_RING], axis=1)
        cases, struck, _, squared_errors = bands.sum(axis=1).tolist()
        ring_errors = float((rings[1] * (1 - rings[1] / np.maximum(rings[0], 1))).sum())
        has_skill = min(struck, cases - struck) >= _FEWEST_OF_EACH and ring_errors > 0
        return {
            "first_day": min(self.days, default=None),
            "last_day": max(self.days, default=None),
            "cases": round(cases),
            "struck": round(struck),
            "skill": round(1 - squared_errors / ring_errors, 3) if has_skill else None,
            "bands": [_band(*edges, *sums) for edges, sums in zip(pairwise(_BANDS), bands[:3].T.tolist(), strict=True)],
        }


def _band(low: float, high: float, cases: float, struck: float, chances: float) -> dict[str, Any]:
    mean_chance, came_true = (round(total / cases, 3) if cases else None for total in (chances, struck))
    return {"from": low, "to": high, "cases": round(cases), "mean_chance": mean_chance, "came_true": came_true}
