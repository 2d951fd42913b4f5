"""The log intensities under one exponential decay, in one loop over the record."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from pplx._data import PaddedEvents
from pplx._numerics import fused

_Arrays = tuple[Array, ...]
_Jumps = Float[Array, "types terms"]  # each target's immigration rate, then its jump by source
_CHUNK = 1024  # rows, whose intensities stay in the cache


def _one_pass(weights: _Jumps, rate: Array, padded: PaddedEvents, gradient: bool) -> _Arrays:
    """Under one exponential decay, the sum of the log intensities and its two derivatives.

    The state is a level for each source. The derivatives are carried forward with it, so no array
    has both a row for each event and a column for each type.
    """
    terms = jnp.arange(weights.shape[1])

    def step(state: _Arrays, row: _Arrays) -> tuple[_Arrays, Array]:
        (levels, lagged, by_weight, by_rate), (decay, gap, kind, occurred, scored) = state, row
        levels = jnp.where(terms == 0, 1.0, decay * levels)
        own = lax.dynamic_index_in_dim(weights, kind, keepdims=False)
        intensity = jnp.where(scored, jnp.sum(own * levels), 1.0)
        if gradient:
            lagged, inverse = decay * lagged + (terms > 0) * gap * levels, scored / intensity
            sums = lax.dynamic_index_in_dim(by_weight, kind, keepdims=False) + inverse * levels
            by_weight = lax.dynamic_update_index_in_dim(by_weight, sums, kind, 0)
            by_rate -= inverse * own * lagged
        return (levels + (occurred & (terms == kind + 1)), lagged, by_weight, by_rate), intensity

    zero, decays = jnp.zeros(len(terms)), jnp.exp(-rate * padded.gaps)
    rows = (decays, padded.gaps, padded.columns["types"], padded.occurred, padded.scored)
    start: _Arrays = (zero, zero, jnp.zeros_like(weights), zero)

    def advance(state: _Arrays, chunk: _Arrays) -> tuple[_Arrays, Array]:
        state, intensities = lax.scan(step, state, chunk)
        return state, jnp.sum(jnp.log(intensities))

    size = math.gcd(len(decays), _CHUNK)
    chunks = tuple(x.reshape(-1, size) for x in rows)
    state, logs = fused(lambda: lax.scan(advance, start, chunks))
    return jnp.sum(logs), *state[2:]


@jax.custom_jvp
def typed_logs(weights: _Jumps, rate: Array, padded: PaddedEvents) -> Array:
    """The sum over the events of the log intensity of their own type."""
    return _one_pass(weights, rate, padded, gradient=False)[0]


@typed_logs.defjvp
def _jvp(primals: tuple[_Jumps, Array, PaddedEvents], tangents: _Arrays) -> tuple[Array, Array]:
    logs, by_weight, by_rate = _one_pass(*primals, gradient=True)
    return logs, jnp.sum(by_weight * tangents[0]) + jnp.sum(by_rate) * tangents[1]
