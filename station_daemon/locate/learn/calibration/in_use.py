"""The values in use. They are replaced only by ones that are physical and that fit unseen strokes better.

A few storms cannot tell a station's delay from the ground's, so a fit may lower its residuals yet move strokes the
wrong way. Holding strokes out guards against that, and what stays in doubt goes into the ellipses through `loadings`.
"""

from concurrent.futures import Executor, Future
from dataclasses import replace
from typing import Any

import numpy as np

from station_daemon.basics.arrays import Flags, Floats, Integers, Records
from station_daemon.locate.cadence import Cadence
from station_daemon.locate.jit.rows import new_rows
from station_daemon.locate.learn.calibration.estimate import SMALLEST_SIGMA_M, Priors, challenge, unknown_delay_m2
from station_daemon.locate.learn.calibration.sample import StrokeSample
from station_daemon.locate.learn.calibration.terms import DELAY, NS_PER_KM, TERMS, US, PathRow, region_of
from station_daemon.locate.learn.calibration.values import LearntValues, from_version_1
from station_daemon.locate.propagation import GROUND, USUAL_SPEED, Propagation, site_variance_m2
from station_daemon.locate.search.geometry import Geometry, padded
from station_daemon.locate.tuning import Tuning
from station_daemon.records import FEWEST_STATIONS, LIGHT_M_PER_NS, Site, Triggers

# The least errors that the search allows for: its quick geodesic's, and when learning, a move to rougher paths.
_SEARCH_FLOOR, _LEARNING_SEARCH_FLOOR = (0.03 * US, 0.02 * NS_PER_KM), (0.3 * US, 1 * NS_PER_KM)
_LOG_THRESHOLD_LIMITS = (-4.0, 0.3)  # a wave that triggered was above the threshold, within the estimate's error
_DEFAULT_SIGMA_NS = Site("", 0, 0).sigma_ns  # which stands for any receiver
_FRONT_GROWTH, _FRONT_RANGE_M = 3 * NS_PER_KM, 250e3  # of any front's rise; the path at which `front_delay` holds
_FRONT_PRIOR, _FRONT_MEMORY = 10, 500  # picks
_CADENCE = Cadence(first=15, growth=2 / 3, largest=2000, largest_a_station=8, longest_wait_s=300)
_MOST_STROKES = 5000  # in one fit
_REST_S_A_STATION = 0.25  # between fits once learnt: a fit takes about 2 ms a station, so this is 1% of a core
_MOST_REGIONAL_PATHS = 20_000  # that are saved


