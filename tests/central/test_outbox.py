"""What a subscriber learns of a stroke."""

import json

import pytest

from station_daemon.central.archive.store import SiteRow
from station_daemon.central.archive.writer import Archive
from station_daemon.central.config.central import CentralSettings
from station_daemon.central.strokes.outbox import StrokeOutbox
from station_daemon.central.strokes.revision import revise
from station_daemon.formats.write.outputs import stroke_fields
from station_daemon.locate.windows import window_of
from station_daemon.records import Pick, Solution, Stroke
from tests.support.schemas import validate

TIME_NS = 1_782_986_400_123_456_789
NAMES = ("north", "west", "east")


@pytest.fixture
def archive(tmp_path):
    picks = tuple(Pick(name, TIME_NS + 1000 * number, 4.0, 250.0) for number, name in enumerate(NAMES))
    second = Solution(TIME_NS - 777_000, 30.625, 100.375, 1234.5, 321.5, 71.125)
    stroke = Stroke("", TIME_NS, 44.25, 75.5, 3, 1234.5, 321.5, 71.125, 0.5, second, picks=picks, probability=0.678)
    with Archive(tmp_path, durable=False) as archive:
        with archive.transaction():
            for number, name in enumerate(NAMES):
                archive.put_site(SiteRow(number, name, name, 43, 70 + number, 1.0, 0, 0))
            revise(archive, {window_of(TIME_NS): [stroke]})
        yield archive


def test_by_default_nothing_in_it_leads_to_a_station(archive):
    (message,) = StrokeOutbox(archive, details=CentralSettings().publish_details).take()
    said, whole = json.loads(message.payload), stroke_fields(*archive.strokes(picks=True))
    validate("stroke", said)
    assert list(said) == list(whole)
    assert {name: value for name, value in said.items() if value is not None} == {
        **{name: whole[name] for name in ("id", "time", "lat", "lon", "stations", "chi2", "flash", "revision")},
        "semi_major_m": 3_000_000,  # which holds its second solution
        "semi_minor_m": 3_000_000,
        "azimuth_deg": 0,
        "ambiguous": True,
        "probability": 0.68,
        "current_assumed": False,
        "picks": [],
    }


def test_it_is_whole_if_the_operator_asks(archive):
    (message,) = StrokeOutbox(archive, details=True).take()
    assert json.loads(message.payload) == stroke_fields(*archive.strokes(picks=True))
