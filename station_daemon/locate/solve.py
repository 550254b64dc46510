"""One event, whole: whether it can be solved, every solution, and which is plausible."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from station_daemon.basics.arrays import Floats, Records
from station_daemon.basics.errors import InputError
from station_daemon.basics.geodesy import WGS84, Earth, reduced_vector
from station_daemon.locate.fitting import fit_from_starts
from station_daemon.locate.jit.compiler import announce_compiling
from station_daemon.locate.jit.rows import new_rows
from station_daemon.locate.model.fit import GATE_SIGMAS, ArrivalRow, Effort, is_consistent
from station_daemon.locate.model.solution import STATED_DEGREES
from station_daemon.locate.model.travel import LATE_FROM_M, ground_variance_m2, phase_probability
from station_daemon.locate.propagation import (
    DEFAULT_PATH_ERROR_NS_PER_KM,
    DEFAULT_SPEED,
    GROUND,
    SKY,
    Propagation,
    site_variance_m2,
)
from station_daemon.locate.search.starts import measure_baselines, move_starts, solve_triple
from station_daemon.locate.search.strokes import ellipses_apart, picks_from, solutions_from
from station_daemon.records import LIGHT_M_PER_NS, Pick, Site, Solution, new_triggers

USUAL_RANGE_M = 5000e3  # further strokes are seldom heard, so a nearer solution is preferred

_MOST_TRIPLES = 20
_MISFIT_PLAUSIBLE, _MISFIT_HOPELESS = 9.0, 25.0  # above the best fit's: three and five sigmas
_SKY_SIGMAS = 2.0  # a sky wave's error is so wide that a pick must be well within it to be named one
_DELAYED_SIGMAS, _LARGEST_DELAY_M = 2.0, 9e3  # beyond 30 us, a pick is of another wave
_ON_ONE_CIRCLE = 1e-6  # the sine of the triangle's flattest angle
_FURTHER_STARTS_RAD = (0.3, 0.7, 1.2, 1.9, 2.5, 2.9, 3.05, 3.11)
_FAR_RAD = 0.5  # beyond this the closed form is only a rough start on the ellipsoid
_THOROUGH = Effort(True, 1e-13, 200)


class Baseline(NamedTuple):
    """The paper's condition for one pair: the time difference must not exceed the travel time."""

    first: str
    second: str
    difference_ns: float
    travel_ns: float
    sigma_ns: float

    @property
    def holds(self) -> bool:
        return self.difference_ns - self.travel_ns <= GATE_SIGMAS * self.sigma_ns


@dataclass(frozen=True, slots=True)
class Answer:
    """One solution of an event. `range_m` is its distance from the nearest station."""

    solution: Solution
    chi2: float
    range_m: float
    plausible: bool
    picks: tuple[Pick, ...]


@dataclass(frozen=True, slots=True)
class Event:
    """`answers` are nearest to the stations first; `explanation` says why there are that many."""

    answers: tuple[Answer, ...]
    baselines: tuple[Baseline, ...]
    explanation: str


