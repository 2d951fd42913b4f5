"""Where the events came from, by averaging over Markov chains on the labels."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, Float

from pplx._compiled import compiled
from pplx._data import AR, IMMIGRANT, MA, ORIGINS, Events
from pplx._keys import generator
from pplx._types import Key
from pplx.models._space_time.arma.chains import Chains, Labels, SampledPairs, whole_record
from pplx.models._space_time.arma.parts import BurstParts
from pplx.models._space_time.origins import Causes, SpaceTimeOrigins, place_ranks
from pplx.models._space_time.parts import with_weights
from pplx.models._space_time.sampled import drawn_parents, pair_values

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_CHAINS, _BURN_IN, _DRAWS, _SPACING = 32, 40, 50, 2


class _Means(NamedTuple):
    """Probabilities for all events, those of the history included."""

    immigrant: Float[np.ndarray, "events chains"]
    ma: Float[np.ndarray, "events chains"]
    parents: "csr_array"  # a row for each child


@compiled
def _given_labels(model: BurstParts, record: SampledPairs, labels: Labels) -> tuple[Array, ...]:
    """By chain, each row's chance of being MA offspring; and the mean chance of each pair."""
    causes, ar, ma = record.causes(model), record.ar.pairs, record.ma.pairs
    bursts = record.from_bursts(causes, labels)
    rates = causes.triggered[:, None] + bursts
    shares = jnp.where(labels | (rates == 0), 0.0, 1 / rates)
    of_ar = pair_values(model, record.ar) * shares.mean(axis=1)[ar.children]
    of_ma = causes.values * (labels[ma.parents] * shares[ma.children]).mean(axis=1)
    # A sampled pair stands for others too, which are not its parent's.
    return bursts * shares, of_ar / ar.factors.clip(1), of_ma / ma.factors.clip(1)


class BurstOrigins(SpaceTimeOrigins):
    """Given the labels, each other event's parent is independent of the others'."""

    model: BurstParts

    def __init__(self, model: BurstParts, events: Events, key: Key) -> None:
        super().__init__(model, events)
        self.key, self.occurred = key, np.flatnonzero(np.asarray(self.padded.occurred))

    def _chains(self, key: Key) -> tuple[Chains, np.ndarray]:
        """Chains that have burnt in, and the rows at which they hold the events."""
        chains = Chains(self.model, whole_record(self.events), _CHAINS, key)
        chains.sample(self.model, _BURN_IN, 1, 1)
        return chains, np.flatnonzero(np.asarray(chains.padded.occurred))

    def _labels(self, key: Key) -> Iterator[np.ndarray]:
        """Draws with the axes [chains, events], the history's included."""
        chains, rows = self._chains(key)
        while True:
            yield np.asarray(chains.advance(self.model, 4 * _SPACING))[rows].T

    @cached_property
    def _means(self) -> _Means:
        from scipy import sparse

        chains, rows = self._chains(self.key)
        record, means = chains.record, [np.zeros(())] * 4
        for _ in range(_DRAWS):
            labels = chains.advance(self.model, _SPACING)
            found = jax.device_get((labels, *_given_labels(self.model, record, labels)))
            means = [a + b / _DRAWS for a, b in zip(means, found, strict=True)]
        each, shape = zip(means[2:], (record.ar.pairs, record.ma.pairs), strict=True), len(labels)
        a, b = (sparse.csr_array((x, (y.children, y.parents)), (shape, shape)) for x, y in each)
        return _Means(means[0][rows], means[1][rows], (a + b)[rows][:, rows])

    @cached_property
    def _in_window(self) -> np.ndarray:
        """The positions of the scored events among all."""
        return np.searchsorted(self.occurred, self.scored)

    def immigrant_shares(self) -> np.ndarray:
        """Each row's probability of being an immigrant."""
        return self._by_row(self._means.immigrant.mean(axis=1))

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.occurred, values, len(self.padded.times))

    def probabilities(self, progress: bool | None) -> tuple[np.ndarray, float]:
        shares = np.zeros((len(ORIGINS), len(self.scored), _CHAINS))
        shares[IMMIGRANT], shares[MA] = (x[self._in_window] for x in self._means[:2])
        shares[AR] = np.maximum(1 - shares[IMMIGRANT] - shares[MA], 0.0)
        variances = shares[[IMMIGRANT, MA, AR]].var(axis=2, ddof=1) / _CHAINS
        return shares.mean(axis=2), float(np.sqrt(variances.sum() / max(variances.size, 1)))

    def likeliest_parents(self) -> tuple[np.ndarray, np.ndarray]:
        pairs = self._means.parents[self._in_window]
        chances = pairs.max(axis=1).toarray().ravel()
        return self.positions(self.occurred[pairs.argmax(axis=1).ravel()], chances > 0), chances

    def draw_immigrants(self, draws: int, key: Key) -> np.ndarray:
        drawn = np.concatenate(list(islice(self._labels(key), -(-draws // _CHAINS))))[:draws]
        outside = self.events.all_outside
        return drawn if outside is None else drawn[:, ~outside]

    def draw_causes(self, key: Key) -> Causes:
        keys = random.split(key, 4)
        labels = self._by_row(next(self._labels(keys[0]))[0]) > 0
        triggered, ar, _ = jax.device_get(drawn_parents(self.model, self.padded, 1, keys[1]))
        weighted = with_weights(self.padded, jnp.asarray(1.0 * labels))
        bursts, ma, _ = jax.device_get(
            drawn_parents(self.model.bursts_alone(), weighted, 1, keys[2])
        )
        in_burst = generator(keys[3]).random(len(labels)) * (triggered + bursts) < bursts
        origins = np.select([labels, in_burst], [IMMIGRANT, MA], AR)
        return Causes(origins, np.where(in_burst, ma[:, 0], ar[:, 0]))

    def ranks(self, causes: Causes, key: Key) -> np.ndarray:
        in_burst = place_ranks(self.model.bursts_alone(), self.padded, causes, key)
        return np.where(causes.origins == MA, in_burst, super().ranks(causes, key))
