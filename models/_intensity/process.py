"""A given intensity, as inversion and thinning see it."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from pplx._numerics.sizes import Needs
from pplx._parameters import replace
from pplx.models._intensity.filter import as_state, event_times
from pplx.models._intensity.past import Past
from pplx.models._intensity.quadrature import integrals
from pplx.models._sequential.process import Channels, Event, Process
from pplx.models._simulator import Request


def _first_past(model: Any, request: Request, slots: int) -> Past:
    record, room = request.past, jnp.zeros(slots)
    if record is None:
        start = request.start + request.onset
        return Past(jnp.zeros((), int), start, start, as_state(model.first_state()), room, start)
    start, times = record.clock[0], jnp.concatenate([event_times(record), room])
    last = jnp.max(jnp.where(record.occurred, record.clock, start))
    return Past(jnp.sum(record.occurred), last, start, request.state, times, start)


def _integrand(model: Any, past: Past, row: Array, time: Array) -> Array:
    return model._rate(time, past)


class IntensityProcess(Process):
    """The state is the `Past` itself."""

    @staticmethod
    def pace(model: Any, request: Request) -> Array:
        return model._usual_rate(request.start, _first_past(model, request, 1))

    def begin(self, key: PRNGKeyArray) -> Past:
        past = _first_past(self.model, self.request, self.sizes.capacity + 1)
        self.inherited = past.count
        return past

    def _clock(self, past: Past, now: Array, wait: Array) -> Array:
        """The user's time, strictly after the last event."""
        after = past.last + jnp.maximum(jnp.abs(past.last) * 2.3e-16, 1e-300)
        return jnp.maximum(self.request.start + now + wait, after)

    def rates(self, state: Past, now: Array, wait: Array) -> Channels:
        return self.model._rate(self._clock(state, now, wait), state)[None]

    def spent(self, state: Past, now: Array, low: Array, high: Array) -> Channels:
        low, high = (self.request.start + now + wait for wait in (low, high))
        if self.model._defines("integral"):
            return jnp.asarray(self.model.integral(low, high, state), dtype=float)[None]
        return integrals(_integrand, self.model, state, low[None], high[None])[0]

    def ceiling(self, state: Past, now: Array, low: Array, high: Array) -> tuple[Array, Array]:
        ends = (self._clock(state, now, wait) for wait in (low, high))
        return jnp.asarray(self.model.bound(*ends, state), dtype=float), high

    def aged(self, state: Past, now: Array, wait: Array) -> Past:
        return state

    def struck(
        self, state: Past, now: Array, channel: Array, key: PRNGKeyArray
    ) -> tuple[Past, Event]:
        time = self.request.start + now
        after = replace(
            state,
            count=state.count + 1,
            last=time,
            state=as_state(self.model.next_state(time, state)),
            _times=state._times.at[state.count].set(time),
        )
        return after, Event()

    def either(self, found: Array, struck: Past, aged: Past) -> Past:
        # A time beyond the count does no harm, and choosing between buffers would copy them.
        chosen = super().either(found, *(replace(past, _times=None) for past in (struck, aged)))
        return replace(chosen, _times=struck._times)

    def needs(self, state: Past) -> Needs:
        return {"capacity": state.count - self.inherited}
