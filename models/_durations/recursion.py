"""The recursion of expected durations, as a filter and as a process to simulate."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array
from numpyro.distributions import constraints

from pplx._data.padded import PaddedEvents
from pplx._numerics.bounds import SINGULAR_WAIT, lag_bounds
from pplx._numerics.scans import linear_scan, previous
from pplx._numerics.truncation import Required, Truncation
from pplx._parameters import as_array, names_from_record, param
from pplx._types import Key, Rows
from pplx.immigration import Constant
from pplx.models._base.model import Model
from pplx.models._base.simulator import Request
from pplx.models._durations.errors import ERRORS, Errors
from pplx.models._filter.base import Score
from pplx.models._filter.events import Filter, Filtered
from pplx.models._simulation.baseline import BaselineIntensity, mean_baseline
from pplx.models._simulation.intensity import Channels, ConditionalIntensity, Event


class DurationRecursion(Model):
    """`level[i] = omega + sum(alpha * shock[i-j]) + sum(beta * level[i-j])`.

    The level stands for the expected duration, and a subclass says how.
    """

    omega: Any = None
    alpha: Any = None
    beta: Any = None
    errors: str = eqx.field(static=True, default="exponential")
    shape: Any = param(constraints.positive, default=None)
    sigma2: Any = param(constraints.positive, default=None)
    # Real durations often pull it towards infinity, the log-normal limit.
    kappa: Any = param(constraints.interval(0.0, 1e4), default=None)
    time_of_day: Any = None
    initial: Any = eqx.field(default=None, converter=as_array)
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


class Memory(NamedTuple):
    """The recent terms of the recursion, latest first. `levels[0]` is that of the current wait."""

    shocks: Array
    levels: Array
    seen: Array


def first_memory(model: Any, expected: Array) -> Memory:
    """The memory before any duration."""
    p, q = model.orders
    return Memory(jnp.zeros(p), jnp.full(max(q, 1), model.level_for(expected)), jnp.zeros((), int))


def remember(model: Any, memory: Memory, duration: Array) -> Memory:
    """The memory after a further duration. The level stays until there are enough lags."""
    shocks = jnp.append(model.shock_from(duration, memory.levels[0]), memory.shocks[:-1])
    level = model.omega + jnp.sum(model.alpha * shocks)
    if model.beta is not None:
        level += jnp.sum(model.beta * memory.levels)
    level = jnp.where(memory.seen + 1 < max(model.orders), memory.levels[0], level)
    return Memory(shocks, jnp.append(level, memory.levels[:-1]), memory.seen + 1)


def _clock_speed(model: Any) -> Any:
    return Constant() if model.time_of_day is None else model.time_of_day


class _Waits(NamedTuple):
    speed: Rows  # of the reduced wait, for each unit of time
    reduced: Rows  # the adjusted time since the last event, over its expectation
    begun: Rows  # the same at the beginning of the row's gap
    required: Required
    state: tuple[Memory, Array]


def _waits(model: Any, padded: PaddedEvents, sizes: Truncation) -> _Waits:
    speed, gaps, _, required = _clock_speed(model).along_rows(padded, sizes)
    waits = linear_scan(1.0 - previous(padded.occurred), gaps)
    # An event at the very beginning only starts the clock.
    ends = padded.occurred & (padded.times > padded.times[0])
    mean = jnp.sum(jnp.where(ends, waits, 0.0)) / jnp.maximum(jnp.sum(ends), 1)
    first = model.initial
    if first is None:
        first = jnp.where(jnp.any(ends), mean, model.usual_duration())

    def step(memory: Memory, row: tuple[Array, Array]) -> tuple[Memory, Array]:
        after = remember(model, memory, row[1])
        return jax.tree.map(lambda a, b: jnp.where(row[0], a, b), after, memory), memory.levels[0]

    durations = jnp.where(ends, waits, lax.stop_gradient(first))
    memory, levels = lax.scan(step, first_memory(model, first), (ends, durations))
    expected = model.duration_at(levels)
    begun = previous(jnp.where(padded.occurred, 0.0, waits))
    return _Waits(
        speed / expected, waits / expected, begun / expected, required, (memory, waits[-1])
    )


class DurationFilter(Filter):
    """The intensity is the errors' hazard at the wait over its expectation."""

    name: ClassVar[str] = "exact recursion of expected durations"

    def run(self, model: Any, padded: PaddedEvents, sizes: Truncation, key: Key) -> Filtered:
        waits, errors = _waits(model, padded, sizes), model.error_distribution
        before, after = errors.integral_to(jnp.stack([waits.begun, waits.reduced]))
        hazard = errors.intensity_at(jnp.maximum(waits.reduced, 1e-30))
        return Filtered(waits.speed * hazard, after - before, waits.required, state=waits.state)

    def score(self, model: Any, padded: PaddedEvents, sizes: Truncation, key: Key) -> Score:
        """By densities, so that only the waits that the window cuts need a survival function."""
        waits, errors = _waits(model, padded, sizes), model.error_distribution
        densities = errors.log_density(jnp.where(padded.scored, waits.reduced, 1.0))
        logs = densities + jnp.log(jnp.where(padded.scored, waits.speed, 1.0))
        cut = jnp.stack([waits.begun[jnp.argmax(padded.inside)], waits.reduced[-1]])
        survived, censored = errors.integral_to(cut)
        value = jnp.sum(jnp.where(padded.scored, logs, 0.0)) + survived - censored
        return Score(value, jnp.zeros(()), waits.required)


