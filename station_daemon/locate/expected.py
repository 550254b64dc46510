"""Whether the locator can see a point. A place's `detection`, the shaded map and `sferic plan` all ask here."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from station_daemon.basics.arrays import Floats
from station_daemon.basics.geodesy import reduced_vector
from station_daemon.locate.jit.rows import new_rows
from station_daemon.locate.model.evidence import STRENGTH_PRIOR, STRENGTHS
from station_daemon.locate.model.travel import detection_curve
from station_daemon.locate.model.workspace import EarlierSources, PickRow, Workspace
from station_daemon.locate.search.index import RINGING
from station_daemon.locate.search.published_share import MOST_HEARING, PointRow, expect
from station_daemon.locate.search.window import empty_pool
from station_daemon.records import LIGHT_M_PER_NS

ENOUGH = 0.4  # of strokes, for a point to count as seen: two flashes in three then have one
_REMOTENESS = np.geomspace(30, 0.03, 60)  # ranges over the reach, falling, so that the chance of hearing rises


class Conditions(NamedTuple):
    """What the locator cannot know of its stations. Each is one value for all, or one for each site."""

    listening: ArrayLike = 1.0  # the share of the time
    clock_sigma_ns: ArrayLike = 0.0
    reach_m: ArrayLike = np.nan  # NaN leaves what was learnt
    noise_per_s: ArrayLike = np.nan


class DetectionShares(NamedTuple):
    """For each point, the share of strokes that pass each hurdle and those before it."""

    heard: Floats  # by enough stations
    placed: Floats  # within the error allowed
    published: Floats  # despite noise and far storms


Detection = Callable[[Floats, Floats, ArrayLike], DetectionShares]  # from lat, lon and the largest semi-major axis


def heard_share(range_m: Floats, reach_m: Floats, efficiency: Floats, least: int) -> float:
    """Of the strokes at these ranges from some stations, the share that at least so many of them hear."""
    fewer = np.zeros((least, len(STRENGTHS)))  # the chance of each smaller count, for each strength
    fewer[0] = 1
    for hears in efficiency[:, None] * detection_curve(range_m[:, None] / STRENGTHS, reach_m[:, None]):
        fewer = fewer * (1 - hears) + np.vstack([0 * hears, fewer[:-1] * hears])
    return float(1 - fewer.sum(axis=0) @ STRENGTH_PRIOR)


def reach_for_share(range_m: float, share: float) -> float:
    """The reach of a station that hears this share of the strokes at this range."""
    shares = detection_curve(_REMOTENESS[:, None], STRENGTHS) @ STRENGTH_PRIOR
    return range_m / float(np.interp(share, shares, _REMOTENESS))


def expected_detection(
    work: Workspace,
    earlier: EarlierSources,
    measures: tuple[Floats, Floats],
    conditions: Conditions,
    widening: float,
    lat: Floats,
    lon: Floats,
    max_error_m: ArrayLike,
) -> DetectionShares:
    """`measures` are the shares of each station's triggers that have a shape, and an amplitude.

    `widening` is the search's errors over those of the final fit.
    """
    stations, size, tuning = np.asarray(work.stations), len(work.stations), work.tuning
    picks, shaped = new_rows(PickRow, size), np.where(measures[0] > 0.5, 1, np.nan)
    picks["station"] = range(size)
    picks["variance_m2"] = np.square(np.multiply(conditions.clock_sigma_ns, LIGHT_M_PER_NS))
    picks["rise_us"] = shaped * np.hypot(tuning.stroke_rise_us, stations["blur_us"])
    picks["width_us"] = shaped * np.hypot(tuning.stroke_width_us, RINGING * stations["blur_us"])
    picks["log_field"] = np.where(measures[1] > 0.5, 0, np.nan)
    points = new_rows(PointRow, len(lat))
    points["x"], points["y"], points["z"] = reduced_vector(lat, lon)
    points["max_error_m"] = np.multiply(max_error_m, widening)
    hears, by_set = np.empty((MOST_HEARING, len(STRENGTHS))), np.empty((2, 1 << MOST_HEARING))
    room = np.empty(size + MOST_HEARING, np.int64), hears, by_set, np.full(size, conditions.listening, float)
    expect(work, empty_pool(2, size, earlier), picks, points, room)
    return DetectionShares(*(np.array(points[name]) for name in DetectionShares._fields))
