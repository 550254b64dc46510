"""Feeds located windows to everything that learns from them, in batches."""

from typing import Any, NamedTuple

import numpy as np

from station_daemon.basics.arrays import Floats, Records
from station_daemon.locate.cadence import Cadence
from station_daemon.locate.jit.rows import join_rows
from station_daemon.locate.learn.calibration import Calibration
from station_daemon.locate.learn.detection import DetectionModel
from station_daemon.locate.learn.ionosphere import Ionosphere
from station_daemon.locate.learn.placement import PlacementCheck, leave_one_out
from station_daemon.locate.learn.seconds import SecondsCheck
from station_daemon.locate.learn.trigger_rates import Rates
from station_daemon.locate.model.workspace import PICKED
from station_daemon.locate.propagation import Propagation
from station_daemon.locate.search.geometry import Geometry
from station_daemon.locate.search.window import Association

_SETTLE_WINDOWS = 2  # a window is learnt from once slower stations have had this long
_LONGEST_SILENCE_S = 60
_CADENCE = Cadence(first=15, growth=1 / 2, largest=500, largest_a_station=4, longest_wait_s=60)
_FEWEST_TO_BLAME = 5  # with fewer stations listening, any of them would explain the misfit


class _NotedWindow(NamedTuple):
    stations: Records
    counts: dict[str, Floats]
    span_s: float
    found: Association | None
    current: bool = True  # False once a station has moved since


class Learner:
    def __init__(self, calibration: Calibration, state: dict[str, Any]) -> None:
        self.calibration, self.rates = calibration, Rates(state.get("rates", {}))
        self.detection = DetectionModel(state.get("detection", {}))
        self.ionosphere = Ionosphere(state.get("ionosphere", {}))
        self.seconds, self.placement = SecondsCheck(), PlacementCheck()
        self.seconds.seconds_off = dict(state.get("seconds_off", []))
        self.placement.misplaced_m = dict(state.get("misplaced_m", []))
        self._strokes_seen = int(state.get("strokes_seen", 0))
        self._pending: dict[int, _NotedWindow] = {}
        self._learnt: int | None = None
        self._batch: list[Association] = []
        self._batch_strokes = self._batch_s = self._listening = 0

    def state(self) -> dict[str, Any]:
        return {
            "rates": self.rates.state(),
            "detection": self.detection.state(),
            "ionosphere": self.ionosphere.state(),
            "calibration": self.calibration.state() if self.calibration.learning else None,
            "seconds_off": [list(pair) for pair in self.seconds.seconds_off.items()],
            "misplaced_m": [list(pair) for pair in self.placement.misplaced_m.items()],
            "strokes_seen": self._strokes_seen,
        }

    @property
    def propagation(self) -> Propagation:
        return self.ionosphere.applied(self.calibration.propagation)

    def follow(self, geometry: Geometry) -> None:
        self.rates.follow(len(geometry))
        self.detection.follow(len(geometry))
        self.ionosphere.follow(geometry)
        self.calibration.follow(geometry)

    def forget(self, station: int) -> None:
        """What was seen of a station before it moved says nothing of it now."""
        self.placement.forget(station)
        self.detection.forget(station)
        self.calibration.forget(station, 0.0)
        self._drop_batch()

    def _drop_batch(self) -> None:
        self._pending = {key: window._replace(current=False) for key, window in self._pending.items()}
        self._batch, self._batch_strokes, self._batch_s = [], 0, 0

    def note(
        self, window: int, stations: Records, counts: dict[str, Floats], span_s: float, found: Association | None
    ) -> None:
        """Takes over the observations. A window that comes again replaces itself, unless it has been learnt."""
        if self._learnt is None or window > self._learnt:
            self._pending[window] = _NotedWindow(stations, counts, span_s, found)

    def advance(self, geometry: Geometry, window: int, final: bool = False) -> bool:
        """Learn from the windows that have settled. Gives whether more than the rates has changed."""
        settled = sorted(key for key in self._pending if final or key <= window - _SETTLE_WINDOWS)
        for key in settled:
            self._take(key, self._pending.pop(key))
        faults = dict(self.seconds.seconds_off)
        if self._learnt is not None and (settled or final):
            self.seconds.check(geometry, self._learnt, now=final)
        due = _CADENCE.is_due(self._batch_strokes, self._strokes_seen, self._batch_s, len(geometry))
        due = due or (final and bool(self._batch))
        if due:
            self._learn_batch(geometry)
        return self.calibration.advance(final) or due or faults != self.seconds.seconds_off

    def _take(self, key: int, window: _NotedWindow) -> None:
        elapsed_s, found = 1 if self._learnt is None else key - self._learnt, window.found
        self._learnt, self._batch_s = key, self._batch_s + elapsed_s
        self.ionosphere.age(elapsed_s)
        self.rates.learn(window.stations, window.counts, window.span_s, min(elapsed_s, _LONGEST_SILENCE_S))
        if found and len(found.observations) and window.current:
            found.observations["stroke"] += self._batch_strokes
            self._batch.append(found)
            self._batch_strokes += found.strokes
            self._listening = int(np.sum(window.stations["role"] >= PICKED))

    def _learn_batch(self, geometry: Geometry) -> None:
        observations = join_rows([found.observations for found in self._batch])
        solutions = join_rows([found.solutions[: found.strokes] for found in self._batch])
        strengths = join_rows([found.strengths[: found.strokes] for found in self._batch])
        self._strokes_seen += self._batch_strokes
        self._batch, self._batch_strokes, self._batch_s = [], 0, 0
        propagation = self.propagation
        seen = leave_one_out(observations, solutions, self.detection.reach_m, self.calibration.unexplained_m2)
        self.ionosphere.learn_phases(propagation, observations)
        sound = ~np.isin(observations["station"], [*self.placement.misplaced_m, *self.seconds.seconds_off])
        # Where only three stations listen, silence is never seen.
        informative = np.bincount(observations["stroke"], sound)[observations["stroke"]] > 3
        self.detection.note_ranges(observations.compress(sound & ~informative))
        if len(observations := observations.compress(sound & informative)):
            heard = self.detection.learn(observations, strengths.take(np.unique(observations["stroke"])))
            self.ionosphere.learn_late_share(propagation, observations, heard)
        fault = self.placement.learn(geometry, seen, self._listening >= _FEWEST_TO_BLAME, self.calibration.learning)
        if fault is not None:
            self._drop_batch()
            if fault.misplaced_m:
                self.calibration.restart()
            else:
                self.calibration.forget(fault.station, float(self.calibration.delay_m[fault.station]) + fault.late_m)
