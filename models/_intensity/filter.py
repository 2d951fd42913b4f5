"""The filter that evaluates a given intensity at each row and integrates it over each gap."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from pplx._data.record import Record
from pplx._numerics.scans import previous, scan_chunks
from pplx._numerics.sizes import Needs, Sizes
from pplx.models._filter import Filter, Filtered
from pplx.models._intensity.past import Past
from pplx.models._intensity.quadrature import integrals


def as_state(state: Any) -> Any:
    """A user's state with arrays of floats for its numbers, so that a loop can carry it."""
    return jax.tree.map(lambda x: jnp.asarray(x, dtype=float), state)


def event_times(record: Record) -> Array:
    """The events' times on the user's clock, and then padding."""
    return record.clock[jnp.nonzero(record.occurred, size=len(record.times))[0]]


def _past(states: Any, shared: Any, row: Array) -> Past:
    counts, lasts, start, times, filler = shared
    state = jax.tree.map(lambda x: x[row], states)
    return Past(counts[row], lasts[row], start, state, times, filler)


def _integrand(inputs: Any, shared: Any, row: Array, time: Array) -> Array:
    model, states = inputs
    return model._rate(time, _past(states, shared, row))


class GivenIntensity(Filter):
    """Nothing is hidden, so each row stands alone once the states are known."""

    quadrature: bool = eqx.field(static=True, default=False)  # though the model has an integral

    name: ClassVar[str] = "the given intensity"

    def run(self, model: Any, record: Record, sizes: Sizes, key: PRNGKeyArray) -> Filtered:
        clock, start = record.clock, record.clock[0]
        rows, times = jnp.arange(len(clock)), event_times(record)
        counts = jnp.cumsum(record.occurred) - record.occurred
        lasts = previous(lax.cummax(jnp.where(record.occurred, clock, start)), start)
        filler = start - 1e-6 * record.longest_lag
        shared = (counts, lasts, start, times, filler)

        def step(state: Any, row: Array) -> tuple[Any, Any]:
            past = Past(counts[row], lasts[row], start, state, times, filler)
            after = as_state(model.next_state(clock[row], past))
            return jax.tree.map(
                lambda a, b: jnp.where(record.occurred[row], a, b), after, state
            ), state

        final, states = lax.scan(step, as_state(model.first_state()), rows)

        def by_row(function: Any) -> Array:
            return scan_chunks(lambda _, rows: (None, jax.vmap(function)(rows)), None, rows, 256)[1]

        def rate(row: Array) -> Array:
            # Padding lies at the last event, where the intensity and its slope may be infinite.
            idle = ~record.occurred[row] & (clock[row] == lasts[row])
            time = clock[row] + jnp.where(idle, 1e-15 * (jnp.abs(clock[row]) + record.span), 0.0)
            return _integrand((model, states), shared, row, time)

        low = previous(clock, start)
        needs: Needs = {}
        if model._defines("integral") and not self.quadrature:
            # An empty gap borrows a real one, for the same reason.
            real = jnp.where(clock > low, rows, jnp.argmax(clock > low))
            spent = by_row(
                lambda row: model.integral(
                    low[real[row]], clock[real[row]], _past(states, shared, real[row])
                )
            )
            spent = jnp.where(clock > low, spent, 0.0)
        else:
            spent, converged = integrals(_integrand, (model, states), shared, low, clock)
            needs = {"nodes": jnp.where(converged, 0, 2**20)}
        return Filtered(by_row(rate), spent, needs, state=final)
