"""Random keys."""

import numbers
from typing import Any

import jax
import numpy as np

from pplx._errors import PplxError
from pplx._types import Key


def as_key(key: Any) -> Key:
    """A typed JAX key from an integer or from either kind of key."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return key
    elif dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    elif dtype is not None and shape == () and np.issubdtype(dtype, np.integer):
        return jax.random.key(key)
    elif isinstance(key, numbers.Integral) and not isinstance(key, bool) and abs(int(key)) < 2**63:
        return jax.random.key(int(key))
    raise PplxError(f"key must be an integer or one JAX key; got {key!r}.")


def generator(key: Key) -> np.random.Generator:
    """A NumPy generator that is seeded by the key, for draws on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
