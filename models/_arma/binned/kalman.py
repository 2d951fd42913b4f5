"""The best linear prediction of counts under exponential kernels, however large they are."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Float

from pplx._compiled import compiled
from pplx._data import Counts
from pplx._numerics import Required, Truncation, merge, refine
from pplx._numerics.count_laws import GeneralizedPoisson
from pplx._types import Key, Rows
from pplx.models._arma.filters.observed import HiddenState
from pplx.models._arma.parts import ARMAParts
from pplx.models._filter import CountFilter, PaddedCounts, Predicted, Predictive, bin_integrals
from pplx.models._filter.counts import empty_bins

_SQUARINGS = 28

# The mean and the covariance of (MA, AR), and the last bin's propagator.
_State: TypeAlias = tuple[Array, Array, Array]
# The state after a bin; and its count, with the mean and the variance that were predicted for it.
_Step: TypeAlias = tuple[_State, tuple[Array, Array, Array]]


class _Bins(NamedTuple):
    baselines: Array
    setting: Array  # the width and the trends
    changed: Array  # whether the setting did
    observed: Array
    real: Array  # no padding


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
    baselines = jnp.column_stack(means[:2])
    return _Bins(baselines, settings, changed, bins.observed, ~bins.padding), merge(*required)


def _empty() -> _State:
    return jnp.zeros(2), jnp.zeros((2, 2)), jnp.zeros((14, 14))


def _step(
    model: ARMAParts, state: _State, row: _Bins, count_from: Callable[[GeneralizedPoisson], Array]
) -> _Step:
    """Predict a bin's count, get the count itself from that law, and update."""

    def advance(mean: Array, covariance: Array, matrix: Array) -> _Step:
        matrix = lax.cond(row.changed, lambda: _propagator(model, row.setting), lambda: matrix)
        vector = jnp.hstack([row.baselines, mean, 0.0, jnp.pad(covariance, (0, 1)).ravel()])
        vector += matrix @ vector
        expected, joint = vector[4], vector[5:].reshape(3, 3)
        variance = jnp.maximum(joint[2, 2], 1e-100)
        gain = row.observed * joint[:2, 2] / variance
        count = count_from(GeneralizedPoisson.matching(expected, variance, expected))
        mean = jnp.maximum(vector[2:4] + gain * (count - expected), 0.0)
        covariance = joint[:2, :2] - jnp.outer(gain, gain) * variance
        return (mean, covariance, matrix), (count, expected, variance)

    return lax.cond(row.real, advance, lambda *same: (same, (jnp.ones(()),) * 3), *state)


def _predictive(model: ARMAParts, rows: _Bins, mean: Rows, variance: Rows) -> Predictive:
    seen = rows.baselines @ np.array([not model.hidden, 1.0])
    return Predictive.of(mean, variance, seen * rows.setting[:, 0])


def predictive_given(
    model: ARMAParts, bins: PaddedCounts, pending: Rows, spread: Rows
) -> Predictive:
    """From the mean and the variance of the number of offspring pending before each bin."""
    rows, slot = _rows(model, bins, Truncation())[0], np.eye(2)[int(model.ma is None)]

    def step(matrix: Array, each: tuple[_Bins, Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        # The state is the mean of a Poisson number, whose own variance the drift supplies.
        state = slot * each[1], np.diag(slot) * (each[2] - each[1]), matrix
        state, found = _step(model, state, each[0], lambda law: law.clusters)
        return state[2], found[1:]

    return _predictive(model, rows, *lax.scan(step, _empty()[2], (rows, pending, spread))[1])


@compiled
def _draw_ahead(
    model: ARMAParts, bins: PaddedCounts, state: _State, keys: Key, sizes: Truncation
) -> tuple[Array, Required]:
    """Each count is drawn as the filter predicts it, so the cost does not grow with the events."""
    rows, required = _rows(model, bins, sizes)

    def step(state: _State, each: tuple[_Bins, Key]) -> _Step:
        return _step(model, state, each[0], lambda law: law.draw(each[1]))

    def path(key: Key) -> Array:
        return lax.scan(step, state, (rows, random.split(key, len(bins.counts))))[1][0]

    return jax.vmap(path)(keys), required


class KalmanFilter(CountFilter[ARMAParts]):
    """Its state is the mean and covariance of the offspring that each kernel has pending."""

    name: ClassVar[str] = "approximate: Kalman filter on the moments of counts"
    approximate: ClassVar[bool] = True
    sums_out_unobserved: ClassVar[bool] = True

    def default_method(self) -> str:
        return "moments"

    def _scan(self, model: ARMAParts, rows: _Bins, counts: Array) -> _Step:
        def step(state: _State, each: tuple[_Bins, Array]) -> _Step:
            return _step(model, state, each[0], lambda _: each[1])

        return lax.scan(step, _empty(), (rows, counts * 1.0))

    def run(self, model: ARMAParts, padded: PaddedCounts, sizes: Truncation, key: Key) -> Predicted:
        rows, required = _rows(model, padded, sizes)
        state, (_, mean, variance) = self._scan(model, rows, counts := padded.counts)
        law = GeneralizedPoisson.matching(mean, variance, mean)
        return Predicted(law.log_pmf(counts), law.log_at_least(counts), required, state)

    def predictive(self, model: ARMAParts, padded: PaddedCounts, sizes: Truncation) -> Predictive:
        rows = _rows(model, padded, sizes)[0]
        return _predictive(model, rows, *self._scan(model, rows, padded.counts)[1][1:])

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
