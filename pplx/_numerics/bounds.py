"""Tables of upper bounds on a curve, for thinning."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from pplx._numerics.calculus import Function
from pplx._numerics.curves import LagCurve

# Room for a peak between the samples of a cell.
_MARGIN = 1.2
# In units of a curve's time scale; it reaches past the table's first cell.
SINGULAR_WAIT = 2.0**-48


class UpperBounds(NamedTuple):
    """A bound for each cell between the edges."""

    edges: Float[Array, " cells+1"]
    values: Float[Array, " cells"]

    def at(self, points: Array) -> Array:
        """The bound in the cell of each point."""
        cell = jnp.searchsorted(self.edges, points, side="right", method="scan_unrolled") - 1
        return self.values[jnp.clip(cell, 0, len(self.values) - 1)]

    def between(self, low: Array, high: Array) -> Array:
        """The bound over an interval. The last cell stands for all that lies beyond."""
        touched = (self.edges.at[-1].set(jnp.inf)[1:] > low) & (self.edges[:-1] <= high)
        return jnp.max(jnp.where(touched, self.values, 0.0))

    def onwards(self) -> "UpperBounds":
        """Bounds that hold in all later cells too."""
        return self._replace(values=lax.cummax(self.values, reverse=True))


def _sampled(rate: Function, edges: Array, samples: int) -> tuple[UpperBounds, Array]:
    points = edges[:-1, None] + jnp.diff(edges)[:, None] * np.linspace(0, 1, samples)
    values = jnp.max(jnp.nan_to_num(rate(points), posinf=jnp.inf), axis=1)
    return UpperBounds(edges, _MARGIN * values), points


def checked_bounds(rate: Function, integral: Function, edges: Array) -> tuple[UpperBounds, Array]:
    """Bounds from samples of the rate, and whether finer samples and the integral respect them."""
    table, points = _sampled(rate, edges, 9)
    values = table.values[:, None]
    missed = jnp.diff(integral(points)) - values * jnp.diff(points)
    between = rate(points[:, :-1] + 0.382 * jnp.diff(points))
    return table, ~jnp.any((missed > 1e-6) | (between > values))


def lag_bounds(curve: LagCurve) -> UpperBounds:
    """Bounds on a kernel or a hazard, in quarter octaves and between any edges of its own."""
    edges, own = LagCurve.make_lag_grid(curve), curve.make_lag_grid()
    if type(curve).make_lag_grid is not LagCurve.make_lag_grid:
        edges = jnp.sort(jnp.concatenate([edges, own]))
    return _sampled(curve.intensity_at, edges, 33)[0]
