"""The parameters of an INARMA model, and the means that follow from the counts alone."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import constraints

from pplx._numerics import Required, Truncation
from pplx._parameters import param
from pplx._types import Rows
from pplx.immigration import Immigration
from pplx.models._base import Model
from pplx.models._filter import PaddedCounts, bin_integrals


class INARMAParts(Model):
    """A mean innovation or an immigration, and the MA and AR coefficients."""

    rate: Array | None = param(constraints.nonnegative, default=1.0)
    ma: Array | None = param(constraints.nonnegative, default=None)
    ar: Array | None = param(constraints.nonnegative, default=None)
    immigration: Immigration | None = None

    @property
    def p(self) -> int:
        """The number of AR coefficients."""
        return 0 if self.ar is None else self.ar.shape[-1]

    @property
    def q(self) -> int:
        """The number of MA coefficients."""
        return 0 if self.ma is None else self.ma.shape[-1]

    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(self.ma if self.q else []), np.asarray(self.ar if self.p else [])


def lagged_sum(coefficients: Array | None, series: Array) -> Array:
    """`sum(coefficients[k-1] * series[l-k] for k >= 1)` for each `l`."""
    if coefficients is None:
        return jnp.zeros(len(series))
    return jnp.convolve(series * 1.0, jnp.append(0.0, coefficients))[: len(series)]


def known_means(
    model: INARMAParts, bins: PaddedCounts, sizes: Truncation
) -> tuple[Rows, Rows, Required]:
    """The mean of each innovation, and the mean number of AR offspring in each bin."""
    if model.immigration is None:
        rates, required = jnp.asarray(model.rate), Required()
    else:
        rates, required = bin_integrals(model.immigration, bins, sizes)
    return jnp.broadcast_to(rates, bins.times.shape), lagged_sum(model.ar, bins.counts), required
