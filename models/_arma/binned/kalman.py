"""The best linear prediction of counts under exponential kernels, however large they are."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Float

from pplx._compiled import compiled
from pplx._data import Counts
from pplx._numerics import Required, Truncation, draw_poisson, merge, refine
from pplx._types import Key
from pplx.models._arma.binned.moments import Clusters, MomentFilter, empty_bins
from pplx.models._arma.filters.observed import HiddenState
from pplx.models._arma.parts import ARMAParts
from pplx.models._filter import PaddedCounts, bin_integrals

_SQUARINGS, _GENERATIONS = 28, 24

# The mean and the covariance of (MA, AR), and the last bin's propagator.
_State: TypeAlias = tuple[Array, Array, Array]
# Each bin's baselines; its width and trends; whether those changed; and whether it is no padding.
_Bins: TypeAlias = tuple[Array, Array, Array, Array]
# The state after a bin; and its count, its clusters and their branching ratio.
_Step: TypeAlias = tuple[_State, tuple[Array, Array, Array]]


def _drift(model: ARMAParts, trends: Array, vector: Array) -> Array:
    """The rate of change of two baselines, and of the mean and covariance of (MA, AR, count).

    MA and AR are the numbers of offspring that the events so far are still expected to have.
    """
    (immigration, background), mean, covariance = vector[:2], vector[2:5], vector[5:].reshape(3, 3)
    terms = (model.ma_term, model.ar_term)
    rates = [0.0 if term.optional_kernel is None else 1 / term.exponential.scale for term in terms]
    decay = jnp.array([*rates, 0.0])
    jump = jnp.append(trends * jnp.array([term.mean_offspring() for term in terms]), 1.0)
    marks = jnp.array([term.mark_moments()[1] for term in terms] + [1.0])
    square = jnp.outer(jump, jump) + jnp.diag(jump**2 * (marks - 1))
    immigrant, other = np.array([1.0, *[not model.hidden] * 2]), np.array([0.0, 1.0, 1.0])
    others = background + decay @ mean
    feedback = jnp.outer(jump * other, decay) - jnp.diag(decay)
    noise = immigration * np.outer(immigrant, immigrant) + others * np.outer(other, other)
    d_mean = jump * (immigration * immigrant + others * other) - decay * mean
    d_covariance = feedback @ covariance + covariance @ feedback.T + noise * square
    return jnp.concatenate([jnp.zeros(2), d_mean, d_covariance.ravel()])


@eqx.filter_checkpoint
def _propagator(model: ARMAParts, setting: Array) -> Float[Array, "14 14"]:
    """The exponential of the drift over a bin, less the identity."""
    drift = jax.vmap(lambda vector: _drift(model, setting[1:], vector), out_axes=1)(jnp.eye(14))
    small = drift * setting[0] / 2.0**_SQUARINGS
    start = small + small @ small / 2
    return lax.scan(lambda x, _: (2 * x + x @ x, None), start, length=_SQUARINGS)[0]


def _rows(model: ARMAParts, bins: PaddedCounts, sizes: Truncation) -> tuple[_Bins, Required]:
    """What each step needs to know of its bin. A trend counts as flat within a bin."""
    means, required = [], []
    for name, absent in (("immigration", 0), ("background", 0), ("ma_trend", 1), ("ar_trend", 1)):
        part = getattr(model, name)
        found = (absent * bins.widths, {}) if part is None else bin_integrals(part, bins, sizes)
        means.append(found[0] / bins.widths)
        required.append(found[1])
    settings = jnp.column_stack([bins.widths, *means[2:]])
    changed = jnp.abs(jnp.diff(bins.widths, prepend=0.0)) > 1e-12 * bins.widths
    changed |= model.ma_trend is not None or model.ar_trend is not None
    return (jnp.column_stack(means[:2]), settings, changed, ~bins.padding), merge(*required)


def _step(model: ARMAParts, state: _State, row: _Bins, count_from: Callable[..., Array]) -> _Step:
    """Predict a bin's clusters and their branching ratio, get its count from those, and update."""
    baselines, setting, changed, real = row

    def advance(mean: Array, covariance: Array, matrix: Array) -> _Step:
        matrix = lax.cond(changed, lambda: _propagator(model, setting), lambda: matrix)
        vector = jnp.hstack([baselines, mean, 0.0, jnp.pad(covariance, (0, 1)).ravel()])
        vector += matrix @ vector
        expected, joint = vector[4], vector[5:].reshape(3, 3)
        variance = jnp.maximum(joint[2, 2], 1e-100)
        tightness = jnp.sqrt(jnp.clip(expected / variance, 1e-30, 1.0))
        law, gain = (expected * tightness, 1 - tightness), joint[:2, 2] / variance
        count = count_from(*law)
        mean = jnp.maximum(vector[2:4] + gain * (count - expected), 0.0)
        return (mean, joint[:2, :2] - jnp.outer(gain, gain) * variance, matrix), (count, *law)

    return lax.cond(real, advance, lambda *same: (same, (jnp.zeros(()),) * 3), *state)


