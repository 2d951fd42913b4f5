"""The sampler of unobserved marks."""

from typing import Any

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, PRNGKeyArray

from pplx._data.record import Record
from pplx._numerics.fusion import fused
from pplx.models._cluster.chains.reach import Reach, padded, put
from pplx.models._cluster.side import Side
from pplx.models._filter import Rows


def stretched_marks(law: Any, marks: Array, normal: Array) -> tuple[Array, Array]:
    """A random step in the log of each mark, with its log ratio of prior and proposal."""
    proposed = jnp.maximum(marks * jnp.exp(normal), 1e-300)
    return proposed, law._log_density(proposed) - law._log_density(marks) + normal


def mark_sweep(
    side: Side,
    record: Record,
    parents: Bool[Array, " rows"],
    marks: Rows,
    counted: Bool[Array, " rows"],
    field: Rows,
    key: PRNGKeyArray,
) -> tuple[Rows, Rows]:
    """A Metropolis-Hastings step for each parent's mark; other rows get fresh ones."""
    rows, keys = len(marks), random.split(key, 4)
    reach, weights = Reach(side.kernel, record, in_step=True), side.weights(record) * parents
    until, counted = reach.until(record.times), padded(counted)
    # A fresh draw suits a parent with few offspring, and a small step one with many.
    fresh = random.bernoulli(keys[0], shape=(rows,)) | ~parents
    nudged, ratio = stretched_marks(side.marks, marks, 0.6 * random.normal(keys[1], (rows,)))
    proposed = jnp.where(fresh, side.draw_latent(keys[2], (rows,)), nudged)
    changes = (proposed - marks) * weights
    hurdles = jnp.log(random.uniform(keys[3], (rows,))) - jnp.where(fresh, 0.0, ratio)
    hurdles += changes * side.kernel._window_shares(record)

    def step(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        taken, field = state
        change, place = changes[row][None], (record.times[row][None], row + 1, until[row])
        accepted = reach.gains(field, counted, change[None], place)[0] > hurdles[row]
        taken = put(taken, row, accepted[None])
        return taken, reach.apply(field, accepted * change, place)

    taken, field = fused(lambda: lax.fori_loop(0, reach.stop, step, (~parents, padded(field))))
    return jnp.where(taken, proposed, marks), field[:rows]
