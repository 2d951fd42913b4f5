"""Simulation of the multivariate Hawkes process: by inversion or thinning, and by clusters."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, ArrayLike

from pplx._compiled import compiled, unchecked
from pplx._data import AR, IMMIGRANT
from pplx._numerics import Function, Required, Truncation, merge
from pplx._numerics.xla import searchsorted
from pplx._types import Columns, Key, Scalar
from pplx.immigration import Constant, Immigration, RecordCovariates
from pplx.kernels import Kernel
from pplx.kernels._running_sum import KernelState, KernelSum, kernel_sum
from pplx.models._base import Request
from pplx.models._multivariate import pairs
from pplx.models._multivariate.parts import ByType, MultivariateParts, Parents, parents_in
from pplx.models._simulation.baseline import BaselineIntensity, joint_bound, mean_baseline
from pplx.models._simulation.cluster import ClusterAlgorithm, EventBuffer, OffspringMasses
from pplx.models._simulation.intensity import Channels, ConditionalIntensity, Event, longest_wait

T = TypeVar("T")
_State = list[KernelState]
Parentage = tuple[ArrayLike, ArrayLike]  # the types of new events, and their parents' times


def as_parts(parts: ByType) -> tuple[Immigration, ...]:
    """A part for each type, or one constant part with the rates of all."""
    if isinstance(parts, RecordCovariates):
        return (unchecked(Constant, {"rate": parts.rate * parts.factors()}),)
    return parts if isinstance(parts, tuple) else (parts,)


def mean_rates(parts: ByType, request: Request) -> Array:
    """About the mean of each type's immigration over the request's window."""
    if isinstance(parts, tuple):
        return jnp.stack([mean_baseline(part, request) for part in parts])
    return as_parts(parts)[0].intensity(0.0)


def _steady_rate(model: MultivariateParts, outside: Array) -> Array:
    masses, total = jnp.minimum(pairs.masses(model.ar), 1e3), jnp.sum(outside)
    steady = jnp.linalg.solve(jnp.eye(model.count_types()) - masses, outside)
    return jnp.where(jnp.all(steady >= 0), jnp.minimum(jnp.sum(steady), 50 * total), 2 * total)


class _PairSums:
    """The running sums of one term of the kernel, with the axes [targets, sources].

    Sources that differ only in their mass share one sum, in which the mass is an event's weight.
    """

    def __init__(self, term: Kernel, longest_lag: Scalar, sizes: Truncation) -> None:
        self.amplitudes = pairs.amplitudes(term)
        types, _, bins = self.amplitudes.shape
        self.shared = bins == 1 and pairs.variety(term)[1] == 1
        self.pairs = jnp.indices((types, 1 if self.shared else types))

        def build(target: Array, source: Array) -> KernelSum:
            kernel = pairs.of_pair(term, target, source, jnp.ones(1) if self.shared else None)
            return kernel_sum(kernel, longest_lag, sizes, simulation=True)

        self.sums = eqx.filter_vmap(eqx.filter_vmap(build))(*self.pairs)

    def map(self, function: Callable[..., T], *stacked: object) -> T:
        """`function(sum, *stacked)` for each pair."""
        return eqx.filter_vmap(eqx.filter_vmap(function))(self.sums, *stacked)

    def weight(self, target: Array, source: Array, types: Array) -> Array:
        """The weights that events of these types have in one pair's sum."""
        return self.amplitudes[target, types, 0] if self.shared else 1.0 * (types == source)

    def init(self, parents: Parents) -> KernelState:
        def one(each: KernelSum, i: Array, j: Array) -> KernelState:
            return each.init(parents.ages, parents.weights * self.weight(i, j, parents.sources))

        return self.map(one, *self.pairs)

    def update(self, state: KernelState, kind: Array) -> KernelState:
        return self.map(
            lambda each, own, i, j: each.update(own, self.weight(i, j, kind)), state, *self.pairs
        )


