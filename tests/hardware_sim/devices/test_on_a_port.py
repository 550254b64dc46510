"""Each simulated device, read by pyserial through a pseudo-terminal; and all four as one network."""

import numpy as np
import pytest
import serial
from pyproj import Geod

from hardware_sim.devices import DEVICES, make_device
from hardware_sim.live.ports import Port
from station_daemon.basics.utc import NS_PER_S
from station_daemon.drivers import DRIVERS
from station_daemon.locate.stream import locate_stream
from station_daemon.records import LIGHT_M_PER_NS, Site, join_triggers, pack_triggers
from station_daemon.station.timing import Timing
from tests.clock.rig import START_S, tpv
from tests.support import wait_until

GEOD = Geod(ellps="WGS84")
PLACES = {"counter": (42.9, 71.4), "green": (46.8, 75.0), "ticc": (43.3, 76.9), "ublox": (46.0, 70.5)}
SECONDS = range(START_S + 1, START_S + 20)


class Bench:
    """The bytes cross a real terminal, in simulated time."""

    def __init__(self, driver, folder, cleanup, **parts):
        self.lat, self.lon = PLACES[driver]
        self.device = make_device(driver, np.random.default_rng(7), lat=self.lat, lon=self.lon, waveforms=True, **parts)
        self.timing, self.triggers = Timing(driver), []
        self.port = cleanup.enter_context(Port(folder / driver))
        self.line = cleanup.enter_context(serial.Serial(str(self.port.path), self.timing.baud, timeout=30))
        self.timing.port_opened(0.0)
        self.send(0.0, self.device.reset(START_S * NS_PER_S))

    def send(self, host_s, data):
        self.port.write(data)
        self.triggers += self.timing.serial(host_s, self.line.read(len(data))) + self.timing.tick(host_s)
        if request := self.timing.to_device():
            self.line.write(request)
            self.send(host_s, self.device.receive(wait_until(self.port.read)))

    def run(self, arrivals):
        """`arrivals` are (ns, amplitude, km), two a second."""
        for second in SECONDS:
            self.send(second - START_S, self.device.second(second))
            self.triggers += self.timing.gpsd(second - START_S + 0.1, tpv(second, lat=self.lat, lon=self.lon))
            for arrival in (arrival for arrival in arrivals if arrival[0] // NS_PER_S == second):
                self.send(arrival[0] / NS_PER_S - START_S, self.device.sferic(*arrival, sky=0.4))
        return self.triggers


def stroke_times():
    return [second * NS_PER_S + part_ns for second in SECONDS[4:-3] for part_ns in (234_567_891, 712_345_678)]


def test_every_driver_has_a_device():
    assert set(DEVICES) == set(DRIVERS)


@pytest.mark.parametrize("old_firmware", [False, True])
@pytest.mark.parametrize(("driver", "most_ns"), [("counter", 600), ("green", 1200), ("ticc", 600), ("ublox", 600)])
def test_device_through_a_pseudo_terminal(driver, most_ns, old_firmware, tmp_path, cleanup):
    bench = Bench(driver, tmp_path, cleanup, old_firmware=old_firmware)
    triggers = bench.run([(time_ns, -0.1, 300) for time_ns in stroke_times()])
    assert np.abs(np.subtract([trigger.time_ns for trigger in triggers], stroke_times())).max() < most_ns
    assert all(trigger.amplitude is None or -0.12 < trigger.amplitude < -0.09 for trigger in triggers)
    assert bench.timing.position[:2] == pytest.approx(PLACES[driver])
    assert bench.timing.needs_gpsd == bench.device.needs_gpsd == (driver in ("counter", "ticc"))


def test_a_sferic_under_the_threshold_trips_nothing_unless_its_sky_wave_does():
    board = make_device("counter", np.random.default_rng(1))
    board.reset(0)
    assert board.sferic(10**6, 0.04) == b"" and not board.tripped
    assert b"VLFTR" in board.sferic(10**7, 0.04, sky=2) and board.tripped


def test_a_network_with_one_station_of_each_driver_locates_strokes(tmp_path, cleanup):
    rng, sites, rows = np.random.default_rng(2), [], []
    truth = [(time_ns, rng.uniform(44, 45.5), rng.uniform(72, 75), rng.uniform(20, 90)) for time_ns in stroke_times()]
    for index, (driver, (lat, lon)) in enumerate(PLACES.items()):
        bench = Bench(driver, tmp_path, cleanup)
        paths = [(time_ns, size, GEOD.inv(x, y, lon, lat)[2]) for time_ns, y, x, size in truth]
        triggers = bench.run([(t + round(m / LIGHT_M_PER_NS), size * 1e3 / m, m / 1e3) for t, size, m in paths])
        rows.append(pack_triggers(triggers))
        rows[-1]["station"] = index
        sites.append(Site(driver, *bench.timing.position[:2]))
    batch = np.sort(join_triggers(rows), order="time_ns")
    strokes = list(locate_stream([batch], sites, speed=1.0, path_error_ns_per_km=3.0, calibrate=False))
    assert len(strokes) == len(truth) and sum(stroke.stations == 4 for stroke in strokes) > 0.9 * len(truth)
    misses = [GEOD.inv(x, y, stroke.lon, stroke.lat)[2] for stroke, (_, y, x, _) in zip(strokes, truth, strict=True)]
    assert np.median(misses) < 400
