"""The sources of the last windows, each with its probability. They are not saved, as a storm soon repeats them."""

import math

import numpy as np

from station_daemon.basics.arrays import Records
from station_daemon.locate.jit.rows import join_rows, new_rows
from station_daemon.locate.model.source_rates import PATTERN_PICKS
from station_daemon.locate.model.travel import M_PER_S
from station_daemon.locate.model.workspace import NEAR_FIELDS, CandidateRow, EarlierSources, MemberRow
from station_daemon.locate.tuning import Tuning

_MOST_SOURCES, _LEAST_PROBABILITY = 1500, 0.01  # bounds on the work
_SURE_PROBABILITY = 0.5
_FRESH_SHARE = 0.05  # of the memory: a source predicts most for this long, and then as one over its age


class RecentSources:
    def __init__(self, tuning: Tuning) -> None:
        self._tuning = tuning
        self._since = math.inf  # the window from which nothing is missing
        self._windows = np.empty(0, np.int64)
        self._sources, self._patterns = new_rows(CandidateRow, 0), new_rows(MemberRow, (0, PATTERN_PICKS))

    def note(self, window: int, start_m: float, sources: Records, members: Records) -> None:
        """A window that comes again replaces itself. `start_m` is when it begins, in its sources' time."""
        sources = sources.compress(sources["probability"] > _LEAST_PROBABILITY)
        kept = np.flatnonzero(self._windows != window)[-_MOST_SOURCES:]
        self._since = self._windows[kept].min() if len(kept) == _MOST_SOURCES else min(self._since, window)
        sources["first_m"] -= start_m
        sources["members"] = np.minimum(sources["members"], PATTERN_PICKS)
        patterns = members.take(sources["first_member"][:, None] + np.arange(PATTERN_PICKS), mode="clip")
        self._windows = np.append(self._windows[kept], np.full(len(sources), window))
        self._sources = join_rows([self._sources.take(kept), sources])
        self._patterns = join_rows([self._patterns.take(kept, axis=0), patterns])

    def before(self, window: int, start_m: float) -> EarlierSources:
        """The sources of earlier windows, in this one's time, as a `Pool` holds them."""
        tuning, age_s = self._tuning, window - self._windows
        rows = np.flatnonzero((age_s > 0) & (age_s < 3 * tuning.memory_s))
        sources, age_s = self._sources.take(rows), age_s[rows]
        sources["first_m"] += start_m - age_s * M_PER_S
        sources["first_member"] = rows * PATTERN_PICKS
        fresh_s = _FRESH_SHARE * tuning.memory_s
        remembered_s = np.clip(window - self._since, fresh_s, tuning.memory_s)
        per_s = np.exp(-age_s / tuning.memory_s) / (age_s + fresh_s) / np.log1p(remembered_s / fresh_s)
        sources["predicted_per_m"] = sources["probability"] * per_s / M_PER_S
        # The rates are those of strokes that no flash supports. Sure strokes show how many come so.
        near, lone = sources["far"] == 0, sources["lone_share"]
        lone = lone[near & (sources["probability"] > _SURE_PROBABILITY) & np.isfinite(lone)]
        lone_share = (lone.sum() + tuning.lone_strokes * tuning.lone_prior) / (len(lone) + tuning.lone_prior)
        sources["predicted_per_m"] *= np.where(near, max(lone_share, tuning.lone_strokes), 1)
        by_z = sources.take(np.flatnonzero(near)[np.argsort(sources["z"][near])])
        cells = np.array([by_z[name] for name in NEAR_FIELDS], float)
        return sources.compress(~near | (sources["first_m"] > -M_PER_S)), self._patterns.ravel(), cells
