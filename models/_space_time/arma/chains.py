"""Gibbs sampling of who is an immigrant, with every parent summed out.

Given the labels Z, an immigrant adds `log(immigration) - burst's mass` to the log-likelihood, and
any other event `log(AR intensity + MA intensity from the earlier immigrants)`. Both intensities
come from samples of the pairs, which are drawn anew at each E-step and checked against all pairs.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Bool, Float, Int

from pplx._compiled import Module, compiled
from pplx._data import Events, PaddedEvents, windows
from pplx._numerics import Required, Truncation, TruncationExceeded, refine
from pplx._types import Key, Rows, Scalar
from pplx.models._base import Ensemble, Model, Sample
from pplx.models._base.ensemble import BLOCK_ROWS, dependent_blocks
from pplx.models._space_time.arma.parts import BurstParts
from pplx.models._space_time.filter import PairFilter
from pplx.models._space_time.parts import with_weights
from pplx.models._space_time.sampled import (
    SAMPLE,
    SampledEvents,
    SampledFilter,
    pair_values,
    sampled_causes,
    sampled_masses,
    sampled_record,
)

Labels = Bool[Array, "rows chains"]
_ByChain = Float[Array, "rows chains"]
_CHILDREN_AT_ONCE = 8
_FEWEST_DRAWS, _MOST_DRAWS = 64, 2048
_CHECK_EVERY, _USES = 16, 25


class Causes(NamedTuple):
    """What the log-likelihood of a record and its labels is made of."""

    immigration: Rows  # the intensity at each event
    triggered: Rows  # and that of the AR terms
    values: Float[Array, " pairs"]  # and that from each MA parent, if it is an immigrant
    masses: Rows  # the expected offspring in each event's burst
    total: Scalar  # the compensator, without the bursts


class SampledPairs(Module):
    """A record without history, with a sample of its AR pairs and one of its MA pairs."""

    ar: SampledEvents
    ma: SampledEvents
    sizes: Truncation

    def causes(self, model: BurstParts) -> Causes:
        hawkes, bursts = SampledFilter().run(model, self.ar, self.sizes, None), model.bursts_alone()
        assert hawkes.parts is not None and hawkes.total is not None
        density, triggered = sampled_causes(model, self.ar)
        immigration = jnp.where(self.ar.scored, hawkes.parts["immigration"] * density, 0.0)
        masses = sampled_masses(bursts, self.ma)[0] * model.ma.integrate_over_window(self.ma)
        return Causes(immigration, triggered, pair_values(bursts, self.ma), masses, hawkes.total)

    def from_bursts(self, causes: Causes, labels: Labels) -> _ByChain:
        """The MA term's intensity at each event."""
        pairs = self.ma.pairs
        values = jnp.where(labels[pairs.parents], causes.values[:, None], 0.0)
        return jax.ops.segment_sum(values, pairs.children, len(labels), indices_are_sorted=True)

    def row_terms(self, causes: Causes, labels: Labels) -> _ByChain:
        offspring = causes.triggered[:, None] + self.from_bursts(causes, labels)
        own = jnp.where(labels, causes.immigration[:, None], offspring)
        return (
            jnp.log(jnp.where(self.ar.scored[:, None], own, 1.0)) - labels * causes.masses[:, None]
        )


class _ByParent(NamedTuple):
    """The MA pairs in the order of their parents, and where each row's children begin."""

    order: Int[Array, " pairs"]
    offsets: Int[Array, " rows+1"]


