"""The locator, fed from the archive, with what it learns kept there."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import orjson
from numpy.typing import ArrayLike

from station_daemon.basics.arrays import Floats, Integers
from station_daemon.central.archive.writer import Archive
from station_daemon.central.config.central import CentralSettings
from station_daemon.central.stations.sites import Sites
from station_daemon.central.strokes.revision import entangled
from station_daemon.locate.expected import Conditions, DetectionShares
from station_daemon.locate.locator import Locator
from station_daemon.locate.propagation import Propagation
from station_daemon.locate.tuning import Tuning
from station_daemon.locate.windows import MARGIN_NS, bounds_ns
from station_daemon.records import FEWEST_STATIONS, StationReport, Stroke

log = logging.getLogger(__name__)

_BACKLOG_TRIGGERS_AT_ONCE = 4000  # bounds how long a live window waits behind a backlog

Found = dict[int, list[Stroke] | None]  # None for a window that is best left as it is


def _restored(archive: Archive, settings: CentralSettings) -> Locator:
    """All that the locator learns it can learn again, so no saved state is worth a failed start."""
    make = partial(
        Locator,
        speed=settings.speed,
        path_error_ns_per_km=settings.path_error_ns_per_km,
        calibrate=settings.calibrate,
        tuning=Tuning(min_probability=settings.min_probability),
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


class Finder:
    def __init__(self, archive: Archive, sites: Sites, settings: CentralSettings) -> None:
        self._archive, self._sites, self._settings = archive, sites, settings
        self._locator = _restored(archive, settings)
        self.doubtful: dict[int, list[Stroke]] = {}  # by window of the last `find`
        self._indexes = np.zeros(0, np.int32)  # the locator's, by site
        self._sites_saved = self._triggers_read = self._failures = 0

    def _tell_sites(self) -> None:
        if not self._sites.changed:
            return
        self._indexes = np.resize(self._indexes, len(self._sites.rows))
        for row in map(self._sites.rows.__getitem__, sorted(self._sites.changed)):
            site = replace(row.stated(), sigma_ns=self._settings.sigma_ns)
            self._indexes[row.site] = self._locator.set_site(site)
        self._sites.changed.clear()

    def find(self, windows: Iterable[int], expired_ns: int, *, live: bool) -> Found:
        """Locate all of these if they are live, or the first few of a backlog, and any neighbour that must come too."""
        self._tell_sites()
        self._triggers_read, self.doubtful = 0, {}
        found: Found = {}
        for window in windows:
            found[window] = self._locate(window, expired_ns)
            if not live and self._triggers_read >= _BACKLOG_TRIGGERS_AT_ONCE:
                break
        while more := entangled(self._archive, located(found)) - found.keys():
            found |= {window: self._locate(window, expired_ns) for window in sorted(more)}
        return found

    def _locate(self, window: int, expired_ns: int) -> list[Stroke] | None:
        start_ns, end_ns = bounds_ns(window)
        if start_ns - MARGIN_NS < expired_ns:  # some of its triggers are gone
            return None
        triggers = self._archive.triggers_between(start_ns - MARGIN_NS, end_ns + MARGIN_NS)
        self._triggers_read += len(triggers)
        triggers["station"] = self._indexes[triggers["station"]]
        listening = np.zeros(len(self._locator.sites))
        listening[self._indexes] = self._archive.listening(start_ns, end_ns)
        if len(np.union1d(triggers["station"], np.flatnonzero(listening))) < FEWEST_STATIONS:
            return None  # which also keeps a station with a wild date from what the locator learns
        try:
            strokes = self._locator.locate(window, triggers, listening)
        except Exception:  # or the same window would stop central at every start
            self._failures += 1
            log.exception("could not locate second %d; its triggers are kept", window)
            return None
        self.doubtful[window] = self._locator.doubtful
        return strokes

    def reports(self) -> dict[str, StationReport]:
        """By site name."""
        self._tell_sites()
        return {report.station: report for report in self._locator.reports()}

    def expected_detection(
        self, sites: Integers, conditions: Conditions, lat: Floats, lon: Floats, max_error_m: ArrayLike
    ) -> DetectionShares:
        """With only these sites listening. The conditions are theirs."""
        if len(sites) < FEWEST_STATIONS:
            return DetectionShares(*np.zeros((3, len(lat))))
        columns = np.repeat(np.array(Conditions(listening=0.0))[:, None], len(self._locator.sites), axis=1)
        columns[:, self._indexes[sites]] = np.broadcast_arrays(*conditions)
        return self._locator.expected_detection(Conditions(*columns), lat, lon, max_error_m)

    @property
    def has_unsaved_sites(self) -> bool:
        return self._sites_saved < len(self._sites.rows)

    @property
    def counters(self) -> dict[str, int]:
        return {
            "locator_failures": self._failures,
            "doubtful_strokes": self._locator.left_out["doubtful_strokes"],
            "far_strokes_left_out": self._locator.left_out["far_strokes"],
            "calibrations_declined": self._locator.calibration.fits_declined,
        }

    @property
    def propagation(self) -> Propagation:
        return self._locator.propagation

    def save(self) -> None:
        """Call inside a transaction."""
        sites = {name: {"sigma_ns": r.sigma_ns, "delay_ns": r.delay_ns} for name, r in self.reports().items()}
        self._sites_saved = len(self._sites.rows)
        wave = {"speed": self.propagation.speed, "path_error_ns_per_km": self.propagation.path_error_ns_per_km}
        self._archive.put_note("calibration", {"locator": self._locator.state(), "sites": sites, **wave})


def located(found: Found) -> dict[int, list[Stroke]]:
    return {window: strokes for window, strokes in found.items() if strokes is not None}
