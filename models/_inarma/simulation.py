"""Simulation of counts with a linear mean: the innovations, then each count given the earlier."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Int

from pplx._compiled import compiled
from pplx._data import Counts
from pplx._numerics import Required, Truncation, draw_poisson, refine
from pplx._numerics.count_laws import draw_frailty
from pplx._types import Key
from pplx.models._base import CountSimulator
from pplx.models._filter import PaddedCounts, padded_counts
from pplx.models._filter.counts import empty_bins
from pplx.models._inarma.enumeration import Hidden
from pplx.models._inarma.means import LinearCounts, total

_Recent = tuple[Array, ...]  # the last counts, innovations and means, as `[lags, paths, series]`


def _recent(
    model: LinearCounts, past: PaddedCounts, values: Int[Array, " hidden"], sizes: Truncation
) -> _Recent:
    """What one path remembers of a history whose hidden numbers have these values."""
    orders, counts = model.lag_orders(), past.counts.reshape(len(past.times), -1) * 1.0
    if slots := len(values) - orders.innovations:
        later = jnp.cumsum(~past.observed.ravel()[::-1])[::-1] - 1
        filled = jnp.append(values[-slots:], 0)[jnp.clip(later, 0, slots)]
        counts = jnp.where(past.observed.reshape(counts.shape), counts, filled[:, None])

    def latest(table: Array, lags: int) -> Array:
        rows = jnp.sum(~past.padding) - 1 - np.arange(lags)
        return table[rows] * (rows >= 0)[:, None]

    means = total(model.terms_on(past, sizes).means(counts)) if orders.means else counts
    innovations = values[: orders.innovations, None] * jnp.ones(counts.shape[1])
    return latest(counts, orders.counts), innovations, latest(means, orders.means)


@compiled
def _draw(
    model: LinearCounts,
    bins: PaddedCounts,
    past: tuple[PaddedCounts, Hidden] | None,
    shape: tuple[int, int, int],
    key: Key,
    sizes: Truncation,
) -> tuple[Array, Required]:
    terms, keys = model.terms_on(bins, sizes), random.split(key, 3)
    rows = {name: x[: shape[0], None] for name, x in terms.by_bin.items()}
    frailty = jnp.ones(shape)
    if terms.dispersion is not None:
        frailty = draw_frailty(random.fold_in(key, 3), terms.dispersion, shape)
    innovations = draw_poisson(keys[0], frailty * rows["endemic"])

    def step(
        recent: _Recent, each: tuple[dict[str, Array], Array, Array, Key]
    ) -> tuple[_Recent, Array]:
        row, frailty, innovation, key = each
        coefficients = (terms.lags, terms.ma, terms.feedback)
        sums = [jnp.tensordot(x, own, 1) for x, own in zip(coefficients, recent, strict=True)]
        mean = total(terms.offspring(row, sums[0])) + sums[1] + sums[2]
        count = innovation + draw_poisson(key, jnp.minimum(frailty * mean, 1e18))
        new = zip((count, innovation, mean + row["endemic"]), recent, strict=True)
        return tuple(jnp.concatenate([x[None], old])[:-1] for x, old in new), count

    recent = tuple(jnp.zeros((lags, *shape[1:])) for lags in model.lag_orders())
    if past is not None:
        history, (weights, values) = past
        chosen = random.choice(keys[1], len(weights), shape[1:2], p=weights / weights.sum())
        recent = jax.vmap(lambda x: _recent(model, history, x, sizes), out_axes=1)(values[chosen])
    drawn = lax.scan(step, recent, (rows, frailty, innovations, random.split(keys[2], shape[0])))[1]
    return drawn.swapaxes(0, 1).astype(int), terms.required


class ThinningSimulator(CountSimulator[LinearCounts]):
    """One gamma factor, of the model's dispersion, multiplies all the Poisson means of a count."""

    def draw(
        self,
        model: LinearCounts,
        edges: np.ndarray,
        history: Counts | None,
        state: Hidden | None,
        paths: int,
        key: Key,
    ) -> Int[Array, "paths bins ..."]:
        labels, nothing = model.process_traits().labels, Hidden(jnp.ones(1), jnp.zeros((1, 0), int))
        series = () if labels is None else (len(labels),)
        past = None if history is None else (padded_counts(history), state or nothing)
        shape = (len(edges) - 1, paths, len(labels or [0]))
        draw = partial(_draw, model, empty_bins(edges, series), past, shape, key)
        return refine(draw, Truncation())[0].reshape(paths, -1, *series)
