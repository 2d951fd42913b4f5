"""Simulation by the cluster algorithm: immigrants first, then the offspring of every event.

Time is covered in segments, so that a number of events can be wanted as well as a span. Within a
segment, events wait in a buffer and are given their offspring a chunk at a time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, PRNGKeyArray

from pplx._compiled import compiled
from pplx._data.tree import AR, BACKGROUND, IMMIGRANT, MA
from pplx._numerics.sizes import Needs, Sizes, merge
from pplx.models._cluster.known import Past
from pplx.models._cluster.side import Side
from pplx.models._cluster.unborn import pool
from pplx.models._simulator import UNLIMITED, Path, Request, Simulator, buffer_for

_MAX_SEGMENTS = 100_000


class _Buffer(NamedTuple):
    columns: dict[str, Array]
    filled: Array
    key: PRNGKeyArray


class Branching(Simulator):
    """Exact for any parts, and the only method that knows the family tree."""

    def pace(self, model: Any, request: Request) -> tuple[Array, Array]:
        """A guess at the rate of events, and a time in which they cannot multiply much."""
        return rate_and_doubling(model, request)

    def sizes(self, model: Any, request: Request) -> Sizes:
        rate = float(self.pace(model, request)[0])
        span = request.span if request.wanted == UNLIMITED else request.wanted / max(rate, 1e-300)
        least = float(request.wanted % UNLIMITED)
        expected = min(np.fmax(float(rate * (span - request.onset)), least), 2.0**24)
        chunk = 16 if expected < 200 else 128 if expected < 2e4 else 2048
        return Sizes(capacity=buffer_for(1.1 * expected + 25 * np.sqrt(expected)), chunk=chunk)

    def draw(self, model: Any, request: Request, sizes: Sizes, key: PRNGKeyArray) -> Path:
        return _Draw(model, request, sizes).run(key, *self.pace(model, request))


@compiled
def rate_and_doubling(model: Any, request: Request) -> tuple[Array, Array]:
    """A guess at the rate of events, and twice the lag within which they are supercritical."""
    if model._renews:
        rate = 1 / model.immigration.inverse(1.0)
    else:
        span = jnp.where(jnp.isfinite(request.span), request.span, 0.0)
        rate = jnp.mean(model.immigration._rate(request.start + span * np.linspace(0.01, 1, 33)))
    rate *= 1 + jnp.minimum(model._ma.mean_offspring(), 1e3)
    if model.background is not None:
        rate += model.background._rate(request.start)
    if model.ar is None:
        return rate, jnp.full((), jnp.inf)
    branching = model._ar.mean_offspring()
    weight = jnp.minimum(model._ar.mark_moments()[0], 1e3)
    doubling = jnp.where(branching > 1, 2 * model.ar.inverse(1 / weight), jnp.inf)
    return rate / jnp.clip(1 - branching, jnp.where(branching < 1, 0.02, 0.5)), doubling


class _Draw:
    """The steps of drawing one path, traced once."""

    def __init__(self, model: Any, request: Request, sizes: Sizes) -> None:
        self.model, self.request, self.sizes = model, request, sizes
        self.lanes = jnp.arange(sizes.chunk)

    @property
    def steady(self) -> bool:
        return self.model.immigration._constant

    @property
    def hidden(self) -> bool:
        return self.model.hidden

    def fits(self, buffer: _Buffer) -> Array:
        return buffer.filled <= self.sizes.capacity

    def rows(self, key: PRNGKeyArray, times: Array, origin: int, parents: Any) -> dict[str, Array]:
        """New events, with their marks and the weights of their kernels."""
        model, shape, keys = self.model, times.shape, random.split(key, 3)
        clock, rows = self.request.start + times, {"time": times}
        for name in model._observed_marks()[:1]:
            rows["mark"] = getattr(model, name)._sample(keys[0], shape)
        seen = origin != IMMIGRANT or not model.hidden
        for name, side, fertile, subkey in (
            ("ma", model._ma, origin == IMMIGRANT, keys[1]),
            ("ar", model._ar, seen, keys[2]),
        ):
            if side.kernel is not None:
                weight = side.known_weight(clock, rows.get("mark")) * side.draw_latent(
                    subkey, shape
                )
                rows[name] = weight if fertile else jnp.zeros(shape)
        return rows | self.lineage(times, origin, parents)

    def lineage(self, times: Array, origin: int, parents: Any) -> dict[str, Array]:
        rows, shape = {}, times.shape
        if self.request.tree or self.hidden:
            rows["origin"] = jnp.full(shape, origin, jnp.int8)
        if self.request.tree:
            rows["parent"] = jnp.broadcast_to(parents, shape).astype(float)
        return rows

    def stream(
        self,
        buffer: _Buffer,
        origin: int,
        position: Array,
        limit: Array,
        place: Callable[[Array, PRNGKeyArray], tuple[Array, Any]],
        stride: Callable[[Array, Array], Array] = lambda draws, first: draws,
    ) -> tuple[_Buffer, Array]:
        """Append an event for each step of a random walk from `position` that stays below `limit`.

        With unit exponential steps, that is a Poisson number. Returns the last such position too.
        """

        def step(state: Any) -> Any:
            buffer, position, _, first = state
            key, *keys = random.split(buffer.key, 4)
            draws = random.exponential(keys[0], self.lanes.shape)
            positions = position + jnp.cumsum(stride(draws, first))
            taken = jnp.sum(positions < limit)
            times, parents = place(jnp.where(positions < limit, positions, position), keys[1])
            rows = self.rows(keys[2], times, origin, parents)
            columns = {
                name: lax.dynamic_update_slice(column, rows[name], (buffer.filled,))
                for name, column in buffer.columns.items()
            }
            position = jnp.where(taken > 0, positions[taken - 1], position)
            return (
                _Buffer(columns, buffer.filled + taken, key),
                position,
                taken == len(draws),
                False,
            )

        state = (buffer, position, position < limit, True)
        return lax.while_loop(lambda s: s[2] & self.fits(s[0]), step, state)[:2]

    def arrivals(
        self, buffer: _Buffer, part: Any, origin: int, low: Array, high: Array
    ) -> tuple[_Buffer, Needs]:
        expected, locate, needs = part._arrivals(self.request.start, low, high, self.sizes)

        def place(positions: Array, key: PRNGKeyArray) -> tuple[Array, float]:
            return jnp.clip(locate(positions), low, high), jnp.nan

        return self.stream(buffer, origin, jnp.zeros(()), expected, place)[0], needs

    def renewals(
        self, buffer: _Buffer, last: Array, low: Array, high: Array
    ) -> tuple[_Buffer, Array]:
        hazard = self.model.immigration

        def stride(draws: Array, first: Array) -> Array:
            # The first wait is known to have lasted until the segment began.
            survived = jnp.where(first, hazard._cumulative(low - last), 0.0)
            return hazard.inverse(draws.at[0].add(survived))

        return self.stream(buffer, IMMIGRANT, last, high, lambda t, key: (t, jnp.nan), stride)

    def offspring(
        self, buffer: _Buffer, origin: int, times: Array, weights: Array, low: Array, high: Array
    ) -> _Buffer:
        """The children that these parents have within the segment."""
        kernel = self.model.ma if origin == MA else self.model.ar
        if kernel is None:
            return buffer
        before = kernel._cumulative(low - times)
        share = jnp.maximum(kernel._cumulative(high - times) - before, 0.0)
        expected = jnp.cumsum(jnp.where(weights > 0, weights * share, 0.0))

        def place(positions: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            parent = jnp.minimum(
                jnp.searchsorted(expected, positions, side="right"), len(times) - 1
            )
            lag = kernel.inverse(before[parent] + share[parent] * random.uniform(key, parent.shape))
            return jnp.clip(times[parent] + lag, jnp.nextafter(low, high), high), times[parent]

        return self.stream(buffer, origin, jnp.zeros(()), expected[-1], place)[0]

    def litters(
        self, buffer: _Buffer, rows: Any, waiting: Array, low: Array, high: Array
    ) -> _Buffer:
        """The children of those of the rows that are waiting."""
        for name, origin in (("ma", MA), ("ar", AR)):
            if name in rows:
                weights = jnp.where(waiting, rows[name], 0.0)
                buffer = self.offspring(buffer, origin, rows["time"], weights, low, high)
        return buffer

    def descendants(self, buffer: _Buffer, low: Array, high: Array) -> _Buffer:
        """Give every event in the buffer its children, and those theirs."""

        def step(state: tuple[_Buffer, Array]) -> tuple[_Buffer, Array]:
            buffer, done = state
            waiting = done + self.lanes < buffer.filled
            rows = {
                k: lax.dynamic_slice(v, (done,), waiting.shape) for k, v in buffer.columns.items()
            }
            return self.litters(buffer, rows, waiting, low, high), done + jnp.sum(waiting)

        start = (buffer, jnp.zeros((), int))
        return lax.while_loop(lambda s: (s[1] < s[0].filled) & self.fits(s[0]), step, start)[0]

    def release(self, buffer: _Buffer, unborn: Array, side: Side) -> _Buffer:
        """Append the offspring that the history left unborn."""

        def place(positions: Array, key: PRNGKeyArray) -> tuple[Array, float]:
            return side.kernel.scale * random.exponential(key, positions.shape), jnp.nan

        origin = AR if self.model.ma is None else MA
        return self.stream(
            buffer,
            origin,
            jnp.zeros(()),
            unborn + 0.5,
            place,
            lambda draws, _: jnp.ones_like(draws),
        )[0]

    def segment(
        self, buffer: _Buffer, past: Past | None, last: Array, low: Array, high: Array
    ) -> tuple[_Buffer, Array, Needs]:
        model, record, needs = self.model, self.request.past, []
        if model._renews:
            buffer, last = self.renewals(buffer, last, low, high)
        for part, origin in ((model.immigration, IMMIGRANT), (model.background, BACKGROUND)):
            if part is not None and not (model._renews and origin == IMMIGRANT):
                buffer, needed = self.arrivals(buffer, part, origin, low, high)
                needs.append(needed)
        if past is not None and record is not None:
            buffer = self.offspring(buffer, MA, past.ma_times, past.ma_weights, low, high)
            times = record.times - record.span if past.ar_times is None else past.ar_times
            buffer = self.offspring(buffer, AR, times, past.ar_weights, low, high)
        return self.descendants(buffer, low, high), last, merge(*needs)

    def visible(self, buffer: _Buffer, high: Array) -> Array:
        times = buffer.columns["time"]
        shown = (jnp.arange(len(times)) < buffer.filled) & (times > 0) & (times <= high)
        return shown & (buffer.columns["origin"] != IMMIGRANT) if self.hidden else shown

    def inherit(self, buffer: _Buffer, key: PRNGKeyArray) -> tuple[_Buffer, Any, Array]:
        """What the history leaves: unborn offspring, parents and the last immigrant."""
        request = self.request
        if request.past is None:
            return buffer, None, request.onset
        past = request.filter.draw_past(self.model, request.past, request.state, key)
        if past.unborn is not None:
            buffer = self.release(buffer, past.unborn, pool(self.model))
        return buffer, past, past.last_immigrant

    def run(self, key: PRNGKeyArray, rate: Array, doubling: Array) -> Path:
        request, sizes = self.request, self.sizes
        past_key, key = random.split(key)
        shapes = jax.eval_shape(
            lambda: self.rows(key, jnp.zeros(sizes.capacity + sizes.chunk), AR, 0.0)
        )
        buffer = _Buffer(jax.tree.map(jnp.zeros_like, shapes), jnp.zeros((), int), key)
        buffer, past, last = self.inherit(buffer, past_key)

        def step(state: Any) -> Any:
            buffer, last, low, have, needs, segments = state
            # Aim just past the wanted number, at the rate so far; an empty path doubles its time.
            elapsed = jnp.maximum(low, 0.0)
            missing = request.wanted - have + 2 * jnp.sqrt(request.wanted - have)
            guess = jnp.where(rate > 0, missing / rate, 1.0) / (1 if self.steady else 64)
            length = jnp.where(segments == 0, guess, elapsed * jnp.minimum(missing / have, 1.0))
            length = jnp.minimum(length, doubling)
            high = jnp.where(request.wanted == UNLIMITED, request.span, elapsed + length)
            buffer, last, needed = self.segment(buffer, past, last, low, high)
            have = jnp.sum(self.visible(buffer, high))
            needs = {name: jnp.maximum(v, needed.get(name, 0)) for name, v in needs.items()}
            return buffer, last, high, have, needs, segments + 1

        def unfinished(state: Any) -> Array:
            buffer, _, low, have, needs, segments = state
            short = (low < jnp.minimum(request.span, 1e100)) & (have < request.wanted)
            return short & self.fits(buffer) & sizes.suffice(needs) & (segments < _MAX_SEGMENTS)

        state = (buffer, last, request.onset, 0, {"panels": jnp.zeros((), int)}, 0)
        buffer, _, high, _, needs, _ = lax.while_loop(unfinished, step, state)
        names = [name for name in ("mark", "type", "origin", "parent") if name in buffer.columns]
        names = [name for name in names if request.tree or name in ("mark", "type")]
        times = jnp.where(self.visible(buffer, high), buffer.columns["time"], jnp.inf)
        # Positive floats sort as their bits do, and integers compare faster.
        bits, *others = lax.sort(
            (times.view(jnp.int64), *(buffer.columns[name] for name in names)), is_stable=False
        )
        columns = {k: v[: sizes.capacity] for k, v in zip(names, others, strict=True)}
        return Path(
            times=bits.view(float)[: sizes.capacity],
            needs=needs | {"capacity": buffer.filled},
            marks=columns.get("mark"),
            types=columns.get("type"),
            origin=columns.get("origin"),
            parent_time=columns.get("parent"),
        )
