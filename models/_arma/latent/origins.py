"""Draws of where the events of one record came from."""

import copy
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data.events import Events
from pplx._data.padded import PaddedEvents
from pplx._data.tree import IMMIGRANT, ORIGINS, Tree
from pplx._errors import warn
from pplx._keys import generator
from pplx._numerics.truncation import Truncation, refine
from pplx._progress import progress_bar
from pplx._types import Key
from pplx.models._arma.filters.observed import observed_intensity
from pplx.models._arma.latent.chains import Chains
from pplx.models._arma.latent.event_ensemble import stacked_whole
from pplx.models._arma.latent.parents import draw_tree, likeliest_parents, origin_shares
from pplx.models._arma.parts import ARMAParts
from pplx.models._base.capabilities import Origins
from pplx.models._base.likelihood import Likelihood

_BURN_IN, _MOST_ROUNDS = 40, 50


def _first(tree: Any) -> Any:
    return jax.tree.map(lambda x: x[0], tree)


@compiled
def _exact_shares(filter: Any, model: ARMAParts, padded: PaddedEvents, sizes: Truncation) -> Array:
    """The log-likelihood's derivative by the log of a cause's rate is that cause's probability."""
    known = observed_intensity(model, padded, sizes)

    def value(tilts: Array) -> Array:
        names = ("may_immigrate", "ar", "background")
        tilted = known._replace(
            **{n: getattr(known, n) * t for n, t in zip(names, tilts, strict=True)}
        )
        return filter.score_given(model, padded, tilted, sizes, random.key(0)).value

    return jax.grad(value)(jnp.ones((3, len(padded.times))))


class ARMAOrigins(Origins):
    """Chains over one record, which are started only when something needs them."""

    def __init__(self, model: ARMAParts, events: Events, sampler: str, key: Key) -> None:
        self.model, self.events, self.sampler, self.key = model, events, sampler, key
        self.original = model.filter_for(events).pad(model, events)
        self.scored = np.flatnonzero(np.asarray(self.original.scored))

    @cached_property
    def chains(self) -> Chains:
        count = 256 if len(self.original.times) <= 32 else 16
        records = stacked_whole([(self.original, False)])
        chains = Chains(self.model, records, count, self.sampler.replace("auto", "sweep"), self.key)
        chains.advance(self.model, _BURN_IN)
        return chains

    @cached_property
    def record(self) -> PaddedEvents:
        return _first(self.chains.records)

    def probabilities(self, progress: bool | None) -> tuple[np.ndarray, float]:
        model, filter = self.model, self.model.filter_for(self.events)
        # One count of pending offspring of both kinds cannot tell them apart.
        exact = filter.exact and not (model.ar_term.latent and model.ma is not None)
        if (self.sampler != "auto" or not exact) and not self.chains.idle:
            return self._sampled_shares(progress)
        likelihood = Likelihood(model, [self.events])
        sizes = likelihood.sizes(model).but(exact="if affordable")
        value, _, sizes = likelihood.refined(model, self.key, sizes)
        found = _exact_shares(filter, model, self.original, sizes.but(check=False))
        immigrant, ar, background = np.clip(np.asarray(found)[:, self.scored], 0.0, 1.0)
        rest = np.maximum(1 - immigrant - ar - background, 0.0)
        ma, ar = (0 * rest, ar + rest * model.ar_term.latent) if model.ma is None else (rest, ar)
        return np.stack([immigrant, ma, ar, background]) * np.isfinite(value), 0.0

    def _sampled_shares(self, progress: bool | None) -> tuple[np.ndarray, float]:
        """The origins' probabilities, sampled until their typical standard error is small."""
        chains, total = self.chains, np.zeros(())
        target = 0.002 if len(self.original.times) <= 32 else 0.01
        with progress_bar("Declustering", None, progress) as bar:
            for draws in range(1, 10 * _MOST_ROUNDS + 1):
                states = _first(chains.advance(self.model, 2))
                shares = origin_shares(self.model, self.record, states, chains.sizes)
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

    def draw_immigrants(self, draws: int, key: Key) -> np.ndarray:
        chains, drawn = copy.copy(self.chains), list[np.ndarray]()
        chains.key, key = random.split(key)
        coins = generator(key)
        occurred = np.asarray(self.original.occurred)
        while len(drawn) < draws:
            states = _first(chains.advance(self.model, _BURN_IN // 4))
            shares = origin_shares(self.model, self.record, states, chains.sizes)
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

    def likeliest_parents(self) -> tuple[np.ndarray, np.ndarray]:
        chains, draws = self.chains, int(np.clip(2**18 // len(self.original.times), 2, 32))
        states = self.chains.states
        if not chains.idle:
            # A copy of the chains, so that `draw_tree` does not depend on whether this was asked for.
            drawn = copy.copy(chains).draws(self.model, draws, 2)
            states = jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), drawn)
        (probability, rows), _ = refine(
            lambda sizes: likeliest_parents(self.model, self.record, states, sizes), chains.sizes
        )
        return self.positions(rows), np.asarray(probability)[self.scored]

    def draw_tree(self, key: Key) -> Tree:
        pick_key, sweep_key, key = random.split(key, 3)
        chains = copy.copy(self.chains)
        if not chains.idle:
            count = jax.tree.leaves(chains.states)[0].shape[1]
            pick = int(random.randint(pick_key, (), 0, count))
            chains.states = jax.tree.map(lambda x: np.asarray(x)[:, pick : pick + 1], chains.states)
            chains.key = sweep_key
            chains.advance(self.model, _BURN_IN // 2)
        latent = jax.tree.map(lambda x: np.asarray(x)[0, 0], chains.states)
        (origin, rows, times), _ = refine(
            lambda sizes: draw_tree(self.model, self.record, latent, sizes, key), chains.sizes
        )
        parent = self.positions(rows)
        clock = float(self.record.start) + np.asarray(times)[self.scored]
        clock = np.where(parent >= 0, self.events.times[parent], clock)
        return Tree(np.array(ORIGINS)[np.asarray(origin)[self.scored]], parent, clock)
