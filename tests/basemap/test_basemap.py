import pytest
from matplotlib.path import Path

from station_daemon import basemap


def inside(rings, lat, lon):
    return sum(Path(ring).contains_point((lon, lat)) for ring in rings) % 2 == 1


@pytest.mark.parametrize(
    ("lat", "lon", "land", "lake"),
    [(43.25, 76.9, True, False), (42.0, 50.5, False, False), (42.4, 77.3, False, True), (0.0, -30.0, False, False)],
    ids=["Almaty", "Caspian", "Issyk-Kul", "Atlantic"],
)
def test_land_and_water_are_where_they_belong(lat, lon, land, lake):
    world = basemap.load()
    assert (inside(world.land, lat, lon), inside(world.lakes, lat, lon)) == (land, lake)


def test_towns_keep_their_accents_and_places():
    towns = {town.name: town for town in basemap.load().towns}
    assert (towns["Zürich"].lat, towns["Zürich"].lon) == pytest.approx((47.38, 8.55), abs=0.05)


def test_a_box_across_the_date_line_holds_both_sides():
    islands = basemap.within(basemap.load().land, 175, -20, 190, -12)
    assert inside(islands, -17.8, 178.0)  # Fiji
    assert inside(islands, -13.6, 360 - 172.45)  # Samoa
    assert len(islands) < 60
