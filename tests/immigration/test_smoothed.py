"""The smoothed immigration, against sums of normal densities over all pairs."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pplx
from pplx.immigration import KernelSmoothed

SPAN = 50.0
RNG = np.random.default_rng(0)
TIMES = np.sort(SPAN * np.append(RNG.beta(8, 3, 150), RNG.uniform(size=100)))
WEIGHTS = RNG.uniform(0.2, 1, len(TIMES))


def bumps(at, bandwidth):
    images = [sign * TIMES + 2 * k * SPAN for sign in (1, -1) for k in range(-2, 3)]
    return sum(stats.norm.pdf(at[:, None], image, bandwidth) for image in images)


def smoothed(bandwidth=None, weights=WEIGHTS, shift=0.0, unit=1.0):
    data = [pplx.Events(shift + unit * TIMES, start=shift, end=shift + unit * SPAN)]
    return KernelSmoothed(bandwidth).bind_to(data).smoothed_from(data, [weights])


@pytest.mark.parametrize("bandwidth", [0.2, 3.0, 30.0])
def test_the_estimate_reflects_and_keeps_the_expected_number(bandwidth):
    part = smoothed(bandwidth)
    at = np.linspace(0, SPAN, 37)
    rates, total = jax.jit(lambda p: (p.intensity(at), p.integral(SPAN)))(part)
    assert_allclose(rates, bumps(at, bandwidth) @ WEIGHTS, rtol=2e-3, atol=1e-3)
    assert_allclose(total, WEIGHTS.sum(), rtol=1e-12)


def test_the_degrees_of_freedom_are_the_trace_of_the_smoother():
    matrix = bumps(TIMES, 2.0)
    trace = np.sum(np.diag(matrix) / matrix.sum(axis=1))
    assert_allclose(smoothed(2.0, np.ones(len(TIMES))).extra_df(), trace, rtol=1e-4)
    assert_allclose(smoothed(1e4).extra_df(), 1.0, rtol=1e-6)


def test_the_bandwidth_maximises_the_leave_one_out_likelihood():
    def score(bandwidth):
        return WEIGHTS @ np.log(bumps(TIMES, bandwidth) * (1 - np.eye(len(TIMES))) @ WEIGHTS)

    part = smoothed()
    chosen = float(part.bandwidth)
    other_optima = [0.99 * chosen, 1.01 * chosen, *np.geomspace(0.2, 30, 7)]
    assert score(chosen) > max(map(score, other_optima))
    assert part.numerical_diagnostics() == []


def test_neither_an_epoch_nor_the_unit_matters_and_shapes_stay():
    plain, moved = smoothed(), smoothed(shift=1.7e9, unit=3600.0)
    assert_allclose(moved.bandwidth, 3600 * float(plain.bandwidth), rtol=1e-5)
    assert_allclose(3600 * np.asarray(moved.rates), plain.rates, rtol=1e-5)
    flat = KernelSmoothed().bind_to([pplx.Events(TIMES, end=SPAN)])
    assert jax.tree.structure(flat) == jax.tree.structure(plain)
    assert [x.shape for x in jax.tree.leaves(flat)] == [x.shape for x in jax.tree.leaves(plain)]


def test_records_that_overlap_or_leave_gaps_estimate_one_rate():
    windows = [(0, 40), (20, 40), (90, 100)]
    data = [pplx.Events(np.arange(a + 0.05, b, 0.1), start=a, end=b) for a, b in windows]
    part = KernelSmoothed(1.0).smoothed_from(data, [np.full(len(each), 0.5) for each in data])
    assert_allclose(part.rates, 5.0, rtol=0.02)


def test_no_events_ties_and_bad_bandwidths():
    empty = KernelSmoothed().smoothed_from([pplx.Events([], end=1.0)], [np.empty(0)])
    assert np.all(np.asarray(empty.rates) < 1e-50) and empty.extra_df() == 1
    tied = pplx.Events(np.repeat(TIMES[::10], 3), end=SPAN, ties="keep")
    assert (
        "smallest bandwidth"
        in KernelSmoothed().smoothed_from([tied], [np.ones(75)]).numerical_diagnostics()[0].text
    )
    with pytest.raises(pplx.PplxError, match="too small"):
        smoothed(1e-9)
    with pytest.raises(pplx.PplxError, match="needs event times"):
        KernelSmoothed().smoothed_from([pplx.Counts([1, 2])], [np.ones(2)])
