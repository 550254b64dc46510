import csv
import io
import json
from dataclasses import replace

import pytest

from station_daemon.basics.utc import format_time
from station_daemon.cli.main import main
from station_daemon.formats.read.inputs import read_sites, read_triggers
from station_daemon.formats.write.outputs import FORMATS
from station_daemon.records import Site, Trigger, pack_triggers
from tests.central.rig import Rig, Storm
from tests.support.tables import example


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    (folder / "central.toml").write_text('[mqtt]\nurl = "mqtt://127.0.0.1"\n')
    rig = Rig(folder / "state" / "central", Storm(20), publish_details=True)
    rig.play(20)
    rig.settle()
    rig.core.close(rig.now)
    return rig


@pytest.fixture
def export(rig, capfd):
    def run(*words, status=0):
        config = rig.settings.state_dir.parents[1] / "central.toml"
        assert main(["export", "--config", str(config), *map(str, words)]) == status
        return capfd.readouterr()

    return run


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.mark.slow
@pytest.mark.parametrize("format", FORMATS)
def test_every_format_gives_every_stroke(rig, export, format):
    text = export("--format", format).out
    count = (
        len(json.loads(text)["features"]) if format == "geojson" else text.count("\n") - (format in ("csv", "table"))
    )
    assert count == len(rig.storm.truth)


def test_jsonl_is_what_was_published(rig, export):
    published = {fields["id"]: fields for fields in rig.json("sferic/v1/strokes")}
    assert {
        fields["id"]: fields for fields in map(json.loads, export("--format", "jsonl").out.splitlines())
    } == published


def test_from_is_included_and_to_is_not(rig, export):
    strokes = rig.strokes()
    text = export("--from", format_time(strokes[5].time_ns), "--to", format_time(strokes[9].time_ns), "--format", "csv")
    assert [row["id"] for row in rows(text.out)] == [stroke.id for stroke in strokes[5:9]]


def test_a_flash_cut_by_the_span_is_given_whole_and_once(rig, export):
    cut = format_time(next(stroke for stroke in rig.strokes()[30:] if stroke.flash != stroke.id).time_ns)
    whole, before, after = (
        rows(export("--flashes", "--format", "csv", *span).out) for span in ((), ("--to", cut), ("--from", cut))
    )
    assert before + after == whole
    assert sum(int(row["strokes"]) for row in whole) == len(rig.storm.truth) > len(whole)


def test_triggers_and_stations_feed_back_to_locate(rig, export, tmp_path, capfd):
    triggers, stations = tmp_path / "triggers.csv", tmp_path / "stations.csv"
    triggers.write_text(export("--triggers", "--format", "csv").out)
    text, advice = export("--stations", "--format", "csv")
    stations.write_text(text)
    options = advice.partition("add ")[2].split()
    assert options == ["--speed", "1", "--path-error", "3"]
    assert main(["locate", str(triggers), "--stations", str(stations), "--format", "csv", *options]) == 0
    again = rows(capfd.readouterr().out)
    for row, stroke in zip(again, rig.strokes(), strict=True):
        assert (float(row["lat"]), float(row["lon"])) == pytest.approx((stroke.lat, stroke.lon), abs=1e-4)


def test_all_that_a_station_knows_of_a_trigger_is_exported_and_read_back(export, tmp_path):
    (config := tmp_path / "central.toml").write_text('[mqtt]\nurl = "mqtt://127.0.0.1"\n')
    rig = Rig(tmp_path / "state" / "central", Storm(4))
    batch = rig.storm.batch("shu", 0)
    sent = pack_triggers([example(Trigger, batch.start_ns + 100)])
    rig.send("shu", replace(batch, triggers=sent, full_scale_v_m=40.0, sign=-1))
    rig.wait(1)
    for name in ("triggers", "stations"):
        (tmp_path / name).write_text(export("--config", config, f"--{name}", "--format", "csv").out)
    (site,) = read_sites(tmp_path / "stations")
    assert site == Site("shu", batch.lat, batch.lon, site.sigma_ns, 0, batch.position_sigma_m, 40, -1)
    assert next(read_triggers(tmp_path / "triggers", [site])).tobytes() == sent.tobytes()


def test_mistakes_are_explained(export, tmp_path):
    assert "--to must be later" in export("--from", "2026-07-02", "--to", "2026-07-01", status=2).err
    assert "no geojson form" in export("--triggers", "--format", "geojson", status=2).err
    assert "exists already" in export("--backup", tmp_path, status=2).err
    assert "no folder" in export("--backup", tmp_path / "missing" / "copy", status=2).err
    (tmp_path / "other.toml").write_text('[mqtt]\nurl = "mqtt://127.0.0.1"\n')
    assert "there is no archive" in export("--config", tmp_path / "other.toml", status=1).err


def test_a_backup_is_private_and_so_become_the_earlier_ones(export, tmp_path):
    export("--backup", earlier := tmp_path / "monday.sqlite")
    assert earlier.stat().st_mode & 0o777 == 0o600
    (other := tmp_path / "other.sqlite").write_bytes(earlier.read_bytes().replace(b"SFCA", b"ELSE"))
    for path in (earlier, other):
        path.chmod(0o644)
    export("--backup", tmp_path / "tuesday.sqlite")
    assert [path.stat().st_mode & 0o777 for path in (earlier, other)] == [0o600, 0o644]
