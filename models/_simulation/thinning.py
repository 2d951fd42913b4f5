"""The next event by Ogata's thinning: candidates come at a bound's rate, and some are kept."""

from typing import Any

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array

from pplx._types import Key
from pplx.models._simulation.intensity import (
    EXCEEDED,
    INVALID,
    UNBOUNDED,
    ConditionalIntensity,
    Next,
)

_MAX_CANDIDATES = 10_000_000
# The stretch that a bound covers is kept to about so many expected candidates.
_CANDIDATES_A_STRETCH = 3.0


def by_thinning(
    process: ConditionalIntensity, state: Any, now: Array, limit: Array, reach: Array, key: Key
) -> Next:
    """Take a new bound after each candidate, and at the end of each stretch without one."""

    def step(carry: tuple[Next, Array]) -> tuple[Next, Array]:
        (low, _, _, reach, _), count = carry
        draws = random.uniform(random.fold_in(key, count), (2,))
        bound, high = process.bound(state, now, low, jnp.minimum(low + reach, limit))
        candidate = low - jnp.log1p(-draws[0]) / bound
        within = candidate < high
        wait = jnp.where(within, candidate, high)
        rates = process.intensity(state, now, wait)
        rate = jnp.sum(rates)
        stuck = (low + reach == low) | (count > _MAX_CANDIDATES)
        fault = jnp.select(
            [~(rate >= 0), ~(rate <= bound * (1 + 1e-9)) | (bound < 0), stuck],
            [INVALID, EXCEEDED, UNBOUNDED],
            0,
        )
        shorter = jnp.clip(_CANDIDATES_A_STRETCH / bound, reach / 2, reach)
        longer = jnp.maximum(2 * (high - low), reach)
        found = within & (draws[1] * bound < rate)
        return Next(wait, found, rates, jnp.where(within, shorter, longer), fault), count + 1

    def searching(carry: tuple[Next, Array]) -> Array:
        return ~carry[0].found & (carry[0].wait < limit) & (carry[0].fault == 0)

    wait, found = jnp.zeros(()), jnp.zeros((), bool)
    shares = jnp.zeros_like(process.intensity(state, now, wait))
    if (sliver := process.singular_wait(state)) is not None:
        # No bound holds here, so the integral decides.
        wait = jnp.minimum(sliver, limit)
        shares = process.compensator(state, now, jnp.zeros(()), wait)
        found = random.exponential(random.fold_in(key, 0)) < jnp.sum(shares)
    first = Next(wait, found, shares, reach, jnp.zeros((), int))
    return lax.while_loop(searching, step, (first, jnp.ones((), int)))[0]