class _Problem:
    def __init__(self, sites: Sequence[Site], times_ns: Sequence[int], propagation: Propagation) -> None:
        self.propagation, self.zero_ns, self.delayed = propagation, min(times_ns), ""
        pairs = sorted(zip(sites, times_ns, strict=True), key=lambda pair: pair[1] - self.zero_ns - pair[0].delay_ns)
        self.sites = [site for site, _ in pairs]
        self._triggers = new_triggers(len(pairs), time_ns=[time_ns for _, time_ns in pairs])
        arrivals = self.arrivals = new_rows(ArrivalRow, len(sites))
        lat, lon = [site.lat for site in self.sites], [site.lon for site in self.sites]
        arrivals["x"], arrivals["y"], arrivals["z"] = reduced_vector(lat, lon, propagation.earth)
        arrivals["time_m"] = [(time_ns - self.zero_ns - site.delay_ns) * LIGHT_M_PER_NS for site, time_ns in pairs]
        arrivals["floor_m2"] = [site_variance_m2(site.sigma_ns, site.position_sigma_m) for site in self.sites]
        arrivals["path_variance"] = propagation.path_variance
        arrivals["station"] = arrivals["pick"] = range(len(sites))
        self.baselines_m = np.empty((len(sites), len(sites)))
        measure_baselines(propagation.earth, arrivals, self.baselines_m)

    def baselines(self) -> Iterator[Baseline]:
        time_m, floor_m2 = self.arrivals["time_m"], self.arrivals["floor_m2"]
        for one, other in combinations(range(len(time_m)), 2):
            length_m = self.baselines_m[one, other]
            variance_m2 = ground_variance_m2(floor_m2[one] + floor_m2[other], self.propagation.path_variance, length_m)
            metres = time_m[other] - time_m[one], length_m / self.propagation.speed, math.sqrt(variance_m2)
            in_ns = (float(value / LIGHT_M_PER_NS) for value in metres)
            yield Baseline(self.sites[one].station, self.sites[other].station, *in_ns)

    def flatness(self) -> float:
        """Zero when all the stations lie on one great circle [2]."""
        spread = np.linalg.svd(_points(self.arrivals), compute_uv=False)
        return float(spread[2] / max(spread[1], 1e-30))

    def _starts(self) -> Floats:
        """The triples' roots, and starts about them: two solutions may lie closer than the roots' own error."""
        triples = sorted(islice(combinations(range(min(len(self.sites), 12)), 3), 220), key=self._narrowness)
        poles: list[int] = []
        moves, roots = [], np.empty((2, 3))
        for rank, triple in enumerate(triples[:_MOST_TRIPLES]):
            solve_triple(self.propagation, self.arrivals[list(triple)], roots)
            for east, north, range_rad in roots.tolist():
                moves.append((east, north, range_rad))
                if rank == 0 and self.propagation.earth.flattening:
                    for start_rad in (range_rad, *(_FURTHER_STARTS_RAD if range_rad > _FAR_RAD else ())):
                        moves += [(east + turn * north, north - turn * east, start_rad) for turn in (-0.02, 0.0, 0.02)]
            poles += [triple[0]] * (len(moves) - len(poles))
        starts = self.arrivals[poles]
        move_starts(self.propagation.earth, starts, np.array(moves))
        return _points(starts)

    def _narrowness(self, triple: tuple[int, int, int]) -> float:
        a, b, c = sorted(self.baselines_m[one, other] for one, other in combinations(triple, 2))
        return float(c - a - b)

    def _fit(self, arrivals: Records, starts: Floats) -> tuple[Records, Records]:
        """Twice, the second time with the weights of the places found."""
        for _ in range(2):
            solutions, fitted = fit_from_starts(
                self.propagation, np.broadcast_to(arrivals, (len(starts), len(self.sites))), starts, _THOROUGH
            )
            starts = _points(solutions)
        return solutions, fitted

    def _answers(self, solutions: Records, fitted: Records) -> list[Answer]:
        return [
            Answer(
                solution, chi2, float(own["range_m"].min()), True, tuple(picks_from(own, self._triggers, self.sites))
            )
            for solution, chi2, own in zip(
                solutions_from(solutions, self.zero_ns), solutions["chi2"].tolist(), fitted, strict=True
            )
        ]

    def ground_wave_fits(self) -> list[Answer]:
        return self._answers(*self._fit(self.arrivals, self._starts()))

    def delayed_fits(self) -> list[Answer]:
        """A few stations of many may have delays of their own, which calibration would learn. They get less weight."""
        arrivals, (solutions, fitted) = self.arrivals.copy(), self._fit(self.arrivals, self._starts())
        best = int(np.argmin([_misfit(answer) for answer in self._answers(solutions, fitted)]))
        solutions, own, chi2 = solutions[best : best + 1], fitted[best], solutions["chi2"][best]
        for _ in range(5):
            delay_m2 = np.maximum((own["residual_m"] / _DELAYED_SIGMAS) ** 2 - 1 / fitted[best]["weight"], 0)
            arrivals["floor_m2"] = self.arrivals["floor_m2"] + delay_m2
            solutions, (own,) = self._fit(arrivals, _points(solutions))
        for axis in ("semi_major_m", "semi_minor_m"):  # the other stations have smaller delays that do not show
            solutions[axis] *= math.sqrt((STATED_DEGREES + chi2) / (STATED_DEGREES + solutions["chi2"][0]))
        strays = np.flatnonzero(own["residual_m"] ** 2 * fitted[best]["weight"] > GATE_SIGMAS**2)
        self.delayed = ", ".join(self.sites[k].station for k in strays)
        is_few = 0 < len(strays) <= (len(own) - 3) / 3 and np.abs(own["residual_m"]).max() < _LARGEST_DELAY_M
        return [answer for answer in self._answers(solutions, own[None]) if is_few and _agrees(answer)]

    def sky_wave_fits(self) -> list[Answer]:
        """Late picks are taken for one-hop sky waves, latest first, until the rest agree. None if they never do."""
        arrivals, starts = self.arrivals.copy(), self._starts()
        for _ in range(len(arrivals) - 3):
            trials = []
            solutions, fitted = self._fit(arrivals, starts)
            best = int(np.argmin([_misfit(answer) for answer in self._answers(solutions, fitted)]))
            starts, own = _points(solutions[best : best + 1]), fitted[best]
            for late in np.flatnonzero((own["phase"] == GROUND) & (own["residual_m"] > LATE_FROM_M / 3)):
                trial = arrivals.copy()
                trial["phase"][late] = SKY
                solution, refitted = self._fit(trial, starts)
                if phase_probability(self.propagation, SKY, float(refitted[0]["range_m"][late])) > 0:
                    trials.append((self._answers(solution, refitted)[0], trial))
            if not trials:
                break
            answer, arrivals = min(trials, key=lambda pair: _misfit(pair[0]))
            sky = [pick for pick in answer.picks if pick.phase == "sky"]
            if _agrees(answer) and all(abs(pick.residual_ns) < _SKY_SIGMAS * pick.sigma_ns for pick in sky):
                return [answer]
        return []


