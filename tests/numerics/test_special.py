"""The incomplete gamma function, against SciPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from pplx._numerics.special import gamma_log_survival, truncated_gamma

SHAPES = np.array([1e-3, 0.05, 0.5, 1.0, 2.0, 3.7, 12.0, 45.5, 300.0, 1e4])[:, None]
TAILS = np.array([1e-200, 1e-30, 1e-8, 1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.1, 0.3, 0.5])
POINTS = np.hstack([stats.gamma.ppf(TAILS, SHAPES), stats.gamma.isf(TAILS, SHAPES)]).clip(1e-100)


def reference(shape, x):
    lower = special.gammainc(shape, x)
    return np.where(lower < 0.5, np.log1p(-lower.clip(0, 0.5)), np.log(special.gammaincc(shape, x)))


def test_both_tails_keep_their_relative_accuracy():
    found = jax.jit(jax.vmap(gamma_log_survival))(SHAPES[:, 0], POINTS)
    assert_allclose(found, reference(SHAPES, POINTS), rtol=1e-8)


def test_either_side_of_the_switch_between_series_and_fraction():
    x = (SHAPES + 3 * np.sqrt(SHAPES) + 4) * (1 + np.linspace(-1e-9, 1e-9, POINTS.shape[1]))
    found = jax.jit(jax.vmap(gamma_log_survival))(SHAPES[:, 0], x)
    assert_allclose(found, reference(SHAPES, x), rtol=1e-8)


def test_gradients():
    shape, x = (a[1:-1].ravel() for a in np.broadcast_arrays(SHAPES, POINTS))
    in_shape, in_x = jax.jit(jax.vmap(jax.grad(gamma_log_survival, (0, 1))))(shape, x)
    step = 1e-6 * np.sqrt(shape)
    expected = (reference(shape + step, x) - reference(shape - step, x)) / (2 * step)
    assert_allclose(in_shape, expected, rtol=1e-6)
    assert_allclose(in_x, -np.exp(stats.gamma.logpdf(x, shape) - reference(shape, x)), rtol=1e-9)


def test_the_ends_of_the_domain():
    shape, x = np.array([0.5, 0.5, 2.0, 1e9]), np.array([0.0, -1.0, 1e5, 1e9])
    found = jax.jit(gamma_log_survival)(shape, x)
    assert_allclose(found, [0, 0, np.log1p(1e5) - 1e5, np.nan], rtol=1e-14)


@pytest.mark.parametrize(
    ("power", "low"),
    [(0.05, 1e-9), (1.0, 1e-4), (1 + 1e-7, 0.01), (2.0, 1.0), (3.0, 10.0), (20, 0.03)],
)
def test_the_truncated_gamma_integral_against_quadrature(power, low):
    widths = np.array([1e-4 * low, 0.3, 3.0, 7.0, 60.0])

    def integrand(v):
        return np.exp((1 - power) * v - low * np.expm1(v))

    expected = [integrate.quad(integrand, 0, np.log1p(x / low), epsabs=0)[0] for x in widths]
    found = jax.jit(truncated_gamma)(float(power), low, widths)
    np.testing.assert_allclose(found, expected, rtol=1e-8)
