"""The kernels' results as strokes, solutions and picks."""

import math
import zlib
from collections.abc import Sequence

import numpy as np

from station_daemon.basics.arrays import Records
from station_daemon.basics.geodesy import distance_bearing
from station_daemon.locate.propagation import phase_name
from station_daemon.locate.search.window import Association
from station_daemon.locate.source import Source
from station_daemon.records import LIGHT_M_PER_NS, Pick, Site, Solution, Stroke, Triggers


def solutions_from(rows: Records, zero_ns: int) -> list[Solution]:
    """The rows' origins are in metres of light since `zero_ns`."""
    times_ns = [zero_ns + since_ns for since_ns in np.rint(rows["origin_m"] / LIGHT_M_PER_NS).astype(int).tolist()]
    return list(map(Solution, times_ns, *(rows[name].tolist() for name in Solution._fields[1:])))


def ellipses_apart(one: Solution, other: Solution) -> float:
    """How many times as large one's ellipse would have to be to hold the other."""
    range_m, bearing_deg = distance_bearing(one.lat, one.lon, other.lat, other.lon)
    turn = math.radians(bearing_deg - one.azimuth_deg)
    return float(range_m * math.hypot(math.cos(turn) / one.semi_major_m, math.sin(turn) / one.semi_minor_m))


def picks_from(arrivals: Records, triggers: Triggers, sites: Sequence[Site]) -> list[Pick]:
    """`triggers` are those that the arrivals' `pick` indexes."""
    columns = (
        [sites[number].station for number in arrivals["station"].tolist()],
        triggers["time_ns"][arrivals["pick"]].tolist(),
        (arrivals["residual_m"] / LIGHT_M_PER_NS).tolist(),
        (arrivals["weight"] ** -0.5 / LIGHT_M_PER_NS).tolist(),
        map(phase_name, arrivals["phase"].tolist()),
        [None if math.isnan(value) else value for value in triggers["amplitude"][arrivals["pick"]].tolist()],
    )
    return list(map(Pick, *columns))


def _stroke_id(first: Pick) -> str:
    """Named for its first pick, so that the same triggers give the same name. The letter keeps it from a number."""
    return f"s{first.time_ns % 2**64:016x}{zlib.crc32(first.station.encode()) % 2**16:04x}"


def strokes_from(
    found: Association, sources: list[Source], triggers: Triggers, zero_ns: int, sites: Sequence[Site], all_picks: bool
) -> list[Stroke]:
    """The published strokes, then the doubtful ones."""
    count, solutions = len(found.probability), solutions_from(found.solutions, zero_ns)
    rows, seconds = found.solutions[:count], dict(zip(found.ambiguous.tolist(), solutions[count:], strict=True))
    seconds = {k: second for k, second in seconds.items() if ellipses_apart(solutions[k], second) > 2.578}  # 99%
    firsts, counts, chi2 = rows["first_arrival"].tolist(), rows["arrivals"].tolist(), rows["chi2"].tolist()
    picks = picks_from(found.arrivals if all_picks else found.arrivals.take(firsts), triggers, sites)
    strokes, sources = [], sources + [Source()] * (count - len(sources))
    for k, probability in enumerate(found.probability.tolist()):
        time_ns, lat, lon, major_m, minor_m, azimuth_deg = solutions[k]
        name = _stroke_id(picks[firsts[k] if all_picks else k])
        used = tuple(picks[firsts[k] : firsts[k] + counts[k]]) if all_picks else ()
        fit = counts[k], major_m, minor_m, azimuth_deg, chi2[k], seconds.get(k)
        alt_weight = float(found.second_weights[k]) if k in seconds else None
        strokes.append(Stroke(name, time_ns, lat, lon, *fit, name, used, 0, *sources[k], probability, alt_weight))
    return strokes
