"""The filter for records that leave nothing hidden on which the intensity hangs."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from pplx._data.padded import PaddedEvents
from pplx._numerics.scans import previous
from pplx._numerics.streaming import logs_and_spent
from pplx._numerics.truncation import Truncation, merge
from pplx._types import Key, Rows
from pplx.immigration._renewal import RenewalImmigration
from pplx.models._arma.filters.observed import (
    ClusterFilter,
    HiddenState,
    ObservedIntensity,
    excitation,
    positive_wait,
    split_by_cause,
)
from pplx.models._arma.parts import ARMAParts
from pplx.models._filter.base import Score
from pplx.models._filter.events import Filtered


def last_immigrant(padded: PaddedEvents, labels: Array) -> Rows:
    """The time of the last immigrant up to and including each row, or of the onset."""
    return lax.cummax(jnp.where(labels, padded.times, padded.times[0]))


def renewal_rates(
    hazard: RenewalImmigration, padded: PaddedEvents, labels: Array
) -> tuple[Rows, Rows]:
    """The hazard at each row and its integral over each gap, given which rows are immigrants."""
    since = previous(last_immigrant(padded, labels), padded.times[0])
    wait = padded.times - since
    spent = hazard.integral_to(wait)
    before = jnp.where(previous(labels), 0.0, previous(spent))
    return hazard.intensity_at(positive_wait(wait, padded)), spent - before


def _labels(padded: PaddedEvents) -> Array:
    return padded.columns.get("immigrants", padded.occurred)


class DirectFilter(ClusterFilter):
    """Sums the kernels over the past. With known immigrants, their labels are scored too."""

    name: ClassVar[str] = "exact sum over the past"

    def complete(
        self,
        model: ARMAParts,
        padded: PaddedEvents,
        known: ObservedIntensity,
        sizes: Truncation,
        key: Key,
    ) -> Filtered:
        weights = model.ma_term.weights(padded) * _labels(padded)
        ma, compensator, total, required = excitation(model.ma_term, padded, weights, sizes)
        immigration = known.immigration
        if model.is_renewal:
            immigration, waited = renewal_rates(model.immigration, padded, _labels(padded))
            compensator += waited
            total += jnp.sum(jnp.where(padded.inside, waited, 0.0))
        others = known.background + known.ar + ma
        return Filtered(
            intensity=immigration + others,
            compensator=known.compensator + compensator,
            required=merge(known.required, required),
            own=known.may_immigrate * immigration + known.may_descend * others,
            total=known.total + total,
            parts=split_by_cause(model, known, immigration=immigration, ma=ma),
        )

    def score(self, model: ARMAParts, padded: PaddedEvents, sizes: Truncation, key: Key) -> Score:
        plain = (
            "immigrants" not in padded.columns
            and model.background is None
            and not model.ar_term.varies
        )
        mixture = model.ar.as_mixture(padded.longest_lag, sizes) if plain and model.ar else None
        if mixture is None:
            return super().score(model, padded, sizes, key)
        flow = model.immigration.along_rows(padded, sizes)
        base = (
            model.immigration.intensity_at(padded.start)
            if model.immigration.is_constant
            else flow.intensity
        )
        logs, spent = logs_and_spent(base, mixture.amplitudes, mixture.rates, padded)
        value = logs - flow.total - spent @ (mixture.amplitudes / mixture.rates)
        return Score(value, jnp.zeros(()), merge(flow.required, mixture.required))

    def draw_hidden_state(
        self, model: ARMAParts, padded: PaddedEvents, state: Any, key: Key
    ) -> HiddenState:
        return HiddenState(
            padded.times - padded.span,
            model.ma_term.weights(padded) * _labels(padded),
            model.ar_term.weights(padded),
            last_immigrant(padded, _labels(padded))[-1] - padded.span,
        )
