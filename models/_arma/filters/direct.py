"""The filter for records from which the intensity follows directly, with no hidden state."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax

from pplx._data.padded import PaddedEvents
from pplx._numerics.scans import previous
from pplx._numerics.streaming import logs_and_spent
from pplx._numerics.truncation import Truncation, merge
from pplx._types import Key, RowMask, Rows
from pplx.models._arma.filters.observed import (
    ClusterFilter,
    HiddenState,
    ObservedIntensity,
    excitation,
    positive_wait,
)
from pplx.models._arma.parts import ARMAParts
from pplx.models._filter.base import Score
from pplx.models._filter.events import Filtered


def last_immigrant(padded: PaddedEvents, labels: RowMask) -> Rows:
    """The time of the last immigrant up to and including each row, or of the onset."""
    return lax.cummax(jnp.where(labels, padded.times, padded.times[0]))


def renewal_rates(model: ARMAParts, padded: PaddedEvents, labels: RowMask) -> tuple[Rows, Rows]:
    """The hazard at each row and its integral over each gap, given which rows are immigrants."""
    wait = padded.times - previous(last_immigrant(padded, labels), padded.times[0])
    cumulative = model.renewal_hazard().integral_to(wait)
    before = jnp.where(previous(labels), 0.0, previous(cumulative))
    return model.immigration.intensity_at(positive_wait(wait, padded)), cumulative - before


def _labels(padded: PaddedEvents) -> RowMask:
    return padded.columns.get("immigrants", padded.occurred)


class DirectFilter(ClusterFilter):
    """Sums the kernels over the past. With known immigrants, their labels are scored too."""

    name: ClassVar[str] = "exact sum over the past"

    def complete(self, known: ObservedIntensity, sizes: Truncation, key: Key) -> Filtered:
        model, padded = known.model, known.padded
        weights = model.ma_term.weights(padded) * _labels(padded)
        ma, compensator, total, required = excitation(model.ma_term, padded, weights, sizes)
        immigration = known.immigration
        if model.is_renewal:
            immigration, waited = renewal_rates(model, padded, _labels(padded))
            compensator += waited
            total += jnp.sum(jnp.where(padded.inside, waited, 0.0))
        others = known.background + known.ar + ma
        return Filtered(
            intensity=immigration + others,
            compensator=known.compensator + compensator,
            required=merge(known.required, required),
            own=known.may_immigrate * immigration + known.may_descend * others,
            total=known.total + total,
            parts=known.by_cause(immigration=immigration, ma=ma),
        )

    def score(self, model: ARMAParts, padded: PaddedEvents, sizes: Truncation, key: Key) -> Score:
        plain = "immigrants" not in padded.columns and model.background is None
        kernel = model.ar if plain and not model.ar_term.varies else None
        mixture = None if kernel is None else kernel.as_mixture(padded.longest_lag, sizes)
        if mixture is None:
            return super().score(model, padded, sizes, key)
        part, (amplitudes, rates, required) = model.poisson_immigration(), mixture
        baseline = part.along_rows(padded, sizes)
        base = part.intensity_at(padded.start) if part.is_constant else baseline.intensity
        logs, compensators = logs_and_spent(base, amplitudes, rates, padded)
        value = logs - baseline.total - compensators @ (amplitudes / rates)
        return Score(value, jnp.zeros(()), merge(baseline.required, required))

    def draw_hidden_state(
        self, model: ARMAParts, padded: PaddedEvents, state: None, key: Key
    ) -> HiddenState:
        return HiddenState.of_events(model, padded)._replace(
            ma_times=padded.times - padded.span,
            ma_weights=model.ma_term.weights(padded) * _labels(padded),
            last_immigrant=last_immigrant(padded, _labels(padded))[-1] - padded.span,
        )
