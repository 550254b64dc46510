"""Stations' recordings reach strokes through `decode` and `locate`, with nothing between them."""

import csv
from operator import attrgetter
from pathlib import Path

import pytest

from hardware_sim.devices import receiver
from hardware_sim.scenario import Scenario, SimulatedStation, Storm
from hardware_sim.world import WARM_UP_S, World
from station_daemon.cli.main import main
from station_daemon.formats.read.inputs import read_sites
from station_daemon.station.recording import RecordingWriter

STATIONS = Path(__file__).parents[2] / "examples" / "stations.csv"


def record(path, outputs, boot_s):
    with path.open("w") as file:
        writer = RecordingWriter(file, {"driver": "counter"})
        for time_ns, _, data in sorted(outputs, key=attrgetter("time_ns")):
            host_s = (time_ns - boot_s * 10**9) / 1e9
            if isinstance(data, bytes):
                writer.serial(host_s, data)
            else:
                writer.gpsd(host_s, receiver.tpv(data))


@pytest.mark.slow
def test_three_recordings_give_the_storm(tmp_path, capfd):
    stations = tuple(SimulatedStation(id=s.station, lat=s.lat, lon=s.lon) for s in read_sites(STATIONS)[:3])
    scenario = Scenario(seconds=10, stations=stations, storms=(Storm(lat=44.3, lon=74.5, flashes_per_min=60),))
    world, boot_s = World(scenario), scenario.start_s - WARM_UP_S
    world.begin(scenario.start_s)
    outputs = [output for unix_s in range(boot_s, scenario.start_s + 14) for output in world.play(unix_s).outputs]
    for name in world.rigs:
        record(tmp_path / "recording.jsonl", [output for output in outputs if output.station == name], boot_s)
        assert main(["decode", str(tmp_path / "recording.jsonl"), "--station", name, "--format", "csv"]) == 0
        (tmp_path / f"{name}.csv").write_text(capfd.readouterr().out)
    assert main(["locate", *map(str, tmp_path.glob("*.csv")), "--stations", str(STATIONS), "--format", "csv"]) == 0
    text, remarks = capfd.readouterr()
    assert "ignored" not in remarks
    strokes = list(csv.DictReader(text.splitlines()))
    assert len(strokes) >= 0.9 * len(world.truth.strokes) > 10
    for stroke in strokes:
        truth = min(world.truth.strokes, key=lambda truth: abs(truth.time_ns - int(stroke["time_ns"])))
        assert (float(stroke["lat"]), float(stroke["lon"])) == pytest.approx((truth.lat, truth.lon), abs=0.02)
    assert sum(stroke["type"] == "ground" for stroke in strokes) > len(strokes) / 2, "from the waveforms' widths"
