"""What the filters of the ARMA family share: the rates that follow from the record alone."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pplx._data.record import Record
from pplx._numerics.sizes import Needs, Sizes, merge
from pplx.models._cluster.side import Side
from pplx.models._filter import Filter, Filtered, Layout, Rows, Score


class Known(NamedTuple):
    """Intensities at each row that hang on no hidden state; zero where a part is absent or does."""

    immigration: Rows
    background: Rows
    ar: Rows
    # One where the row may be an immigrant, or something else, and zero where it may not.
    # Derivatives with respect to these give the probabilities of the labels.
    may_immigrate: Rows
    may_descend: Rows
    compensator: Rows
    total: Float[Array, ""]
    needs: Needs


class Past(NamedTuple):
    """One draw of the hidden state at the end of a record, with times counted from that end."""

    ma_times: Rows
    ma_weights: Rows
    ar_weights: Rows
    last_immigrant: Array
    unborn: Array | None = None  # offspring still to come, each after an exponential wait
    ar_times: Rows | None = None  # if they are not the record's own, as for counts


def excitation(
    side: Side, record: Record, weights: Rows, sizes: Sizes
) -> tuple[Rows, Rows, Array, Needs]:
    """The intensity and compensator at each row, and the window's total, of weighted parents."""
    if side.kernel is None:
        return jnp.zeros_like(weights), jnp.zeros_like(weights), jnp.zeros(()), {}
    intensity, compensator, needs = side.kernel._excite(record, weights, sizes)
    return intensity, compensator, jnp.sum(weights * side.kernel._window_shares(record)), needs


def known_rates(model: Any, record: Record, sizes: Sizes) -> Known:
    """All of a model's rates but the MA bursts, a renewal hazard and AR with unobserved marks."""
    zero = jnp.zeros_like(record.times)
    absent: Any = (zero, zero, jnp.zeros(()), {})
    pieces: tuple[Any, Any, Any] = (
        absent if model._renews else model.immigration._flow(record, sizes),
        absent if model.background is None else model.background._flow(record, sizes),
        absent
        if model._ar.latent
        else excitation(model._ar, record, model._ar.weights(record), sizes),
    )
    (immigration, background, ar), compensators, totals, needs = zip(*pieces, strict=True)
    labels = record.immigrants
    return Known(
        immigration,
        background,
        ar,
        may_immigrate=zero + (True if labels is None else labels),
        may_descend=zero + (True if labels is None else ~labels),
        compensator=sum(compensators, zero),
        total=sum(totals, jnp.zeros(())),
        needs=merge(*needs),
    )


def split_by_cause(model: Any, known: Known, **hidden_parts: Rows) -> dict[str, Rows]:
    """The intensity of each part that the model has, given what a filter found of the rest."""
    parts = {"immigration": known.immigration, "background": known.background, "ar": known.ar}
    parts |= hidden_parts
    present = set(model._parts()) - ({"immigration"} if model.hidden else set())
    return {
        name: parts[name] for name in ("immigration", "background", "ma", "ar") if name in present
    }


def positive_wait(wait: Array, record: Record) -> Array:
    """A wait at which any hazard and its gradient are finite."""
    return jnp.where(wait > 0, wait, 1e-30 * record.longest_lag)


class ClusterFilter(Filter):
    """A filter of the ARMA family, which adds to the known rates what hangs on hidden state."""

    def layout(self, model: Any, events: Any) -> Layout:
        columns = ("marks",) * bool(model._observed_marks())
        columns += ("immigrants",) * ("immigrants" in events._columns)
        breaks = model._breaks() if model.hidden else ()
        lead = 0.0
        if (model.hidden or model._renews) and events._onset in events.history[:1]:
            # A process that begins with an event has had a moment in which to cause it.
            lead = 1e-12 * (events.end - events._onset)
        return Layout(columns, tuple(t for t in breaks if events._onset < t < events.end), lead)

    def run(self, model: Any, record: Record, sizes: Sizes, key: PRNGKeyArray) -> Filtered:
        return self.complete(model, record, known_rates(model, record, sizes), sizes, key)

    def score(self, model: Any, record: Record, sizes: Sizes, key: PRNGKeyArray) -> Score:
        return self.score_given(model, record, known_rates(model, record, sizes), sizes, key)

    def score_given(
        self, model: Any, record: Record, known: Known, sizes: Sizes, key: PRNGKeyArray
    ) -> Score:
        """The log-likelihood, given the known rates."""
        return self.complete(model, record, known, sizes, key).score(record)

    @abc.abstractmethod
    def complete(
        self, model: Any, record: Record, known: Known, sizes: Sizes, key: PRNGKeyArray
    ) -> Filtered:
        """Filter the record, given the known rates."""

    @abc.abstractmethod
    def draw_past(self, model: Any, record: Record, state: Any, key: PRNGKeyArray) -> Past:
        """Draw the hidden state at the record's end from `Filtered.state`."""
