"""The forecast against known cases, and against simulated storms through the real locator."""

import numpy as np
import pytest
from pyproj import Geod

from station_daemon.locate.stream import locate_stream
from station_daemon.planning.accuracy import Layout, expected_accuracy, median_error_m
from station_daemon.planning.area import Area, area_around, suggest_station
from station_daemon.records import LIGHT_M_PER_NS, Site, new_triggers

GEOD = Geod(ellps="WGS84")
START_NS = 1_782_986_400 * 10**9


def layout(*places, **errors):
    return [Site(f"s{index}", lat, lon, **errors) for index, (lat, lon) in enumerate(places)]


def ring(count, lat, lon, radius_m, **errors):
    places = (GEOD.fwd(lon, lat, 360 * index / count, radius_m)[1::-1] for index in range(count))
    return layout(*places, **errors)


def at(network, lat, lon):
    expected = expected_accuracy(network, np.array([lat]), np.array([lon]))
    return expected.error_m[0], expected.ambiguous[0]


LAYOUTS = {
    "three": layout((42.8984, 71.398), (46.8481, 74.995), (43.2567, 76.9286), sigma_ns=300),
    "date line": layout(
        (-18.1, 178.4), (-16.4, 179.4), (-21.1, -175.2), (-13.8, -171.8), (-14.3, -178.1), sigma_ns=500
    ),
    "valley": layout((46.0, 8.0), (46.5, 8.0), (47.2, 8.0), (48.0, 8.0), sigma_ns=100, position_sigma_m=20),
}


@pytest.mark.parametrize(("lat", "lon"), [(45, 70), (-17, 180), (90, 0)])
def test_the_error_at_the_centre_of_a_ring_is_the_textbook_one(lat, lon):
    network = Layout(ring(6, lat, lon, 200e3, sigma_ns=800, position_sigma_m=100), 1000, 3)
    sigma_m = np.hypot(np.hypot(800, 3 * 200) * LIGHT_M_PER_NS, 100)
    assert at(network, lat, lon) == (pytest.approx(1.1774 * sigma_m * np.sqrt(2 / 6), rel=0.002), False)


def test_the_median_of_a_thin_ellipse_is_that_of_a_line():
    assert median_error_m({"ee": 50.0**2, "en": 0.0, "nn": 1e-4}) == pytest.approx(0.6745 * 50, rel=0.005)


def test_nothing_is_promised_out_of_range():
    error_m, ambiguous = at(Layout(LAYOUTS["three"], 300, 3), 42.9, 71.4)
    assert np.isnan(error_m)
    assert not ambiguous


def test_ambiguity_lies_behind_three_stations_and_beside_a_line_of_them():
    three, valley = Layout(LAYOUTS["three"], 1000, 3), Layout(LAYOUTS["valley"], 1000, 3)
    assert [at(three, 44.3, 74.4)[1], at(three, 47.5, 75.1)[1], at(valley, 47, 9)[1]] == [False, True, True]


def test_the_area_goes_the_short_way_round():
    area = area_around(LAYOUTS["date line"], 1000)
    assert 170 < area.west < 178.4
    assert 188.2 < area.east < 195
    assert area_around(ring(4, 90, 0, 300e3), 1000)[1:] == (-180, 90, 180)


@pytest.mark.slow
def test_the_suggestion_ends_a_valleys_mirror_and_keeps_to_land():
    network = Layout(LAYOUTS["valley"], 1000, 3)
    area = area_around(network.sites, 1000)
    site = suggest_station(network, area, lambda lats, lons: lons < 7.5)
    better = Layout([*network.sites, site], 1000, 3)
    assert site.lon < 7.5
    assert expected_accuracy(network, *area.grid(500)).ambiguous.mean() > 0.8
    assert expected_accuracy(better, *area.grid(500)).ambiguous.mean() < 0.05


@pytest.mark.slow
def test_no_suggestion_where_no_station_would_help():
    assert suggest_station(Layout(LAYOUTS["three"], 500, 3), Area(0, 0, 5, 5), lambda lats, _: lats > 0) is None


def storm(network, lats, lons, random):
    """A stroke every 50 ms, along geodesics that owe nothing to the planner."""
    rows = []
    for number, (lat, lon) in enumerate(zip(lats, lons, strict=True)):
        for index, site in enumerate(network.sites):
            range_m = GEOD.inv(lon, lat, site.lon, site.lat)[2]
            if range_m <= network.range_km * 1000:
                sigma_ns = np.hypot(site.sigma_ns, network.path_error_ns_per_km * range_m / 1000)
                travel_ns = random.normal(range_m, site.position_sigma_m) / LIGHT_M_PER_NS + random.normal(0, sigma_ns)
                rows.append((START_NS + number * 50_000_000 + round(travel_ns), index))
    time_ns, station = zip(*sorted(rows), strict=True)
    return new_triggers(len(rows), station=station, time_ns=time_ns, sigma_ns=0)


def compare(name, count=1500):
    """For each located stroke: the forecast's error and ambiguity, then the locator's miss and ambiguity."""
    network, random = Layout(LAYOUTS[name], 1000, 3), np.random.default_rng(1)
    area = area_around(network.sites, network.range_km)
    lats, lons = random.uniform(area.south, area.north, count), random.uniform(area.west, area.east, count)
    expected = expected_accuracy(network, lats, lons)
    rows = []
    for stroke in locate_stream([storm(network, lats, lons, random)], network.sites):
        n = round((stroke.picks[0].time_ns - START_NS) / 50_000_000)
        miss_m = min(GEOD.inv(lons[n], lats[n], fix.lon, fix.lat)[2] for fix in (stroke, stroke.alt or stroke))
        rows.append((expected.error_m[n], expected.ambiguous[n], miss_m, stroke.ambiguous))
    assert len(rows) > 0.9 * np.isfinite(expected.error_m).sum()
    return map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_forecast_holds_for_simulated_storms(name):
    error_m, expected_ambiguous, miss_m, found_ambiguous = compare(name)
    for third in np.array_split(np.argsort(error_m), 3):  # the best, middling and worst parts of the map
        assert np.mean(miss_m[third] < error_m[third]) == pytest.approx(0.5, abs=0.08)
    assert np.mean(expected_ambiguous == found_ambiguous) > 0.85
