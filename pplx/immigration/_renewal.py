"""Immigrants whose waiting times are independent draws from one distribution."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc, gammaln, log_ndtr, xlogy
from jaxtyping import Array, ArrayLike
from numpyro.distributions import constraints

from pplx._numerics.curves import LagCurve
from pplx._parameters import param, stretched


class RenewalImmigration(LagCurve):
    """Immigration whose rate is a hazard: a function of the wait since the last immigrant.

    A subclass defines **either** `intensity(wait)`, the hazard, **or** `integral(wait)`, minus the
    log of the survival function. The clock starts with the process.
    """

    _constant: ClassVar[bool] = False

    def mean_wait(self) -> Array:
        """The mean time between immigrants."""
        # The trapezoid rule in the log of the wait converges geometrically.
        grid = self._time_scale() * 2.0 ** (np.arange(-1600, 1601) / 32)
        survival = jnp.nan_to_num(jnp.exp(-self._cumulative(grid)))
        mean = jnp.sum(survival * grid) * np.log(2) / 32
        return jnp.where(survival[-1] * grid[-1] > 1e-6 * mean, jnp.inf, mean)

    def _breaks(self) -> np.ndarray:
        return np.empty(0)

    def _adapted(self, data: Sequence[Any]) -> Self:
        return self

    def _check_window(self, start: float, end: float) -> None:
        """A hazard holds on any window."""

    def _matched(self, rate: Array, start: Array, span: Array) -> Self:
        return stretched(self, 1 / (rate * self.inverse(1.0)))


class WeibullRenewal(RenewalImmigration):
    """Waits with survival `exp(-(wait / scale)**shape)`. Shape 1 is Poisson; less is burstier.

    >>> print(WeibullRenewal(shape=2.0, scale=1.0).intensity(3.0))
    6.0
    """

    shape: Array = param(constraints.positive, default=1.0)
    scale: Array = param(constraints.positive, default=1.0, time=1)

    def intensity(self, wait: ArrayLike) -> Array:
        return self.shape / self.scale * (wait / self.scale) ** (self.shape - 1)

    def integral(self, wait: ArrayLike) -> Array:
        return (wait / self.scale) ** self.shape

    def inverse(self, value: ArrayLike) -> Array:
        return self.scale * value ** (1 / self.shape)

    def mean_wait(self) -> Array:
        return self.scale * jnp.exp(gammaln(1 + 1 / self.shape))


class GammaRenewal(RenewalImmigration):
    """Gamma waits with mean `shape * scale`. Shape 1 is Poisson.

    >>> print(f"{GammaRenewal(shape=2.0, scale=1.0).intensity(1.0):.2f}")
    0.50
    """

    shape: Array = param(constraints.positive, default=1.0)
    scale: Array = param(constraints.positive, default=1.0, time=1)

    def _log_density(self, x: Array) -> Array:
        return xlogy(self.shape - 1, x) - x - gammaln(self.shape)

    def intensity(self, wait: ArrayLike) -> Array:
        return jnp.exp(self._log_density(wait / self.scale) + self.integral(wait)) / self.scale

    def integral(self, wait: ArrayLike) -> Array:
        x, a = wait / self.scale, self.shape
        # Before the survival underflows, its continued fraction takes over.
        switch = a + 20 * jnp.sqrt(a) + 200
        far = jnp.where(x > switch, x, switch)
        fraction = far + 17 - a
        for k in range(8, 0, -1):
            fraction = far + 2 * k - 1 - a + k * (a - k) / fraction
        tail = jnp.log(fraction / far) - self._log_density(far)
        return jnp.where(x > switch, tail, -jnp.log(gammaincc(a, jnp.where(x > switch, a, x))))

    def mean_wait(self) -> Array:
        return self.shape * self.scale


class LogNormalRenewal(RenewalImmigration):
    """Waits whose log is normal, with median `scale` and standard deviation `sigma`.

    >>> print(f"{LogNormalRenewal(scale=2.0).integral(2.0):.4f}")
    0.6931
    """

    scale: Array = param(constraints.positive, default=1.0, time=1)
    sigma: Array = param(constraints.positive, default=1.0)

    def integral(self, wait: ArrayLike) -> Array:
        return -log_ndtr(-jnp.log(wait / self.scale) / self.sigma)

    def mean_wait(self) -> Array:
        return self.scale * jnp.exp(self.sigma**2 / 2)
