"""Truncated power series, against convolutions and known distributions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pplx._numerics import series


@pytest.mark.parametrize("states", [8, 64, 96, 512])
def test_a_product_is_a_convolution_even_for_tiny_terms(states):
    a, b = np.random.default_rng(0).uniform(size=(2, states)) * np.geomspace(1, 1e-100, states)
    found = jax.jit(lambda a, b: series.multiply(a, series.multiplier(b)))(a, b)
    assert_allclose(found, np.convolve(a, b)[:states], rtol=1e-12)


def test_the_exponential_of_a_logarithmic_series_is_negative_binomial():
    count, sizes = np.arange(1, 256), np.array([[1e-9], [2.5], [2000.0]])
    logs = sizes * np.append(np.log(0.7), 0.3**count / count)
    coefficients, factor = jax.jit(series.exponential)(logs)
    expected = stats.nbinom.logpmf(np.arange(256), sizes, 0.7)
    assert_allclose(np.log(coefficients) + factor[:, None], expected, rtol=1e-6, atol=1e-10)


def test_the_gradient_of_an_exponential_is_a_shifted_copy():
    def fifth(logs):
        coefficients, factor = series.exponential(logs[None])
        return coefficients[0, 5] * jax.numpy.exp(factor[0])

    found = jax.jit(jax.grad(fifth))(np.array([-2.0, 2, 0, 0, 0, 0, 0, 0]))
    assert_allclose(found, stats.poisson.pmf(5 - np.arange(8), 2.0), atol=1e-14)
