"""The ARMA family event by event, with its labels, marks, hidden immigrants and renewal clock."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import random
from jaxtyping import Array, PRNGKeyArray

from pplx._numerics.sizes import Needs, Sizes, merge
from pplx.models._cluster.branching import rate_and_doubling
from pplx.models._cluster.known import Past
from pplx.models._cluster.unborn import pool
from pplx.models._sequential.ceilings import SLIVER, lag_ceilings
from pplx.models._sequential.echoes import Parents, echo_of, longest_sliver, stack_of_one
from pplx.models._sequential.inflow import Inflow, joint_ceiling
from pplx.models._sequential.process import Channels, Event, Process
from pplx.models._simulator import Request

# The channels. The last is the birth of an offspring that the history left unborn.
_IMMIGRANT, _OTHER, _RELEASE = range(3)


class _State(NamedTuple):
    echoes: tuple[Any, ...]
    age: Array  # of the last immigrant
    unborn: Array


class ClusterProcess(Process):
    """Given the complete state, the intensity is a plain sum."""

    def __init__(self, model: Any, request: Request, sizes: Sizes, horizon: Array) -> None:
        super().__init__(model, request, sizes, horizon)
        terms = [
            (n, t) for n, kernel in model._parts(("ma", "ar")).items() for t in kernel._terms()
        ]
        self.sides = [name for name, _ in terms]
        self.echoes = [echo_of(stack_of_one(term), (1, 1), horizon, sizes) for _, term in terms]
        self.hazard = model.immigration if model._renews else None
        self.ceilings = lag_ceilings(model.immigration) if model._renews else None
        self.release_rate: Any = 0.0

    @staticmethod
    def pace(model: Any, request: Request) -> Array:
        return rate_and_doubling(model, request)[0]

    def begin(self, key: PRNGKeyArray) -> _State:
        record, nothing = self.request.past, jnp.zeros(1)
        past, ar_times = Past(nothing, nothing, nothing, nothing[0]), nothing
        if record is not None:
            past = self.request.filter.draw_past(self.model, record, self.request.state, key)
            ar_times = record.times - record.span if past.ar_times is None else past.ar_times
        if past.unborn is not None:
            self.release_rate = 1 / pool(self.model).kernel.scale
        parents = {
            "ma": Parents(-past.ma_times, past.ma_weights, jnp.zeros(past.ma_times.shape, int)),
            "ar": Parents(-ar_times, past.ar_weights, jnp.zeros(ar_times.shape, int)),
        }
        return _State(
            tuple(e.begin(parents[side]) for e, side in zip(self.echoes, self.sides, strict=True)),
            jnp.abs(past.last_immigrant),
            jnp.zeros(()) + (0 if past.unborn is None else past.unborn),
        )

    def cover(self, start: Array, end: Array, bounded: bool) -> Needs:
        parts = {_IMMIGRANT: self.model.immigration, _OTHER: self.model.background}
        self.inflows = {
            channel: Inflow(part, self.request, self.sizes, start, end, bounded)
            for channel, part in parts.items()
            if part is not None and part is not self.hazard
        }
        return merge(*(inflow.needs for inflow in self.inflows.values()))

    def _each(self, state: _State) -> Any:
        return zip(self.echoes, state.echoes, strict=True)

    def rates(self, state: _State, now: Array, wait: Array) -> Channels:
        rates = [0.0, sum(echo.rates(own, wait)[0] for echo, own in self._each(state))]
        for channel, inflow in self.inflows.items():
            rates[channel] += inflow.rate(now + wait)
        if self.hazard is not None:
            rates[_IMMIGRANT] = self.hazard._rate(state.age + wait)
        return jnp.array([*rates, state.unborn * self.release_rate])

    def spent(self, state: _State, now: Array, low: Array, high: Array) -> Channels:
        spent = [0.0, sum(echo.spent(own, low, high)[0] for echo, own in self._each(state))]
        for channel, inflow in self.inflows.items():
            spent[channel] += inflow.spent(now, low, high)
        if self.hazard is not None:
            before, after = self.hazard._cumulative(state.age + jnp.stack([low, high]))
            spent[_IMMIGRANT] = after - before
        return jnp.array([*spent, state.unborn * self.release_rate * (high - low)])

    def ceiling(self, state: _State, now: Array, low: Array, high: Array) -> tuple[Array, Array]:
        bound, high = joint_ceiling(self.inflows.values(), now, low, high)
        bound += state.unborn * self.release_rate
        bound += sum(echo.ceiling(own, low) for echo, own in self._each(state))
        if self.ceilings is not None:
            bound += self.ceilings.between(state.age + low, state.age + high)
        return bound, high

    def sliver(self, state: _State) -> Array | None:
        own = None if self.hazard is None else SLIVER * self.hazard._time_scale()
        return longest_sliver([own, *(echo.sliver for echo in self.echoes)])

    def aged(self, state: _State, now: Array, wait: Array) -> _State:
        echoes = tuple(echo.aged(own, wait) for echo, own in self._each(state))
        return _State(echoes, state.age + wait, state.unborn)

    def struck(
        self, state: _State, now: Array, channel: Array, key: PRNGKeyArray
    ) -> tuple[_State, Event]:
        model, keys, mark = self.model, random.split(key, 3), None
        for name in model._observed_marks()[:1]:
            mark = getattr(model, name)._sample(keys[0], ())
        immigrant = channel == _IMMIGRANT
        visible = ~(immigrant & model.hidden)
        weights = {
            name: jnp.where(
                fertile,
                side.known_weight(self.request.start + now, mark) * side.draw_latent(subkey, ()),
                0.0,
            )
            for name, side, fertile, subkey in (
                ("ma", model._ma, immigrant, keys[1]),
                ("ar", model._ar, visible, keys[2]),
            )
        }
        echoes = tuple(
            echo.struck(own, weights[side], 0)
            for (echo, own), side in zip(self._each(state), self.sides, strict=True)
        )
        age, unborn = jnp.where(immigrant, 0.0, state.age), state.unborn - (channel == _RELEASE)
        return _State(echoes, age, unborn), Event(visible, mark)

    def needs(self, state: _State) -> Needs:
        return merge(*(echo.needs(own) for echo, own in self._each(state)))
