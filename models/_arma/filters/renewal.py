"""The exact filter on which event was the last immigrant, for renewal Hawkes processes."""

import math
from functools import partial
from typing import Any, ClassVar, TypeAlias

import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, Int

from pplx._data import PaddedEvents
from pplx._numerics import Truncation, power_of_two, previous, scan_chunks
from pplx._numerics.forward import Recursion, before_each, forward
from pplx._types import Key, Rows
from pplx.models._arma.filters.observed import ClusterFilter, HiddenState, ObservedIntensity
from pplx.models._arma.parts import ARMAParts
from pplx.models._filter import Filtered, checked_by_doubling

Table: TypeAlias = Float[Array, "rows band"]
# Each state's hazard and its integral over the gap; `occurred`; `may_immigrate`; the other rates.
_Row: TypeAlias = tuple[Array, ...]


class LastImmigrantFilter(ClusterFilter):
    """Keeps a weight on each of the last `band` events. Older ones count as impossible."""

    name: ClassVar[str] = "exact filter on the last immigrant"

    def sizes(self, model: ARMAParts, padded: PaddedEvents) -> Truncation:
        return self.search_sizes(model, len(padded.times))

    def search_sizes(self, model: ARMAParts, events: float) -> Truncation:
        # The longest run of offspring grows as the logarithm of the record's length.
        longer = math.log2(max(events, 2**14) / 2**14) if events < math.inf else 0.0
        return Truncation(band=Truncation.band + 16 * math.ceil(longer / 3.5))

    def complete(self, known: ObservedIntensity, sizes: Truncation, key: Key) -> Filtered:
        return checked_by_doubling(partial(renewal_filter, known), known.padded, sizes, "band")

    def draw_hidden_state(
        self, model: ARMAParts, padded: PaddedEvents, state: tuple[Array, Array], key: Key
    ) -> HiddenState:
        times, weights = state
        last = random.choice(key, times, p=weights) - padded.span
        return HiddenState.of_events(model, padded)._replace(last_immigrant=last)


def renewal_times(padded: PaddedEvents) -> tuple[Rows, Int[Array, " rows"]]:
    """The onset and then the events' times, and for each row the position of the last before it."""
    through = jnp.cumsum(padded.occurred)
    slots = jnp.where(padded.occurred, through, len(through))
    times = jnp.full_like(padded.times, padded.times[0]).at[slots].set(padded.times, mode="drop")
    return times, through - padded.occurred


def _least_exposure(row: _Row, alpha: Array) -> Array:
    """Survival is relative to the least exposed possible state, so a long gap cannot underflow."""
    return jnp.min(jnp.where(alpha > 0, row[1], jnp.inf))


def _survived(alpha: Array, exposure: Array, least: Array) -> Array:
    return alpha * jnp.exp(jnp.minimum(least - exposure, 300.0))


def _step(_: None, gauged: tuple[_Row, Array], alpha: Array) -> Array:
    (rate, exposure, occurred, may_immigrate, steady), least = gauged
    alpha = _survived(alpha, exposure, least)
    after = jnp.append(may_immigrate * (alpha @ rate), steady * alpha[:-1])
    return jnp.where(occurred, after, alpha)


def renewal_filter(
    known: ObservedIntensity, sizes: Truncation, tilts: tuple[Table, Table] | None = None
) -> Filtered:
    """Filter with one size of band. State b of a row: the b-th event before it last immigrated.

    `tilts` are added to the log of each state's hazard at the row and to the log of its survival
    over the gap. The log-likelihood's derivatives by them are the forward-backward weights.
    """
    model, padded, band = known.model, known.padded, sizes.band
    hazard, (renewals, latest) = model.renewal_hazard(), renewal_times(padded)

    def advance(alpha: Array, rows: tuple[Any, ...]) -> tuple[Array, tuple[Array, ...]]:
        now, before, tilts, *others = rows
        times, latest, occurred = (jnp.append(x[0], y) for x, y in zip(before, now, strict=True))
        # A first row for the one before the chunk, and a first column for each row's own event.
        since = renewals[jnp.maximum(latest[:, None] - jnp.arange(-1, band), 0)]
        waits = jnp.where(jnp.arange(band + 1) > 0, times[:, None] - since, 0.0)
        table = hazard.integral_to(waits)
        # The row before has the same integrals, moved along by one if it was an event.
        earlier = jnp.where(occurred[:-1, None], table[:-1, :-1], table[:-1, 1:])
        rate, exposure = model.renewal_hazard_at(waits[1:, 1:], padded), table[1:, 1:] - earlier
        if tilts is not None:
            rate, exposure = rate * jnp.exp(tilts[0]), exposure - tilts[1]
        recursion = Recursion(_step, _least_exposure)
        weights, after, least = forward(recursion, None, (rate, exposure, *others), alpha)
        alive = _survived(before_each(alpha, weights), exposure, least[:, None])
        return weights[-1], (least, alive.sum(axis=1), jnp.sum(alive * rate, axis=1), after)

    steady = known.may_descend * (known.background + known.ar)
    now = (padded.times, latest, padded.occurred)
    before = (previous(padded.times, padded.times[0]), previous(latest), previous(padded.occurred))
    rows = (now, before, tilts, padded.occurred, known.may_immigrate, steady)
    first, chunk = (jnp.arange(band) == 0) * 1.0, power_of_two(max(2**17 // band, 32))
    alpha, sums = scan_chunks(advance, first, rows, chunk)
    least, survival, renewing, after = sums
    immigration, waited = renewing / survival, least - jnp.log(survival)
    parts = known.by_cause(immigration=immigration)
    filtered = known.filtered(immigration + known.background + known.ar, waited, parts)
    candidates = renewals[jnp.maximum(latest[-1] - jnp.arange(band), 0)]
    return filtered._replace(own=after / survival, state=(candidates, alpha))
