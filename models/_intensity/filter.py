"""The filter that evaluates a given intensity at each row and integrates it over each gap."""

from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from pplx._data.padded import PaddedEvents
from pplx._data.past import Past, at_event, past_at, pasts_along
from pplx._numerics.scans import map_rows, previous
from pplx._numerics.truncation import Required, Truncation
from pplx._parameters import replace
from pplx._types import Key
from pplx.models._filter.events import Filter, Filtered
from pplx.models._intensity.formulas import IntensityFormulas
from pplx.models._intensity.quadrature import integrals


def as_state(state: Any) -> Any:
    """A user's state with arrays of floats for its numbers, so that a loop can carry it."""
    return jax.tree.map(lambda x: jnp.asarray(x, dtype=float), state)


def _integrand(
    inputs: tuple[IntensityFormulas, Any], pasts: Past, row: Array, time: Array
) -> Array:
    model, states = inputs
    return model.intensity_at(time, past_at(replace(pasts, state=states), row))


def _states(model: IntensityFormulas, padded: PaddedEvents, pasts: Past) -> tuple[Any, Any]:
    """The user's state at the end, and before each row."""

    def step(state: Any, row: Array) -> tuple[Any, Any]:
        past = at_event(replace(past_at(pasts, row), state=state))
        after = as_state(model.next_state(padded.clock[row], past))
        return jax.tree.map(partial(jnp.where, padded.occurred[row]), after, state), state

    return lax.scan(step, as_state(model.first_state()), jnp.arange(len(padded.times)))


class IntensityFilter(Filter[IntensityFormulas]):
    """Nothing is hidden, so each row stands alone once the states are known."""

    quadrature: bool = eqx.field(static=True, default=False)  # though the model has an integral

    name: ClassVar[str] = "the given intensity"

    def pasts(self, model: IntensityFormulas, padded: PaddedEvents) -> Past:
        pasts = pasts_along(padded)
        return replace(pasts, state=_states(model, padded, pasts)[1])

    def run(
        self, model: IntensityFormulas, padded: PaddedEvents, sizes: Truncation, key: Key
    ) -> Filtered:
        clock, pasts, rows = padded.clock, pasts_along(padded), jnp.arange(len(padded.times))
        (final, states), low = _states(model, padded, pasts), previous(clock, clock[0])

        def rate(row: Array) -> Array:
            # Padding lies at the last event, where the intensity or its gradient may be infinite.
            idle = ~padded.occurred[row] & (clock[row] == pasts.last[row])
            time = clock[row] + jnp.where(idle, 1e-15 * (jnp.abs(clock[row]) + padded.span), 0.0)
            return _integrand((model, states), pasts, row, time)

        def integral(row: Array) -> Array:
            return model.integral(low[row], clock[row], past_at(replace(pasts, state=states), row))

        required: Required = {}
        if model.defines_formula("integral") and not self.quadrature:
            # An empty gap borrows a real one, for the same reason.
            real = jnp.where(clock > low, rows, jnp.argmax(clock > low))
            compensator = jnp.where(clock > low, map_rows(integral, real), 0.0)
        else:
            compensator, converged = integrals(_integrand, (model, states), pasts, low, clock)
            required = {"nodes": jnp.where(converged, 0, 2**20)}
        return Filtered(map_rows(rate, rows), compensator, required, state=final)
