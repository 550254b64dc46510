import csv
import io
from dataclasses import replace

import numpy as np
import pytest

from station_daemon.basics.errors import InputError
from station_daemon.cli.swapped import refuse_swapped
from station_daemon.formats.read.inputs import read_network, read_sites
from station_daemon.formats.write.outputs import write_sites, write_triggers
from station_daemon.records import join_triggers, new_triggers
from tests.locate.storm import heard, merged, network, storm
from tests.locate.test_phases import far_places, first_arrivals
from tests.support import run_sferic

SITES = network()


def as_csv(triggers):
    text = io.StringIO()
    write_triggers([triggers], SITES, "csv", text)
    return text.getvalue()


@pytest.fixture
def locate(tmp_path):
    with (tmp_path / "stations.csv").open("w") as file:
        write_sites(SITES, "csv", file)
    words = ("locate", "-", "--stations", tmp_path / "stations.csv", "--format", "csv", "--path-error", 0)
    return lambda text, *more: run_sferic(*words, *more, input=text)


@pytest.mark.slow
def test_an_unsorted_file_and_more_jobs_give_the_same_strokes(locate):
    triggers = storm(SITES, seconds=10).triggers
    ordered = locate(as_csv(triggers))
    assert len(list(csv.DictReader(ordered.stdout.splitlines()))) > 150
    assert locate(as_csv(np.random.default_rng(1).permutation(triggers)), "--jobs", 2).stdout == ordered.stdout


@pytest.mark.slow
def test_calibration_is_printed_and_saved_as_a_stations_file(locate, tmp_path):
    truth = storm([replace(SITES[0], delay_ns=4000), *SITES[1:]], speed=0.998)
    done = locate(as_csv(truth.triggers), "--calibrate", "--save-stations", tmp_path / "learnt.csv")
    assert float(done.stderr.split("--speed ")[1].split()[0]) == pytest.approx(0.998, abs=1e-4)
    delays_ns = np.array([site.delay_ns for site in read_sites(tmp_path / "learnt.csv")])
    assert delays_ns - delays_ns.mean() == pytest.approx([3500, *[-500] * 7], abs=300)  # only differences can be seen


@pytest.mark.slow
def test_min_probability_leaves_out_the_less_likely_strokes_and_counts_them(locate):
    text = as_csv(storm(SITES[:3], strokes_per_s=3, noise_per_s=20).triggers)
    loose, strict = (locate(text, "--min-probability", least) for least in (0.21, 0.99))
    said = [[float(row["probability"]) for row in csv.DictReader(d.stdout.splitlines())] for d in (loose, strict)]
    assert min(said[0]) < 0.7 < 0.99 <= min(said[1])
    assert int(strict.stderr.split()[-6]) == pytest.approx(len(said[0]) - len(said[1]), abs=3)


@pytest.mark.slow
def test_understated_errors_are_pointed_out(locate):
    truth = storm([replace(site, sigma_ns=4000) for site in SITES], seconds=10)
    assert "so the errors were learnt" in locate(as_csv(truth.triggers)).stderr
    assert "so ellipses are too small" in locate(as_csv(truth.triggers), "--no-calibrate").stderr


@pytest.mark.slow
def test_a_saved_stations_file_alone_gives_the_calibrated_places(tmp_path):
    (tmp_path / "triggers.csv").write_text(
        as_csv(storm([replace(SITES[0], delay_ns=4000), *SITES[1:]], speed=0.995).triggers)
    )
    with (tmp_path / "stations.csv").open("w") as file:
        write_sites(SITES, "csv", file)

    def latitudes(stations, *more):
        done = run_sferic(
            "locate", tmp_path / "triggers.csv", "--stations", tmp_path / stations, "--format", "csv", *more
        )
        assert "ignored" not in done.stderr
        return {round(int(row["time_ns"]), -5): float(row["lat"]) for row in csv.DictReader(done.stdout.splitlines())}

    learnt = latitudes("stations.csv", "--save-stations", tmp_path / "learnt.csv")
    assert read_network(tmp_path / "learnt.csv")[1][0] == pytest.approx(0.995, abs=2e-4)
    for flags in ((), ("--no-calibrate",)):
        again = latitudes("learnt.csv", *flags)
        assert np.median([abs(again.get(time_ns, 0) - lat) for time_ns, lat in learnt.items()]) * 111e3 < 100


@pytest.mark.slow
@pytest.mark.parametrize("last", ["0.99,3", "0.998,"])
def test_a_stations_file_with_two_waves_or_half_of_one_is_refused(locate, tmp_path, last):
    rows = f"station,lat,lon,speed,path_error_ns_per_km\na,1,1,0.998,3\nb,2,1,,\nc,1,2,{last}\n"
    (tmp_path / "stations.csv").write_text(rows)
    done = locate("")
    assert done.returncode == 2
    assert "the same in every row" in done.stderr


