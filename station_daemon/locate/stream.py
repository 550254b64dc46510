"""Locates a time-ordered stream of triggers in bounded memory, on one core or several.

The stream is cut into slices by its own content. The locator first studies the opening ones, and
every slice then starts from what it learnt there. So a slice needs nothing from the one before, and
the result is the same however the input is batched and however many cores share it.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from station_daemon.basics.arrays import Floats
from station_daemon.basics.background import AT_ONCE
from station_daemon.basics.utc import NS_PER_S
from station_daemon.locate.flashes import assign_flashes
from station_daemon.locate.locator import Locator
from station_daemon.locate.propagation import DEFAULT_PATH_ERROR_NS_PER_KM, DEFAULT_SPEED, USUAL_SPEED
from station_daemon.locate.tuning import DEFAULT_TUNING, Tuning
from station_daemon.locate.windows import MARGIN_NS, bounds_ns, window_of
from station_daemon.records import TRIGGER_DTYPE, Site, StationReport, Stroke, Triggers, join_triggers

SLICE_TRIGGERS = 250_000
_STUDIED_SLICES = 4  # at most
_STUDIED_STROKES, _MEASURING_STROKES, _CALIBRATING_STROKES = 500, 2000, 6000  # for reach, gains and delays
_DOWN_ODDS = 0.02  # that a station is down, before its silence is counted
_CONTEXT_NS = 30 * NS_PER_S  # before a slice, to tell who is listening as it opens


class _Slice(NamedTuple):
    triggers: Triggers  # with its context and margin
    first_window: int
    last_window: int
    size: int  # of the triggers that are its own


@dataclass
class Summary:
    """Filled in as the stream is consumed. What was learnt comes from its opening; faults from all of it."""

    speed: float = DEFAULT_SPEED
    path_error_ns_per_km: float = DEFAULT_PATH_ERROR_NS_PER_KM
    stations: list[StationReport] = field(default_factory=list)
    triggers: int = 0
    strokes: int = 0
    left_out: Counter[str] = field(default_factory=Counter)  # as the locator's
    calibrated: bool = False  # or else the stated errors were taken at their word
    fits_taken: int = 0
    fits_declined: int = 0
    chi2: float = 0.0
    degrees_of_freedom: int = 0

    def count(self, strokes: Iterable[Stroke]) -> None:
        for stroke in strokes:
            self.strokes += 1
            self.chi2 += stroke.chi2 * (stroke.stations > 3)
            self.degrees_of_freedom += stroke.stations - 3

    def learnt(self, sites: Sequence[Site]) -> list[Site]:
        pairs = zip(sites, self.stations, strict=True)
        return [replace(site, delay_ns=report.delay_ns, sigma_ns=report.sigma_ns) for site, report in pairs]

    @property
    def understated(self) -> bool:
        """By four sigmas. At 1.2 times the variance, 44% of the strokes are still within their 50% ellipse."""
        allowed = (2 if self.calibrated else 1.2) * self.degrees_of_freedom
        return bool(self.chi2 > allowed + 4 * (2 * self.degrees_of_freedom) ** 0.5)

    def faults(self) -> Iterator[str]:
        """What a user should be told."""
        for report in self.stations:
            name = f"station {report.station!r}"
            if report.seconds_off:
                direction = "ahead" if report.seconds_off > 0 else "behind"
                yield f"{name} is {abs(report.seconds_off)} s {direction}, so those triggers joined no stroke"
            if report.misplaced_m:
                yield f"{name} seems to stand {report.misplaced_m / 1e3:.1f} km from its position, and was left out"
            if report.polarity == "contradicted":
                yield f"{name} has a stated sign that repeated strokes, which are negative, contradict"
            if report.shed_triggers:
                yield f"{name} triggered too fast: {report.shed_triggers:,} triggers were shed from the search"
        if count := self.left_out["imprecise_triggers"]:
            yield f"{count:,} triggers were left out, since their own sigma is over 100 us"
        if self.understated:
            yield (
                "the picks scatter more than their stated errors, so ellipses are too small and strokes are lost: "
                "raise sigma_ns or the path error"
            )


def _slices(batches: Iterable[Triggers]) -> Iterator[_Slice]:
    held, first_window = np.empty(0, TRIGGER_DTYPE), None
    for batch in chain((batch for batch in batches if len(batch)), [None]):
        if batch is not None:
            held = join_triggers([held, batch])
            if np.any(np.diff(held["time_ns"][-len(batch) - 1 :]) < 0):
                raise ValueError("triggers must come in time order")
        while len(held):
            time_ns = np.ascontiguousarray(held["time_ns"])
            first_window = window_of(int(time_ns[0])) if first_window is None else first_window
            own = int(np.searchsorted(time_ns, bounds_ns(first_window)[0]))
            last_window = window_of(int(time_ns[min(own + SLICE_TRIGGERS, len(held) - 1)]))
            end_ns = bounds_ns(last_window)[1]
            context, end, margin = np.searchsorted(time_ns, [end_ns - _CONTEXT_NS, end_ns, end_ns + MARGIN_NS]).tolist()
            if own == len(held) or (margin == len(held) and batch is not None):
                break
            yield _Slice(held[:margin], first_window, last_window, end - own)
            held, first_window = held[context:], last_window + 1


def _windows(piece: _Slice, sites: Sequence[Site], locator: Locator) -> Iterator[tuple[int, Triggers, Floats]]:
    """Each window that has a trigger. A file does not say who was up: the longer a silence, the less likely.

    The locator is told of a site only once it has triggered, so a long list of stations costs nothing.
    """
    numbers, heard = np.zeros(len(sites), np.int32), np.flatnonzero(np.bincount(piece.triggers["station"]))
    numbers[heard] = [locator.set_site(sites[listed]) for listed in heard.tolist()]
    time_ns, stations, size = piece.triggers["time_ns"].copy(), numbers[piece.triggers["station"]], len(locator.sites)
    rate_per_s = (np.bincount(stations, minlength=size) + 1) / ((int(time_ns[-1]) - int(time_ns[0])) / NS_PER_S + 1)
    heard_s, seen = np.full(size, -np.inf), 0
    windows = window_of(time_ns)  # type: ignore[arg-type]
    for window in np.asarray(windows)[np.diff(windows, prepend=piece.first_window - 1) != 0].tolist():
        if piece.first_window <= window <= piece.last_window:
            start_ns, end_ns = bounds_ns(window)
            low, high = np.searchsorted(time_ns, [start_ns - MARGIN_NS, end_ns + MARGIN_NS]).tolist()
            np.maximum.at(heard_s, stations[seen:high], (time_ns[seen:high] - time_ns[0]) / NS_PER_S)
            silence_s, seen = np.maximum((start_ns - int(time_ns[0])) / NS_PER_S + 0.5 - heard_s, 0), high
            listening = 1 / (1 + _DOWN_ODDS * np.expm1(np.minimum(rate_per_s * silence_s, 50)))
            triggers = join_triggers([piece.triggers[low:high]])
            triggers["station"] = stations[low:high]
            yield window, triggers, listening


def _study(slices: Iterator[_Slice], sites: Sequence[Site], locator: Locator) -> tuple[Iterator[_Slice], bool]:
    """Gives all the slices back, and whether the opening's residuals reject the locator's errors."""
    opening, seen = [], Summary()
    enough = _CALIBRATING_STROKES if locator.calibration.learning else _STUDIED_STROKES
    for piece in islice(slices, _STUDIED_SLICES):
        opening.append(piece)
        if not np.isnan(piece.triggers["amplitude"]).all():
            enough = max(enough, _MEASURING_STROKES)
        for window in _windows(piece, sites, locator):
            seen.count(locator.locate(*window, picks=False))
            if seen.strokes >= enough and window[0] > opening[0].first_window + 2:
                break
        if seen.strokes >= enough:
            break
    locator.conclude()
    return chain(opening, slices), seen.understated


class _Located(NamedTuple):
    strokes: list[Stroke]
    reports: list[StationReport]
    left_out: Counter[str]
    triggers: int


def _locate_slice(make_locator: Callable[..., Locator], sites: Sequence[Site], picks: bool, piece: _Slice) -> _Located:
    locator, strokes = make_locator(), []
    for window in _windows(piece, sites, locator):
        strokes += locator.locate(*window, picks=picks)
    locator.conclude()
    return _Located(strokes, locator.reports(), locator.left_out, piece.size)


def _in_order(
    executor: Executor, job: Callable[[_Slice], _Located], slices: Iterable[_Slice], ahead: int
) -> Iterator[_Located]:
    """`Executor.map` would read the whole input first."""
    running: deque[Future[_Located]] = deque()
    for piece in slices:
        running.append(executor.submit(job, piece))
        while running and (len(running) > ahead or running[0].done()):
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


def _merged(results: Iterable[_Located], summary: Summary) -> Iterator[Stroke]:
    """Slices are cut by first picks, so strokes' own times can cross a cut by up to the margin."""
    held: list[Stroke] = []
    for located in results:
        summary.triggers += located.triggers
        summary.left_out += located.left_out
        summary.count(located.strokes)
        reports = {report.station: report for report in located.reports}
        summary.stations = [
            replace(
                known,
                shed_triggers=known.shed_triggers + new.shed_triggers,
                seconds_off=new.seconds_off or known.seconds_off,
                misplaced_m=new.misplaced_m or known.misplaced_m,
            )
            for known in summary.stations
            for new in [reports.get(known.station, known)]
        ]
        held = sorted(held + located.strokes, key=lambda stroke: stroke.time_ns)
        safe = sum(stroke.time_ns < held[-1].time_ns - MARGIN_NS for stroke in held)
        yield from held[:safe]
        held = held[safe:]
    yield from held


