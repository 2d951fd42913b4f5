"""The next event by inversion: it comes when the compensator has risen by a unit exponential."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array

from pplx._types import Key
from pplx.models._simulation.intensity import INVALID, ConditionalIntensity, Next

_TOLERANCE = 1e-11
# Enough to bisect across the whole range of floats.
_MAX_STEPS = 4000


class _Search(NamedTuple):
    low: Array
    high: Array  # infinite until the root is bracketed
    missing: Array  # what the compensator has to rise by after `low`
    trial: Array
    move: Array
    done: Array
    invalid: Array
    steps: Array


def by_inversion(
    process: ConditionalIntensity, state: Any, now: Array, limit: Array, reach: Array, key: Key
) -> Next:
    """Newton steps, which go outwards with care and then give way to bisection if they stall."""

    def step(search: _Search) -> _Search:
        trial = search.trial
        spent = jnp.sum(process.compensator(state, now, search.low, trial))
        rate = jnp.sum(process.intensity(state, now, trial))
        excess = spent - search.missing
        short = excess < 0
        low, high = jnp.where(short, trial, search.low), jnp.where(short, search.high, trial)
        newton = trial - excess / rate
        outwards = jnp.fmin(newton, jnp.minimum(trial + 2 * jnp.maximum(trial, reach), limit))
        trusted = (newton > low) & (newton < high) & (jnp.abs(newton - trial) < search.move / 2)
        inwards = jnp.where(trusted, newton, (low + high) / 2)
        following = jnp.where(jnp.isinf(high), outwards, inwards)
        move = jnp.abs(following - trial)
        invalid = jnp.isnan(spent) | (spent < -1e-6) | (rate < 0) | (search.steps > _MAX_STEPS)
        done = (jnp.abs(excess) < _TOLERANCE) | (low >= limit) | invalid
        done |= high - low <= 1e-15 * low
        # A step that is lost in rounding must still get past a jump.
        following = jnp.where(move > 0, following, jnp.minimum(trial * (1 + 1e-15), limit))
        return _Search(
            low,
            high,
            jnp.where(short, -excess, search.missing),
            jnp.where(done, trial, following),
            jnp.where(jnp.isinf(search.high), jnp.inf, move),
            done,
            invalid,
            search.steps + 1,
        )

    target, zero, no = random.exponential(key), jnp.zeros(()), jnp.zeros((), bool)
    first = jnp.minimum(target * reach, limit)
    search = _Search(
        zero, zero + jnp.inf, target, first, zero + jnp.inf, no, no, jnp.zeros((), int)
    )
    search = lax.while_loop(lambda search: ~search.done, step, search)
    wait, found = search.trial, search.low < limit
    reach = jnp.where(found, jnp.sqrt(reach * jnp.maximum(wait / target, reach / 16)), reach)
    return Next(wait, found, process.intensity(state, now, wait), reach, INVALID * search.invalid)
