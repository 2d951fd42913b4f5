"""The counts that follow a record of counts, under any model."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pplx._data.counts import Counts
from pplx._data.paths import CountPaths
from pplx._errors import PplxError, whole_number
from pplx._types import Key
from pplx.models._base.model import Model, ModelLike, emit_warnings
from pplx.models._base.preparation import prepare
from pplx.models._filter.counts import CountFilter
from pplx.models._simulation.counts import check_cells
from pplx.models._simulation.simulate import simulate


@jax.jit
def _tallied(times: Array, inner_edges: Array) -> Array:
    before = jax.vmap(jnp.searchsorted, (0, None))(times, jnp.append(inner_edges, jnp.inf))
    return jnp.diff(before, prepend=0).astype(int)


def continue_counts(
    model: ModelLike, *, history: Counts, n: int, paths: int, key: Key, max_events: int
) -> CountPaths:
    """So many further bins, each as wide as the record's last."""
    check_cells(n, paths)
    model, (history,) = prepare(model, history)
    edges = history.end + history.widths[-1] * np.arange(n + 1)
    model.check_window(edges[0], edges[-1])
    filter = cast(CountFilter[Model], model.filter_for(history))
    bins = filter.predictive_draws(model, history, edges, paths, key)
    if bins is None:
        drawn = simulate(
            model, end=edges[-1], paths=paths, key=key, history=history, max_events=max_events
        )
        if isinstance(drawn, CountPaths):
            return drawn
        return CountPaths(_tallied(drawn.times, edges[1:-1]), edges, history, history.clock)
    emit_warnings(model)
    if not np.max(bins) <= max(whole_number("max_events", max_events), 100 * history.counts.max()):
        raise PplxError(
            f"The forecast passed its limit of {max_events:,} events in a bin. The model may be "
            "explosive; shorten the horizon, or raise max_events."
        )
    return CountPaths(bins.astype(int), edges, history, history.clock)
