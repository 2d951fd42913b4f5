"""Simulation of the multivariate Hawkes process by the cluster algorithm."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, ArrayLike

from pplx._compiled import compiled
from pplx._data.tree import AR, IMMIGRANT
from pplx._numerics.calculus import Function
from pplx._numerics.truncation import Required, merge
from pplx._types import Columns, Key, Scalar
from pplx.kernels._base import Kernel
from pplx.models._base.simulator import Request
from pplx.models._multivariate import pairs
from pplx.models._multivariate.parts import MultivariateParts, Parents, parents_in
from pplx.models._multivariate.sequential import MultivariateIntensity
from pplx.models._simulation.cluster import ClusterAlgorithm, EventBuffer

_Parentage = tuple[ArrayLike, ArrayLike]  # the types of new events, and their parents' times


@compiled
def _rate_and_doubling(model: MultivariateParts, request: Request) -> tuple[Array, Array]:
    """A guess at the rate of events, and twice the lag within which they are supercritical."""
    terms, types = model.ar.split_terms(), model.count_types()
    lags = pairs.of_pair(terms[0], 0, 0).guess_time_scale() * 2.0 ** np.arange(-30, 50)
    masses = sum(pairs.for_all_pairs(lambda k: k.integral_to(lags), term) for term in terms)
    system = jnp.eye(types) - jnp.moveaxis(masses, 2, 0)
    sizes = jnp.linalg.solve(system, jnp.ones((len(lags), types, 1)))
    doubling = 2 * jnp.min(jnp.where(jnp.any(sizes < 0, axis=(1, 2)), lags, jnp.inf))
    return MultivariateIntensity.typical_rate(model, request), doubling


class TypedClusters(ClusterAlgorithm[MultivariateParts]):
    """Immigrants of each type, and then the offspring of every event."""

    @classmethod
    def growth(cls, model: MultivariateParts, request: Request) -> tuple[Scalar, Scalar]:
        return _rate_and_doubling(model, request)

    @property
    def steady(self) -> bool:
        return self.model.process_traits().homogeneous

    def carried(self) -> tuple[str, ...]:
        return ("types",) if self.model.process_traits().labels else ()

    def rows(self, key: Key, times: Array, origin: int, parents: _Parentage | float) -> Columns:
        types, parent_times = parents if isinstance(parents, tuple) else (0, parents)
        rows = {"times": times, "types": jnp.broadcast_to(types, times.shape).astype(int)}
        return rows | self.lineage(times, origin, parent_times)

    def inherit(self, buffer: EventBuffer, key: Key) -> tuple[EventBuffer, Parents | None, Array]:
        past = None if self.request.past is None else parents_in(self.request)
        return buffer, past, self.request.onset

    def immigrants(
        self, buffer: EventBuffer, low: Array, high: Array
    ) -> tuple[EventBuffer, Required]:
        immigration, zero, required = self.model.immigration, jnp.zeros(()), []
        if not isinstance(immigration, tuple):
            running = jnp.cumsum(immigration.rate)

            def superposed(positions: Array, key: Key) -> tuple[Array, _Parentage]:
                shares = running[-1] * random.uniform(key, positions.shape)
                types = jnp.searchsorted(running[:-1], shares, side="right")
                return jnp.minimum(low + positions / running[-1], high), (types, jnp.nan)

            return self.stream(buffer, IMMIGRANT, zero, running[-1] * (high - low), superposed)[
                0
            ], {}

        def of_type(k: int, locate: Function, at: Array, key: Key) -> tuple[Array, _Parentage]:
            return jnp.clip(locate(at), low, high), (k, jnp.nan)

        for index, part in enumerate(immigration):
            expected, locate, needed = part.invert_between(
                self.request.start, low, high, self.sizes
            )
            place = partial(of_type, index, locate)
            buffer = self.stream(buffer, IMMIGRANT, zero, expected, place)[0]
            required.append(needed)
        return buffer, merge(*required)

    def children(
        self, buffer: EventBuffer, term: Kernel, parents: Parents, low: Array, high: Array
    ) -> EventBuffer:
        """The children that these parents have within the segment, through one term."""
        types, amplitudes = self.model.count_types(), pairs.amplitudes(term)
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

        def place(positions: Array, key: Key) -> tuple[Array, _Parentage]:
            slot = jnp.searchsorted(running[:-1], positions, side="right")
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
