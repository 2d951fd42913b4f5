"""The hidden state of a record, and the likelihood of the record together with it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Bool, Float, Int

from pplx._data import PaddedEvents
from pplx._numerics import TINY, Required, Truncation, merge
from pplx._numerics.xla import searchsorted
from pplx._parameters import replace
from pplx._types import Key, Rows
from pplx.models._arma.filters.observed import ObservedIntensity, renewal_rates
from pplx.models._arma.parts import ARMAParts, ByTerm


class LatentState(NamedTuple):
    """One chain's state. A field is `None` where the model has no such thing to sample."""

    labels: Bool[Array, " rows"] | None  # which rows are immigrants
    ma_marks: Array | None  # of each row, as if it were an immigrant; or of each hidden immigrant
    ar_marks: Rows | None
    hidden: Float[Array, " capacity"] | None  # the hidden immigrants' times, sorted, then infinity

    def marked(self, name: str, weights: Array) -> Array:
        """The weights of `"ma"` or `"ar"` parents, times any unobserved marks."""
        marks = self.ma_marks if name == "ma" else self.ar_marks
        return weights if marks is None else weights * marks


def whole_record(padded: PaddedEvents, history_only: bool = False) -> PaddedEvents:
    """The record, or its history, on a window that begins with the process."""
    times = jnp.minimum(padded.times, 0.0) if history_only else padded.times
    return replace(
        padded,
        times=times - times[0],
        gaps=jnp.where(padded.inside & history_only, 0.0, padded.gaps),
        occurred=padded.occurred & ~(padded.inside & history_only),
        inside=jnp.arange(len(times)) > 0,
        start=padded.start + times[0],
    )


def first_state(model: ARMAParts, padded: PaddedEvents, key: Key) -> LatentState:
    """A random state in which no event lacks a cause."""
    shape, keys = padded.times.shape, random.split(key, 4)
    labels, hidden = padded.columns.get("immigrants"), None
    if labels is None and (model.ma is not None or model.is_renewal):
        share = 0.5 if model.ma is None else 0.7 / (1 + model.ma.integral_to(padded.span))
        chosen = (random.uniform(keys[0], shape) < share) | (jnp.cumsum(padded.occurred) == 1)
        if model.ma is not None:
            chosen |= padded.gaps > 4 * model.ma.lag_holding(0.5, padded.span)
        labels = chosen & padded.occurred
    if model.hidden:
        assert labels is not None and model.ma is not None
        lag = model.ma.inverse(random.uniform(keys[1], shape) * model.ma.integral_to(padded.times))
        times = jnp.clip(padded.times - jnp.fmin(lag, padded.times), 0.0, padded.times)
        hidden = jnp.sort(jnp.where(labels, times, jnp.inf))
        labels = None
    ma_marks = model.ma_term.draw_latent(keys[2], shape) if model.ma_term.latent else None
    ar_marks = model.ar_term.draw_latent(keys[3], shape) if model.ar_term.latent else None
    return LatentState(labels, ma_marks, ar_marks, hidden)


class Sources(NamedTuple):
    """The rows on which a kernel's parents lie, with their weights."""

    padded: PaddedEvents
    weights: Rows
    rows: Int[Array, " original"] | slice = slice(None)  # where the original rows are among these


def parents_of(name: str, model: ARMAParts, padded: PaddedEvents, latent: LatentState) -> Sources:
    """For `"ar"` every event, and for `"ma"` the immigrants. Hidden ones get rows of their own."""
    if name == "ar" or latent.hidden is None:
        weights = model.excitation_of(name).weights(padded)
        weights = weights if name == "ar" or latent.labels is None else weights * latent.labels
        return Sources(padded, latent.marked(name, weights))
    alive, hidden = jnp.isfinite(latent.hidden), jnp.minimum(latent.hidden, padded.span)
    rows = jnp.arange(len(padded.times)) + searchsorted(hidden, padded.times)
    slots = jnp.arange(len(hidden)) + searchsorted(padded.times, hidden, side="right")
    blank = jnp.zeros(len(rows) + len(slots))
    times = blank.at[rows].set(padded.times).at[slots].set(hidden)
    gaps, occurred = jnp.diff(times, prepend=times[0]), blank.at[slots].set(alive) > 0
    inside = jnp.arange(len(times)) > 0
    merged = PaddedEvents(times, gaps, occurred, inside, padded.start, padded.horizon)
    weights = latent.marked("ma", alive * model.ma_term.known_weight(padded.start + hidden))
    return Sources(merged, blank.at[slots].set(weights), rows)


