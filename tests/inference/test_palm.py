"""The empirical palm intensity against a double loop."""

import numpy as np
import pytest

import pplx


def test_it_is_pairs_over_exposure():
    random, edges = np.random.default_rng(0), np.array([0.05, 0.3, 2.0, 40.0, 200.0])
    records = [
        pplx.Events(np.sort(random.uniform(990, end, n)), start=1000.0, end=end)
        for n, end in ((2500, 1100.0), (40, 1030.0))
    ]
    pairs = sum(np.histogram(r.times[:, None] - r.times, edges)[0] for r in records)
    seen = sum(np.diff(np.minimum(edges, r.end - r.times[:, None])).sum(axis=0) for r in records)
    np.testing.assert_allclose(pplx.empirical_palm_intensity(records, edges), pairs / seen)


def test_ties_count_once_and_unseen_lags_are_nan():
    events = pplx.Events([1.0, 1.0], end=2.0, ties="keep")
    np.testing.assert_array_equal(pplx.empirical_palm_intensity(events, [0, 1, 2]), [0.5, np.nan])


@pytest.mark.parametrize(
    ("data", "edges", "message"),
    [
        (pplx.Counts([1, 2]), [0, 1], "Events"),
        (pplx.Events([], end=1.0), [0, 1], "no events"),
        (pplx.Events([1.0]), [-1, 1], "0 or more"),
        (pplx.Events([1.0]), [1, 0], "edges"),
        (pplx.Events([1.0]), 10, "edges"),
    ],
)
def test_bad_input(data, edges, message):
    with pytest.raises(pplx.PplxError, match=message):
        pplx.empirical_palm_intensity(data, edges)
