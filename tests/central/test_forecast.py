from collections import defaultdict
from dataclasses import replace

import pytest

from station_daemon.basics.utc import NS_PER_S, parse_time
from station_daemon.central.archive.writer import Archive
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.places.forecast import Forecast, PlaceOutlook
from station_daemon.nowcast.chance import MINUTE_NS
from station_daemon.records import Solution, Stroke
from tests.nowcast.storms import START_NS, moved, storm

HOME = 45.0, 75.0
NOW_NS = START_NS + 14 * MINUTE_NS
PLACES = [
    PlaceConfig(name=name, **dict(zip(("lat", "lon"), map(float, moved(HOME, *way)), strict=True)))
    for name, way in {"Ahead": (90, 35), "Aside": (0, 120)}.items()
]


@pytest.fixture
def archive(tmp_path):
    with Archive(tmp_path, durable=False) as archive:
        yield archive


def store(archive, semi_major_m=500.0, change=lambda stroke: stroke):
    windows = defaultdict(list)
    for time_ns, lat, lon in zip(*(column.tolist() for column in storm(HOME, 90, 60, minutes=14)), strict=True):
        window = time_ns // NS_PER_S
        name = f"{window}-{len(windows[window])}"
        windows[window].append(change(Stroke(name, time_ns, lat, lon, 5, semi_major_m, 200.0, 0.0, 1.0, flash=name)))
    with archive.transaction():
        for window, strokes in windows.items():
            archive.put_window(window, strokes, len(strokes))
    return [stroke for strokes in windows.values() for stroke in strokes]


def test_a_new_central_forecasts_from_its_archive_and_says_nothing_when_blind(archive):
    store(archive)
    forecast = Forecast(archive)
    forecast.step(0, NOW_NS, PLACES)
    ahead, aside = forecast.outlooks["ahead"], forecast.outlooks["aside"]
    assert ahead.approaching and ahead.chance > 0.7 and 5 < (parse_time(ahead.arrival) - NOW_NS) / MINUTE_NS < 20
    assert aside.chance < 0.1 and aside == PlaceOutlook(aside.chance, cell=aside.cell)
    assert archive.note("forecast")["cells"][0]["heading_deg"] == pytest.approx(90, abs=15)
    assert {len(source) for source in archive.note("forecast_sources")["sources"]} == {5}
    forecast.step(1, None, PLACES)
    assert forecast.outlooks == {}


def test_a_backlog_and_a_revision_both_reach_the_forecast(archive):
    forecast = Forecast(archive)
    forecast.step(0, NOW_NS, PLACES)
    assert forecast.outlooks["ahead"] == PlaceOutlook(0.0)
    forecast.changed(store(archive))
    forecast.step(10, NOW_NS, PLACES)
    assert forecast.outlooks["ahead"].approaching
    forecast.changed(store(archive, semi_major_m=90_000.0))
    forecast.step(20, NOW_NS, PLACES)
    assert (forecast.outlooks["ahead"], archive.note("forecast")["cells"]) == (PlaceOutlook(0.0), [])


@pytest.mark.parametrize(("alt_weight", "weights"), [(0.3, [0.3, 0.7]), (None, [0.5, 0.5])])
def test_a_storm_at_its_strokes_second_solutions_is_forecast_too(archive, alt_weight, weights):
    def mirrored(stroke):
        alt = Solution(stroke.time_ns, stroke.lat, stroke.lon, 500.0, 200.0, 0.0)
        return replace(stroke, lat=stroke.lat - 3, alt=alt, alt_weight=alt_weight)

    store(archive, change=mirrored)
    forecast = Forecast(archive)
    forecast.step(0, NOW_NS, PLACES)
    assert forecast.outlooks["ahead"].approaching and forecast.outlooks["aside"].chance < 0.1
    assert sorted(cell.weight for cell in forecast.cells) == weights
