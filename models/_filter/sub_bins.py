"""The moments of the counts of a branching process with any kernels.

Each bin is cut into equal sub-bins, over which events count as spread evenly. How a count is shared
among its sub-bins is hidden, and is filtered like any other cell.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from pplx._numerics import Required, Truncation, gauss_nodes
from pplx._numerics.count_laws import CountLaw, GeneralizedPoisson
from pplx.models._filter.base import M
from pplx.models._filter.counts import PaddedCounts
from pplx.models._filter.moments import Bin, MomentFilter, Row, System

# The share of a kernel's mass that the bins in memory must hold.
_HELD_SHARE = 1 - 1e-6
# Up to so many products in a pass, remembering more bins costs less than compiling again would.
_FREE_WORK = 4e6
_MOST_UNCERTAIN = 48  # cells that keep their covariance


class Branching(NamedTuple):
    """A process whose events are of several kinds, of which the series count some."""

    baselines: Float[Array, "rows kinds"]  # the events from outside in each bin
    integrals: Callable[[Array], Float[Array, "targets sources ..."]]  # of the kernels, up to lags
    totals: Float[np.ndarray, "series kinds"]
    required: Required
    # A kind may be the sum of the random weights of other events. These are one weight's moments.
    weights: tuple[Float[Array, "rows kinds kinds"], Float[Array, "rows kinds kinds"]] | None = None


def _shares(low: Array, high: Array, order: int) -> tuple[Array, Array]:
    nodes, weights = gauss_nodes(low, high, order)
    return nodes, weights / jnp.sum(weights, axis=-1, keepdims=True)


def _band(process: Branching, bins: PaddedCounts) -> Array:
    """The least power of two of bins that holds all but a negligible part of every kernel."""
    bands = 2 ** np.arange((len(bins.times) - 1).bit_length() + 1)
    lags = jnp.append((bands - 1) * bins.widths.min(), bins.longest_lag)
    masses = lax.stop_gradient(process.integrals(lags))
    holds = jnp.all(masses[..., :-1] >= _HELD_SHARE * masses[..., -1:], axis=(0, 1))
    return jnp.min(jnp.where(holds, bands, bands[-1]))


class SubBinFilter(MomentFilter[M]):
    """A subclass gives the model as a `Branching`."""

    equal_bins: bool = eqx.field(static=True, default=True)
    complete: bool = eqx.field(static=True, default=True)  # every count was observed

    law: ClassVar[type[CountLaw]] = GeneralizedPoisson
    name: ClassVar[str] = "approximate: moments of counts, with events spread over sub-bins"

    @property
    def parts(self) -> int:
        """The sub-bins of a bin. The cost grows with the cube of all cells."""
        return 4 if self.series <= 4 else 2 if self.series <= 16 else 1

    def approximation(self) -> str:
        where = {4: "quarter of a ", 2: "half of a ", 1: ""}[self.parts]
        return (
            f"{super().approximation()} Events count as spread evenly over each {where}bin, which "
            "overstates a time scale that is shorter than that."
        )

    @abc.abstractmethod
    def branching(self, model: M, bins: PaddedCounts, sizes: Truncation) -> Branching:
        """The model on these bins."""

    def sizes(self, model: M, padded: PaddedCounts) -> Truncation:
        free = _FREE_WORK / (len(padded.times) * (self.parts * self.series) ** 2)
        return Truncation(band=1 << int(np.log2(max(free * self.equal_bins, 16))))

    def edges_before(self, bins: PaddedCounts, row: Array, lags: int) -> Float[Array, "bins edges"]:
        """The edges of the sub-bins of a row, and then of the `lags` rows before it."""
        rows = jnp.maximum(row - np.arange(lags + 1), 0)[:, None]
        return bins.times[rows] - bins.widths[rows] * np.linspace(1, 0, self.parts + 1)

    def _masses(self, process: Branching, bins: PaddedCounts, row: Array, lags: int) -> Array:
        """An event's offspring in each cell of a row: `[cell, bins before, the event's cell]`."""
        parts = self.parts
        if self.equal_bins:
            # The offspring depend only on how many sub-bins lie between.
            step, index = bins.widths[0] / parts, np.arange(parts)
            nodes, shares = _shares(jnp.zeros(()), step, 8)
            reached = process.integrals(step * np.arange((lags + 1) * parts)[:, None] + nodes)
            by_lag = jnp.diff(reached @ shares, prepend=0.0)
            apart = index[:, None, None] + parts * np.arange(lags + 1)[:, None] - index
            masses = by_lag[:, :, apart] * (apart >= 0)
        else:
            edges = self.edges_before(bins, row, lags)
            nodes, shares = _shares(edges[:, :-1], edges[:, 1:], 4)
            reached = process.integrals(edges[0][:, None, None, None] - nodes)
            masses = jnp.diff(jnp.sum(reached * shares, axis=-1), axis=2)
        cells = len(masses) * parts
        return jnp.einsum("ijalb->ialjb", masses).reshape(cells, lags + 1, cells)

    def system(self, model: M, bins: PaddedCounts, sizes: Truncation) -> System:
        process, parts, count = self.branching(model, bins, sizes), self.parts, len(bins.times)
        lags, same_part = min(sizes.band, count), np.eye(parts)
        totals = np.repeat(process.totals, parts, axis=1)
        series, cells = totals.shape
        rows = {
            "baseline": jnp.repeat(process.baselines / parts, parts, 1),
            "row": jnp.arange(count),
        }
        fixed = self._masses(process, bins, rows["row"][0], lags) if self.equal_bins else None

        def response(within: Array) -> Array:
            inverse = jnp.linalg.inv(np.eye(cells) - within)
            # A sub-bin that is supercritical on its own is outside the model.
            return jnp.where(jnp.all(jnp.diag(inverse) > 0.5), inverse, jnp.nan)

        steady = None if fixed is None or process.weights else response(fixed[:, 0])
        if process.weights:
            rows |= dict(zip(("weight", "variance"), process.weights, strict=True))

        def bin(row: Row) -> Bin:
            masses = self._masses(process, bins, row["row"], lags) if fixed is None else fixed
            within = masses[:, 0]
            within += jnp.kron(row["weight"], same_part) if process.weights else 0.0

            def noise(mean: Array, _: Array) -> Array:
                return jnp.diag(
                    jnp.kron(row["variance"], same_part) @ mean if process.weights else mean
                )

            inverse = response(within) if steady is None else steady
            return Bin(row["baseline"], masses[:, 1:], noise, within, inverse)

        # Where all events are seen, only their places within the latest bins are uncertain.
        seen = self.complete and cells == series * parts
        window = 2 if seen else max(_MOST_UNCERTAIN // cells, 2)
        required = process.required | ({"band": _band(process, bins)} if lags < count else {})
        causes = {"neighbours": 1 - totals} if series > 1 else {}
        return System(rows, bin, totals, lags, window, causes, required)
