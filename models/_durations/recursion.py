"""The recursion of expected durations, as a filter and as a process to simulate."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from pplx._data.record import Record
from pplx._numerics.scans import linear_scan, previous
from pplx._numerics.sizes import Needs, Sizes
from pplx.immigration import Constant
from pplx.models._filter import Filter, Filtered, Rows, Score
from pplx.models._sequential.ceilings import SLIVER, lag_ceilings
from pplx.models._sequential.inflow import Inflow, mean_rate
from pplx.models._sequential.process import Channels, Event, Process
from pplx.models._simulator import Request


class Memory(NamedTuple):
    """The recent terms of the recursion, latest first. `levels[0]` is that of the current wait."""

    shocks: Array
    levels: Array
    seen: Array


def first_memory(model: Any, expected: Array) -> Memory:
    """The memory before any duration."""
    p, q = model._order
    return Memory(jnp.zeros(p), jnp.full(max(q, 1), model._level(expected)), jnp.zeros((), int))


def remember(model: Any, memory: Memory, duration: Array) -> Memory:
    """The memory after a further duration. The level stays until there are enough lags."""
    shocks = jnp.append(model._shock(duration, memory.levels[0]), memory.shocks[:-1])
    level = model.omega + jnp.sum(model.alpha * shocks)
    if model.beta is not None:
        level += jnp.sum(model.beta * memory.levels)
    level = jnp.where(memory.seen + 1 < max(model._order), memory.levels[0], level)
    return Memory(shocks, jnp.append(level, memory.levels[:-1]), memory.seen + 1)


def _clock_speed(model: Any) -> Any:
    return Constant() if model.time_of_day is None else model.time_of_day


class _Waits(NamedTuple):
    speed: Rows  # of the reduced wait, for each unit of time
    reduced: Rows  # the adjusted time since the last event, over its expectation
    begun: Rows  # the same at the beginning of the row's gap
    needs: Needs
    state: tuple[Memory, Array]


def _waits(model: Any, record: Record, sizes: Sizes) -> _Waits:
    pace, gaps, _, needs = _clock_speed(model)._flow(record, sizes)
    waits = linear_scan(1.0 - previous(record.occurred), gaps)
    # An event at the very beginning only starts the clock.
    ends = record.occurred & (record.times > record.times[0])
    mean = jnp.sum(jnp.where(ends, waits, 0.0)) / jnp.maximum(jnp.sum(ends), 1)
    first = model.initial
    if first is None:
        first = jnp.where(jnp.any(ends), mean, model._usual_duration())

    def step(memory: Memory, row: tuple[Array, Array]) -> tuple[Memory, Array]:
        after = remember(model, memory, row[1])
        return jax.tree.map(lambda a, b: jnp.where(row[0], a, b), after, memory), memory.levels[0]

    durations = jnp.where(ends, waits, lax.stop_gradient(first))
    memory, levels = lax.scan(step, first_memory(model, first), (ends, durations))
    expected = model._expected(levels)
    begun = previous(jnp.where(record.occurred, 0.0, waits))
    return _Waits(pace / expected, waits / expected, begun / expected, needs, (memory, waits[-1]))


class Durations(Filter):
    """The intensity is the errors' hazard at the wait over its expectation."""

    name: ClassVar[str] = "exact recursion of expected durations"

    def run(self, model: Any, record: Record, sizes: Sizes, key: PRNGKeyArray) -> Filtered:
        waits, errors = _waits(model, record, sizes), model._errors
        before, after = errors._cumulative(jnp.stack([waits.begun, waits.reduced]))
        hazard = errors._rate(jnp.maximum(waits.reduced, 1e-30))
        return Filtered(waits.speed * hazard, after - before, waits.needs, state=waits.state)

    def score(self, model: Any, record: Record, sizes: Sizes, key: PRNGKeyArray) -> Score:
        """By densities, so that only the waits that the window cuts need a survival function."""
        waits, errors = _waits(model, record, sizes), model._errors
        densities = errors.log_density(jnp.where(record.scored, waits.reduced, 1.0))
        logs = densities + jnp.log(jnp.where(record.scored, waits.speed, 1.0))
        cut = jnp.stack([waits.begun[jnp.argmax(record.inside)], waits.reduced[-1]])
        survived, censored = errors._cumulative(cut)
        value = jnp.sum(jnp.where(record.scored, logs, 0.0)) + survived - censored
        return Score(value, jnp.zeros(()), waits.needs)


class DurationProcess(Process):
    """The state is the memory, and the adjusted time since the last event."""

    @staticmethod
    def pace(model: Any, request: Request) -> Array:
        return mean_rate(_clock_speed(model), request) / model._usual_duration()

    def begin(self, key: PRNGKeyArray) -> tuple[Memory, Array]:
        model = self.model
        self.errors, self.ceilings = model._errors, lag_ceilings(model._errors)
        if self.request.past is not None:
            return self.request.state
        first = model._usual_duration() if model.initial is None else model.initial
        return first_memory(model, first), jnp.zeros(())

    def cover(self, start: Array, end: Array, bounded: bool) -> Needs:
        self.clock = Inflow(_clock_speed(self.model), self.request, self.sizes, start, end, bounded)
        return self.clock.needs

    def _expected(self, state: Any) -> Array:
        return self.model._expected(state[0].levels[0])

    def _reduced(self, state: Any, now: Array, *waits: Array) -> Array:
        return jnp.stack([self.aged(state, now, wait)[1] for wait in waits]) / self._expected(state)

    def rates(self, state: Any, now: Array, wait: Array) -> Channels:
        hazard = self.errors._rate(jnp.maximum(self._reduced(state, now, wait), SLIVER / 4))
        return hazard * self.clock.rate(now + wait) / self._expected(state)

    def spent(self, state: Any, now: Array, low: Array, high: Array) -> Channels:
        return jnp.diff(self.errors._cumulative(self._reduced(state, now, low, high)))

    def ceiling(self, state: Any, now: Array, low: Array, high: Array) -> tuple[Array, Array]:
        speed, high = self.clock.ceiling(now, low, high)
        hazard = self.ceilings.between(
            *jnp.maximum(self._reduced(state, now, low, high), SLIVER / 2)
        )
        return hazard * speed / self._expected(state), high

    def sliver(self, state: Any) -> Array | None:
        return None if self.errors.regular else SLIVER * self._expected(state)

    def aged(self, state: Any, now: Array, wait: Array) -> tuple[Memory, Array]:
        return state[0], state[1] + self.clock.spent(now, jnp.zeros(()), wait)

    def struck(
        self, state: Any, now: Array, channel: Array, key: PRNGKeyArray
    ) -> tuple[Any, Event]:
        return (remember(self.model, *state), jnp.zeros(())), Event()