def _draw_generalized_poisson(key: Key, clusters: Array, branching: Array) -> Array:
    """A generalised Poisson count. Late generations come at once, from their limiting law."""

    def generation(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        born = draw_poisson(random.fold_in(key, index), state[1])
        return state[0] + born, branching * born

    total, rest = lax.fori_loop(1, _GENERATIONS, generation, (jnp.zeros(()), clusters))
    mean, shape = rest / (1 - branching), jnp.maximum(rest**2, 1e-300)
    late = shape * random.wald(random.fold_in(key, 0), mean / shape, ())
    return total + jnp.where(rest > 0, jnp.round(late), 0.0)


@compiled
def _draw_ahead(
    model: ARMAParts, bins: PaddedCounts, state: _State, keys: Key, sizes: Truncation
) -> tuple[Array, Required]:
    """Each count is drawn as the filter predicts it, so the cost does not grow with the events."""
    rows, required = _rows(model, bins, sizes)

    def step(state: _State, each: tuple[_Bins, Key]) -> _Step:
        return _step(model, state, each[0], partial(_draw_generalized_poisson, each[1]))

    def path(key: Key) -> Array:
        return lax.scan(step, state, (rows, random.split(key, len(bins.counts))))[1][0]

    return jax.vmap(path)(keys), required


class KalmanFilter(MomentFilter):
    """Its state is the mean and covariance of the offspring that each kernel has pending."""

    name: ClassVar[str] = "approximate: Kalman filter on the moments of counts"

    def cluster_counts(self, model: ARMAParts, bins: PaddedCounts, sizes: Truncation) -> Clusters:
        rows, required = _rows(model, bins, sizes)
        state, laws = lax.scan(
            lambda carry, each: _step(model, carry, each[0], lambda *_: each[1]),
            (jnp.zeros(2), jnp.zeros((2, 2)), jnp.zeros((14, 14))),
            (rows, bins.counts * 1.0),
        )
        return Clusters(laws[1], laws[2], required, state)

    def predictive_draws(
        self, model: ARMAParts, history: Counts, edges: np.ndarray, paths: int, key: Key
    ) -> Array:
        state = self.read(model, self.pad(model, history), key, "state").state
        draw = partial(_draw_ahead, model, empty_bins(edges), state, random.split(key, paths))
        return refine(draw, Truncation())[0][:, : len(edges) - 1]

    def draw_hidden_state(
        self, model: ARMAParts, padded: PaddedCounts, state: _State, key: Key
    ) -> HiddenState:
        pending = jnp.maximum(random.multivariate_normal(key, *state[:2], method="svd"), 0.0)
        masses = jnp.array([1.0 if k is None else k.total_mass() for k in (model.ma, model.ar)])
        weights = pending / jnp.maximum(masses, 1e-300)
        return HiddenState.empty()._replace(ma_weights=weights[:1], ar_weights=weights[1:])
