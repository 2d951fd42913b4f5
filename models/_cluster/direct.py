"""The filter for records that leave nothing hidden on which the intensity hangs."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from pplx._data.record import Record
from pplx._numerics.scans import previous
from pplx._numerics.sizes import Sizes, merge
from pplx.models._cluster.known import (
    ClusterFilter,
    Known,
    Past,
    excitation,
    positive_wait,
    split_by_cause,
)
from pplx.models._filter import Filtered, Rows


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

    def draw_past(self, model: Any, record: Record, state: Any, key: PRNGKeyArray) -> Past:
        return Past(
            record.times - record.span,
            model._ma.weights(record) * _labels(record),
            model._ar.weights(record),
            last_immigrant(record, _labels(record))[-1] - record.span,
        )
