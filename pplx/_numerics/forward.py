"""The forward recursion of a hidden Markov filter, with its derivatives taken outside the loop.

Each row maps the weights linearly. Differentiating the loop itself would push every parameter's
derivative through each step. Here the rows' own derivatives are found all at once, and only one
vector is carried along the record: forward for `jvp`, and backward for `grad`.
"""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from pplx._numerics.xla import fused

Vector = Float[Array, " states"]
Matrix = Float[Array, "rows states"]
Shared = TypeVar("Shared")
Row = TypeVar("Row")
_Inputs = tuple[Shared, Row, Vector]
_Step = tuple[tuple[Row, Array], Array, Vector]  # a row with its gauge, a scale and a source


class Recursion(NamedTuple, Generic[Shared, Row]):
    """Two functions that close over no array."""

    # `step(shared, (row, gauge), weights)`, which is linear in the weights.
    step: Callable[[Shared, tuple[Row, Array], Vector], Vector]
    # `gauge(row, weights)`: a number that keeps the step from underflowing. Derivatives ignore it.
    gauge: Callable[[Row, Vector], Array] = lambda row, weights: jnp.zeros(())


def before_each(first: Vector, after: Matrix) -> Matrix:
    """The weights before each row."""
    return jnp.concatenate([first[None], after[:-1]])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def forward(
    recursion: Recursion[Shared, Row], shared: Shared, rows: Row, first: Vector
) -> tuple[Array, ...]:
    """The weights after each row, normalised; the sums by which they were divided; the gauges."""

    def advance(weights: Vector, row: Row) -> tuple[Vector, tuple[Array, ...]]:
        gauge = recursion.gauge(row, weights)
        moved = recursion.step(shared, (row, gauge), weights)
        total = jnp.sum(moved)
        weights = moved * (1 / total)
        return weights, (weights, total, gauge)

    return fused(lambda: lax.scan(advance, first, rows)[1])


@forward.defjvp
def _forward_jvp(
    recursion: Recursion[Shared, Row], primals: _Inputs[Shared, Row], tangents: _Inputs[Shared, Row]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    shared, rows, first = primals
    after, totals, gauges = forward(recursion, *primals)
    gauged, d_gauged = (rows, gauges), (tangents[1], jnp.zeros_like(gauges))
    step, scales = recursion.step, 1 / totals

    def moved(shared: Shared, gauged: tuple[Row, Array], before: Matrix) -> Matrix:
        return jax.vmap(step, (None, 0, 0))(shared, gauged, before) * scales[:, None]

    def advance(change: Vector, row: _Step[Row]) -> tuple[Array, Array]:
        change = step(shared, row[0], change) * row[1] + row[2]
        return change, change

    def retreat(later: Vector, row: _Step[Row]) -> tuple[Array, Array]:
        change = later + row[2]
        transposed = jax.linear_transpose(partial(step, shared, row[0]), first)
        return transposed(change * row[1])[0], change

    def solve(_: object, sources: Matrix, reverse: bool = False) -> Matrix:
        visit, rows = retreat if reverse else advance, (gauged, scales, sources)
        return fused(lambda: lax.scan(visit, jnp.zeros_like(first), rows, reverse=reverse)[1])

    def unexplained(changes: Matrix) -> Matrix:
        return changes - moved(shared, gauged, before_each(jnp.zeros_like(first), changes))

    before = before_each(first, after)
    sources = jax.jvp(partial(moved, before=before), (shared, gauged), (tangents[0], d_gauged))[1]
    inherited = step(shared, jax.tree.map(lambda x: x[0], gauged), tangents[2]) * scales[0]
    sources += (jnp.arange(len(totals)) == 0)[:, None] * inherited
    # With the divisors held, these are the changes of the weights; their sums undo that holding.
    changes = lax.custom_linear_solve(unexplained, sources, solve, partial(solve, reverse=True))
    growth = changes.sum(axis=1)
    d_totals = totals * jnp.diff(growth, prepend=0.0)
    return (after, totals, gauges), (changes - after * growth[:, None], d_totals, d_gauged[1])
