"""What the locator keeps, forgets and tells of its stations."""

import json
import math
from dataclasses import replace

import pytest

from station_daemon.locate import stream
from station_daemon.locate.flashes import assign_flashes, summarise_flashes
from station_daemon.locate.locator import Locator
from station_daemon.records import Site, Solution, Stroke
from tests.locate.storm import live, located, merged, network, storm

SITES = network()


def test_a_wrong_second_that_begins_late_in_a_file_is_told_with_its_direction(monkeypatch):
    monkeypatch.setattr(stream, "SLICE_TRIGGERS", 4000)
    triggers = storm(SITES, seconds=70).triggers
    triggers["time_ns"][(triggers["station"] == 2) & (triggers["time_ns"] > triggers["time_ns"][0] + 40e9)] += 10**9
    (fault,) = located(merged(triggers), SITES)[1].faults()
    assert fault.startswith(f"station {SITES[2].station!r} is 1 s ahead")


def test_faults_are_remembered_through_a_restart():
    state = Locator(SITES, calibrate=True).state() | {"seconds_off": [[1, -2]], "misplaced_m": [[3, 5000.0]]}
    restarted = Locator(state=json.loads(json.dumps(Locator(state=state, calibrate=True).state())), calibrate=True)
    assert (restarted.reports()[1].seconds_off, restarted.reports()[3].misplaced_m) == (-2, 5000)


def test_a_state_with_a_number_that_is_not_finite_is_refused():
    state = Locator(SITES).state()
    state["detection"]["network_log_reach"] = math.nan
    with pytest.raises(ValueError, match="not finite"):
        Locator(state=state)


def test_windows_that_are_located_again_teach_nothing_twice():
    locator, triggers = Locator(SITES), storm(SITES, seconds=8).triggers
    live(locator, triggers)
    locator.conclude()
    learnt = locator.state()
    live(locator, triggers)
    locator.conclude()
    assert learnt["strokes_seen"] > 100
    assert locator.state() == learnt


def test_a_delay_that_the_user_states_replaces_the_learnt_one():
    truth = storm([replace(SITES[0], delay_ns=3000), *SITES[1:]], seconds=20)
    live(locator := Locator(SITES, path_error_ns_per_km=0, calibrate=True), truth.triggers)
    assert locator.reports()[0].delay_ns > 2000
    locator.set_site(replace(SITES[0], delay_ns=3000))
    assert locator.reports()[0].delay_ns == pytest.approx(3000, abs=500)


def test_a_flash_keeps_what_is_doubtful_about_its_strokes():
    first = Stroke("a", 0, 0, 0, 3, 1, 1, 0, 0, Solution(0, 9, 9, 1, 1, 0), peak_current_ka=-9.0, current_assumed=True)
    (flash,) = summarise_flashes(assign_flashes([first, Stroke("b", 10**7, 0, 0, 4, 1, 1, 0, 0)]))
    assert (flash.strokes, flash.ambiguous, flash.current_assumed) == (2, True, True)


def test_listed_stations_that_never_trigger_change_nothing_and_are_not_learnt(monkeypatch):
    told, set_site = set(), Locator.set_site
    monkeypatch.setattr(Locator, "set_site", lambda self, site: told.add(site) or set_site(self, site))
    silent = [Site(f"silent {k}", k / 100, 10, delay_ns=k) for k in range(5000)]
    triggers = storm(SITES, seconds=3).triggers
    alone = located(triggers, SITES, calibrate=True)[0]
    triggers["station"] += len(silent)
    strokes, summary = located(triggers, [*silent, *SITES], calibrate=True)
    assert strokes == alone != []
    assert told == set(SITES)
    assert [report.delay_ns for report in summary.stations[:5000]] == list(range(5000))
