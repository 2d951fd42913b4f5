"""Linear recursions along the rows of a record, and scans in chunks of bounded memory."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float

from pplx._numerics.xla import on_cpu

Inputs = Float[Array, "rows ..."]
State = TypeVar("State")
Chunk = TypeVar("Chunk")
Output = TypeVar("Output")


def linear_scan(decay: Inputs, forcing: Inputs) -> Inputs:
    """`x[i] = decay[i] * x[i-1] + forcing[i]`: a loop on a CPU, a tree on an accelerator."""
    decay, forcing = jnp.broadcast_arrays(decay, forcing)

    def step(level: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        level = row[0] * level + row[1]
        return level, level

    def join(early: Sequence[Array], late: Sequence[Array]) -> tuple[Array, Array]:
        return early[0] * late[0], late[0] * early[1] + late[1]

    if on_cpu():
        return lax.scan(step, jnp.zeros(forcing.shape[1:]), (decay, forcing))[1]
    return lax.associative_scan(join, (decay, forcing))[1]


def previous(values: Inputs, first: ArrayLike = 0) -> Inputs:
    """Each row's predecessor."""
    return jnp.concatenate([jnp.full_like(values[:1], first), values[:-1]])


@jax.custom_jvp
def decayed_sums(gaps: Inputs, weights: Inputs, rate: Array) -> Inputs:
    """`sum(weights[j] * exp(-rate * (t[i] - t[j])) for j < i)`, for each row `i`."""
    decay = jnp.exp(-rate * gaps)
    return linear_scan(decay, decay * previous(weights))


@partial(decayed_sums.defjvp, symbolic_zeros=True)
def _decayed_sums_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Inputs, Inputs]:
    # The derivative in the rate is carried forward, so reverse mode needs no backward scan for it.
    gaps, weights, rate = primals
    d_gaps, d_weights, d_rate = tangents
    decay = jnp.exp(-rate * gaps)
    sums = linear_scan(decay, decay * previous(weights))
    tangent = jnp.zeros_like(sums)
    if not isinstance(d_rate, SymbolicZero):
        tangent -= d_rate * linear_scan(decay, gaps * sums)
    forcings = []
    if not isinstance(d_weights, SymbolicZero):
        forcings.append(decay * previous(d_weights))
    if not isinstance(d_gaps, SymbolicZero):
        forcings.append(-rate * d_gaps * sums)
    for forcing in forcings:
        # JAX 0.7 can transpose a scan only if it found for itself that the scan is linear.
        tangent += jax.jvp(partial(linear_scan, decay), (jnp.zeros_like(sums),), (forcing,))[1]
    return sums, tangent


def power_of_two(most: float) -> int:
    """The largest that is at most `most`, or 1."""
    return 1 << (max(int(most), 1).bit_length() - 1)


def scan_chunks(
    advance: Callable[[State, Chunk], tuple[State, Output]], state: State, rows: Chunk, most: int
) -> tuple[State, Output]:
    """Thread `state` through chunks of at most `most` rows, a power of two.

    Reverse mode recomputes each chunk, so its memory does not grow with the record.
    """
    length = len(jax.tree.leaves(rows)[0])
    if length <= most:
        return advance(state, rows)
    size = math.gcd(length, most)
    chunks = jax.tree.map(lambda x: x.reshape(length // size, size, *x.shape[1:]), rows)
    state, outputs = lax.scan(jax.checkpoint(advance), state, chunks)
    return state, jax.tree.map(lambda x: x.reshape(length, *x.shape[2:]), outputs)


def map_rows(function: Callable[[Array], Array], rows: Array) -> Array:
    """`vmap` over rows in chunks, for a function whose own work may span the record."""
    return scan_chunks(lambda _, chunk: (None, jax.vmap(function)(chunk)), None, rows, 256)[1]
