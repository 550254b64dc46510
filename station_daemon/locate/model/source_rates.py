"""How often sources come: a floor that nothing can lower, and what earlier sources predict.

Near strokes cluster in flashes, cells and regions. A far storm has no place that a small network could fix, but repeats
its lags. An earlier source counts by its probability, and only for later windows.
"""

import math

import numpy as np

from station_daemon.basics.arrays import Floats
from station_daemon.basics.geodesy import WGS84
from station_daemon.locate.jit.compiler import inlined, kernel, summing
from station_daemon.locate.jit.rows import Rows
from station_daemon.locate.model.ellipsoid import chord2, place_under, quick_path, tangent
from station_daemon.locate.model.fit import PlaneMatrix, determinant, quadratic
from station_daemon.locate.model.travel import LATE_UNTIL_M, M_PER_S, US
from station_daemon.locate.model.workspace import CandidateRow, MemberRow, Pool, Workspace, span_of
from station_daemon.locate.tuning import Tuning

PATTERN_PICKS = 6  # of a far stroke, whose lags are remembered
_RELATED_CHORD2 = ((300e3 / WGS84.radius_m) ** 2, (1500e3 / WGS84.radius_m) ** 2)  # for near and far sources
_CELL_DEGREES, _FLASH_DEGREES = 3, 8  # of Student's t: cells vary in size far more than flashes do
_FLASH_SIGMAS = 25.0  # beyond which a flash adds under a hundredth of the floor


@inlined
def log_sum(one: float, other: float) -> float:
    return max(one, other) + math.log1p(math.exp(-abs(one - other)))


@inlined
def _normal(value: float, sigma: float) -> float:
    return math.exp(-((value / sigma) ** 2) / 2) / (math.sqrt(2 * math.pi) * sigma)


@inlined
def may_share_a_flash(tuning: Tuning, one: CandidateRow, other: CandidateRow) -> bool:
    if chord2(one, other) > _RELATED_CHORD2[one.far] or one.far != other.far:
        return False
    spread_m2 = (1e3 * tuning.flash_km) ** 2 + one.ee + one.nn + other.ee + other.nn
    return one.far > 0 or chord2(one, other) * WGS84.radius_m**2 < _FLASH_SIGMAS**2 * spread_m2


@inlined
def offset_m(one: CandidateRow, other: CandidateRow) -> tuple[float, float]:
    path = quick_path(WGS84, place_under(WGS84, one), other)
    return path.range_m * path.east, path.range_m * path.north


