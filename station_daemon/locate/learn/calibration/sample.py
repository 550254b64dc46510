"""The strokes that calibration is fitted to, and the algebra of what their own fits leave unexplained."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.arrays import Floats, Integers, Records
from station_daemon.locate.jit.rows import join_rows, new_rows
from station_daemon.locate.learn.calibration.terms import PathRow

_MOST_PICKS = 24  # of a stroke: the earliest
_STROKES_A_REGION = 60  # more would only repeat that region's path errors
_HOLD_OUT_ONE_IN = 5


class StrokeTable(NamedTuple):
    """A row for each stroke, by region, padded with paths that are not `used`."""

    paths: Records
    used: NDArray[np.bool_]

    def basis(self, weight: Floats) -> tuple[Floats, Floats]:
        """For each stroke, an orthonormal basis of the weighted errors that its place and time would absorb.

        Also the logarithm of the volume that they span.
        """
        basis: list[Floats] = []
        log_volume = np.zeros(len(weight))
        for column in (1.0, self.paths["east"], self.paths["north"]):
            vector = column * np.sqrt(weight)
            for earlier in basis:
                vector -= earlier * np.sum(earlier * vector, axis=1, keepdims=True)
            length = np.maximum(np.linalg.norm(vector, axis=1), 1e-30)
            basis.append(vector / length[:, None])
            log_volume += np.log(length)
        return np.stack(basis, axis=2), log_volume


def projected(basis: Floats, weighted: Floats) -> Floats:
    """What would be left of weighted errors once each stroke was fitted again."""
    return np.asarray(weighted - np.einsum("skb,sb->sk", basis, np.einsum("skb,sk->sb", basis, weighted)))


def _runs(labels: Integers) -> tuple[Integers, Integers]:
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    return starts, np.diff(starts, append=len(labels))


class StrokeSample:
    """The newest strokes of each region. A window that is located again, with late stations, replaces itself."""

    def __init__(self) -> None:
        self._paths = new_rows(PathRow, 0)
        self._fresh: dict[int, Records] = {}
        self._serial = self.fresh_strokes = self.strokes = 0

    def note(self, window: int, paths: Records, strokes: int) -> None:
        """`paths` are of that many strokes, numbered from 0."""
        paths["stroke"] += self._serial
        self._fresh[window] = paths
        self._serial, self.fresh_strokes = self._serial + strokes, self.fresh_strokes + strokes

    def forget(self, station: int) -> None:
        self._paths = self._paths.compress(self._paths["station"] != station)
        self._fresh = {window: paths.compress(paths["station"] != station) for window, paths in self._fresh.items()}

    def tables(self, most_strokes: int) -> tuple[StrokeTable, StrokeTable]:
        """The strokes to fit, and those that are held out to judge the fit."""
        kept = self._paths.compress(~np.isin(self._paths["window"], list(self._fresh)))
        paths, self._fresh, self.fresh_strokes = join_rows([kept, *self._fresh.values()]), {}, 0
        starts, counts = _runs(paths["stroke"])
        informative = np.flatnonzero(counts > 3)[::-1]
        by_region = informative[np.argsort(paths["region"][starts[informative]], kind="stable")]
        firsts, sizes = _runs(paths["region"][starts[by_region]])
        chosen = by_region[np.arange(len(by_region)) - np.repeat(firsts, sizes) < _STROKES_A_REGION]
        if len(chosen) > most_strokes:
            chosen = chosen[chosen >= np.sort(chosen)[-most_strokes]]
        self._paths = paths.compress(np.repeat(np.isin(np.arange(len(starts)), chosen), counts))
        self.strokes = len(chosen)

        def table(strokes: Integers) -> StrokeTable:
            columns = np.arange(min(counts[strokes].max(initial=4), _MOST_PICKS))
            used = columns < counts[strokes, None]
            return StrokeTable(paths.take(starts[strokes, None] + columns * used), used)

        held_out = paths["stroke"][starts[chosen]] % _HOLD_OUT_ONE_IN == 0
        return table(chosen[~held_out]), table(chosen[held_out])
