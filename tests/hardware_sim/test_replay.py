import csv
import io
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hardware_sim.live.replay import PlayedStations, Tick, station_ids, ticks
from station_daemon.basics.utc import NS_PER_S
from station_daemon.cli.main import main
from station_daemon.link import wire
from station_daemon.records import Site, new_triggers

EXAMPLES = Path(__file__).parents[2] / "examples"
START_NS = 1_600_000_000 * NS_PER_S


def triggers_at(times_ns, station=0):
    return new_triggers(len(times_ns), time_ns=times_ns, station=station)


@given(st.lists(st.integers(0, 10**14), max_size=40), st.integers(1, 7), st.sampled_from([1, 3, 1000]))
def test_ticks_hold_each_trigger_once_and_skip_long_silences(offsets_ns, part_size, tick_s):
    triggers = triggers_at([START_NS + offset_ns for offset_ns in sorted(offsets_ns)])
    played = list(ticks((triggers[k : k + part_size] for k in range(0, len(triggers), part_size)), tick_s * NS_PER_S))
    assert [t for tick in played for t in tick.triggers["time_ns"]] == list(triggers["time_ns"])
    assert all(tick.start_ns <= t < tick.end_ns for tick in played for t in tick.triggers["time_ns"])
    assert all(one.end_ns <= later.start_ns for one, later in pairwise(played))
    assert len(played) <= 11 * len(triggers)


@given(st.lists(st.text(min_size=1, max_size=80) | st.sampled_from(["central", "a b", "a-b", "a/b"]), unique=True))
def test_any_names_become_different_station_ids(names):
    ids = station_ids([Site(name, 0, 0) for name in names])
    assert len(set(ids)) == len(names) and "central" not in ids
    assert all(map(wire.STATION_ID.fullmatch, ids))


def test_a_files_delays_and_errors_reach_central_within_the_wires_limits():
    stations = PlayedStations([Site("a", 1, 2, sigma_ns=300), Site("b", 3, 4, sigma_ns=500, delay_ns=700)])
    triggers = stations.adjusted(triggers_at(START_NS + 1000 * np.arange(1, 6001), station=1))
    sent = list(stations.batches(Tick(START_NS, START_NS + NS_PER_S, triggers)))
    batches = [wire.decode_batch(wire.encode_batch(batch)) for _, batch in sent]
    received = np.concatenate([batch.triggers for batch in batches])
    assert {station for station, _ in sent} == {"b"}
    assert [batch.seq for batch in batches] == list(range(len(batches)))
    assert received["time_ns"].tolist() == (START_NS - 700 + 1000 * np.arange(1, 6001)).tolist()
    assert (stations.sigma_ns, set(received["sigma_ns"].tolist())) == (300, {400})


@pytest.mark.slow
def test_a_replay_stores_the_strokes_that_locate_finds(capsys):
    files = [str(EXAMPLES / "triggers.csv"), "--stations", str(EXAMPLES / "stations.csv")]
    assert main(["locate", *files, "--format", "csv"]) == 0
    found = len(list(csv.DictReader(io.StringIO(capsys.readouterr().out))))
    words = [sys.executable, "-m", "hardware_sim", "replay", *files, "--pace", "100", "--no-browser"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert found and done.stdout.endswith(f"; {found} strokes were stored.\n")


@pytest.mark.slow
def test_swapped_stations_are_not_played():
    words = [sys.executable, "-m", "hardware_sim", "replay", EXAMPLES / "triggers.csv", "--no-browser"]
    swapped = (EXAMPLES / "stations.csv").read_text().replace("lat,lon", "lon,lat")
    done = subprocess.run([*words, "--stations", "-"], input=swapped, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert "longitudes swapped" in done.stderr
