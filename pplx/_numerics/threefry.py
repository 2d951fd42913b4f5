"""JAX's uniform random numbers, bit for bit, in a form that a CPU draws quickly.

Before version 0.12, JAX runs the rounds of Threefry (Salmon et al., 2011) as a loop on a CPU, with
a pass over memory for each. Written out, they compile to one pass, four or five times as fast.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array

from pplx._types import Key

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_LEAST = 2.0**-54  # so that every logarithm is finite
_ONE = np.float64(1).view(np.uint64)


def _hashed(key: tuple[Array, Array], counter: Array) -> tuple[Array, Array]:
    schedule = (*key, key[0] ^ key[1] ^ _PARITY)
    high, low = jnp.broadcast_to(key[0], counter.shape), counter + key[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[1 - group % 2]:
            high += low
            low = high ^ (low << bits | low >> 32 - bits)
        high, low = high + schedule[group % 3], low + schedule[(group + 1) % 3] + group
    return high, low


def uniform_rows(key: Key, index: Array, rows: int, length: int) -> list[Array]:
    """The rows of `uniform(fold_in(key, index), (rows, length), minval=2**-54)`."""
    if str(random.key_impl(key)) != "threefry2x32" or not jax.threefry_partitionable.value:
        return list(random.uniform(random.fold_in(key, index), (rows, length), minval=_LEAST))
    words = random.key_data(key)
    folded = _hashed((words[0], words[1]), index.astype(jnp.uint32))

    def row(first: int) -> Array:
        high, low = _hashed(folded, first + jnp.arange(length, dtype=jnp.uint32))
        bits = high.astype(jnp.uint64) << 20 | low.astype(jnp.uint64) >> 12
        unit = lax.bitcast_convert_type(bits | _ONE, float) - 1
        return jnp.where(unit > 0, unit, _LEAST)

    return [row(first) for first in range(0, rows * length, length)]
