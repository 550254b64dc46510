"""Points and paths on the ellipsoid. A point is a unit vector, so poles and the date line are ordinary."""

import math
from typing import NamedTuple, Protocol

from station_daemon.basics.geodesy import Earth
from station_daemon.locate.jit.compiler import inlined, kernel


class UnitVector(Protocol):
    """Any record that holds a point."""

    @property
    def x(self) -> float: ...
    @property
    def y(self) -> float: ...
    @property
    def z(self) -> float: ...


class SurfacePoint(NamedTuple):
    """A reduced unit vector, with the sines and cosines that give its local east and north."""

    x: float
    y: float
    z: float
    sin_lat: float
    cos_lat: float
    sin_lon: float
    cos_lon: float


class Geodesic(NamedTuple):
    """A geodesic's length, and the unit vector along which it sets out."""

    range_m: float
    east: float
    north: float


@kernel
def place_at(earth: Earth, x: float, y: float, z: float) -> SurfacePoint:
    length = math.sqrt(x * x + y * y + z * z)
    x, y, z = x / length, y / length, z / length
    off_axis = math.sqrt(x * x + y * y)
    squashed = off_axis * (1 - earth.flattening)
    normal = math.sqrt(squashed * squashed + z * z)
    if off_axis < 1e-100:
        return SurfacePoint(x, y, z, z / normal, 0.0, 0.0, 1.0)
    return SurfacePoint(x, y, z, z / normal, squashed / normal, y / off_axis, x / off_axis)


@inlined
def place_under(earth: Earth, point: UnitVector) -> SurfacePoint:
    return place_at(earth, point.x, point.y, point.z)


@kernel
def moved(earth: Earth, place: SurfacePoint, east_m: float, north_m: float, up_m: float) -> SurfacePoint:
    """The point of the surface under a straight step from `place`."""
    outward = (up_m * place.cos_lat - north_m * place.sin_lat) / earth.radius_m
    upward = (up_m * place.sin_lat + north_m * place.cos_lat) / (earth.radius_m * (1 - earth.flattening))
    east = east_m / earth.radius_m
    x = place.x + outward * place.cos_lon - east * place.sin_lon
    y = place.y + outward * place.sin_lon + east * place.cos_lon
    return place_at(earth, x, y, place.z + upward)


@inlined
def local_radius_m(earth: Earth, place: SurfacePoint) -> float:
    """The radius of the sphere that has the ellipsoid's curvature here."""
    flattening = earth.flattening
    return earth.radius_m * (1 - flattening) / (1 - flattening * (2 - flattening) * place.sin_lat * place.sin_lat)


@inlined
def chord2(one: UnitVector, other: UnitVector) -> float:
    """The squared distance between two unit vectors."""
    return (one.x - other.x) ** 2 + (one.y - other.y) ** 2 + (one.z - other.z) ** 2


@inlined
def _arc(chord: float) -> float:
    """The angle under a chord of the unit sphere. Up to 3,000 km a series is as good, to a centimetre."""
    if chord > 0.47:
        return 2 * math.asin(min(1.0, chord / 2))
    square = chord * chord / 4
    tail = 15 / 336 + square * (105 / 3456 + square * 945 / 42240)
    return chord * (1 + square * (1 / 6 + square * (3 / 40 + square * tail)))


@inlined
def tangent(earth: Earth, place: SurfacePoint, dx: float, dy: float, dz: float) -> tuple[float, float]:
    """The parts east and north of a chord from `place`."""
    north = (1 - earth.flattening) * dz * place.cos_lat - place.sin_lat * (dx * place.cos_lon + dy * place.sin_lon)
    return dy * place.cos_lon - dx * place.sin_lon, north


@inlined
def quick_path(earth: Earth, place: SurfacePoint, to: UnitVector) -> Geodesic:
    """Lambert's formula, good to 2 m in 1,000 km: enough to search with."""
    dx, dy, dz = to.x - place.x, to.y - place.y, to.z - place.z
    near2 = dx * dx + dy * dy + dz * dz + 1e-30
    far2 = max(4 - near2, 1e-12)
    arc, sine = _arc(math.sqrt(near2)), math.sqrt(near2 * far2) / 2
    z_sum = to.z + place.z
    squeeze = ((arc - sine) * z_sum * z_sum * near2 + (arc + sine) * dz * dz * far2) / (near2 * far2)
    east, north = tangent(earth, place, dx, dy, dz)
    scale = 1 / math.sqrt(east * east + north * north + 1e-60)
    return Geodesic(earth.radius_m * (arc - earth.flattening / 2 * squeeze), east * scale, north * scale)


