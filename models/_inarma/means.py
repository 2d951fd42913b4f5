"""Counts whose mean is linear in the earlier counts, innovations and means."""

import abc
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from pplx._numerics import Required, Truncation
from pplx._numerics.count_laws import NegativeBinomial
from pplx.immigration import Immigration
from pplx.models._base import Model
from pplx.models._filter import PaddedCounts, bin_integrals
from pplx.surveillance import LogLinear

Table = Float[Array, "rows series"]
# Up to so many lags, shifted copies compile and run faster than a convolution.
_FEW_LAGS = 12


class Orders(NamedTuple):
    """How many earlier counts, innovations and means a mean depends on."""

    counts: int
    innovations: int
    means: int


class Terms(NamedTuple):
    """With `u` the `lags`-weighted sum of the earlier counts, each mean is

    `endemic + own * u + spread * (weights @ u) + ma @ innovations + feedback @ means`.
    """

    by_bin: dict[str, Table]  # `endemic`, `own`, and `spread` if there are `weights`
    lags: Float[Array, " counts"]
    ma: Float[Array, " innovations"]
    feedback: Float[Array, " means"]
    dispersion: Array | None
    required: Required
    weights: Float[Array, "series series"] | None = None

    def offspring(self, row: Mapping[str, Array], recent: Array) -> dict[str, Array]:
        """What the weighted earlier counts add to the means, by cause."""
        if self.weights is None:
            return {"own": row["own"] * recent}
        return {"own": row["own"] * recent, "neighbours": row["spread"] * (recent @ self.weights.T)}

    def means(self, counts: Array) -> dict[str, Table]:
        """The mean of each count by cause, but for the MA term."""
        counts = counts.reshape(len(counts), -1) * 1.0
        parts = {"endemic": self.by_bin["endemic"]}
        parts |= self.offspring(self.by_bin, lagged_sum(self.lags, counts))
        if not len(self.feedback):
            return parts

        def step(recent: Array, known: Array) -> tuple[Array, Array]:
            carried = self.feedback @ recent
            return jnp.vstack([known + carried, recent[:-1]]), carried

        empty = jnp.zeros((len(self.feedback), counts.shape[1]))
        return parts | {"feedback": lax.scan(step, empty, total(parts))[1]}

    def law(self, mean: Array) -> NegativeBinomial:
        """The distribution of counts with these means, given all the past."""
        return NegativeBinomial(mean, self.dispersion)


class LinearCounts(Model):
    """A model of counts in equal bins that its `Terms` define."""

    @abc.abstractmethod
    def lag_orders(self) -> Orders:
        """The lengths of `lags`, `ma` and `feedback`."""

    @abc.abstractmethod
    def terms_on(self, bins: PaddedCounts, sizes: Truncation) -> Terms:
        """The model on these bins, on the device."""


def total(parts: Mapping[str, Array]) -> Array:
    first, *others = parts.values()
    return sum(others, first)


def or_none(coefficients: Array | None) -> Array:
    """Coefficients that a model may lack, as an array that is then empty."""
    return jnp.zeros(0) if coefficients is None else coefficients


def lagged_sum(coefficients: Array, series: Array) -> Array:
    """`sum(coefficients[k-1] * series[l-k] for k >= 1)` for each row `l`."""
    rows, lags = len(series), len(coefficients)
    if lags <= _FEW_LAGS:
        padded = jnp.concatenate([jnp.zeros((lags, *series.shape[1:])), series])
        each = (coefficients[k] * padded[lags - 1 - k : -1 - k] for k in range(lags))
        return sum(each, jnp.zeros(series.shape))
    convolve = jax.vmap(lambda x: jnp.convolve(x, jnp.append(0.0, coefficients))[:rows], 1, 1)
    return convolve(series.reshape(rows, -1) * 1.0).reshape(series.shape)


def rates_in(
    part: Immigration | LogLinear, bins: PaddedCounts, sizes: Truncation
) -> tuple[Table, Required]:
    """A part's value in each bin, which for an immigration is its integral."""
    series = int(np.prod(bins.counts.shape[1:]))
    if isinstance(part, LogLinear):
        return part.in_bins(bins.start + bins.times - bins.widths, series), {}
    integrals, required = bin_integrals(part, bins, sizes)
    return jnp.tile(integrals[:, None], (1, series)), required
