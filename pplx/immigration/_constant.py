"""Immigration at a constant rate."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike
from numpyro.distributions import constraints

from pplx._data.record import Record
from pplx._numerics.calculus import Function
from pplx._numerics.sizes import Needs, Sizes
from pplx._parameters import param
from pplx.immigration._base import Immigration, Inflow


class Constant(Immigration):
    """`rate` immigrants per unit of time.

    >>> print(Constant(rate=0.5).integral(4.0))
    2.0
    """

    rate: Array = param(constraints.nonnegative, default=1.0, time=-1)

    _constant: ClassVar[bool] = True

    def intensity(self, t: ArrayLike) -> Array:
        return self.rate * jnp.ones(jnp.asarray(t).shape)

    def integral(self, t: ArrayLike) -> Array:
        return self.rate * jnp.asarray(t)

    def _flow(self, record: Record, sizes: Sizes) -> Inflow:
        return Inflow(
            self.intensity(record.times), self.rate * record.gaps, self.rate * record.span, {}
        )

    def _arrivals(
        self, start: Array, low: Array, high: Array, sizes: Sizes
    ) -> tuple[Array, Function, Needs]:
        return self.rate * (high - low), lambda expected: low + expected / self.rate, {}