@kernel
def _vincenty(earth: Earth, sin1: float, cos1: float, sin2: float, cos2: float, turn: float) -> tuple[Geodesic, float]:
    """The geodesic that spans `turn` of longitude on the auxiliary sphere, and how much less on the ellipsoid."""
    flattening = earth.flattening
    sin_turn, cos_turn = math.sin(turn), math.cos(turn)
    east, north = cos2 * sin_turn, cos1 * sin2 - sin1 * cos2 * cos_turn
    sin_arc, cos_arc = math.sqrt(east * east + north * north + 1e-60), sin1 * sin2 + cos1 * cos2 * cos_turn
    arc = math.atan2(sin_arc, cos_arc)
    sin_heading = cos1 * east / sin_arc
    cos2_heading = 1 - sin_heading * sin_heading
    cos_mid = cos_arc - 2 * sin1 * sin2 / cos2_heading if cos2_heading > 1e-14 else 0.0
    wave = cos_arc * (2 * cos_mid * cos_mid - 1)
    c = flattening / 16 * cos2_heading * (4 + flattening * (4 - 3 * cos2_heading))
    shortfall = (1 - c) * flattening * sin_heading * (arc + c * sin_arc * (cos_mid + c * wave))
    u2 = cos2_heading * flattening * (2 - flattening) / ((1 - flattening) * (1 - flattening))
    a = 1 + u2 / 16384 * (4096 + u2 * (-768 + u2 * (320 - 175 * u2)))
    b = u2 / 1024 * (256 + u2 * (-128 + u2 * (74 - 47 * u2)))
    ripple = b / 6 * cos_mid * (4 * sin_arc * sin_arc - 3) * (4 * cos_mid * cos_mid - 3)
    range_m = earth.radius_m * (1 - flattening) * a * (arc - b * sin_arc * (cos_mid + b / 4 * (wave - ripple)))
    return Geodesic(range_m, east / sin_arc, north / sin_arc), shortfall


@kernel
def exact_path(earth: Earth, place: SurfacePoint, to: UnitVector) -> Geodesic:
    """Vincenty's inverse. Near the antipodes, where his iteration fails, the longitude is bisected instead."""
    cos1, cos2 = math.sqrt(place.x * place.x + place.y * place.y), math.sqrt(to.x * to.x + to.y * to.y)
    signed = math.atan2(to.y * place.cos_lon - to.x * place.sin_lon, to.x * place.cos_lon + to.y * place.sin_lon)
    antipodal = place.x * to.x + place.y * to.y + place.z * to.z < -0.99
    sin2 = to.z
    if antipodal and abs(place.z + sin2) < 1e-9:  # two geodesics tie here; 6 mm picks one
        sin2, cos2 = 1e-9 * cos1 - place.z, cos1 + 1e-9 * place.z
    span = low = turn = abs(signed)
    high = math.pi
    path = Geodesic(0.0, 0.0, 0.0)
    for _ in range(54):
        path, shortfall = _vincenty(earth, place.z, cos1, sin2, cos2, turn)
        excess = turn - shortfall - span
        if abs(excess) < 1e-11:
            break
        low, high = (low, turn) if excess > 0 else (turn, high)
        turn = (low + high) / 2 if antipodal else turn - excess
    # Sliding the far end along its parallel takes up what is left of the excess.
    range_m = path.range_m - (turn - shortfall - span) * earth.radius_m * cos1 * path.east
    return Geodesic(range_m, math.copysign(path.east, signed), path.north)


@inlined
def degrees_of(place: SurfacePoint) -> tuple[float, float]:
    lat_rad, lon_rad = math.atan2(place.sin_lat, place.cos_lat), math.atan2(place.sin_lon, place.cos_lon)
    return math.degrees(lat_rad), math.degrees(lon_rad)
