"""The parts that the ARMA process adds to a Hawkes process in space and time."""

import equinox as eqx
import jax.numpy as jnp

from pplx._data import MA
from pplx._parameters import replace
from pplx.immigration import Constant
from pplx.kernels import Kernel
from pplx.models._space_time.parts import SpaceTimeParts, Term
from pplx.spatial import SpatialKernel, Uniform


class BurstParts(SpaceTimeParts):
    """Whatever is written for `SpaceTimeParts` sees its immigration and its AR terms alone."""

    ma: Kernel = eqx.field(kw_only=True)
    ma_spatial: SpatialKernel = eqx.field(kw_only=True)

    def burst_terms(self) -> list[Term]:
        return [Term(self.ma, self.ma_spatial, None, MA)]

    def bursts_alone(self) -> SpaceTimeParts:
        """The MA term as the only one, for a record whose parents have their labels as weights."""
        nothing = {"immigration": replace(Constant(), rate=jnp.zeros(())), "background": Uniform()}
        return replace(
            self, ar=self.ma, spatial=self.ma_spatial, ar_marks=None, second=None, **nothing
        )
