"""Simulation of an INARMA model, and the batch of series that it gives."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Int, PRNGKeyArray

from pplx._compiled import compiled
from pplx._data import checks
from pplx._data.clock import Clock
from pplx._data.counts import Counts
from pplx._errors import PplxError
from pplx._memory import affordable
from pplx._numerics.sizes import Needs, Sizes, settle
from pplx.models._simulator import Order

# Beyond this mean, JAX's Poisson sampler, which works in float32, loses its shape.
_LARGEST_EXACT_MEAN = 2.0**13


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CountPaths(Sequence[Any]):
    """Simulated counts on the device. They index and iterate as `Counts`.

    Attributes:
        bins: A row of counts for each path.
        edges: The edges of the bins, which all paths share.
    """

    bins: Int[Array, "paths bins"]
    edges: np.ndarray
    _history: Counts | None = None
    _clock: Clock = Clock()

    @property
    def counts(self) -> Int[Array, " paths"]:
        """The number of events in each path."""
        return self.bins.sum(axis=1)

    @cached_property
    def _on_host(self) -> np.ndarray:
        return np.asarray(self.bins)

    def __len__(self) -> int:
        return len(self.bins)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return dataclasses.replace(self, bins=self.bins[index])
        counts = Counts(self._on_host[index], self.edges)
        counts._clock = self._clock
        return counts if self._history is None else counts._after(self._history)

    def _on(self, history: Counts, end: float | None = None) -> "CountPaths":
        """The paths on the clock of the record that they continue, as the caller gave it."""
        edges = np.append(history.end, self._clock.move_to(history._clock)(self.edges[1:]))
        return dataclasses.replace(self, edges=edges, _history=history, _clock=history._clock)

    def __repr__(self) -> str:
        return f"CountPaths({len(self)} paths of {len(self.edges) - 1} bins)"


def poisson(key: PRNGKeyArray, mean: Array) -> Array:
    """Poisson numbers; for a large mean, by a normal deviate corrected for skewness."""
    large, z = mean > _LARGEST_EXACT_MEAN, random.normal(random.fold_in(key, 1), mean.shape)
    exact = random.poisson(random.fold_in(key, 0), jnp.where(large, 0.0, mean))
    return jnp.where(large, jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6), exact)


@compiled
def _rates(model: Any, edges: np.ndarray, sizes: Sizes) -> tuple[Array, Needs]:
    if model.immigration is None:
        return jnp.full(len(edges) - 1, model.rate), {}
    since = edges - edges[0]
    integral, needs = model.immigration._accumulator(edges[0], since[0], since[-1], sizes)
    return jnp.maximum(jnp.diff(integral(since)), 0.0), needs


@compiled
def _draw(model: Any, rates: Array, counts: Any, state: Any, paths: int, key: Any) -> Array:
    """Series that follow the last counts, and innovations drawn from the weighted `state`."""
    ma, ar = (jnp.zeros(0) if x is None else x for x in (model.ma, model.ar))
    keys = random.split(key, 3)
    innovations = poisson(keys[0], jnp.broadcast_to(rates[:, None], (len(rates), paths)))

    def step(recent: tuple[Array, Array], row: tuple[Array, PRNGKeyArray]) -> Any:
        new = row[0], row[0] + poisson(row[1], jnp.minimum(ma @ recent[0] + ar @ recent[1], 1e18))
        return tuple(jnp.vstack([x, old])[:-1] for x, old in zip(new, recent, strict=True)), new[1]

    chosen = random.choice(keys[1], len(state[0]), (paths,), p=state[0] / state[0].sum())
    recent = (state[1][chosen].T * 1.0, jnp.tile(counts[:, None] * 1.0, (1, paths)))
    rows = (innovations, random.split(keys[2], len(rates)))
    return lax.scan(step, recent, rows)[1].T.astype(int)


def _bins_in(name: str, length: float, width: float) -> int:
    bins = round(length / width)
    if abs(bins * width - length) > 1e-6 * width:
        raise PplxError(
            f"{name} must span a whole number of bins, which are {width:g} wide; it spans "
            f"{length / width:.6g}."
        )
    return bins


def check_cells(bins: int, paths: int) -> None:
    """Refuse more counts than fit in memory."""
    checks.within_limit("bins", bins, checks.MAX_BINS, "Simulate fewer.")
    if bins < 1:
        raise PplxError("Simulate at least one bin.")
    affordable("paths", paths, 64 * bins)


def draw_counts(model: Any, order: Order) -> Any:
    """Carry out an order. Bins have the width of the history or the fit, or else one."""
    if order.tree or order.method != "auto":
        raise PplxError("INARMA draws counts in one way only. Leave method= and tree= out.")
    past, paths, (filter_key, key) = order.history, order.paths or 1, random.split(order.key)
    width = order.width if past is None else float(past.widths.mean())
    bins = order.n or _bins_in("The time to simulate", (order.end or 0.0) - order.start, width)
    skipped = _bins_in("burn_in", order.burn_in, width)
    check_cells(bins + skipped, paths)
    edges = order.start + width * np.arange(-skipped, bins + 1)
    model._check_window(edges[skipped], edges[-1])
    recent, state = np.zeros(model.p, int), (np.ones(1), np.zeros((1, model.q), int))
    if past is not None:
        filter = model._filter(past)
        (state,) = filter.read(model, filter.record(model, past), filter_key, "state")
        if np.isnan(state[0]).any():
            raise PplxError(
                "The history is impossible under this model, so it cannot be continued."
            )
        recent = np.append(past._counts[::-1], recent)[: model.p]
    rates = settle(lambda sizes: _rates(model, edges, sizes), Sizes())[0]
    drawn = _draw(model, rates, recent, state, paths, key)[:, skipped:]
    if np.asarray(drawn).max() > order.max_events:
        causes = " ".join(model._fitted_doubts([]))
        raise PplxError(
            f"The simulation passed its limit of {order.max_events:,} events in a bin. {causes} "
            "Simulate fewer bins, or raise max_events."
        )
    batch = CountPaths(drawn, edges[skipped:], past, order.clock)
    return batch if order.paths else batch[0]
