"""Which earlier event is each event's parent, given draws of the hidden state."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, Int

from pplx._compiled import compiled
from pplx._data.padded import PaddedEvents
from pplx._data.tree import AR, BACKGROUND, IMMIGRANT, MA
from pplx._numerics.band import Tiles, fold_band
from pplx._numerics.batching import map_batch
from pplx._numerics.special import TINY
from pplx._numerics.truncation import Required, Truncation, merge
from pplx._types import Key, Rows
from pplx.kernels._base import pair_intensity
from pplx.models._arma.filters.observed import observed_intensity
from pplx.models._arma.latent.state import LatentState, ar_parents, causes, ma_parents
from pplx.models._arma.parts import ARMAParts


def _shares(
    model: ARMAParts, padded: PaddedEvents, latent: LatentState, sizes: Truncation
) -> tuple[Array, Rows, Required]:
    """Each origin's probability at each row, and a parent's for each unit of its intensity."""
    found = causes(model, padded, observed_intensity(model, padded, sizes), latent, sizes)
    labels = jnp.zeros_like(padded.occurred) if latent.labels is None else latent.labels
    unit = (padded.occurred & ~labels) / jnp.maximum(found.explaining(latent), TINY)
    shares = {
        IMMIGRANT: unit * found.immigration if latent.labels is None else labels * 1.0,
        MA: unit * found.ma,
        AR: unit * found.ar,
        BACKGROUND: unit * found.background,
    }
    return jnp.stack([shares[origin] for origin in sorted(shares)]), unit, found.required


def _each(function: Callable[[LatentState], Any], model: ARMAParts, states: LatentState) -> Any:
    if not jax.tree.leaves(states):
        return jax.tree.map(lambda x: x[None], function(states))
    return map_batch(function, states) if model.hidden else jax.vmap(function)(states)


@compiled
def origin_shares(
    model: ARMAParts, padded: PaddedEvents, states: LatentState, sizes: Truncation
) -> Float[Array, "chains origins rows"]:
    """The probability of each origin, given each chain's state."""
    return _each(lambda latent: _shares(model, padded, latent, sizes)[0], model, states)


def _strongest(
    score: Callable[[Tiles, Key], Array], padded: PaddedEvents, memory: Array, key: Key
) -> tuple[Rows, Int[Array, " rows"]]:
    """For each row, the highest score of an earlier event, and that event's row or -1."""

    def visit(state: Any, tiles: Tiles) -> Any:
        highest, source, key = state
        key, subkey = random.split(key)
        scores = jnp.where(tiles.paired, score(tiles, subkey), 0.0)
        value = scores.max(axis=2)
        found = jnp.take_along_axis(tiles.sources, scores.argmax(axis=2), axis=1)
        highest = highest.at[tiles.targets].max(value)
        winners = jnp.where(
            (value > 0) & (value == highest[tiles.targets]), tiles.targets, len(source)
        )
        return highest, source.at[winners].set(found, mode="drop"), key

    start = (jnp.zeros_like(padded.times), jnp.full(len(padded.times), -1), key)
    return fold_band(visit, start, padded, memory)[:2]


@compiled
def likeliest_parents(
    model: ARMAParts, padded: PaddedEvents, states: LatentState, sizes: Truncation
) -> tuple[tuple[Rows, Int[Array, " rows"]], Required]:
    """The probability and the row of each row's likeliest parent among the events."""
    finders = {"ar": ar_parents} | ({} if model.hidden else {"ma": ma_parents})
    kernels = model.present_parts(tuple(finders))

    def one(latent: LatentState) -> Any:
        weights = {name: finders[name](model, padded, latent).weights for name in kernels}
        return _shares(model, padded, latent, sizes)[1:], weights

    (unit, required), weights = _each(one, model, states)
    memories = {name: k.memory_within(padded.longest_lag) for name, k in kernels.items()}

    def score(tiles: Tiles, key: Key) -> Array:
        total = jnp.zeros_like(tiles.lag)
        for name, kernel in kernels.items():
            both = jnp.einsum(
                "cti,ctj->tij", unit[:, tiles.targets], weights[name][:, tiles.sources]
            )
            total += pair_intensity((kernel, memories[name]), tiles) * both / len(unit)
        return total

    memory = jnp.max(jnp.array([0.0, *memories.values()]))
    return _strongest(score, padded, memory, random.key(0)), merge(required)


@compiled
def draw_tree(
    model: ARMAParts, padded: PaddedEvents, latent: LatentState, sizes: Truncation, key: Key
) -> tuple[tuple[Int[Array, " rows"], Int[Array, " rows"], Rows], Required]:
    """Given one state: each row's origin, its parent's row or -1, and its parent's time."""
    shares, _, required = _shares(model, padded, latent, sizes)
    origin = random.categorical(key, jnp.log(shares), axis=0)
    row, time = jnp.full_like(origin, -1), jnp.full_like(padded.times, jnp.nan)
    for code, kernel, find in ((MA, model.ma, ma_parents), (AR, model.ar, ar_parents)):
        if kernel is None:
            continue
        parents, memory = find(model, padded, latent), kernel.memory_within(padded.longest_lag)

        def race(
            tiles: Tiles, key: Any, part: Any = (kernel, memory), w: Any = parents.weights
        ) -> Any:
            # Of exponential clocks at these rates, each rings first in proportion to its rate.
            rates = pair_intensity(part, tiles) * w[tiles.sources][:, None, :]
            return rates / random.exponential(key, rates.shape)

        source = _strongest(race, parents.record, memory, random.fold_in(key, code))[1][
            parents.rows
        ]
        chosen = (origin == code) & (source >= 0)
        time = jnp.where(chosen, parents.record.times[source], time)
        if parents.record is padded:
            row = jnp.where(chosen, source, row)
    return (origin, row, time), required
