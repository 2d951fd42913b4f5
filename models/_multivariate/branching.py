"""The cluster algorithm with types. New rows come with their types and parents' times."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, PRNGKeyArray

from pplx._compiled import compiled
from pplx._data.tree import AR, IMMIGRANT
from pplx._numerics.sizes import Needs, Sizes, merge
from pplx.models._cluster.branching import Branching, _Buffer, _Draw
from pplx.models._multivariate import pairs
from pplx.models._multivariate.process import MultivariateProcess, parents_in
from pplx.models._sequential.echoes import Parents
from pplx.models._simulator import Path, Request


@compiled
def _rate_and_doubling(model: Any, request: Request) -> tuple[Array, Array]:
    """A guess at the rate of events, and twice the lag within which they are supercritical."""
    terms = model.ar._terms()
    lags = pairs.of_pair(terms[0], 0, 0)._time_scale() * 2.0 ** np.arange(-30, 50)
    masses = sum(pairs.for_all_pairs(lambda k: k._cumulative(lags), term) for term in terms)
    sizes = jnp.linalg.solve(
        jnp.eye(model.types) - jnp.moveaxis(masses, 2, 0), jnp.ones((len(lags), model.types, 1))
    )
    doubling = 2 * jnp.min(jnp.where(jnp.any(sizes < 0, axis=(1, 2)), lags, jnp.inf))
    return MultivariateProcess.pace(model, request), doubling


class TypedBranching(Branching):
    """Immigrants of each type, and then the offspring of every event."""

    def pace(self, model: Any, request: Request) -> tuple[Array, Array]:
        return _rate_and_doubling(model, request)

    def draw(self, model: Any, request: Request, sizes: Sizes, key: PRNGKeyArray) -> Path:
        path = _TypedDraw(model, request, sizes).run(key, *self.pace(model, request))
        return path if model._labels() else path._replace(types=None)


class _TypedDraw(_Draw):
    @property
    def steady(self) -> bool:
        return self.model._homogeneous()

    @property
    def hidden(self) -> bool:
        return False

    def rows(self, key: PRNGKeyArray, times: Array, origin: int, parents: Any) -> dict[str, Array]:
        types, parent_times = parents if isinstance(parents, tuple) else (0, parents)
        rows = {"time": times, "type": jnp.broadcast_to(types, times.shape).astype(int)}
        return rows | self.lineage(times, origin, parent_times)

    def inherit(self, buffer: _Buffer, key: PRNGKeyArray) -> tuple[_Buffer, Any, Array]:
        past = None if self.request.past is None else parents_in(self.request)
        return buffer, past, self.request.onset

    def immigrants(self, buffer: _Buffer, low: Array, high: Array) -> tuple[_Buffer, Needs]:
        immigration, start, zero, needs = (
            self.model.immigration,
            self.request.start,
            jnp.zeros(()),
            [],
        )
        if not isinstance(immigration, tuple):
            running = jnp.cumsum(immigration.rate)

            def pooled(positions: Array, key: PRNGKeyArray) -> tuple[Array, Any]:
                shares = running[-1] * random.uniform(key, positions.shape)
                types = jnp.searchsorted(running[:-1], shares, side="right")
                return jnp.minimum(low + positions / running[-1], high), (types, jnp.nan)

            return self.stream(buffer, IMMIGRANT, zero, running[-1] * (high - low), pooled)[0], {}
        for index, part in enumerate(immigration):
            expected, locate, needed = part._arrivals(start, low, high, self.sizes)

            def place(at: Array, key: Any, locate: Any = locate, index: int = index) -> Any:
                return jnp.clip(locate(at), low, high), (index, jnp.nan)

            buffer = self.stream(buffer, IMMIGRANT, zero, expected, place)[0]
            needs.append(needed)
        return buffer, merge(*needs)

    def children(
        self, buffer: _Buffer, term: Any, parents: Parents, low: Array, high: Array
    ) -> _Buffer:
        """The children that these parents have within the segment, through one term."""
        types, amplitudes = self.model.types, pairs.amplitudes(term)
        # At unit amplitude, pairs of one shape share the work.
        unit = jnp.ones(1) if amplitudes.shape[2] == 1 else None

        def bounds(target: Array, source: Array, age: Array) -> Array:
            return pairs.of_pair(term, target, source, unit)._cumulative(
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

        def place(positions: Array, key: PRNGKeyArray) -> tuple[Array, Any]:
            slot = jnp.searchsorted(running[:-1], positions, side="right")
            pair = parent, target = slot // types, slot % types
            values = before[pair] + share[pair] * random.uniform(key, slot.shape)
            lag = jax.vmap(lambda i, j, value: pairs.of_pair(term, i, j, unit).inverse(value))(
                target, parents.sources[parent], values
            )
            born = -parents.ages[parent]
            return jnp.clip(born + lag, jnp.nextafter(low, high), high), (target, born)

        return self.stream(buffer, AR, jnp.zeros(()), running[-1], place)[0]

    def litters(
        self, buffer: _Buffer, rows: Any, waiting: Array, low: Array, high: Array
    ) -> _Buffer:
        parents = Parents(-rows["time"], waiting * 1.0, rows["type"])
        for term in self.model.ar._terms():
            buffer = self.children(buffer, term, parents, low, high)
        return buffer

    def segment(
        self, buffer: _Buffer, past: Any, last: Array, low: Array, high: Array
    ) -> tuple[_Buffer, Array, Needs]:
        buffer, needs = self.immigrants(buffer, low, high)
        if past is not None:
            rows = {"time": -past.ages, "type": past.sources}
            buffer = self.litters(buffer, rows, past.weights, low, high)
        return self.descendants(buffer, low, high), last, needs
