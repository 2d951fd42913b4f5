"""The E-step, and the expected complete-data log-likelihood that the M-step climbs.

The probability of a cause is the derivative of the exact log-likelihood by the log of that cause's
rate. So one reverse pass through the filter gives the forward-backward weights.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data.record import Record
from pplx._numerics.band import Tiles, band_sum
from pplx._numerics.lanes import map_lanes
from pplx._numerics.sizes import Sizes
from pplx.inference._optimize.objective import Objective
from pplx.inference._optimize.transform import Coordinates, Point
from pplx.kernels._base import pair_intensity
from pplx.models._cluster.chains.latent import TINY
from pplx.models._cluster.direct import Direct
from pplx.models._cluster.known import known_rates, positive_wait, split_by_cause
from pplx.models._cluster.renewal import LastImmigrant, Table, renewal_filter, renewal_times
from pplx.models._filter import Rows
from pplx.models._likelihood import Likelihood


class Weights(NamedTuple):
    """What one record's E-step leaves for the M-step."""

    immigrant: Rows  # the probability that the row is an immigrant
    other: Rows  # that it is not
    unit: Rows  # `other`, for each unit of the intensity that could have caused it
    background: Rows
    children: dict[str, Rows]  # the expected number of each row's MA and AR offspring
    # That the b-th event before the row was the last immigrant: and the row is the next, or at all.
    renewals: tuple[Table, Table] | None


def _rates(filter: Any, model: Any, record: Record, sizes: Sizes) -> tuple[dict[str, Rows], Array]:
    """Each cause's intensity, and the integral of them all, but for a hazard of unknown age."""
    known = known_rates(model, record, sizes)
    if isinstance(filter, LastImmigrant):
        return split_by_cause(model, known), known.total
    filtered: Any = Direct().complete(model, record, known, sizes, random.key(0))
    return filtered.parts, filtered.total


def _not_immigration(rates: dict[str, Rows]) -> Rows:
    others = (rate for name, rate in rates.items() if name != "immigration")
    return sum(others, jnp.zeros_like(rates["immigration"]))


def _parent_weights(model: Any, name: str, record: Record) -> Rows:
    weights = getattr(model, f"_{name}").weights(record)
    return weights * record.immigrants if name == "ma" else weights


def _weigh(filter: Any, model: Any, record: Record, sizes: Sizes) -> Weights:
    known, rows = known_rates(model, record, sizes), len(record.times)

    def value(factors: Array, tilts: Any) -> Array:
        tilted = known._replace(
            may_immigrate=known.may_immigrate * factors[0],
            may_descend=known.may_descend * factors[1],
        )
        if tilts is None:
            filtered = filter.complete(model, record, tilted, sizes, random.key(0))
        else:
            filtered = renewal_filter(model, record, tilted, sizes.band, tilts)
        return filtered.log_likelihood(record)

    tilts = (jnp.zeros((rows, sizes.band)),) * 2 if isinstance(filter, LastImmigrant) else None
    (immigrant, other), renewals = jax.grad(value, (0, 1))(jnp.ones((2, rows)), tilts)
    rates = _rates(filter, model, record, sizes)[0]
    unit = other / jnp.maximum(_not_immigration(rates), TINY)

    def children(name: str, kernel: Any) -> Rows:
        weights = _parent_weights(model, name, record)
        return weights * jax.grad(lambda w: unit @ kernel._excite(record, w, sizes)[0])(weights)

    offspring = {name: children(name, k) for name, k in model._parts(("ma", "ar")).items()}
    return Weights(immigrant, other, unit, unit * known.background, offspring, renewals)


def _each_record(function: Callable[..., Any], likelihood: Likelihood, *extras: Any) -> list[Any]:
    """`function(filter, record, *extra)` on every record; results of one shape stay stacked."""
    groups = zip(likelihood.filters, likelihood.stacked, likelihood.records, *extras, strict=True)
    return [
        map_lanes(lambda lane, filter=filter: function(filter, *lane), lanes)  # type: ignore[misc]
        if stacked
        else function(filter, *lanes)
        for filter, stacked, *lanes in groups
    ]


@compiled
def weigh(likelihood: Likelihood, model: Any, sizes: Sizes) -> list[Weights]:
    """The E-step."""
    return _each_record(lambda filter, record: _weigh(filter, model, record, sizes), likelihood)


def _weighted_logs(weights: Array, rates: Array) -> Array:
    return jnp.sum(weights * jnp.log(jnp.where(weights != 0, jnp.maximum(rates, TINY), 1.0)))


def _waits(hazard: Any, record: Record, renewals: tuple[Table, Table]) -> Array:
    """The expected log density of the waits between immigrants, the last of them censored."""
    ended, running = renewals
    times, latest = renewal_times(record)
    since = times[jnp.maximum(latest[:, None] - jnp.arange(ended.shape[1]), 0)]
    wait = record.times[:, None] - since
    # A gap's exposure is a difference of two integrals; those that cancel are gathered first.
    following = jnp.pad(running[1:], ((0, 1), (0, 1)))
    stopped = running - jnp.where(record.occurred[:, None], following[:, 1:], following[:, :-1])
    logs = _weighted_logs(ended, hazard._rate(positive_wait(wait, record)))
    return logs - jnp.sum(stopped * hazard._cumulative(wait))


def _pair_logs(part: tuple[Any, Any, Array], tiles: Tiles) -> Array:
    """The earlier kernel, which weighs each pair, times the log of the new one."""
    new, old, memory = part
    weight = pair_intensity((old, memory), tiles)
    rate = new._rate(jnp.where(weight > 0, tiles.lag, memory / 2))
    return weight * jnp.log(jnp.maximum(rate, TINY))


def _parents(model: Any, old: Any, record: Record, weights: Weights) -> Array:
    """The expected log intensity with which each event's own parent caused it."""
    total = jnp.zeros(())
    for name, kernel in model._parts(("ma", "ar")).items():
        before = getattr(old, name)
        memory = before._memory_within(record.longest_lag)
        sources = _parent_weights(old, name, record)
        total += weights.unit @ band_sum(
            _pair_logs, (kernel, before, memory), sources, record, memory
        )
        total += _weighted_logs(weights.children[name], _parent_weights(model, name, record))
    return total


class Expected(Objective):
    """The complete-data log-likelihood, averaged over the missing data as `old` sees them."""

    events: Any
    coordinates: Coordinates
    likelihood: Likelihood
    sizes: Sizes
    weights: list[Weights]
    old: Any  # `None` if only the immigrant labels count as missing

    def __call__(self, point: Point) -> Array:
        model: Any = self.coordinates._unpack(point)

        def one(filter: Any, record: Record, weights: Weights) -> Array:
            rates, total = _rates(filter, model, record, self.sizes)
            if weights.renewals is None:
                value = _weighted_logs(weights.immigrant, rates["immigration"]) - total
            else:
                value = _waits(model.immigration, record, weights.renewals) - total
            if self.old is None:
                return value + _weighted_logs(weights.other, _not_immigration(rates))
            if "background" in rates:
                value += _weighted_logs(weights.background, rates["background"])
            return value + _parents(model, self.old, record, weights)

        values = _each_record(one, self.likelihood, self.weights)
        marks = self.likelihood.marks(model) if model._mark_parameters() else 0.0
        return sum(map(jnp.sum, values), marks - model._penalty())
