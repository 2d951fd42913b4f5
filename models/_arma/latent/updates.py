"""What changing a parent's weight does to the events within its kernel's memory."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from pplx._data import PaddedEvents
from pplx._data.padded import after_last_event
from pplx._numerics import TINY, Required
from pplx._numerics.xla import fused, log, overwritten, overwritten_in_chains, searchsorted
from pplx._types import Columns
from pplx.kernels import Kernel
from pplx.models._arma.parts import Excitation

CHAINS = "chains"  # the name of the ensemble's axis
_TILE = 32
# A wider band has nearly as many steps as a short record has rows, and more work in each.
_WIDEST_BAND = 1024

S = TypeVar("S")
# Takes a row, the columns that it reads, and a state to that after the move at this row.
Move: TypeAlias = Callable[[Array, Columns, S], S]


class Place(NamedTuple):
    """Some parents, and the rows that they reach."""

    parents: Float[Array, " parents"]  # their times
    times: Array  # the column
    first: Array  # the first row after them
    until: Array  # the row after the last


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

    With a `band`, no move reaches further than so many rows. Moves that lie so far apart share no
    term of the likelihood, so `sweep` makes them at once, each in a window of its own.
    """

    def __init__(
        self, kernel: Kernel, padded: PaddedEvents, in_step: bool = False, band: int = 0
    ) -> None:
        self.kernel, self.padded, self.in_step = kernel, padded, in_step
        self.band = band if band <= min(_WIDEST_BAND, len(padded.times) // 2) else 0
        self.memory = kernel.memory_within(padded.longest_lag)
        self.times = pad_column(padded.times, jnp.inf)
        self.stop = after_last_event(padded)

    def until(self, times: Array) -> Array:
        """The row after the last that parents at these times reach."""
        reached = searchsorted(self.padded.times, times + self.memory, side="right")
        return jnp.minimum(reached, self.stop)

    def required(self) -> Required:
        """The band that a pair of parents needs, if there is one."""
        if not self.band:
            return {}
        reach = self.until(self.padded.times) - jnp.arange(len(self.padded.times))
        return {"band": jnp.minimum(jnp.max(reach) + 1, 2 * _WIDEST_BAND)}

    def rate(self, lag: Array) -> Array:
        """The kernel, which is zero outside its memory."""
        near = (lag >= 0) & (lag <= self.memory)
        rate = self.kernel.intensity_at(jnp.where(near, lag, self.memory / 2))
        return jnp.where(near, jnp.minimum(rate, 1 / TINY), 0.0)

    def _fold(
        self, visit: Callable[[Array, Array, Array], Array], state: Array, place: Place
    ) -> Array:
        parents, times, first, until = place
        if self.band:
            later = jnp.arange(self.band) >= first
            return visit(
                state,
                jnp.zeros((), int),
                jnp.where(later, self.rate(times - parents[:, None]), 0.0),
            )

        def step(index: Array, state: Array) -> Array:
            row = jnp.minimum(first + index * _TILE, len(self.padded.times))
            return visit(state, row, self.rate(tile(times, row) - parents[:, None]))

        # One count for the whole ensemble; otherwise every step would copy the chains' states.
        tiles = -(-(until - first) // _TILE)
        return lax.fori_loop(0, tiles if self.in_step else lax.pmax(tiles, CHAINS), step, state)

    def gains(self, intensity: Array, counted: Array, changes: Array, place: Place) -> Array:
        """What each of the `changes`, with the axes [options, parents], adds to the logs."""

        def visit(gains: Array, row: Array, rates: Array) -> Array:
            rows = partial(tile, first=row, length=rates.shape[1])
            share = rows(counted) / jnp.maximum(rows(intensity), TINY)
            change = sum(changes[:, k, None] * rates[k] for k in range(len(rates)))
            # Rounding may leave a trace of an intensity that is really gone.
            ratios = 1 + change * share
            ratios = jnp.where(ratios < 1e-13, 1e-37, jnp.minimum(ratios, 1e37))
            return gains + log(ratios.reshape(len(changes), 8, -1).prod(axis=1)).sum(axis=1)

        return self._fold(visit, jnp.zeros(len(changes)), place)

    def apply(self, intensity: Array, change: Float[Array, " parents"], place: Place) -> Array:
        """The intensity after a change of weights."""

        def visit(intensity: Array, row: Array, rates: Array) -> Array:
            added = sum(change[k] * rates[k] for k in range(len(rates)))
            moved = tile(intensity, row, rates.shape[1]) + added
            return overwritten_in_chains(intensity, row, moved)

        return self._fold(visit, intensity, place)


def sweep(
    move: Move[S], columns: Columns, state: S, first: Array, stride: int, stop: Array, band: int
) -> S:
    """Make a move at every `stride`-th row before `stop`, in turn or a `band` apart.

    With a band, the columns and the state have an entry for each row, and a move sees a window.
    """
    if not band:

        def one(index: Array, state: S) -> S:
            return move(first + stride * index, columns, state)

        return fused(lambda: lax.fori_loop(0, (stop - 1) // stride + 1, one, state))
    length = -(-(len(columns["times"]) - _TILE - 2) // band) * band
    columns, moved = jax.tree.map(lambda x: jnp.pad(x, (0, 2 * band), "edge"), (columns, state))

    def together(index: Array, state: S) -> S:
        row = first + stride * index
        cut = jax.tree.map(lambda x: tile(x, row, length).reshape(-1, band), (columns, state))
        windows = jax.vmap(partial(move, jnp.zeros((), int)))(*cut)
        return jax.tree.map(lambda x, new: overwritten(x, row, new.ravel()), state, windows)

    moved = lax.fori_loop(0, band // stride, together, moved)
    return jax.tree.map(lambda x, old: x[: len(old)], moved, state)


def stretched_marks(term: Excitation, marks: Array, normal: Array) -> tuple[Array, Array]:
    """A random step in the log of each mark, with its log ratio of prior and proposal."""
    law, proposed = term.latent_marks, jnp.maximum(marks * jnp.exp(normal), 1e-300)
    return proposed, law.log_pdf(proposed) - law.log_pdf(marks) + normal
