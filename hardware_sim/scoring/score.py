"""A run's figures, each beside its limits."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hardware_sim.scoring.matching import Match
from hardware_sim.scoring.outcome import RunResult
from station_daemon.records import FEWEST_STATIONS


class ScoreLine(NamedTuple):
    key: str  # as in [limits], less min_ or max_
    name: str
    value: float | None  # None where there was nothing to measure
    unit: str
    basis: str
    low: float | None
    high: float | None

    @property
    def limited(self) -> bool:
        return self.low is not None or self.high is not None

    @property
    def missed(self) -> bool:
        """A limit on something that could not be measured is missed."""
        if self.value is None:
            return self.limited
        return (self.low is not None and self.value < self.low) or (self.high is not None and self.value > self.high)

    @property
    def shown(self) -> str:
        if self.value is None or math.isinf(self.value):
            return "none" if self.value is None else "never"
        digits = {"%": 1, "m": 0, "s": 2}[self.unit]
        return f"{self.value:,.{digits}f} {self.unit}"

    @property
    def limit(self) -> str:
        if self.low is not None and self.high is not None:
            return f"{self.low:g} to {self.high:g} {self.unit}"
        if self.low is not None:
            return f"at least {self.low:g} {self.unit}"
        return "" if self.high is None else f"at most {self.high:g} {self.unit}"


_Measure = tuple[float | None, str, str]


def _share(part: int, whole: int, of_what: str) -> _Measure:
    return 100 * part / whole if whole else None, "%", f"{part:,} of {whole:,} {of_what}"


def _quantile(values: Sequence[float], share: float, unit: str, basis: str) -> _Measure:
    return float(np.quantile(values, share, method="inverted_cdf")) if values else None, unit, basis


def _source_measures(matches: Sequence[Match]) -> dict[str, tuple[str, _Measure]]:
    """What central left unknown counts as wrong."""
    typed = sum(match.stroke.type == ("cloud" if match.truth.cloud else "ground") for match in matches)
    ground = [match for match in matches if not match.truth.cloud]
    ratios = [(match.stroke.peak_current_ka or 0) / match.truth.current_ka for match in ground]
    errors = [100 * abs(abs(ratio) - 1) for ratio in ratios if ratio]
    basis = f"median, of {len(errors):,} ground strokes with a current"
    if any(match.stroke.current_assumed for match in ground):
        basis += " on an assumed scale"
    right_signs = sum(ratio > 0 for ratio in ratios)
    return {
        "right_type_percent": ("Right type", _share(typed, len(matches), "matched")),
        "right_polarity_percent": ("Right polarity", _share(right_signs, len(ground), "ground strokes")),
        "median_current_error_percent": ("Current error", _quantile(errors, 0.5, "%", basis)),
    }


def _measures(outcome: RunResult) -> dict[str, tuple[str, _Measure]]:
    matches, truths, stations = outcome.matches, outcome.truth.strokes, outcome.stations.values()
    near = [match for match in matches if outcome.truth.hearers.get(match.truth, 0) >= FEWEST_STATIONS]
    errors_m = [match.error_m for match in near]
    audible, found = sum(map(outcome.audible, truths)), sum(outcome.audible(match.truth) for match in matches)
    ambiguous, second = sum(match.stroke.ambiguous for match in matches), sum(match.is_second for match in matches)
    lost, heard = sum(station.lost for station in stations), sum(station.heard for station in stations)
    inside = sum(match.ellipses <= 1 for match in matches)
    error_basis = "to the nearer solution" if ambiguous else "from the true place"
    truth_second = f"; the truth was the second in {second:,}" if ambiguous else ""
    latency_basis = "from stroke to MQTT" + ("" if outcome.live else ", less computing time")
    return {
        "found_percent": ("Found", _share(found, audible, f"heard by {outcome.enough_stations} or more stations")),
        "detected_percent": ("Detected", _share(len(matches), len(truths), "strokes, however faint")),
        "false_percent": ("False", _share(len(outcome.false), len(outcome.false) + len(matches), "located")),
        "median_error_m": ("Median error", _quantile(errors_m, 0.5, "m", error_basis)),
        "p95_error_m": ("95% error", _quantile(errors_m, 0.95, "m", error_basis)),
        "in_ellipse_percent": ("In the ellipse", _share(inside, len(matches), "matched; half should be")),
        "ambiguous_percent": ("Two solutions", _share(ambiguous, len(matches), f"matched{truth_second}")),
        "p95_latency_s": ("95% latency", _quantile(outcome.latencies_s, 0.95, "s", latency_basis)),
        "lost_percent": ("Triggers lost", _share(lost, heard, "heard by a working station")),
        **_source_measures(near),
    }


def score(outcome: RunResult) -> list[ScoreLine]:
    limits = outcome.scenario.limits
    return [
        ScoreLine(key, name, *measure, getattr(limits, f"min_{key}", None), getattr(limits, f"max_{key}", None))
        for key, (name, measure) in _measures(outcome).items()
    ]


def verdict(figures: Sequence[ScoreLine]) -> str:
    limited, missed = sum(figure.limited for figure in figures), sum(figure.missed for figure in figures)
    if not limited:
        return "No limits set"
    return f"Failed: {missed} of {limited} limits missed" if missed else f"Passed: {limited} of {limited} limits met"


def score_table(figures: Sequence[ScoreLine]) -> str:
    limit_width = max(len(figure.limit) for figure in figures)
    lines = []
    for figure in figures:
        mark = "MISSED" if figure.missed else "ok" if figure.limited else ""
        judged = f"{mark:<6}  {figure.limit:<{limit_width}}  " if limit_width else ""
        lines.append(f"{figure.name:<14} {figure.shown:>9}  {judged}{figure.basis}")
    return "\n".join(lines)
