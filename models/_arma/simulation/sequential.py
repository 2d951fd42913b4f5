"""The ARMA family event by event, with its labels, marks, hidden immigrants and renewal clock."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import random
from jaxtyping import Array

from pplx._data.past import Past, either_past
from pplx._numerics import SINGULAR_WAIT, Required, Truncation, lag_bounds, merge
from pplx._types import Key, Scalar
from pplx.immigration import Immigration
from pplx.kernels._running_sum import KernelState, KernelSum, kernel_sum
from pplx.models._arma.parts import ARMAParts
from pplx.models._arma.simulation.branching import hidden_state, rate_and_doubling
from pplx.models._base import Request
from pplx.models._base.marks import depend_on_past, draw_marks
from pplx.models._simulation.baseline import BaselineIntensity, joint_bound
from pplx.models._simulation.intensity import Channels, ConditionalIntensity, Event, longest_wait

# The channels. The last is the birth of an offspring that the history left pending.
_IMMIGRANT, _OTHER, _RELEASE = range(3)


class _State(NamedTuple):
    kernels: tuple[KernelState, ...]
    age: Array  # of the last immigrant
    pending: Array
    past: Past | None  # only for marks that depend on it


class ClusterIntensity(ConditionalIntensity[ARMAParts, _State]):
    """Given the complete state, the intensity is a plain sum."""

    def __init__(
        self, model: ARMAParts, request: Request, sizes: Truncation, horizon: Array
    ) -> None:
        super().__init__(model, request, sizes, horizon)
        kernels = model.present_kernels().items()
        terms = [(name, term) for name, kernel in kernels for term in kernel.split_terms()]
        self.names = [name for name, _ in terms]
        self.sums = [kernel_sum(term, horizon, sizes, simulation=True) for _, term in terms]
        self.hazard = model.renewal_hazard() if model.is_renewal else None
        self.bounds = None if self.hazard is None else lag_bounds(self.hazard)
        self.release_rate: Scalar | float = 0.0

    @classmethod
    def typical_rate(cls, model: ARMAParts, request: Request) -> Array:
        return rate_and_doubling(model, request)[0]

    def init(self, key: Key) -> _State:
        model, past = self.model, hidden_state(self.model, self.request, key)
        if past.pending is not None:
            self.release_rate = 1 / model.pending_offspring_scale()
        parents = {"ma": (-past.ma_times, past.ma_weights), "ar": (-past.ar_times, past.ar_weights)}
        sums = tuple(x.init(*parents[name]) for x, name in zip(self.sums, self.names, strict=True))
        pending = jnp.zeros(()) + (0 if past.pending is None else past.pending)
        seen = self.initial_past() if depend_on_past(model.mark_distributions().values()) else None
        return _State(sums, jnp.abs(past.last_immigrant), pending, seen)

    def prepare(self, start: Array, end: Array, thinning: bool) -> Required:
        parts = {_IMMIGRANT: self.model.immigration, _OTHER: self.model.background}
        self.baselines = {
            channel: BaselineIntensity(part, self.request, self.sizes, start, end, thinning)
            for channel, part in parts.items()
            if isinstance(part, Immigration)
        }
        return merge(*(baseline.required for baseline in self.baselines.values()))

    def _each(self, state: _State) -> Iterator[tuple[KernelSum, KernelState]]:
        return zip(self.sums, state.kernels, strict=True)

    def intensity(self, state: _State, now: Array, wait: Array) -> Channels:
        rates = [0.0, sum(each.intensity(own, wait) for each, own in self._each(state))]
        for channel, baseline in self.baselines.items():
            rates[channel] += baseline.intensity(now + wait)
        if self.hazard is not None:
            rates[_IMMIGRANT] = self.hazard.intensity_at(state.age + wait)
        return jnp.array([*rates, state.pending * self.release_rate])

    def compensator(self, state: _State, now: Array, low: Array, high: Array) -> Channels:
        totals = [0.0, sum(each.compensator(own, low, high) for each, own in self._each(state))]
        for channel, baseline in self.baselines.items():
            totals[channel] += baseline.compensator(now, low, high)
        if self.hazard is not None:
            before, after = self.hazard.integral_to(state.age + jnp.stack([low, high]))
            totals[_IMMIGRANT] = after - before
        return jnp.array([*totals, state.pending * self.release_rate * (high - low)])

    def bound(self, state: _State, now: Array, low: Array, high: Array) -> tuple[Array, Array]:
        bound, high = joint_bound(self.baselines.values(), now, low, high)
        bound += state.pending * self.release_rate
        bound += sum(each.bound(own, low) for each, own in self._each(state))
        if self.bounds is not None:
            bound += self.bounds.between(state.age + low, state.age + high)
        return bound, high

    def singular_wait(self, state: _State) -> Array | None:
        own = None if self.hazard is None else SINGULAR_WAIT * self.hazard.guess_time_scale()
        return longest_wait([own, *(each.singular_wait() for each in self.sums)])

    def advance(self, state: _State, now: Array, wait: Array) -> _State:
        kernels = tuple(each.advance(own, wait) for each, own in self._each(state))
        return state._replace(kernels=kernels, age=state.age + wait)

    def update(self, state: _State, now: Array, channel: Array, key: Key) -> tuple[_State, Event]:
        model, keys, immigrant = self.model, random.split(key, 3), channel == _IMMIGRANT
        visible, past = ~(immigrant & model.hidden), state.past
        if past is None:
            marks = draw_marks(model.mark_distributions().values(), keys[0], now, None)
        else:
            longer, marks = self.record_event(past, now, keys[0])
            past = either_past(visible, longer, past)
        clock = self.request.start + now
        weights = {
            "ma": jnp.where(immigrant, model.ma_term.draw_weight(keys[1], clock, marks), 0.0),
            "ar": jnp.where(visible, model.ar_term.draw_weight(keys[2], clock, marks), 0.0),
        }
        named = zip(self._each(state), self.names, strict=True)
        kernels = tuple(each.update(own, weights[name]) for (each, own), name in named)
        age, pending = jnp.where(immigrant, 0.0, state.age), state.pending - (channel == _RELEASE)
        return _State(kernels, age, pending, past), Event(visible, marks)

    def required(self, state: _State) -> Required:
        return merge(*(each.required(own, growth=4) for each, own in self._each(state)))
