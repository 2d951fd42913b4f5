"""The filter for records that leave nothing hidden on which the intensity hangs."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from pplx._data.record import Record
from pplx._numerics.scans import previous
from pplx._numerics.sizes import Sizes, merge
from pplx._numerics.streaming import logs_and_spent
from pplx.models._cluster.known import (
    ClusterFilter,
    Known,
    Past,
    excitation,
    positive_wait,
    split_by_cause,
)
from pplx.models._filter import Design, Filtered, Rows, Score


def last_immigrant(record: Record, labels: Array) -> Rows:
    """The time of the last immigrant up to and including each row, or of the onset."""
    return lax.cummax(jnp.where(labels, record.times, record.times[0]))


def renewal_rates(hazard: Any, record: Record, labels: Array) -> tuple[Rows, Rows]:
    """The hazard at each row and its integral over each gap, given which rows are immigrants."""
    since = previous(last_immigrant(record, labels), record.times[0])
    wait = record.times - since
    spent = hazard._cumulative(wait)
    before = jnp.where(previous(labels), 0.0, previous(spent))
    return hazard._rate(positive_wait(wait, record)), spent - before


def _labels(record: Record) -> Array:
    return record.occurred if record.immigrants is None else record.immigrants


class Direct(ClusterFilter):
    """Sums the kernels over the past. With known immigrants, their labels are scored too."""

    name: ClassVar[str] = "exact sum over the past"

    def complete(
        self, model: Any, record: Record, known: Known, sizes: Sizes, key: PRNGKeyArray
    ) -> Filtered:
        weights = model._ma.weights(record) * _labels(record)
        ma, compensator, total, needs = excitation(model._ma, record, weights, sizes)
        immigration = known.immigration
        if model._renews:
            immigration, waited = renewal_rates(model.immigration, record, _labels(record))
            compensator += waited
            total += jnp.sum(jnp.where(record.inside, waited, 0.0))
        others = known.background + known.ar + ma
        return Filtered(
            intensity=immigration + others,
            compensator=known.compensator + compensator,
            needs=merge(known.needs, needs),
            own=known.may_immigrate * immigration + known.may_descend * others,
            total=known.total + total,
            parts=split_by_cause(model, known, immigration=immigration, ma=ma),
        )

    def score(self, model: Any, record: Record, sizes: Sizes, key: PRNGKeyArray) -> Score:
        plain = record.immigrants is None and model.background is None and not model._ar.varies
        mixture = model.ar._mixture(record.longest_lag, sizes) if plain and model.ar else None
        if mixture is None:
            return super().score(model, record, sizes, key)
        flow = model.immigration._flow(record, sizes)
        base = (
            model.immigration._rate(record.start) if model.immigration._constant else flow.intensity
        )
        logs, spent = logs_and_spent(base, mixture.amplitudes, mixture.rates, record)
        value = logs - flow.total - spent @ (mixture.amplitudes / mixture.rates)
        return Score(value, jnp.zeros(()), merge(flow.needs, mixture.needs))

    def design(self, model: Any, record: Record, sizes: Sizes) -> Design:
        """For a constant rate and a histogram kernel."""
        features, totals = model.ar._by_bin(record)
        features = jnp.column_stack([jnp.ones(len(features)), features])
        if record.immigrants is not None:
            features *= record.immigrants[:, None] == (jnp.arange(features.shape[1]) == 0)
        weights = jnp.append(model.immigration.rate, model.ar.masses)
        return Design(features, jnp.append(record.span, totals)[None], weights[None])

    def draw_past(self, model: Any, record: Record, state: Any, key: PRNGKeyArray) -> Past:
        return Past(
            record.times - record.span,
            model._ma.weights(record) * _labels(record),
            model._ar.weights(record),
            last_immigrant(record, _labels(record))[-1] - record.span,
        )
