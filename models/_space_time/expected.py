"""The intensity's integral over time, as a sample of places, for maps on any grid."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data import AR, MA, Events, Paths, bucket
from pplx._data.region import Locations
from pplx._keys import generator
from pplx._numerics import Truncation
from pplx._types import Key
from pplx.models._space_time.filter import PairFilter, recorded_share
from pplx.models._space_time.parts import Parents, SpaceTimeParts, marks_of, places_of
from pplx.models._space_time.simulation import offspring_places
from pplx.spatial._geometry import Places, contains

_AT_ONCE = 2**17
_MOST_PARENTS = 2**18


@compiled
def _masses(
    model: SpaceTimeParts, times: Array, weights: Array, edges: Array, shares: Array
) -> tuple[Array, Array]:
    """The expected proposals of immigrants, and each parent's offspring by term.

    A share of the events is recorded between each two edges.
    """

    def add(total: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        edge, change = step
        areas = [term.kernel.integral_to(edge - times) for term in model.all_terms()]
        return total + change * jnp.stack(areas), None

    changes = -jnp.diff(jnp.pad(shares, 1))
    areas = jax.lax.scan(add, jnp.zeros_like(weights), (edges, changes))[0]
    immigrants = changes @ jax.vmap(model.immigration.integral)(edges)
    proposals = immigrants * model.background.proposals_for_each(model.study_region())
    return proposals, weights * jnp.maximum(areas, 0.0)


@compiled
def _drawn(model: SpaceTimeParts, causes: Array, places: Places, marks: Array, key: Key) -> Places:
    """A place from the background for the cause 0, and else from that term of each parent."""
    each = [offspring_places(model, x, places, marks, key) for x in model.all_terms()]
    proposed = model.background.propose(model.study_region(), random.fold_in(key, 1), len(marks))
    return jnp.stack([proposed, *each])[causes, jnp.arange(len(marks))]


def _future_parents(model: SpaceTimeParts, futures: Paths, key: Key) -> list[np.ndarray]:
    """The times, places, marks and weights of the futures' events, or of a sample of them."""
    times = np.asarray(futures.times)
    rows = np.nonzero(np.isfinite(times))
    times, places = times[rows], np.asarray(futures.columns["locations"])[rows]
    marks = 0 * times if futures.marks is None else np.asarray(futures.marks)[rows]
    padded = jnp.asarray(np.resize(marks, bucket(len(marks))))
    weights = np.array([(x.origin == AR) * x.multiplier(padded) for x in model.all_terms()])
    weights = weights[:, : len(marks)]
    chances = weights.sum(axis=0)
    chances = np.minimum(chances * _MOST_PARENTS / max(chances.sum(), 1e-300), 1.0)
    kept = generator(key).random(len(times)) < chances
    return [
        times[kept],
        places[kept],
        marks[kept],
        (weights[:, kept] / chances[kept] / len(futures)).T,
    ]


@compiled
def _future_immigrants(model: SpaceTimeParts, edges: Array, key: Key) -> list[Array]:
    """The same for a sample of the immigrants between two times, as the parents of bursts."""
    region, count, zero = model.study_region(), _MOST_PARENTS // 4, jnp.zeros(())
    expected, locate, _ = model.immigration.invert_between(
        edges[0], zero, edges[1] - edges[0], Truncation.generous()
    )
    times = edges[0] + locate(expected * (jnp.arange(count) + 0.5) / count)
    places = model.background.propose(region, key, count)
    weights = contains(region, places) * expected * model.background.proposals_for_each(region)
    by_term = [(x.origin == MA) * weights / count for x in model.all_terms()]
    return [times, places, jnp.zeros(count), jnp.stack(by_term, axis=1)]


def expected_places(
    model: SpaceTimeParts,
    events: Events,
    draws: int,
    key: Key,
    futures: Paths | None,
    bursts: Sequence[np.ndarray] = (),
) -> tuple[Locations, float]:
    """About so many places, some of them outside the region, and the mass of each.

    `bursts` has the rows' weights as parents in each of the model's `burst_terms`.
    """
    padded, keys = PairFilter().pad(model, events), random.split(key, 4)
    weights = np.column_stack([*Parents.of(model, padded).weights, *bursts])
    parents = list(
        map(np.asarray, (padded.clock, places_of(padded), marks_of(model, padded), weights))
    )
    if futures is None:
        shares = np.asarray(recorded_share(model, padded))[np.asarray(padded.inside)]
        last = np.append(np.diff(shares) != 0, True)
        edges = np.append(events.start, parents[0][np.asarray(padded.inside)][last])
        shares = shares[last]
    else:
        edges, shares = np.array([futures.start, float(futures.end[0])]), np.ones(1)
        later = [_future_parents(model, futures, keys[0])]
        if bursts:
            later.append(jax.device_get(_future_immigrants(model, jnp.asarray(edges), keys[3])))
        parents = list(map(np.concatenate, zip(parents, *later, strict=True)))
        spare = bucket(len(parents[0])) - len(parents[0])
        parents = [np.concatenate([x, np.zeros((spare, *x.shape[1:]))]) for x in parents]
    times, places, marks, weights = parents
    arrays = map(jnp.asarray, (times, weights.T, edges, shares))
    immigrants, offspring = jax.device_get(_masses(model, *arrays))
    ends, count = np.cumsum(np.append(immigrants, offspring)), -(-draws // _AT_ONCE) * _AT_ONCE
    levels = (np.arange(count) + generator(keys[1]).random()) * ends[-1] / count
    terms, rows = np.divmod(
        np.minimum(np.searchsorted(ends, levels), len(ends) - 1) - 1, len(times)
    )
    found = [
        _drawn(
            model,
            terms[some] + 1,
            places[rows[some]],
            marks[rows[some]],
            random.fold_in(keys[2], i),
        )
        for i, some in enumerate(np.arange(count).reshape(-1, _AT_ONCE))
    ]
    return np.concatenate(found), float(ends[-1] / count)
