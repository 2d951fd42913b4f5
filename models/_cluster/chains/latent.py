"""The hidden state of a record, and the likelihood of the record together with it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from pplx._data.record import Record
from pplx._numerics.sizes import Needs, Sizes, merge
from pplx._parameters import replace
from pplx.models._cluster.direct import renewal_rates
from pplx.models._cluster.known import Known
from pplx.models._filter import Rows

# Stands in for an intensity of zero, so that a chain can find its way out of an impossible state.
TINY = 1e-200


class Latent(NamedTuple):
    """One chain's state. A field is `None` where the model has no such thing to sample."""

    labels: Bool[Array, " rows"] | None  # which rows are immigrants
    ma_marks: Array | None  # of each row, as if it were an immigrant; or of each hidden immigrant
    ar_marks: Rows | None
    hidden: Float[Array, " capacity"] | None  # the hidden immigrants' times, sorted, then infinity


def whole_record(record: Record, history_only: bool = False) -> Record:
    """The record, or its history, on a window that begins with the process."""
    times = jnp.minimum(record.times, 0.0) if history_only else record.times
    return replace(
        record,
        times=times - times[0],
        gaps=jnp.where(record.inside & history_only, 0.0, record.gaps),
        occurred=record.occurred & ~(record.inside & history_only),
        inside=jnp.arange(len(times)) > 0,
        start=record.start + times[0],
    )


def first_state(model: Any, record: Record, key: PRNGKeyArray) -> Latent:
    """A random state in which no event lacks a cause."""
    shape, keys = record.times.shape, random.split(key, 4)
    labels, hidden = record.immigrants, None
    if labels is None and (model.ma is not None or model._renews):
        share = 0.5 if model.ma is None else 0.7 / (1 + model.ma._cumulative(record.span))
        chosen = (random.uniform(keys[0], shape) < share) | (jnp.cumsum(record.occurred) == 1)
        if model.ma is not None:
            chosen |= record.gaps > 4 * model.ma._lag_holding(0.5, record.span)
        labels = chosen & record.occurred
    if model.hidden:
        assert labels is not None
        lag = model.ma.inverse(random.uniform(keys[1], shape) * model.ma._cumulative(record.times))
        times = jnp.clip(record.times - jnp.fmin(lag, record.times), 0.0, record.times)
        hidden = jnp.sort(jnp.where(labels, times, jnp.inf))
        labels = None
    marks = [
        side.draw_latent(key, shape) if side.latent else None
        for side, key in ((model._ma, keys[2]), (model._ar, keys[3]))
    ]
    return Latent(labels, marks[0], marks[1], hidden)


class Parents(NamedTuple):
    """The rows on which a kernel's parents lie, with their weights."""

    record: Record
    weights: Rows
    rows: Any = slice(None)  # where the original rows are among these


def _times(weights: Rows, factor: Array | None) -> Rows:
    return weights if factor is None else weights * factor


def ar_parents(model: Any, record: Record, latent: Latent) -> Parents:
    """Every event, with its mark."""
    return Parents(record, _times(model._ar.weights(record), latent.ar_marks))


def ma_parents(model: Any, record: Record, latent: Latent) -> Parents:
    """The immigrants, with their marks; hidden ones are merged into the record."""
    if latent.hidden is None:
        weights = _times(_times(model._ma.weights(record), latent.labels), latent.ma_marks)
        return Parents(record, weights)
    alive, hidden = jnp.isfinite(latent.hidden), jnp.minimum(latent.hidden, record.span)
    rows = jnp.arange(len(record.times)) + jnp.searchsorted(hidden, record.times)
    slots = jnp.arange(len(hidden)) + jnp.searchsorted(record.times, hidden, side="right")
    blank = jnp.zeros(len(rows) + len(slots))
    times = blank.at[rows].set(record.times).at[slots].set(hidden)
    merged = Record(
        times=times,
        gaps=jnp.diff(times, prepend=times[0]),
        occurred=blank.at[slots].set(alive) > 0,
        inside=jnp.arange(len(times)) > 0,
        start=record.start,
        horizon=record.horizon,
    )
    weights = _times(alive * model._ma.known_weight(record.start + hidden), latent.ma_marks)
    return Parents(merged, blank.at[slots].set(weights), rows)


