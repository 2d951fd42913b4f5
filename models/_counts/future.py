"""The counts that follow a record of counts, under any model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, PRNGKeyArray

from pplx._compiled import compiled
from pplx._data.counts import Counts
from pplx._errors import PplxError, whole_number
from pplx._numerics.sizes import Needs, Sizes, settle
from pplx.models._counts.bins import PADDING, Bins, bin_integrals, to_bins
from pplx.models._counts.kalman import Kalman, kalman_rows, kalman_step
from pplx.models._counts.moments import Independent
from pplx.models._counts.series import CountPaths, check_cells, poisson
from pplx.models._likelihood import prepare, voice_doubts
from pplx.models._simulate import simulate

_GENERATIONS = 24


def _cluster_total(key: PRNGKeyArray, clusters: Array, branching: Array) -> Array:
    """A generalised Poisson count. Late generations come at once, from their limiting law."""

    def breed(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        born = poisson(random.fold_in(key, index), state[1])
        return state[0] + born, branching * born

    total, rest = lax.fori_loop(1, _GENERATIONS, breed, (jnp.zeros(()), clusters))
    mean, shape = rest / (1 - branching), jnp.maximum(rest**2, 1e-300)
    late = shape * random.wald(random.fold_in(key, 0), mean / shape, ())
    return total + jnp.where(rest > 0, jnp.round(late), 0.0)


@compiled
def _by_moments(
    model: Any, bins: Bins, state: Any, keys: PRNGKeyArray, sizes: Sizes
) -> tuple[Array, Needs]:
    """Each count is drawn as the filter predicts it, so the cost does not grow with the events."""
    if state is None:
        means, needs = bin_integrals(model.immigration, bins, sizes)
        return poisson(keys[0], jnp.tile(means * (bins.kinds != PADDING), (len(keys), 1))), needs
    rows, needs = kalman_rows(model, bins, sizes)

    def path(key: PRNGKeyArray) -> Array:
        def step(carry: Any, each: Any) -> Any:
            return kalman_step(model, carry, each[0], lambda *law: _cluster_total(each[1], *law))

        return lax.scan(step, state, (rows, random.split(key, len(bins.counts))))[1][0]

    return jax.vmap(path)(keys), needs


@jax.jit
def _tallied(times: Array, inner_edges: Array) -> Array:
    before = jax.vmap(jnp.searchsorted, (0, None))(times, jnp.append(inner_edges, jnp.inf))
    return jnp.diff(before, prepend=0).astype(int)


def continue_counts(
    model: Any, *, history: Counts, n: int, paths: int, key: PRNGKeyArray, max_events: int
) -> CountPaths:
    """So many further bins, each as wide as the record's last."""
    check_cells(n, paths)
    model, (history,) = prepare(model, history)
    edges = history.end + history.widths[-1] * np.arange(n + 1)
    filter = model._filter(history)
    if not isinstance(filter, Kalman | Independent):
        options: dict[str, Any] = {"history": history, "max_events": max_events}
        drawn = simulate(model, end=edges[-1], paths=paths, key=key, **options)
        if isinstance(drawn, CountPaths):
            return drawn
        return CountPaths(_tallied(drawn.times, edges[1:-1]), edges, history, history._clock)
    model._check_window(edges[0], edges[-1])
    voice_doubts(model)
    (state,) = filter.read(model, filter.record(model, history), key, "state")
    ahead, keys = to_bins(Counts(np.zeros(n, int), edges)), random.split(key, paths)
    bins = settle(lambda sizes: _by_moments(model, ahead, state, keys, sizes), Sizes())[0][:, :n]
    if not np.max(bins) <= max(whole_number("max_events", max_events), 100 * history.counts.max()):
        raise PplxError(
            f"The forecast passed its limit of {max_events:,} events in a bin. The model may be "
            "explosive; shorten the horizon, or raise max_events."
        )
    return CountPaths(bins.astype(int), edges, history, history._clock)