class Causes(NamedTuple):
    """The intensities at each row given the hidden state, and each row's share of the integral."""

    immigration: Rows  # zero if the immigrants are hidden
    background: Rows
    ma: Rows
    ar: Rows
    compensator: Rows
    required: Required

    def explaining(self, latent: LatentState) -> Rows:
        """The intensity that explains a row which is not labelled an immigrant."""
        others = self.background + self.ma + self.ar
        return others + self.immigration if latent.labels is None else others


def excitations(
    known: ObservedIntensity, latent: LatentState, sizes: Truncation
) -> tuple[ByTerm, Required]:
    """The intensity of each kernel with sampled parents.

    Unless immigrants are hidden, the state may have first axes of draws.
    """
    rates, required = {}, []
    for name, kernel in known.model.kernels_with_latent_weights().items():
        parents = parents_of(name, known.model, known.padded, latent)
        intensity, needed = kernel.intensity_over_past(parents.padded, parents.weights, sizes)
        rates[name] = intensity[..., parents.rows]
        required.append(needed)
    return rates, merge(*required)


def causes(
    known: ObservedIntensity, latent: LatentState, sizes: Truncation, excited: ByTerm | None = None
) -> Causes:
    """Add to the known rates those that depend on the hidden state; `excited` may give some."""
    model, padded = known.model, known.padded
    zero = compensator = jnp.zeros_like(padded.times)
    rates, needed = excitations(known, latent, sizes) if excited is None else (excited, {})
    for name, kernel in model.kernels_with_latent_weights().items():
        parents = parents_of(name, model, padded, latent)
        shares = parents.weights * kernel.integrate_over_window(parents.padded)
        if parents.padded is not padded:
            shares = jnp.diff(jnp.cumsum(shares)[parents.rows], prepend=0.0)
        compensator += shares
    immigration = zero if model.hidden else known.immigration
    if model.is_renewal:
        assert latent.labels is not None
        immigration, waited = renewal_rates(model, padded, latent.labels)
        compensator += waited
    ma, ar = rates.get("ma", zero), rates.get("ar", known.ar)
    return Causes(immigration, known.background, ma, ar, compensator, merge(known.required, needed))


def complete_terms(known: ObservedIntensity, latent: LatentState, found: Causes) -> Rows:
    """The log-likelihood of a whole record and its hidden state, row by row, but `known.total`."""
    model, padded = known.model, known.padded
    own = found.explaining(latent)
    if latent.labels is not None:
        own = jnp.where(latent.labels, found.immigration, own)
    terms = jnp.log(jnp.where(padded.occurred, jnp.maximum(own, TINY), 1.0)) - found.compensator
    if latent.ar_marks is not None:
        densities = model.ar_term.latent_marks.log_pdf(latent.ar_marks)
        terms += jnp.where(padded.occurred, densities, 0.0)
    marks = 0.0 if latent.ma_marks is None else model.ma_term.latent_marks.log_pdf(latent.ma_marks)
    if latent.hidden is None:
        return terms if latent.labels is None else terms + jnp.where(latent.labels, marks, 0.0)
    hidden = jnp.minimum(latent.hidden, padded.span)
    rate = jnp.maximum(model.immigration.intensity_at(padded.start + hidden), TINY)
    each = jnp.where(jnp.isfinite(latent.hidden), jnp.log(rate) + marks, 0.0)
    return terms.at[searchsorted(padded.times, hidden)].add(each)