def _points(rows: Records) -> Floats:
    return np.column_stack([rows[axis] for axis in "xyz"])


def _misfit(answer: Answer) -> float:
    """Minus twice the log likelihood. Errors grow with the range, and a place must not win by being far enough away."""
    log_variance = sum(2 * math.log(pick.sigma_ns) for pick in answer.picks)
    return answer.chi2 + log_variance * (1 - 3 / len(answer.picks))


def _distinct(fits: list[Answer]) -> list[Answer]:
    ranked = sorted(fits, key=lambda answer: (round(_misfit(answer), 3), answer.range_m))
    slack = max(1.0, ranked[0].chi2 / len(ranked[0].picks))  # when nothing fits, say so of the best alone
    answers: list[Answer] = []
    for answer in ranked:
        stalled = len(answer.picks) == 3 and answer.chi2 > ranked[0].chi2 + 1
        if stalled or _misfit(answer) > _misfit(ranked[0]) + _MISFIT_HOPELESS / slack:
            break
        if not any(ellipses_apart(known.solution, answer.solution) < 1.82 for known in answers):  # 90%
            answers.append(answer)
    return sorted(answers, key=lambda answer: answer.range_m)


def _agrees(answer: Answer) -> bool:
    return is_consistent(len(answer.picks), answer.chi2)


def _judged(answers: list[Answer]) -> tuple[Answer, ...]:
    best = min(map(_misfit, answers))
    fitting = [answer for answer in answers if _agrees(answer) and _misfit(answer) <= best + _MISFIT_PLAUSIBLE]
    furthest_m = max(USUAL_RANGE_M, 1.5 * fitting[0].range_m) if fitting else 0.0
    return tuple(replace(answer, plausible=answer in fitting and answer.range_m <= furthest_m) for answer in answers)


