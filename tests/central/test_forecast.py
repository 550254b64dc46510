from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

from station_daemon.basics.utc import NS_PER_S, parse_time
from station_daemon.central.archive.writer import Archive
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.places.forecast import Forecast, PlaceOutlook, _sight
from station_daemon.nowcast.chance import MINUTE_NS, ChanceModel
from station_daemon.nowcast.checks import Checks
from station_daemon.nowcast.sphere import to_points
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


def see(archive, percent=79):
    """The network sees from 43 to 47° N, and from 72 to 78° E."""
    area = {"south": 43, "west": 72, "lat_step": 2, "lon_step": 3, "rows": 3, "columns": 3, "percent": [percent] * 9}
    with archive.transaction():
        archive.put_note("visibility", {"area": area, "enough_percent": 40})


def checked(archive, minutes=range(10, 46), places=(), network=lambda minute: {}):
    """The record that central stores. `network` may change the arguments of each minute's step."""
    forecast = Forecast(archive)
    for minute in minutes:
        forecast.step(60 * minute, **{"network_ns": START_NS + minute * MINUTE_NS, "places": places} | network(minute))
    return Checks(archive.note("forecast_checks")).record.summary()


@pytest.mark.slow
def test_what_central_learns_outlasts_a_restart_and_owes_nothing_to_the_places(archive, tmp_path):
    store(archive), see(archive)
    record = checked(archive)
    learnt = Checks(archive.note("forecast_checks")).calibration.model.scale
    assert record["cases"] > 20 and abs(learnt - ChanceModel().scale) > 0.05
    Forecast(archive).step(0, START_NS + 46 * MINUTE_NS, PLACES)
    assert archive.note("forecast_sources")["model"]["scale"] == pytest.approx(learnt, abs=0.01)
    with Archive(tmp_path / "other", durable=False) as other:
        store(other), see(other)
        checked(other, places=PLACES)
        assert other.note("forecast_checks") == archive.note("forecast_checks")


@pytest.mark.slow
@pytest.mark.parametrize(
    "outage",
    [
        lambda archive: {"network_ns": None},
        lambda archive: {"is_sound": False},
        lambda archive: {"network_ns": START_NS + 29 * MINUTE_NS},
        lambda archive: see(archive, percent=39) or {},
    ],
    ids=["no station reports", "central fails", "the stations' time stands still", "too few stations hear"],
)
def test_an_outage_is_not_learnt_as_a_quiet_sky(archive, outage):
    store(archive)
    assert (
        checked(archive, network=lambda minute: outage(archive) if minute == 30 else see(archive) or {})["cases"] == 0
    )


def test_the_network_sees_only_within_its_grid():
    area = {"south": -2, "west": 178, "lat_step": 2, "lon_step": 2, "rows": 3, "columns": 3, "percent": [0] + [40] * 8}
    lat, lon = np.transpose([(1, -179), (1, 179), (-1, 179), (3, 179), (-3, -179), (1, 177), (1, -177)])
    assert _sight({"area": area, "enough_percent": 40})(to_points(lat, lon)).tolist() == [True] * 2 + [False] * 5
