from itertools import groupby

from hypothesis import given
from hypothesis import strategies as st

from station_daemon.central.config.notify import CONDITIONS
from station_daemon.central.places.notify.changes import Debounce, PlaceChanges


def announced(*spells):
    """What is announced after each ten seconds, for conditions that each last some seconds."""
    debounce, said = Debounce(), []
    for condition, seconds in spells:
        for _ in range(seconds // 10):
            debounce.follow(condition, 10.0 * len(said))
            said.append(debounce.announced)
    return said


def messages(*spells):
    return [condition for condition, _ in groupby(["all_clear", *announced(*spells)])][1:]


def test_a_storm_gives_one_message_for_each_change():
    spells = ("all_clear", 100), ("approaching", 600), ("warning", 3000), ("all_clear", 600)
    assert messages(*spells) == ["approaching", "warning", "all_clear"]


def test_a_brief_outage_is_no_news_and_a_long_one_is():
    assert messages(("cannot_see", 60), ("all_clear", 1000), ("cannot_see", 100), ("all_clear", 100)) == []
    assert messages(("cannot_see", 140), ("all_clear", 100)) == ["cannot_see", "all_clear"]


def test_a_place_that_is_blind_on_and_off_is_told_of_once():
    assert messages(*[("cannot_see", 30), ("all_clear", 30)] * 50) == ["cannot_see"]


def test_an_approach_and_blindness_are_both_told_in_either_order():
    def told(*spells):
        changes, seconds = PlaceChanges(["all_clear"]), [spell[:2] for spell in spells for _ in range(spell[2])]
        news = [changes.follow({"state": s, "approaching": a}, float(n)) for n, (s, a) in enumerate(seconds)]
        return [[each for each, _ in groupby(filter(None, track))] for track in zip(*news, strict=True)]

    assert told(("unknown", True, 125)) == [["cannot_see"], ["approaching", "cannot_see"]]
    assert told(("unknown", False, 200), ("unknown", True, 5))[1] == ["cannot_see", "approaching"]
    assert told(*[("unknown", True, 30), ("all_clear", True, 30)] * 50)[1] == ["approaching", "cannot_see"]
    assert told(("warning", True, 5), ("all_clear", True, 100)) == [
        ["warning", "all_clear"],
        ["warning", "approaching"],
    ]


def test_flapping_is_no_flood():
    flapping = [("warning", 100), ("all_clear", 200)] * 48
    assert messages(*flapping) == ["warning", "all_clear", "warning", "all_clear", "warning"]
    assert messages(*flapping, ("all_clear", 2000))[-1] == "all_clear"


@given(st.lists(st.tuples(st.sampled_from(CONDITIONS), st.sampled_from([10, 50, 130, 700])), max_size=20))
def test_a_warning_is_never_late_and_only_what_holds_is_announced(spells):
    seen = [condition for condition, seconds in spells for _ in range(seconds // 10)]
    said = announced(*spells)
    for before, now, condition in zip(["all_clear", *said], said, seen, strict=False):
        assert now in (before, condition)
        assert now == "warning" or condition != "warning"
