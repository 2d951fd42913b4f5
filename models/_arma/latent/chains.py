"""An ensemble of chains, run together under `vmap` and carried on from one call to the next."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data.padded import PaddedEvents
from pplx._errors import PplxError
from pplx._numerics.batching import map_batch, sharded
from pplx._numerics.truncation import Required, Truncation, merge, refine
from pplx._types import Key
from pplx.models._arma.filters.observed import ObservedIntensity, observed_intensity
from pplx.models._arma.latent.hidden import hidden_moves
from pplx.models._arma.latent.labels import birth_death, pair_sweep
from pplx.models._arma.latent.marks import mark_sweep
from pplx.models._arma.latent.state import LatentState, causes, first_state
from pplx.models._arma.latent.updates import CHAINS
from pplx.models._arma.parts import ARMAParts
from pplx.models._base.ensemble import draws_of_one_size


def sweep(
    model: ARMAParts,
    padded: PaddedEvents,
    known: ObservedIntensity,
    latent: LatentState,
    sizes: Truncation,
    sampler: str,
    index: Array,
    key: Key,
) -> tuple[LatentState, Required]:
    """Update all of one chain's state once."""
    keys = random.split(key, 3)
    # Computed anew each time, so that rounding cannot build up.
    found = causes(model, padded, known, latent, sizes)
    field, required = found.explaining(latent), found.required
    if latent.hidden is not None:
        latent, field, room = hidden_moves(model, padded, latent, field, keys[0])
        required = required | {"capacity": room}
    elif latent.labels is not None and "immigrants" not in padded.columns:
        if sampler == "birth-death":
            latent, field = birth_death(model, padded, known, latent, field, keys[0])
        else:
            latent, field = pair_sweep(model, padded, known, latent, field, index % 2, keys[0])
    counted = padded.occurred if latent.labels is None else padded.occurred & ~latent.labels
    if latent.ma_marks is not None and latent.labels is not None:
        marks, field = mark_sweep(
            model.ma_term, padded, latent.labels, latent.ma_marks, counted, field, keys[1]
        )
        latent = latent._replace(ma_marks=marks)
    if latent.ar_marks is not None:
        marks, _ = mark_sweep(
            model.ar_term, padded, padded.occurred, latent.ar_marks, counted, field, keys[2]
        )
        latent = latent._replace(ar_marks=marks)
    return latent, required


@compiled
def advance_chains(
    model: ARMAParts,
    records: PaddedEvents,
    states: LatentState,
    sizes: Truncation,
    sampler: str,
    sweeps: np.ndarray,
    key: Key,
) -> tuple[LatentState, Required]:
    """Some sweeps of every chain of every record. Arrays lead with the axes [records, chains]."""

    def one_record(lane: tuple[PaddedEvents, LatentState, Key]) -> tuple[LatentState, Required]:
        record, states, key = lane
        known = observed_intensity(model, record, sizes)
        parity_key, key = random.split(key)
        parity = random.randint(parity_key, (), 0, 2)

        def one_chain(chain: tuple[Array, LatentState]) -> tuple[LatentState, Required]:
            def step(
                index: Array, carried: tuple[LatentState, Required]
            ) -> tuple[LatentState, Required]:
                own = random.fold_in(random.fold_in(key, index), chain[0])
                moved, required = sweep(
                    model, record, known, carried[0], sizes, sampler, index + parity, own
                )
                return moved, merge(carried[1], required)

            required = dict.fromkeys(("capacity", "terms", "panels"), jnp.zeros((), int))
            return lax.fori_loop(0, sweeps, step, (chain[1], required))

        chains = jnp.arange(len(jax.tree.leaves(states)[0]))
        return sharded(jax.vmap(one_chain, axis_name=CHAINS), (chains, states))

    states, required = map_batch(
        one_record, (records, states, random.split(key, len(records.times)))
    )
    return states, merge(required)


@compiled
def _first_states(model: ARMAParts, records: PaddedEvents, chains: int, key: Key) -> LatentState:
    keys = random.split(key, (len(records.times), chains))
    each_chain = jax.vmap(lambda record, key: first_state(model, record, key), (None, 0))
    return jax.vmap(each_chain)(records, keys)


class Chains:
    """Chains over whole records of one shape, stacked along a first axis."""

    def __init__(
        self, model: ARMAParts, records: PaddedEvents, chains: int, sampler: str, key: Key
    ) -> None:
        if sampler == "birth-death" and model.is_renewal:
            raise PplxError(
                "The birth-death sampler needs Poisson immigrants. Use sampler='sweep'."
            )
        self.records, self.sampler, self.key, self.calls = records, sampler, key, 0
        self.states = _first_states(model, records, chains, self._next_key())
        self.sizes = Truncation(capacity=records.times.shape[1], check=False)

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

        def run(sizes: Truncation) -> tuple[LatentState, Required]:
            states = self._with_room(sizes.capacity)
            return advance_chains(model, self.records, states, sizes, self.sampler, count, key)

        self.states, self.sizes = refine(run, self.sizes)
        return self.states

    def draws(self, model: ARMAParts, count: int, spacing: int) -> LatentState:
        """So many states of every chain, with the axes [records, draws, chains]."""
        drawn = draws_of_one_size(lambda: self.advance(model, spacing), count)
        return jax.tree.map(lambda *x: jnp.stack(x, axis=1), *drawn)
