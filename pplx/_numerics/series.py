"""Truncated power series with non-negative coefficients.

Products are plain sums, not FFTs: a probability of 1e-100 may decide a likelihood later on.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def _shifted_copies(vector: Array, copies: int, shift: int) -> Array:
    """Rows that move right by `shift`, built by reshaping, whose transpose is cheap too."""
    padded = jnp.pad(vector, (0, copies * shift))
    width = len(padded) - shift
    return jnp.tile(padded, copies)[: copies * width].reshape(copies, width)[:, : len(vector)]


def multiplier(series: Float[Array, " states"], reused: bool = False) -> Array:
    """A series laid out for `multiply`: one block of rows of its Toeplitz matrix, or all of it."""
    states = len(series)
    whole = states <= (128 if reused else 64)
    block = states if whole else min(states & -states, 1 << (states.bit_length() // 2))
    return _shifted_copies(series, block, 1)


def multiply(series: Float[Array, " states"], other: Float[Array, "block states"]) -> Array:
    """The product of a series and a `multiplier`: one matrix product, then shifted sums."""
    block, states = other.shape
    if block == states:
        return series @ other
    blocks = states // block
    partial = jnp.pad(series.reshape(blocks, block) @ other, ((0, 0), (0, states)))
    width = 2 * states - block
    return partial.ravel()[: blocks * width].reshape(blocks, width)[:, :states].sum(axis=0)


def exponential(series: Float[Array, "rows states"]) -> tuple[Array, Float[Array, " rows"]]:
    """`exp` of each series by Panjer's recursion, as coefficients and the log of their factor."""
    states = series.shape[1]
    weighted = (series * jnp.arange(states))[:, 1:].T
    # Starting small keeps the coefficients finite after a long gap.
    shift = lax.stop_gradient(jnp.minimum(jnp.sum(series[:, 1:], axis=1), 600.0))
    first = jnp.exp(-shift)

    def step(recent: Array, order: Array) -> tuple[Array, Array]:
        term = jnp.sum(weighted * recent, axis=0) / order
        return jnp.concatenate([term[None], recent[:-1]]), term

    recent = jnp.zeros_like(weighted).at[0].set(first)
    terms = lax.scan(step, recent, jnp.arange(1.0, states))[1]
    return jnp.concatenate([first[None], terms]).T, series[:, 0] + shift
