"""The exponential kernel."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike
from numpyro.distributions import constraints

from pplx._data.record import Record
from pplx._numerics.scans import decayed_sums, previous
from pplx._numerics.sizes import Sizes
from pplx._parameters import param
from pplx.kernels._base import TAIL_TOLERANCE, Excitation, Kernel, Mixture


class Exponential(Kernel):
    """`mass / scale * exp(-lag / scale)`: `mass` offspring, after `scale` on average.

    >>> print(Exponential(mass=0.5, scale=2.0).intensity(0.0))
    0.25
    """

    mass: Array = param(constraints.nonnegative, default=0.5)
    scale: Array = param(constraints.positive, default=1.0, time=1)

    def intensity(self, lag: ArrayLike) -> Array:
        lag = jnp.asarray(lag)
        return (lag >= 0) * self.mass / self.scale * jnp.exp(-jnp.abs(lag) / self.scale)

    def integral(self, lag: ArrayLike) -> Array:
        return -self.mass * jnp.expm1(-jnp.maximum(jnp.asarray(lag), 0) / self.scale)

    def total_mass(self) -> Array:
        return self.mass

    def memory(self) -> Array:
        return -self.scale * jnp.log(TAIL_TOLERANCE)

    def inverse(self, value: ArrayLike) -> Array:
        return -self.scale * jnp.log1p(-jnp.minimum(value / self.mass, 1))

    def _mixture(self, longest_lag: Array, sizes: Sizes) -> Mixture:
        return Mixture((self.mass / self.scale)[None], 1 / self.scale[None], {})

    def _excite(self, record: Record, weights: Array, sizes: Sizes) -> Excitation:
        sums = decayed_sums(record.gaps, weights, 1 / self.scale)
        compensator = previous(sums + weights) * self.integral(record.gaps)
        return Excitation(self.mass / self.scale * sums, compensator, {})

    def _doubts(self) -> list[str]:
        return []
