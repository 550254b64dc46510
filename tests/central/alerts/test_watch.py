import json
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod

from station_daemon.basics.config import SettingError
from station_daemon.basics.utc import NS_PER_S, format_time
from station_daemon.central.config.places import PlaceConfig, check_places
from station_daemon.central.places.alerts.nearness import distance_to_ellipse
from station_daemon.central.places.alerts.place import PlaceVisibility
from station_daemon.central.places.alerts.reports import unseen
from station_daemon.central.places.alerts.watch import Watch
from station_daemon.central.places.forecast import PlaceOutlook
from station_daemon.records import Solution, Stroke

AIRFIELD = PlaceConfig(name="Airfield", lat=43.0, lon=77.0)
START_NS = 1_783_000_000 * NS_PER_S
STATE_TOPIC = "sferic/v1/places/airfield"


class Run:
    """A watch, its clock, and what a broker would retain."""

    def __init__(self, place=AIRFIELD, state=None, now_ns=START_NS):
        self.place, self.watch, self.now_ns, self.retained = place, Watch([place], state), now_ns, {}

    def wait(self, seconds, locating=True):
        """Returns the place's last published state."""
        end_ns = self.now_ns + seconds * NS_PER_S
        self.step(locating)
        while self.now_ns < end_ns:
            self.now_ns = min(end_ns, self.now_ns + 5 * NS_PER_S)
            self.step(locating)
        return json.loads(self.retained[f"sferic/v1/places/{self.place.id}"])

    def step(self, locating=True):
        seen = PlaceVisibility(0.9, "", 0, self.now_ns) if locating else PlaceVisibility(0.0, "all are down")
        self.watch.see({self.place.id: seen}, self.now_ns)
        messages = self.watch.step(self.now_ns, locating)
        assert all(message.retain for message in messages)
        self.retained.update(message[:2] for message in messages)
        return messages

    def strike(self, km, bearing_deg=90, *, name="a", age_s=0, **changes):
        lon, lat, _ = Geod(ellps="WGS84").fwd(self.place.lon, self.place.lat, bearing_deg, km * 1000)
        stroke = replace(Stroke(name, self.now_ns - age_s * NS_PER_S, lat, lon, 4, 100, 50, 0, 1.0), **changes)
        self.watch.add([stroke], self.now_ns)
        return stroke


@pytest.fixture
def run():
    run = Run()
    assert run.wait(1800)["state"] == "all_clear"
    return run


def test_a_near_stroke_warns_at_once_and_clears_after_thirty_minutes(run):
    stroke = run.strike(10, 225)
    said = run.wait(0)
    assert (said["state"], said["strokes"], said["nearest_km"], said["bearing_deg"]) == ("warning", 1, 10.0, 225)
    assert said["all_clear_at"] == format_time(stroke.time_ns + 1800 * NS_PER_S)
    assert run.wait(1799)["state"] == "warning"
    said = run.wait(1)
    assert (said["state"], said["strokes"], said["nearest_km"], said["bearing_deg"]) == ("all_clear", 0, None, None)


def test_the_count_and_the_nearest_slide(run):
    run.strike(2, name="a")
    run.wait(1000)
    run.strike(9, name="b")
    run.strike(17, name="outside")
    assert [run.wait(1)[key] for key in ("strokes", "nearest_km")] == [2, 2.0]
    assert [run.wait(800)[key] for key in ("strokes", "nearest_km")] == [1, 9.0]


@pytest.mark.parametrize(
    ("semi_major_m", "azimuth_deg", "state"),
    [
        (8000, 90, "warning"),
        (7400, 90, "all_clear"),
        (8000, 0, "all_clear"),
        (math.inf, 90, "warning"),
        (math.inf, 0, "all_clear"),
    ],
)
def test_the_ellipse_counts_as_it_lies(run, semi_major_m, azimuth_deg, state):
    run.strike(30, 90, semi_major_m=semi_major_m, azimuth_deg=azimuth_deg)  # 14 km outside: 7.68 km times 1.82
    assert run.wait(1)["state"] == state


def test_a_far_stroke_with_a_huge_ellipse_raises_nothing(run):
    run.strike(600, 90, semi_major_m=900e3, semi_minor_m=40e3, azimuth_deg=90)
    assert run.wait(1)["state"] == "all_clear"


@pytest.mark.parametrize(("cloud_pulses", "counts"), [(True, [3, 1]), (False, [2, 1])])
def test_cloud_pulses_warn_unless_the_place_says_not(cloud_pulses, counts):
    run = Run(replace(AIRFIELD, cloud_pulses=cloud_pulses))
    for kind in ("cloud", "ground", ""):
        run.strike(5, name=kind, type=kind)
    assert [run.wait(1)[key] for key in ("strokes", "ground_strokes")] == counts


