"""The likelihood of several types that share one exponential decay, in one pass over the record.

The state is a level for each source. The derivatives are carried forward with it, so no array has
both a row for each event and a column for each type.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from pplx._data.padded import PaddedEvents
from pplx._numerics.xla import fused

Weights = Float[Array, "types terms"]  # each target's immigration rate, then its jump by source


def _one_pass(
    weights: Weights, rate: Array, padded: PaddedEvents, slopes: bool
) -> tuple[Array, Any]:
    terms = jnp.arange(weights.shape[1])

    def step(state: Any, row: Any) -> Any:
        (levels, lagged, by_weight, by_rate), (decay, gap, kind, occurred, scored) = state, row
        levels = jnp.where(terms == 0, 1.0, decay * levels)
        own = lax.dynamic_index_in_dim(weights, kind, keepdims=False)
        intensity = jnp.where(scored, jnp.sum(own * levels), 1.0)
        if slopes:
            lagged, inverse = decay * lagged + (terms > 0) * gap * levels, scored / intensity
            sums = lax.dynamic_index_in_dim(by_weight, kind, keepdims=False) + inverse * levels
            by_weight = lax.dynamic_update_index_in_dim(by_weight, sums, kind, 0)
            by_rate -= inverse * own * lagged
        return (levels + (occurred & (terms == kind + 1)), lagged, by_weight, by_rate), intensity

    zero = jnp.zeros(len(terms))
    rows = (
        jnp.exp(-rate * padded.gaps),
        padded.gaps,
        padded.columns["types"],
        padded.occurred,
        padded.scored,
    )
    start = (zero, zero, jnp.zeros_like(weights), zero)
    state, intensities = fused(lambda: lax.scan(step, start, rows))
    return jnp.sum(jnp.log(intensities)), state[2:]


@jax.custom_jvp
def typed_logs(weights: Weights, rate: Array, padded: PaddedEvents) -> Array:
    """The sum over the events of the log intensity of their own type."""
    return _one_pass(weights, rate, padded, slopes=False)[0]


@typed_logs.defjvp
def _typed_logs_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    weights, rate, record = primals
    logs, (by_weight, by_rate) = _one_pass(weights, rate, record, slopes=True)
    return logs, jnp.sum(by_weight * tangents[0]) + jnp.sum(by_rate) * tangents[1]


def source_levels(rate: Array, padded: PaddedEvents, types: int) -> Float[Array, "rows terms"]:
    """For each row a one, and then each source's sum of `rate * exp(-rate * lag)`."""
    terms = jnp.arange(types + 1)

    def step(levels: Array, row: Any) -> tuple[Array, Array]:
        levels = jnp.where(terms == 0, 1.0, row[0] * levels)
        return levels + rate * (row[2] & (terms == row[1] + 1)), levels

    rows = (jnp.exp(-rate * padded.gaps), padded.columns["types"], padded.occurred)
    return fused(lambda: lax.scan(step, jnp.zeros(types + 1), rows)[1])
