"""Filters that predict only the mean and the variance of each count. Their cost is by the bin.

The count is then scored as generalised Poisson: the total size of a Poisson number of clusters,
which is what a bin holds if it is much wider than the kernel.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from pplx._data.counts import Counts
from pplx._errors import warn
from pplx._numerics.calculus import gauss_nodes
from pplx._numerics.sizes import Needs, SizeLimitError, Sizes, merge
from pplx.kernels import Exponential
from pplx.models._cluster.known import Past
from pplx.models._counts.bins import (
    PADDING,
    Bins,
    CountFilter,
    Predicted,
    bin_integrals,
    common_width,
)
from pplx.models._filter import Rows

APPROXIMATE = (
    "The likelihood is approximate: it matches only the mean and the variance of each count, as "
    "there are too many events to follow one by one. Compare its AIC only with others of its kind."
)
_SQUARINGS = 28
_TAIL_CELLS = 2048
_MOST_UNEQUAL_BINS = 2048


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


class MomentFilter(CountFilter):
    """A subclass predicts each count's number of clusters, and their branching ratio."""

    def default_method(self, model: Any, data: list[Any]) -> str:
        return "moments"

    def record(self, model: Any, observed: Any, probes: Any = ()) -> Bins:
        if not is_roughly(observed):
            warn(APPROXIMATE)
        return self.every_bin(observed)

    @abc.abstractmethod
    def cluster_counts(self, model: Any, bins: Bins, sizes: Sizes) -> tuple[Rows, Rows, Needs, Any]:
        """The clusters, their branching ratio, the needs and the final state."""

    def predict(self, model: Any, record: Bins, sizes: Sizes, key: PRNGKeyArray) -> Predicted:
        clusters, branching, needs, state = self.cluster_counts(model, record, sizes)
        rows = (record.counts, jnp.where(record.inside, clusters, 1.0), branching)
        at_least = lax.map(_log_at_least, lax.stop_gradient(rows), batch_size=32)
        return Predicted(_log_pmf(*rows), at_least, needs, state)

    def draw_past(self, model: Any, record: Bins, state: Any, key: PRNGKeyArray) -> Past:
        nothing = jnp.zeros(1)
        return Past(nothing, nothing, nothing, nothing[0], ar_times=nothing)


def roughly(observed: Counts) -> Counts:
    """The same counts, to be scored by a filter of moments whatever their size."""
    if "rough" not in observed._records:
        rough = observed._records["rough"] = observed.window()
        vars(rough)["_rough"] = True
    return observed._records["rough"]


def is_roughly(observed: Counts) -> bool:
    """Whether the counts came from `roughly`."""
    return "_rough" in vars(observed)


class Independent(MomentFilter):
    """For a Poisson process, whose counts are independent and Poisson."""

    name: ClassVar[str] = "exact Poisson counts"

    def default_method(self, model: Any, data: list[Any]) -> str:
        return "mle"

    def record(self, model: Any, observed: Any, probes: Any = ()) -> Bins:
        return self.every_bin(observed)

    def cluster_counts(self, model: Any, bins: Bins, sizes: Sizes) -> tuple[Rows, Rows, Needs, Any]:
        means, needs = bin_integrals(model.immigration, bins, sizes)
        return means, jnp.zeros_like(means), needs, None


def _drift(model: Any, trends: Array, vector: Array) -> Array:
    """The rate of change of two inflows, and of the mean and covariance of (MA, AR, count).

    MA and AR are the numbers of offspring that the events so far are still expected to have.
    """
    (immigration, background), mean, covariance = vector[:2], vector[2:5], vector[5:].reshape(3, 3)
    sides = (model._ma, model._ar)
    decay = jnp.array([0.0 if s.kernel is None else 1 / s.kernel.scale for s in sides] + [0.0])
    jump = jnp.append(trends * jnp.array([side.mean_offspring() for side in sides]), 1.0)
    marks = jnp.array([side.mark_moments()[1] for side in sides] + [1.0])
    square = jnp.outer(jump, jump) + jnp.diag(jump**2 * (marks - 1))
    immigrant, other = np.array([1.0, *[not model.hidden] * 2]), np.array([0.0, 1.0, 1.0])
    others = background + decay @ mean
    feedback = jnp.outer(jump * other, decay) - jnp.diag(decay)
    noise = immigration * np.outer(immigrant, immigrant) + others * np.outer(other, other)
    return jnp.concatenate(
        [
            jnp.zeros(2),
            jump * (immigration * immigrant + others * other) - decay * mean,
            jnp.ravel(feedback @ covariance + covariance @ feedback.T + noise * square),
        ]
    )


@eqx.filter_checkpoint
def _propagator(model: Any, setting: Array) -> Float[Array, "14 14"]:
    """The exponential of the drift over a bin, less the identity."""
    drift = jax.vmap(lambda vector: _drift(model, setting[1:], vector), out_axes=1)(jnp.eye(14))
    small = drift * setting[0] / 2.0**_SQUARINGS
    start = small + small @ small / 2
    return lax.scan(lambda x, _: (2 * x + x @ x, None), start, length=_SQUARINGS)[0]


