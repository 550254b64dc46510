"""The locator, fed from the archive, with its strokes and what it learns kept there."""

import logging
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import orjson

from station_daemon.basics.arrays import Floats, Integers
from station_daemon.basics.errors import JobError
from station_daemon.central.archive.writer import Archive
from station_daemon.central.config.central import CentralSettings
from station_daemon.central.stations.sites import Sites
from station_daemon.central.strokes.revision import Revisions, entangled, revise
from station_daemon.locate.expected import Conditions, Detection, DetectionShares
from station_daemon.locate.locator import Locator
from station_daemon.locate.propagation import Propagation
from station_daemon.locate.tuning import Tuning
from station_daemon.locate.windows import MARGIN_NS, bounds_ns
from station_daemon.records import FEWEST_STATIONS, StationReport, Stroke, Triggers

log = logging.getLogger(__name__)

_BACKLOG_TRIGGERS_AT_ONCE = 4000  # bounds how long a live window waits behind a backlog


class WindowData(NamedTuple):
    triggers: Triggers  # with those of its margins
    listening: Floats  # by site
    strokes: list[Stroke] | None = None  # None if it was not searched, and is best left as it is
    doubtful: Sequence[Stroke] = ()


Found = dict[int, WindowData]


def _strokes_of(found: Found) -> dict[int, list[Stroke]]:
    return {window: data.strokes for window, data in found.items() if data.strokes is not None}


def _restored(archive: Archive, settings: CentralSettings, background: Executor) -> Locator:
    """All that the locator learns it can learn again, so no saved state is worth a failed start."""
    make = partial(
        Locator,
        speed=settings.speed,
        path_error_ns_per_km=settings.path_error_ns_per_km,
        calibrate=settings.calibrate,
        tuning=Tuning(min_probability=settings.min_probability),
        background=background,
    )
    try:
        saved = archive.note("calibration")
        locator = make(state=saved and saved["locator"])
        names = dict.fromkeys(report.station for report in locator.reports())  # which uses every part of the state
        orjson.dumps([names, locator.state()], option=orjson.OPT_SERIALIZE_NUMPY)  # as `save` will
    except Exception as error:
        log.warning("the locator's saved state is unusable, so it learns afresh: %r", error)
        return make()
    if refusal := locator.calibration.refusal:
        log.warning("the saved calibration is refused, since %s; calibrating afresh", refusal)
    return locator


