"""The histogram kernel, whose cost does not depend on how many pairs lie within its support."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from pplx._data.edges import tolerance
from pplx._data.padded import PaddedEvents
from pplx._numerics.curves import RowIntensity
from pplx._numerics.scans import linear_scan, previous
from pplx._numerics.splines import Pieces
from pplx._numerics.truncation import Truncation
from pplx._types import Numbers, Rows
from pplx.kernels._tabulated import Tabulated


class Histogram(Tabulated):
    """`masses[k] / (edges[k+1] - edges[k])` for `edges[k] <= lag < edges[k+1]`, and zero outside.

    Args:
        edges: Increasing lags. If they are left out, `fit` chooses them by AIC.
        masses: The expected offspring in each bin.
        bins: The number of bins. If it is left out too, `fit` chooses it as well.

    >>> print(Histogram(edges=[0, 1, 3], masses=[0.25, 0.5]).integral(2.0))
    0.5
    """

    bins: int | None = eqx.field(default=None, static=True)

    _size_name: ClassVar[str] = "bins"
    _surplus: ClassVar[int] = 0

    def __init__(
        self, edges: Numbers | None = None, masses: Numbers | None = None, bins: int | None = None
    ) -> None:
        self.edges, self.masses, self.bins = self._arguments(edges, masses, bins)

    def piecewise_shape(self) -> Pieces:
        edges, masses = self._filled()
        return Pieces(edges, (masses / jnp.diff(edges))[:, None])

    def _usual_size(self, events: int) -> float:
        return events ** (1 / 3) / 2

    def sum_over_past(self, padded: PaddedEvents, weights: Rows, sizes: Truncation) -> RowIntensity:
        """An event changes the intensity only as its lag crosses an edge: add up those changes.

        Running sums of changes stay small, where sums of weights times times would cancel.
        """
        jumps = jnp.diff(jnp.pad(self.piecewise_shape().controls[:, 0], 1))
        edges, times = lax.stop_gradient((self._filled().edges, padded.times))
        weights = jnp.where(padded.occurred, weights, 0.0)

        @jax.checkpoint
        def deposit(totals: Sequence[Array], edge: Sequence[Array]) -> tuple[Sequence[Array], None]:
            lag, jump, rows = edge
            since = times.at[rows].get(mode="clip") - times - lag
            changes = (jump * weights, jump * weights * since)
            pairs = zip(totals, changes, strict=True)
            return tuple(total.at[rows].add(change, mode="drop") for total, change in pairs), None

        empty = (jnp.zeros_like(times), jnp.zeros_like(times))
        crossed = _crossings(padded, edges)
        changes, partial = lax.scan(deposit, empty, (edges, jumps, crossed))[0]
        intensity = _not_below_zero(jnp.cumsum(changes))
        compensator = _not_below_zero(previous(intensity) * padded.gaps + partial)
        return RowIntensity(intensity, compensator, {})

    def design_by_bin(
        self, padded: PaddedEvents
    ) -> tuple[Float[Array, "rows bins"], Float[Array, " bins"]]:
        """At unit mass: what each bin adds to the intensity at each row, and to the compensator."""
        edges, events = self._filled().edges, padded.occurred.astype(jnp.int32)
        widths, crossed = jnp.diff(edges), _crossings(padded, edges)
        beyond = jax.vmap(lambda rows: jnp.zeros_like(events).at[rows].add(events, mode="drop"))
        counts = -jnp.diff(linear_scan(jnp.ones((1, 1)), beyond(crossed).T * 1.0), axis=1)

        def exposure(lags: Array) -> Array:
            return (events * 1.0) @ jnp.clip(lags[:, None] - edges[:-1], 0, widths)

        exposures = exposure(padded.span - padded.times) - exposure(-padded.times)
        return counts / widths, exposures / widths


def _not_below_zero(values: Array) -> Array:
    """Remove negative rounding errors, and keep the gradient that a mass of zero needs."""
    return values - lax.stop_gradient(jnp.minimum(values, 0.0))


def _crossings(padded: PaddedEvents, edges: Float[Array, " edges"]) -> Int[Array, "edges rows"]:
    """For each edge and event, the first later row at that lag or more; past the end if none.

    Each bisection starts from the edge before, and is only as deep as the fullest bin needs.
    """
    times, occurred, rows = lax.stop_gradient(padded.times), padded.occurred, len(padded.times)
    edges -= tolerance(jnp.abs(padded.start) + padded.longest_lag, jnp.diff(edges).min())
    index = jnp.arange(rows, dtype=jnp.int32)
    # The padding would be the fullest bin, so all of it but one row is moved out of reach.
    last = jnp.sum(occurred | (times < times[-1]))
    last = jnp.maximum(last, jnp.max(jnp.where(occurred, index, 0)) + 1)
    later = jnp.append(jnp.where(index <= last, times, jnp.inf), jnp.inf)
    runs = [2**depth - 1 for depth in range((rows - 1).bit_length())]
    tightest = jnp.stack([jnp.min(later[run:rows] - times[: rows - run]) for run in runs])

    def advance(reached: Array, bin_: tuple[Array, Array]) -> tuple[Array, Array]:
        width, lag = bin_
        depth = jnp.sum(tightest <= width + 1e-12 * lag, dtype=jnp.int32)

        def bisect(step: Array, reached: Array) -> Array:
            trial = jnp.minimum(reached + (1 << (depth - 1 - step)), rows)
            within = later.at[trial].get(mode="promise_in_bounds") - times < lag
            return jnp.where(within, trial, reached)

        reached = lax.fori_loop(jnp.int32(0), depth, bisect, reached)
        return reached, jnp.where(reached < last, reached + 1, rows)

    return lax.scan(advance, index, (jnp.diff(edges, prepend=0.0), edges))[1]
