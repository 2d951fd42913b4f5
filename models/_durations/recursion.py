"""The recursion of expected durations `psi`, for the likelihood and for simulation.

A wait `x` since the last event has the intensity `hazard(x / psi) / psi`, by the errors' hazard.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array
from numpyro.distributions import constraints

from pplx._data import PaddedEvents
from pplx._numerics import SINGULAR_WAIT, Required, Truncation, lag_bounds, linear_scan, previous
from pplx._parameters import Param, as_array, names_from_record, param
from pplx._types import Key, Rows
from pplx.immigration import Constant, Immigration
from pplx.models._base import Model, Request
from pplx.models._durations.errors import ERRORS, Errors
from pplx.models._filter import Filter, Filtered, Score
from pplx.models._simulation import BaselineIntensity, mean_baseline
from pplx.models._simulation.intensity import Channels, ConditionalIntensity, Event


class Durations(Model):
    """`level[i] = omega + sum(alpha * shock[i-j]) + sum(beta * level[i-j])`.

    The level stands for the expected duration, and a subclass says how.
    """

    omega: Param = param(constraints.real)
    alpha: Param = param(constraints.real)
    beta: Array | None = param(constraints.real)
    errors: str = eqx.field(static=True, default="exponential")
    shape: Array | None = param(constraints.positive, default=None)
    sigma2: Array | None = param(constraints.positive, default=None)
    # Real durations often pull it towards infinity, the log-normal limit.
    kappa: Array | None = param(constraints.interval(0.0, 1e4), default=None)
    time_of_day: Immigration | None = None
    initial: Array | None = eqx.field(default=None, converter=as_array)
    from_record: tuple[str, ...] = names_from_record()

    @abc.abstractmethod
    def level_for(self, expected: Array) -> Array: ...

    @abc.abstractmethod
    def duration_at(self, level: Array) -> Array: ...

    @abc.abstractmethod
    def shock_from(self, duration: Array, level: Array) -> Array: ...

    @abc.abstractmethod
    def usual_duration(self) -> Array:
        """About the mean duration, where no record gives one."""

    @property
    def orders(self) -> tuple[int, int]:
        return self.alpha.size, 0 if self.beta is None else self.beta.size

    @property
    def error_distribution(self) -> Errors:
        kind = ERRORS[self.errors]
        return kind(**{field.name: getattr(self, field.name) for field in dataclasses.fields(kind)})


class Lags(NamedTuple):
    """The recent terms of the recursion, latest first. `levels[0]` is that of the current wait."""

    shocks: Array
    levels: Array
    seen: Array


_State = tuple[Lags, Array]  # with the adjusted time since the last event


def first_lags(model: Durations, expected: Array) -> Lags:
    """The lags before any duration."""
    p, q = model.orders
    return Lags(jnp.zeros(p), jnp.full(max(q, 1), model.level_for(expected)), jnp.zeros((), int))


def shifted(model: Durations, lags: Lags, duration: Array) -> Lags:
    """The lags after a further duration. The level stays until there are enough of them."""
    shocks = jnp.append(model.shock_from(duration, lags.levels[0]), lags.shocks[:-1])
    level = model.omega + jnp.sum(model.alpha * shocks)
    if model.beta is not None:
        level += jnp.sum(model.beta * lags.levels)
    level = jnp.where(lags.seen + 1 < max(model.orders), lags.levels[0], level)
    return Lags(shocks, jnp.append(level, lags.levels[:-1]), lags.seen + 1)


def _clock_speed(model: Durations) -> Immigration:
    return Constant() if model.time_of_day is None else model.time_of_day


class _Waits(NamedTuple):
    speed: Rows  # of the reduced wait, for each unit of time
    reduced: Rows  # the adjusted time since the last event, over its expectation
    begun: Rows  # the same at the beginning of the row's gap
    required: Required
    state: _State


def _waits(model: Durations, padded: PaddedEvents, sizes: Truncation) -> _Waits:
    speed, gaps, _, required = _clock_speed(model).along_rows(padded, sizes)
    waits = linear_scan(1.0 - previous(padded.occurred), gaps)
    # An event at the very beginning only starts the clock.
    ends = padded.occurred & (padded.times > padded.times[0])
    mean = jnp.sum(jnp.where(ends, waits, 0.0)) / jnp.maximum(jnp.sum(ends), 1)
    first = model.initial
    if first is None:
        first = jnp.where(jnp.any(ends), mean, model.usual_duration())

    def step(lags: Lags, row: tuple[Array, Array]) -> tuple[Lags, Array]:
        after = shifted(model, lags, row[1])
        return jax.tree.map(lambda a, b: jnp.where(row[0], a, b), after, lags), lags.levels[0]

    durations = jnp.where(ends, waits, lax.stop_gradient(first))
    lags, levels = lax.scan(step, first_lags(model, first), (ends, durations))
    expected = model.duration_at(levels)
    begun = previous(jnp.where(padded.occurred, 0.0, waits))
    state = lags, waits[-1]
    return _Waits(speed / expected, waits / expected, begun / expected, required, state)


class DurationFilter(Filter[Durations]):
    name: ClassVar[str] = "exact recursion of expected durations"

    def run(self, model: Durations, padded: PaddedEvents, sizes: Truncation, key: Key) -> Filtered:
        waits, errors = _waits(model, padded, sizes), model.error_distribution
        before, after = errors.integral_to(jnp.stack([waits.begun, waits.reduced]))
        hazard = errors.intensity_at(jnp.maximum(waits.reduced, 1e-30))
        return Filtered(waits.speed * hazard, after - before, waits.required, state=waits.state)

    def score(self, model: Durations, padded: PaddedEvents, sizes: Truncation, key: Key) -> Score:
        """By densities, so that only the waits that the window cuts need a survival function."""
        waits, errors = _waits(model, padded, sizes), model.error_distribution
        densities = errors.log_density(jnp.where(padded.scored, waits.reduced, 1.0))
        logs = densities + jnp.log(jnp.where(padded.scored, waits.speed, 1.0))
        cut = jnp.stack([waits.begun[jnp.argmax(padded.inside)], waits.reduced[-1]])
        survived, censored = errors.integral_to(cut)
        value = jnp.sum(jnp.where(padded.scored, logs, 0.0)) + survived - censored
        return Score(value, jnp.zeros(()), waits.required)


class DurationIntensity(ConditionalIntensity[Durations, _State]):
    @classmethod
    def typical_rate(cls, model: Durations, request: Request) -> Array:
        return mean_baseline(_clock_speed(model), request) / model.usual_duration()

    def init(self, key: Key) -> _State:
        model = self.model
        self.errors, self.bounds = model.error_distribution, lag_bounds(model.error_distribution)
        if self.request.past is not None:
            return self.request.state
        first = model.usual_duration() if model.initial is None else model.initial
        return first_lags(model, first), jnp.zeros(())

    def prepare(self, start: Array, end: Array, thinning: bool) -> Required:
        speed = _clock_speed(self.model)
        self.clock = BaselineIntensity(speed, self.request, self.sizes, start, end, thinning)
        return self.clock.required

    def _expected(self, state: _State) -> Array:
        return self.model.duration_at(state[0].levels[0])

    def _reduced(self, state: _State, now: Array, *waits: Array) -> Array:
        adjusted = jnp.stack([self.advance(state, now, wait)[1] for wait in waits])
        return adjusted / self._expected(state)

    def intensity(self, state: _State, now: Array, wait: Array) -> Channels:
        reduced = jnp.maximum(self._reduced(state, now, wait), SINGULAR_WAIT / 4)
        hazard = self.errors.intensity_at(reduced)
        return hazard * self.clock.intensity(now + wait) / self._expected(state)

    def compensator(self, state: _State, now: Array, low: Array, high: Array) -> Channels:
        return jnp.diff(self.errors.integral_to(self._reduced(state, now, low, high)))

    def bound(self, state: _State, now: Array, low: Array, high: Array) -> tuple[Array, Array]:
        speed, high = self.clock.bound(now, low, high)
        reduced = jnp.maximum(self._reduced(state, now, low, high), SINGULAR_WAIT / 2)
        return self.bounds.between(*reduced) * speed / self._expected(state), high

    def singular_wait(self, state: _State) -> Array | None:
        return None if self.errors.regular else SINGULAR_WAIT * self._expected(state)

    def advance(self, state: _State, now: Array, wait: Array) -> _State:
        return state[0], state[1] + self.clock.compensator(now, jnp.zeros(()), wait)

    def update(self, state: _State, now: Array, channel: Array, key: Key) -> tuple[_State, Event]:
        return (shifted(self.model, *state), jnp.zeros(())), Event()
