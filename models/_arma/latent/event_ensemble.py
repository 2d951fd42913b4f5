"""The ensemble of chains over what a record of events leaves hidden."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data.padded import PaddedEvents
from pplx._numerics.batching import map_batch, stack
from pplx._numerics.truncation import Truncation
from pplx._types import Key
from pplx.models._arma.filters.observed import observed_intensity
from pplx.models._arma.latent.chains import Chains
from pplx.models._arma.latent.state import LatentState, complete_terms, excitations, whole_record
from pplx.models._arma.parts import ARMAParts
from pplx.models._base.ensemble import BLOCK_ROWS, Ensemble, Sample

_whole_record = compiled(whole_record)


class _EventSample(Sample):
    records: tuple[PaddedEvents, ...]
    states: tuple[LatentState, ...]
    weights: tuple[np.ndarray, ...]
    sizes: tuple[Truncation, ...]

    def terms(self, model: ARMAParts) -> tuple[Array, Array]:
        shared, blocks = [], []
        for *lanes, sizes in zip(self.records, self.states, self.weights, self.sizes, strict=True):

            def one_record(lane: Any, sizes: Truncation = sizes) -> tuple[Array, Array]:
                record, states, weight = lane
                known = observed_intensity(model, record, sizes)

                def one_chain(
                    latent: LatentState, excited: dict[str, Array] | None = None
                ) -> Array:
                    terms = complete_terms(model, record, known, latent, sizes, excited)
                    return weight * terms.reshape(-1, BLOCK_ROWS).sum(axis=1)

                def chains(states: LatentState) -> Array:
                    if model.hidden:
                        # Hidden immigrants give each chain a band of its own.
                        return map_batch(one_chain, states)
                    return jax.vmap(one_chain)(states, excitations(model, record, states, sizes)[0])

                if len(record.times) > 2**14:
                    return -weight * known.total, lax.map(jax.checkpoint(chains), states)
                draws = len(jax.tree.leaves(states)[0])
                terms = chains(jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), states))
                return -weight * known.total, terms.reshape(draws, -1, terms.shape[-1])

            totals, terms = map_batch(one_record, tuple(lanes))
            shared.append(jnp.sum(totals))
            blocks.append(jnp.moveaxis(terms, 0, 2).reshape(*terms.shape[1:3], -1))
        return jnp.sum(jnp.stack(shared)), jnp.concatenate(blocks, axis=2)

    def signs(self) -> np.ndarray:
        pairs = zip(self.weights, self.records, strict=True)
        return np.concatenate(
            [np.repeat(np.asarray(w), r.times.shape[1] // BLOCK_ROWS) for w, r in pairs]
        )


def stacked_whole(records: list[tuple[PaddedEvents, bool]]) -> PaddedEvents:
    """Records of one shape, or just their histories, made whole and stacked for `Chains`."""
    whole = [_whole_record(*record) for record in records]
    return stack(whole)


@compiled
def _neighbours(model: ARMAParts, records: PaddedEvents) -> Array:
    """The mean number of events that lie within most of the reach of a sampled parent."""

    def count(padded: PaddedEvents) -> Array:
        lag = jnp.zeros(())
        for kernel in model.present_parts(
            ("ma", "ar") if model.ar_term.latent else ("ma",)
        ).values():
            lag = jnp.maximum(lag, kernel.lag_holding(0.95, padded.span))
        ahead = jnp.searchsorted(padded.times, padded.times + lag) - jnp.arange(len(padded.times))
        return jnp.sum(padded.occurred * jnp.minimum(ahead, padded.occurred.sum())) / jnp.maximum(
            padded.occurred.sum(), 1
        )

    return jnp.max(jax.vmap(count)(records))


class EventEnsemble(Ensemble):
    """Chains over labels, marks and hidden immigrants.

    The likelihood given a history is that of the whole record over that of the history, so a
    history gets chains of its own, whose terms are subtracted.
    """

    def __init__(self, model: ARMAParts, data: Any, chains: int, sampler: str, key: Key) -> None:
        groups: dict[Any, list[tuple[PaddedEvents, bool]]] = {}
        for events in data:
            record = model.filter_for(events).pad(model, events)
            group = groups.setdefault((len(record.times), tuple(record.columns)), [])
            group += [(record, False)] + [(record, True)] * (events.onset < events.start)
        self.weights = tuple(np.array([1.0 - 2 * past for _, past in g]) for g in groups.values())
        self.groups = [
            Chains(model, stacked_whole(group), chains, sampler, random.fold_in(key, index))
            for index, group in enumerate(groups.values())
        ]

    def draw(self, model: ARMAParts, burn_in: int, draws: int, spacing: int) -> Sample:
        states = []
        for group in self.groups:
            group.advance(model, burn_in)
            states.append(group.draws(model, draws, spacing))
        records, sizes = zip(*((group.records, group.sizes) for group in self.groups), strict=True)
        return _EventSample(records, tuple(states), self.weights, sizes)

    def dependence(self, model: ARMAParts) -> float:
        return max(2 * float(_neighbours(model, g.records)) / BLOCK_ROWS + 1 for g in self.groups)
