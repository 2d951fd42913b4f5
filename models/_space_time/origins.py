"""Where the events came from; and whether their places fit, given that."""

from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data import AR, IMMIGRANT, ORIGINS, Events, PaddedEvents, Tree
from pplx._data.tree import tree_of
from pplx._keys import generator
from pplx._numerics.pairs import largest_pairs, map_blocks
from pplx._numerics.xla import searchsorted
from pplx._types import Key, Rows
from pplx.models._base import Origins
from pplx.models._space_time.filter import PairFilter, background_density
from pplx.models._space_time.parts import (
    Parents,
    Scaled,
    SpaceTimeParts,
    marks_of,
    places_of,
    scored_pairs,
    term_intensities,
)
from pplx.models._space_time.sampled import drawn_parents
from pplx.models._space_time.simulation import offspring_places
from pplx.spatial import _geometry as geometry

# The places that the model draws for each event, among which the true one is ranked.
_RIVALS = 32


class Causes(NamedTuple):
    """For each row: its origin, and the row of its parent if it has one."""

    origins: np.ndarray
    parents: np.ndarray


@compiled
def _immigration(model: SpaceTimeParts, padded: PaddedEvents) -> Rows:
    return background_density(model, padded) * model.immigration.intensity_at(padded.clock)


@compiled
def _likeliest(model: SpaceTimeParts, padded: PaddedEvents) -> tuple[Array, Rows]:
    return largest_pairs(*scored_pairs(model, padded))


@compiled
def place_ranks(model: SpaceTimeParts, padded: PaddedEvents, causes: Causes, key: Key) -> Rows:
    """Each event's randomised rank among places drawn for its cause that lie in the region.

    Offspring are ranked by the distance from their parent. Immigrants are ranked by longitude.
    """
    region, terms, places = model.study_region(), model.triggering_terms(), places_of(padded)
    origins, parents = map(jnp.asarray, causes)
    sources = jax.tree.map(lambda x: x[parents], Scaled.of(Parents.of(model, padded)))
    squared = geometry.squared_distance(geometry.points(region, places), sources.points)
    keys, lags = random.split(key, 4), padded.times - sources.times
    term = random.categorical(
        keys[0], jnp.log(jnp.stack(term_intensities(terms, lags, squared, sources))), 0
    )

    def counted(rows: tuple[Array, Array, Array, Key]) -> tuple[Array, Array]:
        def one(parent: Array, term: Array, own: Array, key: Key) -> tuple[Array, Array]:
            centre, marks = places[parent], jnp.full(_RIVALS, marks_of(model, padded)[parent])
            drawn = jnp.stack([offspring_places(model, x, centre, marks, key) for x in terms])[term]
            apart = geometry.squared_distance(
                *(geometry.points(region, x) for x in (drawn, centre))
            )
            inside = geometry.contains(region, drawn)
            return jnp.sum(inside & (apart < own)), jnp.sum(inside)

        return jax.vmap(one)(*rows)

    nearer, drawn = map_blocks(counted, (parents, term, squared, random.split(keys[1], len(lags))))
    proposed = model.background.propose(region, keys[2], 16 * len(places))
    inside = geometry.contains(region, proposed)
    sample = jnp.sort(jnp.where(inside, geometry.wrapped(region, proposed)[:, 0], jnp.inf))
    before = searchsorted(sample, geometry.wrapped(region, places)[:, 0])
    immigrant = origins == IMMIGRANT
    nearer, drawn = jnp.where(immigrant, before, nearer), jnp.where(immigrant, inside.sum(), drawn)
    return (nearer + random.uniform(keys[3], lags.shape)) / (drawn + 1)


class SpaceTimeOrigins(Origins):
    """Given the record, each event's origin is independent of the others'."""

    def __init__(self, model: SpaceTimeParts, events: Events) -> None:
        self.model, self.events, self.padded = model, events, PairFilter().pad(model, events)
        self.scored = np.flatnonzero(np.asarray(self.padded.scored))

    @cached_property
    def _immigration(self) -> np.ndarray:
        return np.asarray(_immigration(self.model, self.padded))

    def _draw(self, key: Key) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row: its intensity, its parent if it is offspring, and whether it is not."""
        triggered, parents, _ = jax.device_get(drawn_parents(self.model, self.padded, 1, key))
        total = self._immigration + triggered
        chance = generator(random.fold_in(key, 1)).random(len(total))
        return total, parents[:, 0], chance * total < self._immigration

    @cached_property
    def _intensity(self) -> np.ndarray:
        return self._draw(random.key(0))[0][self.scored]

    def probabilities(self, progress: bool | None) -> tuple[np.ndarray, float]:
        shares = np.zeros((len(ORIGINS), len(self.scored)))
        with np.errstate(invalid="ignore"):
            shares[IMMIGRANT] = self._immigration[self.scored] / self._intensity
        shares[AR] = 1 - shares[IMMIGRANT]
        return shares, 0.0

    def likeliest_parents(self) -> tuple[np.ndarray, np.ndarray]:
        rows, values = (np.asarray(x)[self.scored] for x in _likeliest(self.model, self.padded))
        return self.positions(rows, values > 0), values / self._intensity

    def positions(self, rows: np.ndarray, exist: np.ndarray) -> np.ndarray:
        """Where these rows are among the scored events, or -1."""
        return np.where(np.isin(rows, self.scored) & exist, np.searchsorted(self.scored, rows), -1)

    def draw_immigrants(self, draws: int, key: Key) -> np.ndarray:
        shares = np.pad(self.probabilities(None)[0][IMMIGRANT], (len(self.events.history), 0))
        return generator(key).random((draws, len(shares))) < shares

    def draw_causes(self, key: Key) -> Causes:
        _, parents, immigrant = self._draw(key)
        return Causes(np.where(immigrant, IMMIGRANT, AR), parents)

    def draw_tree(self, key: Key) -> Tree:
        origins, parents = (x[self.scored] for x in self.draw_causes(key))
        times = self.events.all_columns["times"]
        positions = np.cumsum(np.asarray(self.padded.occurred))[parents] - 1
        return tree_of(
            self.events, origins, np.where(origins == IMMIGRANT, np.nan, times[positions])
        )

    def ranks(self, causes: Causes, key: Key) -> np.ndarray:
        return np.asarray(place_ranks(self.model, self.padded, causes, key))

    def place_transforms(self, key: Key) -> np.ndarray:
        """With a draw of the tree, the record and the tree follow the model if the record does."""
        return self.ranks(self.draw_causes(key), random.fold_in(key, 2))[self.scored]
