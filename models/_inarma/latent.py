"""Markov chains over the innovations of an INARMA model, given its counts."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data.counts import Counts
from pplx._data.padded import bucket
from pplx._numerics.batching import stack
from pplx._numerics.special import TINY, log_poisson
from pplx._numerics.truncation import Truncation, refine
from pplx._types import Key
from pplx.models._base.count_ensemble import CountChains
from pplx.models._filter.counts import PaddedCounts, padded_counts
from pplx.models._inarma.parts import known_means, lagged_sum


def _innovation_terms(model: Any, bins: PaddedCounts, known: Any, innovations: Array) -> Array:
    means = known[1] + lagged_sum(model.ma, innovations)
    terms = log_poisson(innovations, known[0]) + log_poisson(
        bins.counts - innovations, means + TINY
    )
    return jnp.where(bins.inside, terms, 0.0)


@compiled
def _move_innovations(model: Any, lanes: Any, sweeps: Any, key: Key, sizes: Truncation) -> Any:
    """Metropolis steps, at once for innovations more than `q` bins apart, which share no term."""

    def one(lane: tuple[PaddedCounts, Array], key: Key) -> Any:
        bins, innovations = lane
        known, rows = known_means(model, bins, sizes), jnp.arange(len(innovations))
        stride = 1 + 2 * jnp.sqrt(jnp.minimum(known[0], bins.counts))

        def step(index: Array, innovations: Array) -> Array:
            u = random.uniform(random.fold_in(key, index), (3, len(rows)))
            move = jnp.where(u[0] < 0.5, -1, 1) * jnp.floor((1 + stride) ** u[1]).astype(int)
            tried = innovations + move
            moving = (
                (rows % (model.q + 1) == index % (model.q + 1))
                & (tried >= 0)
                & (tried <= bins.counts)
            )
            old, new = (
                _innovation_terms(model, bins, known, x)
                for x in (innovations, jnp.where(moving, tried, innovations))
            )
            gain = jnp.convolve(
                jnp.nan_to_num(new - old, neginf=-1e9, posinf=1e9), jnp.ones(model.q + 1)
            )[model.q :]
            return jnp.where(moving & (jnp.log(u[2]) < gain), tried, innovations)

        return lax.fori_loop(0, 2 * sweeps * (model.q + 1), step, innovations), known[2]

    return jax.vmap(one)(lanes, random.split(key, len(lanes[1])))


class InnovationChains(CountChains):
    def __init__(self, model: Any, lanes: list[Counts], sampler: str, key: Key) -> None:
        self.bins, self.sizes = stack([padded_counts(c) for c in lanes]), Truncation()
        ma, ar = model.coefficients()
        share = max(1 - ar.sum(), 0.05) / (1 + ma.sum())
        self.innovations: Any = np.ceil(share * np.asarray(self.bins.counts)).astype(int)

    @staticmethod
    def rows(counts: Counts) -> int:
        return bucket(len(counts))

    @staticmethod
    def row_terms(model: Any, padded: PaddedCounts, hidden: Array, sizes: Truncation) -> Array:
        return _innovation_terms(model, padded, known_means(model, padded, sizes), hidden)

    def advance(self, model: Any, sweeps: int, key: Key) -> tuple[PaddedCounts, Array]:
        move = partial(
            _move_innovations, model, (self.bins, self.innovations), np.asarray(sweeps), key
        )
        self.innovations, self.sizes = refine(move, self.sizes)
        return self.bins, self.innovations

    def reach(self, model: Any) -> float:
        return 2.0 * model.q
