from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from station_daemon.formats.read import ordering
from station_daemon.records import new_triggers


@pytest.mark.slow
@given(st.lists(st.lists(st.integers(-50, 50), max_size=12), max_size=12))
def test_every_trigger_comes_out_once_and_in_order(batches):
    arrays = [new_triggers(len(batch), time_ns=batch, station=k) for k, batch in enumerate(batches)]
    small = patch.multiple(ordering, _RUN_TRIGGERS=7, _FEWEST_READ=2, _IN_MEMORY_BYTES=100)
    with small, ordering.in_time_order(arrays) as (count, ordered):
        rows = [row for batch in ordered for row in batch[["time_ns", "station"]].tolist()]
    assert count == len(rows)
    assert sorted(rows) == sorted(row for array in arrays for row in array[["time_ns", "station"]].tolist())
    assert [row[0] for row in rows] == sorted(row[0] for row in rows)
