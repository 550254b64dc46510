import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from station_daemon.nowcast.cells import CellTracker, connected_groups
from station_daemon.nowcast.chance import outlook
from station_daemon.nowcast.nowcaster import MINUTE_NS, Nowcaster, by_minute
from station_daemon.nowcast.sphere import box_keys, to_points
from tests.nowcast.storms import GEOD, START_NS, moved, storm, together

HOME = 45.0, 75.0


def history(strokes, minutes=40):
    """Each minute's cells, and the last minute's forecast."""
    tracker, cells = CellTracker(), []
    for now_ns, nowcast in by_minute(*strokes):
        cells.append(tracker.cells(nowcast.patches, now_ns / MINUTE_NS))
        if now_ns == START_NS + minutes * MINUTE_NS:
            return cells, nowcast
    raise AssertionError("the replay ended early")


def outlook_at(nowcast, *places):
    return outlook(nowcast.sources, to_points(*np.array(places).T), np.full(len(places), 16.0), nowcast.model)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.floats(-70, 70), st.floats(-180, 180), st.floats(0, 360), st.floats(25, 90))
@example(-17.0, 180.0, 90.0, 60.0)
def test_a_cell_keeps_its_id_and_its_motion_is_found_anywhere(lat, lon, heading_deg, speed_km_h):
    cells, _ = history(storm((lat, lon), heading_deg, speed_km_h))
    cell = cells[-1][0]
    assert {minute[0].id for minute in cells[20:]} == {cell.id}
    assert cell.speed_km_h == pytest.approx(speed_km_h, abs=7)
    assert abs((cell.heading_deg - heading_deg + 180) % 360 - 180) < 12
    assert GEOD.inv(lon, lat, cell.lon, cell.lat)[2] < 2000
    assert GEOD.inv(*moved((lat, lon), heading_deg, speed_km_h / 2)[::-1], *cell.ahead[-1][::-1])[2] < 6000
    assert GEOD.line_length(*np.array(cell.track).T[::-1]) > 1e3 * speed_km_h * 25 / 60


def test_storms_far_apart_have_their_own_motion():
    cells, _ = history(together(storm(HOME, 90, 50), storm((45, 100), 0, 30, per_min=10)))
    assert [round(cell.heading_deg / 30) % 12 for cell in cells[-1][:2]] == [3, 0]


def test_the_outline_holds_the_cells_lightning_and_little_more():
    cells, _ = history(storm(HOME, 0, 0))
    lat, lon = np.array(cells[-1][0].outline).T
    assert 300 < abs(GEOD.polygon_area_perimeter(lon, lat)[0]) / 1e6 < 600
    assert lat.min() < HOME[0] - 0.06 and lat.max() > HOME[0] + 0.06


@pytest.mark.parametrize(
    ("rate", "trend"),
    [
        (lambda u: u, "steady"),
        (lambda u: u ** (1 / 12), "growing"),
        (lambda u: 0.88 * u, "fading"),
        (lambda u: 1 - u / 10, "new"),
    ],
)
def test_trend(rate, trend):
    assert history(storm(HOME, 0, 0, per_min=10, rate=rate))[0][-1][0].trend == trend


def test_a_place_in_the_path_is_told_when_and_one_behind_is_not():
    _, nowcast = history(storm(HOME, 90, 60))
    near, far, behind, away = (moved(HOME, *way) for way in [(90, 25), (90, 42), (270, 42), (0, 400)])
    chance, arrival_min, *_ = outlook_at(nowcast, near, far, behind, away)
    assert chance[0] > chance[1] > 0.6 and chance[2] < chance[1] / 3 and chance[3] == 0
    assert arrival_min[0] < 8 and 12 < arrival_min[1] < 24 and np.isnan(arrival_min[3])


def test_a_few_strokes_give_no_motion():
    (cell,) = history(storm(HOME, 90, 20, minutes=8, per_min=2), minutes=8)[0][-1]
    assert (cell.speed_km_h, cell.heading_deg, cell.ahead) == (None, None, [])


def test_later_strokes_change_nothing_and_old_ones_fade():
    times_ns, lat, lon = storm(HOME, 90, 40)
    whole = {now_ns: outlook_at(nowcast, HOME).chance[0] for now_ns, nowcast in by_minute(times_ns, lat, lon)}
    early = times_ns < START_NS + 30 * MINUTE_NS
    cut = {now_ns: outlook_at(p, HOME).chance[0] for now_ns, p in by_minute(times_ns[early], lat[early], lon[early])}
    assert all(cut[now_ns] == whole[now_ns] for now_ns in cut if now_ns <= START_NS + 30 * MINUTE_NS)
    assert max(whole.values()) > 0.9 and whole[max(whole)] < 0.1


def test_an_empty_sky_has_no_cells_and_no_chance():
    nowcast = Nowcaster().step(START_NS)
    assert (CellTracker().cells(nowcast.patches, 0), outlook_at(nowcast, HOME).chance.tolist()) == ([], [0])


@given(st.lists(st.tuples(*[st.integers(-4, 4)] * 3), min_size=1, max_size=30))
def test_groups_are_those_of_a_flood_fill(cubes):
    points = (np.array(cubes) + 0.5) * 8.0
    linked = np.abs(np.array(cubes)[:, None] - cubes).max(axis=-1) <= 1
    for _ in range(5):
        linked = linked @ linked
    groups = connected_groups(points)
    assert ((groups[:, None] == groups) == linked).all()
    assert len(set(box_keys(points, 8.0))) == len(set(cubes))
