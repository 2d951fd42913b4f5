"""Draws of where the events of one record came from."""

import copy
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import random
from jaxtyping import PRNGKeyArray

from pplx._data.events import Events
from pplx._data.record import Record
from pplx._data.tree import IMMIGRANT, ORIGINS, Tree
from pplx._errors import warn
from pplx._numerics.sizes import settle
from pplx._progress import progress_bar
from pplx.inference import _parents
from pplx.inference._mcem.ensemble import stacked_whole
from pplx.models._cluster.chains.ensemble import Chains

_BURN_IN, _MOST_ROUNDS = 40, 50


def _first(tree: Any) -> Any:
    return jax.tree.map(lambda x: x[0], tree)


class OriginSampler:
    """Chains over one record, which are started only when something needs them."""

    def __init__(self, model: Any, events: Events, sampler: str, key: PRNGKeyArray) -> None:
        self.model, self.events, self.sampler, self.key = model, events, sampler, key
        self.original = model._filter(events).record(model, events)
        self.scored = np.flatnonzero(np.asarray(self.original.scored))

    @cached_property
    def chains(self) -> Chains:
        count = 256 if len(self.original.times) <= 32 else 16
        records = stacked_whole([(self.original, False)])
        chains = Chains(self.model, records, count, self.sampler, self.key)
        chains.advance(self.model, _BURN_IN)
        return chains

    @cached_property
    def record(self) -> Record:
        return _first(self.chains.records)

    def shares(self, progress: bool | None) -> tuple[np.ndarray, float]:
        """The origins' probabilities, sampled until their typical standard error is small."""
        chains, total = self.chains, np.zeros(())
        target = 0.002 if len(self.original.times) <= 32 else 0.01
        with progress_bar("Declustering", None, progress) as bar:
            for draws in range(1, 10 * _MOST_ROUNDS + 1):
                states = _first(chains.advance(self.model, 2))
                shares = _parents.origin_shares(self.model, self.record, states, chains.sizes)
                total = total + np.asarray(shares)[..., self.scored]
                bar.update()
                # The chains are independent, so their spread allows for slow mixing too.
                variance = np.var(total / draws, axis=0, ddof=1).max(axis=0) / len(total)
                error = float(np.sqrt(variance.sum() / max(len(variance), 1)))
                if draws >= 20 and error < target:
                    break
        if error > 2 * target:
            warn(f"The chains mix slowly: the probabilities have a standard error of {error:.2g}.")
        return total.mean(axis=0) / draws, error

    def immigrants(self, draws: int, key: PRNGKeyArray) -> np.ndarray:
        """Draws of which events, the history's included, are immigrants."""
        chains, drawn = copy.copy(self.chains), list[np.ndarray]()
        chains.key, key = random.split(key)
        coins = np.random.default_rng(np.asarray(random.key_data(key)))
        occurred = np.asarray(self.original.occurred)
        while len(drawn) < draws:
            states = _first(chains.advance(self.model, _BURN_IN // 4))
            shares = _parents.origin_shares(self.model, self.record, states, chains.sizes)
            # A chance is 0 or 1 where the chain holds the label itself.
            chances = np.asarray(shares)[:, IMMIGRANT, occurred]
            lanes = draws if chains.idle else len(chances)
            drawn += list(coins.random((lanes, chances.shape[1])) < chances)
        return np.array(drawn[:draws])

    def positions(self, rows: Any) -> np.ndarray:
        """For the events in the window, the given rows as positions in `events.times`, or -1."""
        position = np.full(len(self.original.times) + 1, -1)
        position[self.scored] = np.arange(len(self.scored))
        return position[np.asarray(rows)[self.scored]]

    @cached_property
    def likeliest(self) -> tuple[np.ndarray, np.ndarray]:
        chains, draws = self.chains, int(np.clip(2**18 // len(self.original.times), 2, 32))
        states = self.chains.states
        if not chains.idle:
            # A copy of the chains, so that `tree` does not hang on whether this was asked for.
            drawn = copy.copy(chains).draws(self.model, draws, 2)
            states = jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), drawn)
        (probability, rows), _ = settle(
            lambda sizes: _parents.likeliest_parents(self.model, self.record, states, sizes),
            chains.sizes,
        )
        return self.positions(rows), np.asarray(probability)[self.scored]

    def tree(self, key: PRNGKeyArray) -> Tree:
        pick_key, sweep_key, key = random.split(key, 3)
        chains = copy.copy(self.chains)
        if not chains.idle:
            count = jax.tree.leaves(chains.states)[0].shape[1]
            pick = int(random.randint(pick_key, (), 0, count))
            chains.states = jax.tree.map(lambda x: np.asarray(x)[:, pick : pick + 1], chains.states)
            chains.key = sweep_key
            chains.advance(self.model, _BURN_IN // 2)
        latent = jax.tree.map(lambda x: np.asarray(x)[0, 0], chains.states)
        (origin, rows, times), _ = settle(
            lambda sizes: _parents.draw_tree(self.model, self.record, latent, sizes, key),
            chains.sizes,
        )
        parent = self.positions(rows)
        clock = float(self.record.start) + np.asarray(times)[self.scored]
        clock = np.where(parent >= 0, self.events.times[parent], clock)
        return Tree(np.array(ORIGINS)[np.asarray(origin)[self.scored]], parent, clock)
