"""What each station's own triggers show: how often they come, how many are lightning, and how sharp its receiver is.

Any three triggers fit some place, so a stroke is only as sure as such a coincidence is rare. The rates that say so are
counted from raw triggers, which nothing that the locator decides can feed back into.
"""

from typing import Any

import numpy as np

from station_daemon.basics.arrays import Floats, Records
from station_daemon.locate.model.travel import M_PER_S
from station_daemon.locate.search.geometry import padded

_MEMORY_S = 30.0  # interference comes and goes within minutes
_PAST_WEIGHT_S = 5.0  # how much the past counts against the window in hand
_LIGHTNING_SHARES = 0.02, 0.9  # of a station's triggers: bounds on what verdicts can do to later ones
_LEAST_SIGMAS = 1.3  # below the mean: the sharpest, or the weakest, tenth of a station's waves
_COUNTS = ("listened_s", "background", "triggers", "steady")
_MOMENTS = tuple(f"{feature}_{power}" for feature in ("log_rise", "log_field") for power in range(3))


class Rates:
    """Decaying sums. Only `background` depends on what was located."""

    def __init__(self, state: dict[str, Any]) -> None:
        self._sums: dict[str, Floats] = {name: np.array(state.get(name, []), float) for name in _COUNTS + _MOMENTS}

    def state(self) -> dict[str, Any]:
        return {name: values.tolist() for name, values in self._sums.items()}

    def follow(self, size: int) -> None:
        self._sums = {name: padded(values, size) for name, values in self._sums.items()}

    def per_s(self, name: str) -> Floats:
        """Of the `steady` triggers, or the `background` that no source explains."""
        return self._sums[name] / np.maximum(self._sums["listened_s"], 1e-9)

    def measured_share(self, feature: str) -> Floats:
        return self._sums[f"{feature}_0"] / np.maximum(self._sums["triggers"], 1e-9)

    def count(self, stations: Records, picks: Records, span_s: float) -> dict[str, Floats]:
        """What a window adds. Its steady picks leave out its bursts, which the kernels allow for where they are."""
        usual = np.where(self._sums["listened_s"] > _PAST_WEIGHT_S, self.per_s("steady") * span_s, np.inf)
        counts = {"steady": np.minimum(stations["picks"], 2 * usual + 3)}
        for feature, values in (("log_rise", np.log(picks["rise_us"])), ("log_field", picks["log_field"])):
            if (known := np.isfinite(values)).any():
                station, values = picks["station"][known], values[known]
                counts |= {
                    f"{feature}_{power}": np.bincount(station, values**power, len(stations)) for power in range(3)
                }
        return counts

    def fill(self, stations: Records, counts: dict[str, Floats], span_s: float) -> None:
        """A silent station is allowed a fifth of a trigger."""
        sums, past_s = self._sums, np.minimum(self._sums["listened_s"], _PAST_WEIGHT_S)
        triggers = past_s * self.per_s("steady") + counts.get("steady", 0) + 0.2
        stations["steady_per_m"] = triggers / (np.maximum(past_s + span_s, 1) * M_PER_S)
        stations["lightning_share"] = np.clip(1 - (sums["background"] + 1) / (sums["triggers"] + 1), *_LIGHTNING_SHARES)

        def least(feature: str) -> Floats:
            known, total, squares = (sums[name] + counts.get(name, 0) for name in _MOMENTS if name.startswith(feature))
            known = known + 1e-9
            variance = np.abs(squares / known - (total / known) ** 2) + 0.2 / (known + 1)
            return np.asarray(total / known - _LEAST_SIGMAS * np.sqrt(variance))

        stations["blur_us"], stations["log_threshold"] = np.exp(least("log_rise")), least("log_field")

    def learn(self, stations: Records, counts: dict[str, Floats], span_s: float, elapsed_s: float) -> None:
        """Windows skipped since the last one, for want of triggers, count as silent."""
        size, share = len(stations), stations["listening"] / span_s
        kept = np.exp(-stations["listening"] * elapsed_s / _MEMORY_S)
        added = counts | {"background": stations["unassociated"], "triggers": stations["picks"]}
        added["listened_s"] = np.full(size, elapsed_s * span_s)
        for name, values in self._sums.items():
            values[:size] = values[:size] * kept + added.get(name, 0) * share
