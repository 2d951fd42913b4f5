"""The ARMA family event by event, with its labels, marks, hidden immigrants and renewal clock."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import random
from jaxtyping import Array

from pplx._data.past import Past, either_past
from pplx._numerics.bounds import SINGULAR_WAIT, lag_bounds
from pplx._numerics.truncation import Required, Truncation, merge
from pplx._types import Key
from pplx.kernels._running_sum import KernelState, kernel_sum
from pplx.models._arma.filters.observed import HiddenState
from pplx.models._arma.parts import ARMAParts
from pplx.models._arma.simulation.branching import rate_and_doubling
from pplx.models._base.marks import depend_on_past, draw_marks
from pplx.models._base.simulator import Request
from pplx.models._simulation.baseline import BaselineIntensity, joint_bound
from pplx.models._simulation.intensity import Channels, ConditionalIntensity, Event, longest_wait

# The channels. The last is the birth of an offspring that the history left unborn.
_IMMIGRANT, _OTHER, _RELEASE = range(3)


class _State(NamedTuple):
    kernels: tuple[KernelState, ...]
    age: Array  # of the last immigrant
    unborn: Array
    past: Past | None  # only for marks that depend on it


class ClusterIntensity(ConditionalIntensity):
    """Given the complete state, the intensity is a plain sum."""

    def __init__(
        self, model: ARMAParts, request: Request, sizes: Truncation, horizon: Array
    ) -> None:
        super().__init__(model, request, sizes, horizon)
        terms = [
            (n, t) for n, kernel in model.present_kernels().items() for t in kernel.split_terms()
        ]
        self.sides = [name for name, _ in terms]
        self.sums = [kernel_sum(term, horizon, sizes, simulation=True) for _, term in terms]
        self.hazard = model.immigration if model.is_renewal else None
        self.bounds = lag_bounds(model.immigration) if model.is_renewal else None
        self.release_rate: Any = 0.0

    @classmethod
    def typical_rate(cls, model: ARMAParts, request: Request) -> Array:
        return rate_and_doubling(model, request)[0]

    def init(self, key: Key) -> _State:
        record, nothing = self.request.past, jnp.zeros(1)
        past, ar_times = HiddenState(nothing, nothing, nothing, nothing[0]), nothing
        if record is not None:
            past = self.request.filter.draw_hidden_state(
                self.model, record, self.request.state, key
            )
            ar_times = record.times - record.span if past.ar_times is None else past.ar_times
        if past.unborn is not None:
            self.release_rate = 1 / self.model.pending_offspring_scale()
        parents = {"ma": (-past.ma_times, past.ma_weights), "ar": (-ar_times, past.ar_weights)}
        return _State(
            tuple(
                each.init(*parents[side]) for each, side in zip(self.sums, self.sides, strict=True)
            ),
            jnp.abs(past.last_immigrant),
            jnp.zeros(()) + (0 if past.unborn is None else past.unborn),
            self.initial_past()
            if depend_on_past(self.model.mark_distributions().values())
            else None,
        )

    def prepare(self, start: Array, end: Array, thinning: bool) -> Required:
        parts = {_IMMIGRANT: self.model.immigration, _OTHER: self.model.background}
        self.baselines = {
            channel: BaselineIntensity(part, self.request, self.sizes, start, end, thinning)
            for channel, part in parts.items()
            if part is not None and part is not self.hazard
        }
        return merge(*(baseline.required for baseline in self.baselines.values()))

    def _each(self, state: _State) -> Any:
        return zip(self.sums, state.kernels, strict=True)

    def intensity(self, state: _State, now: Array, wait: Array) -> Channels:
        rates = [0.0, sum(each.intensity(own, wait) for each, own in self._each(state))]
        for channel, baseline in self.baselines.items():
            rates[channel] += baseline.intensity(now + wait)
        if self.hazard is not None:
            rates[_IMMIGRANT] = self.hazard.intensity_at(state.age + wait)
        return jnp.array([*rates, state.unborn * self.release_rate])

    def compensator(self, state: _State, now: Array, low: Array, high: Array) -> Channels:
        spent = [0.0, sum(each.compensator(own, low, high) for each, own in self._each(state))]
        for channel, baseline in self.baselines.items():
            spent[channel] += baseline.compensator(now, low, high)
        if self.hazard is not None:
            before, after = self.hazard.integral_to(state.age + jnp.stack([low, high]))
            spent[_IMMIGRANT] = after - before
        return jnp.array([*spent, state.unborn * self.release_rate * (high - low)])

    def bound(self, state: _State, now: Array, low: Array, high: Array) -> tuple[Array, Array]:
        bound, high = joint_bound(self.baselines.values(), now, low, high)
        bound += state.unborn * self.release_rate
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
        weights = {
            name: jnp.where(
                fertile,
                side.known_weight(self.request.start + now, marks) * side.draw_latent(subkey, ()),
                0.0,
            )
            for name, side, fertile, subkey in (
                ("ma", model.ma_term, immigrant, keys[1]),
                ("ar", model.ar_term, visible, keys[2]),
            )
        }
        kernels = tuple(
            each.update(own, weights[side])
            for (each, own), side in zip(self._each(state), self.sides, strict=True)
        )
        age, unborn = jnp.where(immigrant, 0.0, state.age), state.unborn - (channel == _RELEASE)
        return _State(kernels, age, unborn, past), Event(visible, marks)

    def required(self, state: _State) -> Required:
        return merge(*(each.required(own, growth=4) for each, own in self._each(state)))
