"""The E-step, and the expected complete-data log-likelihood that the M-step maximises.

The probability of a cause is the derivative of the exact log-likelihood by the log of that cause's
rate. So one reverse pass through the filter gives the forward-backward weights.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data.padded import PaddedEvents
from pplx._numerics.band import Tiles, band_sum
from pplx._numerics.special import TINY
from pplx._numerics.truncation import Truncation
from pplx._types import Rows, Scalar
from pplx.immigration._renewal import RenewalImmigration
from pplx.kernels._base import pair_intensity
from pplx.models._arma.filters.direct import DirectFilter
from pplx.models._arma.filters.observed import observed_intensity, positive_wait, split_by_cause
from pplx.models._arma.filters.renewal import (
    LastImmigrantFilter,
    Table,
    renewal_filter,
    renewal_times,
)
from pplx.models._arma.parts import ARMAParts
from pplx.models._base.capabilities import ExpectedLogLikelihood
from pplx.models._base.likelihood import Likelihood


class Responsibilities(NamedTuple):
    """What one record's E-step leaves for the M-step."""

    immigrant: Rows  # the probability that the row is an immigrant
    other: Rows  # that it is not
    unit: Rows  # `other`, for each unit of the intensity that could have caused it
    background: Rows
    children: dict[str, Rows]  # the expected number of each row's MA and AR offspring
    # That the b-th event before the row was the last immigrant: and the row is the next, or at all.
    renewals: tuple[Table, Table] | None


def _rates(
    filter: Any, model: ARMAParts, padded: PaddedEvents, sizes: Truncation
) -> tuple[dict[str, Rows], Array]:
    """Each cause's intensity, and the integral of them all, but for a hazard of unknown age."""
    known = observed_intensity(model, padded, sizes)
    if isinstance(filter, LastImmigrantFilter):
        return split_by_cause(model, known), known.total
    filtered: Any = DirectFilter().complete(model, padded, known, sizes, random.key(0))
    return filtered.parts, filtered.total


def _not_immigration(rates: dict[str, Rows]) -> Rows:
    others = (rate for name, rate in rates.items() if name != "immigration")
    return sum(others, jnp.zeros_like(rates["immigration"]))


def _parent_weights(model: ARMAParts, name: str, padded: PaddedEvents) -> Rows:
    weights = model.excitation_of(name).weights(padded)
    return weights * padded.columns["immigrants"] if name == "ma" else weights


def _weigh(
    filter: Any, model: ARMAParts, padded: PaddedEvents, sizes: Truncation
) -> Responsibilities:
    known, rows = observed_intensity(model, padded, sizes), len(padded.times)

    def value(factors: Array, tilts: Any) -> Array:
        tilted = known._replace(
            may_immigrate=known.may_immigrate * factors[0],
            may_descend=known.may_descend * factors[1],
        )
        if tilts is None:
            filtered = filter.complete(model, padded, tilted, sizes, random.key(0))
        else:
            filtered = renewal_filter(model, padded, tilted, sizes.band, tilts)
        return filtered.score(padded).value

    tilts = (
        (jnp.zeros((rows, sizes.band)),) * 2 if isinstance(filter, LastImmigrantFilter) else None
    )
    (immigrant, other), renewals = jax.grad(value, (0, 1))(jnp.ones((2, rows)), tilts)
    rates = _rates(filter, model, padded, sizes)[0]
    unit = other / jnp.maximum(_not_immigration(rates), TINY)

    def children(name: str, kernel: Any) -> Rows:
        weights = _parent_weights(model, name, padded)
        return weights * jax.grad(lambda w: unit @ kernel.sum_over_past(padded, w, sizes)[0])(
            weights
        )

    offspring = {name: children(name, k) for name, k in model.present_kernels().items()}
    return Responsibilities(immigrant, other, unit, unit * known.background, offspring, renewals)


@compiled
def responsibilities(
    likelihood: Likelihood, model: ARMAParts, sizes: Truncation
) -> list[Responsibilities]:
    """The E-step on every record."""
    return likelihood.map(lambda filter, padded: _weigh(filter, model, padded, sizes))


def _weighted_logs(weights: Array, rates: Array) -> Array:
    return jnp.sum(weights * jnp.log(jnp.where(weights != 0, jnp.maximum(rates, TINY), 1.0)))


def _waits(
    hazard: RenewalImmigration, padded: PaddedEvents, renewals: tuple[Table, Table]
) -> Array:
    """The expected log density of the waits between immigrants, the last of them censored."""
    ended, running = renewals
    times, latest = renewal_times(padded)
    since = times[jnp.maximum(latest[:, None] - jnp.arange(ended.shape[1]), 0)]
    wait = padded.times[:, None] - since
    # A gap's exposure is a difference of two integrals; those that cancel are gathered first.
    following = jnp.pad(running[1:], ((0, 1), (0, 1)))
    stopped = running - jnp.where(padded.occurred[:, None], following[:, 1:], following[:, :-1])
    logs = _weighted_logs(ended, hazard.intensity_at(positive_wait(wait, padded)))
    return logs - jnp.sum(stopped * hazard.integral_to(wait))


def _pair_logs(part: tuple[Any, Any, Array], tiles: Tiles) -> Array:
    """The earlier kernel, which weighs each pair, times the log of the new one."""
    new, old, memory = part
    weight = pair_intensity((old, memory), tiles)
    rate = new.intensity_at(jnp.where(weight > 0, tiles.lag, memory / 2))
    return weight * jnp.log(jnp.maximum(rate, TINY))


def _parents(model: ARMAParts, old: Any, padded: PaddedEvents, weights: Responsibilities) -> Array:
    """The expected log intensity with which each event's own parent caused it."""
    total = jnp.zeros(())
    for name, kernel in model.present_kernels().items():
        before = getattr(old, name)
        memory = before.memory_within(padded.longest_lag)
        sources = _parent_weights(old, name, padded)
        total += weights.unit @ band_sum(
            _pair_logs, (kernel, before, memory), sources, padded, memory
        )
        total += _weighted_logs(weights.children[name], _parent_weights(model, name, padded))
    return total


class CompleteDataExpectation(ExpectedLogLikelihood):
    """The complete-data log-likelihood, averaged over the missing data as `old` sees them."""

    sizes: Truncation
    weights: list[Responsibilities]
    old: Any  # `None` if only the immigrant labels count as missing

    def __call__(self, model: ARMAParts, likelihood: Likelihood) -> Scalar:
        def one(filter: Any, padded: PaddedEvents, weights: Responsibilities) -> Array:
            rates, total = _rates(filter, model, padded, self.sizes)
            if weights.renewals is None:
                value = _weighted_logs(weights.immigrant, rates["immigration"]) - total
            else:
                value = _waits(model.immigration, padded, weights.renewals) - total
            if self.old is None:
                return value + _weighted_logs(weights.other, _not_immigration(rates))
            if "background" in rates:
                value += _weighted_logs(weights.background, rates["background"])
            return value + _parents(model, self.old, padded, weights)

        return sum(map(jnp.sum, likelihood.map(one, self.weights)), jnp.zeros(()))