class Kalman(MomentFilter):
    """For exponential kernels: the best linear prediction. A trend counts as flat within a bin."""

    name: ClassVar[str] = "approximate: Kalman filter on the moments of counts"

    def cluster_counts(self, model: Any, bins: Bins, sizes: Sizes) -> tuple[Rows, Rows, Needs, Any]:
        means, needs = [], []
        for name, absent in (
            ("immigration", 0),
            ("background", 0),
            ("ma_trend", 1),
            ("ar_trend", 1),
        ):
            part = getattr(model, name)
            found = (absent * bins.widths, {}) if part is None else bin_integrals(part, bins, sizes)
            means.append(found[0] / bins.widths)
            needs.append(found[1])
        settings = jnp.column_stack([bins.widths, *means[2:]])
        changed = jnp.abs(jnp.diff(bins.widths, prepend=0.0)) > 0
        changed |= model.ma_trend is not None or model.ar_trend is not None

        def step(carry: Any, row: Any) -> Any:
            count, inflows, setting, changed, real = row
            mean, covariance, matrix = carry
            matrix = lax.cond(changed & real, lambda: _propagator(model, setting), lambda: matrix)
            vector = jnp.concatenate(
                [inflows, jnp.append(mean, 0), jnp.pad(covariance, (0, 1)).ravel()]
            )
            vector += matrix @ vector
            expected, joint = vector[4], vector[5:].reshape(3, 3)
            variance = jnp.maximum(joint[2, 2], 1e-100)
            gain = joint[:2, 2] / variance
            updated = (
                jnp.maximum(vector[2:4] + gain * (count - expected), 0.0),
                joint[:2, :2] - jnp.outer(gain, gain) * variance,
            )
            kept = jax.tree.map(lambda new, old: jnp.where(real, new, old), updated, carry[:2])
            return (*kept, matrix), (expected, variance)

        rows = (bins.counts, jnp.column_stack(means[:2]), settings, changed, bins.kinds != PADDING)
        start = (jnp.zeros(2), jnp.zeros((2, 2)), jnp.zeros((14, 14)))
        (*state, _), (expected, variance) = lax.scan(step, start, rows)
        tightness = jnp.sqrt(jnp.clip(expected / variance, 1e-30, 1.0))
        return expected * tightness, 1 - tightness, merge(*needs), tuple(state)

    def draw_past(self, model: Any, record: Bins, state: Any, key: PRNGKeyArray) -> Past:
        pending = jnp.maximum(
            random.multivariate_normal(key, state[0], state[1], method="svd"), 0.0
        )
        masses = jnp.array([1.0 if k is None else k.mass for k in (model.ma, model.ar)])
        weights, now = pending / jnp.maximum(masses, 1e-300), jnp.zeros(1)
        return Past(now, weights[:1], weights[1:], now[0], ar_times=now)


def _spread(bins: Bins) -> tuple[Array, Array]:
    """Quadrature nodes in each bin, as times before its end, and their shares of it."""
    lags, weights = gauss_nodes(jnp.zeros_like(bins.widths), bins.widths, 8)
    return lags, weights / bins.widths[:, None]


class Spread(MomentFilter):
    """For any AR kernel: the events of a bin count as spread evenly over it."""

    equal_bins: bool = eqx.field(static=True)

    name: ClassVar[str] = "approximate: events spread evenly over their bins"

    def cluster_counts(self, model: Any, bins: Bins, sizes: Sizes) -> tuple[Rows, Rows, Needs, Any]:
        rows, (lags, shares) = len(bins.times), _spread(bins)
        if model.ma is not None or model._renews or model._ar.latent:
            raise SizeLimitError(
                f"No filter can follow so many events under {model._name()}. For large counts, use "
                "Poisson immigration with exponential kernels, or with any AR kernel alone."
            )
        if not self.equal_bins and rows > _MOST_UNEQUAL_BINS:
            raise SizeLimitError(
                f"With large counts this kernel takes at most {_MOST_UNEQUAL_BINS} unequal bins. "
                "Use equal or fewer bins, or an exponential kernel."
            )
        arrivals, needs = bin_integrals(model.immigration, bins, sizes)
        fertility = model._ar.known_weight(bins.start + bins.times - bins.widths / 2)
        parents = bins.counts * fertility
        if self.equal_bins:
            lags, shares = lags[0] + bins.widths[0] * np.arange(rows)[:, None], shares[0]
            reached = model.ar._cumulative(lags) @ shares
            own = reached[0]
            incoming = jnp.convolve(parents, jnp.diff(reached, prepend=own))[:rows]
        else:
            own = jnp.sum(model.ar._cumulative(lags) * shares, axis=1)

            def born_by(end: Array) -> Array:
                reached = model.ar._cumulative((end - bins.times)[:, None] + lags)
                return parents @ jnp.sum(reached * shares, axis=1)

            born = lax.map(jax.checkpoint(born_by), bins.times, batch_size=32)
            incoming = jnp.diff(born, prepend=0.0) - parents * own
        branching = own * fertility
        # A bin that would breed without end is outside the model.
        clusters = jnp.where(branching < 1, arrivals + jnp.maximum(incoming, 0.0), jnp.nan)
        return clusters, branching, needs, parents

    def draw_past(self, model: Any, record: Bins, state: Any, key: PRNGKeyArray) -> Past:
        lags, shares = _spread(record)
        times, now = (record.times - record.span)[:, None] - lags, jnp.zeros(1)
        return Past(now, now, jnp.ravel(state[:, None] * shares), now[0], ar_times=times.ravel())


def moment_filter(model: Any, observed: Counts) -> MomentFilter:
    """The best filter of moments that the parts allow."""
    kernels = model._parts(("ma", "ar")).values()
    if not model._renews and all(type(kernel) is Exponential for kernel in kernels):
        return Kalman()
    return Spread(common_width(observed) is not None)
