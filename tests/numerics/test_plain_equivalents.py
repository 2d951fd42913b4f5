"""The quick forms of standard functions give the standard results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pplx._numerics.threefry import uniform_rows
from pplx._numerics.xla import decay_by

_ROWS = jax.jit(uniform_rows, static_argnums=(2, 3))


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
@given(seed=st.integers(0, 2**62), index=st.integers(0, 2**31))
def test_uniform_rows_are_jaxs_own(kind, seed, index):
    key = jax.random.key(seed, impl=kind)
    expected = np.maximum(jax.random.uniform(jax.random.fold_in(key, index), (2, 32)), 2.0**-54)
    np.testing.assert_array_equal(_ROWS(key, jnp.asarray(index), 2, 32), expected)


def test_decay_by_is_the_exponential():
    x = np.append(np.geomspace(1e-300, 708, 10**5), np.linspace(0, 708, 10**5))
    np.testing.assert_allclose(jax.jit(decay_by)(x), np.exp(-x), rtol=4.5e-16)
    ends = jax.jit(decay_by)(np.array([0, 750, 1e300, np.inf, np.nan]))
    np.testing.assert_array_equal(ends, [1, 0, 0, 0, np.nan])
    assert jax.grad(jax.grad(decay_by))(2.0) == pytest.approx(np.exp(-2), rel=1e-15)
