"""The wait for the next event, by inversion of the compensator or by Ogata's thinning."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array

from pplx._types import Key
from pplx.models._simulation.intensity import Channels, ConditionalIntensity, M, S

EXCEEDED, UNBOUNDED, INVALID = 1, 2, 3

_TOLERANCE = 1e-11
# Enough to bisect across the whole range of floats.
_MAX_STEPS = 4000
_MAX_CANDIDATES = 10_000_000
# The stretch that a bound covers is kept to about so many expected candidates.
_CANDIDATES_A_STRETCH = 3.0


class Next(NamedTuple):
    """The outcome of looking for the next event."""

    wait: Array
    found: Array  # if not, `wait` is the limit of the search
    shares: Channels  # proportional to the probability of each channel
    reach: Array  # how far the next search should look at first
    fault: Array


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
    process: ConditionalIntensity[M, S], state: S, now: Array, limit: Array, reach: Array, key: Key
) -> Next:
    """Solve `compensator(wait) = Exponential(1)` by Newton steps, with bisection if they stall."""

    def step(search: _Search) -> _Search:
        trial = search.trial
        rise = jnp.sum(process.compensator(state, now, search.low, trial))
        rate = jnp.sum(process.intensity(state, now, trial))
        excess = rise - search.missing
        short = excess < 0
        low, high = jnp.where(short, trial, search.low), jnp.where(short, search.high, trial)
        newton = trial - excess / rate
        outwards = jnp.fmin(newton, jnp.minimum(trial + 2 * jnp.maximum(trial, reach), limit))
        trusted = (newton > low) & (newton < high) & (jnp.abs(newton - trial) < search.move / 2)
        inwards = jnp.where(trusted, newton, (low + high) / 2)
        following = jnp.where(jnp.isinf(high), outwards, inwards)
        move = jnp.abs(following - trial)
        invalid = jnp.isnan(rise) | (rise < -1e-6) | (rate < 0) | (search.steps > _MAX_STEPS)
        done = (jnp.abs(excess) < _TOLERANCE) | (low >= limit) | invalid
        done |= high - low <= 1e-15 * low
        # A step that is lost in rounding must still get past a jump.
        following = jnp.where(move > 0, following, jnp.minimum(trial * (1 + 1e-15), limit))
        missing = jnp.where(short, -excess, search.missing)
        trial = jnp.where(done, trial, following)
        move = jnp.where(jnp.isinf(search.high), jnp.inf, move)
        return _Search(low, high, missing, trial, move, done, invalid, search.steps + 1)

    target, zero, no = random.exponential(key), jnp.zeros(()), jnp.zeros((), bool)
    first, far = jnp.minimum(target * reach, limit), zero + jnp.inf
    search = _Search(zero, far, target, first, far, no, no, jnp.zeros((), int))
    search = lax.while_loop(lambda search: ~search.done, step, search)
    wait, found = search.trial, search.low < limit
    reach = jnp.where(found, jnp.sqrt(reach * jnp.maximum(wait / target, reach / 16)), reach)
    return Next(wait, found, process.intensity(state, now, wait), reach, INVALID * search.invalid)


def by_thinning(
    process: ConditionalIntensity[M, S], state: S, now: Array, limit: Array, reach: Array, key: Key
) -> Next:
    """Draw candidates at the rate of a bound, and keep each with probability `intensity / bound`.

    A new bound is taken after each candidate, and at the end of each stretch without one.
    """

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
    if (shortest := process.singular_wait(state)) is not None:
        # No bound holds here, so the integral decides.
        wait = jnp.minimum(shortest, limit)
        shares = process.compensator(state, now, jnp.zeros(()), wait)
        found = random.exponential(random.fold_in(key, 0)) < jnp.sum(shares)
    first = Next(wait, found, shares, reach, jnp.zeros((), int))
    return lax.while_loop(searching, step, (first, jnp.ones((), int)))[0]
