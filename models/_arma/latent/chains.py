"""Chains over what a record of events leaves hidden, run together under `vmap`."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Float

from pplx._compiled import compiled
from pplx._data import Events, PaddedEvents
from pplx._errors import PplxError
from pplx._numerics import Required, Truncation, merge, on_cpu, refine
from pplx._numerics.batching import map_batch, sharded, stack
from pplx._types import Key, Scalar
from pplx.models._arma.filters.observed import ObservedIntensity, observed_intensity
from pplx.models._arma.latent.moves import birth_death, hidden_moves, mark_sweep, pair_sweep
from pplx.models._arma.latent.state import (
    LatentState,
    causes,
    complete_terms,
    excitations,
    first_state,
    whole_record,
)
from pplx.models._arma.latent.updates import CHAINS
from pplx.models._arma.parts import ARMAParts, ByTerm
from pplx.models._base import Model
from pplx.models._base.ensemble import (
    BLOCK_ROWS,
    Ensemble,
    Sample,
    dependent_blocks,
    draws_of_one_size,
)

_Moved: TypeAlias = tuple[LatentState, Required]


def _sweep(
    known: ObservedIntensity,
    latent: LatentState,
    sizes: Truncation,
    sampler: str,
    odd: Array,
    key: Key,
) -> _Moved:
    """Update all of one chain's state once."""
    # Computed anew each time, so that rounding cannot build up.
    found, keys = causes(known, latent, sizes), random.split(key, 3)
    intensity, required, band = found.explaining(latent), [found.required], sizes.band
    if latent.hidden is not None:
        latent, intensity, needed = hidden_moves(known, latent, intensity, keys[0])
        required.append(needed)
    elif latent.labels is not None and "immigrants" not in known.padded.columns:
        if sampler == "birth-death":
            latent, intensity = birth_death(known, latent, intensity, keys[0])
        else:
            latent, intensity, needed = pair_sweep(known, latent, intensity, odd, band, keys[0])
            required.append(needed)
    if latent.ma_marks is not None and latent.labels is not None:
        latent, intensity, needed = mark_sweep("ma", known, latent, intensity, band, keys[1])
        required.append(needed)
    if latent.ar_marks is not None:
        latent, _, needed = mark_sweep("ar", known, latent, intensity, band, keys[2])
        required.append(needed)
    return latent, merge(*required)


@compiled
def advance_chains(
    model: ARMAParts,
    records: PaddedEvents,
    states: LatentState,
    sizes: Truncation,
    sampler: str,
    sweeps: np.ndarray,
    key: Key,
) -> _Moved:
    """Some sweeps of every chain of every record. Arrays lead with the axes [records, chains]."""

    def one_record(member: tuple[PaddedEvents, LatentState, Key]) -> _Moved:
        padded, states, key = member
        known = observed_intensity(model, padded, sizes)
        parity_key, key = random.split(key)
        parity = random.randint(parity_key, (), 0, 2)

        def one_chain(chain: tuple[Array, LatentState]) -> _Moved:
            def step(index: Array, carried: _Moved) -> _Moved:
                own = random.fold_in(random.fold_in(key, index), chain[0])
                odd = (index + parity) % 2
                moved, required = _sweep(known, carried[0], sizes, sampler, odd, own)
                return moved, merge(carried[1], required)

            required = dict.fromkeys(("band", "capacity", "terms", "panels"), jnp.zeros((), int))
            return lax.fori_loop(0, sweeps, step, (chain[1], required))

        chains = jnp.arange(len(jax.tree.leaves(states)[0]))
        return sharded(jax.vmap(one_chain, axis_name=CHAINS), (chains, states))

    keys = random.split(key, len(records.times))
    states, required = map_batch(one_record, (records, states, keys))
    return states, merge(required)


@compiled
def _first_states(model: ARMAParts, records: PaddedEvents, chains: int, key: Key) -> LatentState:
    keys = random.split(key, (len(records.times), chains))
    each_chain = jax.vmap(partial(first_state, model), (None, 0))
    return jax.vmap(each_chain)(records, keys)