def _failure(baseline: Baseline) -> str:
    return (
        f"the times at {baseline.first} and {baseline.second} differ by {baseline.difference_ns:,.0f} ns, which is "
        f"{baseline.difference_ns - baseline.travel_ns:,.0f} ns more than the wave needs to travel between them"
    )


def _explain(problem: _Problem, answers: Sequence[Answer], baselines: Sequence[Baseline]) -> str:
    plausible = sum(answer.plausible for answer in answers)
    if not plausible:
        worst = max(answers[0].picks, key=lambda pick: abs(pick.residual_ns) / pick.sigma_ns)
        return f"No plausible solution: the times disagree by more than their errors, most at {worst.station}."
    if len(answers) > 1:
        count = "Two" if len(answers) == 2 else str(len(answers))
        if plausible == 1:
            too_far = all(answer.plausible or answer.range_m > USUAL_RANGE_M for answer in answers)
            why = "too far away to have been heard" if too_far else "a worse fit"
            return (
                f"{count} solutions, of which one is plausible: {'the' if count == 'Two' else 'each'} other is {why}."
            )
        if problem.flatness() < _ON_ONE_CIRCLE:
            return f"{count} solutions: the stations lie on one great circle, and cannot tell its two sides apart."
        return f"{count} solutions, and these times cannot tell which is right. Another station would."
    if len(problem.sites) > 3:
        sky = ", ".join(pick.station for pick in answers[0].picks if pick.phase == "sky")
        late = f", of which {problem.delayed} fit badly" if problem.delayed else ""
        remark = f", with a sky wave at {sky}" if sky else late
        return f"One solution, from a weighted fit to all {len(problem.sites)} stations{remark}."
    if answers[0].range_m < max(3 * answers[0].solution.semi_minor_m, 1.0):
        return f"One solution: the source is at {problem.sites[0].station}, within the errors."
    tightest = min(baselines, key=lambda baseline: (baseline.travel_ns - baseline.difference_ns) / baseline.sigma_ns)
    return (
        f"One solution: within the errors, the source is on the line from {tightest.second} through {tightest.first}."
    )


def announce_solver(notice: Callable[[str], None]) -> None:
    """Say so if the first `solve` is going to compile."""
    announce_compiling(move_starts, notice)


def solve(
    sites: Sequence[Site],
    times_ns: Sequence[int],
    *,
    speed: float = DEFAULT_SPEED,
    path_error_ns_per_km: float = DEFAULT_PATH_ERROR_NS_PER_KM,
    sphere_km: float | None = None,
) -> Event:
    """Every place and time that explains one arrival at each site. `sphere_km` replaces WGS84 with a sphere."""
    if len(sites) < 3:
        raise InputError(f"an event needs at least three stations, and this has {len(sites)}")
    earth = WGS84 if sphere_km is None else Earth(sphere_km * 1e3, 0.0)
    problem = _Problem(sites, times_ns, Propagation.given(speed, path_error_ns_per_km, earth))
    baselines = tuple(problem.baselines())
    failed = [baseline for baseline in baselines if not baseline.holds]
    answers: tuple[Answer, ...] = ()
    if enough_places := np.sum(~np.triu(problem.baselines_m < 1.0, 1).any(axis=0)) >= 3:
        answers = _judged(_distinct(problem.ground_wave_fits()))
        if not any(answer.plausible for answer in answers):
            answers = tuple(problem.delayed_fits() or problem.sky_wave_fits()) or answers
    if failed and not (len(sites) > 3 and any(answer.plausible for answer in answers)):
        worst = max(failed, key=lambda baseline: baseline.difference_ns - baseline.travel_ns)
        return Event((), baselines, f"No solution: {_failure(worst)}.")
    if not enough_places:
        return Event((), baselines, "No solution: the stations stand at fewer than three different places.")
    if problem.flatness() < _ON_ONE_CIRCLE and all(b.travel_ns - b.difference_ns < b.sigma_ns for b in baselines):
        return Event((), baselines, "No solution: the source is on the stations' own great circle, at any range.")
    return Event(answers, baselines, _explain(problem, answers, baselines))
