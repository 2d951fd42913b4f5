"""The cluster algorithm with types. New rows come with their types and parents' times."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data.tree import AR, IMMIGRANT
from pplx._numerics.truncation import Required, merge
from pplx._types import Key, Scalar
from pplx.models._base.simulator import Request
from pplx.models._multivariate import pairs
from pplx.models._multivariate.parts import Parents, parents_in
from pplx.models._multivariate.sequential import MultivariateIntensity
from pplx.models._simulation.cluster import ClusterAlgorithm, EventBuffer


@compiled
def _rate_and_doubling(model: Any, request: Request) -> tuple[Array, Array]:
    """A guess at the rate of events, and twice the lag within which they are supercritical."""
    terms = model.ar.split_terms()
    lags = pairs.of_pair(terms[0], 0, 0).guess_time_scale() * 2.0 ** np.arange(-30, 50)
    masses = sum(pairs.for_all_pairs(lambda k: k.integral_to(lags), term) for term in terms)
    sizes = jnp.linalg.solve(
        jnp.eye(model.types) - jnp.moveaxis(masses, 2, 0), jnp.ones((len(lags), model.types, 1))
    )
    doubling = 2 * jnp.min(jnp.where(jnp.any(sizes < 0, axis=(1, 2)), lags, jnp.inf))
    return MultivariateIntensity.typical_rate(model, request), doubling


class TypedClusters(ClusterAlgorithm[Any]):
    """Immigrants of each type, and then the offspring of every event."""

    @classmethod
    def growth(cls, model: Any, request: Request) -> tuple[Scalar, Scalar]:
        return _rate_and_doubling(model, request)

    @property
    def steady(self) -> bool:
        return self.model.process_traits().homogeneous

    def carried(self) -> tuple[str, ...]:
        return ("types",) if self.model.process_traits().labels else ()

    def rows(self, key: Key, times: Array, origin: int, parents: Any) -> dict[str, Array]:
        types, parent_times = parents if isinstance(parents, tuple) else (0, parents)
        rows = {"times": times, "types": jnp.broadcast_to(types, times.shape).astype(int)}
        return rows | self.lineage(times, origin, parent_times)

    def inherit(self, buffer: EventBuffer, key: Key) -> tuple[EventBuffer, Any, Array]:
        past = None if self.request.past is None else parents_in(self.request)
        return buffer, past, self.request.onset

    def immigrants(
        self, buffer: EventBuffer, low: Array, high: Array
    ) -> tuple[EventBuffer, Required]:
        immigration, start, zero, required = (
            self.model.immigration,
            self.request.start,
            jnp.zeros(()),
            [],
        )
        if not isinstance(immigration, tuple):
            running = jnp.cumsum(immigration.rate)

            def pooled(positions: Array, key: Key) -> tuple[Array, Any]:
                shares = running[-1] * random.uniform(key, positions.shape)
                types = jnp.searchsorted(running[:-1], shares, side="right")
                return jnp.minimum(low + positions / running[-1], high), (types, jnp.nan)

            return self.stream(buffer, IMMIGRANT, zero, running[-1] * (high - low), pooled)[0], {}
        for index, part in enumerate(immigration):
            expected, locate, needed = part.invert_between(start, low, high, self.sizes)

            def place(at: Array, key: Any, locate: Any = locate, index: int = index) -> Any:
                return jnp.clip(locate(at), low, high), (index, jnp.nan)

            buffer = self.stream(buffer, IMMIGRANT, zero, expected, place)[0]
            required.append(needed)
        return buffer, merge(*required)

    def children(
        self, buffer: EventBuffer, term: Any, parents: Parents, low: Array, high: Array
    ) -> EventBuffer:
        """The children that these parents have within the segment, through one term."""
        types, amplitudes = self.model.types, pairs.amplitudes(term)
        # At unit amplitude, pairs of one shape share the work.
        unit = jnp.ones(1) if amplitudes.shape[2] == 1 else None

        def bounds(target: Array, source: Array, age: Array) -> Array:
            return pairs.of_pair(term, target, source, unit).integral_to(
                age + jnp.stack([low, high])
            )

        ends = jax.vmap(jax.vmap(bounds, (0, None, None)), (None, 0, 0))(
            jnp.arange(types), parents.sources, parents.ages
        )
        before, share = ends[..., 0], jnp.maximum(ends[..., 1] - ends[..., 0], 0.0)
        weights = parents.weights[:, None] * (
            1.0 if unit is None else amplitudes[:, :, 0].T[parents.sources]
        )
        running = jnp.cumsum(jnp.where(weights > 0, weights * share, 0.0))

        def place(positions: Array, key: Key) -> tuple[Array, Any]:
            slot = jnp.searchsorted(running[:-1], positions, side="right")
            pair = parent, target = slot // types, slot % types
            values = before[pair] + share[pair] * random.uniform(key, slot.shape)
            lag = jax.vmap(lambda i, j, value: pairs.of_pair(term, i, j, unit).inverse(value))(
                target, parents.sources[parent], values
            )
            born = -parents.ages[parent]
            return jnp.clip(born + lag, jnp.nextafter(low, high), high), (target, born)

        return self.stream(buffer, AR, jnp.zeros(()), running[-1], place)[0]

    def all_offspring(
        self, buffer: EventBuffer, rows: Any, waiting: Array, low: Array, high: Array
    ) -> EventBuffer:
        parents = Parents(-rows["times"], waiting * 1.0, rows["types"])
        for term in self.model.ar.split_terms():
            buffer = self.children(buffer, term, parents, low, high)
        return buffer

    def segment(
        self, buffer: EventBuffer, past: Any, last: Array, low: Array, high: Array
    ) -> tuple[EventBuffer, Array, Required]:
        buffer, required = self.immigrants(buffer, low, high)
        if past is not None:
            rows = {"times": -past.ages, "types": past.sources}
            buffer = self.all_offspring(buffer, rows, past.weights, low, high)
        return self.descendants(buffer, low, high), last, required
