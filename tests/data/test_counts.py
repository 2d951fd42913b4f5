import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pplx import Counts, Events, PplxError, PplxWarning


@given(st.lists(st.floats(0, 10), unique=True), st.sets(st.integers(1, 9)))
def test_binning_equals_counting(times, inner):
    edges = [0, *sorted(inner), 10]
    bins = zip(edges, [*edges[1:-1], 11], strict=False)
    expected = [sum(low <= time < high for time in times) for low, high in bins]
    assert Events(times, end=10).bin(edges).counts.tolist() == expected


def test_history_and_windows():
    counts = Events([-1.5, 0.5, 1.5, 1.7], end=3).bin([-1.5, 0, 1, 2, 3])
    assert (counts.history.tolist(), counts.counts.tolist()) == ([1], [1, 2, 0])
    narrow = counts.window(1, 2)
    assert (narrow.history.tolist(), narrow.counts.tolist()) == ([1, 1], [2])
    with pytest.raises(PplxError, match="not an edge"):
        counts.window(0.5)


def test_bins_beyond_the_record_are_doubted():
    with pytest.warns(PplxWarning, match="time without events"):
        Events([1.0]).bin([0, 1, 2])


def test_edges_may_be_dates():
    counts = Counts([1, 2], pd.date_range("2024-02-01", periods=3, freq="MS"))
    assert (counts.widths.tolist(), counts.unit) == ([29, 31], "d")
    assert counts.window("2024-03-01").history.tolist() == [1]


@pytest.mark.parametrize("frequency", ["MS", "ME"])
def test_months_from_a_frame(frequency):
    index = pd.date_range("2024-01-01", periods=3, freq=frequency)
    counts = Counts.from_frame(pd.DataFrame({"cases": [1, 2, 3], "price": 0.5}, index))
    assert (counts.widths.tolist(), counts.origin) == ([31, 29, 31], np.datetime64("2024-01-01"))


def test_local_days_follow_the_clocks():
    index = pd.date_range("2024-03-29", periods=3, tz="Europe/Rome")
    assert Counts.from_frame(pd.Series([1, 2, 3], index), unit="h").widths.tolist() == [24, 24, 23]


@pytest.mark.parametrize(
    ("counts", "edges", "message"),
    [
        ([], None, "empty"),
        ([1, -1], None, r"counts\[1\] = -1 is negative"),
        ([1.5], None, "not a whole number"),
        ([np.nan], None, "not finite"),
        ([1, 2], [0, 1], "need 3 edges"),
        ([1, 2], [0, 2, 1], "must increase"),
        ([1, 2], 2, "must list"),
    ],
)
def test_bad_input_is_named(counts, edges, message):
    with pytest.raises(PplxError, match=message):
        Counts(counts, edges)