@inlined
def _cluster_per_m2(
    errors: tuple[float, float, float], offset: tuple[float, float], size_m2: float, degrees: int
) -> float:
    """The density at one source of a cluster about another, widened by their summed errors: Student's t in a plane."""
    spread = PlaneMatrix(errors[0] + size_m2, errors[1], errors[2] + size_m2)
    area_m4 = determinant(spread)
    per_m4 = degrees / (degrees * area_m4 + quadratic(spread, offset[1], -offset[0]))
    falloff = area_m4 * per_m4
    root_per_m2 = math.sqrt(per_m4 * (falloff if degrees % 2 == 0 else 1.0))  # whole powers are far quicker
    return float(falloff ** ((degrees + 1) // 2) * root_per_m2 / (2 * math.pi))


@kernel
def _lag_density(work: Workspace, own: Rows[MemberRow], earlier: Rows[MemberRow], scatter_us: float) -> float:
    """Of a far stroke's lags, if it is from where another was. Any station may have caught another hop this time."""
    tuning, shifts_m, shared = work.tuning, work.scratch, 0
    for member in own[:PATTERN_PICKS]:
        for other in earlier:
            if other.station == member.station:
                shifts_m[shared], shared = member.time_m - other.time_m, shared + 1
    total = 0.0
    for reference in range(shared if shared >= 3 else 0):
        density = 1 / shared
        for k in range(shared):
            if k != reference:
                miss_m = shifts_m[k] - shifts_m[reference]
                same, other_hop = _normal(miss_m, scatter_us * US), _normal(miss_m, tuning.hop_us * US)
                density *= tuning.same_hop * same + (1 - tuning.same_hop) * other_hop
        total += density
    return float(total * _normal(0.0, tuning.hop_us * US) ** (len(own) - shared))


@inlined
def _gap_density(apart_m: float, usual_ms: float) -> float:
    return _normal(math.log(apart_m / (usual_ms * 1e3 * US)), 1.0) / apart_m


@kernel
def companions_per_m(tuning: Tuning, far: int, apart_m: float) -> float:
    """The rate of a flash's other sources, this long before or after one. No cloud pulse comes from far."""
    if not LATE_UNTIL_M < apart_m < M_PER_S:  # anything sooner is the same discharge
        return 0.0
    strokes, pulses = _gap_density(apart_m, tuning.interstroke_ms), _gap_density(apart_m, tuning.interpulse_ms)
    if far:
        return tuning.far_companions * strokes
    return tuning.companions * (strokes + tuning.pulse_share * (pulses - strokes))


@kernel
def flash_log_odds(
    work: Workspace, one: CandidateRow, own: Rows[MemberRow], lead: CandidateRow, led: Rows[MemberRow]
) -> float:
    """The odds against chance that one source is of the same flash as another."""
    tuning = work.tuning
    per_m = companions_per_m(tuning, one.far, abs(one.first_m - lead.first_m))
    if one.far:
        return one.log_marks + math.log(per_m * _lag_density(work, own, led, tuning.far_flash_us) + 1e-300)
    errors = one.ee + lead.ee, one.en + lead.en, one.nn + lead.nn
    per_m3 = per_m * _cluster_per_m2(errors, offset_m(one, lead), (1e3 * tuning.flash_km) ** 2, _FLASH_DEGREES)
    return one.log_marks + one.log_timing + math.log(per_m3 + 1e-300)


@inlined
def floor_per_m3(tuning: Tuning) -> float:
    return tuning.new_storms / (1e6 * M_PER_S)


@inlined
def floor_log_odds(tuning: Tuning, candidate: CandidateRow) -> float:
    rate = tuning.far_storms / M_PER_S if candidate.far else floor_per_m3(tuning)
    return candidate.log_marks + candidate.log_timing + math.log(rate + 1e-300)


@inlined
def _rank(rising: Floats, value: float) -> np.uint64:
    """As `np.searchsorted`, which would slow every start. An unsigned index needs no check for wrapping round."""
    low, high = 0, len(rising)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rising[middle] < value else (low, middle)
    return np.uint64(low)


@summing
def _near_rates(tuning: Tuning, candidate: CandidateRow, near: Floats) -> tuple[float, float, float]:
    """What earlier near sources predict here: by their regions, by their cells, and by the cells of the plain ones."""
    place, band = place_under(WGS84, candidate), math.sqrt(_RELATED_CHORD2[0])
    x, y, z, ee, en, nn, per_m, is_plain = near[0], near[1], near[2], near[3], near[4], near[5], near[6], near[7]
    region_m2, cell_m2 = (1e3 * tuning.region_km) ** 2, (1e3 * tuning.cell_km) ** 2
    own_ee, own_en, own_nn, regions, cells, plain = candidate.ee, candidate.en, candidate.nn, 0.0, 0.0, 0.0
    for k in range(_rank(z, place.z - band), _rank(z, place.z + band)):
        dx, dy, dz = x[k] - place.x, y[k] - place.y, z[k] - place.z
        east, north = tangent(WGS84, place, dx, dy, dz)
        offset, errors = (
            (WGS84.radius_m * east, WGS84.radius_m * north),
            (ee[k] + own_ee, en[k] + own_en, nn[k] + own_nn),
        )
        rate = per_m[k] * (dx * dx + dy * dy + dz * dz < _RELATED_CHORD2[0])
        cell = rate * _cluster_per_m2(errors, offset, cell_m2, _CELL_DEGREES)
        regions += rate * _cluster_per_m2(errors, offset, region_m2, _CELL_DEGREES)
        cells, plain = cells + cell, plain + cell * is_plain[k]
    return (1 - tuning.cell_share) * regions, tuning.cell_share * cells, tuning.cell_share * plain


@kernel
def weigh_by_source_rates(work: Workspace, pool: Pool, candidate: CandidateRow) -> None:
    """Set a candidate's odds by the broad rate, that of its own cell, and a flash of the last second."""
    tuning, own, log_flash = work.tuning, pool.members[span_of(candidate)], -1e3
    broad, sharp, settled = (0.0, 0.0, 0.0) if candidate.far else _near_rates(tuning, candidate, pool.earlier_near)
    broad += tuning.far_storms / M_PER_S if candidate.far else floor_per_m3(tuning)
    for earlier in pool.earlier:
        if candidate.far & earlier.far:
            broad += tuning.far_others * earlier.predicted_per_m * earlier.is_plain
        if not may_share_a_flash(tuning, candidate, earlier):
            continue
        pattern = pool.earlier_members[span_of(earlier)]
        if candidate.far:
            cell = earlier.predicted_per_m * tuning.far_repeats * _lag_density(work, own, pattern, tuning.far_cell_us)
            sharp, settled = sharp + cell, settled + cell * earlier.is_plain
        if candidate.first_m - earlier.first_m < M_PER_S:
            log_odds = flash_log_odds(work, candidate, own, earlier, pattern)
            log_flash = log_sum(log_flash, log_odds + math.log(earlier.probability))
    if candidate.far:  # lags that repeat with no plane wave among them are as much a near storm's
        sharp = min(sharp, tuning.most_repeats * (settled + broad * math.exp(candidate.log_timing)))
    log_broad = candidate.log_marks + candidate.log_timing + math.log(broad + 1e-300)
    log_sharp = candidate.log_marks + (0.0 if candidate.far else candidate.log_timing) + math.log(sharp + 1e-300)
    candidate.log_odds = log_sum(log_sum(log_broad, log_sharp), log_flash)
    candidate.is_settled = int(2 * settled > broad + sharp)
    candidate.lone_share = -math.expm1(log_flash - candidate.log_odds)
