from dataclasses import replace

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.strokes.doubtful import DoubtfulStrokes
from station_daemon.locate.windows import window_of
from station_daemon.records import Stroke

NOW_NS = 1_783_000_000 * NS_PER_S
HERE = Stroke("a", NOW_NS, 44.0, 74.0, 3, 500.0, 300.0, 0.0, 0.0, probability=0.4)
THERE = replace(HERE, id="b", time_ns=NOW_NS + 1000, lat=10.0)


def test_strokes_at_one_time_in_two_places_are_two_and_each_is_settled_alone():
    doubtful = DoubtfulStrokes()
    doubtful.replace(window_of(NOW_NS), [HERE, THERE, replace(HERE, probability=0.05)])
    note = doubtful.changed_note(NOW_NS)
    assert [row["lat"] for row in note] == [44, 10]
    assert doubtful.changed_note(NOW_NS) is None
    doubtful = DoubtfulStrokes(note)
    doubtful.replace(window_of(NOW_NS), [THERE])
    assert [row["lat"] for row in doubtful.changed_note(NOW_NS)] == [10]
    assert doubtful.changed_note(NOW_NS + 2000 * NS_PER_S) == []