def test_a_low_chance_is_not_given_for_a_place_that_cannot_be_seen(run):
    run.watch.outlooks = {"airfield": PlaceOutlook(0.02)}
    assert [run.wait(1, locating)["chance"] for locating in (True, False)] == [0.02, None]


def test_strokes_that_come_late_count_for_that_much_longer():
    run = Run(replace(AIRFIELD, all_clear_minutes=0.1))
    run.watch.lag_ns = 10 * NS_PER_S
    run.wait(10)
    run.strike(5, age_s=12)
    assert [run.wait(seconds)["state"] for seconds in (3, 1)] == ["warning", "all_clear"]


def test_a_reload_keeps_what_is_known_of_the_places_that_stay(run):
    harbour = PlaceConfig(name="Harbour", lat=1, lon=2)
    run.watch.configure([AIRFIELD, harbour])
    assert run.wait(1)["state"] == "all_clear"
    assert json.loads(run.retained["sferic/v1/places/harbour"])["state"] == "unknown"
    run.watch.configure([replace(AIRFIELD, lat=44)])
    assert run.wait(1)["state"] == "unknown"
    assert run.retained["sferic/v1/places/harbour"] == b""


def test_a_second_solution_warns_and_counts_once(run):
    run.strike(900, alt=Solution(run.now_ns, 43.05, 77.0, 500, 100, 0))
    run.strike(12, name="b", alt=Solution(run.now_ns, 43.1, 77.0, 500, 100, 0))
    assert [run.wait(1)[key] for key in ("strokes", "nearest_km", "bearing_deg")] == [2, 5.6, 0]


def test_across_the_date_line():
    run = Run(PlaceConfig(name="Taveuni", lat=-16.8, lon=179.98))
    assert run.strike(8, 90).lon < 0
    assert [run.wait(1)[key] for key in ("state", "nearest_km", "bearing_deg")] == ["warning", 8.0, 90]


def test_a_backlog_counts_from_the_strokes_own_time(run):
    run.strike(1, age_s=1801)
    assert run.wait(1)["state"] == "all_clear"
    run.strike(1, name="b", age_s=1700)
    assert [run.wait(seconds)["state"] for seconds in (99, 1)] == ["warning", "all_clear"]


def test_a_stroke_dated_ahead_cannot_hold_a_warning_for_longer(run):
    run.strike(1, age_s=-86400)
    assert [run.wait(seconds)["state"] for seconds in (1, 1799)] == ["warning", "all_clear"]


def test_revisions_and_retractions_are_followed(run):
    run.strike(5)
    run.strike(6, revision=1)
    assert [run.wait(1)[key] for key in ("strokes", "nearest_km")] == [1, 6.0]
    run.strike(60, revision=2)
    assert run.wait(1)["state"] == "all_clear"
    run.strike(5, revision=3)
    assert run.wait(1)["state"] == "warning"
    run.watch.retract(["a"])
    assert run.wait(1)["state"] == "all_clear"


def test_without_stations_a_warning_runs_out_into_unknown(run):
    run.strike(5)
    said = run.wait(1000, locating=False)
    assert (said["state"], said["all_clear_at"]) == ("warning", None)
    said = run.wait(1000, locating=False)
    assert (said["state"], said["strokes"], said["reason"]) == ("unknown", None, "all are down")


@pytest.mark.parametrize("outage_s", [5, 600, 7200])
def test_without_evidence_all_clear_waits_for_its_whole_time_after_an_outage(run, outage_s):
    assert run.wait(outage_s, locating=False)["state"] == "unknown"
    assert run.wait(0)["all_clear_at"] == format_time(run.now_ns + 1800 * NS_PER_S)
    assert [run.wait(seconds)["state"] for seconds in (1799, 1)] == ["unknown", "all_clear"]


def test_ruling_out_the_latest_outages_leaves_the_earliest(run):
    run.wait(600, locating=False)
    first_end_ns, (place,) = run.now_ns, run.watch.places
    for _ in range(5):
        run.wait(20)
        run.wait(10, locating=False)
    run.wait(0)
    while place.unseen.latest.end_ns > first_end_ns:
        place.unseen.shorten(0)
    assert run.wait(1)["all_clear_at"] == format_time(first_end_ns + 1800 * NS_PER_S)


def test_what_central_leaves_behind_is_no_all_clear_but_still_a_warning(run):
    left = unseen(run.wait(1), "central has stopped", run.now_ns)
    assert (left["state"], left["strokes"], left["reason"]) == ("unknown", None, "central has stopped")
    run.strike(3)
    left = unseen(run.wait(1), "central has stopped", run.now_ns)
    assert (left["state"], left["all_clear_at"]) == ("warning", None)


