"""The multivariate Hawkes process, event by event."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from pplx._numerics.sizes import Needs, Sizes, merge
from pplx.models._multivariate import pairs
from pplx.models._sequential.echoes import Parents, echo_of, longest_sliver
from pplx.models._sequential.inflow import Inflow, joint_ceiling, mean_rate
from pplx.models._sequential.process import Channels, Event, Process
from pplx.models._simulator import Request


def _parts(model: Any) -> tuple[Any, ...]:
    """Parts whose rates, put end to end, are one for each type."""
    return model.immigration if isinstance(model.immigration, tuple) else (model.immigration,)


def parents_in(request: Request) -> Parents:
    """The events of the request's past."""
    if (record := request.past) is None or record.types is None:
        return Parents(jnp.zeros(1), jnp.zeros(1), jnp.zeros(1, int))
    return Parents(record.span - record.times, record.occurred * 1.0, record.types.astype(int))


class MultivariateProcess(Process):
    """The channels are the types, and the state is that of each term's echo."""

    def __init__(self, model: Any, request: Request, sizes: Sizes, horizon: Array) -> None:
        super().__init__(model, request, sizes, horizon)
        self.echoes = [
            echo_of(
                pairs.for_all_pairs(lambda k: k, term), pairs.variety(term), self.horizon, sizes
            )
            for term in model.ar._terms()
        ]

    @staticmethod
    def pace(model: Any, request: Request) -> Array:
        rates = jnp.stack([mean_rate(part, request) for part in model._immigrations()])
        masses, total = jnp.minimum(pairs.masses(model.ar), 1e3), jnp.sum(rates)
        steady = jnp.linalg.solve(jnp.eye(model.types) - masses, rates)
        return jnp.where(jnp.all(steady >= 0), jnp.minimum(jnp.sum(steady), 50 * total), 2 * total)

    def begin(self, key: PRNGKeyArray) -> list[Any]:
        return [echo.begin(parents_in(self.request)) for echo in self.echoes]

    def cover(self, start: Array, end: Array, bounded: bool) -> Needs:
        self.inflows = [
            Inflow(part, self.request, self.sizes, start, end, bounded)
            for part in _parts(self.model)
        ]
        return merge(*(inflow.needs for inflow in self.inflows))

    def _each(self, state: list[Any]) -> Any:
        return zip(self.echoes, state, strict=True)

    def rates(self, state: list[Any], now: Array, wait: Array) -> Channels:
        immigration = jnp.hstack([inflow.rate(now + wait) for inflow in self.inflows])
        return immigration + sum(echo.rates(own, wait) for echo, own in self._each(state))

    def spent(self, state: list[Any], now: Array, low: Array, high: Array) -> Channels:
        immigration = jnp.hstack([inflow.spent(now, low, high) for inflow in self.inflows])
        return immigration + sum(echo.spent(own, low, high) for echo, own in self._each(state))

    def ceiling(self, state: list[Any], now: Array, low: Array, high: Array) -> tuple[Array, Array]:
        bound, high = joint_ceiling(self.inflows, now, low, high)
        return bound + sum(echo.ceiling(own, low) for echo, own in self._each(state)), high

    def sliver(self, state: list[Any]) -> Array | None:
        return longest_sliver([echo.sliver for echo in self.echoes])

    def aged(self, state: list[Any], now: Array, wait: Array) -> list[Any]:
        return [echo.aged(own, wait) for echo, own in self._each(state)]

    def struck(
        self, state: list[Any], now: Array, channel: Array, key: PRNGKeyArray
    ) -> tuple[list[Any], Event]:
        after = [echo.struck(own, jnp.ones(()), channel) for echo, own in self._each(state)]
        return after, Event(type=channel if self.model._labels() else None)

    def needs(self, state: list[Any]) -> Needs:
        return merge(*(echo.needs(own) for echo, own in self._each(state)))
