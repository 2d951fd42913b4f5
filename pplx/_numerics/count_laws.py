"""Distributions of a count that is Poisson or more widely spread: probabilities, tails, draws."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.scipy.special import betainc, gammainc, gammaln, logsumexp
from jaxtyping import Array

from pplx._numerics.special import draw_poisson, log_series_term, logrel
from pplx._types import Key

# Below this dispersion, a difference of log-gammas loses its digits and Stirling's series has them.
_STIRLING = 1 / 30
_TAIL_CELLS, _GENERATIONS = 2048, 24


def _stirling_remainder(inverse: Array) -> Array:
    return inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))


def draw_frailty(key: Key, dispersion: Array, shape: tuple[int, ...]) -> Array:
    """Gamma factors with a mean of one and this variance."""
    dispersion = jnp.maximum(dispersion, 1e-12)
    return random.gamma(key, 1 / dispersion, shape) * dispersion


class NegativeBinomial(NamedTuple):
    """Its variance is `mean * (1 + dispersion * mean)`. Without a dispersion it is Poisson."""

    mean: Array
    dispersion: Array | None = None

    @classmethod
    def matching(cls, mean: Array, variance: Array, given: Array) -> "NegativeBinomial":
        """The dispersion that goes with these moments, about the mean `given`."""
        return cls(given, jnp.maximum(variance - mean, 0.0) / jnp.maximum(mean, 1e-50) ** 2)

    @property
    def variance(self) -> Array:
        return self.mean if self.dispersion is None else self.mean + self.dispersion * self.mean**2

    def log_factor(self, count: Array) -> Array:
        """The log of its probability over `mean**count / count!`; smooth down to dispersion 0."""
        mean, dispersion = self
        if dispersion is None:
            return -mean
        small, scaled = dispersion < _STIRLING, dispersion * count
        series = count * (logrel(scaled) - 1) + (count - 0.5) * jnp.log1p(scaled)
        series += _stirling_remainder(dispersion / (1 + scaled)) - _stirling_remainder(dispersion)
        size = 1 / jnp.where(small, 1.0, dispersion)
        direct = gammaln(count + size) - gammaln(size) - count * jnp.log(size)
        rest = mean * logrel(dispersion * mean) + count * jnp.log1p(dispersion * mean)
        return jnp.where(small, series, direct) - rest

    def log_pmf(self, count: Array) -> Array:
        return log_series_term(count, self.mean) + self.log_factor(count)

    def log_at_least(self, count: Array) -> Array:
        """Where the tail underflows, it is all but a geometric series."""
        law, count = lax.stop_gradient((self, count))
        (mean, dispersion), least = law, jnp.maximum(count, 1.0)
        if dispersion is None:
            tail, ratio = gammainc(least, mean), mean / (count + 1)
        else:
            # The incomplete beta function loses digits as fast as this floor gains them.
            odds = (dispersion := jnp.maximum(dispersion, 1e-9)) * mean
            tail = betainc(least, 1 / dispersion, odds / (1 + odds))
            ratio = mean / (count + 1) * (1 + dispersion * count) / (1 + odds)
        far = law.log_pmf(count) - jnp.log1p(-ratio)
        return jnp.where(count == 0, 0.0, jnp.where(tail > 1e-280, jnp.log(tail), far))

    def draw(self, key: Key) -> Array:
        mean, dispersion = self
        if dispersion is not None:
            mean *= draw_frailty(random.fold_in(key, 2), dispersion, mean.shape)
        return draw_poisson(key, jnp.minimum(mean, 1e18))


class GeneralizedPoisson(NamedTuple):
    """The total size of a Poisson number of `clusters`, each with this `branching` ratio."""

    clusters: Array
    branching: Array

    @classmethod
    def matching(cls, mean: Array, variance: Array, given: Array) -> "GeneralizedPoisson":
        """The branching ratio that goes with these moments, about the mean `given`."""
        tightness = jnp.sqrt(jnp.clip(mean / jnp.maximum(variance, 1e-100), 1e-30, 1.0))
        return cls(given * tightness, 1 - tightness)

    def log_pmf(self, count: Array) -> Array:
        possible = self.clusters != 0
        clusters = jnp.where(possible, self.clusters, 1.0)
        reach = clusters + self.branching * count
        logs = jnp.log(clusters) + (count - 1) * jnp.log(reach) - reach - gammaln(count + 1.0)
        return jnp.where(possible, logs, jnp.where(count > 0, -jnp.inf, 0.0))

    def log_at_least(self, count: Array) -> Array:
        """A sum over the tail; by the midpoint rule where that is many counts long."""

        def one(row: tuple[Array, GeneralizedPoisson]) -> Array:
            count, (clusters, branching) = row
            mean, spread = clusters / (1 - branching), jnp.sqrt(clusters / (1 - branching) ** 3)
            first = jnp.maximum(count, jnp.floor(mean - 12 * spread))
            length = jnp.maximum(mean - first, 0) + 12 * spread + 40 / (1 - branching) ** 2
            edges = jnp.expm1(jnp.log1p(length / 256) * np.linspace(0, 1, _TAIL_CELLS + 1))
            edges = first + jnp.round(256 * edges)
            logs = row[1].log_pmf((edges[1:] + edges[:-1] - 1) / 2)
            return jnp.where(count > 0, logsumexp(logs, b=jnp.diff(edges)), 0.0)

        rows = count.ravel(), GeneralizedPoisson(*map(jnp.ravel, self))
        return lax.map(one, lax.stop_gradient(rows), batch_size=32).reshape(count.shape)

    def draw(self, key: Key) -> Array:
        """One count. Late generations come at once, from their limiting law."""

        def generation(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            born = draw_poisson(random.fold_in(key, index), state[1])
            return state[0] + born, self.branching * born

        total, rest = lax.fori_loop(1, _GENERATIONS, generation, (jnp.zeros(()), self.clusters))
        mean, shape = rest / (1 - self.branching), jnp.maximum(rest**2, 1e-300)
        late = shape * random.wald(random.fold_in(key, 0), mean / shape, ())
        return total + jnp.where(rest > 0, jnp.round(late), 0.0)


CountLaw: TypeAlias = NegativeBinomial | GeneralizedPoisson
