"""Markov chains over the innovations of an INARMA model, given its counts."""

from functools import partial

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
from pplx._numerics.truncation import Required, Truncation, refine
from pplx._types import Key, Rows
from pplx.models._base.ensemble import CountChains
from pplx.models._filter.counts import PaddedCounts, padded_counts
from pplx.models._inarma.parts import INARMAParts, known_means, lagged_sum

_Chains = tuple[PaddedCounts, Array]  # each chain's record and innovations


def _innovation_terms(
    model: INARMAParts, bins: PaddedCounts, rates: Rows, offspring: Rows, innovations: Array
) -> Rows:
    """The complete-data log-likelihood of each bin: its innovation, and the rest of its count."""
    means = offspring + lagged_sum(model.ma, innovations) + TINY
    terms = log_poisson(innovations, rates) + log_poisson(bins.counts - innovations, means)
    return jnp.where(bins.inside, terms, 0.0)


@compiled
def _move_innovations(
    model: INARMAParts, batch: _Chains, sweeps: np.ndarray, key: Key, sizes: Truncation
) -> tuple[Array, Required]:
    """Metropolis steps, at once for innovations more than `q` bins apart, which share no term."""
    period = model.q + 1

    def one(bins: PaddedCounts, innovations: Array, key: Key) -> tuple[Array, Required]:
        rates, offspring, required = known_means(model, bins, sizes)
        terms = partial(_innovation_terms, model, bins, rates, offspring)
        rows, stride = jnp.arange(len(rates)), 1 + 2 * jnp.sqrt(jnp.minimum(rates, bins.counts))

        def step(index: Array, innovations: Array) -> Array:
            u = random.uniform(random.fold_in(key, index), (3, len(rows)))
            move = jnp.where(u[0] < 0.5, -1, 1) * jnp.floor((1 + stride) ** u[1]).astype(int)
            tried = innovations + move
            moving = (rows % period == index % period) & (tried >= 0) & (tried <= bins.counts)
            old, new = terms(innovations), terms(jnp.where(moving, tried, innovations))
            change = jnp.nan_to_num(new - old, neginf=-1e9, posinf=1e9)
            gain = jnp.convolve(change, jnp.ones(period))[model.q :]
            return jnp.where(moving & (jnp.log(u[2]) < gain), tried, innovations)

        return lax.fori_loop(0, 2 * sweeps * period, step, innovations), required

    return jax.vmap(one)(*batch, random.split(key, len(batch[1])))


class InnovationChains(CountChains):
    def __init__(self, model: INARMAParts, records: list[Counts], sampler: str, key: Key) -> None:
        self.bins, self.sizes = stack([padded_counts(c) for c in records]), Truncation()
        ma, ar = model.coefficients()
        share = max(1 - ar.sum(), 0.05) / (1 + ma.sum())
        self.innovations = jax.device_put(np.ceil(share * np.asarray(self.bins.counts)).astype(int))

    @staticmethod
    def rows(counts: Counts) -> int:
        return bucket(len(counts))

    @staticmethod
    def row_terms(
        model: INARMAParts, padded: PaddedCounts, hidden: Array, sizes: Truncation
    ) -> Array:
        rates, offspring, _ = known_means(model, padded, sizes)
        return _innovation_terms(model, padded, rates, offspring, hidden)

    def advance(self, model: INARMAParts, sweeps: int, key: Key) -> _Chains:
        batch = self.bins, self.innovations
        move = partial(_move_innovations, model, batch, np.asarray(sweeps), key)
        self.innovations, self.sizes = refine(move, self.sizes)
        return self.bins, self.innovations

    def reach(self, model: INARMAParts) -> float:
        return 2.0 * model.q
