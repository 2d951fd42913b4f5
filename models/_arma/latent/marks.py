"""The sampler of unobserved marks."""

from typing import Any

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool

from pplx._data.padded import PaddedEvents
from pplx._numerics.xla import fused, overwritten_in_chains
from pplx._types import Key, Rows
from pplx.models._arma.latent.updates import ParentUpdates, pad_column
from pplx.models._arma.parts import Excitation


def stretched_marks(law: Any, marks: Array, normal: Array) -> tuple[Array, Array]:
    """A random step in the log of each mark, with its log ratio of prior and proposal."""
    proposed = jnp.maximum(marks * jnp.exp(normal), 1e-300)
    return proposed, law.log_pdf(proposed) - law.log_pdf(marks) + normal


def mark_sweep(
    side: Excitation,
    padded: PaddedEvents,
    parents: Bool[Array, " rows"],
    marks: Rows,
    counted: Bool[Array, " rows"],
    field: Rows,
    key: Key,
) -> tuple[Rows, Rows]:
    """A Metropolis-Hastings step for each parent's mark; other rows get fresh ones."""
    rows, keys = len(marks), random.split(key, 4)
    reach, weights = (
        ParentUpdates(side.kernel, padded, in_step=True),
        side.weights(padded) * parents,
    )
    until, counted = reach.until(padded.times), pad_column(counted)
    # A fresh draw suits a parent with few offspring, and a small step one with many.
    fresh = random.bernoulli(keys[0], shape=(rows,)) | ~parents
    nudged, ratio = stretched_marks(side.marks, marks, 0.6 * random.normal(keys[1], (rows,)))
    proposed = jnp.where(fresh, side.draw_latent(keys[2], (rows,)), nudged)
    changes = (proposed - marks) * weights
    hurdles = jnp.log(random.uniform(keys[3], (rows,))) - jnp.where(fresh, 0.0, ratio)
    hurdles += changes * side.kernel.integrate_over_window(padded)

    def step(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        taken, field = state
        change, place = changes[row][None], (padded.times[row][None], row + 1, until[row])
        accepted = reach.gains(field, counted, change[None], place)[0] > hurdles[row]
        taken = overwritten_in_chains(taken, row, accepted[None])
        return taken, reach.apply(field, accepted * change, place)

    taken, field = fused(lambda: lax.fori_loop(0, reach.stop, step, (~parents, pad_column(field))))
    return jnp.where(taken, proposed, marks), field[:rows]
