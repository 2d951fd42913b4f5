"""Simulation of an `IntensityModel`, by inversion or thinning."""

import jax.numpy as jnp
from jax import random
from jaxtyping import Array

from pplx._data.past import Past, at_event
from pplx._numerics.truncation import Truncation
from pplx._parameters import replace
from pplx._types import Key
from pplx.models._base.simulator import Request
from pplx.models._intensity.filter import as_state
from pplx.models._intensity.formulas import IntensityFormulas
from pplx.models._intensity.quadrature import integrals
from pplx.models._simulation.intensity import Channels, ConditionalIntensity, Event


def _integrand(model: IntensityFormulas, past: Past, row: Array, time: Array) -> Array:
    return model.intensity_at(time, past)


class UserIntensity(ConditionalIntensity[IntensityFormulas, Past]):
    """The state is the `Past` itself."""

    @classmethod
    def typical_rate(cls, model: IntensityFormulas, request: Request) -> Array:
        past = cls(model, request, Truncation(), request.span).init(random.key(0))
        return model.usual_rate(request.start, past)

    def init(self, key: Key) -> Past:
        continued = self.request.past is not None
        state = self.request.state if continued else as_state(self.model.first_state())
        return replace(self.initial_past(), state=state)

    def clock(self, past: Past, now: Array, wait: Array) -> Array:
        """The user's time, strictly after the last event."""
        after = past.last + jnp.maximum(jnp.abs(past.last) * 2.3e-16, 1e-300)
        return jnp.maximum(self.request.start + now + wait, after)

    def intensity(self, state: Past, now: Array, wait: Array) -> Channels:
        return self.model.intensity_at(self.clock(state, now, wait), state)[None]

    def compensator(self, state: Past, now: Array, low: Array, high: Array) -> Channels:
        low, high = (self.request.start + now + wait for wait in (low, high))
        if self.model.defines_formula("integral"):
            return jnp.asarray(self.model.integral(low, high, state), dtype=float)[None]
        return integrals(_integrand, self.model, state, low[None], high[None])[0]

    def bound(self, state: Past, now: Array, low: Array, high: Array) -> tuple[Array, Array]:
        first, last = (self.clock(state, now, wait) for wait in (low, high))
        return jnp.asarray(self.model.bound(first, last, state), dtype=float), high

    def update(self, state: Past, now: Array, channel: Array, key: Key) -> tuple[Past, Event]:
        longer, columns = self.record_event(state, now, key)
        before = at_event(replace(longer, count=state.count, last=state.last))
        after = as_state(self.model.next_state(longer.last, before))
        return replace(longer, state=after), Event(columns=columns)
