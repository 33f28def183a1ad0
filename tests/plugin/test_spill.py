"""Frames held on disk are the frames that were given, and take no memory of their own."""

import gc
import os
import resource
import signal
from datetime import date

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from prefect_reliability import spill

SCHEMA = {"^odd.*$": pl.String, "x": pl.Float64, "day": pl.Date, "ok": pl.Boolean, "mode": pl.Categorical}
ROW = st.tuples(
    *(
        st.none() | values
        for values in (
            st.text(max_size=40),
            st.floats(),
            st.dates(date(1900, 1, 1)),
            st.booleans(),
            st.sampled_from("abc"),
        )
    )
)


@pytest.fixture(autouse=True, scope="module")
def everything_spills():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spill, "MOST_CELLS", 0)
        patch.setattr(spill, "BATCH_ROWS", 3)
        yield


def is_mapped(column):
    address = column.to_arrow(compat_level=pl.CompatLevel.newest()).buffers()[1].address
    starts = {np.frombuffer(one, np.uint8).ctypes.data: len(one) for one in spill._mapped}
    return any(start <= address < start + size for start, size in starts.items())


@given(st.lists(ROW, max_size=12))
def test_a_frame_comes_back_as_it_went(rows):
    frame = pl.DataFrame(rows, SCHEMA, orient="row")
    for held in (spill.side_by_side(frame), spill.stacked(spill.batches(frame))):
        assert (held.schema, repr(held.rows())) == (frame.schema, repr(frame.rows()))


def test_batches_give_what_the_whole_would():
    frame = pl.DataFrame({"n": range(10)})
    assert spill.in_batches(frame, lambda rows: rows.filter(pl.col("n") > 4))["n"].to_list() == [
        5,
        6,
        7,
        8,
        9,
    ]
    assert [batch.height for batch in spill.batches(frame.lazy())] == [3, 3, 3, 1]
    assert [batch.schema for batch in spill.batches(frame.clear())] == [frame.schema]


def test_every_column_is_read_from_a_file_that_has_no_name_and_goes_with_it(tmp_path):
    frame = pl.DataFrame(
        {"a": [1.0] * 7, "b": ["a word too long to be inline"] * 7, "c": range(7), "d": range(7)}
    )
    gc.collect()
    before = len(spill._mapped)
    with spill.spilling_to(tmp_path):
        held = spill.side_by_side(frame)
    assert all(map(is_mapped, held))
    assert not os.listdir(tmp_path)
    del held
    gc.collect()
    assert len(spill._mapped) == before


def test_what_the_disk_will_not_take_stays_in_memory(tmp_path):
    frame = pl.DataFrame({name: np.arange(1000.0) for name in "abcd"})
    with spill.spilling_to(tmp_path / "missing"):
        assert_frame_equal(spill.side_by_side(frame), frame)
    limit, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limit[1]))
    try:
        held = spill.side_by_side(frame)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        signal.signal(signal.SIGXFSZ, handler)
    assert_frame_equal(held, frame)
    assert [is_mapped(column) for column in held] == [True, True, False, False]
