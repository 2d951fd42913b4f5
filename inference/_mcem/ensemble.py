"""The E-step as Monte Carlo EM sees it, and its form for records of events."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Float, PRNGKeyArray

from pplx._compiled import Module, compiled
from pplx._data.record import Record
from pplx._numerics.lanes import map_lanes
from pplx._numerics.sizes import Sizes
from pplx.models._cluster.chains.ensemble import Chains
from pplx.models._cluster.chains.latent import Latent, complete_terms, excitations, whole_record
from pplx.models._cluster.known import known_rates

_BLOCK = 32
_whole_record = compiled(whole_record)


class Sample(Module):
    """Draws of the missing data, from every chain."""

    @abc.abstractmethod
    def terms(self, model: Any) -> tuple[Array, Float[Array, "draws chains blocks"]]:
        """The complete-data log-likelihood: a part that all draws share, and the rest by block.

        Blocks are consecutive stretches of the data, or just one.
        """

    def signs(self) -> np.ndarray | float:
        """-1 for the blocks of a likelihood that is subtracted, as a history's is."""
        return 1.0


class Ensemble(abc.ABC):
    """Chains over the missing data, which are carried on as the parameters move."""

    @abc.abstractmethod
    def draw(self, model: Any, burn_in: int, draws: int, spacing: int) -> Sample:
        """After `burn_in` sweeps, so many draws, each `spacing` sweeps after the one before."""

    def dependence(self, model: Any) -> float:
        """Over how many blocks the missing data hang together, given the observed."""
        return np.inf


class _EventSample(Sample):
    records: tuple[Record, ...]
    states: tuple[Latent, ...]
    weights: tuple[np.ndarray, ...]
    sizes: tuple[Sizes, ...]

    def terms(self, model: Any) -> tuple[Array, Array]:
        shared, blocks = [], []
        for *lanes, sizes in zip(self.records, self.states, self.weights, self.sizes, strict=True):

            def one_record(lane: Any, sizes: Sizes = sizes) -> tuple[Array, Array]:
                record, states, weight = lane
                known = known_rates(model, record, sizes)

                def one_chain(latent: Latent, excited: dict[str, Array] | None = None) -> Array:
                    terms = complete_terms(model, record, known, latent, sizes, excited)
                    return weight * terms.reshape(-1, _BLOCK).sum(axis=1)

                def chains(states: Latent) -> Array:
                    if model.hidden:
                        # Hidden immigrants give each chain a band of its own.
                        return map_lanes(one_chain, states)
                    return jax.vmap(one_chain)(states, excitations(model, record, states, sizes)[0])

                if len(record.times) > 2**14:
                    return -weight * known.total, lax.map(jax.checkpoint(chains), states)
                draws = len(jax.tree.leaves(states)[0])
                terms = chains(jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), states))
                return -weight * known.total, terms.reshape(draws, -1, terms.shape[-1])

            totals, terms = map_lanes(one_record, tuple(lanes))
            shared.append(jnp.sum(totals))
            blocks.append(jnp.moveaxis(terms, 0, 2).reshape(*terms.shape[1:3], -1))
        return jnp.sum(jnp.stack(shared)), jnp.concatenate(blocks, axis=2)

    def signs(self) -> np.ndarray:
        pairs = zip(self.weights, self.records, strict=True)
        return np.concatenate(
            [np.repeat(np.asarray(w), r.times.shape[1] // _BLOCK) for w, r in pairs]
        )


def stacked_whole(records: list[tuple[Record, bool]]) -> Record:
    """Records of one shape, or just their histories, made whole and stacked for `Chains`."""
    whole = [_whole_record(*record) for record in records]
    return jax.device_put(jax.tree.map(lambda *x: np.stack(x), *whole))


@compiled
def _neighbours(model: Any, records: Record) -> Array:
    """The mean number of events that lie within most of the reach of a sampled parent."""

    def count(record: Record) -> Array:
        lag = jnp.zeros(())
        for kernel in model._parts(("ma", "ar") if model._ar.latent else ("ma",)).values():
            lag = jnp.maximum(lag, kernel._lag_holding(0.95, record.span))
        ahead = jnp.searchsorted(record.times, record.times + lag) - jnp.arange(len(record.times))
        return jnp.sum(record.occurred * jnp.minimum(ahead, record.occurred.sum())) / jnp.maximum(
            record.occurred.sum(), 1
        )

    return jnp.max(jax.vmap(count)(records))


class EventEnsemble(Ensemble):
    """Chains over labels, marks and hidden immigrants.

    The likelihood given a history is that of the whole record over that of the history, so a
    history gets chains of its own, whose terms are subtracted.
    """

    def __init__(self, model: Any, data: Any, chains: int, sampler: str, key: PRNGKeyArray) -> None:
        groups: dict[Any, list[tuple[Record, bool]]] = {}
        for events in data:
            record = model._filter(events).record(model, events)
            group = groups.setdefault((len(record.times), record.immigrants is None), [])
            group += [(record, False)] + [(record, True)] * (events._onset < events.start)
        self.weights = tuple(np.array([1.0 - 2 * past for _, past in g]) for g in groups.values())
        self.groups = [
            Chains(model, stacked_whole(group), chains, sampler, random.fold_in(key, index))
            for index, group in enumerate(groups.values())
        ]

    def draw(self, model: Any, burn_in: int, draws: int, spacing: int) -> Sample:
        states = []
        for group in self.groups:
            group.advance(model, burn_in)
            states.append(group.draws(model, draws, spacing))
        records, sizes = zip(*((group.records, group.sizes) for group in self.groups), strict=True)
        return _EventSample(records, tuple(states), self.weights, sizes)

    def dependence(self, model: Any) -> float:
        return max(2 * float(_neighbours(model, g.records)) / _BLOCK + 1 for g in self.groups)