class Chains:
    """Chains over whole records of one shape, stacked along a first axis."""

    def __init__(
        self, model: ARMAParts, records: PaddedEvents, chains: int, sampler: str, key: Key
    ) -> None:
        if sampler == "birth-death" and model.is_renewal:
            raise PplxError("Birth-death sampling needs Poisson immigrants. Use sampler='sweep'.")
        self.records, self.sampler, self.key, self.calls = records, sampler, key, 0
        self.states = _first_states(model, records, chains, self._next_key())
        # A CPU makes the moves in turn, which spares it the rows that they do not reach.
        band = 0 if on_cpu() else 32
        self.sizes = Truncation(capacity=records.times.shape[1], band=band, check=False)

    @property
    def idle(self) -> bool:
        """Whether the model leaves nothing to sample."""
        return not jax.tree.leaves(self.states)

    def _next_key(self) -> Key:
        self.calls += 1
        return random.fold_in(self.key, self.calls)

    def _with_room(self, capacity: int) -> LatentState:
        states = self.states
        if states.hidden is None or states.hidden.shape[-1] == capacity:
            return states
        more = ((0, 0), (0, 0), (0, capacity - states.hidden.shape[-1]))
        marks = states.ma_marks
        return states._replace(
            hidden=jnp.pad(states.hidden, more, constant_values=np.inf),
            ma_marks=None if marks is None else jnp.pad(marks, more, constant_values=1.0),
        )

    def advance(self, model: ARMAParts, sweeps: int) -> LatentState:
        """Move every chain on. Sweeps that ran out of room are repeated with more."""
        if self.idle:
            return self.states
        key, count = self._next_key(), np.asarray(sweeps)

        def run(sizes: Truncation) -> _Moved:
            states = self._with_room(sizes.capacity)
            return advance_chains(model, self.records, states, sizes, self.sampler, count, key)

        self.states, self.sizes = refine(run, self.sizes)
        return self.states

    def draws(self, model: ARMAParts, count: int, spacing: int) -> LatentState:
        """So many states of every chain, with the axes [records, draws, chains]."""
        drawn = draws_of_one_size(lambda: self.advance(model, spacing), count)
        return jax.tree.map(lambda *x: jnp.stack(x, axis=1), *drawn)


def stacked_whole(records: list[tuple[PaddedEvents, bool]]) -> PaddedEvents:
    """Records of one shape, or just their histories, made whole and stacked for `Chains`."""
    return stack([compiled(whole_record)(*record) for record in records])


def _record_terms(
    model: ARMAParts, sizes: Truncation, member: tuple[PaddedEvents, LatentState, Array]
) -> tuple[Scalar, Float[Array, "draws chains blocks"]]:
    """`Sample.terms` for one record, with its states and its sign."""
    padded, states, sign = member
    known = observed_intensity(model, padded, sizes)

    def one_chain(latent: LatentState, excited: ByTerm | None = None) -> Array:
        terms = complete_terms(known, latent, causes(known, latent, sizes, excited))
        return sign * terms.reshape(-1, BLOCK_ROWS).sum(axis=1)

    def chains(states: LatentState) -> Array:
        if model.hidden:  # hidden immigrants give each chain a band of its own
            return map_batch(one_chain, states)
        return jax.vmap(one_chain)(states, excitations(known, states, sizes)[0])

    if len(padded.times) > 2**14:
        return -sign * known.total, lax.map(jax.checkpoint(chains), states)
    draws = len(jax.tree.leaves(states)[0])
    terms = chains(jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), states))
    return -sign * known.total, terms.reshape(draws, -1, terms.shape[-1])


class _EventSample(Sample):
    records: tuple[PaddedEvents, ...]
    states: tuple[LatentState, ...]
    weights: tuple[np.ndarray, ...]
    sizes: tuple[Truncation, ...]

    def terms(self, model: Model) -> tuple[Array, Array]:
        assert isinstance(model, ARMAParts)
        shared, blocks = [], []
        for *batch, sizes in zip(self.records, self.states, self.weights, self.sizes, strict=True):
            totals, terms = map_batch(partial(_record_terms, model, sizes), tuple(batch))
            shared.append(jnp.sum(totals))
            blocks.append(jnp.moveaxis(terms, 0, 2).reshape(*terms.shape[1:3], -1))
        return jnp.sum(jnp.stack(shared)), jnp.concatenate(blocks, axis=2)

    def signs(self) -> np.ndarray:
        pairs = zip(map(np.asarray, self.weights), self.records, strict=True)
        return np.concatenate([np.repeat(w, r.times.shape[1] // BLOCK_ROWS) for w, r in pairs])


class EventEnsemble(Ensemble):
    """Chains over labels, marks and hidden immigrants.

    The likelihood given a history is that of the whole record over that of the history, so a
    history gets chains of its own, whose terms are subtracted.
    """

    def __init__(
        self, model: ARMAParts, data: Sequence[Events], chains: int, sampler: str, key: Key
    ) -> None:
        groups: dict[Hashable, list[tuple[PaddedEvents, bool]]] = {}
        for events in data:
            padded = model.filter_for(events).pad(model, events)
            group = groups.setdefault((len(padded.times), tuple(padded.columns)), [])
            group += [(padded, False)] + [(padded, True)] * (events.onset < events.start)
        self.weights = tuple(np.array([1.0 - 2 * past for _, past in g]) for g in groups.values())
        self.groups = [
            Chains(model, stacked_whole(group), chains, sampler, random.fold_in(key, index))
            for index, group in enumerate(groups.values())
        ]

    def draw(self, model: Model, burn_in: int, draws: int, spacing: int) -> Sample:
        assert isinstance(model, ARMAParts)
        states = []
        for group in self.groups:
            group.advance(model, burn_in)
            states.append(group.draws(model, draws, spacing))
        records, sizes = zip(*((group.records, group.sizes) for group in self.groups), strict=True)
        return _EventSample(records, tuple(states), self.weights, sizes)

    def dependence(self, model: Model) -> float:
        assert isinstance(model, ARMAParts)
        kernels = list(model.kernels_with_latent_weights().values())
        return max(dependent_blocks(kernels, group.records) for group in self.groups)
