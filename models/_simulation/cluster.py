"""Simulation by the cluster algorithm: immigrants first, then the offspring of every event.

Time is covered in segments, so that a number of events can be wanted as well as a span. Within a
segment, events wait in a buffer and are given their offspring a chunk at a time.
"""

import abc
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, ArrayLike

from pplx._data import AR, IMMIGRANT
from pplx._numerics import Required, Truncation
from pplx._numerics.xla import searchsorted, sort_key
from pplx._types import Columns, Key, Scalar
from pplx.immigration import Immigration
from pplx.kernels import Kernel
from pplx.models._base import UNLIMITED, M, Request, SamplePath, Simulator, buffer_for

_MAX_SEGMENTS = 100_000


class EventBuffer(NamedTuple):
    """The events drawn so far, in no order."""

    columns: Columns
    filled: Array
    key: Key


class OffspringMasses(NamedTuple):
    """Of parents at some times, the kernel's mass before a stretch and within it."""

    times: Array
    before: Array
    within: Array
    expected: Array  # the running total of the parents' expected children in the stretch
    low: Scalar
    high: Scalar

    @classmethod
    def between(
        cls, kernel: Kernel, times: Array, weights: Array, low: Scalar, high: Scalar
    ) -> Self:
        before, through = kernel.integral_to(jnp.stack([low - times, high - times]))
        within = jnp.maximum(through - before, 0.0)
        expected = jnp.cumsum(jnp.where(weights > 0, weights * within, 0.0))
        return cls(times, before, within, expected, low, high)


# The buffer, the last immigrant's time, the time reached, its events, sizes and segments.
_Progress = tuple[EventBuffer, Scalar, Scalar, Array | int, Required, Array | int]
# The buffer, the walk's position, whether it goes on, and whether this is its first chunk.
_Stream = tuple[EventBuffer, Array, Array, Any]


