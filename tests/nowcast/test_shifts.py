"""The same storms get the same chances, wherever and whenever they are."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from station_daemon.nowcast.chance import MINUTE_NS, outlook
from station_daemon.nowcast.nowcaster import Nowcaster
from station_daemon.nowcast.sphere import carried, to_lat_lon, to_points
from tests.nowcast.storms import START_NS, moved, storm, together

pytestmark = pytest.mark.slow

HOME = 0.0, 75.0
PLACES = moved(HOME, np.arange(40) * 137.5, np.linspace(0, 200, 40))


def storms(minutes, per_min, seed):
    """A cell whose flashes have three strokes each, and another that goes its own way."""
    times_ns, lat, lon = storm(HOME, 70, 50, minutes, per_min, seed)
    flashes = [(times_ns + k * 150_000_000, lat + k / 200, lon) for k in range(3)]
    return together(*flashes, storm(moved(HOME, 200, 150), 20, 30, minutes, per_min, seed + 1))


def chances(strokes, minutes, shifted=to_points, later_ns=0, merged=False):
    times_ns, (lat, lon) = strokes[0] + later_ns, to_lat_lon(shifted(*strokes[1:])).T
    now_ns, nowcaster = START_NS + minutes * MINUTE_NS + later_ns, Nowcaster()
    for minute in np.unique(times_ns // MINUTE_NS).tolist():
        rows = (times_ns // MINUTE_NS == minute) & (times_ns < now_ns)
        nowcaster.put(minute, times_ns[rows], lat[rows], lon[rows], np.ones(rows.sum()))
    nowcast = nowcaster.step(now_ns)
    sources = nowcast.sources.merged(0) if merged else nowcast.sources
    return outlook(sources, shifted(*PLACES), np.full(40, 16.0), nowcast.model).chance


def shift(east_km, north_km=0.0):
    return lambda lat, lon: carried(to_points(lat, lon + east_km / 111.2), np.array([0, north_km]), 60)


@settings(max_examples=20)
@given(st.integers(2, 28), st.integers(1, 4), st.integers(0, 99), st.floats(-2e4, 2e4), st.integers(0, 10**12))
@example(12, 2, 1, 0.8, 20 * 10**9)
def test_a_shift_of_place_or_time_changes_no_chance(minutes, per_min, seed, east_km, later_ns):
    strokes = storms(minutes, per_min, seed)
    before = chances(strokes, minutes)
    assert before.max() > 0.5
    assert chances(strokes, minutes, shift(east_km)) == pytest.approx(before, abs=1e-4)
    assert chances(strokes, minutes, shift(east_km, 5)) == pytest.approx(before, abs=0.005)
    assert chances(strokes, minutes, later_ns=later_ns) == pytest.approx(before, abs=0.005)


@pytest.mark.parametrize(("per_min", "merged"), [(120, False), (3, True)], ids=["a busy sky", "the map's copy"])
def test_gathering_strokes_to_save_work_moves_a_chance_by_little(per_min, merged):
    strokes = storms(20, per_min, 1)
    before = chances(strokes, 20)
    for east_km in (0.8, 1.7, 333):
        assert chances(strokes, 20, shift(east_km), merged=merged) == pytest.approx(before, abs=0.015)


def test_a_chance_has_no_step_as_a_place_recedes_or_the_lightning_ages():
    strokes, nowcaster = storm(HOME, 90, 100, minutes=20, per_min=30), Nowcaster()
    for minute in np.unique(strokes[0] // MINUTE_NS).tolist():
        own = [column[strokes[0] // MINUTE_NS == minute] for column in strokes]
        nowcaster.put(minute, *own, np.ones(len(own[0])))
    line = to_points(*moved(HOME, 90, np.arange(0, 200, 0.1)))
    nowcasts = [nowcaster.step(START_NS + second * 10**9) for second in range(1200, 2760, 10)]
    along = outlook(nowcasts[0].sources, line, np.full(len(line), 16.0), nowcasts[0].model).chance
    ageing = [outlook(each.sources, line[[600]], np.array([16.0]), each.model).chance[0] for each in nowcasts]
    assert (
        along[-1] == ageing[-1] == 0 and np.abs(np.diff(along)).max() < 0.005 and np.abs(np.diff(ageing)).max() < 0.02
    )