def test_a_new_network_has_not_watched_for_long_enough():
    assert Run().wait(1799)["state"] == "unknown"


def test_a_warning_survives_a_restart(run):
    stroke = run.strike(5)
    before = run.wait(600)
    again = Run(state=json.loads(json.dumps(run.watch.state())), now_ns=run.now_ns + 5 * NS_PER_S)
    assert again.wait(0)["state"] == "warning", "before its strokes are read back"
    again.watch.add([stroke], again.now_ns)
    assert {**again.wait(0), "time": "", "all_clear_at": ""} == {**before, "time": "", "all_clear_at": ""}
    assert [again.wait(seconds)["state"] for seconds in (1194, 1, 605)] == ["warning", "unknown", "all_clear"]


@pytest.mark.parametrize(("version", "unseen_until_s"), [(1, -10_000), (2, -2000), (3, -700)])
def test_a_stored_state_is_read_and_a_newer_one_refused(version, unseen_until_s):
    state = json.loads(Path(__file__).with_name(f"state-v{version}.json").read_text())
    run = Run(state=state, now_ns=START_NS + 20 * NS_PER_S)
    assert run.wait(0)["state"] == "unknown"
    (place,) = run.watch.places
    assert [span.end_ns for span in place.unseen.spans[-2:]] == [START_NS + unseen_until_s * NS_PER_S, run.now_ns]
    assert place.unseen.latest.start_ns == START_NS
    with pytest.raises(ValueError, match="version 4"):
        Watch([AIRFIELD], {**state, "version": 4})


def test_a_quiet_place_is_repeated_only_every_half_minute(run):
    sent = []
    for _ in range(600):
        run.now_ns += NS_PER_S // 10
        sent += run.step()
    assert [message.topic for message in sent] == [STATE_TOPIC, "sferic/v1/central/availability"] * 2


def test_the_entities_are_fixed_and_announced_again_on_request(run):
    for number in range(50):
        run.strike(number / 10, name=str(number))
        run.wait(1)
    configs = {topic: json.loads(payload) for topic, payload in run.retained.items() if topic.endswith("/config")}
    assert len({config["unique_id"] for config in configs.values()}) == len(configs) == 10
    for topic, config in configs.items():
        assert re.fullmatch(r"homeassistant/(binary_)?sensor/\w+/\w+/config", topic, re.ASCII)
        assert re.search(r"value_json\.(\w+)", config["value_template"])[1] in json.loads(run.retained[STATE_TOPIC])
        assert (config["state_topic"], run.retained[config["availability_topic"]]) == (STATE_TOPIC, b"online")
        assert 30 < config["expire_after"] <= 120
    run.watch.announce()
    again = run.step()
    assert {message.topic for message in again} == run.retained.keys()
    assert again[-1].payload == b"online"


def test_a_place_taken_out_of_the_config_is_cleared_from_the_broker(run):
    harbour = PlaceConfig(name="Harbour", lat=1, lon=2)
    offline = Run(harbour, run.watch.state())
    offline.wait(1, locating=False)
    again = Run(harbour, offline.watch.state())
    again.wait(1)
    assert {topic for topic, payload in again.retained.items() if not payload} == {
        topic for topic in run.retained if "airfield" in topic
    }
    assert again.watch.state()["removed"] == []


@given(st.text(min_size=1, max_size=64).filter(str.strip))
def test_any_name_gives_an_id_fit_for_a_topic(name):
    assert re.fullmatch(r"[a-z0-9_]+", replace(AIRFIELD, name=name).id)


def test_names_must_differ():
    assert replace(AIRFIELD, name="Golf club, 9th").id == "golf_club_9th"
    check_places([replace(AIRFIELD, name=name) for name in ("Медеу 1", "Шымбулак 1", "Malmö", "Malmo")])
    with pytest.raises(SettingError, match="too alike"):
        check_places([AIRFIELD, replace(AIRFIELD, name="airfield!")])


@given(st.floats(-500, 500), st.floats(-500, 500), st.floats(1, 300), st.floats(0.001, 1))
def test_distance_to_an_ellipse_agrees_with_a_search_of_its_outline(x, y, major, flatness):
    minor, angles = major * flatness, np.linspace(0, 2 * np.pi, 40_001)
    outside = math.hypot(x / major, y / minor) > 1
    searched = np.hypot(major * np.cos(angles) - x, minor * np.sin(angles) - y).min() if outside else 0
    assert distance_to_ellipse(x, y, major, minor) == pytest.approx(searched, abs=0.03)
