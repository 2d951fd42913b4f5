"""Hidden immigrants, seen through their first MA offspring.

Those first offspring are a Poisson process. A particle learns of a hidden immigrant only when it
takes an event for one of them, so it never carries an immigrant that has had no effect.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Float

from pplx._data.padded import PaddedEvents
from pplx._numerics.calculus import integrate
from pplx._numerics.scans import previous
from pplx._numerics.truncation import Required, Truncation
from pplx._types import Key, Rows
from pplx.marks._unobserved import poisson_pmf
from pplx.models._arma.parts import ARMAParts

Particles = Float[Array, " particles"]


def propose_parents(
    model: ARMAParts, padded: PaddedEvents, time: Array, key: Key, particles: int
) -> tuple[Particles, Particles, Particles]:
    """Hidden parents of a first offspring at `time`: their lags, multipliers and importance.

    The importance has as its mean the intensity of first offspring.
    """
    side, kernel, keys = model.ma_term, model.ma, random.split(key)
    clock, elapsed = padded.start + time, time - padded.times[0]
    mark = side.draw_latent(keys[0], (particles,))
    # The kernel's integral up to a first offspring is exponential, cut off at the onset.
    pull = lax.stop_gradient(mark * side.known_weight(clock)) + 1e-9
    reach = lax.stop_gradient(-jnp.expm1(-pull * kernel.integral_to(elapsed)))
    spent = -jnp.log1p(-reach * random.uniform(keys[1], (particles,))) / pull
    lag = jnp.fmin(lax.stop_gradient(kernel).inverse(spent), elapsed)
    lag = jnp.fmax(lag, 1e-30 * padded.longest_lag)
    weight = mark * side.known_weight(clock - lag)
    # One in value, but it carries the kernel's gradient.
    rate = kernel.intensity_at(lag) + 1e-300
    density = (
        rate / lax.stop_gradient(rate) * jnp.exp(pull * spent - weight * kernel.integral_to(lag))
    )
    return (
        lag,
        weight,
        model.immigration.intensity_at(clock - lag) * weight * density * reach / pull,
    )


def first_offspring_compensator(
    model: ARMAParts, padded: PaddedEvents, sizes: Truncation
) -> tuple[Rows, Required]:
    """The expected number of first offspring in each gap, by checked quadrature."""
    side, kernel = model.ma_term, model.ma
    whole = kernel.integral_to(padded.longest_lag)
    memory = kernel.memory_within(padded.longest_lag)
    shortest = 1e-4 * jnp.fmin(
        lax.stop_gradient(kernel).inverse(lax.stop_gradient(whole) / 2), memory
    )
    steps = np.linspace(0, 1, sizes.nodes // 8 + 1)

    def childless(clock: Array, spent: Array) -> Array:
        pmf = side.marks.offspring_pmf if side.latent else poisson_pmf
        return pmf((1.0 if side.trend is None else side.known_weight(clock)) * spent, 4)[..., 0]

    def one_row(row: tuple[Array, Array, Array]) -> Array:
        clock, gap, elapsed = row

        def fertile(when: Array) -> Array:
            return model.immigration.intensity_at(when) * (1 - childless(when, whole))

        def pending(lag: Array) -> Array:
            when = clock - lag
            still = childless(when, kernel.integral_to(lag)) - childless(when, whole)
            return model.immigration.intensity_at(when) * still

        lags = shortest * jnp.expm1(jnp.log1p(jnp.minimum(elapsed, memory) / shortest) * steps)
        within = clock - gap + gap * steps
        return jnp.array(
            [
                [integrate(f, edges[:-1], edges[1:], order).sum() for order in (8, 5)]
                for f, edges in ((fertile, within), (pending, lags))
            ]
        )

    rows = (padded.clock, padded.gaps, padded.times - padded.times[0])
    at_once = min(len(padded.times), 32)
    sums = lax.map(jax.checkpoint(one_row), rows, batch_size=at_once)
    (arrived, rough_arrived), (waiting, rough_waiting) = jnp.moveaxis(sums, 0, -1)
    error = jnp.abs(jnp.sum(arrived - rough_arrived)) + jnp.max(jnp.abs(waiting - rough_waiting))
    return arrived - waiting + previous(waiting), sizes.doubled_unless("nodes", ~(error > 2e-3))
