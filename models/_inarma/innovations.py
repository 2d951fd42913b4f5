"""The hidden innovations of an INARMA model by Monte Carlo: particles, and chains over all."""

from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.scipy.special import logsumexp
from jaxtyping import Array, Int

from pplx._compiled import compiled
from pplx._data import Counts, bucket
from pplx._numerics import Required, Truncation, refine, stack
from pplx._numerics.special import TINY, log_series_term
from pplx._types import Key, Rows
from pplx.models._base.ensemble import CountChains
from pplx.models._filter import CountFilter, PaddedCounts, Predicted, padded_counts
from pplx.models._filter.counts import replicated, resampled
from pplx.models._inarma.enumeration import Hidden
from pplx.models._inarma.means import LinearCounts, Terms, lagged_sum

_Chains = tuple[PaddedCounts, Array]  # each chain's record and innovations


def _known_means(terms: Terms, bins: PaddedCounts) -> tuple[Rows, Rows]:
    """The mean of each innovation, and the mean number of AR offspring in each bin."""
    means = terms.means(bins.counts)
    return means["endemic"][:, 0], means["own"][:, 0]


class InnovationParticleFilter(CountFilter[LinearCounts]):
    """Each particle's next innovation is drawn given the count, so only the past is guessed."""

    name: ClassVar[str] = "particle filter on the last innovations"
    exact: ClassVar[bool] = False

    def default_method(self) -> str:
        return "moments"

    def run(
        self, model: LinearCounts, padded: PaddedCounts, sizes: Truncation, key: Key
    ) -> Predicted:
        rates, offspring = _known_means(terms := model.terms_on(padded, sizes), padded)
        particles = 16 * sizes.particles if len(rates) <= 32 else sizes.particles

        def step(
            recent: Int[Array, "particles q"], row: tuple[Array, ...]
        ) -> tuple[Array, tuple[Array, Array]]:
            count, rate, offspring, real, key = row

            def advance() -> tuple[Array, tuple[Array, Array]]:
                law, keys = terms.law(rate + offspring + recent @ terms.ma), random.split(key)
                ancestors, exactly = resampled(law.log_pmf(count), keys[0])
                share = lax.stop_gradient(rate / jnp.maximum(law.mean[ancestors], 1e-300))
                new = random.binomial(keys[1], count * 1.0, share).astype(int)
                at_least = logsumexp(law.log_at_least(count)) - np.log(particles)
                return jnp.column_stack([new, recent[ancestors, :-1]]), (exactly, at_least)

            return lax.cond(real, advance, lambda: (recent, (jnp.zeros(()), jnp.zeros(()))))

        def once(key: Key) -> Predicted:
            keys = random.split(key, len(rates))
            rows = (padded.counts, rates, offspring, ~padded.padding, keys)
            recent, logs = lax.scan(step, jnp.zeros((particles, len(terms.ma)), int), rows)
            return Predicted(logs[0], logs[1], terms.required, Hidden(jnp.ones(particles), recent))

        return replicated(once, padded, key)


def _innovation_terms(terms: Terms, bins: PaddedCounts, innovations: Array) -> Rows:
    """The complete-data log-likelihood of each bin: its innovation, and the rest of its count."""
    rates, offspring = _known_means(terms, bins)
    means = offspring + lagged_sum(terms.ma, innovations) + TINY
    logs = log_series_term(innovations, rates) + log_series_term(bins.counts - innovations, means)
    logs += terms.law(rates + means).log_factor(bins.counts)
    return jnp.where(bins.inside, logs, 0.0)


@compiled
def _move_innovations(
    model: LinearCounts, batch: _Chains, sweeps: np.ndarray, key: Key, sizes: Truncation
) -> tuple[Array, Required]:
    """Metropolis steps, at once for innovations more than `q` bins apart, which share no term."""
    period = (q := model.lag_orders().innovations) + 1

    def one(bins: PaddedCounts, innovations: Array, key: Key) -> tuple[Array, Required]:
        known = model.terms_on(bins, sizes)
        terms, rates = partial(_innovation_terms, known, bins), known.by_bin["endemic"][:, 0]
        rows, stride = jnp.arange(len(rates)), 1 + 2 * jnp.sqrt(jnp.minimum(rates, bins.counts))

        def step(index: Array, innovations: Array) -> Array:
            u = random.uniform(random.fold_in(key, index), (3, len(rows)))
            move = jnp.where(u[0] < 0.5, -1, 1) * jnp.floor((1 + stride) ** u[1]).astype(int)
            tried = innovations + move
            moving = (rows % period == index % period) & (tried >= 0) & (tried <= bins.counts)
            old, new = terms(innovations), terms(jnp.where(moving, tried, innovations))
            change = jnp.nan_to_num(new - old, neginf=-1e9, posinf=1e9)
            gain = jnp.convolve(change, jnp.ones(period))[q:]
            return jnp.where(moving & (jnp.log(u[2]) < gain), tried, innovations)

        return lax.fori_loop(0, 2 * sweeps * period, step, innovations), known.required

    return jax.vmap(one)(*batch, random.split(key, len(batch[1])))


class InnovationChains(CountChains):
    def __init__(self, model: LinearCounts, records: list[Counts], sampler: str, key: Key) -> None:
        self.bins, self.sizes = stack([padded_counts(c) for c in records]), Truncation()
        terms = model.terms_on(padded_counts(records[0]), self.sizes)
        share = max(1 - np.sum(np.asarray(terms.lags)), 0.05) / (1 + np.sum(np.asarray(terms.ma)))
        self.innovations = jax.device_put(np.ceil(share * np.asarray(self.bins.counts)).astype(int))

    @staticmethod
    def rows(counts: Counts) -> int:
        return bucket(len(counts))

    @staticmethod
    def row_terms(
        model: LinearCounts, bins: PaddedCounts, hidden: Array, sizes: Truncation
    ) -> Rows:
        return _innovation_terms(model.terms_on(bins, sizes), bins, hidden)

    def advance(self, model: LinearCounts, sweeps: int, key: Key) -> _Chains:
        batch = self.bins, self.innovations
        move = partial(_move_innovations, model, batch, np.asarray(sweeps), key)
        self.innovations, self.sizes = refine(move, self.sizes)
        return self.bins, self.innovations

    def reach(self, model: LinearCounts) -> float:
        return 2.0 * model.lag_orders().innovations
