"""`sferic-sim run` in simulated time."""

import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hardware_sim.cli import demo_network as demo
from hardware_sim.cli import main
from hardware_sim.scenario import PlannedFault, Scenario
from hardware_sim.scoring.score import score
from hardware_sim.simulated import run_simulated
from hardware_sim.world import World
from station_daemon.basics.config import load
from station_daemon.station.outbox import Outbox

STATIONS = "".join(f'[[stations]]\nid = "{s.id}"\nlat = {s.lat}\nlon = {s.lon}\n' for s in demo.STATIONS[:4])
STORM = "[[storms]]\nlat = 44.4\nlon = 75.5\nflashes_per_min = 90\n"


def simulate(folder, seconds, *faults, **changes):
    folder.mkdir(exist_ok=True)
    return run_simulated(World(replace(demo.scenario(seconds), faults=faults, **changes)), folder)


def values(outcome):
    return {figure.key: figure.value for figure in score(outcome)}


def stored_between(outcome, station, start_s, end_s):
    times_s = (outcome.stations[station].stored_ns - outcome.truth.origin_ns) / 1e9
    return np.count_nonzero((times_s > start_s) & (times_s < end_s))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(text, *words):
        Path("test.toml").write_text(text)
        return main(["run", "test.toml", *words]), *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    return run


@pytest.mark.slow
def test_a_seed_repeats_the_result(tmp_path):
    first, again, other = (
        simulate(tmp_path / name, 10, seed=seed) for name, seed in zip("abc", (1, 1, 2), strict=True)
    )
    assert len(first.matches) > 20 and first.matches == again.matches
    assert first.truth.strokes != other.truth.strokes


@pytest.mark.parametrize("kind", ["broker_restart", "central_restart"])
@pytest.mark.slow
def test_an_outage_delays_strokes_and_loses_none(tmp_path, kind):
    figures = values(simulate(tmp_path, 25, PlannedFault(kind=kind, at_s=5, for_s=15)))
    assert (figures["found_percent"], figures["false_percent"], figures["lost_percent"]) == (100, 0, 0)
    assert figures["p95_latency_s"] > 8


@pytest.mark.slow
def test_a_link_that_stays_down_drains_after_the_weather(tmp_path):
    outcome = simulate(tmp_path, 20, PlannedFault(kind="link_down", station="almaty", at_s=2))
    assert outcome.stations["almaty"].lost == 0 and outcome.stations["almaty"].used > 50
    assert sum(match.stroke.revision > 0 for match in outcome.matches) > 40


@pytest.mark.parametrize("kind", ["sensor_unplugged", "power_cut"])
@pytest.mark.parametrize("driver", ["counter", "green", "ublox", "ticc"])
@pytest.mark.slow
def test_a_station_is_deaf_while_its_board_is_off_and_then_comes_back(tmp_path, kind, driver):
    stations = (replace(demo.STATIONS[0], driver=driver), *demo.STATIONS[1:4])
    outcome = simulate(tmp_path, 32, PlannedFault(kind=kind, station="taraz", at_s=5, for_s=5), stations=stations)
    assert stored_between(outcome, "taraz", 5, 10) == 0
    assert stored_between(outcome, "taraz", 25, 32) > 10
    assert all(0 < station.used <= station.heard for station in outcome.stations.values())


@pytest.mark.slow
def test_a_station_that_never_had_a_fix_dates_nothing(tmp_path):
    outcome = simulate(tmp_path, 10, PlannedFault(kind="gps_loss", station="taraz", at_s=0))
    assert len(outcome.stations["taraz"].stored_ns) == 0 and values(outcome)["found_percent"] == 100


@pytest.mark.slow
def test_a_receiver_with_a_stale_leap_count_dates_nothing_until_it_is_right(tmp_path):
    stations = (replace(demo.STATIONS[0], receiver="timing"), *demo.STATIONS[1:4])
    outcome = simulate(
        tmp_path, 25, PlannedFault(kind="stale_leap", station="taraz", at_s=0, for_s=8), stations=stations
    )
    assert stored_between(outcome, "taraz", -20, 8) == 0 and stored_between(outcome, "taraz", 20, 25) > 5


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.slow
def test_currents_and_types_reach_the_archive_and_say_if_their_scale_is_assumed(tmp_path, stated):
    stations = tuple(replace(station, states_full_scale=stated) for station in demo.STATIONS[:4])
    outcome = simulate(tmp_path, 30, stations=stations, storms=(replace(demo.STORMS[2], flashes_per_min=120),))
    last = [match.stroke for match in outcome.matches if not match.truth.cloud][-10:]
    assert all(stroke.peak_current_ka and stroke.current_assumed != stated for stroke in last)
    assert values(outcome)["right_type_percent"] > 95 and values(outcome)["median_current_error_percent"] < 25


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.slow
def test_a_network_that_inverts_throughout_gives_no_wrong_polarity(tmp_path, stated):
    stations = tuple(replace(station, gain=-1.0, states_sign=stated) for station in demo.STATIONS[:4])
    outcome = simulate(tmp_path, 30, stations=stations, storms=(replace(demo.STORMS[2], flashes_per_min=120),))
    ground = [match for match in outcome.matches if not match.truth.cloud]
    signs = [np.sign((match.stroke.peak_current_ka or 0) * match.truth.current_ka) for match in ground]
    assert (signs[0], min(signs), signs[-10:]) == (stated, stated, [1] * 10)


