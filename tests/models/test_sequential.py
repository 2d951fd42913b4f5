"""Inversion and thinning against the cluster algorithm and closed forms."""

import numpy as np
import pytest
from scipy import stats

import pplx
from pplx import immigration, kernels, marks

PATHS = 1000
PAST = pplx.Events([0.5, 2.0, 2.2, 2.5, 2.9], end=3.0)


@pytest.mark.parametrize("method", ["inversion", "thinning"])
def test_arma_has_its_mean_count(method):
    # The mean intensity from an empty start is 3 - 2 exp(-t / 2), by Laplace transform.
    counts = np.asarray(
        pplx.simulate(pplx.ARMA(), end=4.0, paths=PATHS, key=0, method=method).counts
    )
    assert abs(counts.mean() - (8 + 4 * np.exp(-2))) < 4 * stats.sem(counts)


@pytest.mark.parametrize(
    ("model", "order"),
    [
        pytest.param(
            pplx.ARMA(
                ma=kernels.Exponential(mass=3.0, scale=2.0),
                ma_marks=marks.Exponential(),
                hidden=True,
            ),
            {"n": 5, "history": PAST},
            id="hidden immigrants, marks and unborn offspring",
        ),
        pytest.param(
            pplx.Hawkes(immigration.WeibullRenewal(shape=0.5), kernels.Weibull(0.8, shape=0.6)),
            {"n": 5},
            id="a hazard and a kernel with no bound",
        ),
    ],
)
def test_the_three_methods_agree(model, order):
    cluster, *others = (
        np.asarray(pplx.simulate(model, paths=PATHS, key=key, method=method, **order).times)
        for key, method in enumerate(["cluster", "inversion", "thinning"])
    )
    for times in others:
        for event in (0, 4):
            assert stats.ks_2samp(cluster[:, event], times[:, event]).pvalue > 1e-3


def test_thinning_finds_a_narrow_step_and_the_end_of_the_process():
    model = pplx.Poisson(immigration.PiecewiseConstant([0, 2, 2.001, 5], [0.0, 3000.0, 0.0]))
    paths = pplx.simulate(model, end=5.0, paths=200, key=0, method="thinning")
    times = np.concatenate([path.times for path in paths])
    assert abs(len(times) - 600) < 4 * np.sqrt(600)
    assert stats.kstest(times, stats.uniform(2, 0.001).cdf).pvalue > 1e-3


def test_an_explosion_stops_with_an_error():
    model = pplx.ARMA(ar=kernels.Exponential(mass=3.0))
    with pytest.raises(pplx.PplxError, match="not stationary"):
        pplx.simulate(model, end=50.0, key=0, method="thinning", max_events=200)
