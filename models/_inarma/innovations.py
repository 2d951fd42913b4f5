"""The hidden innovations of an INARMA model: filters of the last `q`, and chains over all."""

from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.scipy.special import gammainc, logsumexp
from jaxtyping import Array, Int

from pplx._compiled import compiled
from pplx._data import Counts, bucket
from pplx._numerics import Required, Truncation, refine, scan_chunks, stack
from pplx._numerics.special import TINY, log_poisson, split_poisson
from pplx._types import Key, Rows
from pplx.models._base.ensemble import CountChains
from pplx.models._filter import CountFilter, PaddedCounts, Predicted, padded_counts
from pplx.models._filter.counts import replicated, resampled
from pplx.models._inarma.parts import INARMAParts, known_means, lagged_sum

_Chains = tuple[PaddedCounts, Array]  # each chain's record and innovations


def _log_at_least(count: Array, mean: Array) -> Array:
    """Where the tail underflows, it is a geometric series to within `mean / (count - mean)**2`."""
    count, mean = lax.stop_gradient((count, mean))
    tail = gammainc(jnp.maximum(count, 1.0), mean)
    far = log_poisson(count, mean) - jnp.log1p(-mean / (count + 1))
    return jnp.where(count == 0, 0.0, jnp.where(tail > 1e-280, jnp.log(tail), far))


class InnovationFilter(CountFilter[INARMAParts]):
    """Sums over all values of the last `q` innovations, each of which is at most its count."""

    values: int  # more than the largest count

    name: ClassVar[str] = "exact filter on the last innovations"

    def run(
        self, model: INARMAParts, padded: PaddedCounts, sizes: Truncation, key: Key
    ) -> Predicted:
        rates, offspring, required = known_means(model, padded, sizes)
        if model.ma is None:
            means = jnp.where(padded.inside, rates + offspring, 1.0)
            exactly, at_least = (f(padded.counts, means) for f in (log_poisson, _log_at_least))
            return Predicted(exactly, at_least, required, (jnp.ones(1), jnp.zeros((1, 0), int)))
        # States are numbered with the latest innovation first, so the oldest varies fastest.
        states = np.indices((self.values,) * model.q).reshape(model.q, -1).T
        bursts, innovation = states @ model.ma, np.arange(self.values)[:, None]

        def step(weights: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            count, rate, offspring, real = row
            rest = jnp.maximum(count - innovation, 0)
            new, old = split_poisson(innovation, rate), split_poisson(rest, offspring + bursts)
            logs, factors = new[0] + old[0], new[1] * old[1] * (innovation <= count) * weights
            # A term that is zero, as with a coefficient of zero, still has derivatives.
            shift = lax.stop_gradient(jnp.max(jnp.where(factors > 0, logs, -1e300)))
            joint = jnp.exp(jnp.minimum(logs - shift, 200.0)) * factors
            joint = joint.reshape(-1, self.values).sum(axis=1)
            at_least = logsumexp(_log_at_least(count, rate + offspring + bursts), b=weights)
            total = joint.sum()
            return jnp.where(real, joint / total, weights), (shift + jnp.log(total), at_least)

        empty = (jnp.arange(len(states)) == 0) * 1.0
        rows = (padded.counts, rates, offspring, ~padded.padding)
        chunk = 1 << max((2**21 // (len(states) * self.values)).bit_length() - 1, 0)
        weights, logs = scan_chunks(partial(lax.scan, step), empty, rows, chunk)
        return Predicted(logs[0], logs[1], required, (weights, jnp.asarray(states)))


class InnovationParticleFilter(CountFilter[INARMAParts]):
    """Each particle's next innovation is drawn given the count, so only the past is guessed."""

    name: ClassVar[str] = "particle filter on the last innovations"
    exact: ClassVar[bool] = False

    def run(
        self, model: INARMAParts, padded: PaddedCounts, sizes: Truncation, key: Key
    ) -> Predicted:
        rates, offspring, required = known_means(model, padded, sizes)
        particles = 16 * sizes.particles if len(rates) <= 32 else sizes.particles

        def step(
            recent: Int[Array, "particles q"], row: tuple[Array, ...]
        ) -> tuple[Array, tuple[Array, Array]]:
            count, rate, offspring, real, key = row

            def advance() -> tuple[Array, tuple[Array, Array]]:
                means = rate + offspring + recent @ jnp.asarray(model.ma)
                keys = random.split(key)
                ancestors, exactly = resampled(log_poisson(count, means), keys[0])
                share = lax.stop_gradient(rate / jnp.maximum(means[ancestors], 1e-300))
                new = random.binomial(keys[1], count * 1.0, share).astype(int)
                at_least = logsumexp(_log_at_least(count, means)) - np.log(particles)
                return jnp.column_stack([new, recent[ancestors, :-1]]), (exactly, at_least)

            return lax.cond(real, advance, lambda: (recent, (jnp.zeros(()), jnp.zeros(()))))

        def once(key: Key) -> Predicted:
            keys = random.split(key, len(rates))
            rows = (padded.counts, rates, offspring, ~padded.padding, keys)
            recent, logs = lax.scan(step, jnp.zeros((particles, model.q), int), rows)
            return Predicted(logs[0], logs[1], required, (jnp.ones(particles), recent))

        return replicated(once, padded, key)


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
    def row_terms(model: INARMAParts, bins: PaddedCounts, hidden: Array, sizes: Truncation) -> Rows:
        rates, offspring, _ = known_means(model, bins, sizes)
        return _innovation_terms(model, bins, rates, offspring, hidden)

    def advance(self, model: INARMAParts, sweeps: int, key: Key) -> _Chains:
        batch = self.bins, self.innovations
        move = partial(_move_innovations, model, batch, np.asarray(sweeps), key)
        self.innovations, self.sizes = refine(move, self.sizes)
        return self.bins, self.innovations

    def reach(self, model: INARMAParts) -> float:
        return 2.0 * model.q
