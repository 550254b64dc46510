import pytest

from station_daemon.basics.config import load
from station_daemon.station import doctor
from station_daemon.station.config import StationConfig
from tests.support.roof import write_station_config


@pytest.mark.parametrize(("driver", "startup_s"), [("counter", 0), ("ticc", 11.5)])
@pytest.mark.parametrize("running", [False, True])
def test_the_doctors_seconds_count_from_when_the_device_has_started(driver, startup_s, running, tmp_path, monkeypatch):
    path, waits_s = write_station_config(tmp_path, "mqtt://127.0.0.1:1", "absent", 1), []
    path.write_text(path.read_text().replace("counter", driver))
    monkeypatch.setattr(doctor, "_from_daemon" if running else "_from_trial", lambda _, s: waits_s.append(s) or [])
    doctor.examine(load(path, StationConfig), running, 20)
    assert 20 + startup_s <= waits_s[0] <= 20 + 2 * startup_s
