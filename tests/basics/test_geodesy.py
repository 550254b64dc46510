import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod

from station_daemon.basics import geodesy
from station_daemon.basics.geodesy import SPHERE, WGS84
from station_daemon.locate.model.ellipsoid import place_at, quick_path

ELLIPSOID, BALL = Geod(ellps="WGS84"), Geod(a=SPHERE.radius_m, f=0)
places = st.tuples(st.floats(-89.9, 89.9), st.floats(-180, 180))
bearings = st.floats(0, 360)


def turn_deg(one, other):
    return abs(geodesy.wrapped(one - other))


@given(places, bearings, st.floats(100, 3e6))
def test_both_forms_of_lamberts_formula_agree_with_pyproj(place, bearing_deg, range_m):
    lon, lat, _ = ELLIPSOID.fwd(*place[::-1], bearing_deg, range_m)
    path = quick_path(WGS84, *(place_at(WGS84, *geodesy.reduced_vector(*each)) for each in (place, (lat, lon))))
    compiled = path.range_m, np.degrees(np.arctan2(path.east, path.north))
    for found_m, found_deg in (geodesy.distance_bearing(*place, lat, lon), compiled):
        assert found_m == pytest.approx(range_m, rel=2e-6)
        assert turn_deg(found_deg, bearing_deg) < 0.05


@given(places, st.sampled_from([WGS84, SPHERE]))
def test_a_vector_gives_its_place_back(place, earth):
    lat, lon = geodesy.lat_lon_of(3 * geodesy.vectors_of(*place, earth), earth)
    assert abs(lat - place[0]) + turn_deg(lon, place[1]) < 1e-9


@given(places, bearings, st.floats(0, 1e7))
def test_a_step_follows_a_great_circle(place, bearing_deg, range_m):
    lat, lon = geodesy.around(*place, range_m * np.exp(1j * np.radians(90 - bearing_deg)))
    assert BALL.inv(lon, lat, *BALL.fwd(*place[::-1], bearing_deg, range_m)[:2])[2] < 0.01


@given(st.tuples(st.floats(-85, 85), st.floats(-180, 180)), bearings, st.floats(1, 5000))
def test_a_short_distance_is_the_spheres(place, bearing_deg, range_m):
    lon, lat, _ = BALL.fwd(*place[::-1], bearing_deg, range_m)
    assert geodesy.short_distance_m(*place, lat, lon) == pytest.approx(range_m, rel=1e-4)


def test_longitudes_are_spanned_the_short_way_round():
    assert [geodesy.longitude_span(lon) for lon in ([10, 30, 20], [-175, 170], [5])] == [(10, 20), (170, 15), (5, 0)]
