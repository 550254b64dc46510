from station_daemon.locate.flashes import assign_flashes, summarise_flashes
from station_daemon.records import Stroke


def strokes(*rows):
    return [Stroke(name, ms * 10**6, lat, lon, 4, 1, 1, 0, 0) for name, ms, lat, lon in rows]


def flashes(*rows):
    return "".join(stroke.flash for stroke in assign_flashes(strokes(*rows)))


def test_a_flash_lasts_a_second_with_gaps_of_half_a_second():
    assert flashes(("a", 0, 0, 0), ("b", 500, 0, 0), ("c", 1000, 0, 0), ("d", 1001, 0, 0)) == "aaad"
    assert flashes(("a", 0, 0, 0), ("b", 501, 0, 0)) == "ab"


def test_ten_kilometres_are_measured_from_the_first_stroke():
    assert flashes(("a", 0, 0, 0), ("b", 10, -0.089, 0), ("c", 20, -0.091, 0)) == "aac"


def test_a_stroke_joins_the_nearer_flash():
    assert flashes(("a", 0, 0, 0), ("b", 10, 0.12, 0), ("c", 20, 0.07, 0)) == "abb"


def test_the_date_line_and_the_pole_split_no_flash():
    assert flashes(("a", 0, 0, 179.99), ("b", 10, 0, -179.99), ("c", 20, 89.99, 0), ("d", 30, 89.99, 180)) == "aacc"


def test_a_summary_counts_and_times_each_flash():
    grouped = assign_flashes(strokes(("a", 0, 0, 0), ("b", 5, 9, 9), ("c", 60, 0, 0), ("d", 3000, 0, 0)))
    summaries = [(flash.id, flash.strokes, flash.duration_ns) for flash in summarise_flashes(grouped)]
    assert summaries == [("a", 2, 60_000_000), ("b", 1, 0), ("d", 1, 0)]