class MultivariateIntensity(ConditionalIntensity[MultivariateParts, _State]):
    """The channels are the types, and the state is that of each term's running sums."""

    def __init__(
        self, model: MultivariateParts, request: Request, sizes: Truncation, horizon: Array
    ) -> None:
        super().__init__(model, request, sizes, horizon)
        self.terms = [_PairSums(term, horizon, sizes) for term in model.ar.split_terms()]

    @classmethod
    def typical_rate(cls, model: MultivariateParts, request: Request) -> Array:
        return _steady_rate(model, mean_rates(model.immigration, request))

    def init(self, key: Key) -> _State:
        return [term.init(parents_in(self.request)) for term in self.terms]

    def prepare(self, start: Array, end: Array, thinning: bool) -> Required:
        self.baselines = [
            BaselineIntensity(part, self.request, self.sizes, start, end, thinning)
            for part in as_parts(self.model.immigration)
        ]
        return merge(*(baseline.required for baseline in self.baselines))

    def _each(self, state: _State, function: Callable[[KernelSum, KernelState], T]) -> list[T]:
        return [term.map(function, own) for term, own in zip(self.terms, state, strict=True)]

    def intensity(self, state: _State, now: Array, wait: Array) -> Channels:
        sums = jnp.hstack(self._each(state, lambda each, own: each.intensity(own, wait)))
        return jnp.hstack([x.intensity(now + wait) for x in self.baselines]) + sums.sum(1)

    def compensator(self, state: _State, now: Array, low: Array, high: Array) -> Channels:
        sums = jnp.hstack(self._each(state, lambda each, own: each.compensator(own, low, high)))
        return jnp.hstack([x.compensator(now, low, high) for x in self.baselines]) + sums.sum(1)

    def bound(self, state: _State, now: Array, low: Array, high: Array) -> tuple[Array, Array]:
        bound, high = joint_bound(self.baselines, now, low, high)
        sums = jnp.hstack(self._each(state, lambda each, own: each.bound(own, low)))
        return bound + sums.sum(), high

    def singular_wait(self, state: _State) -> Array | None:
        waits = self._each(state, lambda each, _: each.singular_wait())
        return longest_wait(jnp.max(wait) for wait in waits if wait is not None)

    def advance(self, state: _State, now: Array, wait: Array) -> _State:
        return self._each(state, lambda each, own: each.advance(own, wait))

    def update(self, state: _State, now: Array, channel: Array, key: Key) -> tuple[_State, Event]:
        after = [term.update(own, channel) for term, own in zip(self.terms, state, strict=True)]
        columns = {"types": channel} if self.model.process_traits().labels else {}
        return after, Event(columns=columns)

    def required(self, state: _State) -> Required:
        return merge(*self._each(state, lambda each, own: each.required(own, growth=4)))


@compiled
def rate_and_doubling(model: MultivariateParts, outside: Array) -> tuple[Array, Array]:
    """A guess at the rate of events, and twice the lag within which they are supercritical."""
    terms, types = model.ar.split_terms(), model.count_types()
    lags = pairs.of_pair(terms[0], 0, 0).guess_time_scale() * 2.0 ** np.arange(-30, 51)

    def halved(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) // 2
        masses = sum(pairs.for_all_pairs(lambda k: k.integral_to(lags[middle]), x) for x in terms)
        explodes = jnp.any(jnp.linalg.solve(jnp.eye(types) - masses, jnp.ones(types)) < 0)
        return jnp.where(explodes, bracket[0], middle + 1), jnp.where(explodes, middle, bracket[1])

    first = lax.fori_loop(0, 7, halved, (0, len(lags) - 1))[1]
    return _steady_rate(model, outside), 2 * jnp.where(first < len(lags) - 1, lags[first], jnp.inf)


