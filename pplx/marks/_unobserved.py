"""Marks that are not in the record: independent multipliers with mean one."""

import abc

import jax.numpy as jnp
import numpy as np
from jax import random
from jax.scipy import stats
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints

from pplx._parameters import Part, param


def poisson_pmf(mean: Array, states: int) -> Float[Array, "... states"]:
    """The Poisson probabilities of 0 to `states - 1`, along a new last axis."""
    count, mean = jnp.arange(states), mean[..., None] + 1e-150
    return jnp.exp(count * jnp.log(mean) - mean - gammaln(count + 1.0))


def _negative_binomial_pmf(mean: Array, shape: Array, states: int) -> Array:
    count, mean = jnp.arange(states), mean[..., None] + 1e-150
    # A running product, since differences of log-gammas lose their digits at a large shape.
    rising = jnp.cumsum(jnp.log1p(jnp.maximum(count - 1, 0) / shape))
    decay = (count + shape) * jnp.log1p(mean / shape)
    return jnp.exp(rising + count * jnp.log(mean) - decay - gammaln(count + 1.0))


class Marks(Part):
    """A random multiplier on each event's kernel."""

    @abc.abstractmethod
    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        """Independent marks."""

    @abc.abstractmethod
    def _log_density(self, marks: Array) -> Array:
        """The log density of each mark."""

    @abc.abstractmethod
    def _moments(self) -> tuple[Array, Array]:
        """The mean and the mean square of the multiplier."""

    def _multiplier(self, marks: Array) -> Array:
        return marks


class UnobservedMarks(Marks):
    """Marks that a filter sums out and a chain samples."""

    @abc.abstractmethod
    def _offspring_pmf(self, mean: Array, states: int) -> Float[Array, "... states"]:
        """The distribution of a Poisson count whose mean is `mean` times a mark."""


class Exponential(UnobservedMarks):
    """An unobserved exponential multiplier, which makes the number of offspring geometric."""

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return random.exponential(key, shape)

    def _log_density(self, marks: Array) -> Array:
        return -marks

    def _moments(self) -> tuple[Array, Array]:
        return jnp.ones(()), jnp.full((), 2.0)

    def _offspring_pmf(self, mean: Array, states: int) -> Array:
        return _negative_binomial_pmf(mean, jnp.ones(()), states)


class Gamma(UnobservedMarks):
    """An unobserved gamma multiplier, with mean one and variance `1 / shape`."""

    shape: Array = param(constraints.positive, default=1.0)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return jnp.maximum(random.gamma(key, self.shape, shape) / self.shape, 1e-300)

    def _log_density(self, marks: Array) -> Array:
        return stats.gamma.logpdf(marks, self.shape, scale=1 / self.shape)

    def _moments(self) -> tuple[Array, Array]:
        return jnp.ones(()), 1 + 1 / self.shape

    def _offspring_pmf(self, mean: Array, states: int) -> Array:
        return _negative_binomial_pmf(mean, self.shape, states)


class LogNormal(UnobservedMarks):
    """An unobserved multiplier `exp(sigma * z - sigma**2 / 2)`, for a standard normal `z`."""

    sigma: Array = param(constraints.positive, default=0.5)

    def _at(self, z: Array | np.ndarray) -> Array:
        return jnp.exp(self.sigma * z - self.sigma**2 / 2)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self._at(random.normal(key, shape))

    def _log_density(self, marks: Array) -> Array:
        return stats.norm.logpdf(jnp.log(marks), -(self.sigma**2) / 2, self.sigma) - jnp.log(marks)

    def _moments(self) -> tuple[Array, Array]:
        return jnp.ones(()), jnp.exp(self.sigma**2)

    def _offspring_pmf(self, mean: Array, states: int) -> Array:
        # The trapezoid rule refines with the states, so the filter's check covers it too.
        z, step = np.linspace(-8.5, 8.5, 24 * int(np.sqrt(states)), retstep=True)
        pmf = poisson_pmf(mean[..., None] * self._at(z), states)
        return jnp.einsum("z,...zk->...k", stats.norm.pdf(z) * step, pmf)
