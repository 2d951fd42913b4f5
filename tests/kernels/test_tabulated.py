"""What is special to the histogram and the spline."""

import equinox as eqx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from specimens import to_record

import pplx
from pplx import kernels
from pplx._numerics.truncation import Truncation

excite = eqx.filter_jit(
    lambda kernel, record: kernel.sum_over_past(record, record.occurred * 1.0, Truncation())
)


@given(st.lists(st.integers(-3, 10), max_size=28), st.sampled_from([0, 1]))
def test_a_histogram_with_lags_on_its_edges_and_events_on_the_ends(times, first):
    edges, heights = np.array([first, 2, 3, 7]), np.array([0.3, 0.0, 0.1])
    record = to_record(pplx.Events(times, end=10, ties="keep"))
    found = excite(kernels.Histogram(edges, heights * np.diff(edges)), record)
    rows, occurred = np.asarray(record.times), np.asarray(record.occurred)
    lags = (rows[:, None] - rows)[..., None]
    pairs = (np.tri(len(rows), k=-1) * occurred)[..., None]
    intensity = np.sum(pairs * heights * (lags >= edges[:-1]) * (lags < edges[1:]), axis=(1, 2))
    spent = np.sum(pairs * heights * np.clip(lags - edges[:-1], 0, np.diff(edges)), axis=(1, 2))
    assert_allclose(found.intensity, intensity, atol=1e-13)
    assert_allclose(np.cumsum(np.asarray(found.compensator)), spent, atol=1e-12)
    assert np.min(np.asarray(found[:2])) >= 0


def test_no_lag_is_drawn_where_there_is_no_mass():
    kernel = kernels.Histogram([1, 2, 3, 4], [0.25, 0.0, 0.25])
    assert_allclose(
        eqx.filter_jit(kernel.inverse)(np.array([0.125, 0.375, 0.6])), [1.5, 3.5, np.inf]
    )


@pytest.mark.parametrize("kind", [kernels.Histogram, kernels.Spline])
def test_an_open_kernel_offers_layouts_in_any_unit(kind):
    with pytest.raises(pplx.PplxError, match="no edges yet"):
        kind().intensity(1.0)
    found, stretched = (kind().sized_versions(2.0 * u, 1e4 * u, 5000) for u in (1, 86400))
    sizes = [len(kernel.masses) for kernel in found]
    assert kind().lacks_size and len(found) == 4 and sizes == sorted(set(sizes))
    for kernel, other in zip(found, stretched, strict=True):
        assert not kernel.lacks_size and kernel.sized_versions(1.0, 1.0, 1)[0] is kernel
        assert_allclose(np.asarray(kernel.edges) * 86400, other.edges)
    assert {len(k.masses) for k in kind(None, None, 7).sized_versions(2.0, 1e4, 5000)} == {7}
    assert all(np.asarray(k.edges)[-1] <= 5 for k in kind().sized_versions(1e9, 10.0, 0))

    matched = eqx.filter_jit(lambda k: k.matched_to(0.8, 1.5))(found[2])
    assert matched.masses.shape == found[2].masses.shape and np.min(np.asarray(matched.masses)) > 0
    assert_allclose(
        eqx.filter_jit(lambda k: k.integral(np.array([1.5, 1e3])))(matched), [0.4, 0.8], rtol=0.1
    )


def test_a_sum_is_open_if_a_term_is():
    kernel = kernels.Exponential() + kernels.Histogram()
    found = kernel.sized_versions(1.0, 1e3, 1000)
    assert kernel.lacks_size and len(found) == 4 and not any(each.lacks_size for each in found)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kernels.Histogram(20), "pass bins="),
        (lambda: kernels.Histogram([0, 2, 1]), "increasing order"),
        (lambda: kernels.Histogram([0, np.inf]), "finite numbers"),
        (lambda: kernels.Histogram([-1, 1]), "0 or more"),
        (lambda: kernels.Histogram([0, 1], [0.1, 0.2]), "1 by edges, 2 by masses"),
        (lambda: kernels.Histogram([0, 1], [-0.1]), "zero or more"),
        (lambda: kernels.Histogram([0, 1], 0.5), "flat list"),
        (lambda: kernels.Histogram(bins=2.5), "whole number"),
        (lambda: kernels.Spline(df=2), "at least 3"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(pplx.PplxError, match=message):
        build()
