"""The three-station solution of Shpadi et al. (2021); numbers in brackets are the paper's equations.

The paper turns the sphere so that the first station is its pole. Here the other two are then laid
out at their true geodesic ranges and bearings from it. On a sphere that changes nothing. On the
ellipsoid it keeps the solvability conditions true, so that a source near the extension of a
baseline keeps both its roots, where latitudes and longitudes taken as spherical would lose them.
"""

import math
from typing import NamedTuple

from station_daemon.basics.geodesy import Earth
from station_daemon.locate.jit.compiler import inlined, kernel
from station_daemon.locate.model.ellipsoid import SurfacePoint, UnitVector, local_radius_m, moved, quick_path


class Leg(NamedTuple):
    """A station in the first one's frame, and the sine and cosine of its lag as an angle [49]."""

    x: float
    y: float
    z: float
    sin_lag: float
    cos_lag: float


class Root(NamedTuple):
    """A source, by its bearing and its angular distance from the first station."""

    east: float
    north: float
    sin_range: float
    cos_range: float


@kernel
def leg_to(earth: Earth, pole: SurfacePoint, station: UnitVector, lag_m: float) -> Leg:
    """A lag that noise has pushed past the limit [6] is brought back to it."""
    path, radius_m = quick_path(earth, pole, station), local_radius_m(earth, pole)
    arc, lag = path.range_m / radius_m, max(-path.range_m, min(lag_m, path.range_m)) / radius_m
    return Leg(math.sin(arc) * path.east, math.sin(arc) * path.north, math.cos(arc), math.sin(lag), math.cos(lag))


@inlined
def _root_along(leg: Leg, east: float, north: float) -> Root:
    cosine, sine = leg.x * east + leg.y * north + leg.sin_lag, leg.cos_lag - leg.z  # [34, 35]
    length = math.sqrt(cosine * cosine + sine * sine)
    if length < 1e-15:
        return Root(east, north, 0.0, 1.0)
    return Root(east, north, sine / length, cosine / length)


@kernel
def roots(second: Leg, third: Leg) -> tuple[Root, Root]:
    """Both solutions. They coincide on a baseline's extension, and at a station."""
    gap2, gap3 = second.z - second.cos_lag, third.z - third.cos_lag
    a = second.x * gap3 - third.x * gap2  # [22]
    b = second.y * gap3 - third.y * gap2  # [23]
    c = third.sin_lag * gap2 - second.sin_lag * gap3  # [24]
    length = math.sqrt(a * a + b * b)
    if length < 1e-24:
        return Root(1.0, 0.0, 0.0, 1.0), Root(1.0, 0.0, 0.0, 1.0)
    a, b = a / length, b / length  # [30]
    along = max(-1.0, min(c / length, 1.0))  # [31]
    across = math.sqrt(1 - along * along)  # [33]
    leg = second if gap2 < gap3 else third
    return (
        _root_along(leg, a * along - b * across, b * along + a * across),
        _root_along(leg, a * along + b * across, b * along - a * across),
    )


@inlined
def place_of(earth: Earth, pole: SurfacePoint, root: Root) -> SurfacePoint:
    """Back from the first station's frame [14]."""
    radius_m = local_radius_m(earth, pole)
    out_m = radius_m * root.sin_range
    return moved(earth, pole, out_m * root.east, out_m * root.north, radius_m * (root.cos_range - 1))


@kernel
def plane_wave(second: Leg, third: Leg) -> tuple[float, float, float]:
    """East and north of the bearing from which a plane wave would give these lags, and its slowness over light's."""
    area = second.x * third.y - second.y * third.x
    east = third.sin_lag * second.y - second.sin_lag * third.y
    north = second.sin_lag * third.x - third.sin_lag * second.x
    length = math.copysign(math.sqrt(east * east + north * north) + 1e-30, area)
    return east / length, north / length, abs(length) / (abs(area) + 1e-30)
