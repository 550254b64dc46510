"""What holds for every driver: no stream crashes it or swells it, cuts do not matter, and it gets back in step."""

import pickle
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hardware_sim.devices.base import sentence
from hardware_sim.devices.ublox import frame
from station_daemon.drivers import DRIVERS, make_driver
from station_daemon.drivers.base import Options
from station_daemon.records.edges import Edge, Mark
from station_daemon.station.timing import Timing
from tests.clock.rig import BOOT_S, START_S, Rig, tpv

WORDS = """VLFID VLFPP VLFTR BS BLSEC BLSIG BD BM L 1 0 32 64 100000000 0001 FFFF 05F5E100 11C2CC A V N E
084638 235960 200311 310299 4808.1313 9959.99 7F80 CF4 -1 1e9"""
FIELDS = st.sampled_from([*WORDS.split(), "", "80" * 128, "FF" * 512])
UBX_KINDS = st.sampled_from(
    [(b"\x0d\x03", 28), (b"\x01\x26", 24), (b"\x01\x07", 92), (b"\x01\x07", 84), (b"\x05\x00", 2)]
)
WELL_FRAMED = st.one_of(
    st.lists(FIELDS, max_size=12).map(lambda fields: sentence(",".join(fields))),
    UBX_KINDS.flatmap(lambda kind: st.binary(min_size=kind[1], max_size=kind[1]).map(lambda b: frame(kind[0], b))),
    st.from_regex(rb"\d{1,3}\.\d{12} ch[AB]\n|# Timestamp Wrap: \d\n", fullmatch=True),
)
JUNK = st.lists(st.binary(max_size=40) | st.sampled_from([b"$", b"*", b"\n", b"\xb5\x62\x01\x07\x5c\x00"])).map(
    b"".join
)


@cache
def good_stream(name):
    return [seen.serial for seen in Rig(name, 12).seen if seen.serial]


def triggers(name, *chunks):
    driver = make_driver(name, Options())
    events = [event for chunk in chunks for event in driver.feed(0.0, chunk)] + driver.flush()
    return [event for event in events if isinstance(event, Edge | Mark)]


@pytest.mark.slow
@pytest.mark.parametrize("name", DRIVERS)
@settings(max_examples=40)
@given(cuts=st.lists(st.integers(0, 4000)))
def test_cuts_do_not_matter(name, cuts):
    data, ends = b"".join(good_stream(name)), [0, *sorted(cuts), None]
    whole = triggers(name, data)
    assert len(whole) > 25
    assert triggers(name, *(data[a:b] for a, b in pairwise(ends))) == whole


@pytest.mark.slow
@pytest.mark.parametrize("name", DRIVERS)
@settings(max_examples=50)
@given(junk=JUNK, at=st.integers(3, 20))
def test_back_in_step_at_the_next_good_frame(name, junk, at):
    chunks = good_stream(name)
    ends_line = b"\n" if name == "ticc" else b""  # its lines have no mark of their start
    assert triggers(name, *chunks[:at], junk + ends_line, *chunks[at:]) == triggers(name, *chunks)


@pytest.mark.slow
@pytest.mark.parametrize("name", DRIVERS)
@settings(max_examples=60)
@given(data=st.data())
def test_nothing_crashes_the_driver_or_the_clock_and_both_recover(name, data):
    timing, host_s, chunks = Timing(name), BOOT_S - 10_000, good_stream(name)
    timing.port_opened(host_s)
    stretch = st.tuples(st.integers(0, len(chunks)), st.integers(1, 40)).map(lambda s: chunks[s[0] : s[0] + s[1]])
    for part in data.draw(st.lists(stretch | st.lists(WELL_FRAMED | JUNK, max_size=3), max_size=8)):
        step_s = data.draw(st.sampled_from([0, 0.2, 0.2, 1, 30]))
        for chunk in part:
            host_s += step_s
            dated = timing.serial(host_s, chunk) + timing.gpsd(host_s, tpv(1_783_000_000 + int(host_s)))
            assert all(0 < trigger.sigma_ns <= 1000 for trigger in dated + timing.tick(host_s))
        timing.status()
    timing.flush()
    dated = Rig(name, 12, start_s=START_S + 20_000, timing=timing).play().triggers
    assert len(dated) > 20 and all(0 < trigger.sigma_ns <= 1000 for trigger in dated)


@pytest.mark.parametrize("name", DRIVERS)
@pytest.mark.parametrize("filler", [b"A", b"$", b"\xb5", b"\xb5\x62\xff\xff\xff\xff", None])
def test_buffers_are_bounded(name, filler):
    driver = make_driver(name, Options())
    for seed in range(30):
        driver.feed(0.0, filler * (8000 // len(filler)) if filler else np.random.default_rng(seed).bytes(8000))
    assert len(pickle.dumps(driver)) < 25_000
