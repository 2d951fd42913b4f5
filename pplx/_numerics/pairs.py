"""Sums over all pairs of a target and a source, and samples of the pairs that make them up.

Where no pair may be dropped, each target sees the first `counts` sources. The pairs are visited in
square blocks, so memory is linear, in a gradient too, and blocks without a pair are skipped.
"""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from pplx._numerics.xla import searchsorted

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")
# The values of pairs, from pytrees whose arrays broadcast; zero where the mask is false.
Pair: TypeAlias = Callable[[T, S, Bool[Array, "..."]], Array]
Counts: TypeAlias = Int[Array, " targets"]

_SIDE, _TILE = 256, 32


def _in_blocks(tree: T, side: int) -> T:
    return jax.tree.map(lambda x: x.reshape(-1, min(side, len(x))), tree)


def _numbered(sources: S, side: int) -> tuple[S, Array]:
    return _in_blocks((sources, jnp.arange(len(jax.tree.leaves(sources)[0]))), side)


def map_blocks(function: Callable[[T], R], rows: T, side: int = _SIDE) -> R:
    """A function of some rows at a time, whose work is repeated in a gradient and not stored."""
    blocks = jax.tree.map(lambda x: x.reshape(-1, min(side, len(x)), *x.shape[1:]), rows)
    found = lax.map(jax.checkpoint(function), blocks)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)


def _by_tile(
    pair: Pair[T, S], targets: T, sources: S, counts: Counts, reduce: Callable[..., Array]
) -> Float[Array, "targets tiles"]:
    """For one block of targets, the sum or the maximum over each tile of sources."""
    most = counts.max()

    def block(numbered: tuple[S, Array]) -> Array:
        columns, index = jax.tree.map(lambda x: x[:, None], numbered)

        def values() -> Array:
            found = pair(targets, columns, index < counts)
            return reduce(found.reshape(-1, _TILE, len(counts)), axis=1)

        nothing = jnp.zeros((len(index) // _TILE, len(counts)))
        return lax.cond(index[0, 0] < most, values, lambda: nothing)

    return lax.map(jax.checkpoint(block), _numbered(sources, _SIDE)).reshape(-1, len(counts)).T


def _within_tile(pair: Pair[T, S], targets: T, sources: S, counts: Counts, tiles: Array) -> Array:
    """Each target's values with the sources of one tile."""
    chosen, index = jax.tree.map(lambda x: x[tiles], _numbered(sources, _TILE))
    rows, counts = jax.tree.map(lambda x: x[:, None], (targets, counts))
    return pair(rows, chosen, index < counts)


def pair_sums(pair: Pair[T, S], targets: T, sources: S, counts: Counts) -> Float[Array, " targets"]:
    """Each target's sum. Both lengths are padded ones, as `bucket` gives them."""

    def sums(block: tuple[T, Counts]) -> Array:
        def compute() -> Array:
            return _by_tile(pair, block[0], sources, block[1], jnp.sum).sum(axis=1)

        return lax.cond(block[1].any(), compute, lambda: jnp.zeros(len(block[1])))

    return map_blocks(sums, (targets, counts))


def largest_pairs(pair: Pair[T, S], targets: T, sources: S, counts: Counts) -> tuple[Array, Array]:
    """The source of each target's largest value, and that value."""

    def largest(block: tuple[T, Counts]) -> tuple[Array, Array]:
        tiles = _by_tile(pair, block[0], sources, block[1], jnp.max).argmax(axis=1)
        values = _within_tile(pair, block[0], sources, block[1], tiles)
        return tiles * _TILE + values.argmax(axis=1), values.max(axis=1)

    return map_blocks(largest, (targets, counts))


def sampled_pairs(
    pair: Pair[T, S], targets: T, sources: S, counts: Counts, levels: Float[Array, "targets draws"]
) -> tuple[Float[Array, " targets"], Int[Array, "targets draws"], Float[Array, "targets draws"]]:
    """Each target's sum; and the sources at which it reaches these shares, with their values."""

    def sample(block: tuple[T, Counts, Array]) -> tuple[Array, Array, Array]:
        own, counts, levels = block
        ends = jnp.cumsum(_by_tile(pair, own, sources, counts, jnp.sum), axis=1)
        wanted = levels * ends[:, -1:]
        tiles = jnp.minimum(jax.vmap(searchsorted)(ends, wanted), ends.shape[1] - 1)
        left = wanted - jnp.where(tiles > 0, jnp.take_along_axis(ends, tiles - 1, axis=1), 0.0)

        def draw(each: tuple[Array, Array]) -> tuple[Array, Array]:
            values = _within_tile(pair, own, sources, counts, each[0])
            running = values @ jnp.tri(_TILE).T
            reached = running >= jnp.minimum(each[1][:, None], running[:, -1:] * (1 - 1e-12))
            slot = jnp.argmax(reached & (values > 0), axis=1)
            return each[0] * _TILE + slot, jnp.take_along_axis(values, slot[:, None], axis=1)[:, 0]

        chosen, values = lax.map(draw, (tiles.T, left.T))
        return ends[:, -1], chosen.T, values.T

    return map_blocks(sample, (targets, counts, levels))
