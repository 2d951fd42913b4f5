"""Hidden immigrants, seen through their first MA offspring.

Those first offspring are a Poisson process. A particle learns of a hidden immigrant only when it
takes an event for one of them, so it never carries an immigrant that has had no effect.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Float

from pplx._data import PaddedEvents
from pplx._numerics import Required, Truncation, previous
from pplx._numerics.calculus import integrate
from pplx._types import Key, Rows
from pplx.marks._unobserved import poisson_pmf
from pplx.models._arma.parts import ARMAParts

Particles: TypeAlias = Float[Array, " particles"]


def propose_parents(
    model: ARMAParts, padded: PaddedEvents, time: Array, key: Key, particles: int
) -> tuple[Particles, Particles, Particles]:
    """Hidden parents of a first offspring at `time`: their lags, multipliers and importance.

    The importance has as its mean the intensity of first offspring.
    """
    term, kernel, keys = model.ma_term, model.ma_term.kernel, random.split(key)
    clock, elapsed = padded.start + time, time - padded.times[0]
    mark = term.draw_latent(keys[0], (particles,))
    # The kernel's integral up to a first offspring is exponential, cut off at the onset.
    tilt = lax.stop_gradient(mark * term.known_weight(clock)) + 1e-9
    reach = lax.stop_gradient(-jnp.expm1(-tilt * kernel.integral_to(elapsed)))
    mass = -jnp.log1p(-reach * random.uniform(keys[1], (particles,))) / tilt
    lag = jnp.fmin(lax.stop_gradient(kernel).inverse(mass), elapsed)
    lag = jnp.fmax(lag, 1e-30 * padded.longest_lag)
    weight = mark * term.known_weight(clock - lag)
    rate = kernel.intensity_at(lag) + 1e-300
    unit = rate / lax.stop_gradient(rate)  # one in value, but it carries the kernel's gradient
    density = unit * jnp.exp(tilt * mass - weight * kernel.integral_to(lag))
    importance = model.immigration.intensity_at(clock - lag) * weight * density * reach / tilt
    return lag, weight, importance


def first_offspring_compensator(
    model: ARMAParts, padded: PaddedEvents, sizes: Truncation
) -> tuple[Rows, Required]:
    """The expected number of first offspring in each gap, by checked quadrature."""
    term, kernel = model.ma_term, model.ma_term.kernel
    whole = kernel.integral_to(padded.longest_lag)
    memory = kernel.memory_within(padded.longest_lag)
    median = lax.stop_gradient(kernel).inverse(lax.stop_gradient(whole) / 2)
    shortest = 1e-4 * jnp.fmin(median, memory)
    steps = np.linspace(0, 1, sizes.nodes // 8 + 1)

    def childless(clock: Array, mass: Array) -> Array:
        pmf = term.latent_marks.offspring_pmf if term.latent else poisson_pmf
        return pmf((1.0 if term.trend is None else term.known_weight(clock)) * mass, 4)[..., 0]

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
        both = ((fertile, within), (pending, lags))
        return jnp.array([[integrate(f, x[:-1], x[1:], n).sum() for n in (8, 5)] for f, x in both])

    rows = (padded.clock, padded.gaps, padded.times - padded.times[0])
    at_once = min(len(padded.times), 32)
    sums = lax.map(jax.checkpoint(one_row), rows, batch_size=at_once)
    (arrived, rough_arrived), (waiting, rough_waiting) = jnp.moveaxis(sums, 0, -1)
    error = jnp.abs(jnp.sum(arrived - rough_arrived)) + jnp.max(jnp.abs(waiting - rough_waiting))
    return arrived - waiting + previous(waiting), sizes.doubled_unless("nodes", ~(error > 2e-3))
