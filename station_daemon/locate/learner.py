"""Feeds located windows to everything that learns from them, each window once."""

from typing import Any, NamedTuple

import numpy as np

from station_daemon.locate.calibration import Calibration
from station_daemon.locate.hearing import Hearing
from station_daemon.locate.kernels.scene import PICKED
from station_daemon.locate.network import Network
from station_daemon.locate.placement import PlacementCheck, sightings
from station_daemon.locate.search import Outcome, Records
from station_daemon.locate.seconds import SecondsCheck

_SETTLE_WINDOWS = 2  # a window is learnt from once slower stations have had this long
_LONGEST_SILENCE_S = 60
_FIRST_LESSON, _LONGEST_LESSON = 15, 500  # strokes; lessons start short so that learning starts fast
_LESSON_EVERY_S = 60
_FEWEST_TO_BLAME = 5  # with fewer stations listening, any of them would explain the misfit


class _Window(NamedTuple):
    stations: Records
    span_s: float
    outcome: Outcome | None
    sightings: Records | None


class Learner:
    def __init__(self, calibration: Calibration, state: dict[str, Any]) -> None:
        self.calibration, self.hearing = calibration, Hearing(state.get("hearing"))
        self.seconds, self.placement = SecondsCheck(), PlacementCheck()
        self.seconds.seconds_off = dict(state.get("seconds_off", []))
        self.placement.misplaced_m = dict(state.get("misplaced_m", []))
        self._strokes_seen: int = state.get("strokes_seen", 0)
        self._pending: dict[int, _Window] = {}
        self._learnt: int | None = None
        self._lesson: list[tuple[Records, Records]] = []
        self._lesson_strokes = self._lesson_s = self._listening = 0

    def state(self) -> dict[str, Any]:
        return {
            "hearing": self.hearing.state(),
            "calibration": self.calibration.state() if self.calibration.learning else None,
            "seconds_off": [list(pair) for pair in self.seconds.seconds_off.items()],
            "misplaced_m": [list(pair) for pair in self.placement.misplaced_m.items()],
            "strokes_seen": self._strokes_seen,
        }

    def forget(self, station: int, delay_m: float = 0.0) -> None:
        """What was seen of a station before it moved says nothing of it now."""
        self.placement.forget(station)
        self.calibration.forget(station, delay_m)
        self._drop_lesson()

    def _drop_lesson(self) -> None:
        self._pending = {key: window._replace(sightings=None) for key, window in self._pending.items()}
        self._lesson, self._lesson_strokes, self._lesson_s = [], 0, 0

    def note(self, window: int, stations: Records, span_s: float, outcome: Outcome | None) -> None:
        """Takes over the outcome's visits. A window that comes again replaces itself, unless it has been learnt."""
        if self._learnt is not None and window <= self._learnt:
            return
        seen = None
        if outcome is not None and len(outcome.visits):
            seen = sightings(outcome.visits, outcome.solutions, stations["reach_m"])
            self.calibration.undo(outcome.visits)
        self._pending[window] = _Window(stations, span_s, outcome, seen)

    def advance(self, network: Network, window: int, final: bool = False) -> bool:
        """Learn from the windows that have settled. Gives whether more than the rates has changed."""
        settled = sorted(key for key in self._pending if final or key <= window - _SETTLE_WINDOWS)
        for key in settled:
            self._take(key, self._pending.pop(key))
        faults = dict(self.seconds.seconds_off)
        if self._learnt is not None and (settled or final):
            self.seconds.check(network, self._learnt, now=final)
        enough = min(max(_FIRST_LESSON, self._strokes_seen // 2), max(_LONGEST_LESSON, 4 * len(network)))
        overdue = self._lesson_s >= _LESSON_EVERY_S and self._lesson_strokes >= _FIRST_LESSON
        if self._lesson and (self._lesson_strokes >= enough or overdue or final):
            self._study(network)
            return True
        return faults != self.seconds.seconds_off

    def _take(self, key: int, window: _Window) -> None:
        elapsed_s = 1 if self._learnt is None else min(key - self._learnt, _LONGEST_SILENCE_S)
        self._learnt, self._lesson_s = key, self._lesson_s + elapsed_s
        strokes = window.outcome.expected_strokes if window.outcome else 0.0
        self.hearing.learn_rates(window.stations, window.span_s, elapsed_s, strokes)
        if window.outcome and window.sightings is not None:
            window.outcome.visits["stroke"] += self._lesson_strokes
            self._lesson.append((window.outcome.visits, window.sightings))
            self._lesson_strokes += len(window.outcome.solutions)
            self._listening = int(np.sum(window.stations["role"] >= PICKED))

    def _study(self, network: Network) -> None:
        visits, seen = (np.concatenate(part) for part in zip(*self._lesson, strict=True))
        self._strokes_seen += self._lesson_strokes
        self._lesson, self._lesson_strokes, self._lesson_s = [], 0, 0
        faulty = [*self.placement.misplaced_m, *self.seconds.seconds_off]
        self.hearing.learn_reach(visits[~np.isin(visits["station"], faulty)] if faulty else visits)
        fault = self.placement.learn(network, seen, self._listening >= _FEWEST_TO_BLAME, self.calibration.learning)
        if fault is None:
            if self.calibration.learning:
                self.calibration.learn(visits)
            return
        self._drop_lesson()
        if fault.misplaced_m:
            self.calibration.restart()
        else:
            station = np.array([fault.station])
            self.calibration.forget(
                fault.station, float(self.calibration.correction_m(station, np.zeros(1))[0]) + fault.late_m
            )
