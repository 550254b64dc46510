"""Decides which changes of a place are news. Bad news goes at once; better news has to last first."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from station_daemon.central.config.notify import CONDITIONS, Condition

Report = Mapping[str, Any]  # a place's payload

BLIND_S = 120.0  # a restart or a brief outage is not worth a message
STEADY_S = 60.0  # doubled by each recent relapse
_LONGEST_STEADY_S = 1920.0
_RELAPSE_FORGOTTEN_S = 3600.0


def state_of(report: Report) -> Condition:
    return (
        "warning" if report["state"] == "warning" else "all_clear" if report["state"] == "all_clear" else "cannot_see"
    )


def condition_of(report: Report) -> Condition:
    """The more urgent of the state and the forecast."""
    return "approaching" if report.get("approaching") and report["state"] != "warning" else state_of(report)


class Debounce:
    """One place's condition as people should know it."""

    def __init__(self, announced: Condition = "all_clear") -> None:
        self.announced = announced
        self._seen: Condition | None = None
        self._seen_from_s = self._last_s = self._blind_s = 0.0
        self._steady_s, self._eased_s = STEADY_S, float("-inf")

    def follow(self, seen: Condition, host_s: float) -> None:
        if self._seen == "cannot_see":
            self._blind_s += host_s - self._last_s  # summed, so that a place that is blind on and off is told of too
        if seen != self._seen:
            self._seen, self._seen_from_s = seen, host_s
        self._last_s, lasted_s = host_s, host_s - self._seen_from_s
        if seen != "cannot_see" and lasted_s >= 5 * BLIND_S:
            self._blind_s = 0.0
        if seen == self.announced or (seen == "cannot_see" and self._blind_s < BLIND_S):
            return
        if CONDITIONS.index(seen) > CONDITIONS.index(self.announced):
            is_relapse = host_s - self._eased_s < _RELAPSE_FORGOTTEN_S
            self._steady_s = min(2 * self._steady_s, _LONGEST_STEADY_S) if is_relapse else STEADY_S
            self.announced, self._eased_s = seen, float("-inf")
        elif lasted_s >= self._steady_s:
            self.announced, self._eased_s, self._blind_s = seen, host_s, 0.0


class News(NamedTuple):
    """What to tell of a place. None while a change has yet to last."""

    state: Condition | None  # for those who do not ask for the forecast
    with_forecast: Condition | None


class PlaceChanges:
    """The state is followed by itself too, so that a forecast hides it from nobody."""

    def __init__(self, told: Collection[Condition]) -> None:
        """`told` is what each recipient was last told."""
        self._state = Debounce(max({*told, "all_clear"} - {"approaching"}, key=CONDITIONS.index))
        self._with_forecast = Debounce(max(told, key=CONDITIONS.index))
        self._approach_from_s: float | None = None

    def follow(self, report: Report, host_s: float) -> News:
        state, condition = state_of(report), condition_of(report)
        self._state.follow(state, host_s)
        self._with_forecast.follow(condition, host_s)
        settled = state if self._state.announced == state else None
        if condition != "approaching":
            self._approach_from_s = None
        elif self._approach_from_s is None:
            self._approach_from_s = host_s
        is_approach_new = self._approach_from_s is not None and host_s - self._approach_from_s < STEADY_S
        if self._state.announced == "cannot_see" and not is_approach_new:
            return News(settled, settled)
        return News(settled, condition if self._with_forecast.announced == condition else None)