class ClusterAlgorithm(abc.ABC, Generic[M]):
    """The steps of drawing one path. A family says how immigrants and offspring arise."""

    def __init__(self, model: M, request: Request, sizes: Truncation) -> None:
        self.model, self.request, self.sizes = model, request, sizes
        self.slots, self.hidden = jnp.arange(sizes.chunk), model.process_traits().hidden_immigrants

    @classmethod
    @abc.abstractmethod
    def growth(cls, model: M, request: Request) -> tuple[Scalar, Scalar]:
        """A guess at the rate of events, and twice the lag within which they are supercritical."""

    @property
    @abc.abstractmethod
    def steady(self) -> bool:
        """Whether immigrants come at a constant rate."""

    @abc.abstractmethod
    def carried(self) -> tuple[str, ...]:
        """The columns of the buffer that the record shows."""

    @abc.abstractmethod
    def rows(self, key: Key, times: Array, origin: int, parents: Any) -> Columns:
        """The buffer's columns for new events. With a column `kept`, the others are discarded."""

    @abc.abstractmethod
    def inherit(self, buffer: EventBuffer, key: Key) -> tuple[EventBuffer, Any, Scalar]:
        """What the history leaves: pending offspring, parents, and the last immigrant's time."""

    @abc.abstractmethod
    def segment(
        self, buffer: EventBuffer, past: Any, last: Scalar, low: Scalar, high: Scalar
    ) -> tuple[EventBuffer, Scalar, Required]:
        """Append all events between two times."""

    @abc.abstractmethod
    def all_offspring(
        self, buffer: EventBuffer, rows: Columns, waiting: Array, low: Scalar, high: Scalar
    ) -> EventBuffer:
        """Append the children that the waiting ones of these rows have between two times."""

    def fits(self, buffer: EventBuffer) -> Array:
        return buffer.filled <= self.sizes.capacity

    def lineage(self, times: Array, origin: int, parents: ArrayLike) -> Columns:
        rows, shape = {}, times.shape
        if self.request.tree or self.hidden:
            rows["origin"] = jnp.full(shape, origin, jnp.int8)
        if self.request.tree:
            rows["parent"] = jnp.broadcast_to(parents, shape).astype(float)
        return rows

    def stream(
        self,
        buffer: EventBuffer,
        origin: int,
        position: Array,
        limit: Array,
        place: Callable[[Array, Key], tuple[Array, Any]],
        stride: Callable[[Array, Array], Array] = lambda draws, first: draws,
    ) -> tuple[EventBuffer, Array]:
        """Append an event for each step of a random walk from `position` that stays below `limit`.

        With unit exponential steps, that is a Poisson number. Returns the last such position too.
        """

        def step(state: _Stream) -> _Stream:
            buffer, position, _, first = state
            key, *keys = random.split(buffer.key, 4)
            draws = random.exponential(keys[0], self.slots.shape)
            positions = position + jnp.cumsum(stride(draws, first))
            taken = jnp.sum(positions < limit)
            times, parents = place(jnp.where(positions < limit, positions, position), keys[1])
            rows = self.rows(keys[2], times, origin, parents)
            added = taken
            if "kept" in rows:
                kept = rows["kept"] & (self.slots < taken)
                (order,), added = jnp.nonzero(kept, size=len(kept)), jnp.sum(kept)
                rows = {name: column[order] for name, column in rows.items()}
            columns = {
                name: lax.dynamic_update_slice(column, rows[name], (buffer.filled,))
                for name, column in buffer.columns.items()
            }
            position = jnp.where(taken > 0, positions[taken - 1], position)
            buffer = EventBuffer(columns, buffer.filled + added, key)
            return buffer, position, taken == len(draws), False

        state = (buffer, position, position < limit, True)
        return lax.while_loop(lambda s: s[2] & self.fits(s[0]), step, state)[:2]

    def arrivals(
        self,
        buffer: EventBuffer,
        part: Immigration,
        origin: int,
        low: Array,
        high: Array,
        factor: Scalar | float = 1.0,
    ) -> tuple[EventBuffer, Required]:
        """Append a Poisson process with `factor` times this rate, between two times."""
        expected, locate, required = part.invert_between(self.request.start, low, high, self.sizes)

        def place(positions: Array, key: Key) -> tuple[Array, float]:
            return jnp.clip(locate(positions / factor), low, high), jnp.nan

        return self.stream(buffer, origin, jnp.zeros(()), factor * expected, place)[0], required

    def offspring_of(
        self,
        buffer: EventBuffer,
        origin: int,
        kernel: Kernel,
        masses: OffspringMasses,
        describe: Callable[[Array, Key], object],
    ) -> EventBuffer:
        """Append the children in a stretch. `describe` gives `rows` what it needs of parents."""
        times, before, within, expected, low, high = masses

        def place(positions: Array, key: Key) -> tuple[Array, object]:
            rows = jnp.minimum(searchsorted(expected, positions, side="right"), len(times) - 1)
            lag = kernel.inverse(before[rows] + within[rows] * random.uniform(key, rows.shape))
            born = jnp.clip(times[rows] + lag, jnp.nextafter(low, high), high)
            return born, describe(rows, random.fold_in(key, 1))

        return self.stream(buffer, origin, jnp.zeros(()), expected[-1], place)[0]

    def pending_offspring(
        self, buffer: EventBuffer, origin: int, count: Array, scale: Scalar
    ) -> EventBuffer:
        """Append the offspring that the history left pending, each after an exponential wait."""

        def place(positions: Array, key: Key) -> tuple[Array, float]:
            return scale * random.exponential(key, positions.shape), jnp.nan

        def unit_steps(draws: Array, first: Array) -> Array:
            return jnp.ones_like(draws)

        return self.stream(buffer, origin, jnp.zeros(()), count + 0.5, place, unit_steps)[0]

    def descendants(self, buffer: EventBuffer, low: Array, high: Array) -> EventBuffer:
        """Give every event in the buffer its children, and those theirs."""

        def step(state: tuple[EventBuffer, Array]) -> tuple[EventBuffer, Array]:
            buffer, done = state
            waiting = done + self.slots < buffer.filled
            columns = buffer.columns.items()
            rows = {name: lax.dynamic_slice(x, (done,), waiting.shape) for name, x in columns}
            return self.all_offspring(buffer, rows, waiting, low, high), done + jnp.sum(waiting)

        start = (buffer, jnp.zeros((), int))
        return lax.while_loop(lambda s: (s[1] < s[0].filled) & self.fits(s[0]), step, start)[0]

    def visible(self, buffer: EventBuffer, high: Array) -> Array:
        times = buffer.columns["times"]
        shown = (jnp.arange(len(times)) < buffer.filled) & (times > 0) & (times <= high)
        return shown & (buffer.columns["origin"] != IMMIGRANT) if self.hidden else shown

    def run(self, key: Key) -> SamplePath:
        request, sizes = self.request, self.sizes
        rate, doubling = self.growth(self.model, request)
        past_key, key = random.split(key)
        room = sizes.capacity + sizes.chunk
        shapes = jax.eval_shape(lambda: self.rows(key, jnp.zeros(room), AR, 0.0))
        buffer = EventBuffer(jax.tree.map(jnp.zeros_like, shapes), jnp.zeros((), int), key)
        buffer, past, last = self.inherit(buffer, past_key)

        def step(state: _Progress) -> _Progress:
            buffer, last, low, have, required, segments = state
            # Aim just past the wanted number, at the rate so far; an empty path doubles its time.
            elapsed = jnp.maximum(low, 0.0)
            missing = request.wanted - have + 2 * jnp.sqrt(request.wanted - have)
            guess = jnp.where(rate > 0, missing / rate, 1.0) / (1 if self.steady else 64)
            length = jnp.where(segments == 0, guess, elapsed * jnp.minimum(missing / have, 1.0))
            length = jnp.minimum(length, doubling)
            high = jnp.where(request.wanted == UNLIMITED, request.span, elapsed + length)
            buffer, last, needed = self.segment(buffer, past, last, low, high)
            have = jnp.sum(self.visible(buffer, high))
            required = {name: jnp.maximum(v, needed.get(name, 0)) for name, v in required.items()}
            return buffer, last, high, have, required, segments + 1

        def unfinished(state: _Progress) -> Array:
            buffer, _, low, have, required, segments = state
            short = (low < jnp.minimum(request.span, 1e100)) & (have < request.wanted)
            return short & self.fits(buffer) & sizes.suffice(required) & (segments < _MAX_SEGMENTS)

        state: _Progress = (buffer, last, request.onset, 0, {"panels": jnp.zeros((), int)}, 0)
        buffer, _, high, _, required, _ = lax.while_loop(unfinished, step, state)
        names = [*self.carried(), *("origin", "parent") * request.tree]
        times = jnp.where(self.visible(buffer, high), buffer.columns["times"], jnp.inf)
        unsorted = (sort_key(times), *(buffer.columns[name] for name in names))
        bits, *others = lax.sort(unsorted, is_stable=False)
        columns = {k: v[: sizes.capacity] for k, v in zip(names, others, strict=True)}
        origin, parent_time = columns.pop("origin", None), columns.pop("parent", None)
        times, required = bits.view(float)[: sizes.capacity], required | {"capacity": buffer.filled}
        return SamplePath(times, required, columns, origin, parent_time)


