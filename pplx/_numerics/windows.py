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


def window(vector: Array, start: Array, width: int) -> Array:
    """Consecutive entries."""
    return lax.dynamic_slice(vector, (start,), (width,), allow_negative_indices=False)


def overwritten(vector: Array, start: Array | int, entries: Array) -> Array:
    """The vector with consecutive entries replaced. On a CPU this beats a concatenation."""
    return lax.dynamic_update_slice(vector, entries, (start,), allow_negative_indices=False)


def gather_windows(vector: Array, starts: Starts, weights: Weights) -> Float[Array, " windows"]:
    """For each start, `weights @ vector[start : start + width]`."""
    count, width = weights.shape

    def gather(tile: tuple[Array, Array]) -> Array:
        return jnp.sum(jax.vmap(lambda start: window(vector, start, width))(tile[0]) * tile[1], 1)

    if count <= _TILE or not can_fuse():
        return gather((starts, weights))
    size = math.gcd(count, _TILE)
    return lax.map(gather, (starts.reshape(-1, size), weights.reshape(-1, size, width))).ravel()


def scatter_windows(masses: Array, starts: Starts, weights: Weights, length: int) -> Array:
    """The transpose of `gather_windows`. XLA's own scatter would keep a loop from being fused."""
    total, width = jnp.zeros(length), weights.shape[1]
    if not can_fuse():
        return total.at[starts[:, None] + jnp.arange(width)].add(masses[:, None] * weights)

    def add(total: Array, each: tuple[Array, Array, Array]) -> tuple[Array, None]:
        mass, start, weights = each
        return overwritten(total, start, window(total, start, width) + mass * weights), None

    return fused(lambda: lax.scan(add, total, (masses, starts, weights))[0])
