"""The habits of real receivers behind gpsd, each as seen in gpsd's own test logs."""

import pytest

from hardware_sim.devices import receiver
from station_daemon.basics.utc import NS_PER_S, format_time
from station_daemon.station.recording import Replay
from tests.clock.rig import PLACE, START_S, Rig, Seen, tpv

NO_FIX = {"class": "TPV", "mode": 1}


def sky(count):
    return {"class": "SKY", "uSat": count}


def with_cycle(cycle, seconds=30, **options):
    """`cycle(second)` gives that second's reports, each with its lag."""
    rig = Rig(seconds=seconds, **options).lose(lambda seen: seen.gpsd)
    rig.seen += [Seen(second + lag_s, gpsd=report) for second in range(1, seconds) for lag_s, report in cycle(second)]
    return rig.play()


def fix(second, **fields):
    return tpv(START_S + second, **fields)


HABITS = {
    "no fix before each fix": lambda k: [(0.1, NO_FIX), (0.2, fix(k))],
    "no fix across each pulse": lambda k: [(0.2, fix(k)), (0.9, NO_FIX)],
    "no fix between two of one second": lambda k: [(0.1, fix(k)), (0.2, NO_FIX), (0.3, fix(k))],
    "a step back, as a SiRFstarV": lambda k: [(0.1, fix(k)), (0.2, fix(k - 1)), (0.3, fix(k))],
    "a step ahead, as an Ashtech": lambda k: [(0.1, fix(k + 1)), (0.2, fix(k))],
    "epochs just before the second": lambda k: [(0.1, fix(k, time=format_time((START_S + k) * NS_PER_S - 10**7)))],
    "no satellites at times": lambda k: [(0.1, sky(9)), (0.2, sky(0)), (0.3, fix(k))][0 if k % 8 == 1 else 2 :],
    "satellites counted up": lambda k: [(0.1, sky(0)), (0.2, sky(4)), (0.3, sky(9)), (0.4, fix(k))],
    "never any satellites": lambda k: [(0.1, sky(0)), (0.2, fix(k))],
}


@pytest.mark.parametrize("habit", HABITS)
def test_a_healthy_receiver_stays_locked(habit):
    outcome = with_cycle(HABITS[habit])
    outcome.assert_sound(complete_from=3)
    assert (outcome.status.state, outcome.status.has_fix, len(outcome.spans)) == ("locked", True, 1)
    assert outcome.sigma[outcome.at > 15].max() < 25  # every pulse was used


@pytest.mark.parametrize("period_s", [2, 5, 10])
def test_a_receiver_that_reports_seldom(period_s):
    outcome = with_cycle(lambda k: [(0.3, fix(k))] if k % period_s == 0 else [], seconds=62)
    outcome.assert_sound(complete_from=2 * period_s + 2)
    assert outcome.status.state == "locked" and outcome.sigma[outcome.at > 40].max() < 25


def test_two_wild_reports_of_a_slow_receiver_are_not_believed():
    outcome = with_cycle(lambda k: [(0.3, fix(k + 100 * (k in (14, 16))))] if k % 2 == 0 else [])
    outcome.assert_sound(complete_from=6)


def test_a_count_of_satellites_that_a_half_filled_report_left_at_0_means_no_sky_in_the_end():
    def cycle(k):
        return [(0.1, sky(9)), (0.2, sky(0)), (0.3, fix(k, status=7))][2 * (k > 5) :]

    assert "uses no satellites" in with_cycle(cycle, 24).status.receiver_fault


@pytest.mark.parametrize(("counts", "satellites"), [((0, 0), None), ((9, 0), 9), ((0, 4, 9), 9), ((9, 2), 9)])
def test_the_count_of_satellites_is_the_whole_one_or_unknown(counts, satellites):
    outcome = with_cycle(lambda k: [*((0.1, sky(count)) for count in counts), (0.2, fix(k))], 9)
    assert outcome.status.satellites == satellites


LOSSES = {
    "no fix": lambda k: [(0.2, NO_FIX)],
    "a claimed fix without satellites": lambda k: [(0.1, sky(0)), (0.2, fix(k, status=7))],
    "dead reckoning that is told after the time": lambda k: [(0.1, fix(k)), (0.2, fix(k, status=5))],
}


@pytest.mark.parametrize(("loss", "pulses_used"), list(zip(LOSSES, (0, 2, 0), strict=True)))
def test_a_pulse_that_runs_free_is_soon_left(loss, pulses_used):
    def cycle(k):
        return LOSSES[loss](k) if k >= 30 else [(0.05, sky(9)), (0.1, NO_FIX), (0.2, fix(k))]

    outcome = with_cycle(cycle, 50, dark=range(31 + pulses_used, 50), runs_free=True)
    outcome.assert_sound()
    assert (outcome.status.state, outcome.status.has_fix) == ("holdover", False)


def test_a_receiver_that_stops_listing_satellites_but_still_navigates_is_believed_again():
    outcome = with_cycle(lambda k: [(0.1, sky(9 * (k < 5))), (0.2, fix(k, lat=43 + k % 3 * 1e-6))], 80, rate=1)
    assert (outcome.status.state, outcome.status.satellites, outcome.lies) == ("locked", None, 0)


@pytest.mark.parametrize("driver", ["counter", "ticc"])
def test_a_stale_leap_count_dates_nothing_until_it_is_mended(driver):
    def cycle(k):
        epoch = receiver.Epoch(START_S + k, *PLACE.values(), True, "timing", 16 if k < 30 else 18)
        return [(0.2, report) for report in receiver.reports(epoch)]

    early = with_cycle(cycle, 20, driver=driver)
    assert early.triggers == [] and "GPS-UTC to be 16 s" in early.status.receiver_fault
    outcome = with_cycle(cycle, 45, driver=driver)
    outcome.assert_sound(complete_from=32)
    assert outcome.status.receiver_fault is None


def test_a_leap_count_found_stale_after_the_lock_ends_the_holdover_too():
    outcome = with_cycle(lambda k: [(0.2, fix(k + 2, **({"leapseconds": 17} if k >= 10 else {})))])
    assert 0 < outcome.at.max() - 2 < 10 and outcome.status.state != "holdover"


@pytest.mark.parametrize(
    ("name", "dated", "first"),
    [
        ("gpsd322-trimble-smtx", 58, "2039-08-07T20:14:31.25"),
        ("gpsd325-quectel-l70", 30, "2022-03-09T15:01:20.25"),
        ("gpsd325-ublox-m8t", 60, "2021-02-23T18:04:29.25"),
    ],
)
def test_recordings_of_polled_receivers(name, dated, first, shared_data):
    lines = (shared_data / "receivers" / f"{name}.jsonl").read_text().splitlines()
    times = [trigger.time_ns for trigger in Replay(name, lines).triggers()]
    assert format_time(times[0]).startswith(first + "0000000")
    assert times == [times[0] + k * NS_PER_S // 2 for k in range(dated)]