class ClusterSimulator(Simulator[M]):
    """Exact for any kernels, and the only method that knows the family tree.

    `by_generations` makes a chunk so large that it holds a generation, or a good part of one.
    The last generations leave it mostly empty, which costs an accelerator nothing.
    """

    algorithm: type[ClusterAlgorithm[M]] = eqx.field(static=True)
    by_generations: bool = eqx.field(static=True, default=False)

    def expected_events(self, model: M, request: Request) -> float:
        """A guess at the length of a path."""
        rate = float(self.algorithm.growth(model, request)[0])
        span = request.span if request.wanted == UNLIMITED else request.wanted / max(rate, 1e-300)
        least = float(request.wanted % UNLIMITED)
        return min(np.fmax(float(rate * (span - request.onset)), least), 2.0**24)

    def sizes(self, model: M, request: Request) -> Truncation:
        expected = self.expected_events(model, request)
        chunk = 16 if expected < 200 else 128 if expected < 2e4 else 2048
        if self.by_generations:
            # A chunk may have a column for each type.
            most = min(2**18, 2**24 // len(model.process_traits().labels or [0]))
            chunk = buffer_for(min(expected / 4, most))
        return Truncation(capacity=buffer_for(1.1 * expected + 25 * np.sqrt(expected)), chunk=chunk)

    def draw(self, model: M, request: Request, sizes: Truncation, key: Key) -> SamplePath:
        return self.algorithm(model, request, sizes).run(key)
