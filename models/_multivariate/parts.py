"""The parts of a multivariate Hawkes process, as its filter and simulators read them."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pplx._parameters import as_array
from pplx.immigration import Constant, Immigration
from pplx.kernels import Kernel
from pplx.models._base import Request, TypedModel


class MultivariateParts(TypedModel):
    """An immigration for each type, and a kernel with a value for each pair of types."""

    # Until the number of types is known, this may also be one part that varies.
    immigration: Constant | tuple[Immigration, ...] = eqx.field(default=None)
    ar: Kernel = eqx.field(default=None)
    penalty: Array | None = eqx.field(default=None, converter=as_array)

    def immigrations(self) -> tuple[Immigration, ...]:
        """The immigration of each type."""
        if isinstance(self.immigration, tuple):
            return self.immigration
        return tuple(Constant(rate=self.immigration.rate[k]) for k in range(self.count_types()))


class Parents(NamedTuple):
    """Past events. Those of weight zero do not count."""

    ages: Float[Array, " events"]
    weights: Float[Array, " events"]
    sources: Int[Array, " events"]


def parents_in(request: Request) -> Parents:
    """The events of the request's past."""
    if (padded := request.past) is None:
        return Parents(jnp.zeros(1), jnp.zeros(1), jnp.zeros(1, int))
    types = padded.columns["types"].astype(int)
    return Parents(padded.span - padded.times, padded.occurred * 1.0, types)