class LiveLocator:
    def __init__(self, archive: Archive, sites: Sites, settings: CentralSettings, background: Executor) -> None:
        self._archive, self._sites, self._settings = archive, sites, settings
        self._locator = _restored(archive, settings, background)
        self._indexes = np.zeros(0, np.int32)  # the locator's, by site
        self._sites_saved = self.failures = 0

    def _tell_sites(self) -> None:
        if not self._sites.changed:
            return
        self._indexes = np.resize(self._indexes, len(self._sites.rows))
        for row in map(self._sites.rows.__getitem__, sorted(self._sites.changed)):
            site = replace(row.stated(), sigma_ns=self._settings.sigma_ns)
            self._indexes[row.site] = self._locator.set_site(site)
        self._sites.changed.clear()

    def locate(self, windows: list[int], expired_ns: int, *, live: bool) -> tuple[Found, Revisions]:
        """Locate and store all of these if they are live, or the first few of a backlog.

        If that fails, nothing is found, and all are given up.
        """
        job = f"store the strokes of seconds {windows[0]} to {windows[-1]}; their triggers are kept"
        with self._failure_noted(job, len(windows)):
            found = self._find(windows, expired_ns, live)
            with self._archive.transaction():
                self._archive.clear_pending(found)
                return found, revise(self._archive, _strokes_of(found))
        with self._archive.transaction():
            self._archive.clear_pending(windows)
        return {}, Revisions([], [], [])

    def _find(self, windows: list[int], expired_ns: int, live: bool) -> Found:
        """With any neighbour that must come too."""
        self._tell_sites()
        found, triggers_read = Found(), 0
        for window in windows:
            found[window] = self._search(window, expired_ns)
            triggers_read += len(found[window].triggers)
            if not live and triggers_read >= _BACKLOG_TRIGGERS_AT_ONCE:
                break
        while more := entangled(self._archive, _strokes_of(found)) - found.keys():
            found |= {window: self._search(window, expired_ns) for window in sorted(more)}
        return found

    def _search(self, window: int, expired_ns: int) -> WindowData:
        data = self.read(*bounds_ns(window))
        if bounds_ns(window)[0] - MARGIN_NS < expired_ns:  # some of its triggers are gone
            return data
        if len(np.union1d(data.triggers["station"], np.flatnonzero(data.listening))) < FEWEST_STATIONS:
            return data  # which also keeps a station with a wild date from what the locator learns
        with self._failure_noted(f"locate second {window}; its triggers are kept"):
            strokes = self._locator.locate(window, *self._renumbered(data))
            return data._replace(strokes=strokes, doubtful=self._locator.doubtful)
        return data

    def preview(self, window: int, until_ns: int) -> Revisions | None:
        """Store the sure strokes of a window that has been reported only so far. None if it has none to publish yet."""
        with self._failure_noted(f"locate the start of second {window}"):
            if self._archive.window(window):
                return None
            self._tell_sites()
            data = self.read(bounds_ns(window)[0], until_ns)
            if strokes := self._locator.preview(window, *self._renumbered(data), until_ns):
                with self._archive.transaction():
                    return revise(self._archive, {window: strokes})
        return None

    def learn(self) -> None:
        """Call when no stroke waits."""
        with self._failure_noted("learn from the last strokes"):
            self._locator.learn()

    def read(self, start_ns: int, end_ns: int) -> WindowData:
        triggers = self._archive.triggers_between(start_ns - MARGIN_NS, end_ns + MARGIN_NS)
        return WindowData(triggers, self._archive.listening(start_ns, end_ns))

    def _renumbered(self, data: WindowData) -> tuple[Triggers, Floats]:
        """From sites to the locator's indexes."""
        triggers, listening = data.triggers.copy(), np.zeros(len(self._locator.sites))
        triggers["station"], listening[self._indexes] = self._indexes[triggers["station"]], data.listening
        return triggers, listening

    @contextmanager
    def _failure_noted(self, job: str, windows: int = 1) -> Iterator[None]:
        try:
            yield
        except JobError:
            raise
        except Exception:  # or the same windows would stop central at every start
            self.failures += windows
            log.exception("could not %s", job)

    def reports(self) -> dict[str, StationReport]:
        """By site name."""
        self.learn()
        self._tell_sites()
        return {report.station: report for report in self._locator.reports()}

    def expected_detection(self, sites: Integers, conditions: Conditions) -> Detection:
        """With only these sites listening. The conditions are theirs."""
        if len(sites) < FEWEST_STATIONS:
            return lambda lat, *_: DetectionShares(*np.zeros((3, len(lat))))
        columns = np.repeat(np.array(Conditions(listening=0.0))[:, None], len(self._locator.sites), axis=1)
        columns[:, self._indexes[sites]] = np.broadcast_arrays(*conditions)
        return self._locator.expected_detection(Conditions(*columns))

    @property
    def has_unsaved_sites(self) -> bool:
        return self._sites_saved < len(self._sites.rows)

    @property
    def counters(self) -> dict[str, int]:
        return {
            "locator_failures": self.failures,
            "doubtful_strokes": self._locator.left_out["doubtful_strokes"],
            "far_strokes_left_out": self._locator.left_out["far_strokes"],
            "calibrations_declined": self._locator.calibration.fits_declined,
        }

    @property
    def propagation(self) -> Propagation:
        self.learn()  # or the locator would, outside the guard
        return self._locator.propagation

    def save(self) -> None:
        """Call inside a transaction."""
        sites = {name: {"sigma_ns": r.sigma_ns, "delay_ns": r.delay_ns} for name, r in self.reports().items()}
        self._sites_saved = len(self._sites.rows)
        wave = {"speed": self.propagation.speed, "path_error_ns_per_km": self.propagation.path_error_ns_per_km}
        self._archive.put_note("calibration", {"locator": self._locator.state(), "sites": sites, **wave})
