"""The E-step, and the expected complete-data log-likelihood that the M-step maximises.

The probability of a cause is the derivative of the exact log-likelihood by the log of that cause's
rate. So one reverse pass through the filter gives the forward-backward weights.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data import PaddedEvents
from pplx._numerics import TINY, Truncation
from pplx._numerics.band import Tiles, band_sum
from pplx._types import Rows, Scalar
from pplx.kernels._base import Kernel, pair_intensity
from pplx.models._arma.filters.observed import (
    ClusterFilter,
    DirectFilter,
    ObservedIntensity,
    observed_intensity,
)
from pplx.models._arma.filters.renewal import (
    LastImmigrantFilter,
    Table,
    renewal_filter,
    renewal_times,
)
from pplx.models._arma.parts import ARMAParts, ByTerm
from pplx.models._base import ExpectedLogLikelihood, Likelihood, Model


class Responsibilities(NamedTuple):
    """What one record's E-step leaves for the M-step."""

    immigrant: Rows  # the probability that the row is an immigrant
    other: Rows  # that it is not
    unit: Rows  # `other`, for each unit of the intensity that could have caused it
    background: Rows
    children: ByTerm  # the expected number of each row's MA and AR offspring
    # That the b-th event before the row was the last immigrant: and the row is the next, or at all.
    renewals: tuple[Table, Table] | None


def _rates(
    filter: ClusterFilter, known: ObservedIntensity, sizes: Truncation
) -> tuple[dict[str, Rows], Scalar]:
    """Each cause's intensity, and the integral of them all, but for a hazard of unknown age."""
    if isinstance(filter, LastImmigrantFilter):
        return known.by_cause(), known.total
    filtered = DirectFilter().complete(known, sizes, random.key(0))
    assert filtered.parts is not None and filtered.total is not None
    return filtered.parts, filtered.total


def _not_immigration(rates: dict[str, Rows]) -> Rows:
    others = (rate for name, rate in rates.items() if name != "immigration")
    return sum(others, jnp.zeros_like(rates["immigration"]))


def _parent_weights(model: ARMAParts, name: str, padded: PaddedEvents) -> Rows:
    weights = model.excitation_of(name).weights(padded)
    return weights * padded.columns["immigrants"] if name == "ma" else weights


def _weigh(
    model: ARMAParts, sizes: Truncation, filter: ClusterFilter, padded: PaddedEvents
) -> Responsibilities:
    known, rows = observed_intensity(model, padded, sizes), len(padded.times)

    def value(factors: Array, tilts: tuple[Table, Table] | None) -> Array:
        immigrate, descend = known.may_immigrate * factors[0], known.may_descend * factors[1]
        tilted = known._replace(may_immigrate=immigrate, may_descend=descend)
        if tilts is None:
            return filter.complete(tilted, sizes, random.key(0)).score(padded).value
        return renewal_filter(tilted, sizes, tilts).score(padded).value

    renewal = isinstance(filter, LastImmigrantFilter)
    tilts = (jnp.zeros((rows, sizes.band)),) * 2 if renewal else None
    (immigrant, other), renewals = jax.grad(value, (0, 1))(jnp.ones((2, rows)), tilts)
    rates = _rates(filter, known, sizes)[0]
    unit = other / jnp.maximum(_not_immigration(rates), TINY)

    def children(name: str, kernel: Kernel) -> Rows:
        weights = _parent_weights(model, name, padded)
        gradient = jax.grad(lambda w: unit @ kernel.sum_over_past(padded, w, sizes)[0])
        return weights * gradient(weights)

    offspring = {name: children(name, k) for name, k in model.present_kernels().items()}
    return Responsibilities(immigrant, other, unit, unit * known.background, offspring, renewals)


@compiled
def responsibilities(
    likelihood: Likelihood, model: ARMAParts, sizes: Truncation
) -> list[Responsibilities]:
    """The E-step on every record."""
    return likelihood.map(partial(_weigh, model, sizes))


def _weighted_logs(weights: Array, rates: Array) -> Array:
    return jnp.sum(weights * jnp.log(jnp.where(weights != 0, jnp.maximum(rates, TINY), 1.0)))


def _waits(model: ARMAParts, padded: PaddedEvents, renewals: tuple[Table, Table]) -> Array:
    """The expected log density of the waits between immigrants, the last of them censored."""
    ended, running = renewals
    times, latest = renewal_times(padded)
    since = times[jnp.maximum(latest[:, None] - jnp.arange(ended.shape[1]), 0)]
    wait = padded.times[:, None] - since
    # A gap's exposure is a difference of two integrals; those that cancel are gathered first.
    following = jnp.pad(running[1:], ((0, 1), (0, 1)))
    stopped = running - jnp.where(padded.occurred[:, None], following[:, 1:], following[:, :-1])
    logs = _weighted_logs(ended, model.renewal_hazard_at(wait, padded))
    return logs - jnp.sum(stopped * model.renewal_hazard().integral_to(wait))


def _pair_logs(part: tuple[Kernel, Kernel, Scalar], tiles: Tiles) -> Array:
    """The earlier kernel, which weighs each pair, times the log of the new one."""
    new, old, memory = part
    weight = pair_intensity((old, memory), tiles)
    rate = new.intensity_at(jnp.where(weight > 0, tiles.lag, memory / 2))
    return weight * jnp.log(jnp.maximum(rate, TINY))


def _parents(
    model: ARMAParts, old: ARMAParts, padded: PaddedEvents, weights: Responsibilities
) -> Array:
    """The expected log intensity with which each event's own parent caused it."""
    total = jnp.zeros(())
    for name, kernel in model.present_kernels().items():
        before = old.excitation_of(name).kernel
        memory = before.memory_within(padded.longest_lag)
        sources, part = _parent_weights(old, name, padded), (kernel, before, memory)
        total += weights.unit @ band_sum(_pair_logs, part, sources, padded, memory)
        total += _weighted_logs(weights.children[name], _parent_weights(model, name, padded))
    return total


class CompleteDataExpectation(ExpectedLogLikelihood):
    """The complete-data log-likelihood, averaged over the missing data as `old` sees them."""

    sizes: Truncation
    weights: list[Responsibilities]
    old: ARMAParts | None  # `None` if only the immigrant labels count as missing

    def __call__(self, model: Model, likelihood: Likelihood) -> Scalar:
        assert isinstance(model, ARMAParts)

        def one(filter: ClusterFilter, padded: PaddedEvents, weights: Responsibilities) -> Scalar:
            rates, total = _rates(filter, observed_intensity(model, padded, self.sizes), self.sizes)
            if weights.renewals is None:
                value = _weighted_logs(weights.immigrant, rates["immigration"]) - total
            else:
                value = _waits(model, padded, weights.renewals) - total
            if self.old is None:
                return value + _weighted_logs(weights.other, _not_immigration(rates))
            if "background" in rates:
                value += _weighted_logs(weights.background, rates["background"])
            return value + _parents(model, self.old, padded, weights)

        return sum(map(jnp.sum, likelihood.map(one, self.weights)), jnp.zeros(()))