class Causes(NamedTuple):
    """The intensities at each row given the hidden state, and each row's share of the integral."""

    immigration: Rows  # zero if the immigrants are hidden
    background: Rows
    ma: Rows
    ar: Rows
    spent: Rows
    needs: Needs

    def explaining(self, latent: Latent) -> Rows:
        """The intensity that explains a row which is not labelled an immigrant."""
        others = self.background + self.ma + self.ar
        return others + self.immigration if latent.labels is None else others


def _sampled_parents(model: Any, record: Record, latent: Latent) -> dict[str, Parents]:
    finders = {"ma": ma_parents} if model.ma is not None else {}
    finders |= {"ar": ar_parents} if model._ar.latent else {}
    return {name: find(model, record, latent) for name, find in finders.items()}


def excitations(
    model: Any, record: Record, latent: Latent, sizes: Sizes
) -> tuple[dict[str, Array], Needs]:
    """The intensity of each kernel with sampled parents. Unless immigrants are hidden, the state
    may have first axes of draws."""
    rates, needs = {}, []
    for name, parents in _sampled_parents(model, record, latent).items():
        intensity, needed = getattr(model, name)._excited(parents.record, parents.weights, sizes)
        rates[name] = intensity[..., parents.rows]
        needs.append(needed)
    return rates, merge(*needs)


def causes(
    model: Any,
    record: Record,
    known: Known,
    latent: Latent,
    sizes: Sizes,
    excited: dict[str, Array] | None = None,
) -> Causes:
    """Add to the known rates those that hang on the hidden state; `excited` may give some."""
    zero = spent = jnp.zeros_like(record.times)
    excited, needs = excitations(model, record, latent, sizes) if excited is None else (excited, {})
    rates = {"ma": zero, "ar": known.ar} | excited
    for name, parents in _sampled_parents(model, record, latent).items():
        shares = parents.weights * getattr(model, name)._window_shares(parents.record)
        if parents.record is not record:
            shares = jnp.diff(jnp.cumsum(shares)[parents.rows], prepend=0.0)
        spent += shares
    immigration = zero if model.hidden else known.immigration
    if model._renews:
        assert latent.labels is not None
        immigration, waited = renewal_rates(model.immigration, record, latent.labels)
        spent += waited
    return Causes(
        immigration, known.background, rates["ma"], rates["ar"], spent, merge(known.needs, needs)
    )


def complete_terms(
    model: Any,
    record: Record,
    known: Known,
    latent: Latent,
    sizes: Sizes,
    excited: dict[str, Array] | None = None,
) -> Rows:
    """The log-likelihood of a whole record and its hidden state, row by row, but `known.total`."""
    found = causes(model, record, known, latent, sizes, excited)
    own = found.explaining(latent)
    if latent.labels is not None:
        own = jnp.where(latent.labels, found.immigration, own)
    terms = jnp.log(jnp.where(record.occurred, jnp.maximum(own, TINY), 1.0)) - found.spent
    if latent.ar_marks is not None:
        terms += jnp.where(record.occurred, model.ar_marks._log_density(latent.ar_marks), 0.0)
    marks = 0.0 if latent.ma_marks is None else model.ma_marks._log_density(latent.ma_marks)
    if latent.hidden is None:
        return terms if latent.labels is None else terms + jnp.where(latent.labels, marks, 0.0)
    hidden = jnp.minimum(latent.hidden, record.span)
    rate = jnp.maximum(model.immigration._rate(record.start + hidden), TINY)
    each = jnp.where(jnp.isfinite(latent.hidden), jnp.log(rate) + marks, 0.0)
    return terms.at[jnp.searchsorted(record.times, hidden)].add(each)
