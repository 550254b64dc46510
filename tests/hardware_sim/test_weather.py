from itertools import islice

import numpy as np
import pytest

from hardware_sim.geodesy import WGS84
from hardware_sim.physics.catalogue import catalogue_weather, read_catalogue
from hardware_sim.physics.weather import Discharge, cloud_flash, ground_flash, storm_weather
from hardware_sim.scenario import Catalogue, Storm
from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import NS_PER_S


def played(weather, seconds):
    return [stroke for second in islice(weather, seconds) for stroke in second]


def replay(path, seconds, **options):
    return played(catalogue_weather(Catalogue(file=path, **options), seconds, np.random.default_rng(1)), seconds)


def test_flashes_have_the_usual_strokes_intervals_and_currents():
    rng = np.random.default_rng(1)
    flashes = [ground_flash(rng, 0, (0.0, 0.0)) for _ in range(5000)]
    counts = np.array([len(strokes) for strokes in flashes])
    intervals_ms = np.concatenate([np.diff([stroke.time_ns for stroke in strokes]) for strokes in flashes]) / 1e6
    assert np.mean(counts == 1) == pytest.approx(1 / 3, abs=0.03)
    assert counts.mean() == pytest.approx(3.7, abs=0.3)
    assert np.median(intervals_ms) == pytest.approx(62, abs=4)
    assert np.median([strokes[0].current_ka for strokes in flashes if len(strokes) > 1]) == pytest.approx(-30, abs=2)


@pytest.mark.parametrize(("renew_s", "moved_km"), [(None, 90), (600, 30)])
def test_a_cell_moves_across_the_date_line(renew_s, moved_km):
    storm = Storm(lat=-17, lon=179.9, radius_km=1, speed_km_h=360, heading_deg=90, flashes_per_min=120)
    late = [s for s in played(storm_weather([storm], np.random.default_rng(1), renew_s), 901) if s.time_ns > 895e9]
    bearing, _, metres = WGS84.inv(179.9, -17, late[0].lon, late[0].lat)
    assert metres / 1000 == pytest.approx(moved_km, abs=4)
    assert bearing == pytest.approx(90, abs=8)
    assert late[0].lon < -179


def test_a_cloud_flash_is_a_train_of_weak_pulses_aloft():
    rng, storm = np.random.default_rng(1), Storm(lat=0, lon=0, pulses_per_cloud_flash=4, cloud_height_km=8)
    pulses = [pulse for _ in range(500) for pulse in cloud_flash(rng, 0, (0.0, 0.0), storm)]
    assert len(pulses) == pytest.approx(2000, rel=0.1) and all(p.cloud and p.height_m > 5000 for p in pulses)
    assert np.mean([pulse.current_ka > 0 for pulse in pulses]) == pytest.approx(0.8, abs=0.06)


def test_the_real_catalogues_replay(shared_data):
    assert len(read_catalogue(shared_data / "sweden-2021-08-11.csv")) == 24_267
    sweden = replay(shared_data / "sweden-2021-08-11.csv", 600)
    assert len(sweden) > 950 and len({stroke.time_ns for stroke in sweden}) == len(sweden)
    assert len(replay(shared_data / "bergen.ualf", 300, max_gap_s=1)) == 438
    first = replay(shared_data / "bergen.ualf", 1, start="2023-06-18T14:25:39Z")
    assert first == [Discharge(495_030_272, 60.4415, 5.3766, 10, cloud=True)]


def test_a_catalogue_plays_its_busiest_stretch_or_from_a_start(tmp_path):
    path = tmp_path / "strokes.csv"
    path.write_text("time_s;Latitude;Longitude;current_kA\n500,250001;2;2;\n0,000001;1;1;-9\n500,000001;3;3;40\n")
    assert replay(path, 10) == [Discharge(0, 3, 3, 40), Discharge(NS_PER_S // 4, 2, 2, -15)]
    assert replay(path, 10, start="1970-01-01T00:00:00Z") == [Discharge(1000, 1, 1, -9)]
    assert [stroke.time_ns / 1e9 for stroke in replay(path, 10, max_gap_s=2)] == [0, 2, 2.25]
    with pytest.raises(InputError, match=r"comes before catalogue\.start"):
        replay(path, 10, start="2020-01-01")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s,lat,lon\n", "holds no strokes"),
        ("time_s,lat,lon,cloud\n1,2,3,maybe\n", "line 2: cloud 'maybe'"),
        ("time_s,lat,lon,peak_current_ka\n1,2,3,-30000\n", "line 2: peak_current_ka '-30000' is below"),
        ("0 2023 06 18 14 25 39 1 60.4 5.3\n", "line 1: UALF has 25 fields"),
    ],
)
def test_a_bad_catalogue_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "strokes.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_catalogue(tmp_path / "strokes.txt")
