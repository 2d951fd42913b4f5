"""A loop that is compiled whole gives what the plain loop gives, under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from pplx._numerics.xla import fused

INFLOW = np.random.default_rng(0).random((40, 3))


def level(decay):
    return fused(lambda: lax.scan(lambda x, y: (decay * x + y, None), jnp.zeros(3), INFLOW)[0])


def test_values_slopes_and_batches_are_those_of_the_polynomial():
    decays = np.array([0.3, 0.9])
    values = np.array([np.polyval(INFLOW, decay) for decay in decays])
    np.testing.assert_allclose(jax.jit(level)(0.3), values[0], rtol=1e-13)
    np.testing.assert_allclose(jax.jit(jax.vmap(level))(decays), values, rtol=1e-13)
    slope = jax.jit(jax.grad(lambda decay: level(decay)[0]))(0.9)
    assert slope == pytest.approx(np.polyval(np.polyder(INFLOW[:, 0]), 0.9))


def test_a_loop_that_needs_a_library_runs_too():
    matrix = np.random.default_rng(1).random((96, 96)) / 48

    @jax.jit
    def fourth_power(matrix):
        return fused(lambda: lax.fori_loop(0, 3, lambda _, x: x @ matrix, matrix))

    np.testing.assert_allclose(fourth_power(matrix), np.linalg.matrix_power(matrix, 4))
