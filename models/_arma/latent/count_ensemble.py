"""Markov chains over the times of the events inside their bins, with their labels and marks."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data.bins import bounds_of, uniform_times
from pplx._data.counts import Counts
from pplx._data.padded import PaddedEvents, bucket
from pplx._numerics.batching import map_batch, stack
from pplx._numerics.truncation import Truncation, refine
from pplx._types import Key
from pplx.models._arma.filters.observed import observed_intensity
from pplx.models._arma.latent.bin_times import move_times
from pplx.models._arma.latent.chains import Chains
from pplx.models._arma.latent.state import LatentState, complete_terms
from pplx.models._arma.parts import ARMAParts
from pplx.models._base.count_ensemble import CountChains


@compiled
def _move_lanes(
    model: ARMAParts,
    records: PaddedEvents,
    states: LatentState,
    bounds: Any,
    sizes: Truncation,
    key: Any,
) -> Any:
    def one(lane: Any) -> Any:
        record, state, bounds, key = lane
        state = jax.tree.map(lambda x: x[0], state)
        required = observed_intensity(model, record, sizes).required
        record, state = move_times(model, record, state, bounds, sizes, key)
        return (record, jax.tree.map(lambda x: x[None], state)), required

    return map_batch(one, (records, states, bounds, random.split(key, len(records.times))))


class TimeChains(CountChains):
    """Moves of the times alternate with the sweeps that a record of events would get."""

    def __init__(self, model: ARMAParts, lanes: list[Counts], sampler: str, key: Key) -> None:
        built = [self._lane(counts, random.fold_in(key, i)) for i, counts in enumerate(lanes)]
        records, self.bounds = stack(built)
        self.chains = Chains(model, records, 1, sampler, key)
        self.crowd = max(np.sum(c.all_counts**2.0) / max(c.all_counts.sum(), 1) for c in lanes)
        self.rate = max(c.all_counts.sum() / (c.end - c.start) for c in lanes)

    @staticmethod
    def rows(counts: Counts) -> int:
        return bucket(int(counts.all_counts.sum()) + 2)

    def _lane(self, counts: Counts, key: Key) -> tuple[PaddedEvents, Any]:
        rows, span = np.arange(self.rows(counts)), counts.end - counts.start
        times, low, high = (
            np.pad(x - counts.start, (1, len(rows) - 1 - len(x)), constant_values=(0.0, span))
            for x in (uniform_times(counts, key), *bounds_of(counts))
        )
        occurred = (rows > 0) & (rows <= counts.all_counts.sum())
        fields: Any = (times, np.diff(times, prepend=0.0), occurred, rows > 0, counts.start, 0.0)
        return PaddedEvents(*fields), (low, high)

    @staticmethod
    def row_terms(
        model: ARMAParts, padded: PaddedEvents, hidden: LatentState, sizes: Truncation
    ) -> Array:
        known = observed_intensity(model, padded, sizes)
        terms = complete_terms(model, padded, known, hidden, sizes)
        if model.ar is None or model.ar_term.latent:
            return terms.at[0].add(-known.total)
        # Each parent's part of the total is booked to its own row, which keeps the terms local.
        shares = model.ar_term.weights(padded) * model.ar.integrate_over_window(padded)
        return (terms - shares).at[0].add(shares.sum() - known.total)

    def advance(self, model: ARMAParts, sweeps: int, key: Key) -> tuple[PaddedEvents, LatentState]:
        chains = self.chains
        for sweep in range(sweeps):
            lanes = (model, chains.records, chains.advance(model, 1), self.bounds)
            move = partial(_move_lanes, *lanes, key=random.fold_in(key, sweep))
            (chains.records, chains.states), chains.sizes = refine(move, chains.sizes)
        self.sizes = chains.sizes
        return chains.records, jax.tree.map(lambda x: x[:, 0], chains.states)

    def reach(self, model: ARMAParts) -> float:
        return self.crowd + self.rate * float(_longest_lag(model, self.chains.records.times))


@compiled
def _longest_lag(model: ARMAParts, times: Array) -> Array:
    kernels = model.present_kernels().values()
    return jnp.nanmax(
        jnp.array([0.0, *(k.inverse(0.95 * k.integral_to(times.max())) for k in kernels)])
    )
