"""An ensemble of chains, run together under `vmap` and carried on from one call to the next."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, PRNGKeyArray

from pplx._compiled import compiled
from pplx._data.record import Record
from pplx._errors import PplxError
from pplx._numerics.lanes import map_lanes, sharded
from pplx._numerics.sizes import Needs, Sizes, merge, settle
from pplx.models._cluster.chains.hidden import hidden_moves
from pplx.models._cluster.chains.labels import birth_death, pair_sweep
from pplx.models._cluster.chains.latent import Latent, causes, first_state
from pplx.models._cluster.chains.marks import mark_sweep
from pplx.models._cluster.chains.reach import CHAINS
from pplx.models._cluster.known import Known, known_rates

SAMPLERS = ("sweep", "birth-death")


def sweep(
    model: Any,
    record: Record,
    known: Known,
    latent: Latent,
    sizes: Sizes,
    sampler: str,
    index: Array,
    key: PRNGKeyArray,
) -> tuple[Latent, Needs]:
    """Update all of one chain's state once."""
    keys = random.split(key, 3)
    # Computed anew each time, so that rounding cannot build up.
    found = causes(model, record, known, latent, sizes)
    field, needs = found.explaining(latent), found.needs
    if latent.hidden is not None:
        latent, field, room = hidden_moves(model, record, latent, field, keys[0])
        needs = needs | {"capacity": room}
    elif latent.labels is not None and record.immigrants is None:
        if sampler == "birth-death":
            latent, field = birth_death(model, record, known, latent, field, keys[0])
        else:
            latent, field = pair_sweep(model, record, known, latent, field, index % 2, keys[0])
    counted = record.occurred if latent.labels is None else record.occurred & ~latent.labels
    if latent.ma_marks is not None and latent.labels is not None:
        marks, field = mark_sweep(
            model._ma, record, latent.labels, latent.ma_marks, counted, field, keys[1]
        )
        latent = latent._replace(ma_marks=marks)
    if latent.ar_marks is not None:
        marks, _ = mark_sweep(
            model._ar, record, record.occurred, latent.ar_marks, counted, field, keys[2]
        )
        latent = latent._replace(ar_marks=marks)
    return latent, needs


@compiled
def advance_chains(
    model: Any,
    records: Record,
    states: Latent,
    sizes: Sizes,
    sampler: str,
    sweeps: np.ndarray,
    key: PRNGKeyArray,
) -> tuple[Latent, Needs]:
    """Some sweeps of every chain of every record. Arrays lead with the axes [records, chains]."""
    model = model._tied()

    def one_record(lane: tuple[Record, Latent, PRNGKeyArray]) -> tuple[Latent, Needs]:
        record, states, key = lane
        known = known_rates(model, record, sizes)
        parity_key, key = random.split(key)
        parity = random.randint(parity_key, (), 0, 2)

        def one_chain(chain: tuple[Array, Latent]) -> tuple[Latent, Needs]:
            def step(index: Array, carried: tuple[Latent, Needs]) -> tuple[Latent, Needs]:
                own = random.fold_in(random.fold_in(key, index), chain[0])
                moved, needs = sweep(
                    model, record, known, carried[0], sizes, sampler, index + parity, own
                )
                return moved, merge(carried[1], needs)

            needs = dict.fromkeys(("capacity", "terms", "panels"), jnp.zeros((), int))
            return lax.fori_loop(0, sweeps, step, (chain[1], needs))

        chains = jnp.arange(len(jax.tree.leaves(states)[0]))
        return sharded(jax.vmap(one_chain, axis_name=CHAINS), (chains, states))

    states, needs = map_lanes(one_record, (records, states, random.split(key, len(records.times))))
    return states, merge(needs)


@compiled
def _first_states(model: Any, records: Record, chains: int, key: PRNGKeyArray) -> Latent:
    keys = random.split(key, (len(records.times), chains))
    each_chain = jax.vmap(lambda record, key: first_state(model._tied(), record, key), (None, 0))
    return jax.vmap(each_chain)(records, keys)


class Chains:
    """Chains over whole records of one shape, stacked along a first axis."""

    def __init__(
        self, model: Any, records: Record, chains: int, sampler: str, key: PRNGKeyArray
    ) -> None:
        if sampler == "birth-death" and model._renews:
            raise PplxError(
                "The birth-death sampler needs Poisson immigrants. Use sampler='sweep'."
            )
        self.records, self.sampler, self.key, self.calls = records, sampler, key, 0
        self.states = _first_states(model, records, chains, self._next_key())
        self.sizes = Sizes(capacity=records.times.shape[1], check=False)

    @property
    def idle(self) -> bool:
        """Whether the model leaves nothing to sample."""
        return not jax.tree.leaves(self.states)

    def _next_key(self) -> PRNGKeyArray:
        self.calls += 1
        return random.fold_in(self.key, self.calls)

    def _with_room(self, capacity: int) -> Latent:
        states = self.states
        if states.hidden is None or states.hidden.shape[-1] == capacity:
            return states
        more = ((0, 0), (0, 0), (0, capacity - states.hidden.shape[-1]))
        marks = states.ma_marks
        return states._replace(
            hidden=jnp.pad(states.hidden, more, constant_values=np.inf),
            ma_marks=None if marks is None else jnp.pad(marks, more, constant_values=1.0),
        )

    def advance(self, model: Any, sweeps: int) -> Latent:
        """Move every chain on. Sweeps that ran out of room are repeated with more."""
        if self.idle:
            return self.states
        key, count = self._next_key(), np.asarray(sweeps)

        def run(sizes: Sizes) -> tuple[Latent, Needs]:
            states = self._with_room(sizes.capacity)
            return advance_chains(model, self.records, states, sizes, self.sampler, count, key)

        self.states, self.sizes = settle(run, self.sizes)
        return self.states

    def draws(self, model: Any, count: int, spacing: int) -> Latent:
        """So many states of every chain, with the axes [records, draws, chains]."""
        drawn: list[Latent] = []
        while len(drawn) < count:
            sizes, latest = self.sizes, self.advance(model, spacing)
            drawn = [*drawn, latest] if self.sizes == sizes else [latest]
        return jax.tree.map(lambda *x: jnp.stack(x, axis=1), *drawn)