@pytest.mark.slow
def test_a_bad_last_line_is_refused_before_any_stroke(locate):
    text = as_csv(storm(SITES, seconds=2).triggers)
    done = locate(text + "nowhere,,5,,\n")
    assert (done.returncode, done.stdout) == (2, "")
    assert f"{len(text.splitlines()) + 1}" in done.stderr
    assert "'nowhere' is not in the stations file" in done.stderr


@pytest.mark.slow
def test_swapped_latitudes_and_longitudes_are_refused_though_the_file_opens_with_noise(locate, tmp_path):
    triggers, rng = storm(SITES, seconds=3).triggers, np.random.default_rng(1)
    time_ns = triggers["time_ns"][0] - rng.integers(10**9, 300 * 10**9, 5000)
    noise = new_triggers(5000, station=rng.integers(len(SITES), size=5000), time_ns=time_ns)
    text = as_csv(join_triggers([noise, triggers]))
    assert (locate(text).returncode, locate(as_csv(noise)).returncode) == (0, 0)
    (tmp_path / "stations.csv").write_text((tmp_path / "stations.csv").read_text().replace("lat,lon", "lon,lat"))
    done = locate(text, "--save-stations", tmp_path / "learnt.csv")
    assert (done.returncode, done.stdout, (tmp_path / "learnt.csv").exists()) == (2, "", False)
    assert "stations.csv: the times fit only with the stations' latitudes and longitudes swapped" in done.stderr


@pytest.mark.slow
def test_saving_never_overwrites_an_input(locate, tmp_path):
    done = locate("", "--calibrate", "--save-stations", tmp_path / "stations.csv")
    assert done.returncode == 2
    assert read_sites(tmp_path / "stations.csv") == SITES


@pytest.mark.slow
def test_several_files_are_located_as_one(locate, tmp_path):
    triggers = storm(SITES, seconds=5).triggers
    for half in (0, 1):
        (tmp_path / f"{half}.csv").write_text(as_csv(triggers[triggers["station"] % 2 == half]))
    words = ("--stations", tmp_path / "stations.csv", "--format", "csv", "--path-error", 0)
    together = run_sferic("locate", tmp_path / "0.csv", tmp_path / "1.csv", *words).stdout
    assert len(together.splitlines()) > 50
    assert together == locate(as_csv(triggers)).stdout


@pytest.mark.slow
def test_far_storms_do_not_make_a_sound_layout_seem_swapped():
    for seed in range(12):
        sites = network(4 + seed % 3, 150, seed=seed)
        places = np.repeat(far_places(100, 1500, 4000)[seed : seed + 4], 25, axis=0)
        refuse_swapped("stations.csv", sites, [heard(sites, places, first_arrivals(86e3)).triggers])
    with pytest.raises(InputError, match="swapped"):
        refuse_swapped("stations.csv", [replace(s, lat=s.lon, lon=s.lat) for s in SITES], [storm(SITES).triggers])


@pytest.mark.slow
def test_a_search_that_shed_triggers_is_no_evidence_of_a_swap():
    sites = network(6, 300, (10, 70), seed=1)
    triggers = storm(sites, centre=(10, 70), seconds=1, strokes_per_s=2000, seed=1).triggers[:3000]
    refuse_swapped("stations.csv", sites, [triggers])
    with pytest.raises(InputError, match="swapped"):
        refuse_swapped("stations.csv", [replace(s, lat=s.lon, lon=s.lat) for s in sites], [triggers])


@pytest.mark.slow
def test_chance_strokes_in_dense_noise_are_no_evidence_of_a_swap():
    sites = network(8, 100, (10, 70), seed=239)
    triggers = storm(sites, centre=(10, 70), seconds=1, noise_per_s=2000, seed=239).triggers[:3000]
    refuse_swapped("stations.csv", sites, [triggers])


@pytest.mark.slow
def test_one_stroke_can_show_a_swap():
    triggers = heard(SITES, [(47, 68)], lambda _, range_m: range_m * 0).triggers
    with pytest.raises(InputError, match="swapped"):
        refuse_swapped("stations.csv", [replace(s, lat=s.lon, lon=s.lat) for s in SITES], [triggers])


@pytest.mark.slow
def test_a_station_past_the_rate_limit_hides_no_swap():
    triggers = storm(SITES, seconds=3).triggers
    time_ns = triggers["time_ns"][0] // 10**9 * 10**9 + np.random.default_rng(1).integers(4 * 10**9, size=20_000)
    triggers = merged(triggers, new_triggers(len(time_ns), station=0, time_ns=time_ns, sigma_ns=0))
    refuse_swapped("stations.csv", SITES, [triggers])
    with pytest.raises(InputError, match="swapped"):
        refuse_swapped("stations.csv", [replace(s, lat=s.lon, lon=s.lat) for s in SITES], [triggers])
