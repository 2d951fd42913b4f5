"""Random keys."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np

from pplx._errors import PplxError
from pplx._types import Key, KeyLike


def as_key(key: KeyLike) -> Key:
    """A typed JAX key from an integer or from either kind of key."""
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape == ():
            return key
    elif isinstance(key, jax.Array | np.ndarray | np.generic):
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
        if key.shape == () and np.issubdtype(key.dtype, np.integer):
            return jax.random.key(key)
    elif isinstance(key, numbers.Integral) and not isinstance(key, bool) and abs(int(key)) < 2**63:
        return jax.random.key(int(key))
    raise PplxError(f"key must be an integer or one JAX key; got {key!r}.")


def generator(key: Key) -> np.random.Generator:
    """A NumPy generator that is seeded by the key, for draws on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
