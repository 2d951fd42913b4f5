"""The shortcuts for intensities that are linear in their rates and masses."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import optimize
from specimens import hawkes

import pplx
from pplx import kernels

EDGES = np.array([0.0, 0.5, 2.0, 5.0])


@pytest.mark.filterwarnings("ignore:On the boundary")
@pytest.mark.parametrize("labelled", [False, True])
def test_a_histogram_fit_is_the_maximum_of_a_sum_over_pairs(labelled):
    drawn, tree = pplx.simulate(hawkes(), n=200, key=0, tree=True)
    times, start, end = drawn.times, drawn.times[20] - 1e-3, drawn.end + 0.7
    events = pplx.Events(
        times, start=start, end=end, immigrants=tree.immigrant if labelled else None
    )
    within = np.diff(np.sum((times[20:, None] - times)[..., None] > EDGES, axis=1))
    features = np.column_stack([np.ones(180), -within / np.diff(EDGES)])
    if labelled:
        features *= tree.immigrant[20:, None] == (np.arange(4) == 0)
    covered = [np.clip((t - times)[:, None] - EDGES[:-1], 0, np.diff(EDGES)) for t in (start, end)]
    totals = np.append(end - start, np.sum(covered[1] - covered[0], axis=0) / np.diff(EDGES))

    def loss(values):
        return totals @ values - np.log(features @ values).sum()

    best = optimize.minimize(loss, np.full(4, 0.2), bounds=[(1e-9, None)] * 4, tol=1e-14)
    inner = best.x > 1e-6
    shares = features[:, inner] / (features @ best.x)[:, None]
    fit = pplx.fit(pplx.Hawkes(ar=kernels.Histogram(EDGES)), events)
    assert fit.converged and fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(fit.summary()["estimate"], best.x, rtol=1e-4, atol=1e-8)
    assert list(fit.summary()["stderr"].notna()) == list(inner)
    found = fit.covariance[np.ix_(inner, inner)]
    np.testing.assert_allclose(found, np.linalg.inv(shares.T @ shares), 1e-3, 1e-9)


def test_types_with_one_decay_have_the_value_and_gradient_of_a_double_loop():
    random = np.random.default_rng(0)
    times, types = np.sort(random.uniform(-2, 10, 25)), random.integers(0, 3, 25)
    events, lags = pplx.Events(times, types=types, end=11.0), times[:, None] - times

    def plain(values):
        rates, masses, scale = values[:3], values[3:12].reshape(3, 3), values[12]
        jumps = (lags > 0) * np.exp(-abs(lags) / scale) / scale * masses[types][:, types]
        spent = np.exp(np.minimum(times, 0) / scale) - np.exp((times - 11) / scale)
        logs = np.log(rates[types] + jumps.sum(axis=1))[times > 0]
        return logs.sum() - 11 * rates.sum() - masses[:, types].sum(axis=0) @ spent

    kernel = kernels.Exponential(random.uniform(0, 0.3, (3, 3)), 0.7)
    model = pplx.MultivariateHawkes([0.3, 0.5, 0.2], kernel)
    value, slopes = jax.value_and_grad(pplx.log_likelihood)(model, events)
    values = np.asarray(ravel_pytree(model)[0])
    assert value == pytest.approx(plain(values), abs=1e-10)
    expected = [(plain(values + move) - plain(values - move)) / 2e-6 for move in 1e-6 * np.eye(13)]
    np.testing.assert_allclose(ravel_pytree(slopes)[0], expected, atol=1e-6)
