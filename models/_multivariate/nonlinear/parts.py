"""The parts of a nonlinear Hawkes process: its link, and its kernels as levels that decay."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints

from pplx._numerics import Required, Truncation, merge
from pplx._parameters import param, replace
from pplx.immigration import RecordCovariates
from pplx.models._multivariate import pairs
from pplx.models._multivariate.parts import MultivariateParts

LINKS = ("softplus", "exponential", "relu")
Levels = Float[Array, "*rows types terms"]


class NonlinearParts(MultivariateParts):
    """Each link rises with the sum of the kernels, and gives the immigration where that is zero."""

    link: str = eqx.field(static=True, default=LINKS[0])
    softness: Array | None = param(constraints.positive, default=None, time=-1)

    def with_types(self) -> Self:
        """The model with one type, unless it knows of more."""
        return self if self.types is not None else replace(self, types=1).spread()

    def linked(self, rates: Array, sums: Array) -> Array:
        """The intensity, from the immigration and the sum of the kernels."""
        if self.link == "exponential":
            return rates * jnp.exp(sums)
        margin = self.margin(rates, sums)
        if self.softness is None:
            return jnp.maximum(margin, 0.0)
        return self.softness * jax.nn.softplus(margin / self.softness)

    def margin(self, rates: Array, sums: Array) -> Array:
        """The argument of a softplus or a ReLU, which bends where that is zero."""
        if self.softness is None:
            return rates + sums
        at_rest = jnp.maximum(rates / self.softness, 1e-300)
        return rates + self.softness * jnp.log(-jnp.expm1(-at_rest)) + sums

    def rates_at(
        self,
        clock: Float[Array | np.ndarray, "... columns times"],
        covariates: Mapping[str, ArrayLike],
    ) -> Array:
        """The immigration, where `clock` has a column for each type or one for all."""
        parts = self.immigration
        if isinstance(parts, tuple):
            each = (
                x.at_record(covariates) if isinstance(x, RecordCovariates) else x for x in parts
            )
            last = clock.shape[-2] - 1
            return jnp.stack(
                [x.intensity_at(clock[..., min(k, last), :]) for k, x in enumerate(each)], -2
            )
        factors = parts.factors(covariates) if isinstance(parts, RecordCovariates) else 1.0
        return (parts.rate * factors)[:, None]


class Decays(NamedTuple):
    """A target's sum of kernels is that of its levels, each of which decays at its own rate."""

    masses: list[Float[Array, "targets sources"]]
    amplitudes: list[Float[Array, "columns terms"]]  # at unit mass, for each target or for all
    rates: Float[Array, "columns terms"]
    required: Required

    @classmethod
    def of(cls, model: NonlinearParts, longest_lag: Array, sizes: Truncation) -> "Decays":
        terms = model.ar.split_terms()
        targets = jnp.arange(max(pairs.variety(term)[0] for term in terms))

        def mixtures(target: Array) -> list[object]:
            return [
                pairs.of_pair(x, target, 0, jnp.ones(1)).as_mixture(longest_lag, sizes)
                for x in terms
            ]

        amplitudes, rates, required = zip(*jax.vmap(mixtures)(targets), strict=True)
        masses = [pairs.amplitudes(term)[:, :, 0] for term in terms]
        return cls(masses, list(amplitudes), jnp.hstack(rates), merge(*required))

    def jumps(self, sources: Array) -> Levels:
        """What events of these types add."""
        each = zip(self.masses, self.amplitudes, strict=True)
        return jnp.concatenate([mass.T[sources][..., None] * own for mass, own in each], axis=-1)

    def after(self, levels: Levels, lags: Float[Array, "*rows columns lags"]) -> Array:
        """The sums at these lags, with the axes `[*rows, types, lags]`."""
        return jnp.sum(levels[..., None] * jnp.exp(-self.rates[..., None] * lags[..., None, :]), -2)
