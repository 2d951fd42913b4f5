"""The filters of an INARMA model, whose hidden state is its last `q` innovations."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.scipy.special import gammainc, logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pplx._numerics.scans import scan_chunks
from pplx._numerics.sizes import Needs, Sizes
from pplx._numerics.special import split_poisson
from pplx.models._counts.bins import (
    PADDING,
    Bins,
    CountFilter,
    Predicted,
    bin_integrals,
    log_poisson,
    replicated,
    resampled,
)
from pplx.models._filter import Rows


def lagged_sum(coefficients: Array | None, series: Array) -> Array:
    """`sum(coefficients[k-1] * series[l-k] for k >= 1)` for each `l`."""
    if coefficients is None:
        return jnp.zeros(len(series))
    return jnp.convolve(series * 1.0, jnp.append(0.0, coefficients))[: len(series)]


def known_means(model: Any, bins: Bins, sizes: Sizes) -> tuple[Rows, Rows, Needs]:
    """The mean of each innovation, and the mean number of AR offspring in each bin."""
    rates, needs = model.rate, Needs()
    if model.immigration is not None:
        rates, needs = bin_integrals(model.immigration, bins, sizes)
    return jnp.broadcast_to(rates, bins.times.shape), lagged_sum(model.ar, bins.counts), needs


def _log_at_least(count: Array, mean: Array) -> Array:
    """Where the tail underflows, it is a geometric series to within `mean / (count - mean)**2`."""
    count, mean = lax.stop_gradient((count, mean))
    tail = gammainc(jnp.maximum(count, 1.0), mean)
    far = log_poisson(count, mean) - jnp.log1p(-mean / (count + 1))
    return jnp.where(count == 0, 0.0, jnp.where(tail > 1e-280, jnp.log(tail), far))


class Innovations(CountFilter):
    """Sums over all values of the last `q` innovations, each of which is at most its count."""

    values: int  # more than the largest count

    name: ClassVar[str] = "exact filter on the last innovations"

    def predict(self, model: Any, record: Bins, sizes: Sizes, key: PRNGKeyArray) -> Predicted:
        rates, offspring, needs = known_means(model, record, sizes)
        if model.ma is None:
            means = jnp.where(record.inside, rates + offspring, 1.0)
            logs = (f(record.counts, means) for f in (log_poisson, _log_at_least))
            return Predicted(next(logs), next(logs), needs, (jnp.ones(1), jnp.zeros((1, 0), int)))
        # States are numbered with the latest innovation first, so the oldest varies fastest.
        states = np.indices((self.values,) * model.q).reshape(model.q, -1).T
        bursts, innovation = states @ model.ma, np.arange(self.values)[:, None]

        def step(weights: Array, row: Any) -> tuple[Array, Any]:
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

        weights, logs = scan_chunks(
            lambda weights, rows: lax.scan(step, weights, rows),
            (jnp.arange(len(states)) == 0) * 1.0,
            (record.counts, rates, offspring, record.kinds != PADDING),
            1 << max((2**21 // (len(states) * self.values)).bit_length() - 1, 0),
        )
        return Predicted(logs[0], logs[1], needs, (weights, jnp.asarray(states)))


class InnovationParticles(CountFilter):
    """Each particle's next innovation is drawn given the count, so only the past is guessed."""

    name: ClassVar[str] = "particle filter on the last innovations"
    exact: ClassVar[bool] = False

    def predict(self, model: Any, record: Bins, sizes: Sizes, key: PRNGKeyArray) -> Predicted:
        rates, offspring, needs = known_means(model, record, sizes)
        particles = 16 * sizes.particles if len(rates) <= 32 else sizes.particles

        def step(recent: Int[Array, "particles q"], row: Any) -> tuple[Array, Any]:
            count, rate, offspring, real, key = row

            def advance() -> tuple[Array, Any]:
                means: Float[Array, " particles"] = rate + offspring + recent @ model.ma
                keys = random.split(key)
                ancestors, exactly = resampled(log_poisson(count, means), keys[0])
                share = lax.stop_gradient(rate / jnp.maximum(means[ancestors], 1e-300))
                new = random.binomial(keys[1], count * 1.0, share).astype(int)
                at_least = logsumexp(_log_at_least(count, means)) - np.log(particles)
                return jnp.column_stack([new, recent[ancestors, :-1]]), (exactly, at_least)

            return lax.cond(real, advance, lambda: (recent, (jnp.zeros(()), jnp.zeros(()))))

        def once(key: PRNGKeyArray) -> Predicted:
            keys = random.split(key, len(rates))
            rows = (record.counts, rates, offspring, record.kinds != PADDING, keys)
            recent, logs = lax.scan(step, jnp.zeros((particles, model.q), int), rows)
            return Predicted(logs[0], logs[1], needs, (jnp.ones(particles), recent))

        return replicated(once, record, key)
