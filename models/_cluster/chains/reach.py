"""What changing a parent's weight does to the events within its kernel's memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int

from pplx._data.record import Record
from pplx._numerics.logarithms import log
from pplx._numerics.windows import overwritten
from pplx.models._cluster.chains.latent import TINY

CHAINS = "chains"  # the name of the ensemble's axis
_TILE = 32


def padded(column: Array, value: Any = 0) -> Array:
    """A column with room for a tile that starts at its last row."""
    return jnp.pad(column, (0, _TILE + 2), constant_values=value)


def window(column: Array, first: Array, length: int = _TILE) -> Array:
    """Consecutive rows of a padded column."""
    return lax.dynamic_slice(column, (first,), (length,))


@custom_vmap
def put(column: Array, first: Array, entries: Array) -> Array:
    """A padded column with consecutive rows replaced."""
    return overwritten(column, first, entries)


@put.def_vmap
def _put_in_each(size: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    """Where all chains write the same rows, this spares the scatter that would prevent fusion."""
    pairs = zip(arguments, batched, strict=True)
    column, first, entries = (x if b else jnp.broadcast_to(x, (size, *x.shape)) for x, b in pairs)
    if batched[1]:
        return jax.vmap(overwritten)(column, first, entries), True
    return put(column, arguments[1], entries), True


class Reach:
    """One kernel over one record.

    A move visits the rows that its parents reach, a tile at a time, so a burst costs only the moves
    near it. `field` is the padded intensity that explains each row, and `counted` marks the rows
    whose terms hang on it. Chains that are `in_step` all move the same parents.
    """

    def __init__(self, kernel: Any, record: Record, in_step: bool = False) -> None:
        self.kernel, self.record, self.in_step = kernel, record, in_step
        self.memory = kernel._memory_within(record.longest_lag)
        self.times = padded(record.times, jnp.inf)
        self.stop = jnp.max(jnp.where(record.occurred, jnp.arange(len(record.times)), 0)) + 1

    def until(self, times: Array) -> Array:
        """The row after the last that parents at these times reach."""
        reached = jnp.searchsorted(self.record.times, times + self.memory, side="right")
        return jnp.minimum(reached, self.stop)

    def rate(self, lag: Array) -> Array:
        """The kernel, which is zero outside its memory."""
        near = (lag >= 0) & (lag <= self.memory)
        rate = self.kernel._rate(jnp.where(near, lag, self.memory / 2))
        return jnp.where(near, jnp.minimum(rate, 1 / TINY), 0.0)

    def _fold(
        self, visit: Callable[..., Any], state: Any, times: Array, first: Array, until: Array
    ) -> Any:
        def step(tile: Array, state: Any) -> Any:
            row = jnp.minimum(first + tile * _TILE, len(self.record.times))
            return visit(state, row, self.rate(window(self.times, row) - times[:, None]))

        # One count for the whole ensemble; otherwise every step would copy the chains' states.
        tiles = -(-(until - first) // _TILE)
        return lax.fori_loop(0, tiles if self.in_step else lax.pmax(tiles, CHAINS), step, state)

    def gains(
        self,
        field: Array,
        counted: Array,
        changes: Float[Array, "options parents"],
        place: tuple[Float[Array, " parents"], Int[Array, ""], Int[Array, ""]],
    ) -> Float[Array, " options"]:
        """What each option adds to the log intensities, for parents at (times, first, until)."""

        def visit(gains: Array, row: Array, rates: Array) -> Array:
            share = window(counted, row) / jnp.maximum(window(field, row), TINY)
            change = sum(changes[:, k, None] * rates[k] for k in range(len(rates)))
            # Rounding may leave a trace of an intensity that is really gone.
            ratios = 1 + change * share
            ratios = jnp.where(ratios < 1e-13, 1e-37, jnp.minimum(ratios, 1e37))
            return gains + log(ratios.reshape(len(changes), 8, -1).prod(axis=1)).sum(axis=1)

        return self._fold(visit, jnp.zeros(len(changes)), *place)

    def apply(self, field: Array, change: Float[Array, " parents"], place: Any) -> Array:
        """The field after a change of weights."""

        def visit(field: Array, row: Array, rates: Array) -> Array:
            moved = window(field, row) + sum(change[k] * rates[k] for k in range(len(rates)))
            return put(field, row, moved)

        return self._fold(visit, field, *place)
