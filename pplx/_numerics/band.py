"""Sums over the pairs of rows that lie within a kernel's memory.

The pairs are covered by square tiles, listed on the device and visited in a loop of just the
needed length. So no static width can truncate the band, and a burst pays only for its own pairs.
"""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Float, Int

from pplx._data import PaddedEvents
from pplx._data.padded import after_last_event
from pplx._numerics.pullback import Arrays, with_pullback
from pplx._numerics.xla import on_cpu, searchsorted
from pplx._types import Key, Rows

State = TypeVar("State")
T = TypeVar("T")

_SIDE = 16
_TILES, _TILES_ON_CPU = 2048, 64  # at once


class Tiles(NamedTuple):
    """Some tiles of pairs: a later target row, and an earlier source event."""

    targets: Int[Array, "tiles side"]
    sources: Int[Array, "tiles side"]
    lag: Float[Array, "tiles side side"]
    gap: Float[Array, "tiles side 1"]  # before each target
    paired: Bool[Array, "tiles side side"]


def fold_band(
    visit: Callable[[State, Tiles], State], state: State, padded: PaddedEvents, memory: Array
) -> State:
    """Pass `state` through all pairs whose source is within `memory` of the target's gap."""
    times, rows = padded.times, len(padded.times)
    block = jnp.arange(rows // _SIDE)
    first = searchsorted(times, (times - padded.gaps)[::_SIDE] - memory) // _SIDE
    last = jnp.minimum(block, (after_last_event(padded) - 1) // _SIDE)
    ends = jnp.cumsum(jnp.maximum(last - first + 1, 0))
    at_once = min(_TILES_ON_CPU, 2 * len(block)) if on_cpu() else min(_TILES, 4 * len(block))

    def step(index: Array, state: State) -> State:
        tile = index * at_once + jnp.arange(at_once)
        target = jnp.minimum(searchsorted(ends, tile, side="right"), len(block) - 1)
        source = jnp.clip(last[target] - (ends[target] - 1 - tile), 0, len(block) - 1)
        targets, sources = (b[:, None] * _SIDE + jnp.arange(_SIDE) for b in (target, source))
        lag = times[targets][:, :, None] - times[sources][:, None, :]
        paired = (
            (tile < ends[-1])[:, None, None]
            & (sources[:, None, :] < targets[:, :, None])
            & padded.occurred[sources][:, None, :]
            & (padded.occurred[targets][:, :, None] | (lag > 0))
        )
        return visit(state, Tiles(targets, sources, lag, padded.gaps[targets][:, :, None], paired))

    return lax.fori_loop(0, -(-ends[-1] // at_once), step, state)


def strongest_source(
    score: Callable[[Tiles, Key], Array], padded: PaddedEvents, memory: Array, key: Key
) -> tuple[Rows, Int[Array, " rows"]]:
    """For each row, the highest score of an earlier event, and that event's row or -1."""

    def visit(state: tuple[Rows, Array, Key], tiles: Tiles) -> tuple[Rows, Array, Key]:
        highest, source, key = state
        key, subkey = random.split(key)
        scores = jnp.where(tiles.paired, score(tiles, subkey), 0.0)
        value = scores.max(axis=2)
        found = jnp.take_along_axis(tiles.sources, scores.argmax(axis=2), axis=1)
        highest = highest.at[tiles.targets].max(value)
        wins = (value > 0) & (value == highest[tiles.targets])
        winners = jnp.where(wins, tiles.targets, len(source))
        return highest, source.at[winners].set(found, mode="drop"), key

    start = (jnp.zeros_like(padded.times), jnp.full(len(padded.times), -1), key)
    return fold_band(visit, start, padded, memory)[:2]


PairFunction = Callable[[T, Tiles], Float[Array, "tiles side side"]]


def band_sum(
    pair: PairFunction[T],
    part: T,
    weights: Float[Array, "*draws rows"],
    padded: PaddedEvents,
    memory: Array,
) -> Float[Array, "*draws rows"]:
    """For each row, the sum over earlier events of their weight times `pair(part, tiles)`.

    Differentiable in `part` and `weights`. `pair` must close over no array.
    Several draws of the weights share the pairs' values and derivatives, which `vmap` would not.
    """
    arrays, rest = eqx.partition(part, eqx.is_inexact_array)
    fixed = _Band(pair, rest, padded, memory)
    return with_pullback(_sums, _pullback, (arrays, jnp.asarray(weights)), fixed)[0]


class _Band(NamedTuple, Generic[T]):
    """The arguments of `band_sum` that are not differentiated."""

    pair: PairFunction[T]
    rest: T
    padded: PaddedEvents
    memory: Array

    def tile_sums(self, tiles: Tiles, arrays: T, weights: Array) -> Array:
        values = jnp.where(tiles.paired, self.pair(eqx.combine(arrays, self.rest), tiles), 0.0)
        return jnp.einsum("tij,...tj->...ti", values, weights)


def _sums(inputs: tuple[T, Array], band: _Band[T]) -> Arrays:
    arrays, weights = inputs

    def visit(sums: Array, tiles: Tiles) -> Array:
        added = band.tile_sums(tiles, arrays, weights[..., tiles.sources])
        return sums.at[..., tiles.targets].add(added)

    return [fold_band(visit, jnp.zeros_like(weights), band.padded, band.memory)]


def _pullback(inputs: tuple[T, Array], band: _Band[T], cotangents: Arrays) -> tuple[T, Array]:
    arrays, weights = inputs

    def visit(totals: tuple[T, Array], tiles: Tiles) -> tuple[T, Array]:
        pull_back = jax.vjp(partial(band.tile_sums, tiles), arrays, weights[..., tiles.sources])[1]
        d_arrays, d_weights = pull_back(cotangents[0][..., tiles.targets])
        by_weights = totals[1].at[..., tiles.sources].add(d_weights)
        return jax.tree.map(jnp.add, totals[0], d_arrays), by_weights

    return fold_band(visit, jax.tree.map(jnp.zeros_like, inputs), band.padded, band.memory)
