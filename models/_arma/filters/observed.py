"""What the filters of the ARMA family share: the rates that follow from the record alone."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from pplx._data.padded import PaddedEvents
from pplx._numerics.truncation import Required, Truncation, merge
from pplx._types import Key, Rows
from pplx.models._arma.parts import ARMAParts, Excitation
from pplx.models._base.marks import depend_on_past
from pplx.models._filter.base import Score
from pplx.models._filter.events import Filter, Filtered, Layout


class ObservedIntensity(NamedTuple):
    """Intensities at each row that depend on no hidden state; zero where a part is absent or does."""

    immigration: Rows
    background: Rows
    ar: Rows
    # One where the row may be an immigrant, or something else, and zero where it may not.
    # Derivatives with respect to these give the probabilities of the labels.
    may_immigrate: Rows
    may_descend: Rows
    compensator: Rows
    total: Float[Array, ""]
    required: Required


class HiddenState(NamedTuple):
    """One draw of the hidden state at the end of a record, with times counted from that end."""

    ma_times: Rows
    ma_weights: Rows
    ar_weights: Rows
    last_immigrant: Array
    unborn: Array | None = None  # offspring still to come, each after an exponential wait
    ar_times: Rows | None = None  # if they are not the record's own, as for counts


def excitation(
    side: Excitation, padded: PaddedEvents, weights: Rows, sizes: Truncation
) -> tuple[Rows, Rows, Array, Required]:
    """The intensity and compensator at each row, and the window's total, of weighted parents."""
    if side.optional_kernel is None:
        return jnp.zeros_like(weights), jnp.zeros_like(weights), jnp.zeros(()), {}
    intensity, compensator, required = side.kernel.sum_over_past(padded, weights, sizes)
    return (
        intensity,
        compensator,
        jnp.sum(weights * side.kernel.integrate_over_window(padded)),
        required,
    )


def observed_intensity(
    model: ARMAParts, padded: PaddedEvents, sizes: Truncation
) -> ObservedIntensity:
    """All of a model's rates but the MA bursts, a renewal hazard and AR with unobserved marks."""
    zero = jnp.zeros_like(padded.times)
    absent: Any = (zero, zero, jnp.zeros(()), {})
    pieces: tuple[Any, Any, Any] = (
        absent if model.is_renewal else model.immigration.along_rows(padded, sizes),
        absent if model.background is None else model.background.along_rows(padded, sizes),
        absent
        if model.ar_term.latent
        else excitation(model.ar_term, padded, model.ar_term.weights(padded), sizes),
    )
    (immigration, background, ar), compensators, totals, required = zip(*pieces, strict=True)
    labels = padded.columns.get("immigrants")
    return ObservedIntensity(
        immigration,
        background,
        ar,
        may_immigrate=zero + (True if labels is None else labels),
        may_descend=zero + (True if labels is None else ~labels),
        compensator=sum(compensators, zero),
        total=sum(totals, jnp.zeros(())),
        required=merge(*required),
    )


def split_by_cause(
    model: ARMAParts, known: ObservedIntensity, **hidden_parts: Rows
) -> dict[str, Rows]:
    """The intensity of each part that the model has, given what a filter found of the rest."""
    parts = {"immigration": known.immigration, "background": known.background, "ar": known.ar}
    parts |= hidden_parts
    present = set(model.present_parts()) - ({"immigration"} if model.hidden else set())
    return {
        name: parts[name] for name in ("immigration", "background", "ma", "ar") if name in present
    }


def positive_wait(wait: Array, padded: PaddedEvents) -> Array:
    """A wait at which any hazard and its gradient are finite."""
    return jnp.where(wait > 0, wait, 1e-30 * padded.longest_lag)


class ClusterFilter(Filter):
    """A filter of the ARMA family, which adds to the known rates what depends on hidden state."""

    def layout(self, model: ARMAParts, events: Any) -> Layout:
        laws = model.mark_distributions().values()
        read = {"immigrants", *(law.column for law in laws)}
        columns = tuple(name for name in events.columns if name in read)
        columns = events.numeric_columns() if depend_on_past(laws) else columns
        breaks = model.list_jumps() if model.hidden else ()
        lead = 0.0
        if (model.hidden or model.is_renewal) and events.onset in events.history[:1]:
            # A process that begins with an event has had a moment in which to cause it.
            lead = 1e-12 * (events.end - events.onset)
        return Layout(columns, tuple(t for t in breaks if events.onset < t < events.end), lead)

    def run(self, model: ARMAParts, padded: PaddedEvents, sizes: Truncation, key: Key) -> Filtered:
        return self.complete(model, padded, observed_intensity(model, padded, sizes), sizes, key)

    def score(self, model: ARMAParts, padded: PaddedEvents, sizes: Truncation, key: Key) -> Score:
        return self.score_given(model, padded, observed_intensity(model, padded, sizes), sizes, key)

    def score_given(
        self,
        model: ARMAParts,
        padded: PaddedEvents,
        known: ObservedIntensity,
        sizes: Truncation,
        key: Key,
    ) -> Score:
        """The log-likelihood, given the known rates."""
        return self.complete(model, padded, known, sizes, key).score(padded)

    @abc.abstractmethod
    def complete(
        self,
        model: ARMAParts,
        padded: PaddedEvents,
        known: ObservedIntensity,
        sizes: Truncation,
        key: Key,
    ) -> Filtered:
        """Filter the record, given the known rates."""

    @abc.abstractmethod
    def draw_hidden_state(
        self, model: ARMAParts, padded: PaddedEvents, state: Any, key: Key
    ) -> HiddenState:
        """Draw the hidden state at the record's end from `Filtered.state`."""
