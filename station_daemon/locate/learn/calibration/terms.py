"""What is learnt: terms of a ground wave's travel time, and components of its variance. To add one, add a line."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from station_daemon.basics.arrays import Floats, Records
from station_daemon.locate.model.fit import LIFT_M
from station_daemon.locate.model.travel import US as US
from station_daemon.locate.propagation import USUAL_SPEED
from station_daemon.records import LIGHT_M_PER_NS

NS_PER_KM = LIGHT_M_PER_NS / 1000  # as a slowness


class PathRow:
    """One arrival as calibration sees it. A term may use any field from `station` to `log_threshold`."""

    window: int
    stroke: int
    region: int
    station: int
    range_m: float
    bare: float  # 1 if its time is a comparator's edge, with no pick from a waveform
    log_threshold: float  # about the logarithm of the station's threshold over this wave's peak
    sampled: float  # 1 in the sample, which has pulses in the cloud too; 0 for a stroke that is being corrected
    heightless: float  # 1 if no waveform told the fit its source's height
    east: float
    north: float
    excess_m: float  # its residual against light with no corrections
    known_m2: float  # the variance from its clock, its pick and its station's position


class Term(NamedTuple):
    """Adds a coefficient times `factor(paths)` to the travel time."""

    name: str
    factor: Callable[[Records], Floats]
    prior_sigma: float
    bounds: tuple[float, float]
    usual: float = 0.0  # for a real pulse, and `prior_sigma` is about this
    doubt: float = 0.0  # the share of it that may be wrong, if that does not depend on the ground
    per_station: bool = False  # a coefficient for each, whose spread is learnt too


class Component(NamedTuple):
    """Adds the square of a learnt sigma times `factor(paths)` to the variance."""

    name: str
    factor: Callable[[Records], Floats]
    largest_sigma: float


def _weakness(paths: Records) -> Floats:
    return np.asarray(paths["bare"] * np.exp(paths["log_threshold"]))


def _log_weakness(paths: Records) -> Floats:
    return np.asarray(paths["bare"] * paths["log_threshold"])


def _lift_m(paths: Records) -> Floats:
    return np.asarray(paths["heightless"] * (np.hypot(paths["range_m"], LIFT_M) - paths["range_m"]))


# Cables, and the tolerances of filters built alike, give tenths of a microsecond. The narrowest filters give a hundred.
DELAY = Term("delay", lambda paths: np.ones(paths.shape), 0.2 * US, (-200 * US, 200 * US), per_station=True)
# Over light's: 0.001 over the best soil and 0.005 over poor. The waveguide's group delay still takes off under 2%.
SLOWNESS = Term("slowness", lambda paths: paths["range_m"], 0.0008, (0.0, 0.02), 1 / USUAL_SPEED - 1)
# Time walk: a threshold is met late on a weak wave, and early on a strong wave's slow foot, which grows by a factor of
# e in 0.5 us for a later stroke and in 2 us for a first one. The offset sets it against a pick at half the height.
TERMS = (
    DELAY,
    SLOWNESS,
    # A front's lag is not linear in the range: the Earth's bulge takes ever more of its high frequencies.
    Term("curvature", lambda paths: (paths["range_m"] / 500e3) ** 2, 1 * US, (-30 * US, 30 * US)),
    Term("walk", _weakness, 1 * US, (-30 * US, 30 * US), 2 * US, 0.2),
    Term("walk_foot", _log_weakness, 0.7 * US, (-10 * US, 10 * US), 1.2 * US, 0.35),
    Term("walk_range", lambda paths: paths["bare"] * paths["range_m"], 1 * NS_PER_KM, (-0.02, 0.02), 0, 0.2),
    Term("walk_offset", lambda paths: paths["bare"], 1.25 * US, (-30 * US, 30 * US), -1.2 * US, 0.35),
    # Pulses in the cloud are late at a near station. Without their share as a term, they pass for a faster wave.
    Term("cloud_share", lambda paths: paths["sampled"] * _lift_m(paths), 0.5, (0.0, 2.0)),
)

PATH = Component("path", lambda paths: paths["range_m"], 1000 * NS_PER_KM)  # the most that a user may give
COMPONENTS = (
    PATH,
    Component("walk", _weakness, 30 * US),
    Component("walk_foot", lambda paths: paths["bare"] * np.minimum(paths["log_threshold"] + 1, 0), 10 * US),
    Component("height", _lift_m, 2.0),
)

USUAL_REGIONAL_SIGMA = 2 * NS_PER_KM  # paths over good and poor soil differ by about that
_REGION_M = 60e3  # a storm cell fits in one, and soil and hills change over more


def regional_factor_m(range_m: Floats) -> Floats:
    """The error that all of a region's paths to one station share is this times a learnt sigma."""
    return range_m + _REGION_M / 4


def region_of(points: Records, radius_m: float) -> Floats:
    """The number of the cube, in a fixed grid, that holds each unit vector."""
    x, y, z = (np.floor(points[axis] * (radius_m / _REGION_M)) + 128 for axis in "xyz")
    return np.asarray((x * 256 + y) * 256 + z)
