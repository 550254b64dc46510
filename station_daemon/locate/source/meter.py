"""Gives each window's strokes their current and type, and learns from them as it goes."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.basics.arrays import Floats
from station_daemon.basics.errors import JobError
from station_daemon.basics.geodesy import distance_bearing
from station_daemon.locate.cadence import Cadence
from station_daemon.locate.source.antennas import SURE, Antenna
from station_daemon.locate.source.response import Readings, Response
from station_daemon.locate.source.scale import V_M_PER_KA, GroundStrokes, find_scale
from station_daemon.locate.source.widths import CLOUD, GROUND, borne_out, classify, unflattening
from station_daemon.records import Site, Triggers

STATE_VERSION = 2

_VAGUEST_SIGMA = 0.5  # of a log current that is still reported
# A positive flash seldom strikes the same place again. In a real catalogue four in five of such strokes are negative,
# but weak or untyped ones tell nothing. The log odds are a fifth of that, since a flash's strokes err together.
_REPEATED_KA, _REPEATED_M, _REPEATED_NS, _REPEATED_ODDS = 10.0, 2000.0, (15e6, 500e6), -0.3
_PLAUSIBLE_KA = 0.1, 1000.0  # the strongest strokes on record have about 300 kA
_NEAREST_KM = 1.0
_MOVED_DEG = 0.001  # about 100 m
_CADENCE = Cadence(first=20, growth=1, largest=1000, largest_a_station=8, longest_wait_s=60)


class Source(NamedTuple):
    """In the order of a stroke's fields."""

    peak_current_ka: float | None = None
    type: str = ""
    current_assumed: bool = False


