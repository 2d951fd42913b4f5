"""The recursion of a hidden-state filter, with its derivatives taken outside the loop.

Each row maps the weights linearly. Differentiating the loop itself would push every parameter's
derivative through each step. Here the rows' own derivatives are found all at once, and only one
vector is carried along the record: forward for `jvp`, and backward for `grad`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from pplx._numerics.xla import fused

Weights = Float[Array, " states"]
Table = Float[Array, "rows states"]


class Recursion(NamedTuple):
    """Two functions that close over no array."""

    # `step(shared, (row, gauge), weights)`, which is linear in the weights.
    step: Callable[[Any, Any, Weights], Weights]
    # `gauge(row, weights)`: a number that keeps the step from underflowing. Derivatives ignore it.
    gauge: Callable[[Any, Weights], Array] = lambda row, weights: jnp.zeros(())


def before_each(first: Weights, after: Table) -> Table:
    """The weights before each row."""
    return jnp.concatenate([first[None], after[:-1]])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def forward(recursion: Recursion, shared: Any, rows: Any, first: Weights) -> tuple[Array, ...]:
    """The weights after each row, normalised; the sums by which they were divided; the gauges."""

    def advance(weights: Weights, row: Any) -> tuple[Weights, tuple[Array, ...]]:
        gauge = recursion.gauge(row, weights)
        moved = recursion.step(shared, (row, gauge), weights)
        total = jnp.sum(moved)
        weights = moved * (1 / total)
        return weights, (weights, total, gauge)

    return fused(lambda: lax.scan(advance, first, rows)[1])


@forward.defjvp
def _forward_jvp(recursion: Recursion, primals: Any, tangents: Any) -> Any:
    (shared, rows, first), (d_shared, d_rows, d_first) = primals, tangents
    after, totals, gauges = forward(recursion, shared, rows, first)
    step, rows, d_rows = recursion.step, (rows, gauges), (d_rows, jnp.zeros_like(gauges))
    scales, each_row = 1 / totals, jax.vmap(step, (None, 0, 0))

    def moved(shared: Any, rows: Any, before: Table) -> Table:
        return each_row(shared, rows, before) * scales[:, None]

    def carry_on(_: Any, sources: Table) -> Table:
        def advance(change: Weights, row: Any) -> tuple[Weights, Weights]:
            change = step(shared, row[0], change) * row[1] + row[2]
            return change, change

        return fused(lambda: lax.scan(advance, jnp.zeros_like(first), (rows, scales, sources))[1])

    def carry_back(_: Any, sources: Table) -> Table:
        def retreat(later: Weights, row: Any) -> tuple[Weights, Weights]:
            change = later + row[2]
            transposed = jax.linear_transpose(partial(step, shared, row[0]), first)
            return transposed(change * row[1])[0], change

        zero = jnp.zeros_like(first)
        return fused(lambda: lax.scan(retreat, zero, (rows, scales, sources), reverse=True)[1])

    def unexplained(changes: Table) -> Table:
        return changes - moved(shared, rows, before_each(jnp.zeros_like(first), changes))

    before = before_each(first, after)
    sources = jax.jvp(partial(moved, before=before), (shared, rows), (d_shared, d_rows))[1]
    inherited = step(shared, jax.tree.map(lambda x: x[0], rows), d_first) * scales[0]
    sources += (jnp.arange(len(totals)) == 0)[:, None] * inherited
    # With the divisors held, these are the changes of the weights; their sums undo that holding.
    changes = lax.custom_linear_solve(unexplained, sources, carry_on, carry_back)
    growth = changes.sum(axis=1)
    d_totals = totals * jnp.diff(growth, prepend=0.0)
    return (after, totals, gauges), (changes - after * growth[:, None], d_totals, d_rows[1])
