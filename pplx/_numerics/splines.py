"""Piecewise polynomials: steps, broken lines and B-splines, with their exact integrals."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from pplx._data import tolerance
from pplx._numerics.xla import searchsorted


class Pieces(NamedTuple):
    """A polynomial between each two edges, in Bernstein form, so that no term cancels another.

    A piece holds its left edge. Outside the edges the function keeps its value at the nearer end.
    """

    edges: Float[Array, " pieces+1"]
    controls: Float[Array, "pieces degree+1"]

    def lower_edges(self) -> Array:
        """The least values that lie on each edge but for rounding."""
        return self.edges - tolerance(self.edges, jnp.diff(self.edges).min())

    def at(self, x: ArrayLike) -> Array:
        """The value at each point."""
        inner = (self.lower_edges() if self.controls.shape[1] == 1 else self.edges)[1:-1]
        if len(inner) <= 30:  # written out, so that no table has a column for each edge
            piece = len(inner) - sum((jnp.less(x, edge) for edge in inner), jnp.zeros_like(x, int))
        else:
            piece = searchsorted(inner, x, side="right")
        low, high = self.edges[piece], self.edges[piece + 1]
        # Not `clip`, whose derivative is halved on an edge.
        u = jnp.where(x < low, 0.0, jnp.where(x > high, 1.0, (x - low) / (high - low)))
        degree, controls = self.controls.shape[1] - 1, self.controls[piece]
        value = controls[..., 0] * (1 - u) ** degree
        for k in range(1, degree + 1):
            value += controls[..., k] * math.comb(degree, k) * u**k * (1 - u) ** (degree - k)
        return value

    def integrated(self) -> "Pieces":
        """The integral from the first edge, counting nothing outside the edges."""
        steps = self.controls * jnp.diff(self.edges)[:, None] / self.controls.shape[1]
        sums = jnp.cumsum(jnp.append(0.0, steps))
        controls = jnp.column_stack([sums[: -1 : steps.shape[1]], sums[1:].reshape(steps.shape)])
        return Pieces(self.edges, controls)

    def area(self, x: ArrayLike) -> Array:
        """The integral from the first edge to each point, which may lie outside the edges."""
        ends = self.controls[0, 0], self.controls[-1, -1]
        return self.integrated().at(x) + area_outside(x, self.edges, *ends)


def area_outside(x: ArrayLike, edges: Array, first: Array, last: Array) -> Array:
    """The signed area from the nearer end of the edges to `x`, at the values at the two ends."""
    before, after = x - edges[0], x - edges[-1]
    return jnp.where(before < 0, first * before, jnp.where(after > 0, last * after, 0.0))


def clamped_knots(edges: Array, degree: int) -> Array:
    """The knots of B-splines that end at the outer edges."""
    return edges[np.pad(np.arange(len(edges)), degree, mode="edge")]


@jax.jit
def b_spline(edges: Array, coefficients: Array) -> Pieces:
    """The clamped spline with these B-spline coefficients; their number sets the degree."""
    pieces = len(edges) - 1
    degree = len(coefficients) - pieces
    knots = clamped_knots(edges, degree)
    index = np.arange(pieces)[:, None, None] + np.arange(degree + 1)
    # Control point k is de Boor's recursion with k steps at the right edge, the rest at the left.
    values = jnp.broadcast_to(coefficients[index], (pieces, degree + 1, degree + 1))
    for step in range(1, degree + 1):
        x = edges[index[..., :1] + (np.arange(degree + 1) >= step)[:, None]]
        low, high = knots[index[..., step:]], knots[index[..., step:] + degree + 1 - step]
        share = (x - low) / (high - low)
        values = (1 - share) * values[..., :-1] + share * values[..., 1:]
    return Pieces(edges, values[..., 0])
