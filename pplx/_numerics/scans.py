"""Recursions along a record."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from pplx._numerics.xla import on_cpu

Inputs = Float[Array, "rows ..."]


def _sequential(decay: Inputs, inflow: Inputs) -> Inputs:
    def step(level: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        level = row[0] * level + row[1]
        return level, level

    return lax.scan(step, jnp.zeros(inflow.shape[1:]), (decay, inflow))[1]


def _parallel(decay: Inputs, inflow: Inputs) -> Inputs:
    def join(early: Any, late: Any) -> Any:
        return early[0] * late[0], late[0] * early[1] + late[1]

    return lax.associative_scan(join, (decay, inflow))[1]


def linear_scan(decay: Inputs, inflow: Inputs) -> Inputs:
    """`x[i] = decay[i] * x[i-1] + inflow[i]`: a loop on a CPU, a tree on an accelerator."""
    scan = _sequential if on_cpu() else _parallel
    return scan(*jnp.broadcast_arrays(decay, inflow))


def previous(values: Inputs, first: Any = 0) -> Inputs:
    """Each row's predecessor."""
    return jnp.concatenate([jnp.full_like(values[:1], first), values[:-1]])


@jax.custom_jvp
def decayed_sums(gaps: Inputs, weights: Inputs, rate: Array) -> Inputs:
    """`sum(weights[j] * exp(-rate * (t[i] - t[j])) for j < i)`, for each row `i`."""
    decay = jnp.exp(-rate * gaps)
    return linear_scan(decay, decay * previous(weights))


def _decayed_sums_jvp(primals: Any, tangents: Any) -> tuple[Inputs, Inputs]:
    # The slope in the rate is carried forward, so reverse mode needs no backward scan for it.
    gaps, weights, rate = primals
    d_gaps, d_weights, d_rate = tangents
    decay = jnp.exp(-rate * gaps)
    sums = linear_scan(decay, decay * previous(weights))
    tangent = jnp.zeros_like(sums)
    if not isinstance(d_rate, SymbolicZero):
        tangent -= d_rate * linear_scan(decay, gaps * sums)
    inflows = []
    if not isinstance(d_weights, SymbolicZero):
        inflows.append(decay * previous(d_weights))
    if not isinstance(d_gaps, SymbolicZero):
        inflows.append(-rate * d_gaps * sums)
    for inflow in inflows:
        # JAX 0.7 can transpose a scan only if it found for itself that the scan is linear.
        tangent += jax.jvp(partial(linear_scan, decay), (jnp.zeros_like(sums),), (inflow,))[1]
    return sums, tangent


decayed_sums.defjvp(_decayed_sums_jvp, symbolic_zeros=True)


def scan_chunks(
    advance: Callable[[Any, Any], tuple[Any, Any]], state: Any, rows: Any, most: int
) -> tuple[Any, Any]:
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
