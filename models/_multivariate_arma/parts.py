"""The parts of a multivariate ARMA process."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pplx._compiled import unchecked
from pplx._parameters import as_array, replace, setting
from pplx.immigration import Constant
from pplx.kernels import Exponential
from pplx.models._arma.named import ARMA
from pplx.models._arma.parts import PARTS
from pplx.models._multivariate.branching import MultivariateBranching
from pplx.models._multivariate.parts import ByType, for_each_type, of_types


class SharedShockParts(MultivariateBranching):
    """A Hawkes process with types, whose immigrants each set off one burst among all the types."""

    ma: Exponential = eqx.field(default=None)  # with a mass for each type of offspring
    background: ByType | None = setting()
    hidden: bool = eqx.field(static=True, default=False)  # then the immigration is one rate

    def by_type(self) -> dict[str, ByType]:
        seen = {} if self.hidden else {"immigration": self.immigration}
        return seen | ({} if self.background is None else {"background": self.background})

    def _spread(self, types: int | None) -> dict[str, Any]:
        ma = self.ma
        if types is not None and not ma.mass.ndim:
            ma = replace(ma, mass=as_array(np.full(types, 1 / types) * ma.mass))
        found = super()._spread(types) | {
            "ma": ma,
            "background": for_each_type(self.background, types),
        }
        return found | ({"immigration": self.immigration} if self.hidden else {})

    def _of_types(self, chosen: Any) -> dict[str, Any]:
        found = {"ma": replace(self.ma, mass=self.ma.mass[chosen]), **super()._of_types(chosen)}
        return found | (
            {} if self.background is None else {"background": of_types(self.background, chosen)}
        )

    def type_shares(self) -> Float[Array, " types"]:
        """The share of a burst that falls to each type."""
        masses = self.ma.mass + 1e-100
        return masses / masses.sum()

    def burst_kernel(self) -> Exponential:
        """That of a whole burst."""
        return replace(self.ma, mass=jnp.sum(self.ma.mass))

    def shock_rate(self) -> Array:
        """The rate of hidden immigrants."""
        assert isinstance(self.immigration, Constant)
        return self.immigration.rate

    def without_types(self, **parts: object) -> ARMA:
        """An `ARMA` with the same bursts, and with these other parts."""
        immigration = self.immigration if self.hidden else Constant()
        given = {"immigration": immigration, "ma": self.burst_kernel(), "hidden": self.hidden}
        return unchecked(ARMA, dict.fromkeys(PARTS) | given | parts)