@compiled
def _sweeps(
    model: BurstParts, record: SampledPairs, by: _ByParent, labels: Labels, count: Array, key: Key
) -> Labels:
    """Draw each label in turn, given all the others."""
    causes, slots = record.causes(model), jnp.arange(_CHILDREN_AT_ONCE)
    children, values = (
        jnp.pad(x[by.order], (0, len(slots))) for x in (record.ma.pairs.children, causes.values)
    )
    alone = jnp.log(causes.immigration) - causes.masses
    last = jnp.max(record.ar.scored * jnp.arange(1, len(labels) + 1))

    def sweep(number: Array, labels: Labels) -> Labels:
        def visit(row: Array, state: tuple[Labels, _ByChain]) -> tuple[Labels, _ByChain]:
            def some_children(step: Array) -> tuple[Array, Array]:
                at = by.offsets[row] + step * len(slots)
                rows, own = (
                    lax.dynamic_slice_in_dim(x, at, len(slots)) for x in (children, values)
                )
                return rows, jnp.where(at + slots < by.offsets[row + 1], own, 0.0)[:, None]

            def gain(step: Array, odds: Array) -> Array:
                rows, own = some_children(step)
                without = jnp.maximum(rates[rows] - own * old, causes.triggered[rows, None])
                ratios = jnp.where(labels[rows] | (own == 0), 1.0, 1 + own / without)
                return odds + jnp.log(jnp.prod(ratios, axis=0))

            def update(step: Array, rates: _ByChain) -> _ByChain:
                rows, own = some_children(step)
                return rates.at[rows].add(own * (1.0 * new - old))

            labels, rates = state
            old, steps = labels[row], -((by.offsets[row] - by.offsets[row + 1]) // len(slots))
            odds = alone[row] - jnp.log(jnp.maximum(rates[row], causes.triggered[row]))
            new = thresholds[row] < lax.fori_loop(0, steps, gain, odds)
            rates = lax.fori_loop(0, steps * jnp.any(new != old), update, rates)
            return labels.at[row].set(new), rates

        thresholds = random.logistic(random.fold_in(key, number), labels.shape)
        rates = causes.triggered[:, None] + record.from_bursts(causes, labels)
        return lax.fori_loop(0, last, visit, (labels, rates))[0]

    return lax.fori_loop(0, count, sweep, labels)


@compiled
def _sampling_error(
    model: BurstParts, record: SampledPairs, padded: PaddedEvents, labels: Labels, sizes: Truncation
) -> tuple[Scalar, Required]:
    """About twice the nats that the sample costs, against all pairs and the exact boundary."""
    causes, label = record.causes(model), labels[:, 0]
    exact = PairFilter().run(model.bursts_alone(), with_weights(padded, 1.0 * label), sizes, None)
    assert exact.own is not None and exact.total is not None
    misses = (record.from_bursts(causes, labels[:, :1])[:, 0] - exact.own) / (
        causes.triggered + exact.own
    )
    squares = jnp.sum(jnp.where(padded.scored & ~label, misses, 0.0) ** 2)
    return squares + jnp.abs(exact.total - label @ causes.masses), exact.required


class Chains:
    """Chains over the labels of one record without history."""

    def __init__(self, model: BurstParts, events: Events, chains: int, key: Key) -> None:
        self.padded, self.key = PairFilter().pad(model, events), key
        self.ar = self.ma = events
        self.draws, self.renewals, self.uses = _FEWEST_DRAWS, 0, 0
        self.labels = jnp.asarray(np.tile(np.asarray(self.padded.scored)[:, None], chains))
        self.sizes = refine(partial(_immigration_sizes, model, self.padded), Truncation())[1]

    def _key(self) -> Key:
        self.key, key = random.split(self.key)
        return key

    def renew(self, model: BurstParts) -> None:
        """Sample the pairs at this model. More are drawn until their error is negligible."""
        self.ar = sampled_record(model, self.ar, _FEWEST_DRAWS, self._key())
        self.ma = sampled_record(model.bursts_alone(), self.ma, self.draws, self._key())
        self.record = SampledPairs(self.ar.cache[SAMPLE], self.ma.cache[SAMPLE], self.sizes)
        pairs, rows = jax.device_get(self.record.ma.pairs), len(self.labels)
        parents = np.where(pairs.factors > 0, pairs.parents, rows)
        order = np.argsort(parents, kind="stable")
        offsets = np.searchsorted(parents[order], np.arange(rows + 1))
        self.by_parent = _ByParent(jnp.asarray(order), jnp.asarray(offsets))
        self.renewals += 1
        if self.renewals % _CHECK_EVERY == 1:
            self.advance(model, 2)
            error = refine(
                partial(_sampling_error, model, self.record, self.padded, self.labels), self.sizes
            )[0]
            # A bias of so many nats in all moves an estimate by a tenth of its error at most.
            if error > 0.1 * len(self.ma) ** 0.5 + 0.01:
                if self.draws == _MOST_DRAWS:
                    raise TruncationExceeded(
                        f"An event has more than {_MOST_DRAWS} likely MA parents. Hold ma and "
                        "ma_spatial at a shorter scale and a smaller width."
                    )
                self.draws, self.renewals = 2 * self.draws, 0
                self.renew(model)

    def advance(self, model: BurstParts, sweeps: int) -> Labels:
        given = (self.record, self.by_parent, self.labels, jnp.asarray(sweeps), self._key())
        self.labels = _sweeps(model, *given)
        return self.labels

    def sample(self, model: BurstParts, burn_in: int, draws: int, spacing: int) -> Array:
        """Labels with the axes [draws, rows, chains]."""
        # A posterior takes one draw at a time, and stays near the model of the last sample.
        if draws > 1 or not self.uses % _USES:
            self.renew(model)
        self.uses += 1
        self.advance(model, burn_in)
        return jnp.asarray(np.stack([self.advance(model, spacing) for _ in range(draws)]))


@compiled
def _immigration_sizes(
    model: BurstParts, padded: PaddedEvents, sizes: Truncation
) -> tuple[None, Required]:
    return None, model.immigration.along_rows(padded, sizes).required


def whole_record(events: Events) -> Events:
    """The record with its history in the window."""
    return windows.cut(events, events.onset, events.end) if len(events.history) else events


class _LabelSample(Sample):
    records: tuple[SampledPairs, ...]
    labels: tuple[Array, ...]
    weights: tuple[float, ...]

    def terms(self, model: Model) -> tuple[Array, Array]:
        shared, blocks = jnp.zeros(()), []
        for record, labels, sign in zip(self.records, self.labels, self.weights, strict=True):
            causes = record.causes(cast(BurstParts, model))
            rows = lax.map(jax.checkpoint(partial(record.row_terms, causes)), labels)
            blocks.append(sign * rows.reshape(len(rows), -1, BLOCK_ROWS, rows.shape[2]).sum(axis=2))
            shared -= sign * causes.total
        return shared, jnp.concatenate(blocks, axis=1).swapaxes(1, 2)

    def signs(self) -> np.ndarray:
        return np.repeat(self.weights, [x.shape[1] // BLOCK_ROWS for x in self.labels])


class LabelEnsemble(Ensemble):
    """A history gets chains of its own, whose terms are subtracted from the whole record's."""

    def __init__(self, model: BurstParts, data: Sequence[Events], chains: int, key: Key) -> None:
        self.records = [whole_record(events) for events in data]
        pasts = [windows.cut(x, x.onset, x.start, holds_end=False) for x in data if len(x.history)]
        self.weights = (1.0,) * len(data) + (-1.0,) * len(pasts)
        each = enumerate([*self.records, *pasts])
        self.chains = [Chains(model, x, chains, random.fold_in(key, i)) for i, x in each]

    def draw(self, model: Model, burn_in: int, draws: int, spacing: int) -> Sample:
        assert isinstance(model, BurstParts)
        labels = tuple(x.sample(model, burn_in, draws, spacing) for x in self.chains)
        return _LabelSample(tuple(x.record for x in self.chains), labels, self.weights)

    def dependence(self, model: Model) -> float:
        assert isinstance(model, BurstParts)
        return max(dependent_blocks([model.ma], x.padded) for x in self.chains)
