"""The intensities that follow from a record alone, and the filters' base class.

`DirectFilter` serves where those and the labels in the record are all that is needed.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from pplx._data import Events, PaddedEvents
from pplx._numerics import Required, Truncation, WindowIntensity, merge, previous
from pplx._numerics.streaming import logs_and_compensator
from pplx._types import Key, RowMask, Rows, Scalar
from pplx.marks import GutenbergRichter
from pplx.models._arma.parts import ARMAParts, Excitation
from pplx.models._base import depend_on_past
from pplx.models._base.marks import completeness_of
from pplx.models._filter import Filter, Filtered, Layout, Score


class ObservedIntensity(NamedTuple):
    """A model's intensities along a record; zero for a part that is absent or has hidden state."""

    model: ARMAParts
    padded: PaddedEvents
    immigration: Rows
    background: Rows
    ar: Rows
    # One where the row may be an immigrant, or something else, and zero where it may not.
    # Derivatives with respect to these give the probabilities of the labels.
    may_immigrate: Rows
    may_descend: Rows
    compensator: Rows
    total: Scalar
    required: Required
    ma_share: Rows | float = 1.0  # of the MA intensity, that which has the row's own type

    def by_cause(self, **filtered: Rows) -> dict[str, Rows]:
        """The intensity of each part that the model has, given what a filter found of the rest."""
        parts = {"immigration": self.immigration, "background": self.background, "ar": self.ar}
        causes = ("immigration",) * (not self.model.hidden) + ("background", "ma", "ar")
        return {name: (parts | filtered)[name] for name in self.model.present_parts(causes)}

    def filtered(self, intensity: Rows, waited: Rows, parts: dict[str, Rows]) -> Filtered:
        """A filter's result, where `waited` is the hidden state's compensator in each gap."""
        total = self.total + jnp.sum(jnp.where(self.padded.inside, waited, 0.0))
        compensator = self.compensator + waited
        return Filtered(intensity, compensator, self.required, total=total, parts=parts)


class HiddenState(NamedTuple):
    """One draw of the hidden state at the end of a record, with times counted from that end."""

    ma_times: Rows
    ma_weights: Rows
    ar_times: Rows
    ar_weights: Rows
    last_immigrant: Scalar
    pending: Array | None = None  # offspring still to come, each after an exponential wait

    @classmethod
    def empty(cls) -> "HiddenState":
        nothing = jnp.zeros(1)
        return cls(nothing, nothing, nothing, nothing, nothing[0])

    @classmethod
    def of_events(cls, model: ARMAParts, padded: PaddedEvents) -> "HiddenState":
        """The record's events as AR parents, and nothing else."""
        weights = model.ar_term.weights(padded)
        return cls.empty()._replace(ar_times=padded.times - padded.span, ar_weights=weights)


def _absent(padded: PaddedEvents) -> WindowIntensity:
    zero = jnp.zeros_like(padded.times)
    return WindowIntensity(zero, zero, jnp.zeros(()), {})


def excitation(
    term: Excitation, padded: PaddedEvents, weights: Rows, sizes: Truncation
) -> WindowIntensity:
    """The sum of a term's kernel over parents with these weights."""
    if term.optional_kernel is None:
        return _absent(padded)
    intensity, compensator, required = term.kernel.sum_over_past(padded, weights, sizes)
    total = jnp.sum(weights * term.kernel.integrate_over_window(padded))
    return WindowIntensity(intensity, compensator, total, required)


def observed_intensity(
    model: ARMAParts, padded: PaddedEvents, sizes: Truncation
) -> ObservedIntensity:
    """All of a model's rates but the MA bursts, a renewal hazard and AR with unobserved marks."""
    zero, absent, term = jnp.zeros_like(padded.times), _absent(padded), model.ar_term
    pieces = [
        absent if model.is_renewal else model.poisson_immigration().along_rows(padded, sizes),
        absent if model.background is None else model.background.along_rows(padded, sizes),
        absent if term.latent else excitation(term, padded, term.weights(padded), sizes),
    ]
    (immigration, background, ar), compensators, totals, required = zip(*pieces, strict=True)
    labels = padded.columns.get("immigrants")
    may_immigrate = zero + (True if labels is None else labels)
    may_descend = zero + (True if labels is None else ~labels)
    rates = immigration, background, ar, may_immigrate, may_descend
    compensator, total = sum(compensators, zero), sum(totals, jnp.zeros(()))
    return ObservedIntensity(model, padded, *rates, compensator, total, merge(*required))


class ClusterFilter(Filter[ARMAParts]):
    """A filter of the ARMA family. It adds to the known rates those that depend on hidden state."""

    def layout(self, model: ARMAParts, events: Events) -> Layout:
        laws = model.mark_distributions().values()
        read = {"immigrants", *(law.column for law in laws)}
        columns = tuple(name for name in events.columns if name in read)
        columns = events.numeric_columns() if depend_on_past(laws) else columns
        breaks = model.list_jumps() if model.hidden else ()
        lead = 0.0
        if (model.hidden or model.is_renewal) and events.onset in events.history[:1]:
            # A process that begins with an event has had a moment in which to cause it.
            lead = 1e-12 * (events.end - events.onset)
        probes = tuple(t for t in breaks if events.onset < t < events.end)
        return Layout(columns, probes, lead, None, completeness_of(model.mark_distributions()))

    def run(self, model: ARMAParts, padded: PaddedEvents, sizes: Truncation, key: Key) -> Filtered:
        return self.complete(observed_intensity(model, padded, sizes), sizes, key)

    def score(self, model: ARMAParts, padded: PaddedEvents, sizes: Truncation, key: Key) -> Score:
        return self.score_given(observed_intensity(model, padded, sizes), sizes, key)

    def score_given(self, known: ObservedIntensity, sizes: Truncation, key: Key) -> Score:
        """The log-likelihood, given the known rates."""
        return self.complete(known, sizes, key).score(known.padded)

    @abc.abstractmethod
    def complete(self, known: ObservedIntensity, sizes: Truncation, key: Key) -> Filtered:
        """Filter the record, given the known rates."""

    @abc.abstractmethod
    def draw_hidden_state(
        self, model: ARMAParts, padded: PaddedEvents, state: Any, key: Key
    ) -> HiddenState:
        """Draw the hidden state at the record's end from `Filtered.state`."""


def last_immigrant(padded: PaddedEvents, labels: RowMask) -> Rows:
    """The time of the last immigrant up to and including each row, or of the onset."""
    return lax.cummax(jnp.where(labels, padded.times, padded.times[0]))


def renewal_rates(model: ARMAParts, padded: PaddedEvents, labels: RowMask) -> tuple[Rows, Rows]:
    """The hazard at each row and its integral over each gap, given which rows are immigrants."""
    wait = padded.times - previous(last_immigrant(padded, labels), padded.times[0])
    cumulative = model.renewal_hazard().integral_to(wait)
    before = jnp.where(previous(labels), 0.0, previous(cumulative))
    return model.renewal_hazard_at(wait, padded), cumulative - before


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
        logs, compensators = logs_and_compensator(base, amplitudes, rates, padded)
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


class ThinnedFilter(DirectFilter):
    """For a catalogue whose floor changes: the rate of the events that reach it."""

    def complete(self, known: ObservedIntensity, sizes: Truncation, key: Key) -> Filtered:
        law, floors = known.model.ar_marks, known.padded.floors
        assert isinstance(law, GutenbergRichter) and floors is not None
        return super().complete(known, sizes, key).thinned(1 - law.share_missed(floors))
