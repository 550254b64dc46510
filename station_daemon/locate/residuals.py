"""The algebra of what strokes' own fits leave unexplained, for many strokes at once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.locate.geodesy import Floats
from station_daemon.locate.search import Records

_MOST_PICKS = 20


class PickTable(NamedTuple):
    """A row a stroke, padded with picks that are not `used`. `excess_m` is the residual before any learning."""

    used: NDArray[np.bool_]
    station: NDArray[np.int64]
    range_m: Floats
    east: Floats
    north: Floats
    excess_m: Floats
    clock_m2: Floats


def pick_table(visits: Records) -> PickTable:
    picks = visits[visits["trigger"] >= 0]
    starts = np.flatnonzero(np.diff(picks["stroke"], prepend=-1))
    counts = np.diff(starts, append=len(picks))
    starts, counts = starts[counts > 3], counts[counts > 3]
    used = np.arange(_MOST_PICKS) < counts[:, None]
    rows = starts[:, None] + np.arange(_MOST_PICKS) * used
    return PickTable(
        used, *(picks[name][rows] for name in ("station", "range_m", "east", "north", "residual_m", "clock_m2"))
    )


def absorbed(picks: PickTable, weight: Floats) -> Floats:
    """For each stroke, an orthonormal basis of the weighted errors that its own fit would absorb."""
    basis: list[Floats] = []
    for column in (np.ones_like(weight), picks.east, picks.north):
        vector = column * np.sqrt(weight)
        for earlier in basis:
            vector -= earlier * np.sum(earlier * vector, axis=1, keepdims=True)
        basis.append(vector / np.maximum(np.linalg.norm(vector, axis=1, keepdims=True), 1e-30))
    return np.stack(basis, axis=2)


def left_over(basis: Floats, weighted: Floats) -> Floats:
    return np.asarray(weighted - np.einsum("skb,sb->sk", basis, np.einsum("skb,sk->sb", basis, weighted)))


def fit_two_variances(first: Floats, second: Floats, observed: Floats, weight: Floats) -> tuple[float, float]:
    """Weighted least squares for two coefficients, neither negative."""
    design = np.stack([first, second])
    normal, right = (design * weight) @ design.T, (design * weight) @ observed
    normal[np.diag_indices(2)] *= 1.001
    one, other = np.linalg.solve(normal, right)
    if other < 0:
        return max(float(right[0] / normal[0, 0]), 0.0), 0.0
    if one < 0:
        return 0.0, max(float(right[1] / normal[1, 1]), 0.0)
    return float(one), float(other)
