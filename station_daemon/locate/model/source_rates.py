"""How often sources come: a floor that nothing can lower, and what earlier sources foretell.

Near strokes cluster in flashes, cells and regions. A far storm has no place that a small network could fix, but repeats
its lags. An earlier source counts by its probability, and only for later windows.
"""

import math

from station_daemon.basics.geodesy import WGS84
from station_daemon.locate.jit.compiler import inlined, kernel
from station_daemon.locate.jit.rows import Rows
from station_daemon.locate.model.ellipsoid import chord2, place_under, quick_path
from station_daemon.locate.model.fit import PlaneMatrix, determinant, quadratic
from station_daemon.locate.model.travel import LATE_UNTIL_M, M_PER_S, US
from station_daemon.locate.model.workspace import CandidateRow, MemberRow, Pool, Workspace, span_of
from station_daemon.locate.tuning import Tuning

PATTERN_PICKS = 6  # of a far stroke, whose lags are remembered
_RELATED_CHORD2 = ((300e3 / WGS84.radius_m) ** 2, (1500e3 / WGS84.radius_m) ** 2)  # for near and far sources
_CELL_DEGREES, _FLASH_DEGREES = 3.0, 8.0  # of Student's t: cells vary in size far more than flashes do


@inlined
def log_sum(one: float, other: float) -> float:
    return max(one, other) + math.log1p(math.exp(-abs(one - other)))


@inlined
def _normal(value: float, sigma: float) -> float:
    return math.exp(-((value / sigma) ** 2) / 2) / (math.sqrt(2 * math.pi) * sigma)


@inlined
def may_be_related(one: CandidateRow, other: CandidateRow) -> bool:
    return one.far == other.far and chord2(one, other) < _RELATED_CHORD2[one.far]


@inlined
def offset_m(one: CandidateRow, other: CandidateRow) -> tuple[float, float]:
    path = quick_path(WGS84, place_under(WGS84, one), other)
    return path.range_m * path.east, path.range_m * path.north


@inlined
def _per_m2(one: CandidateRow, other: CandidateRow, offset: tuple[float, float], km: float, degrees: float) -> float:
    """The density at one source of a cluster about another, widened by both their errors."""
    spread = PlaneMatrix(one.ee + other.ee + 1e6 * km * km, one.en + other.en, one.nn + other.nn + 1e6 * km * km)
    area_m4 = determinant(spread)
    falloff = 1 / (1 + quadratic(spread, offset[1], -offset[0]) / (area_m4 * degrees))
    return float(falloff ** (1 + degrees / 2) / (2 * math.pi * math.sqrt(area_m4)))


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
    per_m3 = per_m * _per_m2(one, lead, offset_m(one, lead), tuning.flash_km, _FLASH_DEGREES)
    return one.log_marks + one.log_timing + math.log(per_m3 + 1e-300)


@inlined
def floor_per_m3(tuning: Tuning) -> float:
    return tuning.new_storms / (1e6 * M_PER_S)


@inlined
def floor_log_odds(tuning: Tuning, candidate: CandidateRow) -> float:
    rate = tuning.far_storms / M_PER_S if candidate.far else floor_per_m3(tuning)
    return candidate.log_marks + candidate.log_timing + math.log(rate + 1e-300)


@kernel
def weigh_by_weather(work: Workspace, pool: Pool, candidate: CandidateRow) -> None:
    """Set a candidate's odds by the broad rate, that of its own cell, and a flash of the last second."""
    tuning, own = work.tuning, pool.members[span_of(candidate)]
    broad, sharp, log_flash = tuning.far_storms / M_PER_S if candidate.far else floor_per_m3(tuning), 0.0, -1e3
    settled = 0.0
    for earlier in pool.earlier:
        broad += tuning.far_others * earlier.foretold_per_m * (candidate.far & earlier.far & earlier.is_plain)
        if not may_be_related(candidate, earlier):
            continue
        pattern = pool.earlier_members[span_of(earlier)]
        if candidate.far:
            cell = tuning.far_repeats * _lag_density(work, own, pattern, tuning.far_cell_us)
        else:
            offset = offset_m(candidate, earlier)
            region = _per_m2(candidate, earlier, offset, tuning.region_km, _CELL_DEGREES)
            broad += earlier.foretold_per_m * (1 - tuning.cell_share) * region
            cell = tuning.cell_share * _per_m2(candidate, earlier, offset, tuning.cell_km, _CELL_DEGREES)
        sharp += earlier.foretold_per_m * cell
        settled += earlier.foretold_per_m * cell * earlier.is_plain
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