@pytest.mark.slow
def test_an_earlier_run_in_the_archive_is_not_scored(tmp_path):
    earlier, outcome = simulate(tmp_path, 8), simulate(tmp_path, 8, start="2026-07-02T10:01:00Z", seed=2)
    assert earlier.matches and outcome.matches and not outcome.false
    assert all(station.stored_ns.min() >= outcome.truth.origin_ns for station in outcome.stations.values())


@pytest.mark.slow
def test_central_names_a_wrong_second(tmp_path):
    outcome = simulate(tmp_path, 40, PlannedFault(kind="wrong_second", station="taraz", at_s=0))
    assert outcome.stations["taraz"].state.report.seconds_off == 1 and not outcome.false


@pytest.mark.slow
def test_the_score_shows_a_station_that_forgets_its_backlog(tmp_path, monkeypatch):
    monkeypatch.setattr(Outbox, "_fill_window", lambda *_: [])
    monkeypatch.setattr("hardware_sim.simulated._LONGEST_DRAIN_S", 10)
    outcome = simulate(tmp_path, 40, PlannedFault(kind="link_down", station="almaty", at_s=1, for_s=35))
    assert outcome.stations["almaty"].lost > 30 and outcome.stations["taraz"].lost == 0


@pytest.mark.slow
def test_a_missed_limit_exits_1_and_is_marked_in_the_report(run):
    limits = "[limits]\nmin_found_percent = 95\nmax_median_error_m = 1\n"
    status, out, _ = run(f'title = "<b>$x$"\nseconds = 10\n{STATIONS}{STORM}{limits}', "--seed", "7")
    assert status == 1 and "seed 7" in out
    assert re.search(r"Found .* ok ", out) and re.search(r"Median error .* MISSED +at most 1 m", out)
    page = Path("test.html").read_text()
    assert "Failed: 1 of 2 limits missed" in page and page.count("<svg") == 6
    assert "&lt;b&gt;$x$" in page and "<b>$x$" not in page
    assert not re.search(r'(src|href)="(?!#|data:)', page)


@pytest.mark.slow
def test_a_clear_sky_still_gets_a_report(run):
    status, out, _ = run(f"seconds = 5\n{STATIONS}[limits]\n", "--report", "clear.html")
    assert status == 0 and "No limits set" in out
    assert "There was no lightning" in Path("clear.html").read_text()


@pytest.mark.parametrize(
    ("more", "words", "message"),
    [
        ('[[faults]]\nkind = "gps_loss"\nstation = "nobody"\nat_s = 1', [], "line 20: .*'nobody' is not one of taraz"),
        ('[[faults]]\nkind = "gps_loss"\nat_s = 1', [], "line 19: .*needs a station"),
        ('[[faults]]\nkind = "broker_restart"\nat_s = 9\nfor_s = 1', [], "past the end of the run"),
        ('[[faults]]\nkind = "stale_leap"\nstation = "taraz"\nat_s = 0', [], 'needs .* receiver = "timing"'),
        ('driver = "green"\nreceiver = "terse"', [], "line 19: .*a green has its own"),
        ('[[stations]]\nid = "taraz"\nlat = 1\nlon = 1', [], "line 19: .*given twice"),
        ("[limits]\nmax_median_error = 1", [], "did you mean max_median_error_m"),
        ('[catalogue]\nfile = "absent.csv"', [], "absent.csv: cannot be read"),
        ("", ["--broker", "mqtt://127.0.0.1"], "needs --live"),
        ("", ["--report", "absent/report.html"], "cannot write the report"),
        ("", ["--report", "test.toml"], "would replace the scenario"),
        ("", ["--keep", "."], "needs a new or empty folder"),
    ],
)
def test_a_mistake_is_told_before_the_run(run, more, words, message):
    status, out, err = run(f"seconds = 5\n{STATIONS}{more}\n", *words)
    assert (status, out) == (2, "") and re.search(message, err)


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[2].glob("examples/scenarios/*.toml")), ids=lambda p: p.stem
)
def test_each_example_loads_and_sets_limits(path):
    assert load(path, Scenario).limits.min_found_percent > 80


@pytest.mark.parametrize("command", ["demo", "run", "play"])
@pytest.mark.slow
def test_a_plain_install_names_the_extra(command):
    absent = "import sys; sys.modules.update(dict.fromkeys(['pyproj', 'numba', 'amqtt', 'orjson', 'matplotlib']))"
    code = f"{absent}; from hardware_sim.cli import main; sys.exit(main(['{command}']))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 1 and "sferic[sim]" in done.stderr and "Traceback" not in done.stderr