class DurationIntensity(ConditionalIntensity):
    """The state is the memory, and the adjusted time since the last event."""

    @classmethod
    def typical_rate(cls, model: Any, request: Request) -> Array:
        return mean_baseline(_clock_speed(model), request) / model.usual_duration()

    def init(self, key: Key) -> tuple[Memory, Array]:
        model = self.model
        self.errors, self.bounds = model.error_distribution, lag_bounds(model.error_distribution)
        if self.request.past is not None:
            return self.request.state
        first = model.usual_duration() if model.initial is None else model.initial
        return first_memory(model, first), jnp.zeros(())

    def prepare(self, start: Array, end: Array, thinning: bool) -> Required:
        self.clock = BaselineIntensity(
            _clock_speed(self.model), self.request, self.sizes, start, end, thinning
        )
        return self.clock.required

    def _expected(self, state: Any) -> Array:
        return self.model.duration_at(state[0].levels[0])

    def _reduced(self, state: Any, now: Array, *waits: Array) -> Array:
        return jnp.stack([self.advance(state, now, wait)[1] for wait in waits]) / self._expected(
            state
        )

    def intensity(self, state: Any, now: Array, wait: Array) -> Channels:
        hazard = self.errors.intensity_at(
            jnp.maximum(self._reduced(state, now, wait), SINGULAR_WAIT / 4)
        )
        return hazard * self.clock.intensity(now + wait) / self._expected(state)

    def compensator(self, state: Any, now: Array, low: Array, high: Array) -> Channels:
        return jnp.diff(self.errors.integral_to(self._reduced(state, now, low, high)))

    def bound(self, state: Any, now: Array, low: Array, high: Array) -> tuple[Array, Array]:
        speed, high = self.clock.bound(now, low, high)
        hazard = self.bounds.between(
            *jnp.maximum(self._reduced(state, now, low, high), SINGULAR_WAIT / 2)
        )
        return hazard * speed / self._expected(state), high

    def singular_wait(self, state: Any) -> Array | None:
        return None if self.errors.regular else SINGULAR_WAIT * self._expected(state)

    def advance(self, state: Any, now: Array, wait: Array) -> tuple[Memory, Array]:
        return state[0], state[1] + self.clock.compensator(now, jnp.zeros(()), wait)

    def update(self, state: Any, now: Array, channel: Array, key: Key) -> tuple[Any, Event]:
        return (remember(self.model, *state), jnp.zeros(())), Event()
