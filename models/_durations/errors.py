"""The distributions, with mean one, of a duration over its expectation."""

from typing import ClassVar

import jax.numpy as jnp
from jax.nn import softplus
from jax.scipy.special import gammaln, log_ndtr
from jaxtyping import Array, ArrayLike
from numpyro.distributions import constraints

from pplx._numerics import LagCurve, gamma_log_survival, log_power
from pplx._parameters import Param, param


class Errors(LagCurve):
    """A hazard, whose `integral` is minus the log of the survival function."""

    # Whether the hazard at zero is positive and finite whatever the parameters.
    regular: ClassVar[bool] = False

    def log_density(self, x: Array) -> Array:
        """At a positive `x`."""
        return jnp.log(self.intensity(x)) - self.integral(x)


class ExponentialErrors(Errors):
    regular: ClassVar[bool] = True

    def intensity(self, x: ArrayLike) -> Array:
        return jnp.ones(jnp.shape(x))

    def integral(self, x: ArrayLike) -> Array:
        return jnp.asarray(x)


class WeibullErrors(Errors):
    shape: Param = param(constraints.positive)

    def intensity(self, x: ArrayLike) -> Array:
        return self.shape * jnp.exp(self.shape * self._log_rate() + log_power(x, self.shape - 1))

    def integral(self, x: ArrayLike) -> Array:
        return jnp.exp(self.shape * (self._log_rate() + jnp.log(x)))

    def _log_rate(self) -> Array:
        return gammaln(1 + 1 / self.shape)


class BurrErrors(Errors):
    shape: Param = param(constraints.positive)
    sigma2: Param = param(constraints.positive, default=0.3)

    def _log_odds(self, x: ArrayLike) -> Array:
        """`log(sigma2 * theta * x**shape)`; NaN where the mean does not exist."""
        power, tail = 1 / self.shape, 1 / self.sigma2
        log_rate = gammaln(1 + power) + gammaln(tail - power) - gammaln(tail)
        return self.shape * (jnp.where(tail > power, log_rate, jnp.nan) + jnp.log(x))

    def intensity(self, x: ArrayLike) -> Array:
        x = jnp.maximum(x, 1e-300)
        return self.shape / self.sigma2 * jnp.exp(-softplus(-self._log_odds(x)) - jnp.log(x))

    def integral(self, x: ArrayLike) -> Array:
        return softplus(self._log_odds(x)) / self.sigma2


class _ByDensity(Errors):
    def intensity(self, x: ArrayLike) -> Array:
        x = jnp.maximum(x, 1e-300)
        return jnp.exp(self.log_density(x) + self.integral(x))


class GeneralisedGammaErrors(_ByDensity):
    shape: Param = param(constraints.positive)
    kappa: Param = param(constraints.positive)

    def _log_gamma_variate(self, x: ArrayLike) -> Array:
        log_rate = gammaln(self.kappa + 1 / self.shape) - gammaln(self.kappa)
        return self.shape * (jnp.log(x) + log_rate)

    def log_density(self, x: Array) -> Array:
        log = self._log_gamma_variate(x)
        return jnp.log(self.shape / x) + self.kappa * log - jnp.exp(log) - gammaln(self.kappa)

    def integral(self, x: ArrayLike) -> Array:
        return -gamma_log_survival(self.kappa, jnp.exp(self._log_gamma_variate(x)))


class LogNormalErrors(_ByDensity):
    sigma2: Param = param(constraints.positive)

    def _score(self, x: ArrayLike) -> Array:
        return (jnp.log(x) + self.sigma2 / 2) / jnp.sqrt(self.sigma2)

    def log_density(self, x: Array) -> Array:
        return -(self._score(x) ** 2 + jnp.log(2 * jnp.pi * self.sigma2)) / 2 - jnp.log(x)

    def integral(self, x: ArrayLike) -> Array:
        return -log_ndtr(-self._score(x))


ERRORS: dict[str, type[Errors]] = {
    "exponential": ExponentialErrors,
    "weibull": WeibullErrors,
    "burr": BurrErrors,
    "gengamma": GeneralisedGammaErrors,
    "lognormal": LogNormalErrors,
}
