"""The intensity given the past, where too many offspring are pending for the exact filter.

The law of the state given the past is kept as weighted points. A gap decays and reweights them
exactly. An event multiplies their number, so they are then merged: those in each bin become two
points with the same weight, mean and variance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from pplx._numerics.xla import fused, log, scatter_windows
from pplx._types import Rows
from pplx.models._arma.filters.grid.backward import Jumps, Terms

_LEAST = 1e-10  # offspring, up to which all states share the first bin


class Points(NamedTuple):
    """A distribution of the expected number of offspring still to come."""

    weights: Float[Array, " points"]
    pending: Float[Array, " points"]


def _position(pending: Array) -> Array:
    """Bins are even in this: in the log for few offspring, in standard deviations for many."""
    return log(1 + pending / _LEAST) + jnp.sqrt(pending)


def _merged(points: Points, bins: int, highest: Array) -> Points:
    weights, pending = points
    position = jnp.minimum(_position(pending) * (bins / _position(highest)), bins - 1)
    powers = jnp.stack([jnp.ones_like(pending), pending, pending**2], axis=1)
    sums = scatter_windows(weights, 3 * position.astype(jnp.int32), powers, 3 * bins)
    sums = sums.reshape(bins, 3)
    total = jnp.where(sums[:, 0] > 1e-280, sums[:, 0], jnp.inf)
    mean = sums[:, 1] / total
    spread = jnp.sqrt(jnp.clip(sums[:, 2] / total - mean**2, 0.0, mean**2))
    return Points(jnp.tile(sums[:, 0] / 2, 2), jnp.concatenate([mean - spread, mean + spread]))


def _jumped(points: Points, jumps: Jumps, unit: Array) -> Points:
    weights = jnp.exp(jumps.log_weights)[:, None] * points.weights
    return Points(weights.ravel(), (unit * jumps.amounts()[:, None] + points.pending).ravel())


def filter_points(
    terms: Terms, unit: Array, highest: Array, bins: int
) -> tuple[Points, tuple[Rows, Rows]]:
    """The last distribution; and at each row the mean pending, and the gap's compensator."""

    def step(before: Points, row: Terms) -> tuple[Points, tuple[Array, Array]]:
        exposure = -before.pending * jnp.expm1(-row.exponent)
        least = jnp.min(jnp.where(before.weights > 0, exposure, jnp.inf))
        weights = before.weights * jnp.exp(jnp.minimum(least - exposure, 0.0))
        survival = weights.sum()
        waited = Points(weights / survival, before.pending * jnp.exp(-row.exponent))
        rate = row.steady + row.birth / unit * waited.pending
        after = waited._replace(weights=waited.weights * rate)
        if row.immigrant is not None:
            after = Points(*map(jnp.append, after, _jumped(waited, row.immigrant, unit)))
        after = _merged(after, bins, highest)
        if row.event is not None:
            after = _merged(_jumped(after, row.event, unit), bins, highest)
        after = after._replace(weights=after.weights / after.weights.sum())
        after = Points(*(jnp.where(row.occurred, *x) for x in zip(after, waited, strict=True)))
        return after, (waited.weights @ waited.pending, least - jnp.log(survival))

    empty = Points(jnp.asarray(jnp.arange(2 * bins) == 0, float), jnp.zeros(2 * bins))
    return fused(lambda: lax.scan(step, empty, terms))
