"""Simulation of an INARMA model: the innovations, and then each count given the earlier ones."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Int

from pplx._compiled import compiled
from pplx._data import Counts
from pplx._numerics import Required, Truncation, draw_poisson, refine
from pplx._types import Key
from pplx.models._base import CountSimulator
from pplx.models._inarma.parts import INARMAParts

_State = tuple[Array | np.ndarray, Array | np.ndarray]  # weights, and the last `q` innovations


@compiled
def _rates(model: INARMAParts, edges: np.ndarray, sizes: Truncation) -> tuple[Array, Required]:
    if model.immigration is None:
        return jnp.full(len(edges) - 1, jnp.asarray(model.rate)), {}
    since = edges - edges[0]
    integral, required = model.immigration.integral_from(edges[0], since[0], since[-1], sizes)
    return jnp.maximum(jnp.diff(integral(since)), 0.0), required


@compiled
def _draw(
    model: INARMAParts, rates: Array, counts: np.ndarray, state: _State, paths: int, key: Key
) -> Array:
    """Series that follow the last counts, and innovations drawn from the weighted `state`."""
    ma, ar = (jnp.zeros(0) if x is None else x for x in (model.ma, model.ar))
    keys = random.split(key, 3)
    innovations = draw_poisson(keys[0], jnp.broadcast_to(rates[:, None], (len(rates), paths)))

    def step(recent: tuple[Array, ...], row: tuple[Array, Key]) -> tuple[tuple[Array, ...], Array]:
        mean = jnp.minimum(ma @ recent[0] + ar @ recent[1], 1e18)
        new = row[0], row[0] + draw_poisson(row[1], mean)
        return tuple(jnp.vstack([x, old])[:-1] for x, old in zip(new, recent, strict=True)), new[1]

    chosen = random.choice(keys[1], len(state[0]), (paths,), p=state[0] / state[0].sum())
    latest = jnp.tile(counts[:, None] * 1.0, (1, paths))
    recent: tuple[Array, ...] = (jnp.asarray(state[1])[chosen].T * 1.0, latest)
    rows = (innovations, random.split(keys[2], len(rates)))
    return lax.scan(step, recent, rows)[1].T.astype(int)


class ThinningSimulator(CountSimulator[INARMAParts]):
    def draw(
        self,
        model: INARMAParts,
        edges: np.ndarray,
        history: Counts | None,
        state: _State,
        paths: int,
        key: Key,
    ) -> Int[Array, "paths bins"]:
        recent = np.zeros(model.p, int)
        if history is None:
            state = (np.ones(1), np.zeros((1, model.q), int))
        else:
            recent = np.append(history.all_counts[::-1], recent)[: model.p]
        rates = refine(partial(_rates, model, edges), Truncation())[0]
        return _draw(model, rates, recent, state, paths, key)
