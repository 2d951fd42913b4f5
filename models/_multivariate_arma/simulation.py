"""The cluster algorithm for a multivariate ARMA process."""

from typing import cast

import jax.numpy as jnp
from jax import random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data.tree import BACKGROUND, IMMIGRANT, MA
from pplx._numerics import Required, merge
from pplx._numerics.xla import searchsorted
from pplx._types import Columns, Key, Scalar
from pplx.immigration import Constant
from pplx.models._base import Request
from pplx.models._multivariate.parts import MultivariateParts, Parents
from pplx.models._multivariate.simulation import (
    Parentage,
    TypedClusters,
    mean_rates,
    rate_and_doubling,
)
from pplx.models._multivariate_arma.filter import SharedShockFilter
from pplx.models._multivariate_arma.parts import SharedShockParts
from pplx.models._simulation.cluster import EventBuffer, OffspringMasses


@compiled
def _growth(model: SharedShockParts, request: Request) -> tuple[Array, Array]:
    rates = {path: mean_rates(parts, request) for path, parts in model.by_type().items()}
    shocks = model.shock_rate() if model.hidden else rates["immigration"].sum()
    return rate_and_doubling(model, sum(rates.values(), shocks * jnp.minimum(model.ma.mass, 1e3)))


class SharedShockClusters(TypedClusters):
    """The buffer also holds which events are immigrants."""

    model: SharedShockParts

    @classmethod
    def growth(cls, model: MultivariateParts, request: Request) -> tuple[Scalar, Scalar]:
        return _growth(cast(SharedShockParts, model), request)

    def rows(self, key: Key, times: Array, origin: int, parents: Parentage | float) -> Columns:
        if origin == MA:
            running = jnp.cumsum(self.model.type_shares())[:-1]
            types = searchsorted(running, random.uniform(key, times.shape), side="right")
            parents = (types, cast(Array, parents))
        rows = super().rows(key, times, origin, parents)
        return rows | {"immigrant": jnp.full(times.shape, origin == IMMIGRANT)}

    def inherit(self, buffer: EventBuffer, key: Key) -> tuple[EventBuffer, Parents | None, Array]:
        if self.request.past is not None:
            pending = cast(SharedShockFilter, self.request.filter).pending.draw_pending(
                self.request.state, key
            )
            buffer = self.pending_offspring(buffer, MA, pending, self.model.ma.scale)
        return super().inherit(buffer, key)

    def immigrants(
        self, buffer: EventBuffer, low: Array, high: Array
    ) -> tuple[EventBuffer, Required]:
        model, required = self.model, []
        immigration = Constant(model.shock_rate()[None]) if model.hidden else model.immigration
        for parts, origin in ((immigration, IMMIGRANT), (model.background, BACKGROUND)):
            if parts is not None:
                buffer, needed = self.poisson(buffer, parts, origin, low, high)
                required.append(needed)
        return buffer, merge(*required)

    def all_offspring(
        self, buffer: EventBuffer, rows: Columns, waiting: Array, low: Array, high: Array
    ) -> EventBuffer:
        if (immigrant := rows.get("immigrant")) is not None:  # the history's bursts are pending
            kernel, times = self.model.burst_kernel(), rows["times"]
            masses = OffspringMasses.between(kernel, times, 1.0 * (waiting & immigrant), low, high)
            buffer = self.offspring_of(
                buffer, MA, kernel, masses, lambda parents, key: times[parents]
            )
            waiting = waiting & ~(immigrant & self.hidden)
        return super().all_offspring(buffer, rows, waiting, low, high)
