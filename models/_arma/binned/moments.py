"""Filters that predict only the mean and the variance of each count. Their cost is by the bin.

The count is then scored as generalised Poisson: the total size of a Poisson number of clusters,
which is what a bin holds if it is much wider than the kernel.
"""

import abc
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data import Counts
from pplx._errors import warn
from pplx._numerics import draw_poisson, gauss_nodes
from pplx._numerics.truncation import Required, Truncation, TruncationExceeded, refine
from pplx._types import Key, Rows
from pplx.models._arma.filters.observed import HiddenState
from pplx.models._arma.parts import ARMAParts
from pplx.models._filter.counts import (
    APPROXIMATE,
    CountFilter,
    PaddedCounts,
    Predicted,
    bin_integrals,
    padded_counts,
)

_TAIL_CELLS, _MOST_UNEQUAL_BINS = 2048, 2048


def _log_pmf(count: Array, clusters: Array, branching: Array) -> Array:
    reach = clusters + branching * count
    logs = jnp.log(clusters) + (count - 1) * jnp.log(reach) - reach - gammaln(count + 1.0)
    return jnp.where(clusters > 0, logs, jnp.where(count > 0, -jnp.inf, 0.0))


def _log_at_least(row: tuple[Array, Array, Array]) -> Array:
    """A sum over the tail; by the midpoint rule where that is many counts long."""
    count, clusters, branching = row
    mean, spread = clusters / (1 - branching), jnp.sqrt(clusters / (1 - branching) ** 3)
    first = jnp.maximum(count, jnp.floor(mean - 12 * spread))
    length = jnp.maximum(mean - first, 0) + 12 * spread + 40 / (1 - branching) ** 2
    edges = jnp.expm1(jnp.log1p(length / 256) * np.linspace(0, 1, _TAIL_CELLS + 1))
    edges = first + jnp.round(256 * edges)
    logs = _log_pmf((edges[1:] + edges[:-1] - 1) / 2, clusters, branching)
    return jnp.where(count > 0, logsumexp(logs, b=jnp.diff(edges)), 0.0)


class Clusters(NamedTuple):
    """The generalised Poisson law of each bin's count."""

    expected: Rows  # the number of clusters
    branching: Rows  # their branching ratio within the bin
    required: Required
    state: Any = None  # the filter's own, at the end


def empty_bins(edges: np.ndarray) -> PaddedCounts:
    return padded_counts(Counts(np.zeros(len(edges) - 1, int), edges))


class MomentFilter(CountFilter[ARMAParts]):
    """A subclass predicts each count's number of clusters, and their branching ratio."""

    approximate: ClassVar[bool] = True

    def default_method(self) -> str:
        return "moments"

    def pad(self, model: ARMAParts, observed: Counts) -> PaddedCounts:
        if self.approximate and not observed.approximate:
            warn(APPROXIMATE)
        return self.every_bin(observed)

    @abc.abstractmethod
    def cluster_counts(self, model: ARMAParts, bins: PaddedCounts, sizes: Truncation) -> Clusters:
        """The law of each count, given the earlier ones."""

    def run(self, model: ARMAParts, padded: PaddedCounts, sizes: Truncation, key: Key) -> Predicted:
        clusters, branching, required, state = self.cluster_counts(model, padded, sizes)
        rows = (padded.counts, jnp.where(padded.inside, clusters, 1.0), branching)
        at_least = lax.map(_log_at_least, lax.stop_gradient(rows), batch_size=32)
        return Predicted(_log_pmf(*rows), at_least, required, state)

    def draw_hidden_state(
        self, model: ARMAParts, padded: PaddedCounts, state: Any, key: Key
    ) -> HiddenState:
        return HiddenState.empty()


class PoissonCountFilter(MomentFilter):
    """For a Poisson process, whose counts are independent and Poisson."""

    name: ClassVar[str] = "exact Poisson counts"
    approximate: ClassVar[bool] = False

    def default_method(self) -> str:
        return "mle"

    def cluster_counts(self, model: ARMAParts, bins: PaddedCounts, sizes: Truncation) -> Clusters:
        means, required = bin_integrals(model.poisson_immigration(), bins, sizes)
        return Clusters(means, jnp.zeros_like(means), required)

    def predictive_draws(
        self, model: ARMAParts, history: Counts, edges: np.ndarray, paths: int, key: Key
    ) -> Array:
        ahead, immigration = empty_bins(edges), model.poisson_immigration()
        integrals = refine(partial(compiled(bin_integrals), immigration, ahead), Truncation())[0]
        means = np.tile(np.asarray(integrals) * ~np.asarray(ahead.padding), (paths, 1))
        drawn = compiled(draw_poisson)(random.split(key, paths)[0], jnp.asarray(means))
        return drawn[:, : len(edges) - 1]


def _spread(bins: PaddedCounts) -> tuple[Array, Array]:
    """Quadrature nodes in each bin, as times before its end, and their shares of it."""
    lags, weights = gauss_nodes(jnp.zeros_like(bins.widths), bins.widths, 8)
    return lags, weights / bins.widths[:, None]


class UniformSpreadFilter(MomentFilter):
    """For any AR kernel: the events of a bin count as spread evenly over it."""

    equal_bins: bool = eqx.field(static=True)

    name: ClassVar[str] = "approximate: events spread evenly over their bins"

    def cluster_counts(self, model: ARMAParts, bins: PaddedCounts, sizes: Truncation) -> Clusters:
        rows, (lags, shares) = len(bins.times), _spread(bins)
        if model.ma is not None or model.is_renewal or model.ar_term.latent:
            raise TruncationExceeded(
                f"No filter can follow so many events under {model.display_name()}. For large "
                "counts, use Poisson immigration with exponential kernels, or with any AR kernel "
                "alone."
            )
        if not self.equal_bins and rows > _MOST_UNEQUAL_BINS:
            raise TruncationExceeded(
                f"With large counts this kernel takes at most {_MOST_UNEQUAL_BINS} unequal bins. "
                "Use equal or fewer bins, or an exponential kernel."
            )
        arrivals, required = bin_integrals(model.poisson_immigration(), bins, sizes)
        fertility = model.ar_term.known_weight(bins.start + bins.times - bins.widths / 2)
        kernel, parents = model.ar_term.kernel, bins.counts * fertility
        if self.equal_bins:
            lags, shares = lags[0] + bins.widths[0] * np.arange(rows)[:, None], shares[0]
            reached = kernel.integral_to(lags) @ shares
            own = reached[0]
            incoming = jnp.convolve(parents, jnp.diff(reached, prepend=own))[:rows]
        else:
            own = jnp.sum(kernel.integral_to(lags) * shares, axis=1)

            def born_by(end: Array) -> Array:
                reached = kernel.integral_to((end - bins.times)[:, None] + lags)
                return parents @ jnp.sum(reached * shares, axis=1)

            born = lax.map(jax.checkpoint(born_by), bins.times, batch_size=32)
            incoming = jnp.diff(born, prepend=0.0) - parents * own
        branching = own * fertility
        # A bin that is supercritical on its own is outside the model.
        clusters = jnp.where(branching < 1, arrivals + jnp.maximum(incoming, 0.0), jnp.nan)
        return Clusters(clusters, branching, required, parents)

    def draw_hidden_state(
        self, model: ARMAParts, padded: PaddedCounts, state: Rows, key: Key
    ) -> HiddenState:
        lags, shares = _spread(padded)
        times, weights = (padded.times - padded.span)[:, None] - lags, state[:, None] * shares
        return HiddenState.empty()._replace(ar_times=times.ravel(), ar_weights=weights.ravel())