class Calibration:
    def __init__(self, given: Propagation, learning: bool, tuning: Tuning, background: Executor) -> None:
        self.learning, self._given, self._tuning = learning, given, tuning
        self.refusal: str | None = None  # why a saved calibration was not used
        self.fits_taken = self.fits_declined = 0
        self._values = self._trial = LearntValues.given(given)  # the next fit starts from the trial, taken or not
        self._prior_delay_m: Floats = np.empty(0)
        self._fronts, self._slow_front_m = np.empty(0), np.empty(0)
        self._sample, self._background = StrokeSample(), background
        self._fit: Future[tuple[LearntValues | None, bool]] | None = None
        self._waveforms: set[int] = set()  # the stations that have given a pick from one
        self._window = self._fitted_window = self._followed = 0

    def state(self) -> dict[str, Any]:
        prior: dict[str, Any] = {"prior_delay_m": self._prior_delay_m.tolist(), "waveforms": sorted(self._waveforms)}
        prior["fronts"] = [self._fronts.tolist(), self._slow_front_m.tolist()]
        return {"values": self._values.state(), **prior}

    def restore(self, state: dict[str, Any] | None, geometry: Geometry) -> bool:
        """False if the state is refused, and then the given values stay."""
        if not (state and self.learning):
            return True
        size = len(geometry)
        try:
            with np.errstate(all="ignore"):
                values = LearntValues.restored(state.get("values") or from_version_1(state, size), size)
                prior_m = np.array(state["prior_delay_m" if "values" in state else "prior_m"], float).reshape(size)
                prior_m = np.clip(np.nan_to_num(prior_m), *DELAY.bounds)
                self._waveforms = set(range(size)).intersection(state.get("waveforms", ()))
                fronts = np.nan_to_num(np.array(state.get("fronts", np.zeros((2, size))), float)).reshape(2, size)
                self._fronts, self._slow_front_m = fronts.clip([[0], [DELAY.bounds[0]]], DELAY.bounds[1])
                self.refusal = values.fault(self._given)
        except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError) as error:
            self.refusal = f"it is damaged ({error!r})"
        if self.refusal is None and values.information.any():
            self._values, self._trial, self._prior_delay_m = values, values, prior_m
        return self.refusal is None

    def follow(self, geometry: Geometry) -> None:
        self._site_m2 = np.maximum(geometry.sigma_ns * LIGHT_M_PER_NS, SMALLEST_SIGMA_M * self.learning) ** 2
        self._position_m2 = site_variance_m2(0.0, geometry.position_sigma_m)
        size = len(geometry)
        if self._waveforms and self._given.speed == 1:  # bare times may be ideal ones, but no real pulse is that fast
            self._given = self._given._replace(speed=USUAL_SPEED)
            if not self._values.information.any():
                self._values = self._trial = LearntValues.given(self._given)
        self._values, self._trial = self._values.extended(size), self._trial.extended(size)
        self._prior_delay_m, self._followed = padded(self._prior_delay_m, size), len(self._waveforms)
        self._fronts, self._slow_front_m = padded(self._fronts, size), padded(self._slow_front_m, size)
        if self._given.speed == USUAL_SPEED and not self._values.information.any():
            usual_ns = np.full(size, self._tuning.bare_sigma_ns)
            usual_ns[list(self._waveforms)] = self._tuning.waveform_sigma_ns
            ratio = np.where(geometry.sigma_ns == _DEFAULT_SIGMA_NS, usual_ns / _DEFAULT_SIGMA_NS, 1) ** 2
            self._values = self._trial = replace(self._values, scatter=replace(self._values.scatter, floor_ratio=ratio))

    @property
    def propagation(self) -> Propagation:
        if not self._values.information.any():
            return self._given
        path_error_ns_per_km = float(self._values.plain_scatter.weights[0]) ** 0.5 * 1e3 / LIGHT_M_PER_NS
        return Propagation.given(1 / (1 + self._values.plain_slowness), path_error_ns_per_km)

    @property
    def delay_m(self) -> Floats:
        """Beyond each site's own."""
        return self._values.plain_delay_m

    @property
    def delay_sigma_ns(self) -> Floats:
        """Against the mean of the calibrated stations, as a delay common to all moves nothing. NaN for the rest."""
        known = self._values.information > 0
        root_m = self._values.root[: len(known), : len(known) + 1]
        sigma_m = np.linalg.norm(root_m - known @ root_m / max(known.sum(), 1), axis=1)
        return np.where(known, sigma_m / LIGHT_M_PER_NS, np.nan)

    @property
    def sigma_ns(self) -> Floats:
        return np.asarray(np.sqrt(self._values.plain_scatter.floor_ratio * self._site_m2) / LIGHT_M_PER_NS)

    @property
    def unexplained_m2(self) -> Floats:
        """How far each station's learnt variance is beyond four times the usual one and its time walk's."""
        learnt_m2 = self._values.plain_scatter.floor_ratio * self._site_m2 * (self._values.information > 0)
        return np.asarray(np.maximum(learnt_m2 - 4 * (np.median(learnt_m2) + self._values.walk_m**2), 0))

    @property
    def time_walk_ns(self) -> Floats:
        return self._values.walk_m / LIGHT_M_PER_NS

    def search_variances(self) -> tuple[Floats, float]:
        """Each station's floor, and the variance for each square metre of range."""
        least_m, least_path = _LEARNING_SEARCH_FLOOR if self.learning else _SEARCH_FLOOR
        floor_m2 = np.maximum((self.sigma_ns * LIGHT_M_PER_NS) ** 2 + self._position_m2, least_m**2)
        path_variance = max(self.propagation.path_variance, least_path**2)
        if not self.learning:
            return floor_m2, path_variance
        slowness_sigma = float(self._values.root[len(floor_m2), len(floor_m2)])
        return floor_m2 + unknown_delay_m2(self._values), path_variance + slowness_sigma**2

    @property
    def search_widening(self) -> float:
        """The search's errors over the final fit's, on a usual path. It allows for delays that may yet be learnt."""
        floor_m2, path_variance = self.search_variances()
        search_m2 = float(np.sum(floor_m2 + path_variance * _FRONT_RANGE_M**2)) + 1
        return float(np.sqrt(search_m2 / (search_m2 - self.learning * unknown_delay_m2(self._values).sum())))

    def weigh_as_given(self, arrivals: Records) -> None:
        """Complete the arrivals' variances for the final fit. They come with their triggers' own."""
        arrivals["floor_m2"] += (self._site_m2 + self._position_m2)[arrivals["station"]]
        arrivals["path_variance"] = self._given.path_variance
        arrivals["height_error"] *= arrivals["height_m"] > 0

    def correct(
        self, solutions: Records, arrivals: Records, stroke: Integers, triggers: Triggers, log_reach: Floats
    ) -> Records:
        """As `weigh_as_given`, and take off the corrections that the search left in. Gives the paths for `note`."""
        values, paths, range_m = self._values, new_rows(PathRow, len(arrivals)), arrivals["range_m"]
        bare, paths["heightless"] = np.isnan(triggers["pick_sigma_ns"]), arrivals["height_m"] == 0
        paths["stroke"], paths["station"], paths["range_m"], paths["bare"] = stroke, arrivals["station"], range_m, bare
        paths["region"] = region_of(solutions, self._given.earth.radius_m)[stroke]
        paths["log_threshold"] = np.clip(np.log(range_m + 1) - log_reach, *_LOG_THRESHOLD_LIMITS)
        paths["known_m2"] = arrivals["floor_m2"] + self._position_m2[paths["station"]]
        ground, (regional_m, regional_m2, _) = arrivals["phase"] == GROUND, values.regional(paths)
        paths["excess_m"] = values.terms_m(paths) + regional_m
        if values.information.any():
            arrivals["height_error"] *= 1 - paths["heightless"]  # which has been learnt
        else:
            paths["excess_m"] += self._front_delay_m(paths)
            uneven_m2 = (
                np.mean(self._slow_front_m**2) * (self._tuning.uneven_ground * (range_m / _FRONT_RANGE_M) ** 3) ** 2
            )
            regional_m2 = uneven_m2 + regional_m2 * np.where(bare, 1, self._tuning.unseen_path**2)
        beyond_plain_m = paths["excess_m"] - values.plain_m(paths)
        # What all of a stroke's corrections share would move its ground waves against its sky waves.
        shared_m = np.bincount(stroke, beyond_plain_m * ground) / np.maximum(np.bincount(stroke, ground), 1)
        arrivals["time_m"] -= (beyond_plain_m - shared_m[stroke]) * ground
        unscreened = (solutions["arrivals"] == FEWEST_STATIONS)[stroke] & values.information.any()
        arrivals["floor_m2"] = (
            values.scatter.variance_m2(paths, self._site_m2) * self._tuning.unscreened_variance**unscreened
        )
        arrivals["path_variance"] = regional_m2 / (range_m + 1) ** 2
        return paths

    def _front_delay_m(self, paths: Records) -> Floats:
        """Whatever slows a front delays it. On a long path that is the soil, which delays it more than a filter."""
        return np.asarray(
            self._tuning.front_delay * self._slow_front_m[paths["station"]] * paths["range_m"] / _FRONT_RANGE_M
        )

    def _note_fronts(self, paths: Records, rise_m: Floats) -> None:
        """Keep each station's mean excess of rise over the others that heard the same strokes."""
        paths, rise_m = paths[np.isfinite(rise_m)], rise_m[np.isfinite(rise_m)]
        stroke, station, rise_m = paths["stroke"], paths["station"], rise_m - _FRONT_GROWTH * paths["range_m"]
        excess_m = rise_m - np.bincount(stroke, rise_m)[stroke] / np.bincount(stroke)[stroke]
        counts, sums_m = (np.bincount(station, weights, len(self._site_m2)) for weights in (None, excess_m))
        self._fronts = np.minimum(self._fronts + counts, _FRONT_MEMORY)
        self._slow_front_m += (sums_m - counts * self._slow_front_m) / np.maximum(self._fronts + _FRONT_PRIOR, counts)

    def loadings(self, paths: Records | None) -> Floats:
        """What the corrections still err by, as `fit_solutions` takes it. Stated errors must cover that themselves."""
        if paths is None:
            return np.empty((0, 0))
        values, factors = self._values, np.column_stack([term.factor(paths) for term in TERMS[1:]])
        terms_m = values.root[paths["station"]] + factors @ values.root[len(self._site_m2) :]
        # A delay that stands out from the spread is the station's own. On rough ground the rest may be the hills', and
        # no residual shows a shift of all the storms together. A region's modes hold about half of its own doubt.
        most_m, (regional_m, _, modes_m) = 3 * values.delay_spread_m, values.regional(paths)
        delay_m = np.clip(values.coefficients[DELAY.name] - self._prior_delay_m, -most_m, most_m)[paths["station"]]
        rough = values.regional_sigma / np.hypot(values.regional_sigma, self._tuning.rough_ground * NS_PER_KM)
        parts_m = factors * [values.coefficients[term.name][0] for term in TERMS[1:]] * values.information.any()
        doubts = np.array([term.doubt for term in TERMS[1:]])
        doubt_m = rough * (values.information.any() * (delay_m + regional_m / 2) + parts_m @ (doubts == 0))
        doubt_m += (not values.information.any()) * self._tuning.front_doubt * self._front_delay_m(paths)
        return np.ascontiguousarray(np.column_stack([terms_m, doubt_m, parts_m @ doubts, *modes_m]))

    def note(
        self,
        window: int,
        paths: Records,
        arrivals: Records,
        triggers: Triggers,
        ground: Flags,
        propagation: Propagation,
    ) -> None:
        """After the final fit. Far from every station, a sky wave may pass for the ground wave, so those are left."""
        stroke, shaped = paths["stroke"], paths["bare"] == 0
        self._waveforms.update(paths["station"][shaped].tolist())
        if not self._values.information.any():
            fronts = shaped & (arrivals["phase"] == GROUND)
            self._note_fronts(paths[fronts], triggers["rise_ns"][fronts] * LIGHT_M_PER_NS)
        near = np.bincount(stroke, ground & (paths["range_m"] < propagation.ground_wave_range_m / 2)) > 0
        informative = near & (np.bincount(stroke, ground) > 3)
        paths["window"], paths["east"], paths["north"] = window, arrivals["east"], arrivals["north"]
        paths["sampled"] = 1
        paths["excess_m"] += arrivals["residual_m"]
        kept, self._window = ground & informative[stroke], max(window, self._window)
        paths["stroke"] = np.cumsum(informative)[stroke] - 1
        if kept.any():
            self._sample.note(window, paths.compress(kept), int(informative.sum()))

    def forget(self, station: int, delay_m: float) -> None:
        """Start a station afresh, from this delay."""
        self._prior_delay_m[station] = delay_m = min(max(delay_m, DELAY.bounds[0]), DELAY.bounds[1])
        self._values = self._trial = replace(self._values.without(station, delay_m), strokes=0)
        self._fronts[station] = self._slow_front_m[station] = 0
        self._sample.forget(station)
        self._fit = None

    def restart(self) -> None:
        """Keep the values but not the trust in them: a misplaced station has bent them all."""
        values, self._sample, self._fit = self._values, StrokeSample(), None
        distrusted = replace(values, information=values.information * 1e-3, regions=values.regions[:, :0], strokes=0)
        self._values = self._trial = distrusted

    def advance(self, final: bool) -> bool:
        """Begin a fit if enough is new, and take one that has ended. Gives whether the values changed."""
        if self._fit is None and self._is_due(final):
            self._begin_fit(final)
        if self._fit is None or not (final or self._fit.done()):
            return len(self._waveforms) > self._followed
        fit, self._fit = self._fit, None
        trial, is_better = fit.result()
        self._trial, self._fitted_window = (trial or self._values).extended(len(self._site_m2)), self._window
        if is_better:
            self._values, self.fits_taken = self._keeping_the_unseen(self._trial), self.fits_taken + 1
        else:
            self.fits_declined += 1
        return is_better

    def _is_due(self, final: bool) -> bool:
        fresh, learnt, size = self._sample.fresh_strokes, self._trial.strokes, len(self._site_m2)
        if not fresh:
            self._fitted_window = self._window
        waited_s = self._window - self._fitted_window
        is_rested = learnt < _CADENCE.largest or waited_s >= _REST_S_A_STATION * size
        is_last = final and fresh > 0 and learnt + fresh >= _CADENCE.first  # a few ghosts must teach nothing
        return is_last or (is_rested and _CADENCE.is_due(fresh, learnt, waited_s, size))

    def _begin_fit(self, final: bool) -> None:
        """The fit is given only what nothing changes afterwards, since it may run on another thread."""
        fitted, held_out = self._sample.tables(max(_MOST_STROKES, 12 * len(self._site_m2)))
        if len(fitted.used) and len(held_out.used):
            heard = np.bincount(fitted.paths["station"].ravel(), minlength=len(self._site_m2)) > 0
            delay_m = np.where(heard, self._prior_delay_m, self._values.coefficients[DELAY.name])
            priors = Priors(self._given, delay_m, self._site_m2, self._tuning.smooth_ground)
            rounds = 3 if final or len(fitted.used) < 100 else 1
            self._fit = self._background.submit(challenge, self._values, self._trial, priors, fitted, held_out, rounds)

    def _keeping_the_unseen(self, new: LearntValues) -> LearntValues:
        """Regions that have had no strokes of late keep their corrections, as far as there is room."""
        old = self._values.regions[:, ~np.isin(self._values.regions[0], new.regions[0])]
        old = old[:, np.argsort(old[2])[: max(_MOST_REGIONAL_PATHS - new.regions.shape[1], 0)]]
        regions = np.concatenate([new.regions, old], axis=1)
        return replace(new, regions=regions[:, np.argsort(regions[0])])
