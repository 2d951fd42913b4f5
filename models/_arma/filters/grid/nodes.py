"""The grid, and Lagrange interpolation on it.

Node 0 is the state 0. The others are evenly spaced in the log of the state, and the state 1 is one
of them, so that a first immigrant without a mark lands on a node.
"""

from functools import reduce
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from pplx._numerics.xla import gather_windows, log, overwritten, scatter_windows, window

TAPS = 6
_BEFORE = TAPS // 2 - 1  # nodes of a stencil below the cell in which it interpolates
_COARSEST = 64

Values: TypeAlias = Float[Array, " nodes"]


def refinements(count: int) -> float:
    """How often the coarsest grid was doubled to give this one."""
    return float(np.log2(count / _COARSEST))


def spacing(count: int) -> float:
    """The step in the log of the state. A finer grid is wider too, so one check covers both."""
    return (15 + 2.5 * refinements(count)) / count


def lagrange(position: Array) -> Float[Array, "taps ..."]:
    """The weights that interpolate at `position` from the nodes 0 to `TAPS - 1`."""
    nodes = np.arange(TAPS)
    scales = [1 / np.prod(np.delete(node - nodes, node)) for node in nodes]
    below, above = [jnp.ones_like(position)], [jnp.ones_like(position)]
    for node in nodes[:-1]:
        below.append(below[-1] * (position - node))
        above.append(above[-1] * (position - (TAPS - 1 - node)))
    return jnp.stack([s * b * a for s, b, a in zip(scales, below, above[::-1], strict=True)])


class Stencil(NamedTuple):
    """For each of some points, the first of the nodes that it is interpolated from."""

    first: Int[Array, " points"]
    weights: Float[Array, "points taps"]

    def interpolate(self, values: Values) -> Float[Array, " points"]:
        """The function at the points, given its values at the nodes."""
        return gather_windows(values, self.first, self.weights)

    def spread(self, masses: Float[Array, " points"], count: int) -> Values:
        """The transpose of `interpolate`: masses at the points, moved onto the nodes."""
        return scatter_windows(masses, self.first, self.weights, count)


class Grid(NamedTuple):
    """The states at the nodes."""

    states: Values

    @classmethod
    def reaching(cls, count: int, highest: Array) -> "Grid":
        """A grid whose stencils are centred up to the state `highest`."""
        step = spacing(count)
        last = jnp.ceil((jnp.log(highest) + refinements(count) / 2) / step) + _BEFORE
        states = jnp.exp(step * (last + np.arange(1 - count, 1)))
        return cls(lax.stop_gradient(jnp.where(np.arange(count) > 0, states, 0.0)))

    def stencil(self, points: Float[Array, " points"]) -> Stencil:
        """Linear in the state below the least positive node, and constant above the highest."""
        count, ratio = len(self.states), points / self.states[1]
        position = jnp.minimum(1 + log(jnp.maximum(ratio, 1.0)) / spacing(count), count - 1)
        first = jnp.clip(jnp.floor(position) - _BEFORE, 1, count - TAPS)
        linear = jnp.stack([1 - ratio, ratio, *[jnp.zeros_like(ratio)] * (TAPS - 2)])
        weights = jnp.where(ratio < 1, linear, lagrange(position - first))
        return Stencil(jnp.where(ratio < 1, 0, first).astype(jnp.int32), weights.T)


class Decay(NamedTuple):
    """Multiplying the state by a factor, which moves every node by the same number of cells."""

    cells: Int[Array, "..."]
    weights: Float[Array, "... taps"]

    @classmethod
    def by(cls, exponent: Float[Array, " rows"], count: int) -> "Decay":
        """For the factors `exp(-exponent)`."""
        shift = jnp.minimum(exponent / spacing(count), count)
        cells = jnp.ceil(shift)
        # Past the grid's width all nodes lie where the function is linear in the state.
        beyond = jnp.exp(shift * spacing(count) - exponent)
        return cls(cells.astype(jnp.int32), (beyond * lagrange(_BEFORE + cells - shift)).T)

    def stencils(self, values: Values) -> Array:
        """The values that the nodes read, less the value at the state 0."""
        count, below = len(values), _below(len(values))
        padded = values[0] + (values[1] - values[0]) * np.pad(below, (0, count + TAPS - 2))
        padded = overwritten(padded, len(below), values[1:])
        above = values[-1] + (values[-1] - values[-2]) * np.arange(1, TAPS)
        padded = overwritten(padded, len(below) + count - 1, above)
        return window(padded, count - self.cells, count + TAPS - 1) - values[0]

    def interpolate(self, stencils: Array) -> Values:
        """The function at the decayed states, less its value at the state 0."""
        moved = _convolved(stencils, self.weights)
        return jnp.where(np.arange(len(moved)) > 0, moved, 0.0)

    def spread(self, masses: Values) -> Values:
        """The transpose: a distribution on the nodes, after the decay."""
        count, nodes, below = len(masses), np.arange(len(masses)), _below(len(masses))
        wide = overwritten(jnp.zeros(count + 2 * TAPS - 2), TAPS, masses[1:])
        read = _convolved(wide, self.weights[::-1])
        padded = overwritten(jnp.zeros(len(below) + count + TAPS - 2), count - self.cells, read)
        above, slope = padded[1 - TAPS :], np.arange(1.0, TAPS)
        moved = padded[len(below) - 1 : 1 - TAPS] + (nodes == 1) * (padded[: len(below)] @ below)
        moved += (nodes == count - 1) * (above @ (1 + slope))
        moved -= (nodes == count - 2) * (above @ slope)
        return moved + (nodes == 0) * (1 - moved.sum())


def _convolved(values: Array, weights: Array) -> Array:
    count = len(values) - TAPS + 1
    return reduce(jnp.add, (weights[tap] * values[tap : tap + count] for tap in range(TAPS)))


def _below(count: int) -> np.ndarray:
    """The states that continue the grid downwards, over the least positive one."""
    return np.exp(spacing(count) * np.arange(-count - _BEFORE - 1, 0))
