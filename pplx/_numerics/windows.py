"""Weighted windows of a vector, read and written in ways that a fused loop can hold."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from pplx._numerics.fusion import can_fuse, fused

Starts = Int[Array, " windows"]
Weights = Float[Array, "windows width"]

# XLA would hand the sum over more windows than this to a library.
_TILE = 512


def window(vector: Array, start: Array | int, width: int) -> Array:
    """Consecutive entries, along the last axis."""
    return lax.dynamic_slice_in_dim(
        vector, start, width, vector.ndim - 1, allow_negative_indices=False
    )


def overwritten(vector: Array, start: Array | int, entries: Array) -> Array:
    """The vector with consecutive entries replaced. On a CPU this beats a concatenation."""
    axis = vector.ndim - 1
    return lax.dynamic_update_slice_in_dim(
        vector, entries, start, axis, allow_negative_indices=False
    )


def gather_windows(vector: Array, starts: Starts, weights: Weights) -> Float[Array, " windows"]:
    """For each start, `weights @ vector[start : start + width]`."""
    count, width = weights.shape

    def gather(tile: tuple[Array, Array]) -> Array:
        return jnp.sum(jax.vmap(lambda start: window(vector, start, width))(tile[0]) * tile[1], 1)

    if count <= _TILE or not can_fuse():
        return gather((starts, weights))
    size = math.gcd(count, _TILE)
    tiles = (starts.reshape(-1, size), weights.reshape(-1, size, width))
    if count > 4 * size:
        return lax.map(gather, tiles).ravel()
    # The loop copies each tile's weights, which doubles the cost.
    found = jnp.zeros(count)
    for first in range(0, count, size):
        found = overwritten(found, first, gather((starts[first:][:size], weights[first:][:size])))
    return found


def scatter_windows(masses: Array, starts: Starts, weights: Weights, length: int) -> Array:
    """The transpose of `gather_windows`. XLA's own scatter would keep a loop from being fused."""
    total, width = jnp.zeros(length), weights.shape[1]
    if not can_fuse():
        return total.at[starts[:, None] + jnp.arange(width)].add(masses[:, None] * weights)

    def add(total: Array, each: tuple[Array, Array, Array]) -> tuple[Array, None]:
        mass, start, weights = each
        return overwritten(total, start, window(total, start, width) + mass * weights), None

    return fused(lambda: lax.scan(add, total, (masses, starts, weights))[0])