def locate_stream(
    batches: Iterable[Triggers],
    sites: Sequence[Site],
    *,
    speed: float | None = None,
    path_error_ns_per_km: float | None = None,
    calibrate: bool | None = None,
    learnt: tuple[float, float] | None = None,
    tuning: Tuning = DEFAULT_TUNING,
    picks: bool = True,
    summary: Summary | None = None,
    executor: Executor = AT_ONCE,
    jobs: int = 1,
) -> Iterator[Stroke]:
    """Strokes in time order, with their flashes. `jobs` is how many slices the executor can run at once.

    By default it calibrates, unless a path error is stated and the opening bears it out. `learnt` is the speed and the
    path error that go with the sites' delays.
    """
    summary, slices = summary or Summary(), _slices(batches)
    usual = learnt or (USUAL_SPEED if calibrate else DEFAULT_SPEED, DEFAULT_PATH_ERROR_NS_PER_KM)
    path_error = usual[1] if path_error_ns_per_km is None else path_error_ns_per_km
    make = partial(Locator, speed=speed or usual[0], path_error_ns_per_km=path_error, tuning=tuning)
    for learning in (path_error_ns_per_km is None, True) if calibrate is None else (calibrate,):
        summary.calibrated, make_locator = learning, partial(make, calibrate=learning)
        slices, rejected = _study(slices, sites, student := make_locator())
        if learning or not rejected:
            break
    summary.speed, summary.path_error_ns_per_km = student.propagation.speed, student.propagation.path_error_ns_per_km
    summary.fits_taken, summary.fits_declined = student.calibration.fits_taken, student.calibration.fits_declined
    reports = {report.station: replace(report, shed_triggers=0) for report in student.reports()}
    summary.stations = [
        reports.get(site.station) or StationReport(site.station, site.delay_ns, None, site.sigma_ns, 0.0, 0.0, 0)
        for site in sites
    ]
    job = partial(_locate_slice, partial(make_locator, state=student.state()), sites, picks)
    yield from assign_flashes(_merged(_in_order(executor, job, slices, jobs), summary))