class TypedClusters(ClusterAlgorithm[MultivariateParts]):
    """Immigrants of each type, and then the offspring of every event."""

    def __init__(self, model: MultivariateParts, request: Request, sizes: Truncation) -> None:
        super().__init__(model, request, sizes)
        each = {
            id(term): pairs.amplitudes(term)
            for term in model.ar.split_terms()
            if pairs.variety(term) == (1, 1)
        }
        # For the terms of one shape, each source's masses summed over the targets so far.
        self.cumulative = {
            k: jnp.cumsum(x[:, :, 0], axis=0) for k, x in each.items() if x.shape[2] == 1
        }

    @classmethod
    def growth(cls, model: MultivariateParts, request: Request) -> tuple[Scalar, Scalar]:
        return rate_and_doubling(model, mean_rates(model.immigration, request))

    @property
    def steady(self) -> bool:
        return not self.model.process_traits().needs_origin

    def carried(self) -> tuple[str, ...]:
        return ("types",) if self.model.process_traits().labels else ()

    def rows(self, key: Key, times: Array, origin: int, parents: Parentage | float) -> Columns:
        types, parent_times = parents if isinstance(parents, tuple) else (0, parents)
        rows = {"times": times, "types": jnp.broadcast_to(types, times.shape).astype(int)}
        return rows | self.lineage(times, origin, parent_times)

    def inherit(self, buffer: EventBuffer, key: Key) -> tuple[EventBuffer, Parents | None, Array]:
        past = None if self.request.past is None else parents_in(self.request)
        return buffer, past, self.request.onset

    def poisson(
        self, buffer: EventBuffer, immigration: ByType, origin: int, low: Array, high: Array
    ) -> tuple[EventBuffer, Required]:
        """Append a Poisson process of each type."""
        zero, required = jnp.zeros(()), []
        if not isinstance(immigration, tuple):
            running = jnp.cumsum(mean_rates(immigration, self.request))

            def superposed(positions: Array, key: Key) -> tuple[Array, Parentage]:
                shares = running[-1] * random.uniform(key, positions.shape)
                types = searchsorted(running[:-1], shares, side="right")
                return jnp.minimum(low + positions / running[-1], high), (types, jnp.nan)

            expected = running[-1] * (high - low)
            return self.stream(buffer, origin, zero, expected, superposed)[0], {}

        def of_type(k: int, locate: Function, at: Array, key: Key) -> tuple[Array, Parentage]:
            return jnp.clip(locate(at), low, high), (k, jnp.nan)

        start = self.request.start
        for index, part in enumerate(immigration):
            expected, locate, needed = part.invert_between(start, low, high, self.sizes)
            place = partial(of_type, index, locate)
            buffer = self.stream(buffer, origin, zero, expected, place)[0]
            required.append(needed)
        return buffer, merge(*required)

    def immigrants(
        self, buffer: EventBuffer, low: Array, high: Array
    ) -> tuple[EventBuffer, Required]:
        """Append all events that have no parent."""
        return self.poisson(buffer, self.model.immigration, IMMIGRANT, low, high)

    def _children_of_one_shape(
        self, buffer: EventBuffer, term: Kernel, parents: Parents, low: Array, high: Array
    ) -> EventBuffer:
        """`children`, with no array of parents by types: the parent is drawn, and then the type."""
        unit, columns = pairs.of_pair(term, 0, 0, jnp.ones(1)), self.cumulative[id(term)]
        weights = parents.weights * columns[-1, parents.sources]
        masses = OffspringMasses.between(unit, -parents.ages, weights, low, high)

        def place(positions: Array, key: Key) -> tuple[Array, Parentage]:
            rows = searchsorted(masses.expected[:-1], positions, side="right")
            within, sources = masses.within[rows], parents.sources[rows]
            levels = (positions - jnp.append(0.0, masses.expected)[rows]) / (
                parents.weights[rows] * within
            )
            targets = jnp.sum(columns[:-1, sources] <= levels, axis=0)
            lag = unit.inverse(masses.before[rows] + within * random.uniform(key, rows.shape))
            born = masses.times[rows]
            return jnp.clip(born + lag, jnp.nextafter(low, high), high), (targets, born)

        return self.stream(buffer, AR, jnp.zeros(()), masses.expected[-1], place)[0]

    def children(
        self, buffer: EventBuffer, term: Kernel, parents: Parents, low: Array, high: Array
    ) -> EventBuffer:
        """The children that these parents have within the segment, through one term."""
        types, amplitudes = self.model.count_types(), pairs.amplitudes(term)
        if id(term) in self.cumulative:
            return self._children_of_one_shape(buffer, term, parents, low, high)
        # At unit amplitude, pairs of one shape share the work.
        unit = jnp.ones(1) if amplitudes.shape[2] == 1 else None

        def bounds(target: Array, source: Array, age: Array) -> Array:
            kernel = pairs.of_pair(term, target, source, unit)
            return kernel.integral_to(age + jnp.stack([low, high]))

        for_pairs = jax.vmap(jax.vmap(bounds, (0, None, None)), (None, 0, 0))
        ends = for_pairs(jnp.arange(types), parents.sources, parents.ages)
        before, share = ends[..., 0], jnp.maximum(ends[..., 1] - ends[..., 0], 0.0)
        factors = 1.0 if unit is None else amplitudes[:, :, 0].T[parents.sources]
        weights = parents.weights[:, None] * factors
        running = jnp.cumsum(jnp.where(weights > 0, weights * share, 0.0))

        def place(positions: Array, key: Key) -> tuple[Array, Parentage]:
            slot = searchsorted(running[:-1], positions, side="right")
            pair = parent, target = slot // types, slot % types
            values = before[pair] + share[pair] * random.uniform(key, slot.shape)
            inverse = jax.vmap(lambda i, j, value: pairs.of_pair(term, i, j, unit).inverse(value))
            lag, born = inverse(target, parents.sources[parent], values), -parents.ages[parent]
            return jnp.clip(born + lag, jnp.nextafter(low, high), high), (target, born)

        return self.stream(buffer, AR, jnp.zeros(()), running[-1], place)[0]

    def all_offspring(
        self, buffer: EventBuffer, rows: Columns, waiting: Array, low: Array, high: Array
    ) -> EventBuffer:
        parents = Parents(-rows["times"], waiting * 1.0, rows["types"])
        for term in self.model.ar.split_terms():
            buffer = self.children(buffer, term, parents, low, high)
        return buffer

    def segment(
        self, buffer: EventBuffer, past: Parents | None, last: Array, low: Array, high: Array
    ) -> tuple[EventBuffer, Array, Required]:
        buffer, required = self.immigrants(buffer, low, high)
        if past is not None:
            rows = {"times": -past.ages, "types": past.sources}
            buffer = self.all_offspring(buffer, rows, past.weights, low, high)
        return self.descendants(buffer, low, high), last, required
