"""What changing a parent's weight does to the events within its kernel's memory."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from pplx._data import PaddedEvents
from pplx._numerics import TINY
from pplx._numerics.xla import log, overwritten_in_chains
from pplx.kernels import Kernel
from pplx.models._arma.parts import Excitation

CHAINS = "chains"  # the name of the ensemble's axis
_TILE = 32

# The times of some parents, the first row after them, and the row after the last that they reach.
Place: TypeAlias = tuple[Float[Array, " parents"], Int[Array, ""], Int[Array, ""]]


def pad_column(column: Array, value: ArrayLike = 0) -> Array:
    """A column with room for a tile that starts at its last row."""
    return jnp.pad(column, (0, _TILE + 2), constant_values=value)


def tile(column: Array, first: Array, length: int = _TILE) -> Array:
    """Consecutive rows of a padded column."""
    return lax.dynamic_slice(column, (first,), (length,))


class ParentUpdates:
    """One kernel over one record.

    A move visits the rows that its parents reach, a tile at a time, so a burst costs only the moves
    near it. `intensity` is the padded `Causes.explaining`, and `counted` marks the rows whose terms
    depend on it. Chains that are `in_step` all move the same parents.
    """

    def __init__(self, kernel: Kernel, padded: PaddedEvents, in_step: bool = False) -> None:
        self.kernel, self.padded, self.in_step = kernel, padded, in_step
        self.memory = kernel.memory_within(padded.longest_lag)
        self.times = pad_column(padded.times, jnp.inf)
        self.stop = jnp.max(jnp.where(padded.occurred, jnp.arange(len(padded.times)), 0)) + 1

    def until(self, times: Array) -> Array:
        """The row after the last that parents at these times reach."""
        reached = jnp.searchsorted(self.padded.times, times + self.memory, side="right")
        return jnp.minimum(reached, self.stop)

    def rate(self, lag: Array) -> Array:
        """The kernel, which is zero outside its memory."""
        near = (lag >= 0) & (lag <= self.memory)
        rate = self.kernel.intensity_at(jnp.where(near, lag, self.memory / 2))
        return jnp.where(near, jnp.minimum(rate, 1 / TINY), 0.0)

    def _fold(
        self, visit: Callable[[Array, Array, Array], Array], state: Array, place: Place
    ) -> Array:
        times, first, until = place

        def step(index: Array, state: Array) -> Array:
            row = jnp.minimum(first + index * _TILE, len(self.padded.times))
            return visit(state, row, self.rate(tile(self.times, row) - times[:, None]))

        # One count for the whole ensemble; otherwise every step would copy the chains' states.
        tiles = -(-(until - first) // _TILE)
        return lax.fori_loop(0, tiles if self.in_step else lax.pmax(tiles, CHAINS), step, state)

    def gains(self, intensity: Array, counted: Array, changes: Array, place: Place) -> Array:
        """What each of the `changes`, with the axes [options, parents], adds to the logs."""

        def visit(gains: Array, row: Array, rates: Array) -> Array:
            share = tile(counted, row) / jnp.maximum(tile(intensity, row), TINY)
            change = sum(changes[:, k, None] * rates[k] for k in range(len(rates)))
            # Rounding may leave a trace of an intensity that is really gone.
            ratios = 1 + change * share
            ratios = jnp.where(ratios < 1e-13, 1e-37, jnp.minimum(ratios, 1e37))
            return gains + log(ratios.reshape(len(changes), 8, -1).prod(axis=1)).sum(axis=1)

        return self._fold(visit, jnp.zeros(len(changes)), place)

    def apply(self, intensity: Array, change: Float[Array, " parents"], place: Place) -> Array:
        """The intensity after a change of weights."""

        def visit(intensity: Array, row: Array, rates: Array) -> Array:
            moved = tile(intensity, row) + sum(change[k] * rates[k] for k in range(len(rates)))
            return overwritten_in_chains(intensity, row, moved)

        return self._fold(visit, intensity, place)


def stretched_marks(term: Excitation, marks: Array, normal: Array) -> tuple[Array, Array]:
    """A random step in the log of each mark, with its log ratio of prior and proposal."""
    law, proposed = term.latent_marks, jnp.maximum(marks * jnp.exp(normal), 1e-300)
    return proposed, law.log_pdf(proposed) - law.log_pdf(marks) + normal
