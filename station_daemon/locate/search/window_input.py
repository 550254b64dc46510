"""A window's triggers and stations in the kernels' terms."""

import numpy as np
from numpy.typing import ArrayLike

from station_daemon.basics.arrays import Floats, Records
from station_daemon.basics.utc import NS_PER_S
from station_daemon.locate.jit.rows import copy_rows, new_rows
from station_daemon.locate.model.travel import M_PER_S
from station_daemon.locate.model.workspace import ABSENT, PICKED, WATCHED, PickRow, SearchWindow
from station_daemon.locate.windows import bounds_ns
from station_daemon.records import LIGHT_M_PER_NS, Triggers, timing_sigma_ns

_CHATTER_PER_S = 1000  # a station this busy is only watched: chance would pull strokes with its picks
_USELESS_SIGMA_NS = 100_000  # 30 km: such a trigger would agree with any stroke, and place none
_SHARPEST_US = 1.0  # a VLF station resolves nothing shorter
_WIDEST_MARGIN_NS = 50_000_000  # 15,000 km, further than any stroke is heard
_WHOLE_NS = 20_000_000  # 6,000 km: a pick from further than that adds next to nothing
_SLACK_NS = 2_000_000  # for delays and sky waves


class WindowInput:
    """Times are metres of light since `zero_ns`. `triggers` and `picks` match row for row, in time order."""

    def __init__(
        self,
        window: int,
        triggers: Triggers,
        template: Records,
        delay_ns: Floats,
        log_gain: Floats,
        longest_m: float,
        until_ns: int | None,
    ) -> None:
        """With `until_ns`, later triggers have yet to come. A stroke must then begin early enough to be whole."""
        self._start_ns, self._end_ns = bounds_ns(window)
        self._margin_ns = min(_WIDEST_MARGIN_NS, 2 * round(longest_m / LIGHT_M_PER_NS) + _SLACK_NS)
        self.zero_ns, last_ns = self._start_ns - self._margin_ns, self._end_ns + self._margin_ns
        if until_ns is not None:
            self._end_ns, last_ns = min(self._end_ns, until_ns - min(self._margin_ns, _WHOLE_NS)), until_ns
        span_ns = last_ns - self.zero_ns
        self.span_s = span_ns / NS_PER_S
        self.bounds_m = (self._margin_ns * LIGHT_M_PER_NS, (self._end_ns - self.zero_ns) * LIGHT_M_PER_NS)

        since_ns, station, sigma_ns = triggers["time_ns"] - self.zero_ns, triggers["station"], timing_sigma_ns(triggers)
        inside = (since_ns >= 0) & (since_ns < span_ns)
        self._imprecise = station[inside & (sigma_ns > _USELESS_SIGMA_NS)]
        rows = np.flatnonzero(inside & (sigma_ns <= _USELESS_SIGMA_NS))
        time_ns = since_ns[rows] - delay_ns[station[rows]]
        key = np.floor(time_ns).astype(np.int64) * len(template) + station[rows]
        order = np.argsort(key, kind="stable")
        order = order[np.diff(key[order], prepend=key.min(initial=0) - 1) > 0]  # a repeated trigger counts once
        self.triggers: Triggers = triggers.take(rows[order])

        picks = self.picks = new_rows(PickRow, len(order))
        picks["time_m"], picks["station"] = time_ns[order] * LIGHT_M_PER_NS, self.triggers["station"]
        picks["variance_m2"] = (sigma_ns[rows[order]] * LIGHT_M_PER_NS) ** 2
        size = np.abs(self.triggers["amplitude"])
        picks["log_field"] = np.log(np.where(self.triggers["clipped"] | (size == 0), np.nan, size))
        picks["log_field"] -= log_gain[picks["station"]]
        shaped = self.triggers["rise_ns"] + self.triggers["width_ns"] > 0
        for name in ("rise", "width"):
            picks[f"{name}_us"] = np.where(shaped, np.maximum(self.triggers[f"{name}_ns"] / 1e3, _SHARPEST_US), np.nan)
        self.stations = copy_rows(template)
        self.stations["unassociated"] = self.stations["picks"] = np.bincount(picks["station"], minlength=len(template))

    def assign_roles(self, listening: ArrayLike, misplaced: list[int], mistimed: list[int]) -> None:
        """A misplaced station is only watched. A mistimed one's silence means nothing, but it may recover."""
        stations, picks = self.stations, self.stations["picks"]
        given = np.asarray(listening, float)
        stations["listening"][: len(given)] = given
        stations["listening"][self._imprecise] = 0
        role = np.where((picks > 0) | (stations["listening"] > 0.05), PICKED, ABSENT)
        if picks.max(initial=0) > _CHATTER_PER_S * self.span_s:
            chattering = picks > _CHATTER_PER_S * self.span_s
            role[chattering] = WATCHED
            stations["shed"] = np.bincount(self.own_triggers()["station"], minlength=len(picks)) * chattering
        role[misplaced] = np.minimum(role[misplaced], WATCHED)
        stations["role"] = role
        stations["listening"][mistimed] = 0

    @property
    def imprecise_triggers(self) -> int:
        return len(self._imprecise)

    def own_triggers(self) -> Triggers:
        time_ns = self.triggers["time_ns"]
        return self.triggers.compress((time_ns >= self._start_ns) & (time_ns < self._end_ns))

    def search_window(self, loss_per_m: float) -> SearchWindow:
        """Strokes that begin in the nearer half of a margin are sought too: they may want the same triggers."""
        beyond_m = self._margin_ns * LIGHT_M_PER_NS / 2
        seeds_m = self.bounds_m[0] - beyond_m, self.bounds_m[1] + beyond_m
        return SearchWindow(self.span_s * M_PER_S, *seeds_m, loss_per_m)
