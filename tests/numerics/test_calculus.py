"""Quadrature and inverses, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pplx._numerics.calculus import antiderivative, invert


def test_an_antiderivative_and_its_error_estimate():
    @jax.jit
    def run(frequency, points):
        integral, error = antiderivative(lambda t: 2 + jnp.cos(frequency * t), jnp.arange(11.0))
        return integral(points), error

    points = np.array([0.0, 0.3, 4.0, 10.0])
    found, error = run(1.0, points)
    assert_allclose(found, 2 * points + np.sin(points), atol=1e-13)
    assert error < 1e-10 < 1e-3 < run(30.0, points)[1]


@jax.jit
def root(power, target):
    return invert(lambda x: jnp.maximum(x - 1, 0) ** power, target, jnp.linspace(0, 5, 9))


@given(st.floats(0.2, 6), st.floats(1e-3, 3.99))
def test_an_inverse_past_a_flat_stretch(power, x):
    assert_allclose(root(power, x**power), 1 + x, rtol=1e-11)


def test_a_target_beyond_the_grid_is_never_reached():
    assert root(1.0, 4.5) == np.inf
