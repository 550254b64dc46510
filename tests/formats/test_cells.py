import math
from contextlib import suppress
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

from station_daemon.formats.read import cells

parse_time_s = partial(cells.parse_duration_ns, ns_per_unit=10**9)


@pytest.mark.parametrize(
    ("text", "degrees"),
    [
        ("43.2567", 43.2567),
        ("43,2567", 43.2567),
        ("4.32567E+01", 43.2567),
        ("\u221243.5", -43.5),
        ("43.5°", 43.5),
        ("43.5 S", -43.5),
        ("43.5°s", -43.5),
        ("N43.5", 43.5),
        ("43°30'36\"N", 43.51),
        ("43º 30\u2032 36\u2033 S", -43.51),
        ("S 0 30.6", -0.51),
        ("-0:30:36", -0.51),
    ],
)
def test_latitudes(text, degrees):
    assert cells.parse_latitude(text) == pytest.approx(degrees, abs=1e-12)


@pytest.mark.parametrize(("text", "degrees"), [("76.9E", 76.9), ("8.5 W", -8.5), ("181.3", -178.7), ("180", 180)])
def test_longitudes(text, degrees):
    assert cells.parse_longitude(text) == degrees


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("90.1", "past 90"),
        ("4315.402", "past 90"),
        ("76.9E", "swapped"),
        ("-43 S", "both a minus sign and a hemisphere"),
        ("43°61'", "60 or more"),
        ("43h30m36s", "not an angle"),
        ("nan", "not an angle"),
        ("--4", "not an angle"),
        ("4_3", "not an angle"),
    ],
)
def test_bad_latitudes(text, cause):
    with pytest.raises(ValueError, match=cause):
        cells.parse_latitude(text)


@pytest.mark.parametrize(
    ("text", "decimal_comma", "value"),
    [
        ("12,5", False, 12.5),
        ("0,125", False, 0.125),
        ("1.250", False, 1.25),
        ("1,250", True, 1.25),
        ("1\u00a0250", False, 1250),
        ("1,250.5", False, 1250.5),
        ("1.250,5", True, 1250.5),
        ("1,250,000", False, 1_250_000),
        ("50 ns", False, 50),
    ],
)
def test_numbers(text, decimal_comma, value):
    assert cells.parse_number(text, "ns", decimal_comma) == value


@pytest.mark.parametrize(("text", "decimal_comma"), [("1,250", False), ("1.250", True)])
def test_a_mark_that_may_group_thousands_is_not_guessed(text, decimal_comma):
    with pytest.raises(ValueError, match=r"could be 1250 or 1\.25"):
        cells.parse_number(text, "", decimal_comma)


@pytest.mark.parametrize(
    ("parse", "text"),
    [(cells.parse_duration_ns, "1.78304E+18"), (parse_time_s, "1.78304E+09"), (parse_time_s, "4.54E-03")],
)
def test_rounded_times_are_refused(parse, text):
    with pytest.raises(ValueError, match="rounded"):
        parse(text)


def test_exponents_that_lose_nothing_are_read():
    assert cells.parse_duration_ns("1.783040000123456789e+18") == 1783040000123456789
    assert parse_time_s("4.53956E-03") == 4539560
    assert parse_time_s("5e-05") == 50_000


@given(st.integers(-(9 * 10**18) + 1, 9 * 10**18 - 1))
def test_seconds_keep_every_nanosecond(time_ns):
    seconds, fraction = divmod(abs(time_ns), 10**9)
    assert parse_time_s(f"{'-' * (time_ns < 0)}{seconds}.{fraction:09}") == time_ns


@given(st.text("0123456789+-.,eE NSW°'\":d", max_size=30))
def test_any_cell_gives_a_value_in_range_or_a_cause(text):
    limits = {
        cells.parse_latitude: 90,
        cells.parse_longitude: 180,
        parse_time_s: 2**63,
        cells.parse_duration_ns: 2**63,
    }
    for parse, limit in limits.items():
        with suppress(ValueError):
            assert math.fabs(parse(text)) <= limit
