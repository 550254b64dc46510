"""The one locator, for files and for the live network: a window's triggers in, its strokes out."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import fields
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from station_daemon.basics.arrays import Floats, Records
from station_daemon.basics.background import AT_ONCE
from station_daemon.basics.geodesy import short_distance_m
from station_daemon.locate.expected import Conditions, Detection, expected_detection
from station_daemon.locate.jit.compiler import announce_compiling
from station_daemon.locate.jit.rows import copy_rows
from station_daemon.locate.learn.calibration import Calibration
from station_daemon.locate.learn.learner import Learner
from station_daemon.locate.learn.recent_sources import RecentSources
from station_daemon.locate.learn.state import STATE_VERSION, upgraded
from station_daemon.locate.model.fit import FINAL
from station_daemon.locate.model.solution import fit_solutions
from station_daemon.locate.model.travel import M_PER_S
from station_daemon.locate.model.workspace import PICKED, SearchWindow, Workspace
from station_daemon.locate.propagation import DEFAULT_PATH_ERROR_NS_PER_KM, DEFAULT_SPEED, GROUND, Propagation
from station_daemon.locate.search.geometry import Geometry
from station_daemon.locate.search.observe import observe
from station_daemon.locate.search.strokes import strokes_from
from station_daemon.locate.search.window import Association, search, workspace
from station_daemon.locate.search.window_input import WindowInput
from station_daemon.locate.source import SourceMeter
from station_daemon.locate.tuning import DEFAULT_TUNING, Tuning
from station_daemon.records import FEWEST_STATIONS, LIGHT_M_PER_NS, Site, StationReport, Stroke, Triggers, new_triggers

SHOWN_PROBABILITY = 0.2  # above which a stroke that is not published is counted, and shown on the map

_SURE_PROBABILITY = 0.95  # so that the whole window seldom takes a previewed stroke back
_MOVED_M = 100.0
_UNLEARNT_GAIN, _SINGLE_LOOP = 2.0, 3.3  # how much more such stations' amplitudes scatter
_site_fields = attrgetter(*(field.name for field in fields(Site)))


class Locator:
    """Learns as it goes, from the newest windows. Not for use from two threads at once."""

    def __init__(
        self,
        sites: Iterable[Site] = (),
        *,
        speed: float = DEFAULT_SPEED,
        path_error_ns_per_km: float = DEFAULT_PATH_ERROR_NS_PER_KM,
        calibrate: bool = False,
        tuning: Tuning = DEFAULT_TUNING,
        state: dict[str, Any] | None = None,
        background: Executor = AT_ONCE,
    ) -> None:
        """Calibration's fits run on `background`."""
        self._tuning, self._recent_sources = tuning.as_record(), RecentSources(tuning)
        state = upgraded(state or {"version": STATE_VERSION, "sites": []})
        self.sites = [Site(*values) for values in state["sites"]]
        self.left_out: Counter[str] = Counter()  # doubtful_strokes, far_strokes and imprecise_triggers
        self.doubtful: list[Stroke] = []  # of the last window: near strokes that are too unlikely to publish
        self._numbers = {site.station: number for number, site in enumerate(self.sites)}
        self.calibration = Calibration(Propagation.given(speed, path_error_ns_per_km), calibrate, tuning, background)
        self._geometry, self._stale = Geometry(self.sites), True
        if not self.calibration.restore(state.get("calibration"), self._geometry):
            state = state | {"misplaced_m": []}  # which was judged by that calibration
        self._learner, self._meter = Learner(self.calibration, state), SourceMeter(state.get("source"))
        self._shed: Counter[int] = Counter()
        self._newest = 0  # window
        self._unlearnt: int | None = None  # the last window, until `learn` has been called
        for site in sites:
            self.set_site(site)

    @property
    def propagation(self) -> Propagation:
        self.learn()
        return self._propagation

    def set_site(self, site: Site) -> int:
        """Add a station or update it, and give its index. One that has moved is learnt afresh."""
        number = self._numbers.setdefault(site.station, len(self.sites))
        if number == len(self.sites):
            self.sites.append(site)
        elif site == (before := self.sites[number]):
            return number
        else:
            has_moved = short_distance_m(before.lat, before.lon, site.lat, site.lon) > _MOVED_M
            if has_moved or site.delay_ns != before.delay_ns:
                self.learn()
                self._learner.forget(number)
            self.sites[number] = site
        self._stale = True
        return number

    def state(self) -> dict[str, Any]:
        self.learn()
        sites = [list(_site_fields(site)) for site in self.sites]
        return {"version": STATE_VERSION, "sites": sites, "source": self._meter.state(), **self._learner.state()}

    def reports(self) -> list[StationReport]:
        self.learn()
        learner, calibration, size = self._learner, self.calibration, len(self.sites)
        columns = (
            [site.station for site in self.sites],
            self._delay_ns.tolist(),
            [None if math.isnan(sigma_ns) else sigma_ns for sigma_ns in calibration.delay_sigma_ns.tolist()],
            calibration.sigma_ns.tolist(),
            learner.rates.per_s("background").tolist(),
            (learner.detection.reach_m / 1e3).tolist(),
            [self._shed[number] for number in range(size)],
            [learner.seconds.seconds_off.get(number, 0) for number in range(size)],
            [learner.placement.misplaced_m.get(number, 0.0) for number in range(size)],
            learner.detection.efficiency.tolist(),
            calibration.time_walk_ns.tolist(),
            *zip(*self._meter.antennas(), strict=True),
            self._meter.polarities(),
        )
        return list(map(StationReport, *columns))

    def locate(self, window: int, triggers: Triggers, listening: ArrayLike, *, picks: bool = True) -> list[Stroke]:
        """All the strokes of a window, in time order, from the triggers within its bounds and margins.

        `listening` is, for each site, the chance that it was up. Leaving out the `picks` is quicker.
        """
        given, counts = self._prepare(window, triggers, listening)
        self._newest, found, strokes = max(self._newest, window), None, []
        self._learner.seconds.note(window, given.own_triggers())
        self.left_out["imprecise_triggers"] += given.imprecise_triggers
        if np.count_nonzero(given.stations["picks"]) >= FEWEST_STATIONS:
            found, *taught = self._search(window, given, counts)
            self._recent_sources.note(window, given.bounds_m[0], *taught)
            doubtful = int(np.sum(found.probability[found.strokes :] > SHOWN_PROBABILITY))
            self.left_out.update(doubtful_strokes=doubtful, far_strokes=found.far_left_out)
            strokes = self._finish(window, given, found, picks)
        for number in np.flatnonzero(given.stations["shed"]).tolist():
            self._shed[number] += int(given.stations["shed"][number])
        self._learner.note(window, given.stations, counts, given.span_s, found)
        self._unlearnt, published = window, found.strokes if found else 0
        self.doubtful = strokes[published:]
        return sorted(strokes[:published], key=lambda stroke: stroke.time_ns)

    def preview(self, window: int, triggers: Triggers, listening: ArrayLike, until_ns: int) -> list[Stroke]:
        """The sure strokes of a window whose triggers have come only as far as `until_ns`. Nothing is learnt."""
        given, counts = self._prepare(window, triggers, listening, until_ns)
        if np.count_nonzero(given.stations["picks"]) < FEWEST_STATIONS:
            return []
        found = self._search(window, given, counts)[0]
        strokes = self._finish(None, given, found, True)[: found.strokes]
        return [stroke for stroke in strokes if (stroke.probability or 0) >= _SURE_PROBABILITY]

    def _prepare(
        self, window: int, triggers: Triggers, listening: ArrayLike, until_ns: int | None = None
    ) -> tuple[WindowInput, dict[str, Floats]]:
        self.learn()
        learner, longest_m = self._learner, self._geometry.longest_baseline_m
        given = WindowInput(window, triggers, self._template, self._delay_ns, self._log_gain, longest_m, until_ns)
        given.assign_roles(listening, list(learner.placement.misplaced_m), list(learner.seconds.seconds_off))
        return given, learner.rates.count(given.stations, given.picks, given.span_s)

    def _search(
        self, window: int, given: WindowInput, counts: dict[str, Floats]
    ) -> tuple[Association, Records, Records]:
        self._learner.rates.fill(given.stations, counts, given.span_s)
        work = self._workspace(given.search_window(self._meter.loss_per_km / 1e3), given.stations, len(given.picks))
        return search(work, given.picks, self._recent_sources.before(window, given.bounds_m[0]), given.bounds_m)

    def _workspace(self, window: SearchWindow, stations: Records, picks: int) -> Workspace:
        return workspace(window, self._propagation, self._tuning, stations, self._geometry.neighbours, picks)

    def expected_detection(self, conditions: Conditions) -> Detection:
        """For a flash that came next. The result shares nothing that the locator changes, so any thread may call it."""
        self.learn()
        rates, stations = self._learner.rates, copy_rows(self._template)
        rates.fill(stations, {}, 0.0)
        noise_per_s = np.maximum(stations["steady_per_m"] * M_PER_S, rates.per_s("background"))
        noise_per_s = np.where(np.isnan(conditions.noise_per_s), noise_per_s, conditions.noise_per_s)
        stations["steady_per_m"] = noise_per_s / M_PER_S
        stations["reach_m"] = np.where(np.isnan(conditions.reach_m), stations["reach_m"], conditions.reach_m)
        stations["role"], stations["picks"] = PICKED, 1
        work = self._workspace(SearchWindow(M_PER_S, 0.0, 0.0, self._meter.loss_per_km / 1e3), stations, len(stations))
        measures = rates.measured_share("log_rise"), rates.measured_share("log_field")
        earlier = self._recent_sources.before(self._newest + 2, 0.0)
        return partial(expected_detection, work, earlier, measures, conditions, self.calibration.search_widening)

    def conclude(self) -> None:
        """Learn from the windows that were still waiting for slower stations."""
        self.learn()
        self._meter.conclude()
        self._learner.advance(self._geometry, 0, final=True)
        self._stale = True

    def learn(self) -> None:
        """Take in what was located. Every other call does so first, but a caller may choose an idle moment."""
        window, self._unlearnt = self._unlearnt, None
        if window is not None:
            self._meter.advance(window)
            self._stale |= self._learner.advance(self._geometry, window)
        if not self._stale:
            return
        learner, self._stale = self._learner, False
        self._geometry = Geometry(self.sites, self._geometry)
        learner.follow(self._geometry)
        self._meter.follow(self.sites)
        self._propagation = learner.propagation
        self._delay_ns = self._geometry.delay_ns + self.calibration.delay_m / LIGHT_M_PER_NS
        rows = self._template = self._geometry.station_rows()
        rows["reach_m"], rows["efficiency"] = learner.detection.reach_m, learner.detection.efficiency
        rows["floor_m2"], rows["path_variance"] = self.calibration.search_variances()
        self._follow_antennas()

    def _follow_antennas(self) -> None:
        gain, loop_deg = np.array(self._meter.antennas(), float).reshape(-1, 2).T
        full_scale = np.array([site.full_scale_v_m for site in self.sites], float)
        stated = full_scale[np.isfinite(full_scale)]
        full_scale = np.nan_to_num(full_scale, nan=float(np.median(stated)) if len(stated) else 1.0)
        self._log_gain = np.log(np.nan_to_num(np.abs(gain), nan=1.0) / full_scale)
        scatter = np.where(np.isnan(loop_deg), np.where(np.isnan(gain), _UNLEARNT_GAIN, 1), _SINGLE_LOOP)
        self._template["amplitude_sigma"] = scatter * self._tuning.amplitude_sigma

    def _finish(self, window: int | None, given: WindowInput, found: Association, picks: bool) -> list[Stroke]:
        """The final fit, with every correction, and each stroke's current and type. With no window, none is learnt."""
        if not len(found.solutions):
            return []
        solutions, arrivals, calibration = found.solutions, found.arrivals, self.calibration
        stroke = np.repeat(np.arange(len(solutions)), solutions["arrivals"])
        paths, triggers = None, given.triggers.take(arrivals["pick"])
        if calibration.learning:
            log_reach = np.log(given.stations["reach_m"][arrivals["station"]])
            log_reach += self._learner.detection.log_strengths(found.strengths)[stroke]
            paths = calibration.correct(solutions, arrivals, stroke, triggers, log_reach)
        else:
            calibration.weigh_as_given(arrivals)
        fit_solutions(self._propagation, arrivals, solutions, calibration.loadings(paths), FINAL)
        ground = (arrivals["phase"] == GROUND) & (stroke < found.strokes)
        if paths is not None and window is not None:
            calibration.note(window, paths, arrivals, triggers, ground, self._propagation)
        lat, lon = solutions["lat"][: found.strokes], solutions["lon"][: found.strokes]
        sources = self._meter.measure(window, lat, lon, stroke[ground], triggers.compress(ground))
        return strokes_from(found, sources, given.triggers, given.zero_ns, self.sites, picks)


def warm_up(notice: Callable[[str], None], *, detection: bool = True) -> None:
    """Compile or load the kernels now, so that no stroke waits for them. `detection` is for `expected_detection`."""
    announce_compiling(observe, notice)
    locator = Locator(Site(str(k), k // 2, k % 2) for k in range(3))
    locator.locate(0, new_triggers(3, station=range(3), time_ns=0, sigma_ns=0), np.ones(3))
    if detection:
        locator.expected_detection(Conditions())(np.zeros(1), np.zeros(1), 1.0)
    locator.conclude()
