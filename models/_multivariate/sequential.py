"""Simulation of the multivariate Hawkes process by inversion or thinning."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from pplx._numerics.truncation import Required, Truncation, merge
from pplx._types import Key, Scalar
from pplx.kernels._base import Kernel
from pplx.kernels._running_sum import KernelState, KernelSum, kernel_sum
from pplx.models._base.simulator import Request
from pplx.models._multivariate import pairs
from pplx.models._multivariate.parts import MultivariateParts, Parents, parents_in
from pplx.models._simulation.baseline import BaselineIntensity, joint_bound, mean_baseline
from pplx.models._simulation.intensity import Channels, ConditionalIntensity, Event, longest_wait

T = TypeVar("T")
_State = list[KernelState]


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
        rates = jnp.stack([mean_baseline(part, request) for part in model.immigrations()])
        masses, total = jnp.minimum(pairs.masses(model.ar), 1e3), jnp.sum(rates)
        steady = jnp.linalg.solve(jnp.eye(model.count_types()) - masses, rates)
        return jnp.where(jnp.all(steady >= 0), jnp.minimum(jnp.sum(steady), 50 * total), 2 * total)

    def init(self, key: Key) -> _State:
        return [term.init(parents_in(self.request)) for term in self.terms]

    def prepare(self, start: Array, end: Array, thinning: bool) -> Required:
        parts = self.model.immigration  # one constant part has a rate for each type
        self.baselines = [
            BaselineIntensity(part, self.request, self.sizes, start, end, thinning)
            for part in (parts if isinstance(parts, tuple) else [parts])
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