class SourceMeter:
    def __init__(self, state: dict[str, Any] | None = None) -> None:
        state = state or {"version": STATE_VERSION}
        if state["version"] > STATE_VERSION:
            raise JobError(f"the stations' gains are saved in version {state['version']}, by a newer Sferic: upgrade")
        self._response = Response(state.get("response"))
        self._strokes = GroundStrokes(*(state.get("ground_strokes", {}).get(key, 0) for key in ("count", "log_median")))
        self._sites = np.array(state.get("sites", []), float).reshape(-1, 3)  # lat, lon, and full scale or 0
        self._waiting: dict[int, tuple[Readings, int]] = {}  # by window, with its number of strokes
        self._learnt_until = -math.inf
        self._rescale()

    def state(self) -> dict[str, Any]:
        return {
            "version": STATE_VERSION,
            "sites": self._sites.tolist(),
            "response": self._response.state(),
            "ground_strokes": asdict(self._strokes),
        }

    @property
    def loss_per_km(self) -> float:
        """A ground wave's amplitude falls as exp(-loss * range) / range."""
        return self._response.loss_per_km

    def follow(self, sites: Sequence[Site]) -> None:
        """Sites keep their order. One that has moved or states another full scale is learnt afresh."""
        now = np.array([(site.lat, site.lon, site.full_scale_v_m or 0) for site in sites], float).reshape(-1, 3)
        before, self._sites, signs = self._sites, now, np.array([site.sign or 0 for site in sites], float)
        altered = np.flatnonzero((np.abs(now[: len(before)] - before) > [_MOVED_DEG, _MOVED_DEG, 0]).any(axis=1))
        if len(altered):
            self._waiting.clear()  # at most a batch is lost
        if len(altered) or not np.array_equal(signs, self._response.stated_sign):
            self._response.follow(signs, altered.tolist())
            self._rescale()

    def antennas(self) -> list[Antenna]:
        patterns = self._response.patterns
        learnt = patterns.log_gain[np.isfinite(patterns.log_gain)]
        usual = np.nan_to_num(self._stated_log_gain, nan=float(np.median(learnt)) if learnt.size else 0.0)
        gains = np.exp(patterns.log_gain - usual) * np.where(patterns.fixed[:, 1] > SURE, -1, 1)
        pairs = np.column_stack([gains, np.degrees(patterns.azimuth_rad)]).tolist()
        return [Antenna(*(None if math.isnan(value) else value for value in pair)) for pair in pairs]

    def polarities(self) -> list[str]:
        """Each station's `polarity`, as in a StationReport."""
        (keeps, inverts), stated = self._response.patterns.fixed.T, self._response.stated_sign
        is_wrong = (stated != 0) & (np.where(stated > 0, keeps, inverts) < 1 - SURE)
        cases = [is_wrong, keeps > SURE, inverts > SURE, keeps + inverts < 1 - SURE]
        return list(np.select(cases, ["contradicted", "normal", "inverted", "turns"], "").tolist())

    def measure(
        self, window: int | None, lat: Floats, lon: Floats, stroke: NDArray[np.intp], triggers: Triggers
    ) -> list[Source]:
        """A source for each place. `triggers` are the ground-wave picks, and `stroke` says whose each is.

        A window that comes again, with late data, is learnt from only once. With no window, nothing is learnt.
        """
        if np.isnan(triggers["amplitude"]).all():
            return [Source()] * len(lat)
        types = classify(stroke, triggers, len(lat))
        readings = self._read(lat, lon, stroke, triggers)
        self._response.note_signs(readings)
        size_ka, sign = self._currents(readings, len(lat))
        repeated = _repeated((types == GROUND) & (size_ka >= _REPEATED_KA), lat, lon, stroke, triggers["time_ns"])
        readings = readings._replace(positive_odds=np.where(repeated[readings.stroke], _REPEATED_ODDS, 0.0))
        assumed = bool(self._scale and self._scale.assumed)
        self._note(window, readings.select(types[readings.stroke] != CLOUD))  # cloud pulses fade faster on the way
        current_ka = np.where(sign, size_ka * sign, np.nan)
        pairs = zip(current_ka.tolist(), borne_out(types, size_ka, sign).tolist(), strict=True)
        return [Source(None, kind) if math.isnan(ka) else Source(ka, kind, assumed) for ka, kind in pairs]

    def advance(self, window: int) -> None:
        """Learn, if enough is waiting."""
        waiting, waited_s = sum(count for _, count in self._waiting.values()), window - min(self._waiting, default=0)
        if _CADENCE.is_due(waiting, self._strokes.count, waited_s, len(self._sites)):
            self.conclude()

    def conclude(self) -> None:
        """Learn from the windows that are waiting."""
        if not self._waiting:
            return
        parts, strokes = [], 0
        for readings, count in self._waiting.values():
            parts.append(readings._replace(stroke=readings.stroke + strokes))
            strokes += count
        self._learnt_until, self._waiting = max(self._waiting), {}
        readings = Readings._make(map(np.concatenate, zip(*parts, strict=True)))
        self._response.learn(readings, strokes, self._stated_log_gain)
        measured = self._response.measure(readings, strokes, self._stated_log_gain)
        self._strokes.add(measured.log_strength[measured.weight > 0])
        self._rescale()

    def _rescale(self) -> None:
        log_full_scale = np.log(np.where(self._sites[:, 2] > 0, self._sites[:, 2], np.nan))
        self._scale = find_scale(self._response.patterns.log_gain, log_full_scale, self._strokes)
        self._stated_log_gain: Floats = (self._scale.log_v_m if self._scale else np.nan) - log_full_scale

    def _read(self, lat: Floats, lon: Floats, stroke: NDArray[np.intp], triggers: Triggers) -> Readings:
        amplitude, clipped = triggers["amplitude"] * unflattening(triggers), triggers["clipped"]
        # A clipped peak that the station could not restore from a waveform is only a lower bound.
        usable = np.isfinite(amplitude) & (amplitude != 0) & ~(clipped & np.isnan(triggers["rise_ns"]))
        stroke, station, amplitude = stroke[usable], triggers["station"][usable].astype(np.intp), amplitude[usable]
        home = self._sites[station]
        range_m, bearing_deg = distance_bearing(home[:, 0], home[:, 1], lat[stroke], lon[stroke])
        range_km = np.maximum(range_m / 1e3, _NEAREST_KM)
        log_amplitude = np.log(np.abs(amplitude) * range_km / 100)
        bearing_rad, sign = np.radians(bearing_deg), np.sign(amplitude)
        return Readings(stroke, station, range_km, bearing_rad, log_amplitude, sign, clipped[usable], 0 * sign)

    def _currents(self, readings: Readings, strokes: int) -> tuple[Floats, Floats]:
        """Each stroke's size in kA, or NaN, and its sign, or 0."""
        if self._scale is None or not len(readings.stroke):
            return np.full(strokes, np.nan), np.zeros(strokes)
        measured = self._response.measure(readings, strokes, self._stated_log_gain, unshade=True)
        size_ka = np.exp(np.minimum(measured.log_strength + self._scale.log_v_m, 100)) / V_M_PER_KA
        known = (measured.weight > _VAGUEST_SIGMA**-2) & (_PLAUSIBLE_KA[0] <= size_ka) & (size_ka <= _PLAUSIBLE_KA[1])
        return np.where(known, size_ka, np.nan), np.sign(np.bincount(readings.stroke, measured.vote, strokes))

    def _note(self, window: int | None, readings: Readings) -> None:
        readings = readings.select(~readings.clipped)
        shared = np.bincount(readings.stroke) >= 2
        if window is None or window <= self._learnt_until or not shared.any():
            return
        readings = readings.select(shared[readings.stroke])
        self._waiting[window] = readings._replace(stroke=shared.cumsum()[readings.stroke] - 1), int(shared.sum())


def _repeated(
    among: NDArray[np.bool_], lat: Floats, lon: Floats, stroke: NDArray[np.intp], pick_ns: NDArray[np.int64]
) -> NDArray[np.bool_]:
    """Those of these strokes that share their flash and channel with another of them."""
    which, time_ns = np.flatnonzero(among), np.zeros(len(among), np.int64)
    time_ns[stroke] = pick_ns  # any pick will do: the flight is short beside the pause between strokes
    after_ns = time_ns[which] - time_ns[which, None]
    pairs = which[np.argwhere((_REPEATED_NS[0] < after_ns) & (after_ns < _REPEATED_NS[1]))].T
    apart_m = distance_bearing(lat[pairs[0]], lon[pairs[0]], lat[pairs[1]], lon[pairs[1]])[0]
    return np.isin(np.arange(len(among)), pairs[:, apart_m < _REPEATED_M])
